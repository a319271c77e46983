//! Finding the outputs of a sensor that go round with an angle of the state.
//!
//! An angle of the state is known only up to whole turns, and so is an output that reads it
//! directly: a compass, with or without a bias, or a bearing from the body. Such an output is an
//! angle whether or not the sensor declares it. The reverse does not hold, since a wrapped reading
//! of an unmarked state is how one counts turns.
//!
//! The tip of a pole one metre long, `x + θ`, has the equation of a compass with a bias. It is told
//! from one by its size: no angle is many turns from zero, or uncertain by turns.

use kalmanac_math::Float;
use kalmanac_math::kernel::{self, rolled};
use kalmanac_math::pool::{self, Pooled, Scratch};
use nalgebra::{Dim, U1, U3};

use crate::model::{Function, Sensor, SensorParts, evaluate};
use crate::space::{Angles, DimOf, PointOf, Space, difference, is_vector, wrap_angle};
use crate::tolerance::{COMPASS_SLACK, DEVIATIONS_IN_A_TURN, MOST_TURNS_READ, UNKNOWN_DEVIATION};

/// The strides in which an angle is taken round its circle. Over five, no smooth function of the
/// angle's sine and cosine keeps pace with it, unless it is a sawtooth itself.
const STRIDES: usize = 5;

/// The components of a reading that are angles: those that `sensor` declares, and those that go
/// round with an angle of the `state`, whose marks are `marked`. Sizes must have been checked. The
/// state's `variances` are asked for only once such an output is found.
#[inline(always)]
pub fn reading_angles<T: Float, G: Function<T>>(
    sensor: &Sensor<T, G>,
    (marked, state): (&Angles<DimOf<G::Input>>, &PointOf<T, G::Input>),
    variances: impl FnOnce() -> Scratch<T, DimOf<G::Input>>,
) -> Angles<DimOf<G::Output>> {
    let size = G::Input::dim(state).value();
    let has_angles = marked.flags().is_some() || (0..size).any(G::Input::is_angle);
    if !(has_angles && is_vector::<G::Output>()) {
        return sensor.angles().clone();
    }
    kernel::outlined(|| {
        let m = sensor.noise().size();
        let read = |there: &PointOf<T, G::Input>, values: &mut [T]| {
            G::Output::to_chart(&evaluate(sensor.function(), there, m).ok()?.0, values);
            Some(())
        };
        let (mut found, mut room) = (pool::filled(m, U1, false), pool::stale(m, U3));
        let mut variances = Some(variances);
        let variances = &mut || variances.take().map(|variances| variances());
        let flags = (sensor.angles().flags(), found.as_mut_slice());
        search::<T, G::Input>(&read, (marked, state, variances), flags, room.as_mut_slice());
        Angles::of(m, |i| sensor.angles().is_marked(i) || found[i])
    })
}

/// Writes a sensor's outputs at a state.
type Read<'a, T, X> = &'a dyn Fn(&PointOf<T, X>, &mut [T]) -> Option<()>;

/// A belief's marks, its mean, and the way to its variances.
type State<'a, T, X> =
    (&'a Angles<DimOf<X>>, &'a PointOf<T, X>, &'a mut dyn FnMut() -> Option<Scratch<T, DimOf<X>>>);

/// The [`Search`] on one space, which all its sensors share.
#[inline(never)]
fn search<T: Float, X: Space>(
    read: Read<'_, T, X>,
    (marked, state, variances): State<'_, T, X>,
    (declared, found): (Option<&[bool]>, &mut [bool]),
    room: &mut [T],
) {
    let n = X::dim(state);
    let outputs = |component: usize, step: T, values: &mut [T]| {
        let mut numbers = pool::stale(n, U1);
        X::to_chart(state, numbers.as_mut_slice());
        numbers[component] += step;
        if marked.is_marked(component) {
            numbers[component] = wrap_angle(numbers[component]);
        }
        read(&Pooled(X::from_chart(n, numbers.as_slice())).0, values)
    };
    let is_angle = &|i| marked.is_marked(i) || X::is_angle(i);
    let mut search = Search { outputs: &outputs, is_angle, declared, found, room };
    if search.find_followers(n.value())
        && let Some(variances) = variances()
    {
        search.drop_lengths(variances.as_slice());
    }
}

/// The mean square of each component of `points`, about `centre`.
pub fn mean_squares<'a, T: Float, X: Space>(
    points: impl ExactSizeIterator<Item = &'a X::Point<T>>,
    centre: &X::Point<T>,
) -> Scratch<T, X::Dim> {
    let (share, mut sums) = (T::of(points.len() as f64).recip(), pool::zeros(X::dim(centre), U1));
    for offset in points.map(|point| difference::<T, X>(point, centre)) {
        sums.iter_mut().zip(offset.iter()).for_each(|(sum, &x)| *sum += x * x * share);
    }
    sums
}

/// The search for those outputs. It is on slices, so that all sensors share it.
struct Search<'a, T> {
    /// Writes the outputs after a step in one component of the state.
    outputs: &'a dyn Fn(usize, T, &mut [T]) -> Option<()>,
    /// Whether a component of the state is an angle.
    is_angle: &'a dyn Fn(usize) -> bool,
    /// The sensor's own marks.
    declared: Option<&'a [bool]>,
    /// The other outputs that are angles.
    found: &'a mut [bool],
    /// Three numbers for each output.
    room: &'a mut [T],
}

impl<T: Float> Search<'_, T> {
    /// Finds the outputs that follow an angle among this many `states`. Returns whether any does.
    #[inline(never)]
    fn find_followers(&mut self, states: usize) -> bool {
        let mut any = false;
        for component in rolled(0..states) {
            any |= (self.is_angle)(component) && self.go_round(component).is_some();
        }
        any
    }

    /// Takes one `component` of the state round its circle, and finds the outputs that keep pace
    /// with it, either way round. It stops as soon as none is left, which is usually after one
    /// stride.
    fn go_round(&mut self, component: usize) -> Option<()> {
        let (m, stride) = (self.found.len(), T::two_pi() / T::of(STRIDES as f64));
        // Which way each output has gone: one or minus one, and zero once it has dropped out.
        let (senses, values) = self.room.split_at_mut(m);
        let (mut last, mut next) = values.split_at_mut(m);
        for i in rolled(0..m) {
            let is_known = self.found[i] || self.declared.is_some_and(|declared| declared[i]);
            senses[i] = if is_known { T::zero() } else { T::one() };
        }
        let any_left = |senses: &[T]| senses.iter().any(|sense| !sense.is_zero()).then_some(());
        any_left(senses)?;

        let mut angle = T::zero();
        (self.outputs)(component, angle, last)?;
        for count in rolled(0..STRIDES) {
            angle += stride;
            (self.outputs)(component, angle, next)?;
            for i in rolled(0..m) {
                let change = next[i] - last[i];
                let turn = if change.abs() < T::two_pi() { wrap_angle(change) } else { T::zero() };
                if count == 0 && turn < T::zero() {
                    senses[i] = -senses[i];
                }
                if (turn * senses[i] - stride).abs() > T::of(COMPASS_SLACK) {
                    senses[i] = T::zero();
                }
            }
            any_left(senses)?;
            (last, next) = (next, last);
        }
        rolled(0..m).for_each(|i| self.found[i] |= !senses[i].is_zero());
        Some(())
    }

    /// Takes back the outputs that are too large for angles, or that a state with one of these
    /// `variances` makes too uncertain.
    #[inline(never)]
    fn drop_lengths(&mut self, variances: &[T]) -> Option<()> {
        let (m, turn) = (self.found.len(), T::two_pi());
        let (centre, values) = self.room[m..].split_at_mut(m);
        (self.outputs)(0, T::zero(), centre)?;
        rolled(0..m)
            .for_each(|i| self.found[i] &= centre[i].abs() <= turn * T::of(MOST_TURNS_READ));
        for j in rolled(0..variances.len()).filter(|&j| !(self.is_angle)(j)) {
            let deviation = kernel::root(variances[j]).min(T::of(UNKNOWN_DEVIATION));
            let moves = |values: &[T], i: usize, by: T| (values[i] - centre[i]).abs() > by;
            // The model is asked far from the mean only if a short step gives cause.
            (self.outputs)(j, deviation, values)?;
            if rolled(0..m)
                .any(|i| self.found[i] && moves(values, i, turn / T::of(DEVIATIONS_IN_A_TURN)))
            {
                (self.outputs)(j, deviation * T::of(DEVIATIONS_IN_A_TURN), values)?;
                rolled(0..m).for_each(|i| self.found[i] &= !moves(values, i, turn));
            }
        }
        Some(())
    }
}

//! Finds the outputs of a sensor that are angles because they follow an angle of the state.
//!
//! An angle of the state is known only up to whole turns, and so is an output that reads it
//! directly: a compass, with or without a bias, or a bearing from the body. Such an output is an
//! angle whether or not the sensor declares it. The reverse does not hold, since a wrapped reading
//! of an unmarked state is how one counts turns.
//!
//! The tip of a pole one metre long, `x + θ`, has the same equation as a compass with a bias, but
//! is a length. The two are told apart by size: no angle is many turns from zero, or uncertain by
//! whole turns.

use kalmanac_math::Float;
use kalmanac_math::angle::Search;
use kalmanac_math::kernel;
use kalmanac_math::pool::{self, Pooled, Scratch};
use nalgebra::{Dim, U1, U3};

use crate::model::{Function, Sensor, SensorParts, evaluate};
use crate::space::{Angles, DimOf, PointOf, Space, difference, is_vector, wrap_angle};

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
    let has_angles = marked.flags().is_some() || (0..size).any(|i| G::Input::is_angle(state, i));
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
        let there = match const { X::LISTS > 1 } {
            true => X::from_layout(&X::layout(state), numbers.as_slice()),
            false => X::from_chart(n, numbers.as_slice()),
        };
        read(&Pooled(there).0, values)
    };
    let is_angle = &|i| marked.is_marked(i) || X::is_angle(state, i);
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

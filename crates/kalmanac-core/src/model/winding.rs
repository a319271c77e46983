//! Finding the outputs of a sensor that go round with an angle of the state.
//!
//! An angle of the state is known only up to whole turns, and so is an output that reads it
//! directly: a compass, with or without a bias, or a bearing from the body. Such an output is an
//! angle whether or not the sensor declares it. The reverse does not hold, since a wrapped reading
//! of an unmarked state is how one counts turns.
//!
//! The tip of a pole one metre long, `x + θ`, has the equation of a compass with a bias. It is told
//! from one by its size: no angle is many turns from zero, or uncertain by turns.

use kalmanac_math::kernel::{self, rolled};
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{Float, Vector};
use nalgebra::{Dim, U1};

use crate::model::{Function, Sensor, SensorParts, evaluate};
use crate::space::{
    Angles, DimOf, PointOf, Space, coordinates, difference, is_vector, moved, wrap_angle,
};

/// The strides in which an angle is taken round its circle. Over five, no smooth function of the
/// angle's sine and cosine keeps pace with it, unless it is a sawtooth itself.
const STRIDES: usize = 5;

/// By how many radians an output may gain or lose on the angle in a stride. It admits the
/// deviation of a real compass.
const SLACK: f64 = 0.15;

/// An output that is more turns than this from zero is no angle. A heading, a bearing and a bias
/// have a turn each.
const MOST_TURNS: f64 = 3.0;

/// Nor is one that another state moves by a whole turn within this many of its deviations. With
/// less, a residual of half a turn is five deviations, and more likely a wrap than a real error.
const DEVIATIONS_IN_A_TURN: f64 = 10.0;

/// The deviation that stands in for that of a state which is still unknown.
const UNKNOWN: f64 = 1e6;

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
        let mut angles = sensor.angles().clone();
        let is_angle = |&i: &usize| marked.is_marked(i) || G::Input::is_angle(i);
        for i in rolled(0..size).filter(is_angle) {
            mark_followers(sensor, (marked, state), i, &mut angles);
        }
        if angles != *sensor.angles() {
            let others = rolled(0..size).filter(|i| !is_angle(i));
            unmark_lengths(sensor, (state, &variances()), others, &mut angles);
        }
        angles
    })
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

/// Takes back the marks of outputs that are too large for angles, or that one of the `others` among
/// the states makes too uncertain.
fn unmark_lengths<T: Float, G: Function<T>>(
    sensor: &Sensor<T, G>,
    (state, variances): (&PointOf<T, G::Input>, &Vector<T, DimOf<G::Input>>),
    others: impl Iterator<Item = usize>,
    angles: &mut Angles<DimOf<G::Output>>,
) -> Option<()> {
    let (n, m) = (G::Input::dim(state), sensor.noise().size());
    let centre = evaluate(sensor.function(), state, m).ok()?;
    let mut unmark = |sizes: &Vector<T, DimOf<G::Output>>, turns: f64, confirms: bool| {
        let is_length = |i: usize| {
            let is_found = angles.is_marked(i) && !sensor.angles().is_marked(i);
            is_found && sizes[i].abs() > T::two_pi() * T::of(turns)
        };
        let any = rolled(0..m.value()).any(is_length);
        if any && confirms {
            *angles = Angles::of(m, |i| angles.is_marked(i) && !is_length(i));
        }
        any
    };
    unmark(&coordinates::<T, G::Output>(&centre), MOST_TURNS, true);
    for j in others {
        let change = |deviations: f64| {
            let mut step = pool::zeros(n, U1);
            step[j] = kernel::root(variances[j]).min(T::of(UNKNOWN)) * T::of(deviations);
            let there = moved::<T, G::Input>(state, step.as_slice());
            Some(difference::<T, G::Output>(
                &evaluate(sensor.function(), &there.0, m).ok()?.0,
                &centre,
            ))
        };
        // The model is asked far from the mean only if a short step gives cause.
        if unmark(&change(1.0)?.0, DEVIATIONS_IN_A_TURN.recip(), false) {
            unmark(&change(DEVIATIONS_IN_A_TURN)?.0, 1.0, true);
        }
    }
    Some(())
}

/// Takes one `component` of the state round its circle, and marks the outputs that keep pace with
/// it, either way round. It stops as soon as none is left, which is usually after one stride.
fn mark_followers<T: Float, G: Function<T>>(
    sensor: &Sensor<T, G>,
    (marked, state): (&Angles<DimOf<G::Input>>, &PointOf<T, G::Input>),
    component: usize,
    angles: &mut Angles<DimOf<G::Output>>,
) -> Option<()> {
    let (n, m) = (G::Input::dim(state), sensor.noise().size());
    // Which way each output has gone: one or minus one, and zero once it has dropped out.
    let mut senses =
        pool::tabulate(m, U1, |i, _| if angles.is_marked(i) { T::zero() } else { T::one() });
    let any_left = |senses: &[T]| senses.iter().any(|sense| !sense.is_zero()).then_some(());
    any_left(senses.as_slice())?;

    let (stride, mut numbers) = (T::two_pi() / T::of(STRIDES as f64), pool::stale(n, U1));
    G::Input::to_chart(state, numbers.as_mut_slice());
    let mut last = evaluate(sensor.function(), state, m).ok()?;
    for count in rolled(0..STRIDES) {
        numbers[component] += stride;
        if marked.is_marked(component) {
            numbers[component] = wrap_angle(numbers[component]);
        }
        let turned = Pooled(G::Input::from_chart(n, numbers.as_slice()));
        let next = evaluate(sensor.function(), &turned.0, m).ok()?;
        let change = difference::<T, G::Output>(&next, &last);
        for (sense, &change) in senses.as_mut_slice().iter_mut().zip(change.as_slice()) {
            let turn = if change.abs() < T::two_pi() { wrap_angle(change) } else { T::zero() };
            if count == 0 && turn < T::zero() {
                *sense = -*sense;
            }
            if (turn * *sense - stride).abs() > T::of(SLACK) {
                *sense = T::zero();
            }
        }
        any_left(senses.as_slice())?;
        last = next;
    }
    *angles = Angles::of(m, |i| angles.is_marked(i) || !senses[i].is_zero());
    Some(())
}

//! Finding the outputs of a sensor that go round with an angle of the state.
//!
//! An angle of the state is known only up to whole turns, and so is an output that reads it
//! directly: a compass, with or without a bias, or a bearing from the body. Such an output is an
//! angle whether or not the sensor declares it. The reverse does not hold, since a wrapped reading
//! of an unmarked state is how one counts turns.

use kalmanac_math::Float;
use kalmanac_math::kernel::{self, rolled};
use kalmanac_math::pool::{self, Pooled};
use nalgebra::{Dim, U1};

use crate::model::{Function, Sensor, SensorParts, evaluate};
use crate::space::{Angles, DimOf, PointOf, Space, difference, is_vector, wrap_angle};

/// The strides in which an angle is taken round its circle. Over five, no smooth function of the
/// angle's sine and cosine keeps pace with it, unless it is a sawtooth itself.
const STRIDES: usize = 5;

/// By how many radians an output may gain or lose on the angle in a stride. It admits the
/// deviation of a real compass.
const SLACK: f64 = 0.15;

/// The components of a reading that are angles: those that `sensor` declares, and those that go
/// round with an angle of the `state`, whose marks are `marked`. Sizes must have been checked.
#[inline(always)]
pub fn reading_angles<T: Float, G: Function<T>>(
    sensor: &Sensor<T, G>,
    marked: &Angles<DimOf<G::Input>>,
    state: &PointOf<T, G::Input>,
) -> Angles<DimOf<G::Output>> {
    let size = G::Input::dim(state).value();
    let has_angles = marked.flags().is_some() || (0..size).any(G::Input::is_angle);
    if !(has_angles && is_vector::<G::Output>()) {
        return sensor.angles().clone();
    }
    kernel::outlined(|| {
        let mut angles = sensor.angles().clone();
        for i in rolled(0..size).filter(|&i| marked.is_marked(i) || G::Input::is_angle(i)) {
            mark_followers(sensor, (marked, state), i, &mut angles);
        }
        angles
    })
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

//! Keeping a turn of the whole world unknown, if the sensor cannot tell it.
//!
//! A small turn `θ` of the world moves each world-aligned vector `p` by `θ × p`. A camera cannot see
//! that direction of the errors, so the belief must stay as wide in it. But an update that moves `p`
//! by `d` also moves the direction, and the next one would learn from the difference. So the errors
//! follow it:
//!
//! ```text
//! δp ← δp + θ × d
//! ```
//!
//! That is the right-invariant EKF of Barrau and Bonnabel, *An EKF-SLAM algorithm with consistency
//! properties*, in errors that are measured at the body. It would be wrong after a satellite fix,
//! which says where `p` is whatever `θ` may be. So it is done only about those axes of the world
//! that the sensor is found to be blind to.

use kalmanac_math::Float;
use kalmanac_math::pool::{self, Pooled, Scratch};
use nalgebra::{U1, Vector3};

use crate::belief::Form;
use crate::error::Error;
use crate::model::{Function, Sensor, evaluate};
use crate::space::{Alignment, DimOf, PointOf, Space, difference, matrix_of, moved, triple};
use crate::step::{Holder, Innovation, Rest, Stack, Steps};
use crate::tolerance::UNSEEN_TURN;
use crate::update::iterations;

/// Runs an `update` by `sensor`, which reads the `part` of a state, and then has the errors follow.
/// An iterated one has been linearised at the new mean, and needs no more.
#[inline(always)]
pub fn invariantly<T: Float, X: Space, F: Form, G: Function<T>, H: Holder<T, X, F>>(
    state: &mut H,
    (stack, sensor): (&impl Stack, &Sensor<T, G>),
    part: impl Fn(&X::Point<T>) -> Pooled<PointOf<T, G::Input>>,
    update: impl FnOnce(&mut H) -> Result<Innovation<T, DimOf<G::Output>>, Error>,
) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
    if const { matches!(X::ALIGNMENT, Alignment::None | Alignment::Place) } {
        return update(state);
    }
    let before = pool::copy(state.held().mean());
    let innovation = update(state)?;
    let after = pool::copy(state.held().mean());
    if iterations(stack).is_none() && before.0 != after.0 {
        let read = |x: &X::Point<T>| evaluate(sensor.function(), &part(x).0, sensor.noise().size());
        let is_unseen = |i: usize, change: T| {
            let floor = innovation.variance(i) * T::of(T::EPSILON);
            let allowed = sensor.noise().variances()[i] * T::of(UNSEEN_TURN * UNSEEN_TURN) + floor;
            !innovation.is_observed(i) || change * change <= allowed
        };
        let is_blind = |x: &X::Point<T>| {
            let here = read(x);
            [0, 1, 2].map(|axis| {
                let (Ok(here), Ok(there)) = (&here, read(&turned::<T, X>(x, axis).0)) else {
                    return false;
                };
                let changes = difference::<T, G::Output>(&there, here);
                changes.iter().zip(0..).all(|(&change, i)| is_unseen(i, change))
            })
        };
        let mut blind = is_blind(&after);
        if blind.contains(&true) {
            // At a velocity of zero a fix is blind too, so one mean alone does not tell.
            blind.iter_mut().zip(is_blind(&before)).for_each(|(both, was)| *both &= was);
        }
        if blind.contains(&true) {
            follow(state, &before, blind)?;
        }
    }
    Ok(innovation)
}

fn chart<T: Float, X: Space>(point: &X::Point<T>) -> Scratch<T, X::Dim> {
    let mut numbers = pool::zeros(X::dim(point), U1);
    X::to_chart(point, numbers.as_mut_slice());
    numbers
}

/// `point` after the world has turned by a radian about one of its axes.
fn turned<T: Float, X: Space>(point: &X::Point<T>, axis: usize) -> Pooled<X::Point<T>> {
    let (numbers, mut step) = (chart::<T, X>(point), pool::zeros(X::dim(point), U1));
    X::aligned_vectors(point, &mut |first, turn| {
        let swept = Vector3::ith(axis, T::one()).cross(&triple(numbers.as_slice(), first));
        step.as_mut_slice()[first..first + 3].copy_from_slice(swept.as_slice());
        step[turn + axis] = T::one();
    });
    moved::<T, X>(point, step.as_slice())
}

/// `δp ← δp + θ × d`, for the parts of `θ` about the `axes`, where `d` leads from `before`.
fn follow<T: Float, X: Space, F: Form>(
    state: &mut impl Holder<T, X, F>,
    before: &X::Point<T>,
    axes: [bool; 3],
) -> Result<(), Error> {
    let shifts =
        difference::<T, X::Dim>(&chart::<T, X>(state.held().mean()), &chart::<T, X>(before));
    let carry = |point: &X::Point<T>, _: &[T], entry: &mut dyn FnMut(usize, usize, T)| {
        X::aligned_vectors(point, &mut |first, turn| {
            for axis in (0..3).filter(|&axis| axes[axis]) {
                let swept = Vector3::ith(axis, T::one()).cross(&triple(shifts.as_slice(), first));
                (0..3).for_each(|i| entry(first + i, turn + axis, swept[i]));
            }
        });
    };
    state.revise::<_, U1>(
        |belief| belief.with_errors(belief.errors(), carry).map(|draft| belief.commit(draft)),
        |(), listener| Ok(Rest::Projection(matrix_of::<T, X>(carry, listener.after.mean(), &[]))),
    )
}

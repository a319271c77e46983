//! Ending an update of a world-aligned state as suits its sensor.
//!
//! A small turn `θ` of the world moves each world-aligned vector `p` by `θ × p`. A camera cannot
//! see that direction of the errors, so the belief must stay as wide in it. But an update that
//! moves `p` by `d` also moves the direction, and the next one would learn from the difference. So
//! the errors follow it:
//!
//! ```text
//! δp ← δp + θ × d
//! ```
//!
//! That is the right-invariant EKF of Barrau and Bonnabel, *An EKF-SLAM algorithm with consistency
//! properties*, in errors that are measured at the body. It would be wrong after a satellite fix,
//! which says where `p` is whatever `θ` may be. So it is done only about those axes of the world
//! that the sensor is found to be blind to.
//!
//! A sensor that is blind to none reads the world's own coordinates. The step of its update must
//! then be straight in those, or a large correction would curve past a precise fix.

use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::scalar::of_count;
use kalmanac_math::{Float, Vector};
use nalgebra::{Matrix3, U1, Vector3};

use crate::belief::Form;
use crate::error::Error;
use crate::model::{Function, Sensor, evaluate};
use crate::space::{
    Aligned, Alignment, DimOf, PointOf, Space, difference, matrix_of, moved, report, swept, swing,
    triple,
};
use crate::step::{Holder, Innovation, Rest, Steps};
use crate::tolerance::{TURN_ROUNDINGS, UNSEEN_TURN};

/// Whether `X` has world-aligned vectors.
pub const fn is_aligned<X: Space>() -> bool {
    matches!(X::ALIGNMENT, Alignment::Turn(_) | Alignment::InItems)
}

/// Runs an `update`, and ends it by the axes that `blind` finds, given its result and the means
/// before and after. With `None`, it is left as it is.
#[inline(always)]
pub fn invariantly<T: Float, X: Space, F: Form, H: Holder<T, X, F>, R>(
    state: &mut H,
    update: impl FnOnce(&mut H) -> Result<R, Error>,
    blind: impl FnOnce(&R, [&X::Point<T>; 2]) -> Option<[bool; 3]>,
) -> Result<R, Error> {
    if const { !is_aligned::<X>() } {
        return update(state);
    }
    let before = pool::copy(state.held().mean());
    let outcome = update(state)?;
    if before.0 != *state.held().mean() {
        match blind(&outcome, [&before, state.held().mean()]) {
            Some([false, false, false]) => straighten(state, &before)?,
            Some(axes) => follow(state, &before, axes)?,
            None => {}
        }
    }
    Ok(outcome)
}

/// The axes of the world about which `sensor`, which reads a `part` of the state, cannot tell a
/// turn. One of the `means` alone would not show that: at a velocity of zero, a fix is blind too.
pub fn blind_axes<T: Float, X: Space, G: Function<T>>(
    (sensor, innovation): (&Sensor<T, G>, &Innovation<T, DimOf<G::Output>>),
    part: impl Fn(&X::Point<T>) -> Pooled<PointOf<T, G::Input>>,
    means: [&X::Point<T>; 2],
) -> [bool; 3] {
    let (noise, mut blind) = (sensor.noise(), [true; 3]);
    let read = |x: &X::Point<T>| evaluate(sensor.function(), &part(x).0, noise.size()).ok();
    for mean in means {
        let Some(here) = read(mean) else { return [false; 3] };
        let change = |step: Scratch<T, X::Dim>| {
            let there = read(&moved::<T, X>(mean, step.as_slice()).0)?;
            Some(difference::<T, G::Output>(&there, &here))
        };
        let mut allowed = pool::tabulate(noise.size(), U1, |i, _| {
            noise.variances()[i] * T::of(UNSEEN_TURN * UNSEEN_TURN)
                + innovation.variance(i) * T::of(T::EPSILON)
        });
        let numbers = chart::<T, X>(mean);
        for rounding in (0..3).filter_map(|axis| change(rounding::<T, X>(mean, &numbers, axis))) {
            allowed
                .iter_mut()
                .zip(rounding.iter())
                .for_each(|(sum, &change)| *sum += change * change);
        }
        let is_unseen = |changes: Scratch<T, DimOf<G::Output>>| {
            let mut read = (0..changes.nrows()).filter(|&i| innovation.is_observed(i));
            read.all(|i| changes[i] * changes[i] <= allowed[i])
        };
        for axis in 0..3 {
            blind[axis] =
                blind[axis] && change(turn::<T, X>(mean, &numbers, axis)).is_some_and(is_unseen);
        }
        if !blind.contains(&true) {
            break;
        }
    }
    blind
}

fn chart<T: Float, X: Space>(point: &X::Point<T>) -> Scratch<T, X::Dim> {
    let mut numbers = pool::zeros(X::dim(point), U1);
    X::to_chart(point, numbers.as_mut_slice());
    numbers
}

/// The step that turns the world by a radian about one of its axes. `numbers` are the chart.
fn turn<T: Float, X: Space>(
    point: &X::Point<T>,
    numbers: &Vector<T, X::Dim>,
    axis: usize,
) -> Scratch<T, X::Dim> {
    let mut step = pool::zeros(X::dim(point), U1);
    X::aligned_vectors(point, &mut |Aligned { first, turn, .. }| {
        let along = Vector3::ith(axis, T::one()).cross(&triple(numbers.as_slice(), first));
        step.as_mut_slice()[first..first + 3].copy_from_slice(along.as_slice());
        step[turn + axis] = T::one();
    });
    step
}

/// A step along one axis that stands for the rounding of such a turn. Each vector goes further than
/// the one before, so that they also move against each other.
fn rounding<T: Float, X: Space>(
    point: &X::Point<T>,
    numbers: &Vector<T, X::Dim>,
    axis: usize,
) -> Scratch<T, X::Dim> {
    let (mut step, mut count) = (pool::zeros(X::dim(point), U1), 0);
    X::aligned_vectors(point, &mut |Aligned { first, .. }| {
        count += 1;
        let share = of_count::<T>(count) * T::of(TURN_ROUNDINGS * T::EPSILON);
        step[first + axis] = triple(numbers.as_slice(), first).amax() * share;
    });
    step
}

/// `δp ← δp + θ × d`, for the parts of `θ` about the `axes`, where `d` leads from `before`. It
/// takes the place of the [`swing`] that the update has made.
fn follow<T: Float, X: Space, F: Form>(
    state: &mut impl Holder<T, X, F>,
    before: &X::Point<T>,
    axes: [bool; 3],
) -> Result<(), Error> {
    let shifts =
        difference::<T, X::Dim>(&chart::<T, X>(state.held().mean()), &chart::<T, X>(before));
    let step = difference::<T, X>(state.held().mean(), before);
    let carry = |point: &X::Point<T>, _: &[T], entry: &mut dyn FnMut(usize, usize, T)| {
        let mut block = |row: usize, column: usize, block: Matrix3<T>| {
            report(&block, &mut |i, j, value| entry(row + i, column + j, value));
        };
        X::aligned_vectors(point, &mut |Aligned { first, turn, .. }| {
            let back = swing(step.as_slice(), turn).transpose();
            let mut by_turn = -triple(shifts.as_slice(), first).cross_matrix();
            (0..3)
                .filter(|&axis| !axes[axis])
                .for_each(|axis| by_turn.column_mut(axis).fill(T::zero()));
            block(first, first, back);
            block(first, turn, by_turn * back);
            // Each rotation comes straight after one of its vectors.
            if first + 3 == turn {
                block(turn, turn, back);
            }
        });
    };
    state.revise::<_, U1>(
        |belief| belief.with_errors(belief.errors(), carry).map(|draft| belief.commit(draft)),
        |(), listener| Ok(Rest::Projection(matrix_of::<T, X>(carry, listener.after.mean(), &[]))),
    )
}

/// Moves the body to where the update's step from `before` leads in a straight line. Other places
/// move with it, so that they keep their distances.
fn straighten<T: Float, X: Space, F: Form>(
    state: &mut impl Holder<T, X, F>,
    before: &X::Point<T>,
) -> Result<(), Error> {
    let (after, size) = (state.held().mean(), X::dim(before));
    let step = difference::<T, X>(after, before);
    let (mut further, mut of_places) = (pool::zeros(size, U1), None);
    X::aligned_vectors(after, &mut |Aligned { first, turn, is_place }| {
        let straight = triple(step.as_slice(), first);
        let own = straight - swept(triple(step.as_slice(), turn))(straight);
        let shift = if is_place { *of_places.get_or_insert(own) } else { own };
        further.as_mut_slice()[first..first + 3].copy_from_slice(shift.as_slice());
    });
    let mean = moved::<T, X>(after, further.as_slice());
    state.revise::<_, U1>(
        |belief| {
            belief.mean = mean;
            Ok(())
        },
        |(), _| Ok(Rest::Unexplained),
    )
}

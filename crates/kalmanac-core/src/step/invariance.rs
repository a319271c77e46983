//! The correction that follows an update of a world-aligned state, which keeps unobservable
//! rotations unobservable.
//!
//! A small rotation `θ` of the whole world moves each world-aligned position or velocity `p` by
//! `θ × p`. A sensor such as a camera cannot observe that direction of the error state, so its
//! updates must not reduce the covariance along it. But the direction depends on `p`. When an
//! update moves the estimate of `p` by `d`, the direction moves too, and the next update would gain
//! false information from the mismatch. So `follow` transforms the errors to match:
//!
//! ```text
//! δp ← δp + θ × d
//! ```
//!
//! That is the right-invariant EKF of Barrau and Bonnabel, *An EKF-SLAM algorithm with consistency
//! properties*, written in errors that are measured at the body. It would be wrong after a
//! satellite fix, which observes `p` whatever `θ` may be. So it is applied only about the axes of
//! the world to which the sensor is *blind*: those about which a rotation of the world leaves its
//! output unchanged. `blind_axes` finds them by evaluating the sensor at rotated states.
//!
//! A sensor that is blind to no axis measures in the world's own coordinates. The update moves the
//! mean along an arc, because `⊕` couples translation with rotation, so a large correction would
//! curve past a precise fix. For such a sensor, `straighten` moves the mean to where the same
//! correction leads in a straight line.

use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::scalar::of_count;
use kalmanac_math::{Float, Vector};
use nalgebra::{Matrix3, U1, Vector3};

use crate::belief::Form;
use crate::error::Error;
use crate::model::{Function, Sensor, evaluate};
use crate::space::{
    Aligned, Alignment, DimOf, PointOf, Space, check_finite, difference, matrix_of, moved, report,
    swept, swing, triple,
};
use crate::step::{Holder, Innovation, Rest, Steps};
use crate::tolerance::{TURN_ROUNDINGS, UNSEEN_TURN};

/// Whether `X` has world-aligned vectors.
pub const fn is_aligned<X: Space>() -> bool {
    matches!(X::ALIGNMENT, Alignment::Turn(_) | Alignment::InItems)
}

/// Runs `update`, and then applies the correction that suits the sensor, if the state is
/// world-aligned.
///
/// `blind` is given the update's result and the means before and after it. It returns the axes to
/// which the sensor is blind, or `None` for no correction. If the correction fails, the update is
/// taken back.
#[inline(always)]
pub fn invariantly<T: Float, X: Space, F: Form, H: Holder<T, X, F>, R>(
    state: &mut H,
    update: impl FnOnce(&mut H) -> Result<R, Error>,
    blind: impl FnOnce(&R, [&X::Point<T>; 2]) -> Option<[bool; 3]>,
) -> Result<R, Error> {
    if const { !is_aligned::<X>() } {
        return update(state);
    }
    let prior = state.held().clone();
    let (outcome, before) = (update(state)?, prior.mean());
    if before != state.held().mean() {
        let corrected = match blind(&outcome, [before, state.held().mean()]) {
            Some([false, false, false]) => straighten(state, before),
            Some(axes) => follow(state, before, axes),
            None => Ok(()),
        };
        if let Err(error) = corrected {
            return state.restore(prior).and(Err(error));
        }
    }
    Ok(outcome)
}

/// For each axis of the world, whether a rotation about it leaves the output of `sensor` unchanged.
/// `part` picks the sensor's input from the state.
///
/// Both `means` are tested, because one alone can mislead. At a velocity of zero, for example, a
/// rotation does not change a measured velocity either.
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

/// The tangent vector that rotates the world by a radian about one of its axes. `numbers` are the
/// coordinates of `point`, from `chart`.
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

/// A step along one axis, as large as the rounding error of such a rotation. Each vector moves
/// further than the one before, so that their differences change too.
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

/// Transforms the errors by `δp ← δp + θ × d`, where `d` is how far `p` has moved from `before`.
/// Only the components of `θ` about the `axes` are used.
///
/// It first undoes [`swing`], the rotation of the errors about z that the update's reset applied.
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
            // Transform each rotation's own block once, with the vector that comes just before it.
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

/// Moves the mean to where the update's step from `before` leads in a straight line, in place of
/// the arc that `⊕` took. Every position gets the same shift as the first, the body's, so that
/// their distances are kept. The covariance is unchanged.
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
    check_finite::<T, X>("the corrected mean", &mean)?;
    state.revise::<_, U1>(
        |belief| {
            belief.mean = mean;
            Ok(())
        },
        |(), _| Ok(Rest::Unexplained),
    )
}

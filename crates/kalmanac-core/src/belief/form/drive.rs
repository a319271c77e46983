//! Detects a slow loss of precision in an `f32` covariance, which no single step reveals.
//!
//! For example, a parked inertial navigator observes the sum of its tilt and its accelerometer's
//! bias, but neither alone. That sum drives the velocity. As the two variances grow, the process
//! noise that each step adds to the sum falls below their rounding error. That error is then
//! mistaken for the variance of the sum, and for its correlation with the heading. No one step
//! suffers cancellation, but over thousands of steps the filter gains a heading that nothing has
//! measured.
//!
//! The *drive* of state `i` is `Σ Fᵢⱼ xⱼ` over the other states. It matters where the state also
//! keeps its own value, and so integrates the drive. A drive that gets no process noise has none to
//! lose, as under a constraint that the motion preserves.

use kalmanac_math::tolerance::{ACCUMULATED_ROUNDING, SUBTRACTABLE_PIVOT, negligible};
use kalmanac_math::{Float, Matrix, Size};

use crate::error::Error;
use crate::integral::{Joint, Slope};
use crate::tolerance::{INTEGRATING_STATE, LONG_MEMORY, MASKING_NOISE};

/// Requires that the drive of each state has kept its digits in `prior`.
#[inline(always)]
pub fn check<T: Float, N: Size>(
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, N>,
) -> Result<(), Error> {
    // It takes two other states to cancel, and `f64` has digits to spare.
    if const { T::EPSILON < f32::EPSILON as f64 || matches!(N::FIXED, Some(..=2)) } {
        return Ok(());
    }
    let (Slope::ByState { jacobian, .. }, Some(noise)) = (joint.slope, joint.noise) else {
        return Ok(());
    };
    let (n, variances) = (prior.nrows(), noise.variances());
    if (0..n).fold(true, |all, i| all & (variances[i] >= prior[(i, i)] * T::of(MASKING_NOISE))) {
        return Ok(());
    }
    let noise = noise.dense().map(|noise| noise.as_slice());
    let index = first_lost(jacobian.as_slice(), prior.as_slice(), (variances.as_slice(), noise));
    let reason = "in `f32`, a covariance has lost the digits of what drives this state; use \
                  `UdGaussian` or the square-root form";
    index.map_or(Ok(()), |_| Err(Error::Unsupported { reason, index }))
}

/// The first state whose drive depends for its variance on process noise that is lost to rounding.
#[inline(never)]
fn first_lost<T: Float>(
    jacobian: &[T],
    prior: &[T],
    (walks, noise): (&[T], Option<&[T]>),
) -> Option<usize> {
    let n = walks.len();
    let others = |i: usize, from: usize| {
        let slopes = jacobian[from * n..].chunks_exact(n).map(move |column| column[i]);
        (from..n).zip(slopes).filter(move |&(j, slope)| j != i && !slope.is_zero())
    };
    // What the variances of the other states add to that of the drive, and what their covariances
    // do.
    let terms = |i: usize, variances: &[T], stride: usize| {
        others(i, 0).fold(T::zero(), |sum, (j, slope)| sum + slope * variances[j * stride] * slope)
    };
    let shared = |i: usize, covariance: &[T]| {
        others(i, 0).fold(T::zero(), |sum, (j, slope)| {
            let with =
                others(i, j + 1).fold(T::zero(), |sum, (k, by)| sum + by * covariance[j * n + k]);
            sum + slope * (with + with)
        })
    };
    (0..n).filter(|&i| jacobian[i * n + i].abs() > T::of(INTEGRATING_STATE)).find(|&i| {
        let (scale, own) = (terms(i, prior, n + 1), terms(i, walks, 1));
        let gain = own + noise.map_or(T::zero(), |noise| shared(i, noise));
        let is_swallowed = gain > own * negligible(n) && gain < scale * T::of(T::EPSILON / 2.0);
        is_swallowed && scale > (prior[i * n + i] + walks[i]) * ACCUMULATED_ROUNDING.get() && {
            let variance = scale + shared(i, prior);
            variance < scale * SUBTRACTABLE_PIVOT.get() || variance < gain * T::of(LONG_MEMORY)
        }
    })
}

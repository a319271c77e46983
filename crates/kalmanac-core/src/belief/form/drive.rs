//! Whether a covariance in `f32` still holds what drives its states.
//!
//! A parked navigator knows the sum of its tilt and its accelerometer's bias, and neither alone.
//! That sum drives the velocity. As the two parts grow, rounding comes to pass for the variance of
//! the sum, and for its correlation with the heading. No step then cancels, and yet thousands of
//! them add up to a heading that nothing has measured.
//!
//! The *drive* of state `i` is `Σ Fᵢⱼ xⱼ` over the other states. It matters where the state keeps
//! its own value too, and so adds the drive up.

use kalmanac_math::tolerance::{ACCUMULATED_ROUNDING, SUBTRACTABLE_PIVOT, negligible};
use kalmanac_math::{Float, Matrix, Size};

use crate::error::Error;
use crate::integral::{Joint, Slope};
use crate::tolerance::{INTEGRATING_STATE, MASKING_NOISE};

/// Requires that the drive of each state has kept its digits in `prior`, or is exactly certain.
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

/// The first state whose drive counts and is all but certain, though the `noise` reaches it.
#[inline(never)]
fn first_lost<T: Float>(
    jacobian: &[T],
    prior: &[T],
    (walks, noise): (&[T], Option<&[T]>),
) -> Option<usize> {
    let n = walks.len();
    // The variance of the drive of state `i`, and the size of its terms.
    let drive = |i: usize, covariance: &[T]| {
        let (mut variance, mut terms) = (T::zero(), T::zero());
        let others = |from: usize| {
            let slopes = jacobian[from * n..].chunks_exact(n).map(move |column| column[i]);
            (from..n).zip(slopes).filter(move |&(j, slope)| j != i && !slope.is_zero())
        };
        for (j, slope) in others(0) {
            let column = &covariance[j * n..][..n];
            let shared = others(j + 1).fold(T::zero(), |sum, (k, other)| sum + other * column[k]);
            terms += slope * column[j] * slope;
            variance += slope * (column[j] * slope + shared + shared);
        }
        (variance, terms)
    };
    let is_certain = |(variance, terms): (T, T)| variance.abs() < terms * negligible(n);
    (0..n).filter(|&i| jacobian[i * n + i].abs() > T::of(INTEGRATING_STATE)).find(|&i| {
        let (variance, terms) = drive(i, prior);
        variance < terms * SUBTRACTABLE_PIVOT.get()
            && terms > (prior[i * n + i] + walks[i]) * ACCUMULATED_ROUNDING.get()
            && !is_certain((variance, terms))
            && !noise.is_some_and(|noise| is_certain(drive(i, noise)))
    })
}

//! The update of a large covariance by exact readings, as of an ARIMA model, with no square root.
//!
//! A plain subtraction would leave rounding error where nothing should be, and that could later
//! pass for variance. So it is followed by up to three more steps:
//!
//! 1. The posterior must satisfy `P Hᵀ = K R`, which is zero along an exact reading. With `E` the
//!    amount by which it does not, Joseph's form takes `K Eᵀ + E Kᵀ - K (H E) Kᵀ` off it.
//! 2. A state of which only rounding is left is made certain.
//! 3. If another state has lost its digits, the covariance is factored and multiplied out again,
//!    which keeps it semidefinite. Only this step is cubic, in the rank.

use kalmanac_math::kernel::{self, Mask, Shared, plain};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::{LEAST_KEPT_VARIANCE, SUBTRACTABLE_PIVOT, negligible};
use kalmanac_math::{Float, Matrix, Size};

use super::guard::may_subtract_exactly;
use super::{Conditional, in_range};
use crate::integral::{Joint, Slope};

/// The distribution of `x` given `y`, unless that needs the square root after all.
#[inline(never)]
pub fn condition<T: Float, N: Size, M: Size>(
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    mask: Mask<'_>,
) -> Option<Conditional<T, N, M>> {
    let Slope::ByState { jacobian, .. } = joint.slope else { return None };
    let (mut cross, innovation_covariance) = joint.covariances(Shared, prior);
    let reading_scales = joint.scales(Shared, |j| prior[(j, j)]);
    let factors = may_subtract_exactly(innovation_covariance, &reading_scales, mask)?;
    factors.decorrelate_columns(Shared, &mut cross);
    let weights = factors.divide_columns(Shared, &cross, mask);
    let mut uncertainty = pool::copy(prior);
    let explained = kernel::scale_columns(Shared, &cross, |j| factors.per_deviation(j));
    kernel::subtract_gram(&mut uncertainty, &explained);
    let mut posterior = Conditional { output_covariance: factors, weights, uncertainty };

    let (gain, covariance) = (posterior.gain(Shared), &mut posterior.uncertainty.0);
    let admitted = kernel::product(Shared, &gain, plain(&joint.unexplained_covariance()));
    let mut error = kernel::times_transpose(Shared, covariance, jacobian);
    error.iter_mut().zip(admitted.as_slice()).for_each(|(error, &due)| *error -= due);
    let read = kernel::product(Shared, jacobian, plain(&error));
    let half = kernel::scale_columns(Shared, &read, |_| T::of(0.5));
    let error = kernel::subtract_product(Shared, &error, &gain, plain(&half));
    kernel::subtract_both_ways(covariance, &gain, &error);

    let mut scales = kernel::weighted_squares(Shared, &gain, |j| reading_scales[j]);
    (0..prior.nrows()).for_each(|i| scales[i] += prior[(i, i)]);
    let floor = |i: usize| prior[(i, i)] * LEAST_KEPT_VARIANCE.get();
    // The variance that a precise reading leaves can be real, and far below rounding.
    let loses_noise = |i: usize| {
        let noise =
            || (0..gain.ncols()).fold(T::zero(), |sum, j| sum + admitted[(i, j)] * gain[(i, j)]);
        covariance[(i, i)] < floor(i) && noise() > scales[i] * negligible::<T>(0).powi(2)
    };
    if !kernel::all_finite(scales.as_slice()) || (0..prior.nrows()).any(loses_noise) {
        return None;
    }
    if !kernel::clear_certain(covariance, &scales, floor) {
        posterior.uncertainty = kernel::semidefinite(covariance, &scales);
    }
    in_range(&posterior.uncertainty).then_some(posterior)
}

/// The `predicted` covariance, if each variance that has cancelled in it is that of a state which
/// gets no noise and is now certain. Such a state holds what an exact reading has just read.
#[inline(never)]
pub fn with_certain_states<T: Float, N: Size, M: Size>(
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    mut predicted: Scratch<T, M, M>,
) -> Option<Scratch<T, M, M>> {
    let (noise, scales) = (joint.noise?.variances(), joint.scales(Shared, |j| prior[(j, j)]));
    let floor = |i: usize| scales[i] * SUBTRACTABLE_PIVOT.get();
    let is_sound = (0..noise.nrows()).all(|i| noise[i].is_zero() || predicted[(i, i)] >= floor(i))
        && kernel::all_finite(scales.as_slice())
        && kernel::clear_certain(&mut predicted, &scales, floor);
    (is_sound && in_range(&predicted)).then_some(predicted)
}

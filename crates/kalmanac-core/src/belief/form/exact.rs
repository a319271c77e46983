//! Noiseless readings of a large state, as in an ARIMA model, without factoring the whole
//! covariance.
//!
//! A plain subtraction would leave rounding error in the directions that have no variance. As the
//! other variances fall, that error would be mistaken for real variance. Only a factorisation can
//! find those directions. But it need cover only the states that are still uncertain, which in a
//! seasonal model are half or fewer, and only the rows that it finds dependent change.

use kalmanac_math::kernel::{self, Mask, Shared, plain};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::{LEAST_KEPT_VARIANCE, SUBTRACTABLE_PIVOT, negligible};
use kalmanac_math::{Float, Matrix, Size};

use super::guard::may_subtract_exactly;
use super::{Conditional, in_range};
use crate::integral::Joint;

/// The distribution of `x` given `y`, unless that needs the square root after all.
#[inline(never)]
pub fn condition<T: Float, N: Size, M: Size>(
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    mask: Mask<'_>,
) -> Option<Conditional<T, N, M>> {
    let (mut cross, innovation_covariance) = joint.covariances(Shared, prior);
    let reading_scales = joint.scales(Shared, |j| prior[(j, j)]);
    let factors = may_subtract_exactly(innovation_covariance, &reading_scales, mask)?;
    factors.decorrelate_columns(Shared, &mut cross);
    let (weights, mut uncertainty) =
        (factors.divide_columns(Shared, &cross, mask), pool::copy(prior));
    let explained = kernel::scale_columns(Shared, &cross, |j| factors.per_deviation(j));
    kernel::subtract_gram(&mut uncertainty, &explained);
    let mut posterior = Conditional { output_covariance: factors, weights, uncertainty };

    let (gain, covariance) = (posterior.gain(Shared), &mut posterior.uncertainty.0);
    let mut scales = kernel::weighted_squares(Shared, &gain, |j| reading_scales[j]);
    (0..prior.nrows()).for_each(|i| scales[i] += prior[(i, i)]);
    // The variance that a precise reading leaves beside an exact one can be far below rounding.
    if joint.remainder.is_some()
        || joint.noise.is_some_and(|it| it.variances().iter().any(|it| !it.is_zero()))
    {
        let admitted = kernel::row_squares(&kernel::product(
            Shared,
            &gain,
            plain(&joint.unexplained_root(Shared)),
        ));
        let is_lost = |i: usize| {
            covariance[(i, i)] < prior[(i, i)] * LEAST_KEPT_VARIANCE.get()
                && admitted[i] > scales[i] * negligible::<T>(0).powi(2)
        };
        if (0..prior.nrows()).any(is_lost) {
            return None;
        }
    }
    let is_finite = kernel::all_finite(scales.as_slice()) && in_range(covariance);
    (is_finite && kernel::clear_rounding(covariance, &scales)).then_some(posterior)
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

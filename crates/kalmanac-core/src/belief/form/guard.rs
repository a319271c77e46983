//! Decides whether a measurement update may use the plain subtraction `P ← P - U S⁻¹ Uᵀ`.
//!
//! That is the quickest update, but it suffers cancellation where a reading is far more precise
//! than the prior. A *pivot* of `S` is the variance of one component given those before it, and its
//! *scale* is the size of the terms that it was summed from. An update may subtract if all of these
//! hold:
//!
//! | Test | Made by | If not |
//! | --- | --- | --- |
//! | no combination of the readings is free of noise | [`Joint::has_exact`], before `S` is formed | rounding error would be left where nothing should be, and later pass for variance |
//! | each pivot of `S` keeps [`SUBTRACTABLE_PIVOT`] of its scale | [`may_subtract`] | the readings all but repeat each other, and the gain has lost its digits |
//! | the reading is near enough for those pivots | [`may_subtract`] | the error of the gain would show in the mean |
//! | each variance keeps [`LEAST_KEPT_VARIANCE`] of itself, or more if a pivot is strained | the subtraction, by the share that [`may_subtract`] returns | the difference has lost its digits |
//!
//! If one of the first three fails, the update goes through the square root, unless the state is
//! large and [`may_subtract_exactly`] holds. If the last does, it
//! goes on in Joseph form, or through the root if the noise is negligible. A smoother's gain has a
//! stricter test of its pivots, and shares the last.

use kalmanac_math::kernel::{Isa, Ldl, Mask, Shared};
use kalmanac_math::pool::Scratch;
use kalmanac_math::tolerance::{
    LEAST_KEPT_VARIANCE, MOST_STRAINED_NIS, STRAIN_PENALTY, SUBTRACTABLE_PIVOT,
};
use kalmanac_math::{Float, Matrix, Size, Vector};

use crate::integral::Joint;

/// The factors of the innovation covariance `S`, if the update may subtract. With them comes the
/// share of itself that each variance of `prior` must then keep. The caller has made sure that no
/// reading [is exact](Joint::has_exact).
///
/// The *strain* of a pivot is the smallest fraction of its scale that is allowed, divided by the
/// fraction that it kept. The pivot's relative error is proportional to its strain, and the gain's
/// to the sum of the strains.
#[inline(always)]
pub fn may_subtract<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    innovation_covariance: Scratch<T, M, M>,
    mask: Mask<'_>,
    residual: Option<&Vector<T, M>>,
) -> Option<(Ldl<T, M>, T)> {
    let floors = (joint.scales_of(isa, prior, &innovation_covariance), SUBTRACTABLE_PIVOT.get());
    let (factors, strain) = Ldl::keeping(isa, innovation_covariance, floors, mask)?;
    let Some(strain) = strain else { return Some((factors, LEAST_KEPT_VARIANCE.get())) };

    // The mean moves by as many deviations as the reading is off, and its error with it.
    let nis = residual.map_or(
        T::zero(),
        #[inline(always)]
        |residual| factors.distance_squared(residual),
    );
    let least_kept = strain * STRAIN_PENALTY.get() + LEAST_KEPT_VARIANCE.get();
    (nis * strain * strain < MOST_STRAINED_NIS.get()).then_some((factors, least_kept))
}

/// The factors of `S`, if an update by exact readings may subtract and then clear its rounding, as
/// `exact.rs` does. No pivot may be strained beside the `scales`, or that would clear too much.
pub fn may_subtract_exactly<T: Float, M: Size>(
    innovation_covariance: Scratch<T, M, M>,
    scales: &Scratch<T, M>,
    mask: Mask<'_>,
) -> Option<Ldl<T, M>> {
    let floors = (scales.clone(), SUBTRACTABLE_PIVOT.get());
    let (factors, strain) = Ldl::keeping(Shared, innovation_covariance, floors, mask)?;
    strain.is_none().then_some(factors)
}

//! The information form's update, `Λ ← Λ + Hᵀ R⁻¹ H`. With `R = U D Uᵀ` and `v` the innovation,
//! each row of
//!
//! ```text
//! D^-½ U⁻¹ H (x - m) = D^-½ U⁻¹ v + e
//! ```
//!
//! is one more equation, and is rotated into the others.

use kalmanac_core::backend::{Change, Joint, Remainder, check, finite};
use kalmanac_core::nalgebra::U1;
use kalmanac_core::{Error, Float, Matrix, Size, Vector};
use kalmanac_math::evidence::InformationArray;
use kalmanac_math::kernel::{self, Ldl, Mask, Shared, plain};
use kalmanac_math::pool;
use kalmanac_math::tolerance::{ACCUMULATED_ROUNDING, DIVISIBLE};

use super::Information;
use super::knowledge::{Knowledge, first_unknown, inverse_transpose, settle};
use crate::tolerance::{RETURN_ERROR, RETURNED_MEAN};

/// Returns the updated information and the innovation covariance. It fails if `R` is singular.
pub fn measurement_update<T: Float, N: Size, M: Size>(
    known: Knowledge<'_, T, N>,
    joint: Joint<'_, T, N, M>,
    mask: Mask<'_>,
    residual: &Vector<T, M>,
) -> Result<(Change<T, N, Information>, Ldl<T, M>), Error> {
    // Check here, because a NaN in an equation that is kept aside would never reach the mean.
    check::finite("the residual", residual.as_slice())?;
    let (noise, slope) = (joint.unexplained(mask), joint.jacobian());
    let read = || (0..residual.nrows()).filter(|&i| !mask.skips(i));
    let variances = kernel::weighted_squares(Shared, &noise.lower, |k| noise.pivots[k]);
    let is_exact = |&i: &usize| noise.pivots[i] <= variances[i] * DIVISIBLE.get::<T>().powi(2);
    if let Some(component) = read().find(is_exact) {
        let quantity = "the noise, which the information form inverts,";
        return Err(Error::Singular { quantity, component });
    }
    check::finite_matrix("the model's Jacobian", &slope)?;
    let (mut equations, values) = (kernel::transpose(&slope), noise.decorrelate(residual));
    noise.decorrelate_columns(Shared, &mut equations);

    let mut evidence = known.evidence();
    for i in read() {
        let deviation = noise.pivots[i].sqrt();
        evidence.add(|k| equations[(k, i)] / deviation, values[i] / deviation);
    }
    let outcome = outcome(known.root, &slope, joint, mask)?;
    Ok((settle(evidence, known.unknown())?, outcome))
}

/// The innovation covariance, over those components of the reading that do not depend on any
/// undetermined direction.
fn outcome<T: Float, N: Size, M: Size>(
    root: &Matrix<T, N, N>,
    slope: &Matrix<T, M, N>,
    joint: Joint<'_, T, N, M>,
    mask: Mask<'_>,
) -> Result<Ldl<T, M>, Error> {
    let mut foretold = pool::filled(slope.shape_generic().0, U1, false);
    (0..foretold.nrows()).for_each(|i| foretold[i] = !mask.skips(i));
    let factor = match first_unknown(root) {
        None => inverse_transpose(root),
        Some(_) => {
            let split =
                InformationArray::centred(pool::copy(root)).split(ACCUMULATED_ROUNDING.get());
            for (i, reach) in split.reach(slope, DIVISIBLE.get()).row_iter().enumerate() {
                foretold[i] &= reach.iter().all(|entry| entry.is_zero());
            }
            split.root()
        }
    };
    let mut matrix = joint.unexplained_root(Shared);
    kernel::qr_update(Shared, &mut matrix, kernel::product(Shared, slope, plain(&factor)));
    let total = Remainder { matrix: finite(Shared, matrix, joint)?, factored: true };
    let whole = Joint { remainder: Some(&total), noise: None, ..joint };
    Ok(whole.unexplained(Mask::Observed(foretold.as_slice())))
}

/// Checks that the mean keeps enough digits when an update cancels most of its `old` coordinates.
///
/// The mean can become huge if rounding error in a model is mistaken for a reading of an unknown
/// state. A real reading then brings it back, but the rounding error of the huge value remains.
pub fn check_return<T: Float, N: Size>(
    old: &Vector<T, N>,
    change: &Change<T, N, Information>,
) -> Result<(), Error> {
    let information = kernel::row_squares(&change.uncertainty);
    for (i, shift) in change.shift.iter().flat_map(|shift| shift.iter().enumerate()) {
        let deviations = (old[i].abs() * information[i].sqrt()).to_f64();
        let stays = (old[i] + *shift).abs() > old[i].abs() * RETURNED_MEAN.get();
        let error = deviations * T::EPSILON;
        if !(error.is_finite() && (stays || error < RETURN_ERROR.get::<T>().to_f64())) {
            return Err(Error::LostDigits { component: i });
        }
    }
    Ok(())
}

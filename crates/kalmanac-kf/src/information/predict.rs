//! The information form's prediction through `y = A x + G w`. It uses one of three methods,
//! depending on the belief and the model.
//!
//! | Way | When |
//! | --- | --- |
//! | invert the whole of `S` | sigma points with a negative weight have left no `G` |
//! | [`through_the_covariance`] | inverting loses little, before and after; it is the quickest |
//! | [`through_the_equations`] | otherwise; it inverts neither `C`, nor `A`, nor `G` |

use kalmanac_core::backend::{Change, Joint, check, finite};
use kalmanac_core::{Error, Float, Matrix, Size};
use kalmanac_math::evidence::InformationArray;
use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::{ACCUMULATED_ROUNDING, DIVISIBLE};

use super::Information;
use super::knowledge::{Knowledge, certain, inverse_transpose, invert, settle};
use crate::tolerance::{ESTABLISHED, SOUND};

/// Predicts the information on `y` from that on `x`.
pub fn time_update<T: Float, N: Size, M: Size>(
    known: Knowledge<'_, T, N>,
    joint: Joint<'_, T, N, M>,
) -> Result<Change<T, M, Information>, Error> {
    if let Some(whole) = joint.slope.basis().and_then(|basis| joint.improper_root(basis)) {
        return Ok(Change::to(invert(whole?)?));
    }
    let evidence = known.evidence();
    if known.is_established()
        && evidence.is_plainly_above(SOUND.get())
        && let Some(factor) = through_the_covariance(known.root, joint)?
    {
        return Ok(Change::to(invert(factor)?));
    }
    settle(through_the_equations(evidence, joint, known.is_established())?, known.unknown())
}

/// The square root of `S = A Λ⁻¹ Aᵀ + G Gᵀ`, found by triangularising `[G  A C⁻ᵀ]`. It is `None` if
/// the result is too ill conditioned to invert.
fn through_the_covariance<T: Float, N: Size, M: Size>(
    root: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
) -> Result<Option<Scratch<T, M, M>>, Error> {
    let (prior, mut factor) = (inverse_transpose(root), joint.unexplained_root(Shared));
    kernel::qr_update(Shared, &mut factor, joint.whitened(Shared, &prior));
    let factor = finite(Shared, factor, joint)?;
    let predicted = kernel::as_ldl(Shared, &factor);
    let is_sound = predicted.rank() == factor.nrows()
        && predicted.keeps(&joint.scales_by_root(Shared, &prior), SOUND.get::<T>().powi(2));
    Ok(is_sound.then_some(factor))
}

/// The equations in `y` that are left once `x` and `w` are eliminated.
fn through_the_equations<T: Float, N: Size, M: Size>(
    evidence: InformationArray<T, N>,
    joint: Joint<'_, T, N, M>,
    established: bool,
) -> Result<InformationArray<T, M>, Error> {
    let (slope, noise) = (joint.jacobian(), joint.unexplained_root(Shared));
    check::finite_matrix("the model's Jacobian", &slope)?;
    if established {
        return Ok(evidence.image(&slope, &without_rounding(&noise).0).map_err(certain)?.evidence);
    }
    let mut next = carry_undetermined(evidence, &slope, &noise)?;
    if slope.is_square() {
        // Rounding error in the Jacobian, such as the cosine of 10⁻¹⁶ in a quarter turn, leaks
        // information to a state from the states that it feeds. Drop information that small.
        let weights = next.weights();
        let fed = |j: usize| {
            (0..slope.nrows()).fold(T::zero(), |sum, i| sum + slope[(i, j)].abs() * weights[i])
        };
        kernel::drop_rows(&mut next.root, |j| (fed(j) * ACCUMULATED_ROUNDING.get()).powi(2));
    }
    Ok(next)
}

/// Eliminates `x` and `w` from evidence that may leave some direction unknown. It drops the
/// rounding error that would otherwise look like information on such a direction.
pub fn carry_undetermined<T: Float, N: Size, M: Size>(
    mut evidence: InformationArray<T, N>,
    slope: &Matrix<T, M, N>,
    noise: &Matrix<T, M, M>,
) -> Result<InformationArray<T, M>, Error> {
    evidence.pin_forgotten(slope);
    let image = evidence.image(slope, &without_rounding(noise).0).map_err(certain)?;
    let (scales, mut result) = (image.scales(&evidence.weights()), image.evidence);
    kernel::drop_rows(&mut result.root, |i| (scales[i] * ACCUMULATED_ROUNDING.get()).powi(2));

    // Noise cancels most of the information on an almost certain direction, and the rounding error
    // of that large information stays in the remainder. Fail if it hides a pivot.
    let weights = result.weights();
    let has_cancelled =
        |i: usize| weights[i] > T::zero() && scales[i] * ESTABLISHED.get() > weights[i];
    if (0..weights.nrows()).any(has_cancelled) {
        let sound = result.split_beside(scales, DIVISIBLE.get());
        if sound.rank < result.split(DIVISIBLE.get()).rank {
            return Err(certain(sound.order[sound.rank]));
        }
    }
    Ok(result)
}

/// A copy of `G` without the pivots that are only rounding error, which would look like noise in a
/// direction that has none.
fn without_rounding<T: Float, M: Size>(noise: &Matrix<T, M, M>) -> Scratch<T, M, M> {
    let (mut noise, variances) = (pool::copy(noise), kernel::row_squares(noise));
    for j in 0..noise.nrows() {
        if noise[(j, j)].powi(2) < variances[j] * ACCUMULATED_ROUNDING.get::<T>().powi(2) {
            kernel::clear_column(&mut noise, j);
        }
    }
    noise
}

//! The prediction `y = A x + G w`, by whichever of three ways the belief and the model allow.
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

/// The information on `y`.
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

/// The root of `S = A Λ⁻¹ Aᵀ + G Gᵀ`, which is `[G  A C⁻ᵀ]` made triangular, if it is sound.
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
        // A quarter turn has a cosine of 10⁻¹⁶, which tells of a state that much of what is known
        // of the states that it feeds. That is rounding too.
        let weights = next.weights();
        let fed = |j: usize| {
            (0..slope.nrows()).fold(T::zero(), |sum, i| sum + slope[(i, j)].abs() * weights[i])
        };
        kernel::drop_rows(&mut next.root, |j| (fed(j) * ACCUMULATED_ROUNDING.get()).powi(2));
    }
    Ok(next)
}

/// As `through_the_equations`, where some direction may be unknown, so that rounding could pass for
/// information on it.
pub fn carry_undetermined<T: Float, N: Size, M: Size>(
    mut evidence: InformationArray<T, N>,
    slope: &Matrix<T, M, N>,
    noise: &Matrix<T, M, M>,
) -> Result<InformationArray<T, M>, Error> {
    evidence.pin_forgotten(slope);
    let image = evidence.image(slope, &without_rounding(noise).0).map_err(certain)?;
    let (scales, mut result) = (image.scales(&evidence.weights()), image.evidence);
    kernel::drop_rows(&mut result.root, |i| (scales[i] * ACCUMULATED_ROUNDING.get()).powi(2));

    // Noise cancels what was all but certain, and the rounding of that stays in what is left.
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

/// `G`, less each pivot that is rounding error. It would pass for noise, where there is none.
fn without_rounding<T: Float, M: Size>(noise: &Matrix<T, M, M>) -> Scratch<T, M, M> {
    let (mut noise, variances) = (pool::copy(noise), kernel::row_squares(noise));
    for j in 0..noise.nrows() {
        if noise[(j, j)].powi(2) < variances[j] * ACCUMULATED_ROUNDING.get::<T>().powi(2) {
            kernel::clear_column(&mut noise, j);
        }
    }
    noise
}

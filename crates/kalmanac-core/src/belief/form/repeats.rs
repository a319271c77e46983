//! Corrects the mean accurately when precise components of a reading measure almost the same
//! quantity, but disagree.
//!
//! `S` is then nearly singular. The later component has a tiny pivot, which amplifies the rounding
//! error of its gain, and its residual is many standard deviations, which amplifies that error
//! again. The exact answer is not sensitive in this way. So the components are first combined by
//! least squares, and the mean is updated with the result.

use kalmanac_math::evidence::InformationArray;
use kalmanac_math::kernel::{self, Ldl, Mask, Shared};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Matrix, Size, Vector};

use super::root;
use crate::integral::{Joint, Slope};
use crate::model::Remainder;
use crate::tolerance::{DISTINCT_READING, NEGLIGIBLE_DEVIATIONS, REPEATED_READING};

/// Whether the gain would amplify rounding error enough to show in the mean. `outcome` is the
/// factored `S`, and `scales` are the sizes of the terms of its variances.
#[inline(always)]
pub fn disagree<T: Float, M: Size>(
    outcome: &Ldl<T, M>,
    residual: &Vector<T, M>,
    scales: impl FnOnce() -> Scratch<T, M>,
) -> bool {
    if residual.nrows() < 2 {
        return false;
    }
    let (news, scales) = (outcome.decorrelate(residual), scales());
    (1..news.nrows())
        .fold(false, |any, i| any | spoils_the_mean(news[i], outcome.pivots[i], scales[i]))
}

/// The test of [`disagree`] for one component. `news` and `pivot` are its residual and its
/// variance, given the components before it.
#[inline(always)]
pub fn spoils_the_mean<T: Float>(news: T, pivot: T, scale: T) -> bool {
    let shows = NEGLIGIBLE_DEVIATIONS.get::<T>() / T::of(T::EPSILON);
    pivot < scale * REPEATED_READING.get()
        && pivot > T::zero()
        && scale.sqrt() * news.abs() > pivot * shows
}

/// The shift of the mean, where `factor` is the root of the prior. It is `None` if a reading is
/// exact, or if the slope is from sigma points, whose own rounding is then as large.
#[inline(always)]
pub fn reconciled<T: Float, N: Size, M: Size>(
    factor: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    mask: Mask<'_>,
    residual: &Vector<T, M>,
) -> Option<Scratch<T, N>> {
    joint.seldom(|joint| {
        let Slope::ByState { jacobian, .. } = joint.slope else { return None };
        let (noise, n) = (joint.unexplained(mask), factor.shape_generic().0);
        let (mut rows, values) = (kernel::transpose(jacobian), noise.decorrelate(residual));
        noise.decorrelate_columns(Shared, &mut rows);
        let mut evidence = InformationArray::none(n);
        for i in (0..values.nrows()).filter(|&i| !mask.skips(i)) {
            let deviation =
                Some(noise.pivots[i].sqrt()).filter(|deviation| *deviation > T::zero())?;
            evidence.add(|k| rows[(k, i)] / deviation, values[i] / deviation);
        }

        let InformationArray { root: equations, values } =
            evidence.split(DISTINCT_READING.get()).sorted;
        let slope = kernel::transpose(&equations);
        let standard = Remainder { matrix: pool::diagonal(n, |_| T::one()), factored: true };
        let joint = Joint { remainder: Some(&standard), ..Joint::linear(&slope) };
        let conditional = root::condition(Shared, factor, joint, Mask::Required).ok()?;
        Some(conditional.correction(Shared, &values))
    })
}

//! Sizes left to run time, so that the augmented filter is compiled once for each scalar.

use kalmanac_math::pool::resized;
use kalmanac_math::{Float, Size};
use nalgebra::Dyn;

use crate::integral::{Joint, Slope};
use crate::model::{Noise, NoiseParts, Remainder};

/// Runs `task` on a copy of `joint` of run-time size.
pub fn erased<T: Float, N: Size, M: Size, R>(
    joint: Joint<'_, T, N, M>,
    task: impl FnOnce(Joint<'_, T, Dyn, Dyn>) -> R,
) -> R {
    let noise = joint.noise.map(|noise| match noise.dense() {
        Some(_) => {
            let [covariance, factor] = noise.parts().map(|part| resized(&part.0));
            Noise::from_parts(covariance, factor)
        }
        None => Noise::independent(resized(noise.variances())),
    });
    let remainder = joint.remainder.map(|Remainder { matrix, factored }| Remainder {
        matrix: resized(&matrix.0),
        factored: *factored,
    });
    let (matrix, basis) = (resized(joint.slope.coefficients()), joint.slope.basis().map(resized));
    let line = match &basis {
        Some(basis) => Joint::of(Slope::ByStandard { whitened: &matrix, basis }),
        None => Joint::linear(&matrix),
    };
    task(Joint { remainder: remainder.as_ref(), noise: noise.as_ref(), ..line })
}

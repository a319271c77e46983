//! Copies a joint distribution to run-time size types, for the code that all sizes share.

use kalmanac_math::pool::resized;
use kalmanac_math::{Float, Size};

use super::{Joint, Slope};
use crate::model::Remainder;

impl<T: Float, N: Size, M: Size> Joint<'_, T, N, M> {
    /// Runs `task` on a copy whose sizes are both of the run-time type `S`.
    #[inline]
    pub fn resized<S: Size, R>(self, task: impl FnOnce(Joint<'_, T, S, S>) -> R) -> R {
        let noise = self.noise.map(|noise| noise.resized());
        let remainder = self.remainder.map(|Remainder { matrix, factored }| Remainder {
            matrix: resized(&matrix.0),
            factored: *factored,
        });
        let (matrix, basis) = (resized(self.slope.coefficients()), self.slope.basis().map(resized));
        let line = match &basis {
            Some(basis) => Joint::of(Slope::ByStandard { whitened: &matrix, basis }),
            None => Joint::linear(&matrix),
        };
        task(Joint { remainder: remainder.as_ref(), noise: noise.as_ref(), ..line })
    }
}

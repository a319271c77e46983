//! A joint distribution as covariances, given the covariance `P` of the state.
//!
//! | | by the state | by standard coordinates |
//! | --- | --- | --- |
//! | `U`, of `x` with `y` | `P Aᵀ` | `L Zᵀ` |
//! | `S`, of `y` | `A P Aᵀ + Cov(e + w)` | `Z Zᵀ + Cov(e + w)` |

use kalmanac_math::kernel::{self, Isa, Pattern, Right, Shared, plain, transposed};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Matrix, Size, apart};

use super::{Joint, Slope};
use crate::model::{Noise, Remainder};

impl<T: Float, N: Size, M: Size> Joint<'_, T, N, M> {
    /// `U` and `S`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn covariances<K: Isa>(
        &self,
        isa: K,
        covariance: &Matrix<T, N, N>,
    ) -> (Scratch<T, N, M>, Scratch<T, M, M>) {
        match self.slope {
            Slope::ByState { jacobian, pattern } => {
                if const { !Pattern::pays::<T, N>() } {
                    return self.by_products(isa, jacobian, covariance);
                }
                // Both branches write `cross` column by column. Moving it here would stall the
                // loads that follow.
                let mut cross = pool::stale(covariance.shape_generic().0, self.outputs());
                let outcome = if let Some(noise) = self.only_noise()
                    && let Some(outcome) = pattern.pick(isa, covariance, noise, &mut cross)
                {
                    outcome
                } else {
                    let (product, outcome) = self.by_products(isa, jacobian, covariance);
                    kernel::assign(isa, &mut cross, &product);
                    outcome
                };
                (cross, outcome)
            }
            Slope::ByStandard { whitened, basis } => (
                kernel::product(isa, basis, transposed(whitened)),
                self.plus_unexplained(isa, whitened, transposed(whitened)),
            ),
        }
    }

    /// `U` and `S`, for an `A` of any pattern.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn by_products<K: Isa>(
        &self,
        isa: K,
        jacobian: &Matrix<T, M, N>,
        covariance: &Matrix<T, N, N>,
    ) -> (Scratch<T, N, M>, Scratch<T, M, M>) {
        let cross = kernel::times_transpose(isa, covariance, jacobian);
        let outcome = self.plus_unexplained(isa, jacobian, plain(&cross));
        (cross, outcome)
    }

    /// `S` alone.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn propagated<K: Isa>(&self, isa: K, covariance: &Matrix<T, N, N>) -> Scratch<T, M, M> {
        apart!(!K::INLINE, {
            match self.slope {
                Slope::ByState { jacobian, pattern } => {
                    let noise = self.noise.and_then(Noise::dense);
                    let mut sum = kernel::congruence(isa, (jacobian, pattern), covariance, noise);
                    self.add_the_rest(&mut sum);
                    sum
                }
                Slope::ByStandard { whitened, .. } => {
                    self.plus_unexplained(isa, whitened, transposed(whitened))
                }
            }
        })
    }

    /// The size of the terms that each variance of `y` is summed from, given the variances of `x`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn scales<K: Isa>(&self, isa: K, variance: impl Fn(usize) -> T) -> Scratch<T, M> {
        let mut scales = match self.slope {
            Slope::ByState { jacobian, .. } => kernel::weighted_squares(isa, jacobian, variance),
            Slope::ByStandard { whitened, .. } => kernel::row_squares(whitened),
        };
        let remainder = self.remainder.map(Remainder::variances);
        for i in 0..scales.nrows() {
            scales[i] += self.noise.map_or(-T::zero(), |noise| noise.variances()[i])
                + remainder.as_ref().map_or(-T::zero(), |variances| variances[i].abs());
        }
        scales
    }

    /// [`scales`](Self::scales) under the covariance `prior`, which gave `y` the covariance
    /// `whole`. Where nothing can cancel, they are its variances.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn scales_of<K: Isa>(
        &self,
        isa: K,
        prior: &Matrix<T, N, N>,
        whole: &Matrix<T, M, M>,
    ) -> Scratch<T, M> {
        if self.never_cancels() {
            return pool::tabulate(self.outputs(), nalgebra::U1, |i, _| whole[(i, i)]);
        }
        self.scales(isa, |j| prior[(j, j)])
    }

    /// Whether nothing can cancel in a variance of `y`, so that each is its own
    /// [`scales`](Self::scales).
    #[inline(always)]
    pub fn never_cancels(&self) -> bool {
        match self.slope {
            Slope::ByState { pattern, .. } => pattern.picks::<T, N>() && self.remainder.is_none(),
            Slope::ByStandard { .. } => !self.may_be_improper(),
        }
    }

    /// `Cov(e + w)`.
    pub(super) fn unexplained_covariance(&self) -> Scratch<T, M, M> {
        let (m, n) = self.slope.coefficients().shape_generic();
        let nothing = pool::zeros(m, n);
        self.plus_unexplained(Shared, &nothing, transposed(&nothing))
    }

    /// `A B + Cov(e + w)`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn plus_unexplained<K: Isa>(
        &self,
        isa: K,
        a: &Matrix<T, M, N>,
        b: Right<'_, T, N, M>,
    ) -> Scratch<T, M, M> {
        apart!(!K::INLINE, {
            let mut sum = kernel::add_symmetric(isa, self.noise.and_then(Noise::dense), a, b);
            self.add_the_rest(&mut sum);
            sum
        })
    }

    /// Adds `Cov(e)`, and `Cov(w)` unless that is stored as a matrix.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn add_the_rest(&self, sum: &mut Scratch<T, M, M>) {
        if let Some(noise) = self.noise.filter(|noise| noise.dense().is_none()) {
            (0..sum.nrows()).for_each(|i| sum[(i, i)] += noise.variances()[i]);
        }
        match self.remainder {
            Some(Remainder { matrix, factored: true }) => {
                *sum = kernel::gram(Shared, Some(&sum.0), matrix);
            }
            Some(Remainder { matrix, factored: false }) => {
                let pairs = sum.as_mut_slice().iter_mut().zip(matrix.as_slice());
                pairs.for_each(|(sum, extra)| *sum += *extra);
            }
            None => {}
        }
    }

    /// `Cov(w)`, if there is no `e` and it is stored as a matrix.
    #[inline(always)]
    fn only_noise(&self) -> Option<&Matrix<T, M, M>> {
        self.noise.filter(|_| self.remainder.is_none())?.dense()
    }
}

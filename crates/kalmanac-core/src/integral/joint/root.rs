//! A joint distribution as square roots, given the root `L` of the covariance of the state:
//! `y - μ = Z z + G u`, where `z` and `u` are standard normal and `G Gᵀ = Cov(e + w)`.

use kalmanac_math::kernel::{self, Isa, Ldl, Mask, Shared};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::ACCUMULATED_ROUNDING;
use kalmanac_math::{Float, Matrix, Size, apart};

use super::{Joint, Slope};
use crate::check;
use crate::error::Error;
use crate::model::{NoiseParts, Remainder};

impl<T: Float, N: Size, M: Size> Joint<'_, T, N, M> {
    /// `Z`, which for a Jacobian `A` is `A L`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn whitened<K: Isa>(&self, isa: K, factor: &Matrix<T, N, N>) -> Scratch<T, M, N> {
        apart!(!K::INLINE, {
            match self.slope {
                Slope::ByState { jacobian, .. } => {
                    kernel::product(isa, jacobian, kernel::plain(factor))
                }
                Slope::ByStandard { whitened, .. } => pool::copy(whitened),
            }
        })
    }

    /// [`scales`](Self::scales), given `L`.
    #[inline(always)]
    pub fn scales_by_root<K: Isa>(&self, isa: K, factor: &Matrix<T, N, N>) -> Scratch<T, M> {
        let variances = match K::INLINE {
            true => kernel::weighted_squares(isa, factor, |_| T::one()),
            false => kernel::row_squares(factor),
        };
        self.scales(isa, |j| variances[j])
    }

    /// `G`, lower-triangular.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn unexplained_root<K: Isa>(&self, isa: K) -> Scratch<T, M, M> {
        // Returning early lets the compiler drop the code below for a model that is known to have
        // no remainder.
        if const { !K::INLINE } && self.remainder.is_none() {
            let m = self.outputs();
            return self.noise.map_or_else(|| pool::zeros(m, m), NoiseParts::root);
        }
        apart!(!K::INLINE, {
            let m = self.outputs();
            match (self.noise, self.remainder) {
                (None, None) => pool::zeros(m, m),
                (Some(noise), None) => match noise.stored_parts() {
                    Some([_, root]) => kernel::copied(isa, root),
                    None => noise.root(),
                },
                (None, Some(Remainder { matrix, factored: true })) => matrix.clone(),
                (Some(noise), Some(Remainder { matrix, factored: true })) => {
                    let mut root = noise.root();
                    kernel::qr_update(isa, &mut root, matrix.clone());
                    root
                }
                (_, Some(Remainder { factored: false, .. })) => {
                    self.seldom(|joint| kernel::cholesky(Shared, &joint.unexplained_covariance()))
                }
            }
        })
    }

    /// The covariance of `e + w` over the components that `mask` keeps. It may be singular.
    #[inline]
    pub fn unexplained(&self, mask: Mask<'_>) -> Ldl<T, M> {
        let mut root = self.unexplained_root(Shared);
        for i in 0..root.nrows() {
            if mask.skips(i) || kernel::is_dependent(&root, i, root[(i, i)]) {
                kernel::clear_column(&mut root, i);
            }
        }
        kernel::as_ldl(Shared, &root)
    }

    /// Whether the remainder is not a sum of squares, so that [`is_improper`](Self::is_improper)
    /// could hold.
    #[inline(always)]
    pub fn may_be_improper(&self) -> bool {
        self.remainder.is_some_and(|remainder| !remainder.factored)
    }

    /// Whether `e + w` has a negative variance, beyond the rounding of `S`. Sigma points with a
    /// negative weight can give that, and only the whole of `S` then has a root.
    pub fn is_improper(&self, factor: &Matrix<T, N, N>) -> bool {
        if !self.may_be_improper() {
            return false;
        }
        let (given, m) = (self.unexplained_covariance(), self.outputs().value());
        let proper = kernel::gram(Shared, None, &kernel::cholesky(Shared, &given));
        let scales = self.scales_by_root(Shared, factor);
        let slack = |i: usize| kernel::root(scales[i] * ACCUMULATED_ROUNDING.get());
        let differs = |i, j| (given[(i, j)] - proper[(i, j)]).abs() > slack(i) * slack(j);
        (0..m).any(|j| (j..m).any(|i| differs(i, j)))
    }

    /// The root of `S` if the joint [`is_improper`](Self::is_improper), or an error if it has none.
    pub fn improper_root(
        &self,
        factor: &Matrix<T, N, N>,
    ) -> Option<Result<Scratch<T, M, M>, Error>> {
        self.is_improper(factor).then(|| {
            let whole = self.propagated(Shared, &kernel::gram(Shared, None, factor));
            Ok(check::covariance("the new covariance", &whole)?.1)
        })
    }
}

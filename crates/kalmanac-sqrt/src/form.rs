//! The two recursions on triangular factors.

use kalmanac_core::backend::{Conditional, Joint, Remainder, finite, no_variance};
use kalmanac_core::kernel::{self, Isa, Pivots, Shared};
use kalmanac_core::pool::{self, Scratch};
use kalmanac_core::{Belief, Error, Float, Form, Matrix, Size};

use crate::rotate::{PreArray, Rotation};

/// A mean and the lower-triangular square root of a covariance.
pub type SqrtGaussian<T, X> = Belief<T, X, SquareRoot>;

/// The [`Form`] that stores the lower-triangular square root of the covariance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SquareRoot;

impl Form for SquareRoot {
    const FACTORED: bool = true;

    const NAME: &'static str = "square root";

    #[inline]
    fn store<T: Float, N: Size>(covariance: Remainder<T, N>) -> Result<Scratch<T, N, N>, Error> {
        Ok(covariance.into_root())
    }

    fn covariance<T: Float, N: Size>(factor: &Matrix<T, N, N>) -> Scratch<T, N, N> {
        kernel::gram(Shared, None, factor)
    }

    #[inline(always)]
    fn factor<K: Isa, T: Float, N: Size>(
        _: K,
        factor: &Matrix<T, N, N>,
    ) -> Result<Scratch<T, N, N>, Error> {
        Ok(pool::copy(factor))
    }

    #[inline(always)]
    fn fold<K: Isa, T: Float, M: Size, C: Size>(
        isa: K,
        factor: &mut Matrix<T, M, M>,
        block: Scratch<T, M, C>,
    ) {
        if K::INLINE || crate::qr::fold(factor, &block).is_none() {
            kernel::fold(isa, factor, block);
        }
    }

    /// `[√Q  Z]`, made triangular.
    #[inline(always)]
    fn propagate<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        factor: &Matrix<T, N, N>,
        joint: Joint<'_, T, N, M>,
    ) -> Result<Scratch<T, M, M>, K::Failure> {
        if joint.remainder.is_some_and(|remainder| !remainder.factored) {
            // A filter that gave plain covariances has formed S itself, and only the whole of it
            // is sure to have a root.
            isa.rarely()?;
            let whole = joint.propagated(Shared, &Self::covariance(factor));
            return Ok(kernel::cholesky(Shared, &finite(isa, whole, joint)?.0));
        }
        let mut root = joint.unexplained_root(isa);
        Self::fold(isa, &mut root, joint.whitened(isa, factor));
        finite(isa, root, joint)
    }

    /// ```text
    /// ⎡ √R  Z ⎤   rotated into   ⎡ √S     0  ⎤
    /// ⎣ 0   L ⎦                  ⎣ K √S   L⁺ ⎦
    /// ```
    #[inline(always)]
    fn condition<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        factor: &Matrix<T, N, N>,
        joint: Joint<'_, T, N, M>,
        pivots: Pivots<'_>,
    ) -> Result<Conditional<T, N, M>, K::Failure> {
        let (m, n) = joint.slope.shape_generic();
        let mut array = PreArray {
            noise: joint.unexplained_root(isa),
            slope: joint.whitened(isa, factor),
            gain: pool::zeros(n, m),
            factor: pool::copy(factor),
        };
        for i in 0..array.noise.nrows() {
            let rotation = Rotation::clearing(&array, i);
            let deviation = rotation.length();
            let usable = deviation < T::of(1.0 / T::MIN_POSITIVE)
                && !kernel::is_dependent(&array.noise, i, deviation);
            if usable && !pivots.skips(i) {
                rotation.apply(isa, &mut array);
            } else if pivots.requires(i) || !deviation.is_finite() {
                isa.rarely()?;
                return Err(no_variance(joint, i, deviation).into());
            } else {
                kernel::clear_column(&mut array.noise, i);
            }
        }
        let PreArray { noise, gain, factor, .. } = array;
        let weights = kernel::scale_columns(isa, &gain, |j| kernel::inverse_or_zero(noise[(j, j)]));
        Ok(Conditional { outcome: kernel::as_ldl(isa, &noise), weights, spread: factor })
    }
}

//! The square-root form, which stores the lower-triangular `L` of `P = L Lᵀ` and runs the
//! prediction, update and smoother on `L` directly.

use kalmanac_math::kernel::{self, Isa, Ldl, Mask, PreArray, Shared};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Matrix, Size, Vector};

use kalmanac_core::backend::{
    Change, Conditional, Failure, Joint, Recursions, Remainder, can_be_reversed, root,
};
use kalmanac_core::{Belief, Error, Form};

/// A Gaussian belief that stores a mean and the lower-triangular square root `L` of its covariance,
/// `P = L Lᵀ`.
///
/// The condition number of `L` is the square root of that of `P`, so this form needs about half as
/// many digits. Use it in `f32`, with vague priors, or with very precise sensors.
pub type SqrtGaussian<T, X> = Belief<T, X, SquareRoot>;

/// The [`Form`] that stores the lower-triangular square root of the covariance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SquareRoot;

impl Form for SquareRoot {}

impl Recursions for SquareRoot {
    const FACTORED: bool = true;

    const NAME: &'static str = "square root";

    type Aside<T: Float, N: Size> = ();

    #[inline]
    fn store<T: Float, N: Size>(covariance: Remainder<T, N>) -> Result<Scratch<T, N, N>, Error> {
        Ok(covariance.into_root())
    }

    fn covariance<T: Float, N: Size>(factor: &Matrix<T, N, N>) -> Scratch<T, N, N> {
        kernel::gram(Shared, None, factor)
    }

    #[inline(always)]
    fn variance<T: Float, N: Size>(factor: &Matrix<T, N, N>, i: usize) -> T {
        root::variance(factor, i)
    }

    fn variances<T: Float, N: Size>(factor: &Matrix<T, N, N>) -> Scratch<T, N> {
        kernel::row_squares(factor)
    }

    #[inline(always)]
    fn factor<K: Isa, T: Float, N: Size>(
        _: K,
        factor: &Matrix<T, N, N>,
    ) -> Result<Scratch<T, N, N>, Error> {
        Ok(pool::copy(factor))
    }

    #[inline(always)]
    fn qr_update<K: Isa, T: Float, M: Size, C: Size>(
        isa: K,
        factor: &mut Matrix<T, M, M>,
        block: Scratch<T, M, C>,
    ) {
        #[cfg(feature = "faer")]
        if const { !K::INLINE } && crate::qr::qr_update_large(factor, &block).is_some() {
            return;
        }
        kernel::qr_update(isa, factor, block);
    }

    #[inline(always)]
    fn time_update<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        factor: &Matrix<T, N, N>,
        (): &(),
        joint: Joint<'_, T, N, M>,
    ) -> Result<Change<T, M, Self>, Failure<K>> {
        Ok(Change::to(root::propagate::<Self, K, T, N, M>(isa, factor, joint)?))
    }

    #[inline(always)]
    fn measurement_update<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        factor: &Matrix<T, N, N>,
        (): &(),
        joint: Joint<'_, T, N, M>,
        mask: Mask<'_>,
        residual: &Vector<T, M>,
    ) -> Result<(Change<T, N, Self>, Ldl<T, M>), Failure<K>> {
        root::measurement_update(isa, factor, joint, mask, residual)
    }

    #[inline(always)]
    fn smoother_gain<K: Isa, T: Float, N: Size>(
        isa: K,
        factor: &Matrix<T, N, N>,
        joint: Joint<'_, T, N, N>,
        coordinates: &Vector<T, N>,
    ) -> Result<Option<Conditional<T, N, N>>, Failure<K>> {
        let array =
            PreArray::new(isa, joint.unexplained_root(isa), joint.whitened(isa, factor), factor);
        let scales = joint.scales_by_root(isa, factor);
        Ok(root::triangularize(isa, array, &scales, Mask::Required).ok().filter(|link| {
            can_be_reversed::<Self, _, _>(&link.output_covariance, &scales, coordinates)
        }))
    }
}

/// Makes this crate compile the recursions that all sizes share, so that no user's crate has to.
#[cfg(feature = "std")]
#[expect(dead_code, reason = "it is only compiled")]
static COMPILED: fn() -> [[*const (); 3]; 2] = || {
    use kalmanac_core::backend::compile_recursions;
    [compile_recursions::<SquareRoot, f64>(), compile_recursions::<SquareRoot, f32>()]
};

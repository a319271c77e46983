//! An internal square-root form, which other forms convert to for calculations that need more
//! precision.

use kalmanac_math::kernel::{self, Isa, Ldl, Mask, Shared};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Matrix, Size, Vector};

use super::{Change, Form, Recursions, root};
use crate::error::{Error, Failure};
use crate::integral::Joint;
use crate::model::Remainder;

/// The recursions of [`root`] as a form, so that a calculation can convert a belief to it and back.
/// No such belief leaves this crate: users get the form of `kalmanac-sqrt`, which also smooths, and
/// has a blocked QR for large sizes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WorkingRoot;

impl Form for WorkingRoot {}

impl Recursions for WorkingRoot {
    const FACTORED: bool = true;

    const NAME: &'static str = "working root";

    type Aside<T: Float, N: Size> = ();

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

    fn factor<K: Isa, T: Float, N: Size>(
        _: K,
        factor: &Matrix<T, N, N>,
    ) -> Result<Scratch<T, N, N>, Error> {
        Ok(pool::copy(factor))
    }

    fn time_update<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        factor: &Matrix<T, N, N>,
        (): &(),
        joint: Joint<'_, T, N, M>,
    ) -> Result<Change<T, M, Self>, Failure<K>> {
        Ok(Change::to(root::propagate::<Self, K, T, N, M>(isa, factor, joint)?))
    }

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
}

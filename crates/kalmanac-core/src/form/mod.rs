//! How a belief stores its uncertainty.

mod covariance;

use core::fmt::Debug;

use crate::joint::{Joint, Remainder};
use crate::kernel::{self, Isa, Ldl, Pivots};
use crate::pool::Scratch;
use crate::{Error, Float, Matrix, Size};
pub use covariance::{Covariance, Joseph};

/// The way a [`Belief`](crate::Belief) stores its uncertainty: [`Covariance`], [`Joseph`], or one
/// from another Kalmanac crate. Every filter works with every form.
///
/// Use it as a bound. Its items are internal, so it cannot be implemented outside Kalmanac.
pub trait Form: Copy + Debug + Default + PartialEq + Send + Sync + 'static {
    /// Whether the stored matrix, the *spread*, is a lower-triangular root, and roots suit it.
    #[doc(hidden)]
    const FACTORED: bool = false;

    /// The name of the form in a checkpoint.
    #[doc(hidden)]
    const NAME: &'static str;

    /// The spread for a valid covariance.
    #[doc(hidden)]
    fn store<T: Float, N: Size>(covariance: Remainder<T, N>) -> Result<Scratch<T, N, N>, Error>;

    /// The covariance.
    #[doc(hidden)]
    fn covariance<T: Float, N: Size>(spread: &Matrix<T, N, N>) -> Scratch<T, N, N>;

    /// The lower-triangular root of the covariance.
    #[doc(hidden)]
    fn factor<K: Isa, T: Float, N: Size>(
        isa: K,
        spread: &Matrix<T, N, N>,
    ) -> Result<Scratch<T, N, N>, Error>;

    /// Replaces `L` by the root of `L Lᵀ + B Bᵀ`.
    #[doc(hidden)]
    #[inline(always)]
    fn fold<K: Isa, T: Float, M: Size, C: Size>(
        isa: K,
        factor: &mut Matrix<T, M, M>,
        block: Scratch<T, M, C>,
    ) {
        kernel::fold(isa, factor, block);
    }

    /// The spread of `y`.
    #[doc(hidden)]
    fn propagate<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        spread: &Matrix<T, N, N>,
        joint: Joint<'_, T, N, M>,
    ) -> Result<Scratch<T, M, M>, K::Failure>;

    /// The distribution of `x` once `y` is known.
    #[doc(hidden)]
    fn condition<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        spread: &Matrix<T, N, N>,
        joint: Joint<'_, T, N, M>,
        pivots: Pivots<'_>,
    ) -> Result<Conditional<T, N, M>, K::Failure>;

    /// The same for a `y` that may be singular and is not known yet: the gain, and the uncertainty
    /// that will be left. A smoother runs this backwards.
    #[doc(hidden)]
    #[inline(always)]
    fn reverse<K: Isa, T: Float, N: Size>(
        isa: K,
        spread: &Matrix<T, N, N>,
        joint: Joint<'_, T, N, N>,
    ) -> Result<(Scratch<T, N, N>, Remainder<T, N>), K::Failure> {
        let conditional = Self::condition(isa, spread, joint, Pivots::Optional)?;
        Ok((
            conditional.gain(isa),
            Remainder { matrix: conditional.spread, factored: Self::FACTORED },
        ))
    }
}

/// The distribution of `x` given `y`: its mean moves by `K (y - μ)`, where `K = weights L⁻¹`.
#[derive(Clone, Debug)]
pub struct Conditional<T: Float, N: Size, M: Size> {
    /// The covariance of `y`, as `L D Lᵀ`.
    pub outcome: Ldl<T, M>,
    /// The gain on the decorrelated residual.
    pub weights: Scratch<T, N, M>,
    /// The uncertainty that is left.
    pub spread: Scratch<T, N, N>,
}

impl<T: Float, N: Size, M: Size> Conditional<T, N, M> {
    /// `K v`.
    #[inline(always)]
    pub fn correction<K: Isa>(&self, isa: K, residual: &crate::Vector<T, M>) -> Scratch<T, N> {
        kernel::product(isa, &self.weights, kernel::plain(&self.outcome.decorrelate(residual)))
    }

    /// `K`.
    #[inline(always)]
    pub fn gain<K: Isa>(&self, isa: K) -> Scratch<T, N, M> {
        let mut gain = self.weights.clone();
        self.outcome.recombine_columns(isa, &mut gain);
        gain
    }
}

/// Whether the diagonal of a covariance or its root is finite. The other entries then are too.
#[inline(always)]
pub fn in_range<T: Float, N: Size>(spread: &Matrix<T, N, N>) -> bool {
    crate::check::all_finite(
        crate::pool::tabulate(spread.shape_generic().0, nalgebra::U1, |i, _| spread[(i, i)])
            .as_slice(),
    )
}

/// The new `spread`, unless it is not finite.
#[inline(always)]
pub fn finite<K: Isa, T: Float, N: Size, M: Size, R: Size>(
    isa: K,
    spread: Scratch<T, R, R>,
    joint: Joint<'_, T, N, M>,
) -> Result<Scratch<T, R, R>, K::Failure> {
    if in_range(&spread) {
        return Ok(spread);
    }
    isa.rarely()?;
    let row = (0..spread.nrows()).take_while(|&i| spread[(i, i)].is_finite()).count();
    Err(joint
        .blame(Error::NotFinite { quantity: "the new covariance", row, column: Some(row) })
        .into())
}

/// The error for a component of `y` that has no variance, or none that is finite.
#[cold]
pub fn no_variance<T: Float, N: Size, M: Size>(
    joint: Joint<'_, T, N, M>,
    component: usize,
    variance: T,
) -> Error {
    joint.blame(match variance.is_finite() {
        true => Error::SingularInnovation { component },
        false => Error::NotFinite {
            quantity: "the innovation covariance",
            row: component,
            column: Some(component),
        },
    })
}

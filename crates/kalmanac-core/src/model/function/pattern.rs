//! What a model can state about the zeros of its Jacobian.

use kalmanac_math::kernel;

/// The sparsity pattern of a motion's Jacobian: where it is known to be zero or one, so that a
/// prediction can skip those products. It saves time from 13 states up, and changes no result
/// beyond rounding.
///
/// A model states it as [`Differentiable::PATTERN`](crate::Differentiable::PATTERN) or
/// [`Jacobian::PATTERN`](crate::Jacobian::PATTERN). Each step checks the pattern, and uses dense
/// products if it does not hold, so a wrong one only costs time.
#[doc(alias("sparsity", "sparse"))]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pattern(pub(crate) kernel::Pattern);

impl Pattern {
    /// No sparsity: any entry of the Jacobian may have any value.
    pub const DENSE: Self = Self(kernel::Pattern::Dense);

    /// A Jacobian that is upper-triangular in 3×3 blocks, so that each group of three states
    /// depends only on itself and on later groups. Only the first `moving` states change: the other
    /// rows are those of the identity.
    ///
    /// Position, velocity, attitude and two biases, in that order, have the pattern `triples(9)`.
    pub const fn triples(moving: u32) -> Self {
        Self(kernel::Pattern::Triples(moving))
    }

    /// Whether it says anything.
    pub(crate) const fn is_stated(self) -> bool {
        !matches!(self.0, kernel::Pattern::Dense)
    }
}

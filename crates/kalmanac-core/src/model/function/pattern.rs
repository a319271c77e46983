//! What a model can state about the zeros of its Jacobian.

use kalmanac_math::{Float, Matrix, Size, kernel};

use crate::check;
use crate::error::Error;

/// Where the Jacobian of a motion is known to be zero or one, so that a prediction skips those
/// products. It saves time from 13 states up, and changes no result beyond rounding.
///
/// A model states it as [`Differentiable::PATTERN`](crate::Differentiable::PATTERN) or
/// [`Jacobian::PATTERN`](crate::Jacobian::PATTERN). Each step holds the Jacobian to it, and returns
/// [`Error::WrongPattern`] if it does not fit.
#[doc(alias("sparsity", "sparse"))]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pattern(pub(crate) kernel::Pattern);

impl Pattern {
    /// Any entry may have any value.
    pub const DENSE: Self = Self(kernel::Pattern::Dense);

    /// The states come in threes, and each three depend only on themselves and on later ones. Only
    /// the first `moving` states change: the other rows are those of the identity.
    ///
    /// Position, velocity, attitude and two biases, in that order, have the pattern `triples(9)`.
    pub const fn triples(moving: u32) -> Self {
        Self(kernel::Pattern::Triples(moving))
    }

    /// Whether it says anything.
    pub(crate) const fn is_stated(self) -> bool {
        !matches!(self.0, kernel::Pattern::Dense)
    }

    /// Requires that `jacobian` has this pattern.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn check<T: Float, M: Size, N: Size>(
        self,
        jacobian: &Matrix<T, M, N>,
    ) -> Result<(), Error> {
        let (kernel::Pattern::Triples(moving), (m, n)) = (self.0, jacobian.shape()) else {
            return Ok(());
        };
        check::size("a column of a Jacobian that has a pattern", n, m)?;
        check::at_most("the number of states that a pattern moves", moving as usize, n)?;
        let fits = |i: usize, j: usize| {
            let (entry, is_stated) = (jacobian[(i, j)], i >= moving as usize || j / 3 < i / 3);
            let stated = if i == j { T::one() } else { T::zero() };
            !is_stated || (entry == stated && entry.is_constant())
        };
        let mut all_fit = true;
        for j in 0..n {
            for i in 0..n {
                all_fit &= fits(i, j);
            }
        }
        if all_fit {
            return Ok(());
        }
        check::finite_matrix("the model's Jacobian", jacobian)?;
        let at = (0..n * n).take_while(|at| fits(at % n, at / n)).count();
        Err(Error::WrongPattern { row: at % n, column: at / n })
    }
}

//! The joint distribution of a state and a function of it, as every belief form consumes it.
//!
//! A form asks for it as covariances (`covariance.rs`) or as square roots (`root.rs`), and neither
//! is ever made from the other.

mod covariance;
mod owned;
mod resized;
mod root;

use kalmanac_math::evidence::InformationArray;
use kalmanac_math::kernel::{self, Mask, Pattern};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::DIVISIBLE;
use kalmanac_math::{Float, Matrix, Size};

use crate::check;
use crate::error::Error;
use crate::model::{Noise, NoiseParts, Remainder};
pub use owned::OwnedJoint;

/// The joint distribution of a state `x` of size `N` and an output `y` of size `M`, as a linear
/// model: `y - μ = A (x - m) + e + w`.
///
/// The *remainder* `e` is the part of the function that the linear term does not explain, and `w`
/// is the additive noise. They are independent of `x`, and of each other.
#[derive(Clone, Copy, Debug)]
pub struct Joint<'a, T: Float, N: Size, M: Size> {
    /// The linear term.
    pub slope: Slope<'a, T, N, M>,
    /// `e`: the linearisation error, or the effect of noise inside the function.
    pub remainder: Option<&'a Remainder<T, M>>,
    /// `w`.
    pub noise: Option<&'a Noise<T, M>>,
}

/// The linear term of a [`Joint`], with respect to either the state or its whitened coordinates.
#[derive(Clone, Copy, Debug)]
// An explicit tag lets the compiler resolve the variant in an inlined step.
#[repr(u8)]
pub enum Slope<'a, T: Float, N: Size, M: Size> {
    /// `A (x - m)`, as a Jacobian gives. It holds under any belief.
    ByState {
        /// `A`.
        jacobian: &'a Matrix<T, M, N>,
        /// What is known of the shape of `A`.
        pattern: Pattern,
    },
    /// `Z z`, where `x - m = L z` and `z` is standard normal, as sigma points give. It holds only
    /// under the belief that they were drawn from.
    ByStandard {
        /// `Z`.
        whitened: &'a Matrix<T, M, N>,
        /// `L`, the lower-triangular root of that belief's covariance.
        basis: &'a Matrix<T, N, N>,
    },
}

impl<'a, T: Float, N: Size, M: Size> Slope<'a, T, N, M> {
    /// `A` or `Z`, for what is true of either: its size, or that it is finite.
    #[inline(always)]
    pub fn coefficients(self) -> &'a Matrix<T, M, N> {
        let (Self::ByState { jacobian: matrix, .. } | Self::ByStandard { whitened: matrix, .. }) =
            self;
        matrix
    }

    /// `L`, if the slope is with respect to whitened coordinates.
    #[inline(always)]
    pub fn basis(self) -> Option<&'a Matrix<T, N, N>> {
        match self {
            Self::ByState { .. } => None,
            Self::ByStandard { basis, .. } => Some(basis),
        }
    }

    /// A slope with other coefficients, with respect to the same variables.
    pub fn with_coefficients(self, matrix: &'a Matrix<T, M, N>) -> Self {
        match self {
            Self::ByState { .. } => Self::ByState { jacobian: matrix, pattern: Pattern::Dense },
            Self::ByStandard { basis, .. } => Self::ByStandard { whitened: matrix, basis },
        }
    }
}

impl<'a, T: Float, N: Size, M: Size> Joint<'a, T, N, M> {
    /// The linear term alone, with no remainder and no noise.
    #[inline(always)]
    pub fn of(slope: Slope<'a, T, N, M>) -> Self {
        Self { slope, remainder: None, noise: None }
    }

    /// `y - μ = A (x - m)`.
    #[inline(always)]
    pub fn linear(jacobian: &'a Matrix<T, M, N>) -> Self {
        Self::of(Slope::ByState { jacobian, pattern: Pattern::Dense })
    }

    /// Runs `task` out of line, as a rare branch. It gets a copy, so that the usual branch need not
    /// keep this joint in memory.
    #[inline(always)]
    pub fn seldom<R>(self, task: impl FnOnce(Self) -> R) -> R {
        kernel::outlined(move || task(self))
    }

    /// The size of `y`.
    #[inline(always)]
    pub fn outputs(&self) -> M {
        self.slope.coefficients().shape_generic().0
    }

    /// `A`, or from standard coordinates an `A` with `A L = Z`. Where `L` is singular there are
    /// many, and it is one that leaves out the states that the others determine.
    #[inline(always)]
    pub fn jacobian(&self) -> Scratch<T, M, N> {
        match self.slope {
            Slope::ByState { jacobian, .. } => pool::copy(jacobian),
            Slope::ByStandard { whitened, basis } => Self::unwhitened(whitened, basis),
        }
    }

    fn unwhitened(whitened: &Matrix<T, M, N>, basis: &Matrix<T, N, N>) -> Scratch<T, M, N> {
        let mut equations = InformationArray::centred(pool::copy(basis));
        if equations.is_plainly_above(DIVISIBLE.get()) {
            return kernel::divide_by_root(whitened, basis);
        }
        let mut jacobian = pool::copy(whitened);
        for i in 0..jacobian.nrows() {
            equations.values.tr_copy_from(&whitened.row(i));
            jacobian.row_mut(i).tr_copy_from(&equations.split(DIVISIBLE.get()).solution().0);
        }
        jacobian
    }

    /// This joint with its slope replaced by its [`jacobian`](Self::jacobian), so that it holds
    /// under any belief. The matrix may have columns of zeros for further states.
    pub fn along<'b, W: Size>(&self, jacobian: &'b Matrix<T, M, W>) -> Joint<'b, T, W, M>
    where
        'a: 'b,
    {
        Joint { remainder: self.remainder, noise: self.noise, ..Joint::linear(jacobian) }
    }

    /// Whether `w` gives every component of `y` some variance.
    #[inline(always)]
    pub fn adds_noise_throughout(&self) -> bool {
        self.noise.is_some_and(Noise::reaches_all)
    }

    /// Whether the covariance of `w` is positive definite.
    #[inline(always)]
    pub fn adds_definite_noise(&self) -> bool {
        self.noise.is_some_and(Noise::is_definite)
    }

    /// Whether a component that `mask` keeps may get no variance of its own from `e` or `w`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn has_exact(&self, mask: Mask<'_>) -> bool {
        if self.adds_definite_noise() {
            return false;
        }
        let (remainder, mut any) = (self.remainder.map(Remainder::variances), false);
        for i in 0..self.outputs().value() {
            any |= !mask.skips(i)
                && self.noise.is_none_or(|w| !w.is_diagonal() || w.variances()[i].is_zero())
                && remainder.as_ref().is_none_or(|variances| variances[i].is_zero());
        }
        any
    }

    /// The error to report when a step's result is not finite: the model's, if it is to blame.
    #[cold]
    pub fn blame(&self, otherwise: Error) -> Error {
        let Slope::ByState { jacobian, .. } = self.slope else { return otherwise };
        check::finite_matrix("the model's Jacobian", jacobian).err().unwrap_or(otherwise)
    }
}

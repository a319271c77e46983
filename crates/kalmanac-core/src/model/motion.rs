//! The process model, which a prediction takes.

use core::borrow::Borrow;

use kalmanac_math::{Float, Matrix, Size, Vector};

use crate::check;
use crate::error::Error;
use crate::model::{Function, LinearMap, Noise};
use crate::space::DimOf;

/// A process model, which says how the state moves over one step: `x ← f(x) + v`, with process
/// noise `v`.
///
/// The time step, the control input and anything else that varies are stored in the motion. When
/// they change, make a new motion or modify this one.
#[derive(Clone, Debug, PartialEq)]
#[doc(alias("process model", "transition model", "dynamics"))]
pub struct Motion<T: Float, G: Function<T>> {
    function: G,
    noise: Noise<T, DimOf<G::Output>>,
}

/// A [`Motion`] of the form `x ← F x + b + v`, on `N` states.
pub type LinearMotion<T, N> = Motion<T, LinearMap<T, N, N>>;

impl<T: Float, G: Function<T>> Motion<T, G> {
    /// The motion `x ← function(x) + noise`.
    #[inline(always)]
    pub fn new(function: G, noise: Noise<T, DimOf<G::Output>>) -> Self {
        Self { function, noise }
    }

    accessors!();
}

impl<T: Float, N: Size> LinearMotion<T, N> {
    /// The motion `x ← F x + noise`.
    ///
    /// # Errors
    /// If `F` is not finite, or not square with the size of the noise.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn linear(
        transition: impl Borrow<Matrix<T, N, N>>,
        noise: Noise<T, N>,
    ) -> Result<Self, Error> {
        let matrix = transition.borrow();
        let checked = LinearMap::check(matrix)
            .and(check::size("a row of the transition matrix", matrix.nrows(), matrix.ncols()))
            .and(check::size("the model's noise", matrix.nrows(), noise.size().value()));
        check::passing(checked, Self::new(LinearMap::trusted(matrix), noise))
    }

    /// This motion with `B u` added, for a control input `u`.
    ///
    /// # Errors
    /// If `B` or `u` has the wrong size or is not finite.
    #[inline]
    pub fn controlled<P: Size>(
        &self,
        matrix: &Matrix<T, N, P>,
        input: &Vector<T, P>,
    ) -> Result<Self, Error> {
        let mut motion = self.clone();
        motion.function.add_control(matrix, input)?;
        Ok(motion)
    }
}

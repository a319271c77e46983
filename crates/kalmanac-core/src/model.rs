//! A function and its noise: the argument of a step.

use core::borrow::Borrow;

use crate::angle::Angles;
use crate::function::check_sizes;
use crate::{DimOf, Error, Float, Function, LinearMap, Matrix, Noise, Size, Vector, check};

/// How the state moves over one step: `x ← f(x) + v`.
///
/// The time step, the control input and anything else that varies belong to the value, so make a
/// new one, or change this one, for each step.
#[derive(Clone, Debug, PartialEq)]
pub struct Motion<T: Float, G: Function<T>> {
    function: G,
    noise: Noise<T, DimOf<G::Output>>,
}

/// What a sensor reads: `y = h(x) + w`. Sensors of any size and rate can update one belief.
#[derive(Clone, Debug, PartialEq)]
pub struct Sensor<T: Float, G: Function<T>> {
    function: G,
    noise: Noise<T, DimOf<G::Output>>,
    angles: Angles<DimOf<G::Output>>,
}

/// A [`Motion`] of the form `x ← F x + b + v`, on `N` states.
pub type LinearMotion<T, N> = Motion<T, LinearMap<T, N, N>>;

/// A [`Sensor`] of the form `y = H x + b + w`, with `M` readings of `N` states.
pub type LinearSensor<T, M, N> = Sensor<T, LinearMap<T, M, N>>;

macro_rules! accessors {
    () => {
        /// The function.
        #[inline(always)]
        pub fn function(&self) -> &G {
            &self.function
        }

        /// The function, to change between steps.
        #[inline(always)]
        pub fn function_mut(&mut self) -> &mut G {
            &mut self.function
        }

        /// The noise.
        #[inline(always)]
        pub fn noise(&self) -> &Noise<T, DimOf<G::Output>> {
            &self.noise
        }

        /// The noise, to replace between steps.
        #[inline(always)]
        pub fn noise_mut(&mut self) -> &mut Noise<T, DimOf<G::Output>> {
            &mut self.noise
        }
    };
}

impl<T: Float, G: Function<T>> Motion<T, G> {
    /// The motion `x ← function(x) + noise`.
    #[inline(always)]
    pub fn new(function: G, noise: Noise<T, DimOf<G::Output>>) -> Self {
        Self { function, noise }
    }

    accessors!();
}

impl<T: Float, G: Function<T>> Sensor<T, G> {
    /// The sensor `y = function(x) + noise`.
    #[inline(always)]
    pub fn new(function: G, noise: Noise<T, DimOf<G::Output>>) -> Self {
        Self { function, noise, angles: Angles::NONE }
    }

    /// Declares a component of the reading to be an angle in radians, so that its differences go
    /// the short way round.
    ///
    /// # Errors
    /// If there is no such component.
    pub fn with_angle(mut self, component: usize) -> Result<Self, Error> {
        self.angles.insert(self.noise.size(), component)?;
        Ok(self)
    }

    accessors!();

    #[doc(hidden)]
    #[inline(always)]
    pub fn angles(&self) -> &Angles<DimOf<G::Output>> {
        &self.angles
    }
}

impl<T: Float, N: Size> LinearMotion<T, N> {
    /// The motion `x ← F x + noise`.
    ///
    /// # Errors
    /// If `F` is not finite, or not square with the size of the noise.
    #[inline]
    pub fn linear(
        transition: impl Borrow<Matrix<T, N, N>>,
        noise: Noise<T, N>,
    ) -> Result<Self, Error> {
        let function = LinearMap::new(transition)?;
        check::size(
            "a row of the transition matrix",
            function.matrix().nrows(),
            function.matrix().ncols(),
        )?;
        check_sizes(&function, function.matrix().ncols(), noise.size().value())?;
        Ok(Self::new(function, noise))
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

impl<T: Float, M: Size, N: Size> LinearSensor<T, M, N> {
    /// The sensor `y = H x + noise`.
    ///
    /// # Errors
    /// If `H` is not finite, or has not a row for each component of the noise.
    #[inline]
    pub fn linear(
        observation: impl Borrow<Matrix<T, M, N>>,
        noise: Noise<T, M>,
    ) -> Result<Self, Error> {
        let function = LinearMap::new(observation)?;
        check_sizes(&function, function.matrix().ncols(), noise.size().value())?;
        Ok(Self::new(function, noise))
    }
}

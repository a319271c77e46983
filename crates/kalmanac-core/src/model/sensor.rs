//! The measurement model, which an update takes.

use core::borrow::Borrow;

use kalmanac_math::{Float, Matrix, Size};

use crate::check;
use crate::error::Error;
use crate::model::{Function, LinearMap, Noise};
use crate::space::{Angles, DimOf};

/// A measurement model: `y = h(x) + w`, with sensor noise `w`. Sensors of any size and rate can
/// update one belief.
#[derive(Clone, Debug, PartialEq)]
#[doc(alias("measurement model", "observation model"))]
pub struct Sensor<T: Float, G: Function<T>> {
    function: G,
    noise: Noise<T, DimOf<G::Output>>,
    angles: Angles<DimOf<G::Output>>,
    feeds_motion: bool,
}

/// A [`Sensor`] of the form `y = H x + b + w`, with `N` states and `M` components in its reading.
pub type LinearSensor<T, M, N> = Sensor<T, LinearMap<T, M, N>>;

impl<T: Float, G: Function<T>> Sensor<T, G> {
    /// The sensor `y = function(x) + noise`.
    #[inline(always)]
    pub fn new(function: G, noise: Noise<T, DimOf<G::Output>>) -> Self {
        Self { function, noise, angles: Angles::NONE, feeds_motion: false }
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
}

impl<T: Float, M: Size, N: Size> LinearSensor<T, M, N> {
    /// The sensor `y = H x + noise`.
    ///
    /// # Errors
    /// If `H` is not finite, or has not a row for each component of the noise.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn linear(
        observation: impl Borrow<Matrix<T, M, N>>,
        noise: Noise<T, M>,
    ) -> Result<Self, Error> {
        let matrix = observation.borrow();
        let checked = LinearMap::check(matrix).and(check::size(
            "the model's noise",
            matrix.nrows(),
            noise.size().value(),
        ));
        check::passing(checked, Self::new(LinearMap::trusted(matrix), noise))
    }
}

/// What the library reads of a [`Sensor`].
pub trait SensorParts<M: Size> {
    /// The components of the reading that are angles.
    fn angles(&self) -> &Angles<M>;

    /// Whether its reading also goes into the next motion, so that an update must use it in full.
    fn feeds_motion(&self) -> bool;

    /// The sensor, marked as one that [feeds the motion](Self::feeds_motion).
    fn feeding_motion(self) -> Self;
}

impl<T: Float, G: Function<T>> SensorParts<DimOf<G::Output>> for Sensor<T, G> {
    #[inline(always)]
    fn angles(&self) -> &Angles<DimOf<G::Output>> {
        &self.angles
    }

    #[inline(always)]
    fn feeds_motion(&self) -> bool {
        self.feeds_motion
    }

    fn feeding_motion(self) -> Self {
        Self { feeds_motion: true, ..self }
    }
}

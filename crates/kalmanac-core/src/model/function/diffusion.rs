//! Continuous-time motions, whose process noise enters during a step and is then propagated by the
//! dynamics.

use kalmanac_math::pool::Scratch;
use kalmanac_math::{Float, Size};

use super::Function;
use crate::error::Error;
use crate::model::Noise;
use crate::space::{DimOf, PointOf};

/// The step of `dx = f(x) dt + dw`, whose noise depends on the path that the state takes.
///
/// The [`Motion`](crate::Motion) holds the *nominal* noise, which is what a state at rest would
/// gain. That carries the densities of `w` in the filter's scalar, so the function itself needs no
/// such type.
pub trait Diffusion<T: Float, G: Function<T>> {
    /// Writes the process noise of the step from `x` to `room`, unless the nominal noise will do.
    /// Returning it would copy a large value even then. If the filter `is_sampled`, the noise
    /// allows for the curvature of the path. Otherwise it is taken to first order.
    ///
    /// # Errors
    /// If that noise is not finite.
    fn gain(
        &self,
        x: &PointOf<T, G::Input>,
        nominal: &Noise<T, DimOf<G::Output>>,
        is_sampled: bool,
        room: &mut Option<Gained<T, DimOf<G::Output>>>,
    ) -> Result<(), Error>;

    /// A draw of the state after the step from `x`, given a source of standard normal numbers.
    ///
    /// # Errors
    /// If the noise is not finite.
    fn draw(
        &self,
        x: &PointOf<T, G::Input>,
        nominal: &Noise<T, DimOf<G::Output>>,
        normal: impl FnMut() -> T,
    ) -> Result<PointOf<T, G::Output>, Error>;
}

/// What a [`Diffusion`] adds to the step from one state.
#[derive(Debug)]
pub struct Gained<T: Float, N: Size> {
    /// Its covariance.
    pub noise: Noise<T, N>,
    /// Its mean, if that is not zero. A target whose heading wanders falls short of its path.
    pub drift: Option<Scratch<T, N>>,
}

/// The diffusion of a function that has none.
pub enum NoDiffusion {}

impl<T: Float, G: Function<T>> Diffusion<T, G> for NoDiffusion {
    fn gain(
        &self,
        _: &PointOf<T, G::Input>,
        _: &Noise<T, DimOf<G::Output>>,
        _: bool,
        _: &mut Option<Gained<T, DimOf<G::Output>>>,
    ) -> Result<(), Error> {
        match *self {}
    }

    fn draw(
        &self,
        _: &PointOf<T, G::Input>,
        _: &Noise<T, DimOf<G::Output>>,
        _: impl FnMut() -> T,
    ) -> Result<PointOf<T, G::Output>, Error> {
        match *self {}
    }
}

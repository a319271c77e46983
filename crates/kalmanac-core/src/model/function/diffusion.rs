//! Motions that go on moving the noise which enters during a step.

use kalmanac_math::Float;

use super::Function;
use crate::error::Error;
use crate::model::{Motion, Noise, NoiseParts};
use crate::space::{DimOf, PointOf};

/// The step of `dx = f(x) dt + dw`, whose noise depends on the path that the state takes.
///
/// The [`Motion`] holds the *nominal* noise, which is what a state at rest would gain. That carries
/// the densities of `w` in the filter's scalar, so the function itself needs no such type.
pub trait Diffusion<T: Float, G: Function<T>> {
    /// The step from `x` as a motion with additive noise, unless the nominal noise will do.
    ///
    /// # Errors
    /// If that noise is not finite.
    fn additive_from(
        &self,
        x: &PointOf<T, G::Input>,
        nominal: &Noise<T, DimOf<G::Output>>,
    ) -> Result<Option<Motion<T, G>>, Error>;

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

/// The diffusion of a function that has none.
pub enum NoDiffusion {}

impl<T: Float, G: Function<T>> Diffusion<T, G> for NoDiffusion {
    fn additive_from(
        &self,
        _: &PointOf<T, G::Input>,
        _: &Noise<T, DimOf<G::Output>>,
    ) -> Result<Option<Motion<T, G>>, Error> {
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

/// What a prediction from the mean `x` takes in place of `motion`, if its noise depends on `x`.
///
/// A noise that the user has given to the same function is not nominal, and is added as it is.
///
/// # Errors
/// If the noise from `x` is not finite.
#[inline(always)]
pub fn additive_from<T: Float, G: Function<T>>(
    x: &PointOf<T, G::Input>,
    motion: &Motion<T, G>,
) -> Result<Option<Motion<T, G>>, Error> {
    match motion.function().diffusion() {
        Some(diffusion) if motion.noise().is_nominal() => {
            diffusion.additive_from(x, motion.noise())
        }
        _ => Ok(None),
    }
}

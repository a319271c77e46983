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
    /// Writes the step from `x` to `room` as a motion with additive noise, unless the nominal noise
    /// will do. A large motion that was returned would be copied even then.
    ///
    /// # Errors
    /// If that noise is not finite.
    fn additive_from(
        &self,
        x: &PointOf<T, G::Input>,
        nominal: &Noise<T, DimOf<G::Output>>,
        room: &mut Option<Motion<T, G>>,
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

/// The diffusion of a function that has none.
pub enum NoDiffusion {}

impl<T: Float, G: Function<T>> Diffusion<T, G> for NoDiffusion {
    fn additive_from(
        &self,
        _: &PointOf<T, G::Input>,
        _: &Noise<T, DimOf<G::Output>>,
        _: &mut Option<Motion<T, G>>,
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

/// The motion that a prediction from the mean `x` takes. That is `motion`, unless its noise depends
/// on `x`: then another is made in the empty `room`.
///
/// A noise that the user has given to the same function is not nominal, and is added as it is.
///
/// # Errors
/// If the noise from `x` is not finite.
#[inline(always)]
pub fn additive_from<'a, T: Float, G: Function<T>>(
    x: &PointOf<T, G::Input>,
    motion: &'a Motion<T, G>,
    room: &'a mut Option<Motion<T, G>>,
) -> Result<&'a Motion<T, G>, Error> {
    match motion.function().diffusion() {
        Some(diffusion) if motion.noise().is_nominal() => {
            diffusion.additive_from(x, motion.noise(), room)?;
            Ok(room.as_ref().unwrap_or(motion))
        }
        _ => Ok(motion),
    }
}

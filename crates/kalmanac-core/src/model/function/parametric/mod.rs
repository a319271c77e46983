//! Models with a second argument: noise that is not additive, or parameters to be learnt.

#[cfg(feature = "autodiff")]
mod derivatives;

use kalmanac_math::kernel::Unrolled;
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{Float, Real, Size, Vector};
use nalgebra::{Dim, U1};

use super::Function;
use crate::model::{IntoVector, Noise, NoiseParts};
use crate::space::{PointOf, Space, converted};

/// A model that is generic over its scalar, like [`Differentiable`](crate::Differentiable), and
/// takes a vector of parameters beside the state.
///
/// Use `with_noise` to make the parameters random, which gives a model with non-additive noise,
/// `f(x, v)` or `h(x, w)`. Use `with_parameters` to give them values in the filter's scalar, so
/// that a fit can differentiate with respect to them.
///
/// ```
/// use kalmanac_core::prelude::*;
///
/// /// A range whose error grows with the distance.
/// struct Sonar;
///
/// impl Parametric for Sonar {
///     type Input = U2;
///     type Parameters = U1;
///     type Output = U1;
///
///     fn eval<S: Real>(&self, x: &Vector2<S>, error: &Vector1<S>) -> Vector1<S> {
///         vector![x.norm() * (error[0] + 1.0)]
///     }
/// }
///
/// // Two percent inside, and nothing added outside.
/// let sonar = Sensor::new(Sonar.with_noise(Noise::from_std_devs([0.02])?), Noise::zero(U1));
/// assert_eq!(Sonar.with_parameters([1.0]).apply(&vector![3.0, 4.0]), vector![10.0]);
/// # Ok::<(), Error>(())
/// ```
pub trait Parametric: Sized {
    /// The space of the state.
    type Input: Space;
    /// The number of parameters.
    type Parameters: Size;
    /// The space of the next state, or of the reading.
    type Output: Space;

    /// Evaluates the model at the state `x` with these `parameters`.
    fn eval<S: Real>(
        &self,
        x: &PointOf<S, Self::Input>,
        parameters: &Vector<S, Self::Parameters>,
    ) -> PointOf<S, Self::Output>;

    /// Writes the value at `x` to `y`, which has the size of the output's noise. Filters call this,
    /// so a model with a `Dyn` output can override it to avoid allocating.
    #[inline(always)]
    fn eval_into<S: Real>(
        &self,
        x: &PointOf<S, Self::Input>,
        parameters: &Vector<S, Self::Parameters>,
        y: &mut PointOf<S, Self::Output>,
    ) {
        *y = self.eval(x, parameters);
    }

    /// The size that a `Dyn` input must have, if the model states one. A state of any other size is
    /// then an error before the model runs.
    fn input_size(&self) -> Option<usize> {
        None
    }

    /// Makes a model with non-additive noise, by drawing the parameters from `noise`. The EKF uses
    /// the Jacobian with respect to that noise, and sigma points gain an axis for each of its
    /// components.
    fn with_noise<T: Float>(self, noise: Noise<T, Self::Parameters>) -> WithNoise<T, Self> {
        WithNoise { model: self, noise }
    }

    /// The model with these values for its parameters.
    fn with_parameters<T: Float>(
        self,
        parameters: impl IntoVector<T, Self::Parameters>,
    ) -> WithParameters<T, Self> {
        WithParameters { model: self, parameters: Pooled(parameters.into_vector()) }
    }
}

/// A model with non-additive noise. See [`Parametric::with_noise`].
#[derive(Clone, Debug, PartialEq)]
pub struct WithNoise<T: Float, G: Parametric> {
    model: G,
    noise: Noise<T, G::Parameters>,
}

/// A model with values for its parameters. See [`Parametric::with_parameters`].
#[derive(Clone, Debug, PartialEq)]
pub struct WithParameters<T: Float, G: Parametric> {
    model: G,
    parameters: Scratch<T, G::Parameters>,
}

#[inline(always)]
fn apply<T: Float, G: Parametric>(
    model: &G,
    x: &PointOf<T, G::Input>,
    parameters: &Vector<T, G::Parameters>,
) -> PointOf<T, G::Output> {
    let parameters = converted::<_, _, G::Parameters>(parameters, T::to_model);
    let y = model.eval(&converted::<_, _, G::Input>(x, T::to_model).0, &parameters.0);
    converted::<_, _, G::Output>(&y, T::from_model).0.clone()
}

#[inline(always)]
fn apply_into<T: Float, G: Parametric>(
    model: &G,
    x: &PointOf<T, G::Input>,
    parameters: &Vector<T, G::Parameters>,
    y: &mut PointOf<T, G::Output>,
) {
    let parameters = converted::<_, _, G::Parameters>(parameters, T::to_model);
    let mut result = Pooled(G::Output::origin(G::Output::dim(y)));
    model.eval_into(&converted::<_, _, G::Input>(x, T::to_model).0, &parameters.0, &mut result.0);
    core::mem::swap(y, &mut converted::<_, _, G::Output>(&result.0, T::from_model).0);
}

impl<T: Float, G: Parametric> Function<T> for WithParameters<T, G> {
    type Input = G::Input;
    type Output = G::Output;

    #[inline(always)]
    fn apply(&self, x: &PointOf<T, G::Input>) -> PointOf<T, G::Output> {
        apply(&self.model, x, &self.parameters)
    }

    #[inline(always)]
    fn apply_into(&self, x: &PointOf<T, G::Input>, y: &mut PointOf<T, G::Output>) {
        apply_into(&self.model, x, &self.parameters, y);
    }

    fn input_size(&self) -> Option<usize> {
        self.model.input_size()
    }
}

impl<T: Float, G: Parametric> Function<T> for WithNoise<T, G> {
    type Input = G::Input;
    type Output = G::Output;

    /// The value with no noise.
    #[inline(always)]
    fn apply(&self, x: &PointOf<T, G::Input>) -> PointOf<T, G::Output> {
        apply(&self.model, x, &pool::zeros(self.noise.size(), U1))
    }

    #[inline(always)]
    fn apply_into(&self, x: &PointOf<T, G::Input>, y: &mut PointOf<T, G::Output>) {
        apply_into(&self.model, x, &pool::zeros(self.noise.size(), U1), y);
    }

    fn input_size(&self) -> Option<usize> {
        self.model.input_size()
    }

    #[inline(always)]
    fn noise_size(&self) -> usize {
        self.noise.size().value()
    }

    #[inline(always)]
    fn apply_noisy(
        &self,
        x: &PointOf<T, G::Input>,
        mut standard: impl FnMut(usize) -> T,
        y: &mut PointOf<T, G::Output>,
    ) {
        let standard = pool::tabulate(self.noise.size(), U1, |i, _| standard(i));
        apply_into(&self.model, x, &self.noise.color(Unrolled, &standard), y);
    }

    #[cfg(feature = "autodiff")]
    fn linearize_noisy(
        &self,
        x: &PointOf<T, G::Input>,
        standard: impl Fn(usize) -> T,
        outputs: (crate::space::DimOf<G::Output>, kalmanac_math::kernel::Mask<'_>),
        mut by_noise: impl FnMut(usize, usize, T),
    ) -> Result<Option<derivatives::ByStateAlone<T, G>>, crate::error::Error> {
        let standard = pool::tabulate(self.noise.size(), U1, |i, _| standard(i));
        let (line, slope) = self.tangent(
            kalmanac_math::kernel::Shared,
            x,
            &self.noise.color(Unrolled, &standard),
            outputs,
        )?;
        for j in 0..slope.ncols() {
            (0..slope.nrows()).for_each(|i| by_noise(i, j, slope[(i, j)]));
        }
        Ok(Some(line))
    }
}

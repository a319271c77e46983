//! Models written once, for any scalar.

use kalmanac_math::pool::{Pooled, Scratch};
use kalmanac_math::{Float, Real};

use super::Pattern;
use super::{Diffusion, Function, Jacobian, JacobianOf, NoDiffusion};
use crate::space::{DimOf, PointOf, Space, converted};

/// A model that is generic over its scalar. It serves every nonlinear filter in `f32` and `f64`,
/// and the EKF differentiates it by running it on dual numbers.
///
/// ```
/// use kalmanac_core::prelude::*;
///
/// struct Pendulum {
///     dt: f64,
/// }
///
/// impl Differentiable for Pendulum {
///     type Input = U2;
///     type Output = U2;
///
///     fn eval<S: Real>(&self, x: &Vector2<S>) -> Vector2<S> {
///         vector![x[0] + x[1] * self.dt, x[1] - x[0].sin() * 9.81 * self.dt]
///     }
/// }
///
/// assert_eq!(Pendulum { dt: 0.5 }.eval(&vector![0.0, 2.0]), vector![1.0, 2.0]);
/// ```
pub trait Differentiable {
    /// The space of the state: a size such as `U4` or `Dyn`, or a manifold.
    type Input: Space;
    /// The space of the next state, or of the reading.
    type Output: Space;

    /// Where the Jacobian of a large motion is known to be zero or one.
    const PATTERN: Pattern = Pattern::DENSE;

    /// Evaluates the model at `x`.
    fn eval<S: Real>(&self, x: &PointOf<S, Self::Input>) -> PointOf<S, Self::Output>;

    /// Writes the value at `x` to `y`, which has the size of the noise. Filters call this, so a
    /// model with a `Dyn` output can override it to avoid allocating.
    #[inline(always)]
    fn eval_into<S: Real>(&self, x: &PointOf<S, Self::Input>, y: &mut PointOf<S, Self::Output>) {
        *y = self.eval(x);
    }

    /// The size that a `Dyn` input must have, if the model states one. A state of any other size is
    /// then an error before the model runs.
    #[inline(always)]
    fn input_size(&self) -> Option<usize> {
        None
    }

    /// The Jacobian at `x`, from a model of the catalogue that knows a quicker way than autodiff.
    #[doc(hidden)]
    #[inline(always)]
    fn known_jacobian<T: Float>(
        &self,
        _x: &PointOf<T, Self::Input>,
    ) -> Option<Scratch<T, DimOf<Self::Output>, DimOf<Self::Input>>> {
        None
    }

    /// How a motion of the catalogue carries the noise that enters during a step.
    #[doc(hidden)]
    #[inline(always)]
    fn diffusion<T: Float>(&self) -> Option<impl Diffusion<T, Self>>
    where
        Self: Sized,
    {
        None::<NoDiffusion>
    }
}

impl<T: Float, G: Differentiable> Function<T> for G {
    type Input = G::Input;
    type Output = G::Output;

    fn apply(&self, x: &PointOf<T, G::Input>) -> PointOf<T, G::Output> {
        let y = self.eval(&converted::<_, _, G::Input>(x, T::to_model).0);
        converted::<_, _, G::Output>(&y, T::from_model).0.clone()
    }

    #[inline(always)]
    fn apply_into(&self, x: &PointOf<T, G::Input>, y: &mut PointOf<T, G::Output>) {
        let mut result = Pooled(G::Output::origin(G::Output::dim(y)));
        self.eval_into(&converted::<_, _, G::Input>(x, T::to_model).0, &mut result.0);
        core::mem::swap(y, &mut converted::<_, _, G::Output>(&result.0, T::from_model).0);
    }

    #[inline(always)]
    fn input_size(&self) -> Option<usize> {
        Differentiable::input_size(self)
    }

    #[inline(always)]
    fn diffusion(&self) -> Option<impl Diffusion<T, Self>> {
        Differentiable::diffusion(self)
    }
}

#[cfg(feature = "autodiff")]
mod derivatives {
    use core::borrow::Borrow;

    use kalmanac_math::kernel::{Isa, Mask};

    use super::*;
    use crate::error::Error;
    use crate::model::{Remainder, Tangent, evaluate};
    use crate::space::autodiff;

    impl<T: Float, G: Differentiable> Jacobian<T> for G {
        const PATTERN: Pattern = <G as Differentiable>::PATTERN;

        fn jacobian(&self, x: &PointOf<T, G::Input>) -> JacobianOf<T, Self> {
            match self.known_jacobian::<T>(x) {
                Some(known) => known.0.clone(),
                None => autodiff::jacobian(&Plain(self), x, &Function::<T>::apply(self, x)),
            }
        }

        #[inline(always)]
        fn linearize<K: Isa>(
            &self,
            isa: K,
            x: &PointOf<T, G::Input>,
            size: DimOf<G::Output>,
            _: Mask<'_>,
        ) -> Result<
            Tangent<
                T,
                G::Output,
                impl Borrow<JacobianOf<T, Self>>,
                impl Borrow<[Remainder<T, DimOf<G::Output>>]>,
            >,
            Error,
        > {
            let (mean, slope) = match self.known_jacobian::<T>(x) {
                Some(known) => (evaluate::<T, G>(self, x, size)?, known),
                None => autodiff::differentiate(isa, &Plain(self), x, size)?,
            };
            Ok(Tangent::<T, G::Output, _>::new(mean, slope))
        }
    }

    struct Plain<'a, G>(&'a G);

    impl<T: Float, G: Differentiable> autodiff::OnDuals<T> for Plain<'_, G> {
        type Input = G::Input;
        type Output = G::Output;

        #[inline(always)]
        fn call<S: Real>(
            &self,
            _: impl Fn(T) -> S + Copy,
            x: &PointOf<S, G::Input>,
            y: &mut PointOf<S, G::Output>,
        ) {
            self.0.eval_into(x, y);
        }
    }
}

/// Stands in for autodiff when it is off, so that turning it on conflicts with nobody's `impl`.
#[cfg(not(feature = "autodiff"))]
mod disabled {
    use super::{Differentiable, Float, Jacobian, JacobianOf, PointOf};

    #[diagnostic::on_unimplemented(
        message = "differentiating a model needs the `autodiff` feature",
        note = "turn it on, or implement `Function` and `Jacobian` by hand"
    )]
    pub trait Autodiff {
        const OFF: core::convert::Infallible;
    }

    impl<T: Float + Autodiff, G: Differentiable> Jacobian<T> for G {
        fn jacobian(&self, _: &PointOf<T, G::Input>) -> JacobianOf<T, Self> {
            match T::OFF {}
        }
    }
}

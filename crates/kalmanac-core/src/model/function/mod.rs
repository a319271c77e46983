//! The traits of a model's function. The more a function provides, the more filters can run it.
//!
//! | Implement | And it runs under |
//! | --- | --- |
//! | [`Function`] | sigma points |
//! | [`Function`] and [`Jacobian`] | those, and the EKF |
//! | [`Differentiable`] | the same, in `f32` and `f64`, with no Jacobian to write |
//! | [`Linear`], as [`LinearMap`] does | every filter |

mod closure;
mod differentiable;
mod diffusion;
mod linear;
mod parametric;
mod pattern;
mod tangent;

use core::borrow::Borrow;

use kalmanac_math::kernel::{Isa, Mask};
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{Float, Matrix, Vector};

use crate::check;
use crate::error::Error;
use crate::model::Remainder;
use crate::space::{Angles, DimOf, PointOf, Space, check_output};
pub use closure::{Closure, NoJacobian, from_fn};
pub use differentiable::Differentiable;
use diffusion::NoDiffusion;
pub use diffusion::{Diffusion, Gained};
pub use linear::LinearMap;
pub use parametric::{Parametric, WithNoise, WithParameters};
pub use pattern::Pattern;
pub use tangent::Tangent;

/// The function of a motion or a sensor, on plain floats. Sigma-point filters need nothing more.
///
/// Every [`Differentiable`] model is one, and [`from_fn`] makes one of a closure.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not the function of a model in `{T}`",
    note = "for a type of your own, implement `Differentiable`; wrap a closure in `from_fn`",
    note = "in a bound, name the function inside the `Motion` or `Sensor`; that of a linear one is \
            `LinearMap<{T}, Outputs, Inputs>`"
)]
pub trait Function<T: Float> {
    /// The space of the state: a size such as `U4` or `Dyn`, or a manifold.
    type Input: Space;
    /// The space of the next state, or of the reading.
    type Output: Space;

    /// Evaluates the function at `x`.
    fn apply(&self, x: &PointOf<T, Self::Input>) -> PointOf<T, Self::Output>;

    /// Writes the value at `x` to `y`, which has the size of the noise. Filters call this, so a
    /// model with a `Dyn` output can override it to avoid allocating.
    #[inline(always)]
    fn apply_into(&self, x: &PointOf<T, Self::Input>, y: &mut PointOf<T, Self::Output>) {
        *y = self.apply(x);
    }

    /// The size that a `Dyn` input must have, if the model states one. A state of any other size is
    /// then an error before the model runs.
    #[inline(always)]
    fn input_size(&self) -> Option<usize> {
        None
    }

    /// The size that a `Dyn` output has, if that is known before the model runs. Noise of any
    /// other size is then an error.
    #[inline(always)]
    fn output_size(&self) -> Option<usize> {
        None
    }

    /// `A` and `b`, if it is stored as `A x + b`.
    #[doc(hidden)]
    #[inline(always)]
    fn as_linear(&self) -> Option<(&JacobianOf<T, Self>, &Vector<T, DimOf<Self::Output>>)> {
        None
    }

    /// How many standard normal variables enter besides the state.
    #[doc(hidden)]
    #[inline(always)]
    fn noise_size(&self) -> usize {
        0
    }

    /// The value with those variables at `standard(0)`, `standard(1)`, …, each asked for once.
    #[doc(hidden)]
    #[inline(always)]
    fn apply_noisy(
        &self,
        x: &PointOf<T, Self::Input>,
        _standard: impl FnMut(usize) -> T,
        y: &mut PointOf<T, Self::Output>,
    ) {
        self.apply_into(x, y);
    }

    /// The linearisation with the noise variables at `standard`, if the function has some and can
    /// be differentiated by them. The Jacobian with respect to the noise is reported as
    /// `by_noise(row, column, value)`, column by column. `outputs` holds the number of outputs, and
    /// the mask of those that were read.
    #[doc(hidden)]
    fn linearize_noisy(
        &self,
        _x: &PointOf<T, Self::Input>,
        _standard: impl Fn(usize) -> T,
        _outputs: (DimOf<Self::Output>, Mask<'_>),
        _by_noise: impl FnMut(usize, usize, T),
    ) -> Result<
        Option<Tangent<T, Self::Output, Scratch<T, DimOf<Self::Output>, DimOf<Self::Input>>>>,
        Error,
    > {
        Ok(None)
    }

    /// How it carries the noise that enters during a step, if it does.
    #[doc(hidden)]
    #[inline(always)]
    fn diffusion(&self) -> Option<impl Diffusion<T, Self>>
    where
        Self: Sized,
    {
        None::<NoDiffusion>
    }
}

/// The Jacobian of `G`: a row for each output and a column for each input.
pub type JacobianOf<T, G> =
    Matrix<T, DimOf<<G as Function<T>>::Output>, DimOf<<G as Function<T>>::Input>>;

/// A function with a known Jacobian, which is what the EKF needs.
///
/// Implement it by hand beside [`Function`], or get it by autodiff from [`Differentiable`].
#[diagnostic::on_unimplemented(
    message = "the EKF needs the Jacobian of `{Self}`",
    label = "this model has no Jacobian",
    note = "write the model as `Differentiable` (with the `autodiff` feature on), give a closure \
            its Jacobian with `.with_jacobian(..)`, or use `Ukf`, which needs none"
)]
pub trait Jacobian<T: Float>: Function<T> + Sized {
    /// Where the Jacobian of a large motion is known to be zero or one.
    const PATTERN: Pattern = Pattern::DENSE;

    /// The Jacobian at `x`. On manifolds it maps tangent vectors to tangent vectors.
    fn jacobian(&self, x: &PointOf<T, Self::Input>) -> JacobianOf<T, Self>;

    /// Writes the Jacobian at `x` to a matrix of zeros. Filters call this, so a model of `Dyn`
    /// size can override it to avoid allocating.
    #[inline(always)]
    fn jacobian_into(&self, x: &PointOf<T, Self::Input>, jacobian: &mut JacobianOf<T, Self>) {
        *jacobian = self.jacobian(x);
    }

    /// The value and the Jacobian at once. They may be NaN in the outputs that the mask leaves out.
    #[doc(hidden)]
    #[inline(always)]
    fn linearize<K: Isa>(
        &self,
        _isa: K,
        x: &PointOf<T, Self::Input>,
        size: DimOf<Self::Output>,
        _: Mask<'_>,
    ) -> Result<
        Tangent<
            T,
            Self::Output,
            impl Borrow<JacobianOf<T, Self>>,
            impl Borrow<[Remainder<T, DimOf<Self::Output>>]>,
        >,
        Error,
    > {
        let mean = evaluate(self, x, size)?;
        let inputs = Self::Input::dim(x);
        let mut slope = pool::zeros(size, inputs);
        self.jacobian_into(x, &mut slope);
        check::size("a column of the Jacobian", nalgebra::Dim::value(&size), slope.nrows())?;
        check::size("a row of the Jacobian", nalgebra::Dim::value(&inputs), slope.ncols())?;
        Ok(Tangent::<T, Self::Output, _>::new(mean, slope))
    }

    /// Checks the Jacobian by the noise inside, if there is any, given the `value` at `x`.
    #[doc(hidden)]
    fn check_by_noise(
        &self,
        _x: &PointOf<T, Self::Input>,
        _value: &PointOf<T, Self::Output>,
        _angles: &Angles<DimOf<Self::Output>>,
    ) -> Result<(), Error> {
        Ok(())
    }
}

/// Marks a function whose Jacobian is the same everywhere, as the linear Kalman filter requires.
#[diagnostic::on_unimplemented(
    message = "the exact Kalman filter needs a linear model, and `{Self}` is not one",
    label = "this model is not linear",
    note = "use `Ekf` or `Ukf`, or build the model with `Motion::linear` or `Sensor::linear`"
)]
pub trait Linear<T: Float>: Jacobian<T> {}

/// `g(x)`, which must have `size` components.
#[inline(always)]
pub fn evaluate<T: Float, G: Function<T>>(
    function: &G,
    x: &PointOf<T, G::Input>,
    size: DimOf<G::Output>,
) -> Result<Pooled<PointOf<T, G::Output>>, Error> {
    let mut y = Pooled(G::Output::origin(size));
    function.apply_into(x, &mut y.0);
    check_output::<T, G::Output>(&y.0, size)?;
    Ok(y)
}

/// Requires that a function takes `inputs` components and gives `outputs`, as far as it says.
#[inline(always)]
pub fn check_sizes<T: Float, G: Function<T>>(
    function: &G,
    inputs: usize,
    outputs: usize,
) -> Result<(), Error> {
    check::size("the state given to the model", function.input_size().unwrap_or(inputs), inputs)?;
    check::size("the model's noise", function.output_size().unwrap_or(outputs), outputs)
}

//! The `GaussianFilter` trait, which every filter implements.

use kalmanac_math::Float;

use crate::error::Error;
use crate::integral::{Context, Integrand, Moments};
use crate::model::Function;
use crate::step::{Bare, Wrappers};

/// A filter for the model function `G`, defined by how it evaluates the mean, the covariance and
/// the cross-covariance of that function under a Gaussian.
///
/// For `x ~ N(m, P)`:
///
/// ```text
/// mean        μ = E[g(x)]
/// covariance  S = E[(g(x) - μ)(g(x) - μ)ᵀ]
/// cross       U = E[(x - m)(g(x) - μ)ᵀ]
/// ```
///
/// Implement [`moments`](Self::moments), and the steps of [`FilterExt`](crate::FilterExt) follow
/// on every belief form. They are the same code for every filter, and cannot be overridden.
///
/// To write a function that is generic over the filter, give one bound for the model function
/// inside each [`Motion`](crate::Motion) and [`Sensor`](crate::Sensor) that it uses:
/// `impl GaussianFilter<f64, LinearMap<f64, U4, U4>> + GaussianFilter<f64, Radar>`.
#[diagnostic::on_unimplemented(
    message = "the filter `{Self}` cannot run the model `{G}`",
    note = "`Kf` takes linear models, `Ekf` those with a Jacobian, and `Ukf` any; a generic filter \
            needs a `GaussianFilter<{T}, {G}>` bound for each function that it runs",
    note = "if the filter is a `Result`, it lacks a `?`"
)]
pub trait GaussianFilter<T: Float, G: Function<T>> {
    /// Computes the mean, covariance and cross-covariance of the model's output, by way of
    /// [`Integrand::linearize`] or [`Integrand::sampler`].
    ///
    /// # Errors
    /// If the model fails where it is evaluated, or the filter's settings do not suit its size.
    fn moments(
        &self,
        integrand: &Integrand<'_, T, G, impl Context>,
    ) -> Result<impl Moments<T, G>, Error>;

    /// The gating, iteration or reweighting that [`Gated`](crate::Gated) and the other wrappers add
    /// to this filter's updates. By default there is none. A filter that holds another filter
    /// should return the wrappers of the inner one.
    #[inline(always)]
    fn wrappers(&self) -> impl Wrappers {
        Bare
    }
}

impl<T: Float, G: Function<T>, A: GaussianFilter<T, G>> GaussianFilter<T, G> for &A {
    #[inline(always)]
    fn moments(
        &self,
        integrand: &Integrand<'_, T, G, impl Context>,
    ) -> Result<impl Moments<T, G>, Error> {
        A::moments(self, integrand)
    }

    #[inline(always)]
    fn wrappers(&self) -> impl Wrappers {
        A::wrappers(self)
    }
}

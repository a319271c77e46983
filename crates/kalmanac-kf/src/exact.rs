//! The integrals in closed form.

use kalmanac_core::{Context, Error, Float, GaussianFilter, Integrand, Linear, Moments};

/// The Kalman filter. For `g(x) = A x + b` the integrals are exact:
/// `μ = A m + b`, `S = A P Aᵀ` and `U = P Aᵀ`.
///
/// It takes only [`Linear`] models, so its answer is never an approximation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Kf;

impl<T: Float, G: Linear<T>> GaussianFilter<T, G> for Kf {
    #[inline(always)]
    fn moments(
        &self,
        integrand: &Integrand<'_, T, G, impl Context>,
    ) -> Result<impl Moments<T, G>, Error> {
        integrand.linearize()
    }
}

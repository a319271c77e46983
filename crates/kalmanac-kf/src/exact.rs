//! The linear Kalman filter, whose predicted moments have a closed form.

use kalmanac_core::{Context, Error, Float, GaussianFilter, Integrand, Linear, Moments};

/// The Kalman filter, for linear models.
///
/// For `g(x) = A x + b`, the output's mean `μ = A m + b`, its covariance `S = A P Aᵀ` and the
/// cross-covariance `U = P Aᵀ` are exact.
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

//! The extended Kalman filter, which takes the moments of a model's first-order Taylor series.

use kalmanac_core::{Context, Error, Float, GaussianFilter, Integrand, Jacobian, Moments};

/// The extended Kalman filter, which linearises the model at the mean.
///
/// With `J` the Jacobian of the model `g` there, the output's mean is `μ = g(m)`, its covariance is
/// `S = J P Jᵀ`, and the cross-covariance is `U = P Jᵀ`.
///
/// Where a derivative does not exist, as for a range at distance zero, the step is an error that
/// names the row and column.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ekf;

impl<T: Float, G: Jacobian<T>> GaussianFilter<T, G> for Ekf {
    #[inline(always)]
    fn moments(
        &self,
        integrand: &Integrand<'_, T, G, impl Context>,
    ) -> Result<impl Moments<T, G>, Error> {
        integrand.linearize()
    }
}

//! The integrals of the first-order Taylor series.

use kalmanac_core::backend::{Bare, Stack, predict_by_tangent, update_by_tangent};
use kalmanac_core::{
    Belief, Context, DimOf, Error, Float, Form, Function, GaussianFilter, Innovation, Integrand,
    Jacobian, Moments, Motion, Reading, Sensor, Space,
};

/// The extended Kalman filter. With `J` the Jacobian at the mean, it takes
/// `μ = g(m)`, `S = J P Jᵀ` and `U = P Jᵀ`.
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

    #[inline(always)]
    fn predict<X: Space, F: Form>(
        &self,
        belief: &mut Belief<T, X, F>,
        motion: &Motion<T, G>,
    ) -> Result<(), Error>
    where
        G: Function<T, Input = X, Output = X>,
    {
        predict_by_tangent(self, belief, motion)
    }

    #[inline(always)]
    fn update<F: Form>(
        &self,
        belief: &mut Belief<T, G::Input, F>,
        sensor: &Sensor<T, G>,
        reading: &(impl Reading<T, G::Output> + ?Sized),
    ) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
        update_by_tangent(self, belief, sensor, reading)
    }

    fn update_stack(&self) -> impl Stack {
        Bare::<true>
    }
}

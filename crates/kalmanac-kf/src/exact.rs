//! The integrals in closed form.

use kalmanac_core::backend::{Bare, Stack, predict_by_tangent, update_by_tangent};
use kalmanac_core::{
    Belief, Context, DimOf, Error, Float, Form, Function, GaussianFilter, Innovation, Integrand,
    Linear, Moments, Motion, Reading, Sensor, Space,
};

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

//! The Jacobians of a model with a second argument, by the state and by that argument.

use core::borrow::Borrow;

use kalmanac_math::kernel::{self, Isa, Mask};
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{Float, Real, Vector};
use nalgebra::U1;

use super::{Parametric, WithNoise, WithParameters, apply};
use crate::check;
use crate::error::{Error, OUTPUTS};
use crate::model::{
    Comparison, Function, Jacobian, JacobianOf, NoiseParts, Remainder, Tangent, read_rows,
};
use crate::space::autodiff::{OnDuals, differentiate, jacobian};
use crate::space::{Angles, DimOf, PointOf, converted};

/// The linearisation with respect to the state, with the second argument held fixed.
pub type ByStateAlone<T, G> = Tangent<
    T,
    <G as Parametric>::Output,
    Scratch<T, DimOf<<G as Parametric>::Output>, DimOf<<G as Parametric>::Input>>,
>;

struct ByState<'a, T: Float, G: Parametric>(&'a G, &'a Vector<T, G::Parameters>);
struct ByParameters<'a, T: Float, G: Parametric>(&'a G, &'a PointOf<T, G::Input>);

impl<T: Float, G: Parametric> OnDuals<T> for ByState<'_, T, G> {
    type Input = G::Input;
    type Output = G::Output;

    #[inline(always)]
    fn call<S: Real>(
        &self,
        lift: impl Fn(T) -> S + Copy,
        x: &PointOf<S, G::Input>,
        y: &mut PointOf<S, G::Output>,
    ) {
        self.0.eval_into(x, &converted::<_, _, G::Parameters>(self.1, lift).0, y);
    }
}

impl<T: Float, G: Parametric> OnDuals<T> for ByParameters<'_, T, G> {
    type Input = G::Parameters;
    type Output = G::Output;

    #[inline(always)]
    fn call<S: Real>(
        &self,
        lift: impl Fn(T) -> S + Copy,
        parameters: &Vector<S, G::Parameters>,
        y: &mut PointOf<S, G::Output>,
    ) {
        self.0.eval_into(&converted::<_, _, G::Input>(self.1, lift).0, parameters, y);
    }
}

impl<T: Float, G: Parametric> Jacobian<T> for WithParameters<T, G> {
    fn jacobian(&self, x: &PointOf<T, G::Input>) -> JacobianOf<T, Self> {
        jacobian(&ByState(&self.model, &self.parameters), x, &self.apply(x))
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
        let (mean, slope) = differentiate(isa, &ByState(&self.model, &self.parameters), x, size)?;
        Ok(Tangent::<T, G::Output, _>::new(mean, slope))
    }
}

impl<T: Float, G: Parametric> Jacobian<T> for WithNoise<T, G> {
    fn jacobian(&self, x: &PointOf<T, G::Input>) -> JacobianOf<T, Self> {
        jacobian(&ByState(&self.model, &pool::zeros(self.noise.size(), U1)), x, &self.apply(x))
    }

    /// The noise becomes additive, with covariance `M Q Mᵀ` for its Jacobian `M`.
    #[inline]
    fn linearize<K: Isa>(
        &self,
        isa: K,
        x: &PointOf<T, G::Input>,
        size: DimOf<G::Output>,
        read: Mask<'_>,
    ) -> Result<
        Tangent<
            T,
            G::Output,
            impl Borrow<JacobianOf<T, Self>>,
            impl Borrow<[Remainder<T, DimOf<G::Output>>]>,
        >,
        Error,
    > {
        check::side(OUTPUTS, size)?;
        let none = pool::zeros(self.noise.size(), U1);
        let (Tangent { value, jacobian, pattern, .. }, by_noise) =
            self.tangent(isa, x, &none, (size, read))?;
        let remainder = Remainder { matrix: kernel::triangular(by_noise), factored: true };
        Ok(Tangent::<T, G::Output, _, _> { value, jacobian, pattern, remainder: [remainder] })
    }

    fn check_by_noise(
        &self,
        x: &PointOf<T, G::Input>,
        value: &PointOf<T, G::Output>,
        angles: &Angles<DimOf<G::Output>>,
    ) -> Result<(), Error> {
        let (size, variances) = (self.noise.size(), self.noise.variances());
        let none = pool::zeros(size, U1);
        let comparison = Comparison::<T, G::Parameters, G::Output> {
            x: &none,
            std_devs: &pool::tabulate(size, U1, |j, _| variances[j].sqrt()),
            value,
            jacobian: &jacobian(&ByParameters(&self.model, x), &none, value),
            angles: (&Angles::NONE, angles),
            by_noise: true,
        };
        comparison.run(|noise| Ok(Pooled(apply(&self.model, x, noise))))
    }
}

impl<T: Float, G: Parametric> WithNoise<T, G> {
    /// The linearisation with respect to the state at this value of the `noise`, and the Jacobian
    /// with respect to the whitened noise.
    #[inline(always)]
    pub(super) fn tangent<K: Isa>(
        &self,
        isa: K,
        x: &PointOf<T, G::Input>,
        noise: &Vector<T, G::Parameters>,
        (size, read): (DimOf<G::Output>, Mask<'_>),
    ) -> Result<(ByStateAlone<T, G>, Scratch<T, DimOf<G::Output>, G::Parameters>), Error> {
        let (mean, slope) = differentiate(isa, &ByState(&self.model, noise), x, size)?;
        let (_, by_noise) = differentiate(isa, &ByParameters(&self.model, x), noise, size)?;
        let by_noise = read_rows(by_noise, read);
        check::finite_matrix("the model's Jacobian by its noise", &by_noise)?;
        let by_noise = kernel::product(isa, &by_noise, kernel::plain(&self.noise.root()));
        Ok((Tangent::new(mean, slope), by_noise))
    }
}

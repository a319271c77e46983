//! The trait.

use kalmanac_math::kernel::{Isa, Shared};
use kalmanac_math::{Float, Size, dispatch};

use crate::belief::{Belief, Form};
use crate::error::{Error, Failure};
use crate::integral::{Context, Integrand, IntegrandParts, Moments};
use crate::model::{Function, Jacobian, Motion, Observation, Reading, Sensor, additive_from};
use crate::space::{DimOf, Space};
use crate::step::{
    Bare, Expectation, Innovation, InnovationParts, Stack, Steps, motion_integrand,
    sensor_integrand,
};

/// A way to evaluate the three integrals that every Gaussian filter needs, for the function `G`.
///
/// For `x ~ N(m, P)`:
///
/// ```text
/// mean        μ = E[g(x)]
/// covariance  S = E[(g(x) - μ)(g(x) - μ)ᵀ]
/// cross       U = E[(x - m)(g(x) - μ)ᵀ]
/// ```
///
/// Implement [`moments`](Self::moments) and the steps follow, on every belief form. A function
/// that is generic over the filter names the function inside each [`Motion`] and [`Sensor`] that it
/// uses: `impl GaussianFilter<f64, LinearMap<f64, U4, U4>> + GaussianFilter<f64, Radar>`.
#[diagnostic::on_unimplemented(
    message = "the filter `{Self}` cannot run the model `{G}`",
    note = "`Kf` takes linear models, `Ekf` those with a Jacobian, and `Ukf` any; a generic filter \
            needs a `GaussianFilter<{T}, {G}>` bound for each function that it runs",
    note = "if the filter is a `Result`, it lacks a `?`"
)]
pub trait GaussianFilter<T: Float, G: Function<T>> {
    /// The three integrals, by way of [`Integrand::linearize`] or [`Integrand::sampler`].
    ///
    /// # Errors
    /// If the model fails where it is evaluated, or the filter's settings do not suit its size.
    fn moments(
        &self,
        integrand: &Integrand<'_, T, G, impl Context>,
    ) -> Result<impl Moments<T, G>, Error>;

    /// Moves the belief one step forward: `m ← μ`, `P ← S + Q`.
    ///
    /// # Errors
    /// If sizes disagree, or the model or the result is not finite. The belief is then unchanged.
    #[inline]
    fn predict<X: Space, F: Form>(
        &self,
        belief: &mut Belief<T, X, F>,
        motion: &Motion<T, G>,
    ) -> Result<(), Error>
    where
        G: Function<T, Input = X, Output = X>,
    {
        dispatch!(T, X::Dim, X::Dim, |isa| predict(isa, self, belief, motion))
    }

    /// Conditions the belief on a reading: `m ← m + K (y - μ)`, `P ← P - K Uᵀ`, with
    /// `K = U (S + R)⁻¹`. A wholly missing reading changes nothing.
    ///
    /// # Errors
    /// If sizes disagree, the reading, the model or the result is not finite, or `S + R` is
    /// singular. The belief is then unchanged.
    #[inline]
    fn update<F: Form>(
        &self,
        belief: &mut Belief<T, G::Input, F>,
        sensor: &Sensor<T, G>,
        reading: &(impl Reading<T, G::Output> + ?Sized),
    ) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
        update_if(self, belief, sensor, reading, always)
    }

    /// Predicts what the sensor will read, so that readings can be tested before one is used.
    ///
    /// # Errors
    /// If sizes disagree, or the model is not finite.
    fn expect<F: Form>(
        &self,
        belief: &Belief<T, G::Input, F>,
        sensor: &Sensor<T, G>,
    ) -> Result<Expectation<T, G::Input, G::Output, F>, Error> {
        let integrand = sensor_integrand(Shared, belief, sensor)?;
        Expectation::new(belief, &self.moments(&integrand)?, &integrand)
    }

    /// The wrappers that shape its update, for one around it to honour.
    #[doc(hidden)]
    fn update_stack(&self) -> impl Stack {
        Bare::<false>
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
    fn predict<X: Space, F: Form>(
        &self,
        belief: &mut Belief<T, X, F>,
        motion: &Motion<T, G>,
    ) -> Result<(), Error>
    where
        G: Function<T, Input = X, Output = X>,
    {
        A::predict(self, belief, motion)
    }

    #[inline(always)]
    fn update<F: Form>(
        &self,
        belief: &mut Belief<T, G::Input, F>,
        sensor: &Sensor<T, G>,
        reading: &(impl Reading<T, G::Output> + ?Sized),
    ) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
        A::update(self, belief, sensor, reading)
    }

    fn expect<F: Form>(
        &self,
        belief: &Belief<T, G::Input, F>,
        sensor: &Sensor<T, G>,
    ) -> Result<Expectation<T, G::Input, G::Output, F>, Error> {
        A::expect(self, belief, sensor)
    }

    fn update_stack(&self) -> impl Stack {
        A::update_stack(self)
    }
}

/// The trait's own prediction, for a `filter` whose moments are [`Integrand::linearize`].
#[inline]
pub fn predict_by_tangent<T: Float, X: Space, F: Form, G: Jacobian<T, Input = X, Output = X>>(
    filter: &impl GaussianFilter<T, G>,
    belief: &mut Belief<T, X, F>,
    motion: &Motion<T, G>,
) -> Result<(), Error> {
    if const { works_in_place::<T, X::Dim, F>() } {
        belief.predict_in_place(motion)
    } else {
        dispatch!(T, X::Dim, X::Dim, |isa| predict(isa, filter, belief, motion))
    }
}

/// Its own update, likewise.
#[inline]
pub fn update_by_tangent<T: Float, F: Form, G: Jacobian<T>>(
    filter: &impl GaussianFilter<T, G>,
    belief: &mut Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    reading: &(impl Reading<T, G::Output> + ?Sized),
) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
    if const { works_in_place::<T, DimOf<G::Input>, F>() } {
        belief.update_in_place(sensor, reading)
    } else {
        update_if(filter, belief, sensor, reading, always)
    }
}

const fn works_in_place<T: Float, N: Size, F: Form>() -> bool {
    cfg!(feature = "std") && T::NATIVE && N::FIXED.is_none() && !F::FACTORED && !F::INVERSE
}

#[inline(always)]
fn always<I>(_: &I) -> bool {
    true
}

#[inline(always)]
fn predict<K: Isa, T: Float, X: Space, F: Form, G: Function<T, Input = X, Output = X>>(
    isa: K,
    filter: &(impl GaussianFilter<T, G> + ?Sized),
    belief: &mut Belief<T, X, F>,
    motion: &Motion<T, G>,
) -> Result<(), Failure<K>> {
    let next = {
        let additive = additive_from(belief.mean(), motion)?;
        let motion = additive.as_ref().unwrap_or(motion);
        let integrand = motion_integrand(isa, belief, motion)?;
        let moments = filter.moments(&integrand)?;
        belief.advanced(isa, moments.mean(), moments.joint(Some(motion.noise())))?
    };
    belief.commit_by(isa, next);
    belief.edited = true;
    Ok(())
}

/// The trait's own update, which changes the belief only if its innovation `is_wanted`.
#[inline(always)]
pub fn update_if<T: Float, F: Form, G: Function<T>>(
    filter: &(impl GaussianFilter<T, G> + ?Sized),
    belief: &mut Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    reading: &(impl Reading<T, G::Output> + ?Sized),
    is_wanted: impl Fn(&Innovation<T, DimOf<G::Output>>) -> bool + Copy,
) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
    dispatch!(T, DimOf<G::Input>, DimOf<G::Output>, |isa| {
        update(isa, filter, belief, sensor, reading, is_wanted)
    })
}

#[inline(always)]
fn update<K: Isa, T: Float, F: Form, G: Function<T>>(
    isa: K,
    filter: &(impl GaussianFilter<T, G> + ?Sized),
    belief: &mut Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    reading: &(impl Reading<T, G::Output> + ?Sized),
    is_wanted: impl Fn(&Innovation<T, DimOf<G::Output>>) -> bool,
) -> Result<Innovation<T, DimOf<G::Output>>, Failure<K>> {
    let (next, innovation) = {
        let integrand = sensor_integrand(isa, belief, sensor)?;
        // A reading that is not finite makes the mean so, and an inlined step gives up there.
        let observation = match K::INLINE {
            true => reading.observation(sensor.noise().size())?,
            false => Observation::new(reading, sensor.noise().size())?,
        };
        if observation.is_empty() {
            return Ok(Innovation::missing(sensor.noise().size()));
        }
        let integrand = integrand.observing(observation.pivots());
        let moments = filter.moments(&integrand)?;
        belief.observed(
            isa,
            moments.mean(),
            moments.joint(Some(sensor.noise())),
            &observation,
            integrand.angles(),
        )?
    };
    if is_wanted(&innovation) {
        belief.commit_by(isa, next);
    }
    Ok(innovation)
}

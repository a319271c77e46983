//! A predicted reading.

use crate::angle::Angles;
use crate::error::OUTPUT;
use crate::form::Conditional;
use crate::kernel::{Pivots, Shared};
use crate::moments::Regression;
use crate::reading::Observation;
use crate::{
    Belief, Error, Float, Form, Function, Innovation, Noise, Reading, Sensor, Space, check,
};

/// What a sensor is expected to read, from [`GaussianFilter::expect`](crate::GaussianFilter::expect).
///
/// Test any number of candidates with [`innovation`](Self::innovation), then take the
/// [`posterior`](Self::posterior) for the one you choose. The model is evaluated only once.
#[derive(Clone, Debug)]
pub struct Expectation<T: Float, X: Space, Y: Space, F: Form> {
    prior: Belief<T, X, F>,
    moments: Regression<T, X, Y>,
    noise: Noise<T, Y::Dim>,
    angles: Angles<Y::Dim>,
    /// Shared by all whole readings. A failure matters only to them.
    whole: Result<Conditional<T, X::Dim, Y::Dim>, Error>,
}

impl<T: Float, X: Space, Y: Space, F: Form> Expectation<T, X, Y, F> {
    pub(crate) fn new<G: Function<T, Input = X, Output = Y>>(
        prior: &Belief<T, X, F>,
        mut moments: Regression<T, X, Y>,
        sensor: &Sensor<T, G>,
    ) -> Result<Self, Error> {
        check::finite_point::<T, Y>(OUTPUT, &moments.mean)?;
        check::finite_matrix("the model's Jacobian", &moments.slope)?;
        sensor.angles().normalize::<T, Y>(&mut moments.mean.0);
        let whole = F::condition(
            Shared,
            prior.spread(),
            moments.with_noise(Some(sensor.noise())),
            Pivots::Required,
        );
        Ok(Self {
            prior: prior.clone(),
            moments,
            noise: sensor.noise().clone(),
            angles: sensor.angles().clone(),
            whole,
        })
    }

    /// The distribution of the reading, sensor noise included.
    ///
    /// # Errors
    /// If its covariance is not finite, or the form cannot hold it.
    pub fn reading(&self) -> Result<Belief<T, Y, F>, Error> {
        let spread =
            F::propagate(Shared, self.prior.spread(), self.moments.with_noise(Some(&self.noise)))?;
        Ok(Belief::from_parts(self.moments.mean.clone(), spread, self.angles.clone()))
    }

    /// How a candidate reading compares with the expectation.
    ///
    /// # Errors
    /// As [`GaussianFilter::update`](crate::GaussianFilter::update).
    pub fn innovation(
        &self,
        reading: &(impl Reading<T, Y> + ?Sized),
    ) -> Result<Innovation<T, Y::Dim>, Error> {
        self.given(reading, |residual, conditional| {
            Ok(Innovation::new(residual, conditional.outcome.clone()))
        })
    }

    /// The belief that an update with this reading would leave.
    ///
    /// # Errors
    /// As [`GaussianFilter::update`](crate::GaussianFilter::update).
    pub fn posterior(
        &self,
        reading: &(impl Reading<T, Y> + ?Sized),
    ) -> Result<Belief<T, X, F>, Error> {
        self.given(reading, |residual, conditional| {
            if conditional.outcome.rank() == 0
                && conditional.weights.iter().all(|weight| weight.is_zero())
            {
                return Ok(self.prior.clone());
            }
            let correction = conditional.correction(Shared, &residual);
            Ok(self.prior.adopt(self.prior.corrected(
                Shared,
                &correction,
                conditional.spread.clone(),
            )?))
        })
    }

    fn given<R>(
        &self,
        reading: &(impl Reading<T, Y> + ?Sized),
        task: impl FnOnce(
            crate::pool::Scratch<T, Y::Dim>,
            &Conditional<T, X::Dim, Y::Dim>,
        ) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let observation = Observation::new(reading, self.noise.size())?;
        let residual = observation.residual(Shared, &self.moments.mean, &self.angles)?;
        match observation.pivots() {
            Pivots::Required => task(residual, self.whole.as_ref().map_err(Clone::clone)?),
            some => task(
                residual,
                &F::condition(
                    Shared,
                    self.prior.spread(),
                    self.moments.with_noise(Some(&self.noise)),
                    some,
                )?,
            ),
        }
    }
}

//! The log-likelihood as a function of parameters, and its gradient.

use std::borrow::Borrow;

use kalmanac_core::backend::{Dual, Observation, converted};
use kalmanac_core::{
    Belief, Error, Float, Form, Function, GaussianFilter, Innovation, LinearMotion, LinearSensor,
    Motion, Reading, Sensor, Size, Space, check,
};
use kalmanac_smooth::filter_stream;
use rayon::prelude::*;

use crate::Diffuse;

/// A model for each value of some parameters.
pub trait Family: Sync {
    /// The data of one series: its readings, and any times or controls.
    type Series: Sync;

    /// Builds the model for `parameters`, and runs `series` through it by [`Likelihood::new`] or
    /// [`Likelihood::diffuse`]. `T::of` makes constants, and a parameter gets inside a nonlinear
    /// function through [`Parametric`](kalmanac_core::Parametric).
    ///
    /// # Errors
    /// If the parameters make no model, or its filter fails. A fit backs away from such values.
    fn likelihood<T: Float>(
        &self,
        parameters: &[T],
        series: &Self::Series,
    ) -> Result<Likelihood<T>, Error>;
}

/// A log-likelihood, and how many numbers were read for it. The default is that of no data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Likelihood<T> {
    log: T,
    readings: usize,
}

impl<T: Float> Default for Likelihood<T> {
    fn default() -> Self {
        Self { log: T::zero(), readings: 0 }
    }
}

impl<T: Float> Likelihood<T> {
    /// That of a series of `(motion, sensor, reading)`, in constant memory. Readings are in `f64`.
    ///
    /// # Errors
    /// At the first step that fails, as an [`Error::AtStep`].
    pub fn new<X: Space, G, H>(
        filter: &(impl GaussianFilter<T, G> + GaussianFilter<T, H>),
        prior: Belief<T, X, impl Form>,
        steps: impl IntoIterator<
            Item = (
                impl Borrow<Motion<T, G>>,
                impl Borrow<Sensor<T, H>>,
                impl Reading<f64, H::Output>,
            ),
        >,
    ) -> Result<Self, Error>
    where
        G: Function<T, Input = X, Output = X>,
        H: Function<T, Input = X>,
    {
        let (steps, mut total) = (
            steps
                .into_iter()
                .map(|(motion, sensor, reading)| (motion, sensor, F64Reading(reading))),
            Self::default(),
        );
        filter_stream::<T, X, _, G, H>(filter, prior, steps)
            .try_for_each(|step| step.map(|step| total.add(&step.innovation)))?;
        Ok(total)
    }

    /// The same from a [`Diffuse`] start, for linear models.
    ///
    /// # Errors
    /// Also [`Error::NoInformation`] if the readings leave some of the state undetermined.
    pub fn diffuse<N: Size, M: Size>(
        mut prior: Diffuse<T, N>,
        steps: impl IntoIterator<
            Item = (
                impl Borrow<LinearMotion<T, N>>,
                impl Borrow<LinearSensor<T, M, N>>,
                impl Reading<f64, M>,
            ),
        >,
    ) -> Result<Self, Error> {
        let mut total = Self::default();
        for ((motion, sensor, reading), k) in steps.into_iter().zip(1..) {
            let step = prior
                .predict(motion.borrow())
                .and_then(|()| prior.update(sensor.borrow(), &F64Reading(reading)));
            total = total.and(step.map_err(|error| error.at_step(k))?);
        }
        prior.belief()?;
        Ok(total)
    }

    /// Adds one update, for a loop of your own. Wrap its readings in [`F64Reading`].
    pub fn add<M: Size>(&mut self, innovation: &Innovation<T, M>) {
        *self = self.and(Self::of(innovation.log_likelihood(), innovation.degrees_of_freedom()));
    }

    /// The log-likelihood.
    pub fn log(&self) -> T {
        self.log
    }

    /// How many numbers were read.
    pub fn readings(&self) -> usize {
        self.readings
    }

    pub(crate) fn of(log: T, readings: usize) -> Self {
        Self { log, readings }
    }

    pub(crate) fn and(self, other: Self) -> Self {
        Self::of(self.log + other.log, self.readings + other.readings)
    }
}

/// An `f64` reading, for a filter on any scalar.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct F64Reading<R>(pub R);

impl<T: Float, Y: Space, R: Reading<f64, Y>> Reading<T, Y> for F64Reading<R> {
    #[inline(always)]
    fn observation(&self, size: Y::Dim) -> Result<Observation<T, Y>, Error> {
        let Observation { value, observed } = self.0.observation(size)?;
        Ok(Observation { value: converted::<f64, T, Y>(&value, T::of), observed })
    }
}

/// The log-likelihood of independent `series`, and its exact gradient by `parameters`.
///
/// # Errors
/// The family's, or if a parameter or the result is not finite.
pub fn gradient<'s, A: Family<Series: 's>>(
    family: &A,
    parameters: &[f64],
    series: impl IntoIterator<Item = &'s A::Series>,
) -> Result<(Likelihood<f64>, Vec<f64>), Error> {
    partials(
        family,
        parameters,
        &(0..parameters.len()).collect::<Vec<_>>(),
        &Vec::from_iter(series),
    )
}

/// The same, by the parameters `wanted` alone.
pub(crate) fn partials<A: Family>(
    family: &A,
    parameters: &[f64],
    wanted: &[usize],
    series: &[&A::Series],
) -> Result<(Likelihood<f64>, Vec<f64>), Error> {
    /// Partial derivatives to a pass. Every width would compile the user's model again.
    const WIDTH: usize = 4;
    type Scalar = Dual<f64, WIDTH>;

    let (mut likelihood, mut slopes) =
        (value(family, parameters, if wanted.is_empty() { series } else { &[] })?, Vec::new());
    for pass in wanted.chunks(WIDTH) {
        let seed = |(i, &value): (usize, &f64)| match pass.contains(&i) {
            true => Scalar::seeded(value, |j| f64::from(pass.get(j) == Some(&i))),
            false => Scalar::constant(value),
        };
        let total =
            sum(family, &parameters.iter().enumerate().map(seed).collect::<Vec<_>>(), series)?;
        likelihood = Likelihood::of(total.log.primal(), total.readings);
        slopes.extend((0..pass.len()).map(|j| total.log.partial::<f64>(j)));
    }
    check::range("the log-likelihood", likelihood.log, true, "finite")?;
    check::finite("the gradient of the log-likelihood", &slopes)?;
    Ok((likelihood, slopes))
}

pub(crate) fn value<A: Family>(
    family: &A,
    parameters: &[f64],
    series: &[&A::Series],
) -> Result<Likelihood<f64>, Error> {
    check::finite("the list of parameters", parameters)?;
    let total = sum(family, parameters, series)?;
    check::range("the log-likelihood", total.log, true, "finite")?;
    Ok(total)
}

/// In parallel, and summed in order so that the threads change no digit.
fn sum<T: Float, A: Family>(
    family: &A,
    parameters: &[T],
    series: &[&A::Series],
) -> Result<Likelihood<T>, Error> {
    let each: Vec<_> = match series {
        [only] => return family.likelihood(parameters, only),
        _ => series.par_iter().map(|series| family.likelihood(parameters, series)).collect(),
    };
    each.into_iter().try_fold(Likelihood::default(), |total, next| Ok(total.and(next?)))
}

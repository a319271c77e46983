//! The result of fitting one series.

use std::fmt;
use std::ops::Deref;

use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::{DMatrix, DVector};
use kalmanac_core::{Error, TuningReport};
use kalmanac_fit::Fit;
use kalmanac_models::Structural;

use crate::component::{Component, Kind, shared_out, sum};
use crate::input::largest;
use crate::regressors::{self, Regressor};
use crate::state_space::{Paths, Rows, Run, StateSpace, check_horizon, expected, row, sensor_of};
use crate::tolerance::ROUNDING;
use crate::{Estimate, Estimates, profile};

/// The name of the sum of everything but the noise.
const SIGNAL: &str = "signal";

/// A fitted [`SeasonalArima`](crate::SeasonalArima) or
/// [`StructuralModel`](crate::StructuralModel). It prints as a summary.
///
/// It has the methods of a [`Fit`]: the estimates by name, their standard errors and covariance,
/// the log-likelihood, AIC and BIC. Forecast intervals and residuals treat the estimates as exact.
#[derive(Clone, Debug)]
pub struct SeriesFit {
    title: String,
    fit: Fit,
    model: Fitted,
}

/// The model at the estimates, and its series.
#[derive(Clone, Debug)]
pub struct Fitted {
    /// Its readings are less the regression.
    pub run: Run,
    states: Structural<f64>,
    /// The name and the row of each component that has states, and then of the signal.
    parts: (Vec<String>, Vec<Rows>),
    /// The name of the noise, if there is any.
    noise: Option<String>,
    regressors: Vec<Regressor>,
    past: DMatrix<f64>,
    coefficients: DVector<f64>,
}

/// The names under which the estimates of these components and regressors are given.
pub fn names(components: &[Component], regressors: &[Regressor]) -> Vec<String> {
    let slopes = components.iter().filter(|it| it.has_slope()).map(slope_name);
    let own = components.iter().map(|it| &it.name).chain(regressors.iter().map(|it| &it.name));
    own.cloned().chain(slopes).chain([SIGNAL.to_owned()]).collect()
}

fn slope_name(component: &Component) -> String {
    format!("{} slope", component.name)
}

impl Fitted {
    /// The `components` at these `parameters`, and the `regressors` at their estimates in `fit`.
    pub fn new(
        (components, parameters): (&[Component], &[f64]),
        (regressors, fit): (Vec<Regressor>, &Fit),
        readings: &[Option<f64>],
    ) -> Result<Self, Error> {
        let (states, variance) = sum(components, parameters)?;
        let model = StateSpace::of(&states, variance, &[])?;
        check::supported(
            model.motion.noise().variances().max().max(variance).sqrt()
                > ROUNDING * largest(readings),
            "the model fits the series exactly, so its likelihood has no maximum; use fewer \
             components or regressors",
        )?;
        let whole = model.sensor.function().matrix();
        let (mut parts, mut first) = (Vec::new(), 0);
        for (component, own) in shared_out(components, parameters) {
            let own = first..first + component.build(own)?.map_or(0, |states| states.size());
            if !own.is_empty() {
                let weights = whole.map_with_location(|_, j, it| it * f64::from(own.contains(&j)));
                parts.push((component.name.clone(), row(weights, 0.0)?));
            }
            if component.has_slope() {
                let weights = whole.map_with_location(|_, j, _| f64::from(j == first + 1));
                parts.push((slope_name(component), row(weights, 0.0)?));
            }
            first = own.end;
        }
        parts.push((SIGNAL.to_owned(), row(whole.clone(), 0.0)?));

        let regressors =
            Vec::from_iter(regressors.into_iter().filter(|it| fit.value(&it.name).is_some()));
        let coefficients =
            DVector::from_vec(regressors.iter().filter_map(|it| fit.value(&it.name)).collect());
        let past = regressors::past(&regressors, readings.len())?;
        let run = Run { model, readings: profile::less(readings, &past, &coefficients) };
        let noise = components.iter().find(|it| matches!(it.kind, Kind::Noise));
        let (parts, noise) = (parts.into_iter().unzip(), noise.map(|it| it.name.clone()));
        Ok(Self { run, states, parts, noise, regressors, past, coefficients })
    }

    fn noise_variance(&self) -> f64 {
        self.run.model.sensor.noise().variances()[0]
    }

    /// Whether the readings determine each step of the `future`, with the coefficients unknown too.
    fn determined(&self, future: &DMatrix<f64>) -> Result<Vec<bool>, Error> {
        let (zeros, noise) = (vec![0.0; self.regressors.len()], self.noise_variance());
        let states = self.states.clone().stack(Structural::regression(&zeros)?);
        let model = StateSpace::of(&states, noise, &zeros)?;
        let mut belief = model.start()?;
        let past = self.past.as_slice().chunks(zeros.len());
        for ((motion, _, reading), regressors) in model.steps(&self.run.readings).zip(past) {
            belief.predict(motion)?;
            belief.update(&sensor_of(&states, noise, regressors)?, reading)?;
        }
        let step = |regressors: &[f64]| {
            belief.predict(&model.motion)?;
            Ok(expected(&belief, &sensor_of(&states, noise, regressors)?)?.is_some())
        };
        future.as_slice().chunks(zeros.len()).map(step).collect()
    }
}

impl SeriesFit {
    pub(crate) fn new(title: String, fit: Fit, model: Fitted) -> Self {
        Self { title, fit, model }
    }

    /// Forecasts the next `ahead` readings, noise included. `future` has that many values of each
    /// regressor, by name: `&[("price", &prices)]`, or `&[]` if there is none.
    ///
    /// A step is `None` if the readings do not determine it. That happens for a day of the week
    /// that was never read, and where regressors that always moved together stop doing so.
    ///
    /// # Errors
    /// If a regressor is missing, has another length or is not finite, or `ahead` is over a
    /// million.
    pub fn forecast(
        &self,
        ahead: usize,
        future: &[(&str, &[f64])],
    ) -> Result<Vec<Option<Estimate>>, Error> {
        check_horizon(ahead)?;
        let Fitted { run, regressors, coefficients, .. } = &self.model;
        let now = run.readings.len();
        let future = regressors::ahead(regressors, now..now + ahead, future)?;
        let determined = match self.repeated().next() {
            Some(_) => self.model.determined(&future)?,
            None => vec![true; ahead],
        };
        let own = run.forecast(std::slice::from_ref(&run.model.sensor), ahead)?.paths.remove(0);
        let known = future.tr_mul(coefficients);
        check::finite("the forecast", known.as_slice())?;
        Ok((0..ahead)
            .map(|k| own[k].filter(|_| determined[k]).map(|it| it.plus(known[k])))
            .collect())
    }

    /// The filtered estimate of each component, by name, given the readings up to each step.
    ///
    /// Each regressor's effect is there too, with the uncertainty of its coefficient, and so is the
    /// `signal`: the sum of everything but the noise.
    ///
    /// # Errors
    /// If the filter fails.
    pub fn filtered(&self) -> Result<Estimates, Error> {
        Ok(self.by_name(self.model.run.filtered(&self.model.parts.1)?))
    }

    /// The smoothed estimate of each component, given every reading, named as in
    /// [`filtered`](Self::filtered). The `signal` then fills the gaps.
    ///
    /// # Errors
    /// If the smoother fails.
    pub fn smoothed(&self) -> Result<Estimates, Error> {
        Ok(self.by_name(self.model.run.smoothed(&self.model.parts.1)?))
    }

    /// The standardised residuals: the error of each one-step forecast, over its standard
    /// deviation. One is `None` at a gap, and for a reading that is used up by differencing or by
    /// determining the unknown starting states.
    ///
    /// # Errors
    /// If the filter fails.
    pub fn residuals(&self) -> Result<Vec<Option<f64>>, Error> {
        Ok(self.model.run.residuals()?.remove(0))
    }

    /// Tests that the residuals are uncorrelated, normal and of constant variance.
    ///
    /// # Errors
    /// If the filter fails.
    pub fn tuning(&self) -> Result<TuningReport, Error> {
        self.model.run.tuning()
    }

    /// The model as matrices. Its states are those of the components, in order.
    pub fn state_space(&self) -> &StateSpace {
        &self.model.run.model
    }

    /// The regressors that are held at zero.
    fn repeated(&self) -> impl Iterator<Item = &str> {
        let names = self.model.regressors.iter().map(|it| it.name.as_str());
        names.filter(|name| self.fit.standard_error(name).is_none())
    }

    fn by_name(&self, Paths { mut paths, .. }: Paths<'_>) -> Estimates {
        let Fitted { run, parts, noise, regressors, past, coefficients, .. } = &self.model;
        let (mut all, signal) = (Estimates::new(), paths.pop().unwrap_or_default());
        all.extend(parts.0.iter().cloned().zip(paths));
        if let Some(name) = noise {
            let unread = Estimate { mean: 0.0, std_dev: self.model.noise_variance().sqrt() };
            let left = |(reading, signal): (&Option<f64>, &Option<Estimate>)| match reading {
                Some(reading) => signal.map(|it| Estimate { mean: reading - it.mean, ..it }),
                None => Some(unread),
            };
            all.insert(name.clone(), run.readings.iter().zip(&signal).map(left).collect());
        }
        for (k, Regressor { name, .. }) in regressors.iter().enumerate() {
            let error = self.fit.standard_error(name);
            let effect =
                |x: &f64| Some(Estimate { mean: coefficients[k] * x, std_dev: error? * x.abs() });
            all.insert(name.clone(), past.row(k).iter().map(effect).collect());
        }
        let known = past.tr_mul(coefficients);
        let signal = signal.iter().zip(&known).map(|(own, &known)| own.map(|it| it.plus(known)));
        all.insert(SIGNAL.to_owned(), signal.collect());
        all
    }
}

impl Deref for SeriesFit {
    type Target = Fit;

    fn deref(&self) -> &Fit {
        &self.fit
    }
}

impl fmt::Display for SeriesFit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n\n{:#}", self.title, self.fit)?;
        for name in self.repeated() {
            write!(
                f,
                "\n`{name}` says nothing that the rest of the model does not, and is held at zero."
            )?;
        }
        self.model.run.write_tests(f)
    }
}

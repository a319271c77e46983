//! What each kind of run computes.

use kalmanac::models::ContinuousLinear;
use kalmanac::prelude::*;
use kalmanac_tests::AnyFilter;

use crate::case::{Case, Outcome, Results, Table, matrix};
use crate::models::{self, Steps};

pub trait Model: Function<f64, Input = Dyn, Output = Dyn> {}

impl<G: Function<f64, Input = Dyn, Output = Dyn>> Model for G {}

pub fn borrowed<G: Model>(
    steps: &Steps<G>,
) -> impl Iterator<Item = (&Motion<f64, G>, &Sensor<f64, G>, &Vec<Option<f64>>)> + Clone {
    steps.iter().map(|(motion, sensor, reading)| (motion, sensor, reading))
}

pub fn series<F: Form, G: Model>(
    case: &Case,
    _: &Table,
    filter: &impl GaussianFilter<f64, G>,
    steps: &Steps<G>,
) -> Outcome<Results> {
    let filtered =
        filter_series(filter, case.prior::<F>()?, borrowed(steps)).map_err(Error::from)?;
    let mut results = Results::default();
    for (k, smoothed) in filtered.trajectory().smooth()?.iter().enumerate() {
        results.put_belief("filtered", k, &filtered.trajectory()[k]);
        results.put_belief("smoothed", k, smoothed);
    }
    results.put("log_likelihood", None, &dvector![filtered.log_likelihood()]);
    Ok(results)
}

pub fn fixed_lag<F: Form, G: Model>(
    case: &Case,
    settings: &Table,
    filter: &impl GaussianFilter<f64, G>,
    steps: &Steps<G>,
) -> Outcome<Results> {
    let mut smoother = FixedLag::new(case.prior::<F>()?, settings.get("lag")?)?;
    let mut beliefs = Vec::from_iter(smoother.lagged()?);
    for (motion, sensor, reading) in steps {
        smoother.predict(filter, motion)?;
        filter.update(&mut smoother, sensor, reading)?;
        beliefs.extend(smoother.lagged()?);
    }
    let mut results = Results::default();
    beliefs
        .iter()
        .chain(&smoother.pending()?)
        .enumerate()
        .for_each(|(k, belief)| results.put_belief("fixed_lag", k, belief));
    Ok(results)
}

pub fn look_ahead<F: Form, G: Model>(
    case: &Case,
    settings: &Table,
    filter: &impl GaussianFilter<f64, G>,
    steps: &Steps<G>,
) -> Outcome<Results> {
    let last = filter_stream(filter, case.prior::<F>()?, borrowed(steps))
        .last()
        .ok_or("the case has no readings")??;
    let ((motion, sensor, _), mut results) = (&steps[steps.len() - 1], Results::default());
    for (ahead, k) in forecast(filter, &last.belief, motion, sensor, settings.get("horizon")?)
        .zip(steps.len() + 1..)
    {
        let ahead = ahead?;
        results.put_belief("state", k, &ahead.state);
        results.put_belief("observation", k, &ahead.reading);
    }
    Ok(results)
}

pub fn imm<F: Form>(case: &Case, params: &Table, filter: &impl AnyFilter) -> Outcome<Results> {
    let modes = params
        .get::<Vec<Table>>("modes")?
        .iter()
        .map(|mode| models::linear(case, mode))
        .collect::<Outcome<Vec<_>>>()?;
    let initial: Vec<f64> = params.get("initial_mode_probabilities")?;
    let mut imm =
        Imm::new(&case.prior::<F>()?, &matrix(&params.get("mode_transition")?)?, initial)?;
    let (mut results, mut total) = (Results::default(), 0.0);
    for (k, reading) in case.data()?.y.iter().enumerate() {
        imm.predict(|mode, belief| filter.predict(belief, &modes[mode][k].0))?;
        total += imm.update(|mode, belief| filter.update(belief, &modes[mode][k].1, reading))?;
        results.put_belief("filtered", k + 1, &imm.belief()?);
        results.put("mode_probabilities", Some(k + 1), &DVector::from(imm.probabilities()));
    }
    results.put("log_likelihood", None, &dvector![total]);
    Ok(results)
}

pub fn steady_state(params: &Table) -> Outcome<Results> {
    let motion = Motion::linear(params.matrix("F", 0)?, params.noise("Q", 0)?)?;
    let steady =
        SteadyState::new(&motion, &Sensor::linear(params.matrix("H", 0)?, params.noise("R", 0)?)?)?;
    let mut results = Results::default();
    results.put("predicted_cov", None, steady.predicted_covariance());
    results.put("filtered_cov", None, steady.filtered_covariance());
    results.put("gain", None, &steady.gain());
    Ok(results)
}

pub fn discretise(params: &Table, dt: f64) -> Outcome<Results> {
    let density = Noise::from_factor(params.matrix("L", 0)? * params.noise("Qc", 0)?.factor())?;
    let system = ContinuousLinear::new(params.matrix("A", 0)?, &density)?;
    let (motion, mut results) = (system.over(dt)?, Results::default());
    results.put("F", None, motion.function().matrix());
    results.put("Q", None, &motion.noise().covariance());
    results.put("B", None, &system.control_over(dt, &params.matrix("B", 0)?)?);
    Ok(results)
}

//! The runs that start from no prior, or learn the model.

use kalmanac::fit::{
    Diffuse, Em, Family, Learn, Likelihood, MaximumLikelihood, Parameter, smooth_diffuse,
};
use kalmanac::prelude::*;
use kalmanac_tests::Map;

use crate::algorithms::borrowed;
use crate::case::{Case, Outcome, Results, Table};
use crate::models::{self, Steps};

pub fn diffuse(case: &Case, params: &Table) -> Outcome<Results> {
    let run = smooth_diffuse(
        Diffuse::unknown(Dyn(params.matrix("F", 0)?.nrows()))?,
        borrowed(&models::linear(case, params)?),
    )?;
    let mut results = Results::default();
    for (k, (filtered, smoothed)) in run.filtered.iter().zip(&run.smoothed).enumerate() {
        filtered.iter().for_each(|filtered| results.put_belief("filtered", k, filtered));
        results.put_belief("smoothed", k, smoothed);
    }
    results.put("log_likelihood", None, &dvector![run.log_likelihood]);
    Ok(results)
}

/// The case's model, with the variances of the process and then of the sensor for parameters.
struct Variances(usize);

impl Family for Variances {
    type Series = Steps<Map>;

    fn likelihood<T: Float>(&self, p: &[T], steps: &Steps<Map>) -> Result<Likelihood<T>, Error> {
        let lift = |map: &Map| {
            LinearMap::new(map.matrix().map(T::of))?.with_offset(map.offset().map(T::of))
        };
        let (q, r) = (
            Noise::from_variances(p[..self.0].to_vec())?,
            Noise::from_variances(p[self.0..].to_vec())?,
        );
        let lifted = borrowed(steps).map(|(f, h, y)| {
            Ok((
                Motion::new(lift(f.function())?, q.clone()),
                Sensor::new(lift(h.function())?, r.clone()),
                y,
            ))
        });
        Likelihood::diffuse(
            Diffuse::unknown(Dyn(self.0))?,
            lifted.collect::<Result<Vec<_>, Error>>()?,
        )
    }
}

pub fn maximum_likelihood(case: &Case, params: &Table, settings: &Table) -> Outcome<Results> {
    let (learn, noises): (Vec<String>, _) =
        (settings.get("learn")?, [("Q", params.noise("Q", 0)?), ("R", params.noise("R", 0)?)]);
    let known = learn.iter().all(|name| name == "Q" || name == "R")
        && noises.iter().all(|(_, noise)| noise.is_diagonal());
    if !known || settings.get::<String>("likelihood")? != "exact_diffuse" {
        return Err(
            "maximum likelihood is run on a diagonal Q or R, with the `exact_diffuse` likelihood"
                .into(),
        );
    }
    // The case's own values are close to the answer, so the search starts well away from them.
    let parameter = |name: &str, value: f64| {
        if learn.iter().any(|learnt| learnt == name) {
            Parameter::positive(name, value / 100.0)
        } else {
            Parameter::fixed(name, value)
        }
    };
    let parameters = noises
        .iter()
        .flat_map(|(name, noise)| noise.variances().iter().map(|&value| parameter(name, value)));
    let n = noises[0].1.size().value();
    let fit =
        MaximumLikelihood::new(parameters).fit(&Variances(n), &[models::linear(case, params)?])?;

    let mut results = Results::default();
    results.put("Q", None, &DMatrix::from_diagonal(&fit.values()[..n].to_vec().into()));
    results.put("R", None, &DMatrix::from_diagonal(&fit.values()[n..].to_vec().into()));
    results.put("log_likelihood", None, &dvector![fit.log_likelihood()]);
    Ok(results)
}

pub fn em(case: &Case, params: &Table, settings: &Table) -> Outcome<Results> {
    let part = |name: &String| match name.as_str() {
        "F" => Ok(Learn::Transition),
        "Q" => Ok(Learn::ProcessNoise),
        "H" => Ok(Learn::Observation),
        "R" => Ok(Learn::SensorNoise),
        "m0" => Ok(Learn::PriorMean),
        "P0" => Ok(Learn::PriorCovariance),
        other => Err(format!("unknown part `{other}` to learn")),
    };
    let learn =
        settings.get::<Vec<String>>("learn")?.iter().map(part).collect::<Result<Vec<_>, _>>()?;
    let (motion, sensor) = (
        Motion::linear(params.matrix("F", 0)?, params.noise("Q", 0)?)?,
        Sensor::linear(params.matrix("H", 0)?, params.noise("R", 0)?)?,
    );
    let (mut prior, mut models, mut results) =
        (case.prior()?, (motion, sensor), Results::default());
    for k in 1..=settings.get("iterations")? {
        let mut em = Em::new(prior, models.0, models.1, learn.clone())
            .with_iterations(Iterations::new(1, 0.0)?);
        if let Some(inputs) = &case.data()?.u {
            em = em.with_controls(
                &params.matrix("B", 0)?,
                &inputs.iter().cloned().map(DVector::from).collect::<Vec<_>>(),
            )?;
        }
        let fit = em.fit(&case.data()?.y)?;
        results.put("F", Some(k), fit.motion.function().matrix());
        results.put("Q", Some(k), &fit.motion.noise().covariance());
        results.put("H", Some(k), fit.sensor.function().matrix());
        results.put("R", Some(k), &fit.sensor.noise().covariance());
        results.put("m0", Some(k), fit.prior.mean());
        results.put("P0", Some(k), &fit.prior.covariance());
        fit.log_likelihoods
            .iter()
            .zip(k - 1..)
            .for_each(|(&value, k)| results.put("log_likelihoods", Some(k), &dvector![value]));
        (prior, models) = (fit.prior, (fit.motion, fit.sensor));
    }
    Ok(results)
}

//! The components of a time series, against statsmodels.

use kalmanac::fit::{
    Diffuse, Family, Likelihood, MaximumLikelihood, Parameter, gradient, smooth_diffuse,
    smooth_disturbances,
};
use kalmanac::models::{Arima, Structural};
use kalmanac::prelude::*;
use kalmanac_tests::{assert_close, assert_says};

fn expected<V: serde::de::DeserializeOwned>(place: &str) -> V {
    let case: serde_json::Value =
        serde_json::from_str(include_str!("../../reference/time_series.json")).unwrap();
    serde_json::from_value(case.pointer(place).unwrap().clone()).unwrap()
}

fn series(place: &str) -> Vec<[Option<f64>; 1]> {
    expected::<Vec<_>>(place).into_iter().map(|y| [y]).collect()
}

fn start<T: Float>(model: &Structural<T>) -> Result<Diffuse<T, Dyn>, Error> {
    let (prior, unknown) = model.prior()?;
    Diffuse::partly(prior, unknown)
}

struct OneOneOne;

impl Family for OneOneOne {
    type Series = Vec<[Option<f64>; 1]>;

    fn likelihood<T: Float>(&self, p: &[T], series: &Self::Series) -> Result<Likelihood<T>, Error> {
        let model = Structural::arima(Arima { ar: &p[..1], differences: 1, ma: &p[1..2] }, p[2])?;
        let (motion, sensor) = model.models(T::of(0.0))?;
        Likelihood::diffuse(start(&model)?, series.iter().map(|y| (&motion, &sensor, y)))
    }
}

#[test]
fn an_arima_fit_is_that_of_statsmodels() {
    let coefficient = |name| Parameter::bounded(name, 0.0, -1.0, 1.0);
    let parameters = [coefficient("ar"), coefficient("ma"), Parameter::positive("variance", 1e4)];
    let fit = MaximumLikelihood::new(parameters).fit(&OneOneOne, [&series("/nile")]).unwrap();
    assert_eq!(fit.convergence().stop, Stop::Converged);
    assert_close(&[fit.log_likelihood()], &[expected("/arima/log")], 1e-10);
    for (got, right) in fit.values().iter().zip(expected::<Vec<f64>>("/arima/values")) {
        assert_close(&[*got], &[right], 1e-4);
    }
}

#[test]
fn its_gradient_holds_where_coefficients_vanish_or_cancel() {
    let series = series("/gappy")[..20].to_vec();
    for at in [[0.0, 0.0, 2e4], [0.5, -0.5, 2e4], [0.4, 0.0, 2e4]] {
        let (_, slopes) = gradient(&OneOneOne, &at, [&series]).unwrap();
        let log = |i: usize, step: f64| {
            let near: [f64; 3] = std::array::from_fn(|j| at[j] + f64::from(i == j) * step);
            OneOneOne.likelihood(&near, &series).unwrap().log()
        };
        let differences = [0, 1].map(|i| (log(i, 1e-5) - log(i, -1e-5)) / 2e-5);
        assert_close(&slopes[..2], &differences, 1e-6);
    }
}

#[test]
fn a_seasonal_arima_with_a_regressor_and_gaps_is_too() {
    let plain = Arima { ar: &[0.3, -0.2], differences: 1, ma: &[-0.6] };
    let seasonal = Arima { ar: &[0.25], differences: 1, ma: &[-0.7] };
    let model = Structural::seasonal_arima(plain, seasonal, 4, 15000.0).unwrap();
    let model = model.stack(Structural::regression(&[0.0]).unwrap());
    assert_says(model.models::<Dyn>(3000.0), &["regressors", "`sensor`"]);
    let (motion, readings) = (model.motion().unwrap(), series("/gappy"));
    let sensor = |k: usize| model.sensor(3000.0, &[f64::from(k >= 28)]).unwrap();
    let steps = readings.iter().enumerate().map(|(k, y)| (&motion, sensor(k), y));
    let run = smooth_diffuse(start(&model).unwrap(), steps).unwrap();

    assert_close(&[run.log_likelihood], &[expected("/seasonal/log")], 1e-9);
    let (last, at) = (&run.smoothed[100], model.size() - 1);
    let dam = [last.mean()[at], last.covariance()[(at, at)]];
    assert_close(&dam, &expected::<Vec<f64>>("/seasonal/dam"), 1e-8);
    let fitted = (0..100).map(|k| sensor(k).function().apply(run.smoothed[k + 1].mean())[0]);
    assert_close(&Vec::from_iter(fitted), &expected::<Vec<f64>>("/seasonal/fitted"), 1e-8);
}

#[test]
fn so_are_the_smoothed_disturbances() {
    let model = Structural::level(1469.1).unwrap();
    let ((motion, sensor), readings) = (model.models(15099.0).unwrap(), series("/gappy"));
    let steps = readings.iter().map(|y| (&motion, &sensor, y));
    let found = smooth_disturbances(start(&model).unwrap(), steps).unwrap();
    let check = |name: &str, got: Vec<f64>| {
        let right: Vec<f64> = expected(&format!("/disturbances/{name}"));
        assert_close(&got, &right[..got.len()], 1e-9);
    };
    check("process", found[1..].iter().map(|it| it.process.mean()[0]).collect());
    check("process_variances", found[1..].iter().map(|it| it.process.covariance()[0]).collect());
    check("sensor", found.iter().map(|it| it.sensor.mean()[0]).collect());
    check("sensor_variances", found.iter().map(|it| it.sensor.covariance()[0]).collect());
}

#[test]
fn only_a_stationary_autoregression_has_a_prior() {
    let prior = |ar: &[f64]| {
        let model = Structural::autoregressive(ar, 2.0)?.stack(Structural::level(1.0)?);
        model.prior::<Dyn>()
    };
    // Yule and Walker's equations, for a double root at 0.99.
    let (a, b) = (1.98, -0.9801);
    let variance = 2.0 * (1.0 - b) / ((1.0 + b) * ((1.0 - b) * (1.0 - b) - a * a));
    let (belief, unknown) = prior(&[a, b]).unwrap();
    let right = [variance, variance * a / (1.0 - b), 0.0];
    assert_close(belief.covariance().column(0).as_slice(), &right, 1e-9);
    assert_eq!(unknown, [2]);
    // Roots that cluster, by the same equations in exact arithmetic.
    for (ar, right) in [
        (&[5.4, -12.15, 14.58, -9.8415, 3.54294, -0.531441][..], 1.297_228_28e10),
        (&[3.92, -5.7624, 3.764768, -0.92236816], 1.233_108_95e11),
        (&[1.9998, -0.99980001], 2.500_125e11),
    ] {
        assert_close(&[prior(ar).unwrap().0.covariance()[0]], &[2.0 * right], 1e-6);
    }
    for ar in [&[1.1][..], &[-1.0], &[0.7, 0.3], &[2.0, -1.0], &[1e300, 0.5]] {
        assert_says(prior(ar), &["partial autocorrelation"]);
    }
    let endless = Arima::<f64> { ar: &[], differences: usize::MAX, ma: &[] };
    assert_says(Structural::arima(endless, 1.0), &["number of states"]);
}

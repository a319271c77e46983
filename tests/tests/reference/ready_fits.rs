//! The ready fits against statsmodels, as `reference/ready_fits.py` recorded it, and against the
//! peers' results on the series in the folder that `KALMANAC_SERIES` names.

use std::path::Path;

use kalmanac::fit::Fit;
use kalmanac::prelude::*;
use kalmanac::series::{
    Component, Estimate, FactorModel, SeasonalArima, SeriesFit, StructuralModel,
};
use serde_json::Value;

fn case(name: &str) -> Value {
    let all: Value = serde_json::from_str(include_str!("../../reference/ready_fits.json")).unwrap();
    all[name].clone()
}

/// Every number in it, in order.
fn numbers(value: &Value) -> Vec<f64> {
    value
        .as_array()
        .map_or_else(|| vec![value.as_f64().unwrap()], |it| it.iter().flat_map(numbers).collect())
}

/// The heading and the cells of each column.
fn columns(text: &str) -> Vec<(String, Vec<Option<f64>>)> {
    let rows = Vec::from_iter(text.lines().map(|line| Vec::from_iter(line.split(','))));
    let column = |i: usize| rows[1..].iter().map(|row| row[i].parse().ok()).collect();
    rows[0].iter().enumerate().map(|(i, name)| (name.to_string(), column(i))).collect()
}

fn airline() -> Vec<Option<f64>> {
    columns(include_str!("../../../examples/data/airline.csv")).remove(0).1
}

#[track_caller]
fn assert_near(got: impl IntoIterator<Item = f64>, right: &[f64], error: impl Fn(f64) -> f64) {
    let got = Vec::from_iter(got);
    assert_eq!(got.len(), right.len());
    assert!(
        got.iter().zip(right).all(|(a, b)| (a - b).abs() <= error(*b)),
        "{got:?} for {right:?}"
    );
}

/// Each mean and deviation is right to a thousandth of that deviation.
#[track_caller]
fn assert_estimates<'a>(got: impl IntoIterator<Item = &'a Option<Estimate>>, right: &Value) {
    let (got, right) = (Vec::from_iter(got), numbers(right));
    assert_eq!(2 * got.len(), right.len());
    for (got, right) in got.into_iter().map(|it| it.unwrap()).zip(right.chunks(2)) {
        assert_near([got.mean, got.std_dev], right, |_| 1e-3 * right[1]);
    }
}

/// The estimates, and what `case` has of the scores and the covariance. `order` has our place of
/// each of its parameters.
#[track_caller]
fn assert_fit(fit: &Fit, case: &Value, order: &[usize]) {
    assert_eq!(fit.convergence().stop, Stop::Converged);
    let values = order.iter().map(|&i| fit.values()[i]);
    assert_near(values, &numbers(&case["values"]), |right| 1e-4 * right.abs());
    if let Some(scores) = case.get("scores") {
        assert_near([fit.log_likelihood(), fit.aic(), fit.bic()], &numbers(scores), |_| 1e-6);
    }
    if let Some(covariance) = case.get("covariance") {
        let right = DMatrix::from_vec(order.len(), order.len(), numbers(covariance));
        let errors = right.diagonal().map(f64::sqrt);
        let got = fit.covariance().select_rows(order).select_columns(order);
        let error = (got - right).component_div(&(&errors * errors.transpose()));
        assert!(error.amax() < 2e-3, "{error}");
        let own = order.iter().map(|&i| fit.standard_errors()[i].unwrap());
        assert_near(own, errors.as_slice(), |right| 1e-3 * right);
    }
}

fn assert_components(fit: &SeriesFit, case: &Value) {
    let (filtered, smoothed) = (fit.filtered().unwrap(), fit.smoothed().unwrap());
    for (name, right) in case["components"].as_object().unwrap() {
        assert_estimates(filtered[name][20..].iter().step_by(20), &right["filtered"]);
        assert_estimates(smoothed[name][20..].iter().step_by(20), &right["smoothed"]);
    }
}

#[test]
fn the_airline_model_has_statsmodels_estimates_forecasts_residuals_and_tests() {
    let fit = SeasonalArima::new([0, 1, 1]).with_season([0, 1, 1], 12).fit(&airline()).unwrap();
    let (case, residuals) = (case("airline"), fit.residuals().unwrap());
    assert_fit(&fit, &case, &[0, 1, 2]);
    assert_estimates(&fit.forecast(24, &[]).unwrap(), &case["forecast"]);
    assert_eq!(residuals[..13], [None; 13]);
    assert_near(residuals.into_iter().flatten(), &numbers(&case["residuals"]), |_| 1e-4);

    let report = fit.tuning().unwrap();
    for (name, test) in
        [("normality", report.normality), ("constant_variance", report.constant_variance)]
    {
        assert_near(
            [test.unwrap().statistic(), test.unwrap().p_value()],
            &numbers(&case[name]),
            |_| 1e-4,
        );
    }
    let summary = fit.to_string();
    assert!(
        summary.contains("\nLog-likelihood 244.6965 on 131 readings, AIC -483.393"),
        "{summary}"
    );
}

#[test]
fn gaps_under_differences_keep_the_conditional_likelihood() {
    let mut flows = columns(include_str!("../../../examples/data/nile.csv")).pop().unwrap().1;
    [0, 2, 3, 40, 41, 42, 99].into_iter().for_each(|k| flows[k] = None);
    let dam = Vec::from_iter((0..100).map(|k| f64::from(k >= 28)));
    let fit = SeasonalArima::new([2, 1, 0]).with_regressor("dam", &dam).fit(&flows).unwrap();
    let case = case("nile_with_gaps");
    assert_fit(&fit, &case, &[0, 1, 2, 3]);
    assert_near([fit.log_likelihood()], &numbers(&case["log"]), |_| 1e-6);
    assert_estimates(&fit.forecast(3, &[("dam", &[1.0, 0.0, 1.0])]).unwrap(), &case["forecast"]);
}

#[test]
fn a_trend_and_a_cycle_have_statsmodels_components() {
    let gdp = columns(include_str!("../../../examples/data/gdp.csv")).remove(0).1;
    let model = StructuralModel::new([Component::smooth_trend(), Component::cycle(6.0, 48.0)]);
    let (fit, case) = (model.fit(&gdp).unwrap(), case("gdp"));
    assert_fit(&fit, &case, &[0, 1, 2, 3]);
    assert_components(&fit, &case);
    assert_estimates(&fit.forecast(8, &[]).unwrap(), &case["forecast"]);
}

#[test]
fn a_dummy_season_with_a_regressor_has_statsmodels_estimates() {
    let parts = [Component::noise(), Component::level(), Component::dummy_season(12)];
    let steps = Vec::from_iter((0..144).map(f64::from));
    let fit = StructuralModel::new(parts).with_regressor("step", &steps).fit(&airline()).unwrap();
    assert_fit(&fit, &case("seasons"), &[1, 2, 3, 0]);
    assert_components(&fit, &case("seasons"));
}

#[test]
fn a_ragged_panel_reaches_statsmodels_maximum() {
    let case = case("panel");
    let series: Vec<Vec<Option<f64>>> = serde_json::from_value(case["series"].clone()).unwrap();
    let panel = Vec::from_iter(["a", "b", "c", "d", "e", "f"].into_iter().zip(series));
    let thorough = Iterations::new(500, 1e-8).unwrap();
    let fit = FactorModel::new(2).with_iterations(thorough).fit(&panel).unwrap();
    assert_eq!(fit.convergence().stop, Stop::Converged);
    assert_near([fit.log_likelihood()], &numbers(&case["log"]), |_| 1e-5);
    assert_near([fit.smoothed().unwrap()["c"][99].unwrap().mean], &numbers(&case["edge"]), |_| {
        1e-3
    });
    let ahead = fit.forecast(2).unwrap();
    assert_estimates(panel.iter().map(|(name, _)| &ahead[*name][1]), &case["forecast"]);
}

#[test]
#[ignore = "it needs the folder that KALMANAC_SERIES names"]
fn real_series_have_the_peers_fits() {
    let folder = std::env::var_os("KALMANAC_SERIES").expect("KALMANAC_SERIES is not set");
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder);
    let read =
        |name: &str| columns(&std::fs::read_to_string(folder.join(format!("{name}.csv"))).unwrap());
    let arima = |name: &str, orders, seasonal, period| {
        let (table, mut model) =
            (read(name), SeasonalArima::new(orders).with_season(seasonal, period));
        for (name, values) in &table[1..] {
            model = model.with_regressor(name, &Vec::from_iter(values.iter().flatten().copied()));
        }
        model.fit(&table[0].1).unwrap()
    };
    // Each is as the peers print it, so it is right to its last digit.
    let check = |fit: &Fit, log: f64, aic: Option<f64>, values: &[(&str, f64)]| {
        assert_eq!(fit.convergence().stop, Stop::Converged);
        assert!((fit.log_likelihood() - log).abs() < 1e-4, "{fit}");
        assert!(aic.is_none_or(|aic| (fit.aic() - aic).abs() < 1e-3), "{fit}");
        assert!(
            values.iter().all(|(name, it)| (fit.value(name).unwrap() - it).abs() < 1e-4),
            "{fit}"
        );
    };

    let fit = arima("airline", [0, 1, 1], [0, 1, 1], 12);
    check(&fit, 244.6965, Some(-483.393), &[("ma1", -0.4018), ("sma1", -0.5569)]);
    let fit = arima("gasoline", [0, 1, 1], [0, 1, 1], 52);
    check(
        &fit,
        29.2669,
        Some(-52.534),
        &[("ma1", -0.7535), ("sma1", -0.8239), ("variance", 0.04554)],
    );
    let fit = arima("births", [1, 0, 1], [0, 1, 1], 7);
    check(&fit, -373.7368, Some(775.474), &[("ar1", 0.5785), ("ma1", -0.2167), ("sma1", -0.9132)]);
    let fit = arima("huron", [2, 0, 0], [0; 3], 0);
    check(&fit, -101.1983, Some(212.397), &[("ar1", 1.0048), ("ar2", -0.2913)]);

    let fit = arima("electricity", [2, 1, 2], [2, 0, 0], 7);
    let [first, second] = ["ma1", "ma2"].map(|name| fit.value(name).unwrap());
    assert!(
        fit.log_likelihood() >= -1200.7201 && second < 1.0 && first.abs() < 1.0 + second,
        "{fit}"
    );

    let counts = Vec::from_iter(read("sunspots").remove(0).1.into_iter().flatten());
    let mean = counts.iter().sum::<f64>() / counts.len() as f64;
    let centred = Vec::from_iter(counts.iter().map(|count| count - mean));
    let fit = SeasonalArima::new([3, 0, 3]).without_mean().fit(&centred).unwrap();
    assert!(fit.log_likelihood() >= -1197.844, "{fit}");

    let parts = [Component::smooth_trend(), Component::cycle(6.0, 48.0), Component::noise()];
    let fit = StructuralModel::new(parts).fit(&read("gdp")[0].1).unwrap();
    check(&fit, -252.1147, None, &[("cycle frequency", 0.21771), ("cycle damping", 0.94013)]);

    let fit = FactorModel::new(1).fit(&read("nowcast")).unwrap();
    assert!(
        fit.log_likelihood() >= -10164.39 && fit.convergence().stop == Stop::Converged,
        "{fit}"
    );
}

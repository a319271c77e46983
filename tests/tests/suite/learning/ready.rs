//! The ready fits on awkward and on bad input. `tests/reference` holds them to statsmodels.

use kalmanac::fit::{Diffuse, Likelihood, Parameter};
use kalmanac::models::Structural;
use kalmanac::prelude::*;
use kalmanac::series::{Block, Component, FactorModel, SeasonalArima, SeriesFit, StructuralModel};
use kalmanac_tests::{Random, assert_close, assert_says};

fn noise(seed: u64, steps: usize) -> Vec<f64> {
    Random::new(seed).matrix(steps, 1).as_slice().to_vec()
}

fn remembering(memory: f64, shocks: &[f64]) -> Vec<f64> {
    let next = |last: &mut f64, shock: &f64| {
        *last = memory * *last + shock;
        Some(*last)
    };
    shocks.iter().scan(0.0, next).collect()
}

/// The mean and the deviation of each forecast that is determined.
fn ahead(fit: &SeriesFit, steps: usize, future: &[(&str, &[f64])]) -> Vec<f64> {
    let forecast = fit.forecast(steps, future).unwrap();
    forecast.iter().flatten().flat_map(|it| [it.mean, it.std_dev]).collect()
}

#[test]
fn white_errors_give_ordinary_least_squares_and_a_walk_its_mean_step() {
    let (x, errors) = (noise(1, 40), noise(2, 40));
    let y = DVector::from_fn(40, |k, _| 3.0 - 2.0 * x[k] + errors[k]);
    let design = DMatrix::from_fn(40, 2, |k, j| if j == 0 { x[k] } else { 1.0 });
    let inverse = design.tr_mul(&design).try_inverse().unwrap();
    let best = &inverse * design.tr_mul(&y);
    let variance = (&y - design * &best).norm_squared() / 40.0;
    let fit = SeasonalArima::new([0; 3]).with_regressor("x", &x).fit(y.as_slice()).unwrap();
    assert_eq!(Vec::from_iter(fit.names()), ["x", "mean", "variance"]);
    assert_close(fit.values(), &[best[0], best[1], variance], 1e-5);
    assert_close(
        fit.covariance().resize(2, 2, 0.0).as_slice(),
        (inverse * variance).as_slice(),
        1e-5,
    );

    let walk = remembering(1.0, &errors);
    let (fit, drift) = (
        SeasonalArima::new([0, 1, 0]).with_drift().fit(&walk).unwrap(),
        (walk[39] - walk[0]) / 39.0,
    );
    let deviation = fit.value("variance").unwrap().sqrt();
    let right = [walk[39] + drift, deviation, walk[39] + 2.0 * drift, deviation * 2f64.sqrt()];
    assert_close(&ahead(&fit, 2, &[]), &right, 1e-9);
    let interval = fit.forecast(1, &[]).unwrap()[0].unwrap().interval(0.95).unwrap();
    assert_close(&interval, &[-1.0, 1.0].map(|side| right[0] + side * 1.959964 * deviation), 1e-6);
}

#[test]
fn units_and_origins_change_no_coefficient() {
    let series = remembering(0.6, &noise(3, 50));
    let fit = |unit: f64, origin: f64| {
        let moved = Vec::from_iter(series.iter().map(|y| unit * (y + origin)));
        let fit = SeasonalArima::new([1, 0, 0]).fit(&moved).unwrap();
        let (error, log) = (fit.standard_error("variance").unwrap(), fit.log_likelihood());
        [fit.value("ar1").unwrap(), error / unit / unit, log + 50.0 * unit.ln()]
    };
    for (unit, origin) in [(1e-45, 0.0), (1e45, 0.0), (1.0, 1e11)] {
        assert_close(&fit(unit, origin), &fit(1.0, 0.0), 1e-3);
    }
}

#[test]
fn unix_milliseconds_are_a_regressor_like_any_other() {
    let mut series = Vec::from_iter(remembering(0.4, &noise(14, 50)).into_iter().map(Some));
    series[20] = None;
    let fits = |origin: f64| {
        let (times, future) =
            (Vec::from_iter((0..50).map(|k| origin + f64::from(k))), [origin + 50.0]);
        let parts = [Component::level(), Component::noise()];
        let fits = [
            SeasonalArima::new([1, 0, 0]).with_regressor("time", &times).fit(&series),
            SeasonalArima::new([1, 1, 0]).with_regressor("time", &times).fit(&series),
            StructuralModel::new(parts).with_regressor("time", &times).fit(&series),
        ];
        Vec::from_iter(fits.into_iter().map(Result::unwrap).flat_map(|fit| {
            let slope = [fit.value("time"), fit.standard_error("time")].map(Option::unwrap);
            [ahead(&fit, 1, &[("time", &future)]), slope.to_vec(), vec![fit.aic() / 100.0]].concat()
        }))
    };
    assert_close(&fits(1.7e12), &fits(0.0), 1e-4);
}

#[test]
fn gaps_at_the_ends_change_no_estimate() {
    struct Fading;
    impl Block for Fading {
        fn build<T: Float>(&self, p: &[T]) -> Result<Structural<T>, Error> {
            Structural::block(&matrix![p[0]], &Noise::from_variances([p[1]])?, &[T::one()], &[0])
        }
    }
    let parameters = [Parameter::free("memory", 0.5), Parameter::positive("shock", 1.0)];
    let model = StructuralModel::new([Component::own("fading", parameters, Fading)]);
    let series = Vec::from_iter(remembering(0.7, &noise(15, 40)).into_iter().map(Some));
    let padded = [&[None; 10], &series[..], &[None; 3]].concat();
    assert_eq!(*model.fit(&padded).unwrap(), *model.fit(&series).unwrap());
}

#[test]
fn with_every_other_reading_missing_a_memory_is_found_and_taken_to_be_positive() {
    let halved =
        |series: Vec<f64>| Vec::from_iter((0..80).map(|k| (k % 2 == 0).then_some(series[k])));
    for seed in 16..20 {
        let fit = SeasonalArima::new([1, 0, 0]).fit(&halved(remembering(0.9, &noise(seed, 80))));
        assert!(fit.unwrap().value("ar1").unwrap() > 0.5);
    }
    let factor = remembering(0.9, &noise(20, 80));
    let series = |seed| halved(noise(seed, 80).iter().zip(&factor).map(|(e, f)| e + f).collect());
    let model = FactorModel::new(1).with_iterations(Iterations::new(5, 1e-4).unwrap());
    let fit = model.fit(&[("a", series(21)), ("b", series(22)), ("c", series(23))]).unwrap();
    assert!(fit.value("factor 1 on factor 1 lag 1").unwrap() > 0.5, "{fit}");
}

#[test]
fn a_series_that_is_differenced_too_often_stays_invertible() {
    let fit = SeasonalArima::new([0, 1, 1]).fit(&noise(4, 60)).unwrap();
    assert!((-1.0..-0.9).contains(&fit.value("ma1").unwrap()), "{fit}");
}

#[test]
fn a_shop_that_is_closed_on_sundays_is_forecast_as_a_week_of_six_days() {
    let (errors, days) = (noise(5, 70), [3.0, 1.0, 2.0, 2.5, 4.0, 7.0, 0.0]);
    let sales = Vec::from_iter((0..70).map(|k| (k % 7 < 6).then(|| days[k % 7] + errors[k])));
    let open = Vec::from_iter(sales.iter().flatten().copied());
    let structural = |period: usize| {
        StructuralModel::new([
            Component::level(),
            Component::dummy_season(period),
            Component::noise(),
        ])
        .with_parameter(Parameter::fixed("level variance", 0.0))
        .with_parameter(Parameter::fixed("season variance", 0.0))
    };
    let arima = |period: usize| SeasonalArima::new([0; 3]).with_season([0, 1, 1], period);
    let (shop, short) = (structural(7).fit(&sales).unwrap(), structural(6).fit(&open).unwrap());
    assert_close(&ahead(&shop, 7, &[]), &ahead(&short, 6, &[]), 1e-5);
    let (with_gaps, without) = (arima(7).fit(&sales).unwrap(), arima(6).fit(&open).unwrap());
    assert_close(&ahead(&with_gaps, 7, &[]), &ahead(&without, 6, &[]), 1e-3);
    assert_close(&[with_gaps.log_likelihood()], &[without.log_likelihood()], 1e-6);

    // The level cannot be told from the season, but their sum is the mean of that day.
    let smoothed = shop.smoothed().unwrap();
    assert!(smoothed["level"].iter().chain(&smoothed["season"]).all(Option::is_none));
    let mondays = sales.iter().step_by(7).flatten().sum::<f64>() / 10.0;
    assert_close(&[smoothed["signal"][14].unwrap().mean], &[mondays], 1e-9);
    assert_eq!(smoothed["signal"][13], None);
}

#[test]
fn a_regressor_that_repeats_another_is_held_until_they_part() {
    let (x, errors) = (noise(6, 50), remembering(0.5, &noise(7, 50)));
    let y = Vec::from_iter((0..50).map(|k| 2.0 * x[k] + errors[k]));
    let one = SeasonalArima::new([1, 1, 0]).with_regressor("x", &x);
    let twice = Vec::from_iter(x.iter().map(|x| 0.1 * x + 3.0));
    let (both, one) =
        (one.clone().with_regressor("twice", &twice).fit(&y).unwrap(), one.fit(&y).unwrap());
    assert_eq!((both.value("twice"), both.standard_error("twice")), (Some(0.0), None));
    assert_close(&[both.aic()], &[one.aic()], 1e-8);
    assert!(both.to_string().contains("`twice` says nothing"));
    let future: [(&str, &[f64]); 2] = [("x", &[1.0, 2.0]), ("twice", &[3.1, 0.0])];
    assert_close(&ahead(&both, 2, &future), &ahead(&one, 1, &[("x", &[1.0])]), 1e-6);
}

#[test]
fn a_block_of_ones_own_fits_as_the_same_component_does() {
    struct Fading;
    impl Block for Fading {
        fn build<T: Float>(&self, p: &[T]) -> Result<Structural<T>, Error> {
            let (zero, one) = (T::zero(), T::one());
            let noise = Noise::from_variances([zero, p[0]])?;
            Structural::block(&matrix![one, one; zero, p[1]], &noise, &[one, zero], &[0])
        }
    }
    let series = remembering(1.0, &remembering(0.7, &noise(8, 60)));
    let parameters =
        [Parameter::positive("shock", 1.0), Parameter::bounded("memory", 0.5, 0.0, 1.0)];
    let own =
        StructuralModel::new([Component::own("fading", parameters, Fading)]).fit(&series).unwrap();
    let damped = StructuralModel::new([Component::damped_trend()])
        .with_parameter(Parameter::fixed("trend variance", 0.0));
    // Either is an ARIMA(1,1,0), whose likelihood is given the first reading.
    let arima = SeasonalArima::new([1, 1, 0]).fit(&series).unwrap();
    for fit in [own, damped.fit(&series).unwrap()] {
        assert_close(&ahead(&fit, 5, &[]), &ahead(&arima, 5, &[]), 1e-4);
        let first = 0.5 * std::f64::consts::TAU.ln();
        assert_close(&[fit.log_likelihood() + first], &[arima.log_likelihood()], 1e-8);
    }
}

#[test]
fn a_panels_likelihood_is_that_of_its_matrices_and_its_parts_add_up() {
    let factor = remembering(0.7, &noise(9, 40));
    let series = |seed: u64, gaps: &[usize]| {
        let error = remembering(0.3, &noise(seed, 40));
        Vec::from_iter(
            (0..40).map(|k| (!gaps.contains(&k)).then(|| 5.0 * factor[k] + 3.0 * error[k])),
        )
    };
    let panel =
        [("a", series(10, &[0, 1])), ("b", series(11, &[7, 8, 20])), ("c", series(12, &[39]))];
    let fit = FactorModel::new(1).with_order(2).fit(&panel).unwrap();
    let mean = |own: &[Option<f64>]| {
        own.iter().flatten().sum::<f64>() / own.iter().flatten().count() as f64
    };
    let reading = |k: usize| Vec::from_iter(panel.iter().map(|(_, own)| Some(own[k]? - mean(own))));
    let model = fit.state_space();
    let steps = (0..40).map(|k| (&model.motion, &model.sensor, reading(k)));
    let plain = Likelihood::diffuse(Diffuse::from(model.prior.clone()), steps).unwrap();
    assert_close(&[fit.log_likelihood()], &[plain.log()], 1e-10);

    let smoothed = fit.smoothed().unwrap();
    let at = |name: &str| smoothed[name][9].unwrap().mean;
    let sum =
        mean(&panel[1].1) + fit.value("b loading 1").unwrap() * at("factor 1") + at("b error");
    assert_close(&[sum, at("b")], &[panel[1].1[9].unwrap(); 2], 1e-9);
    assert_eq!(fit.residuals().unwrap()["b"].iter().flatten().count(), 37);
}

#[test]
fn bad_input_is_named() {
    let (y, plain) = (noise(13, 20), SeasonalArima::new([1, 0, 0]));
    let seasonal = |period: usize| plain.clone().with_season([0, 1, 1], period).fit(&y);
    assert_says(seasonal(12), &["the number of readings is 20", "differences"]);
    assert_says(seasonal(0), &["the period is 0"]);
    assert_says(seasonal(usize::MAX), &["the number of states", "limit"]);
    assert_says(plain.fit(&[0.1; 20]), &["constant"]);
    assert_says(plain.fit(&[None; 20]), &["the number of readings is 0"]);
    assert_says(plain.fit(&[1.0, f64::NAN, 2.0]), &["series", "`None`", "1"]);
    assert_says(plain.fit(&[1e200, 0.0, 1.0, 2.0, 3.0]), &["change its unit"]);
    let line = Vec::from_iter((0..20).map(|k| 0.1 * f64::from(k)));
    assert_says(SeasonalArima::new([0, 1, 1]).fit(&line), &["constant once it is differenced"]);

    let with = |name: &str, values: &[f64]| plain.clone().with_regressor(name, values).fit(&y);
    assert_says(with("price", &line[1..]), &["`price`", "19", "20"]);
    assert_says(with("price", &[f64::INFINITY; 20]), &["`price`", "infinite at component 0"]);
    assert_says(with("ar1", &line), &["`ar1`", "two things"]);
    let fit = with("price", &line).unwrap();
    assert_says(fit.forecast(2, &[]), &["`price`", "future values"]);
    assert_says(fit.forecast(2, &[("cost", &[1.0; 2])]), &["`cost`", "no regressor"]);
    assert_says(fit.forecast(usize::MAX, &[]), &["steps ahead", "limit"]);

    let sum = |parts: Vec<Component>| StructuralModel::new(parts).fit(&y);
    assert_says(sum(vec![Component::dummy_season(0)]), &["`season`", "the period is 0"]);
    assert_says(sum(vec![Component::season(0.0, 1)]), &["`season`", "the period is 0"]);
    assert_says(sum(vec![Component::cycle(0.0, 4.0)]), &["`cycle`", "period is 0"]);
    assert_says(sum(vec![Component::dummy_season(30)]), &["the number of readings is 20"]);
    assert_says(sum(vec![Component::level(), Component::level()]), &["`level`", "two things"]);
    let parts = [Component::level(), Component::dummy_season(2), Component::noise()];
    assert_says(
        StructuralModel::new(parts).fit(&[3.0, -1.0].repeat(6)),
        &["fits the series exactly"],
    );
    assert_says(sum(vec![]), &["needs a component"]);
    let misspelt =
        StructuralModel::new([Component::level()]).with_parameter(Parameter::fixed("lvl", 0.0));
    assert_says(misspelt.fit(&y), &["`lvl`", "no parameter"]);

    let panel = |last: &[f64]| FactorModel::new(1).fit(&[("a", &y[..]), ("b", last)]);
    assert_says(panel(&line[1..]), &["`b`", "19", "20"]);
    assert_says(panel(&[2.0; 20]), &["`b`", "constant"]);
    assert_says(FactorModel::new(1).fit(&[("a", &y)]), &["more than the factors"]);
}

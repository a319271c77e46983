//! Starting from no prior, by `Diffuse` and by the information form.

use std::f64::consts::{FRAC_PI_2, TAU};

use kalmanac::fit::{Diffuse, Likelihood, smooth_diffuse};
use kalmanac::models::Structural;
use kalmanac::prelude::*;
use kalmanac_tests::*;

use crate::models::autodiff::model;

type Models = (LinearMotion<f64, Dyn>, LinearSensor<f64, Dyn, Dyn>);

/// A trend, a cycle, and noise that is twelve uniform numbers less six.
fn seasonal_readings(period: f64, count: u32) -> Vec<f64> {
    let mut seed = 1_u64;
    let mut uniform = || {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (seed >> 11) as f64 / (1_u64 << 53) as f64
    };
    let mut reading = |k: f64| {
        let noise = (0..12).map(|_| uniform()).sum::<f64>() - 6.0;
        20.0 + 0.01 * k + 5.0 * (TAU * k / period).sin() + noise
    };
    (1..=count).map(|k| reading(f64::from(k))).collect()
}

fn seasonal_models(period: f64, harmonics: usize) -> Models {
    let seasons = Structural::seasonal(period, &vec![1e-5; harmonics]).unwrap();
    let (motion, sensor) =
        Structural::trend(1e-3, 1e-8).unwrap().stack(seasons).models::<Dyn>(1.0).unwrap();
    (motion, kalmanac_tests::sensor(sensor.function().matrix().as_slice(), &[1.0]))
}

fn uninformed(size: usize) -> InformationGaussian<f64, Dyn> {
    InformationGaussian::uninformed(DVector::zeros(size)).unwrap()
}

#[test]
fn a_yearly_cycle_in_daily_data_has_the_likelihood_of_least_squares() {
    let readings = seasonal_readings(365.25, 730);
    // By dense generalised least squares in numpy.
    for (harmonics, expected) in [(1, -1009.002997), (2, -1014.015333), (3, -1019.371092)] {
        let (motion, sensor) = seasonal_models(365.25, harmonics);
        let start = Diffuse::unknown(Dyn(2 + 2 * harmonics)).unwrap();
        let steps = readings.iter().map(|&y| (&motion, &sensor, [y]));
        assert_close(&[Likelihood::diffuse(start, steps).unwrap().log()], &[expected], 1e-9);
    }
}

#[test]
fn both_starts_smooth_six_harmonics_of_weekly_data() {
    let ((motion, sensor), readings) = (seasonal_models(52.18, 6), seasonal_readings(52.18, 156));
    let steps = || readings.iter().map(|&y| (&motion, &sensor, [y]));
    let diffuse = smooth_diffuse(Diffuse::unknown(Dyn(14)).unwrap(), steps()).unwrap();
    let run = filter_series(&Kf, uninformed(14), steps()).unwrap();
    let smoothed = run.trajectory().smooth().unwrap();
    // By dense generalised least squares in numpy.
    assert_close(&[diffuse.smoothed[0].mean()[0], smoothed[0].mean()[0]], &[20.020365; 2], 1e-7);
    assert_same(run.trajectory().belief(), &diffuse.smoothed[156], 1e-7);
}

#[test]
fn the_information_form_keeps_what_is_too_faint_to_solve_yet() {
    let ((motion, sensor), readings) = (seasonal_models(365.25, 4), seasonal_readings(365.25, 400));
    let steps = || readings.iter().map(|&y| (&motion, &sensor, [y]));
    let expected = smooth_diffuse(Diffuse::unknown(Dyn(10)).unwrap(), steps()).unwrap();
    let beliefs = filter_stream(&Kf, uninformed(10), steps()).map(|step| step.unwrap().belief);
    let beliefs: Vec<_> = beliefs.collect();
    // Ten readings determine it in exact arithmetic, but not to one digit.
    assert!(!beliefs[11].is_determined() && expected.filtered[12].is_none());
    assert_same(&beliefs[399], &expected.smoothed[400], 1e-7);
}

#[test]
fn gaps_among_the_first_quarters_do_not_make_rounding_a_reading() {
    let (sin, cos) = FRAC_PI_2.sin_cos();
    let transition =
        [[1.0, 0.0, 0.0, 0.0], [0.0, cos, sin, 0.0], [0.0, -sin, cos, 0.0], [0.0, 0.0, 0.0, -1.0]];
    let noise = DMatrix::from_diagonal(&dvector![0.1, 0.01, 0.01, 0.01]);
    let motion = motion(transition.as_flattened(), noise.as_slice());
    let sensor = sensor(&[1.0, 1.0, 0.0, 1.0], &[1.0]);
    let readings = [13.0, f64::NAN, 8.0, f64::NAN, 12.0, 11.0, 7.0, 9.0, 14.0, 10.0, 8.0, 9.0];
    let steps = || readings.map(|y| (&motion, &sensor, NanAsMissing([y])));

    // By a filter in 300 digits, from a variance of 10¹⁰⁰.
    let diffuse = smooth_diffuse(Diffuse::unknown(Dyn(4)).unwrap(), steps()).unwrap();
    assert_close(&[diffuse.log_likelihood], &[-15.1975391973], 1e-11);
    assert_close(&[diffuse.smoothed[12].mean()[0]], &[10.10873079], 1e-9);
    let run = filter_series(&Kf, uninformed(4), steps()).unwrap();
    for (k, smoothed) in run.trajectory().smooth().unwrap().iter().enumerate() {
        assert_same(smoothed, &diffuse.smoothed[k], 1e-12);
        assert_eq!(run.trajectory()[k].is_determined(), diffuse.filtered[k].is_some());
    }
}

#[test]
fn unix_time_is_a_regressor_like_any_other() {
    let (still, mut random) = (motion(&IDENTITY, &[0.0; 4]), Random::new(1));
    // Seconds, a day and a second apart; and milliseconds, of which the first tell too little.
    for (epoch, gap, count) in [(1.7e9, 86400.0, 30), (1.7e9, 1.0, 30), (1.7e12, 1.0, 1500)] {
        let centred: Vec<_> =
            (0..count).map(|k| f64::from(k) - f64::from(count - 1) / 2.0).collect();
        let readings: Vec<_> = centred.iter().map(|k| 3.0 + 0.1 * k + random.normal()).collect();
        let squares: f64 = centred.iter().map(|k| k * k).sum();
        let slope = centred.iter().zip(&readings).map(|(k, y)| k * y).sum::<f64>() / squares / gap;
        let expected = [slope, squares.sqrt().recip() / gap];

        // The times themselves are this uncertain beside their spread, and each reading rounds
        // anew.
        let tolerance = 1e-12 + f64::EPSILON * epoch * expected[1] * f64::from(count);
        let steps = || {
            let at = |(k, &y): (&f64, _)| (&still, sensor(&[1.0, epoch + gap * k], &[1.0]), [y]);
            centred.iter().zip(&readings).map(at)
        };
        let diffuse = smooth_diffuse(Diffuse::unknown(Dyn(2)).unwrap(), steps()).unwrap().smoothed;
        let run = filter_series(&Kf, uninformed(2), steps()).unwrap();
        let (last, first) = (run.trajectory().belief(), &run.trajectory().smooth().unwrap()[0]);
        for (mean, deviations) in [
            (diffuse[0].mean(), diffuse[0].std_devs()),
            (last.mean(), last.std_devs()),
            (first.mean(), first.std_devs()),
        ] {
            assert_close(
                &[mean[1] / expected[0], deviations[1] / expected[1]],
                &[1.0; 2],
                tolerance,
            );
        }
    }
}

#[test]
fn a_gate_works_on_what_is_determined_while_the_rest_is_not() {
    let (walk, gate) = (motion(&IDENTITY, &[0.01, 0.0, 0.0, 0.01]), Gated::new(Kf, 0.999).unwrap());
    for (sin, cos) in [0.0, 0.7].map(f64::sin_cos) {
        let (sensor, mut belief) = (sensor(&[cos, sin], &[1.0]), uninformed(2));
        for k in 0..=20 {
            Kf.predict(&mut belief, &walk).unwrap();
            let reading = if k < 20 { 5.0 + 0.1 * f64::from(k % 3) } else { 1000.0 };
            let innovation = gate.update(&mut belief, &sensor, &[reading]).unwrap();
            assert_eq!(innovation.is_rejected(), k == 20);
            assert_eq!(innovation.degrees_of_freedom(), usize::from(k > 0));
        }
        // By the scalar recursion in Python.
        assert_close(&[cos * belief.mean()[0] + sin * belief.mean()[1]], &[5.094879], 1e-7);
        let expected = Kf.expect(&belief, &sensor).unwrap().reading().unwrap();
        assert!(expected.is_determined() && !belief.is_determined());
    }
}

#[test]
fn an_iterated_update_makes_a_first_fix() {
    const ANCHORS: [[f64; 2]; 4] = [[0.0, 0.0], [10.0, 0.0], [0.0, 8.0], [10.0, 8.0]];
    model!(Ranges: U3 => U4, |x| Vector4::from(ANCHORS.map(|a| (x[0] - a[0]).hypot(x[1] - a[1]))));
    let sensor = Sensor::new(Ranges, Noise::from_std_devs([0.05; 4]).unwrap());
    let iterated = Iterated::new(Ekf, Iterations::default());
    each_filter!(
        [iterated, Gated::new(iterated, 0.99).unwrap(), Robust::huber(iterated, 5.0).unwrap()],
        |filter| {
            // The third state is never read.
            let mut belief = InformationGaussian::uninformed(vector![1.0, 6.0, 9.0]).unwrap();
            filter.update(&mut belief, &sensor, &[7.3, 3.55, 9.2, 6.75]).unwrap();
            // By scipy's least_squares.
            assert_close(belief.mean().as_slice(), &[7.00981163, 1.97070636, 9.0], 1e-7);
        }
    );
}

#[test]
fn a_state_that_the_motion_forgets_costs_no_reading() {
    // Both states become their weighted sum, so the direction (4, -3) is gone before it is read.
    let (motion, sensor) = (motion(&[0.3, 0.4, 0.6, 0.8], &IDENTITY), sensor(&[1.0, 0.0], &[1.0]));
    let steps = || [2.0, 1.0, 4.0].map(|y| (&motion, &sensor, [y]));
    let vague = belief::<f64, SquareRoot>(&[0.0; 2], &[1e16, 0.0, 0.0, 1e16]);
    let limit = filter_series(&Kf, vague, steps()).unwrap();

    let likelihood = Likelihood::diffuse(Diffuse::unknown(Dyn(2)).unwrap(), steps()).unwrap();
    assert_close(&[likelihood.log()], &[limit.log_likelihood() + 0.5 * 1e16_f64.ln()], 1e-7);
    assert_says(smooth_diffuse(Diffuse::unknown(Dyn(2)).unwrap(), steps()), &["nothing is known"]);

    let run = filter_series(&Kf, uninformed(2), steps()).unwrap();
    let (smoothed, expected) =
        (run.trajectory().smooth().unwrap(), limit.trajectory().smooth().unwrap());
    assert!(!smoothed[0].is_determined());
    assert!(run.trajectory().lag_one_covariances(&smoothed).unwrap()[0][0].is_infinite());
    (1..=3).for_each(|k| assert_same(&smoothed[k], &expected[k], 1e-6));
}

#[test]
fn an_undetermined_belief_can_be_replaced_in_a_trajectory() {
    let (line, sensor) = (motion(&CV, &[0.25, 0.5, 0.5, 1.0]), sensor(&[1.0, 0.0], &[0.1]));
    let readings = [0.0, 1.0, 3.0, 4.5];
    let mut track = Trajectory::new(uninformed(2));
    for reading in readings {
        track.predict(&Kf, &line).unwrap();
        let mut contribution = uninformed(2);
        Kf.update(&mut contribution, &sensor, &[reading]).unwrap();
        contribution.fuse(track.belief()).unwrap();
        track.update_to(contribution).unwrap();
    }
    let steps = readings.map(|y| (&line, &sensor, [y]));
    let vague = belief::<f64, SquareRoot>(&[0.0; 2], &[1e14, 0.0, 0.0, 1e14]);
    let expected = filter_series(&Kf, vague, steps).unwrap().trajectory().smooth().unwrap();
    for (smoothed, expected) in track.smooth().unwrap().iter().zip(&expected) {
        assert_same(smoothed, expected, 1e-7);
    }
}

#[test]
fn a_diffuse_angle_is_read_the_short_way_round() {
    let (still, compass) = (motion(&IDENTITY, &[0.0; 4]), sensor(&[1.0, 0.0], &[0.01]));
    let prior = belief::<f64, kalmanac::Covariance>(&[0.0; 2], &[0.0; 4]).with_angle(0).unwrap();
    let (mut diffuse, compass) =
        (Diffuse::partly(prior, [0, 1]).unwrap(), compass.with_angle(0).unwrap());
    for reading in [3.0, -3.1] {
        diffuse.predict(&still).unwrap();
        diffuse.update(&compass, &[reading]).unwrap();
    }
    diffuse.update(&sensor(&[0.0, 1.0], &[1.0]), &[7.0]).unwrap();
    let mean = [(TAU - 0.1) / 2.0, 7.0];
    assert_belief(diffuse.belief().unwrap(), &mean, &[0.005, 0.0, 0.0, 1.0], 1e-14);
}

#[test]
fn exact_readings_fix_diffuse_states_once() {
    let mut diffuse = Diffuse::<f64, Dyn>::unknown(Dyn(3)).unwrap();
    diffuse.update(&sensor(&[1.0, 0.0, 0.0], &[4.0]), &[1.0]).unwrap();
    diffuse.update(&sensor(&[0.3, 0.7, 0.0], &[0.0]), &[1.0]).unwrap();
    let before = diffuse.clone();
    assert_says(diffuse.update(&sensor(&[0.9, 2.1, 0.0], &[0.0]), &[4.0]), &["singular"]);
    assert_eq!(diffuse, before);
    diffuse.update(&sensor(&[0.0, 0.0, 2.0, 1.0, 0.0, 0.0], &[0.0; 4]), &[6.0, 8.0]).unwrap();
    assert_belief(diffuse.belief().unwrap(), &[8.0, -2.0, 3.0], &[0.0; 9], 1e-14);
}

#[test]
fn information_that_nears_certainty_is_refused_and_not_forgotten() {
    // With no noise, the difference of the states halves at each step while their sum stays.
    let (shrink, mut belief) = (
        motion(&[0.75, 0.25, 0.25, 0.75], &[0.0; 4]),
        belief::<f64, Information>(&[0.0; 2], &IDENTITY),
    );
    let refusal = (0..60).find_map(|_| Kf.predict(&mut belief, &shrink).err());
    assert_says(refusal.map_or(Ok(()), Err), &["information form"]);
    assert_close(belief.covariance().as_slice(), &[0.5; 4], 1e-6);
}

#[test]
fn the_likelihood_of_a_large_model_is_the_sum_of_its_steps_determined_or_not() {
    let trend = || Structural::trend(0.3, 1e-3).unwrap();
    let season = || Structural::seasonal(17.0, &[0.01; 8]).unwrap();
    let mut random = Random::new(5);
    // The same season twice can never be told apart, and a far level costs a draft its digits.
    for (model, level, count, is_determined) in [
        (trend().stack(season()), 0.0, 90, true),
        (trend().stack(season()), 0.0, 34, true),
        (trend().stack(season()), 1e9, 60, true),
        (trend().stack(season()), 0.0, 15, false),
        (season().stack(season()), 0.0, 90, false),
    ] {
        let (motion, sensor) = model.models::<Dyn>(0.5).unwrap();
        let values = random.matrix(count, 1);
        let series = Vec::from_iter((0..count).map(|k| (k % 7 != 3).then(|| level + values[k])));
        let start = Diffuse::unknown(Dyn(model.size())).unwrap();
        let (mut belief, mut sum) = (start.clone(), 0.0);
        for reading in &series {
            belief.predict(&motion).unwrap();
            sum += belief.update(&sensor, reading).unwrap().log();
        }
        let whole = Likelihood::diffuse(start, series.iter().map(|y| (&motion, &sensor, y)));
        assert_eq!(belief.belief().is_ok(), is_determined);
        assert_close(&[whole.unwrap().log()], &[sum], 1e-11);
    }
}

//! Drawn paths, smoothed disturbances and correlated noise, against one dense Gaussian.

use kalmanac::fit::{Diffuse, filter_diffuse, smooth_disturbances};
use kalmanac::models::Correlated;
use kalmanac::prelude::*;
use kalmanac_tests::*;

/// A path is linear in its normal numbers, so one for each gives the mean and the covariance.
fn moments(
    draw: impl Fn(&mut dyn FnMut() -> f64) -> Vec<DVector<f64>>,
) -> (DVector<f64>, DMatrix<f64>) {
    let path = |which: usize| {
        let mut used = 0;
        let states = draw(&mut || {
            used += 1;
            f64::from(used == which)
        });
        (DVector::from(Vec::from_iter(states.iter().flatten().copied())), used)
    };
    let (mean, used) = path(0);
    let offsets = (1..=used).map(|which| path(which).0 - &mean);
    let covariance = offsets.map(|offset| &offset * offset.transpose()).sum();
    (mean, covariance)
}

/// A problem with gaps, in which `singular` process noise has rank one and one reading is exact.
fn problem(seed: u64, singular: bool) -> Problem {
    let (mut problem, mut random) = (Problem::new(seed, 3, 2, 5), Random::new(seed));
    for step in problem.steps.iter_mut().filter(|_| singular) {
        let [process, sensor] = [3, 2].map(|n| Noise::from_factor(random.matrix(n, 1)).unwrap());
        step.motion = Motion::new(step.motion.function().clone(), process);
        step.sensor = Sensor::new(step.sensor.function().clone(), sensor);
    }
    if singular {
        let flat = Noise::from_factor(random.matrix(3, 1)).unwrap();
        problem.prior = Gaussian::around(random.vector(3), &flat).unwrap();
    }
    problem
}

#[test]
fn drawn_paths_have_the_joint_distribution() {
    for (seed, singular) in [(1, false), (2, true), (3, true), (4, true)] {
        let problem = problem(seed, singular);
        let (mean, covariance, _) = problem.dense(5);
        all_forms!(|F| each_filter!([Kf, Ukf::default()], |filter| {
            let Ok(prior) = problem.prior.convert::<F>() else { continue };
            let run = filter_series(&filter, prior, problem.series()).unwrap();
            let found = moments(|normal| run.trajectory().draw(normal).unwrap());
            assert_close(found.0.as_slice(), mean.as_slice(), 1e-8);
            assert_close(found.1.as_slice(), covariance.as_slice(), 1e-8);
        }));
    }
}

#[test]
fn paths_are_drawn_from_no_prior() {
    let mut problem = problem(5, false);
    problem.steps[0].reading.fill(None);
    let run = filter_diffuse(Diffuse::unknown(Dyn(3)).unwrap(), problem.series()).unwrap();
    let unknown = InformationGaussian::uninformed(DVector::zeros(3)).unwrap();
    let other = filter_series(&Kf, unknown, problem.series()).unwrap();
    let short = filter_diffuse(Diffuse::unknown(Dyn(3)).unwrap(), problem.series().take(1));
    assert_says(short.unwrap().draw(|| 0.0), &["nothing is known"]);
    // The standard prior's information is taken out again.
    problem.prior = Gaussian::new(DVector::zeros(3), DMatrix::identity(3, 3)).unwrap();
    let (mean, covariance, _) = problem.dense(5);
    let information = covariance.try_inverse().unwrap();
    let own = DMatrix::from_fn(18, 18, |i, j| f64::from(i == j && i < 3));
    let covariance = (&information - own).try_inverse().unwrap();
    let mean = &covariance * information * mean;
    for found in [
        moments(|normal| run.draw(normal).unwrap()),
        moments(|normal| other.trajectory().draw(normal).unwrap()),
    ] {
        assert_close(found.0.as_slice(), mean.as_slice(), 1e-6);
        assert_close(found.1.as_slice(), covariance.as_slice(), 1e-6);
    }
}

#[test]
fn a_path_with_no_prior_and_no_noise_is_a_fitted_line() {
    let (trend, gauge) = (motion(&[1.0, 1.0, 0.0, 1.0], &[0.0; 4]), sensor(&[1.0, 0.0], &[1.0]));
    let steps = [[None], [Some(1.0)], [Some(4.0)]].map(|y| (&trend, &gauge, y));
    let run = filter_diffuse(Diffuse::unknown(Dyn(2)).unwrap(), steps).unwrap();
    let (mean, covariance) = moments(|normal| run.draw(normal).unwrap());
    // Each level and slope, by the two readings.
    let weights = dmatrix![
        3.0, -2.0; -1.0, 1.0;
        2.0, -1.0; -1.0, 1.0;
        1.0, 0.0; -1.0, 1.0;
        0.0, 1.0; -1.0, 1.0
    ];
    assert_close(mean.as_slice(), (&weights * dvector![1.0, 4.0]).as_slice(), 1e-12);
    assert_close(covariance.as_slice(), (&weights * weights.transpose()).as_slice(), 1e-12);
}

#[test]
fn a_state_that_doubles_is_drawn_beside_one_that_is_read_late() {
    const STEPS: i32 = 20;
    let doubles = motion(&[2.0, 0.0, 0.0, 1.0], &[0.0; 4]);
    let both = sensor(&IDENTITY, &IDENTITY);
    let reading = |k: i32| [Some(f64::from(k).sin()), (k == STEPS).then_some(7.0)];
    let steps = (1..=STEPS).map(|k| (&doubles, &both, reading(k)));
    let run = filter_diffuse(Diffuse::unknown(Dyn(2)).unwrap(), steps).unwrap();
    let (mean, covariance) = moments(|normal| run.draw(normal).unwrap());
    // Least squares for the last state, of which each earlier one is this share.
    let share = |k: i32| 2.0_f64.powi(k - STEPS);
    let variance = (1..=STEPS).map(|k| share(k).powi(2)).sum::<f64>().recip();
    let last = variance * (1..=STEPS).map(|k| share(k) * f64::from(k).sin()).sum::<f64>();
    for (i, k) in (0..=STEPS).enumerate() {
        assert_close(&[mean[2 * i] / share(k), mean[2 * i + 1]], &[last, 7.0], 1e-9);
        let variances = [covariance[(2 * i, 2 * i)] / share(k).powi(2), covariance[(2 * i + 1, 1)]];
        assert_close(&variances, &[variance, 1.0], 1e-9);
    }
}

#[test]
fn no_path_is_drawn_through_a_state_that_was_forgotten_unread() {
    let (delay, gauge) =
        (motion(&[0.0, 1.0, 0.0, 0.0], &[0.0, 0.0, 0.0, 1.0]), sensor(&[0.0, 1.0], &[1.0]));
    let steps = [[1.0], [2.0], [3.0]].map(|y| (&delay, &gauge, y));
    let run = filter_diffuse(Diffuse::unknown(Dyn(2)).unwrap(), steps).unwrap();
    let unknown = InformationGaussian::uninformed(DVector::zeros(2)).unwrap();
    let other = filter_series(&Kf, unknown, steps).unwrap();
    for path in [run.draw(|| 0.0), other.trajectory().draw(|| 0.0)] {
        assert_says(path, &["at step 1", "nothing is known", "component 0"]);
    }
}

#[test]
fn a_path_goes_through_angles_and_changes_of_size() {
    let start = belief::<f64, SquareRoot>(&[3.1], &[0.01]).with_angle(0).unwrap();
    let mut track = Trajectory::new(start);
    track.clone_states([0]).unwrap();
    Kf.predict_on(&mut track, [0], &motion(&[1.0], &[0.01])).unwrap();
    let compass = sensor(&[1.0], &[0.0]).with_angle(0).unwrap();
    Kf.update_on(&mut track, [0], &compass, &[wrap_angle(3.3)]).unwrap();
    let (mean, covariance) = moments(|normal| track.draw(normal).unwrap());
    assert_close(mean.as_slice(), &[3.2, 3.2, 3.2, 3.3, 3.2].map(wrap_angle), 1e-12);
    assert_close(covariance.column(0).as_slice(), &[0.005, 0.005, 0.005, 0.0, 0.005], 1e-12);
    assert_says(track.draw(|| f64::NAN), &["at step 2", "drawn state"]);
}

#[test]
fn disturbances_are_those_of_the_smoothed_states() {
    for (seed, singular) in [(1, false), (2, true), (3, true)] {
        let problem = problem(seed, singular);
        let (mean, covariance, _) = problem.dense(5);
        let found = smooth_disturbances(problem.prior.clone(), problem.series()).unwrap();
        for (k, (step, found)) in problem.steps.iter().zip(&found).enumerate() {
            let (f, h) = (step.motion.function(), step.sensor.function());
            let mut map = DMatrix::zeros(5, 18);
            map.view_mut((0, 3 * k), (3, 3)).copy_from(&-f.matrix());
            map.view_mut((0, 3 * k + 3), (3, 3)).fill_with_identity();
            map.view_mut((3, 3 * k + 3), (2, 3)).copy_from(&-h.matrix());
            let (moved, spread) = (&map * &mean, &map * &covariance * map.transpose());
            let process = moved.rows(0, 3) - f.offset();
            assert!((found.process.mean() - &process).amax() < 1e-8);
            assert!((found.process.covariance() - spread.view((0, 0), (3, 3))).amax() < 1e-8);
            for (i, y) in step.reading.iter().enumerate().filter_map(|(i, y)| Some((i, (*y)?))) {
                let (noise, variance) = (y - h.offset()[i] + moved[3 + i], spread[(3 + i, 3 + i)]);
                let standard = noise / (step.sensor.noise().variances()[i] - variance).sqrt();
                let got = [found.sensor.mean()[i], found.sensor_residuals[i].unwrap()];
                assert_close(&got, &[noise, standard], 1e-7);
            }
        }
        assert_eq!(found[2].sensor_residuals, [None; 2]);
    }
}

#[test]
fn a_disturbance_far_below_the_state_keeps_its_digits() {
    let (walk, compass) = (motion(&[1.0], &[1e-20]), sensor(&[1.0], &[1.0]).with_angle(0).unwrap());
    let steps = [[3.0], [wrap_angle(3.4)]].map(|y| (&walk, &compass, y));
    let found = smooth_disturbances(Diffuse::unknown(Dyn(1)).unwrap(), steps).unwrap();
    assert_belief(&found[1].process, &[0.2e-20], &[1e-20], 1e-9);
    assert_eq!(found[1].process_residuals, [None]);
    assert_belief(&found[1].sensor, &[0.2], &[0.5], 1e-12);
    let prior = belief::<f64, kalmanac::Covariance>(&[0.0], &[1.0]);
    let bad = smooth_disturbances(prior, [(&walk, &compass, [f64::NAN])]);
    assert_says(bad, &["at step 1", "reading"]);
}

#[test]
fn correlated_noise_is_that_of_a_wider_state() {
    for (rank, is_after) in [(5, true), (5, false), (2, true), (3, false)] {
        let (mut random, given) = (Random::new(rank as u64), Problem::new(9, 3, 2, 6));
        let (Step { motion, sensor, .. }, factor) = (&given.steps[0], random.matrix(5, rank));
        let (f, h, whole) = (motion.function(), sensor.function(), &factor * factor.transpose());
        let noise =
            |first, size| Noise::from_factor(factor.rows(first, size).into_owned()).unwrap();
        let pair = if is_after { Correlated::after_reading } else { Correlated::before_reading };
        let cross = whole.view((0, 3), (3, 2)).into_owned();
        let (motion, sensor) =
            (Motion::new(f.clone(), noise(0, 3)), Sensor::new(h.clone(), noise(3, 2)));
        assert_says(pair(motion.clone(), sensor.clone(), &(&cross * 1e3)), &["semidefinite"]);
        let model = pair(motion, sensor, &cross).unwrap();

        // The state is `[x, v, w]`, and `v` moves `x` in the next step or in this one.
        let (mut transition, mut shocks) = (DMatrix::zeros(8, 8), factor.insert_rows(0, 3, 0.0));
        transition.view_mut((0, 0), (3, 3)).copy_from(f.matrix());
        match is_after {
            true => transition.view_mut((0, 3), (3, 3)).fill_with_identity(),
            false => (0..3).for_each(|i| shocks.set_row(i, &shocks.row(i + 3).into_owned())),
        }
        let mut observation = h.matrix().clone().insert_columns(3, 5, 0.0);
        observation.view_mut((0, 6), (2, 2)).fill_with_identity();
        let moves = LinearMap::new(transition).unwrap();
        let moves = moves.with_offset(f.offset().clone().insert_rows(3, 5, 0.0)).unwrap();
        let reads = LinearMap::new(observation).unwrap().with_offset(h.offset()).unwrap();
        let motion = Motion::new(moves, Noise::from_factor(&shocks).unwrap());
        let sensor = Sensor::new(reads, Noise::zero(Dyn(2)));
        let mut covariance = &shocks * shocks.transpose() * f64::from(is_after);
        covariance.view_mut((0, 0), (3, 3)).copy_from(&given.prior.covariance());
        let mean = given.prior.mean().clone().insert_rows(3, 5, 0.0);
        let step =
            |step: &Step| Step { motion: motion.clone(), sensor: sensor.clone(), ..step.clone() };
        let steps = given.steps.iter().map(step).collect();
        let wide = Problem { prior: Gaussian::new(mean, covariance).unwrap(), steps };

        let (mut track, mut log) = (Trajectory::new(given.prior.clone()), 0.0);
        if is_after {
            track.predict(&Kf, &model.motion(&[None::<f64>; 2]).unwrap()).unwrap();
        }
        for Step { reading, .. } in &given.steps {
            log += Kf.update(&mut track, model.sensor(), reading).unwrap().log_likelihood();
            track.predict(&Kf, &model.motion(reading).unwrap()).unwrap();
        }
        let (mean, covariance, expected) = wide.dense(6);
        assert_close(&[log], &[expected], 1e-9);
        for (k, smoothed) in track.smooth().unwrap().iter().enumerate().take(7) {
            assert!((smoothed.mean() - mean.rows(8 * k, 3)).amax() < 1e-7, "{rank}, {k}");
            assert!(
                (smoothed.covariance() - covariance.view((8 * k, 8 * k), (3, 3))).amax() < 1e-7
            );
        }
    }
}

/// The level of exponential smoothing, which keeps half of each shock.
fn exponential_smoothing() -> Correlated<f64, Dyn, Dyn> {
    Correlated::after_reading(motion(&[1.0], &[0.25]), sensor(&[1.0], &[1.0]), &dmatrix![0.5])
        .unwrap()
}

#[test]
fn an_outlier_does_not_reach_the_state_through_correlated_noise() {
    let model = exponential_smoothing();
    let mut level = belief::<f64, SquareRoot>(&[10.0], &[0.0]);
    let gated = Gated::new(Kf, 0.999).unwrap();
    let (apart, robust) =
        (Gated::per_component(Kf, 0.999).unwrap(), Robust::huber(Kf, 2.0).unwrap());
    let refusals = [
        gated.update(&mut level, model.sensor(), &[1000.0]),
        apart.update(&mut level, model.sensor(), &[1000.0]),
        robust.update(&mut level, model.sensor(), &[1000.0]),
    ];
    assert_eq!(refusals, [const { Err(Error::CorrelatedOutlier) }; 3]);
    let (innovation, next) = model.update(&gated, &mut level, &[1000.0]).unwrap();
    Kf.predict(&mut level, &next).unwrap();
    assert!(innovation.is_rejected());
    assert_belief(&level, &[10.0], &[0.25], 1e-14);
}

/// Against the joint Gaussian of the next state and the reading.
#[test]
fn correlated_noise_follows_a_gate_on_components_and_a_robust_loss() {
    let (f, h, p, q) = (0.9, dvector![1.0, -2.0], 0.5, 0.8);
    let (r, cross) = (dmatrix![1.0, 0.6; 0.6, 2.0], dmatrix![0.5, -0.3]);
    let both = sensor(h.as_slice(), r.as_slice());
    let model = Correlated::after_reading(motion(&[f], &[q]), both, &cross).unwrap();
    let (prior, y) = (belief::<f64, SquareRoot>(&[0.0], &[p]), dvector![0.7, 60.0]);
    let shared = h.transpose() * (f * p) + &cross;
    let assert_next = |mut belief, next, inverse: DMatrix<f64>| {
        Kf.predict(&mut belief, &next).unwrap();
        let variance = f * f * p + q - (&shared * &inverse).dot(&shared);
        assert_belief(&belief, &[(&shared * inverse * &y)[0]], &[variance], 1e-6);
    };

    let (gated, mut belief) = (Gated::per_component(Kf, 0.999).unwrap(), prior.clone());
    let next = model.update(&gated, &mut belief, &y).unwrap().1;
    assert_next(belief, next, dmatrix![1.0 / (p + 1.0), 0.0; 0.0, 0.0]);

    // Huber's estimate is the Gaussian one with each whitened variance raised to `|e| / 1.345`.
    let (robust, mut belief) = (Robust::huber(Kf, 1.345).unwrap(), prior);
    let next = model.update(&robust, &mut belief, &y).unwrap().1;
    let root = r.cholesky().unwrap().l();
    let errors = root.solve_lower_triangular(&(&y - &h * belief.mean()[0])).unwrap();
    let widened = DMatrix::from_diagonal(&errors.map(|e| (e.abs() / 1.345).max(1.0)));
    let outcome = &h * h.transpose() * p + &root * widened * root.transpose();
    assert_next(belief, next, outcome.try_inverse().unwrap());
}

#[test]
fn correlated_noise_takes_an_angle_the_short_way() {
    let compass = sensor(&[1.0], &[1.0]).with_angle(0).unwrap();
    let model =
        Correlated::after_reading(motion(&[1.0], &[0.25]), compass, &dmatrix![0.5]).unwrap();
    assert_says(model.motion(&[0.0]), &["motion_near"]);
    let next = model.motion_near(&dvector![3.0], &[wrap_angle(3.2)]).unwrap();
    assert_close(next.function().apply(&dvector![3.0]).as_slice(), &[3.1], 1e-14);
}

//! Series and smoothers on hard inputs.

use kalmanac::Covariance;
use kalmanac::prelude::*;
use kalmanac_tests::*;

use crate::promises::allocation::allocations;

/// Smooths `readings`, the first of which updates the prior.
fn smooth<F: Form>(
    filter: &impl AnyFilter,
    prior: Belief<f64, Dyn, F>,
    motions: &[LinearMotion<f64, Dyn>],
    sensor: &LinearSensor<f64, Dyn, Dyn>,
    readings: &[f64],
) -> Vec<Belief<f64, Dyn, F>> {
    let mut track = Trajectory::new(prior);
    filter.update(&mut track, sensor, &readings[..1]).unwrap();
    for (motion, reading) in motions.iter().cycle().zip(&readings[1..]) {
        track.predict(filter, motion).unwrap();
        filter.update(&mut track, sensor, &[*reading]).unwrap();
    }
    track.smooth().unwrap()
}

fn assert_survives_a_vague_prior<F: Form>(filter: &impl AnyFilter, variance: f64) {
    let prior = belief::<f64, F>(&[0.0; 2], &[variance, 0.0, 0.0, variance]);
    let smoothed = smooth(
        filter,
        prior,
        &[motion(&CV, &[0.0; 4])],
        &sensor(&[1.0, 0.0], &[0.01]),
        &[0.0, 1.0, 3.0],
    );
    assert_belief(&smoothed[0], &[-1.0 / 6.0, 1.5], &[1.0 / 120.0, -0.005, -0.005, 0.005], 1e-3);
}

#[test]
fn a_vague_prior_does_not_ruin_the_smoother() {
    each!(|filter, F| assert_survives_a_vague_prior::<F>(&filter, 1e10));
    each_form!([SquareRoot, Information], |F| each_filter!(
        |filter| assert_survives_a_vague_prior::<F>(&filter, 1e14)
    ));
}

#[test]
fn smoother_honours_control_input() {
    let pushed = motion(&[1.0], &[1.0]).controlled(&dmatrix![1.0], &dvector![10.0]).unwrap();
    all_forms!(|F| each_filter!(|filter| {
        let smoothed = smooth::<F>(
            &filter,
            belief(&[0.0], &[1.0]),
            std::slice::from_ref(&pushed),
            &sensor(&[1.0], &[1.0]),
            &[0.0, 10.0],
        );
        assert_close(&[smoothed[0].mean()[0], smoothed[0].covariance()[0]], &[0.0, 0.4], 1e-14);
    }));
}

#[test]
fn a_varying_model_is_not_off_by_one() {
    let motions = [motion(&[2.0], &[1.0]), motion(&[3.0], &[2.0])];
    all_forms!(|F| each_filter!(|filter| {
        let smoothed = smooth::<F>(
            &filter,
            belief(&[0.0], &[1.0]),
            &motions,
            &sensor(&[1.0], &[1.0]),
            &[1.0, 2.0, 9.0],
        );
        assert_belief(&smoothed[0], &[27.0 / 26.0], &[5.0 / 26.0], 1e-14);
        assert_belief(&smoothed[1], &[34.0 / 13.0], &[3.0 / 13.0], 1e-14);
        assert_belief(&smoothed[2], &[112.0 / 13.0], &[35.0 / 39.0], 1e-14);
    }));
}

#[test]
fn a_singular_prediction_smooths() {
    each!(|filter, F| {
        let prior = belief::<f64, F>(&[0.0, 1.0], &[1.0, 0.0, 0.0, 0.0]);
        let smoothed = smooth(
            &filter,
            prior,
            &[motion(&CV, &[0.0; 4])],
            &sensor(&[1.0, 0.0], &[1.0]),
            &[1.0, 3.0],
        );
        assert_belief(&smoothed[0], &[1.0, 1.0], &[1.0 / 3.0, 0.0, 0.0, 0.0], 1e-14);
        assert_belief(&smoothed[1], &[2.0, 1.0], &[1.0 / 3.0, 0.0, 0.0, 0.0], 1e-14);
    });
}

#[test]
fn smoothing_goes_the_short_way_round() {
    all_forms!(|F| each_filter!(|filter| {
        let mut track = Trajectory::new(belief::<f64, F>(&[3.1], &[0.01]).with_angle(0).unwrap());
        track.predict(&filter, &motion(&[1.0], &[0.0])).unwrap();
        filter
            .update(&mut track, &sensor(&[1.0], &[0.01]).with_angle(0).unwrap(), &[-3.0])
            .unwrap();
        assert_belief(&track.smooth().unwrap()[0], &[-3.091593], &[0.005], 1e-6);
    }));
}

#[test]
fn fixed_lag_gives_each_estimate_once() {
    each!(|filter, F| {
        let (walk, sensor) = (motion(&[1.0], &[1.0]), sensor(&[1.0], &[1.0]));
        let mut smoother = FixedLag::new(belief::<f64, F>(&[0.0], &[1.0]), 1).unwrap();
        filter.update(&mut smoother, &sensor, &[1.0]).unwrap();
        assert_eq!(smoother.lagged().unwrap(), None);
        for (reading, mean, variance) in [(3.0, 1.0, 0.4), (7.0, 41.0 / 13.0, 6.0 / 13.0)] {
            smoother.predict(&filter, &walk).unwrap();
            filter.update(&mut smoother, &sensor, &[reading]).unwrap();
            assert_belief(&smoother.lagged().unwrap().unwrap(), &[mean], &[variance], 1e-14);
        }
        let [last] = &smoother.pending().unwrap()[..] else { panic!("one estimate is owed") };
        assert_belief(last, &[66.0 / 13.0], &[8.0 / 13.0], 1e-14);
    });
}

#[test]
fn streams_and_fixed_lags_run_in_constant_memory() {
    let (walk, sensor) = (
        ConstantVelocity::line(1.0).unwrap().over(1.0).unwrap(),
        sensors::position(U2, [0], Noise::from_variances([1.0]).unwrap()).unwrap(),
    );
    let prior = Gaussian::new(Vector2::zeros(), Matrix2::identity()).unwrap();
    let steps = || (0..200).map(|k| (&walk, &sensor, f64::from(k).sin()));
    let expected = filter_series(&Kf, prior.clone(), steps()).unwrap().log_likelihood();
    let streams = || {
        assert_eq!(log_likelihood(&Kf, prior.clone(), steps()).unwrap(), expected);
        let total: f64 = filter_stream(&Kf, prior.clone(), steps())
            .map(|step| step.unwrap().innovation.log_likelihood())
            .sum();
        assert_eq!(total, expected);
    };
    assert_eq!(allocations(streams), 0);

    let mut smoother = FixedLag::new(prior.clone(), 5).unwrap();
    let mut run = || {
        steps().for_each(|_| assert!(smoother.predict(&Kf, &walk).and(smoother.lagged()).is_ok()))
    };
    run();
    assert_eq!(allocations(run), 0);
}

#[test]
fn an_error_names_its_step_and_keeps_those_before() {
    let (walk, sensor, prior) =
        (motion(&[1.0], &[1.0]), sensor(&[1.0], &[1.0]), belief::<f64, Covariance>(&[0.0], &[1.0]));
    let steps = [1.0, 2.0, f64::NAN, 4.0].map(|y| (&walk, &sensor, [y]));
    let interrupted = filter_series(&Kf, prior.clone(), steps).unwrap_err();
    assert!(interrupted.to_string().starts_with("at step 3: the reading is NaN"));
    let before = filter_series(&Kf, prior.clone(), steps.into_iter().take(2)).unwrap();
    assert_eq!(interrupted.partial.trajectory().smooth(), before.trajectory().smooth());
    assert_eq!(interrupted.partial.innovations(), before.innovations());

    let streamed: Vec<_> =
        filter_stream(&Kf, prior.clone(), steps).map(|step| step.err()).collect();
    assert_eq!(streamed, [None, None, Some(interrupted.error.clone())]);
    assert_eq!(log_likelihood(&Kf, prior.clone(), steps), Err(interrupted.error.clone()));
    assert_eq!(
        smooth_iterated(&Kf, prior.clone(), steps, Iterations::default()).err(),
        Some(interrupted.error)
    );

    let ahead: Vec<_> = forecast(&Kf, &prior, &motion(&[1e100], &[1.0]), &sensor, 5).collect();
    assert_eq!(ahead.len(), 2);
    assert_says(ahead[1].as_ref(), &["at step 2", "infinite"]);
}

#[test]
fn an_empty_series_leaves_the_prior() {
    let problem = Problem::new(0, 2, 1, 0);
    let (prior, alone) = (problem.prior.clone(), vec![problem.prior.clone()]);
    let filtered = filter_series(&Kf, prior.clone(), problem.series()).unwrap();
    assert_eq!(
        (filtered.log_likelihood(), filtered.trajectory().smooth().unwrap()),
        (0.0, alone.clone())
    );
    assert!(
        filtered.innovations().is_empty()
            && filtered.trajectory().lag_one_covariances(&alone).unwrap().is_empty()
    );
    assert_eq!(filter_stream(&Kf, prior.clone(), problem.series()).count(), 0);
    assert_eq!(log_likelihood(&Kf, prior.clone(), problem.series()), Ok(0.0));
    assert_eq!(
        smooth_iterated(&Kf, prior.clone(), problem.series(), Iterations::default()).unwrap().0,
        alone
    );
    assert_eq!(FixedLag::new(prior.clone(), 3).unwrap().pending().unwrap(), alone);
    assert_says(FixedLag::new(prior, 1_000_001), &["lag", "limit"]);
}

#[test]
fn models_that_repeat_change_in_part_or_turn_singular_smooth_to_the_dense_answer() {
    // Nine states take two words of the record's bits.
    let mut problem = Problem::new(3, 9, 2, 9);
    let first = problem.steps[0].motion.clone();
    let (mut f, q) = (first.function().matrix().clone(), first.noise().clone());
    let mut with = |at, value, noise: Noise<f64, Dyn>| {
        f[at] = value;
        Motion::linear(&f, noise).unwrap()
    };
    let diagonal = Noise::from_variances(vec![0.3; 9]).unwrap();
    let forgetful = Motion::linear(DMatrix::from_element(9, 9, 0.1), Noise::zero(Dyn(9))).unwrap();
    let motions = [
        with((0, 0), 0.5, q.clone()),
        with((0, 0), 0.5, q.clone()),
        with((8, 8), 0.1, q.clone()),
        with((8, 8), 0.1, diagonal.clone()),
        forgetful,
        with((8, 8), 0.1, diagonal),
        with((3, 7), 0.0, q.scaled(2.0).unwrap()),
        first.clone(),
    ];
    problem.steps.iter_mut().zip(motions).for_each(|(step, motion)| step.motion = motion);
    // The last step changes every entry, and is taken back when its reading is refused.
    let mut spoiled = problem.clone();
    spoiled.steps[8].reading[0] = Some(f64::NAN);
    each_form!([Covariance, SquareRoot], |F| {
        let prior = problem.prior.convert::<F>().unwrap();
        let partial = filter_series(&Kf, prior, spoiled.series()).unwrap_err().partial;
        let smoothed = partial.trajectory().smooth().unwrap();
        assert_eq!(smoothed.len(), 9);
        (0..9).for_each(|k| assert_same(&smoothed[k], &problem.exact(k, 8), 1e-9));
    });
}

/// Kahan's matrix has ordinary pivots, and an inverse that grows exponentially.
fn assert_smooths_through_kahans_matrix<T: Float, F: Form>(n: usize, below: f64, tolerance: f64) {
    let entry = |i, j| T::of(if i > j { -below } else { f64::from(i == j) });
    let motion = Motion::linear(DMatrix::from_fn(n, n, entry), Noise::zero(Dyn(n))).unwrap();
    let prior = Belief::<T, Dyn, F>::new(DVector::zeros(n), DMatrix::identity(n, n) * T::of(1.2));
    let mut track = Trajectory::new(prior.unwrap());
    track.predict(&Kf, &motion).unwrap();
    // The first state does not move, so reading it says nothing of the others.
    let first = DMatrix::from_fn(1, n, |_, j| T::of(f64::from(j == 0)));
    let sensor = Sensor::linear(first, Noise::from_variances(vec![T::of(1.2)]).unwrap()).unwrap();
    Kf.update(&mut track, &sensor, &[T::of(2.0)]).unwrap();

    let smoothed = &track.smooth().unwrap()[0];
    let (mut mean, mut covariance) = (DVector::zeros(n), DMatrix::identity(n, n) * 1.2);
    (mean[0], covariance[0]) = (1.0, 0.6);
    let errors = [
        (smoothed.mean().map(T::to_f64) - mean).amax(),
        (smoothed.covariance().map(T::to_f64) - covariance).amax(),
    ];
    assert!(errors.iter().all(|&error| error < tolerance), "{n} states, {below}: {errors:?}");
}

#[test]
fn a_prediction_whose_pivots_hide_its_condition_smooths_right() {
    for n in [8, 12, 16, 30, 48] {
        for below in [0.1, 0.2, 0.3, 0.35, 0.44, 0.452, 0.6, 0.8, 1.0, 1.3] {
            each_form!([Covariance, SquareRoot], |F| {
                assert_smooths_through_kahans_matrix::<f64, F>(n, below, 1e-6);
                assert_smooths_through_kahans_matrix::<f32, F>(n, below, 1e-2);
            });
        }
    }
}

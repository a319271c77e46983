//! On linear models every filter, in every form, is the exact filter.

use kalmanac::Covariance;
use kalmanac::prelude::*;
use kalmanac_tests::*;

/// Every form, or without `every-runner` the one whose run-time sizes take the inlined path.
macro_rules! forms {
    (|$form:ident| $body:expr) => {{
        #[cfg(feature = "every-runner")]
        all_forms!(|$form| $body);
        #[cfg(not(feature = "every-runner"))]
        each_form!([Covariance], |$form| $body);
    }};
}

fn problems() -> impl Iterator<Item = Problem> {
    [(1, 1), (2, 1), (3, 2), (2, 4), (4, 3)]
        .into_iter()
        .zip(0..)
        .map(|((n, m), seed)| Problem::new(seed, n, m, 7))
}

#[test]
fn exact_filter_conditions_the_dense_joint_gaussian() {
    for problem in problems() {
        let (beliefs, log_likelihood) = problem.filter::<Covariance>(&Kf);
        for (k, belief) in beliefs.iter().enumerate() {
            assert_same(belief, &problem.exact(k + 1, k + 1), 1e-10);
        }
        assert_close(&[log_likelihood], &[problem.dense(beliefs.len()).2], 1e-10);
    }
}

fn assert_exact<F: Form>(problem: &Problem, filter: &impl AnyFilter) {
    let (expected, expected_likelihood) = problem.filter::<Covariance>(&Kf);
    let (got, log_likelihood) = problem.filter::<F>(filter);
    for (got, expected) in got.iter().zip(&expected) {
        assert_same(got, expected, 1e-10);
        assert_eq!(got.covariance(), got.covariance().transpose());
    }
    assert_close(&[log_likelihood], &[expected_likelihood], 1e-10);
}

#[test]
fn every_filter_in_every_form_matches_the_exact_filter() {
    for problem in problems() {
        forms!(|F| each_filter!(|filter| assert_exact::<F>(&problem, &filter)));
        for filter in [Ukf::cubature(), Ukf::new(0.3, 2.0, 1.0).unwrap()] {
            forms!(|F| assert_exact::<F>(&problem, &filter));
        }
    }
}

#[test]
fn every_form_of_the_update_matches_the_exact_filter() {
    let exactly = |count| Iterations::new(count, 0.0).unwrap();
    for problem in problems() {
        forms!(|F| each_filter!([Kf, Ukf::default()], |filter| {
            assert_exact::<F>(&problem, &Sequential::new(filter));
            for block in [2, 3, 9] {
                assert_exact::<F>(&problem, &Sequential::in_blocks(filter, Dyn(block)).unwrap());
            }
            for settings in [exactly(1), exactly(2), exactly(5), Iterations::default()] {
                assert_exact::<F>(&problem, &Iterated::new(filter, settings));
            }
            assert_exact::<F>(&problem, &Robust::huber(filter, 1e6).unwrap());
        }));
    }
}

#[test]
fn every_smoother_conditions_the_dense_joint_gaussian() {
    for problem in problems() {
        let (n, last) = (problem.prior.mean().len(), problem.steps.len());
        let (expected, joint): (Vec<_>, _) =
            ((0..=last).map(|k| problem.exact(k, last)).collect(), problem.dense(last));
        forms!(|F| each_filter!(|filter| {
            let prior = problem.prior.convert::<F>().unwrap();
            let filtered = filter_series(&filter, prior.clone(), problem.series()).unwrap();
            assert_close(&[filtered.log_likelihood()], &[joint.2], 1e-10);
            let smoothed = filtered.trajectory().smooth().unwrap();
            let (iterated, _) =
                smooth_iterated(&filter, prior, problem.series(), Iterations::new(2, 0.0).unwrap())
                    .unwrap();
            assert_eq!((smoothed.len(), iterated.len()), (last + 1, last + 1));
            for k in 0..=last {
                assert_same(&smoothed[k], &expected[k], 1e-10);
                assert_same(&iterated[k], &expected[k], 1e-10);
            }
            for (k, lag_one) in
                filtered.trajectory().lag_one_covariances(&smoothed).unwrap().iter().enumerate()
            {
                assert_close(
                    lag_one.as_slice(),
                    joint.1.view((n * k, n * (k + 1)), (n, n)).into_owned().as_slice(),
                    1e-10,
                );
            }
        }));
    }
}

#[test]
fn fixed_lag_is_exactly_the_truncated_smoother() {
    let problem = Problem::new(4, 3, 2, 6);
    forms!(|F| each_filter!(|filter| for lag in [0, 2, 9] {
        let prior = problem.prior.convert::<F>().unwrap();
        let (mut online, mut whole) =
            (FixedLag::new(prior.clone(), lag).unwrap(), Trajectory::new(prior));
        for ((motion, sensor, reading), k) in problem.series().zip(1_usize..) {
            online.predict(&filter, motion).unwrap();
            whole.predict(&filter, motion).unwrap();
            filter.update(&mut online, sensor, reading).unwrap();
            filter.update(&mut whole, sensor, reading).unwrap();
            let smoothed = whole.smooth().unwrap();
            assert_eq!(online.lagged().unwrap().as_ref(), k.checked_sub(lag).map(|k| &smoothed[k]));
            assert_eq!(online.pending().unwrap(), smoothed[(k + 1).saturating_sub(lag)..]);
        }
    }));
}

#[test]
fn sizes_that_go_to_faer_match_the_dense_joint_gaussian() {
    let problem = Problem::new(9, 100, 50, 1);
    let expected = problem.exact(1, 1);
    each_form!(|F| each_filter!([Kf, Ukf::default()], |filter| assert_same(
        &problem.filter::<F>(&filter).0[0],
        &expected,
        1e-10
    )));
}

#[test]
fn large_singular_and_single_precision_factors_go_through_faer() {
    let (n, mut random) = (90, Random::new(2));
    let (f, root, entry) = (random.matrix(n, n), random.matrix(n, 20), random.matrix(n, 3));
    let expected = &f * &root * (&f * &root).transpose() + &entry * entry.transpose();
    let mut double =
        SqrtGaussian::around(DVector::zeros(n), &Noise::from_factor(&root).unwrap()).unwrap();
    Kf.predict(&mut double, &Motion::linear(&f, Noise::from_factor(&entry).unwrap()).unwrap())
        .unwrap();
    assert_close(double.covariance().as_slice(), expected.as_slice(), 1e-12);
    assert!(double.factor().unwrap().diagonal().min() >= 0.0);
    assert_says(
        Kf.predict(&mut double, &Motion::linear(&f * 1e200, Noise::zero(Dyn(n))).unwrap()),
        &["new covariance"],
    );

    let mut single =
        SqrtGaussian::around(DVector::zeros(n), &Noise::from_factor(root.cast::<f32>()).unwrap())
            .unwrap();
    Kf.predict(
        &mut single,
        &Motion::linear(f.cast::<f32>(), Noise::from_factor(entry.cast()).unwrap()).unwrap(),
    )
    .unwrap();
    assert_close(single.covariance().as_slice(), expected.as_slice(), 1e-3);
}

#[test]
fn a_fixed_state_meets_a_run_time_reading() {
    forms!(|F| each_filter!(|filter| {
        let mut belief =
            Belief::<f64, U2, F>::new(vector![0.0, 0.0], matrix![4.0, 2.0; 2.0, 10.0]).unwrap();
        let observation = nalgebra::MatrixXx2::from_row_slice(&[1.0, 0.0, 1.0, 0.0]);
        let sensor =
            Sensor::linear(observation, Noise::from_variances(vec![2.0, 2.0]).unwrap()).unwrap();
        filter.update(&mut belief, &sensor, &vec![4.0, 6.0]).unwrap();
        assert_belief(&belief, &[4.0, 2.0], &[0.8, 0.4, 0.4, 9.2], 1e-14);
    }));
}

#[test]
fn expecting_then_committing_is_the_update() {
    let problem = Problem::new(3, 3, 2, 1);
    let sensor = &problem.steps[0].sensor;
    forms!(|F| each_filter!(|filter| for reading in
        [[Some(1.0), Some(-2.0)], [None, Some(0.5)], [None, None]]
    {
        let mut belief = problem.prior.convert::<F>().unwrap();
        let expectation = filter.expect(&belief, sensor).unwrap();
        let (map, prior) = (sensor.function(), &problem.prior);
        let spread = map.matrix() * prior.covariance() * map.matrix().transpose()
            + sensor.noise().covariance();
        assert_belief(
            &expectation.reading().unwrap(),
            map.apply(prior.mean()).as_slice(),
            spread.as_slice(),
            1e-13,
        );

        let innovation = filter.update(&mut belief, sensor, &reading).unwrap();
        assert_same(&expectation.posterior(&reading).unwrap(), &belief, 1e-14);
        assert_close(
            &[expectation.innovation(&reading).unwrap().nis()],
            &[innovation.nis()],
            1e-13,
        );
        assert_close(&[innovation.whitened().norm_squared()], &[innovation.nis()], 1e-13);
        let seen = DMatrix::from_fn(2, 2, |i, j| {
            reading[i].and(reading[j]).map_or(0.0, |_| spread[(i, j)])
        });
        assert_close(innovation.covariance().as_slice(), seen.as_slice(), 1e-13);
    }));
}

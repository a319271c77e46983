//! The information form, sequential updates and the steady state.

use kalmanac::Covariance;
use kalmanac::prelude::*;
use kalmanac_tests::*;

#[test]
fn zero_information_is_the_limit_of_a_vague_prior() {
    for seed in 0..20 {
        let (n, mut problem) = (4, Problem::new(seed, 4, 1, 12));
        problem.prior = Gaussian::new(DVector::zeros(n), DMatrix::identity(n, n) * 1e16).unwrap();
        let vague =
            filter_series(&Kf, problem.prior.convert::<SquareRoot>().unwrap(), problem.series())
                .unwrap();
        let exact = filter_series(
            &Kf,
            InformationGaussian::uninformed(DVector::zeros(n)).unwrap(),
            problem.series(),
        )
        .unwrap();
        let mut seen = 0;
        for (k, step) in problem.steps.iter().enumerate() {
            assert_eq!(
                exact.innovations()[k].degrees_of_freedom(),
                usize::from(seen >= n && step.reading[0].is_some())
            );
            seen += usize::from(step.reading[0].is_some());
            assert_eq!(
                exact.trajectory()[k + 1].is_determined(),
                seen >= n,
                "seed {seed}, step {k}"
            );
        }
        for (exact, vague) in
            exact.trajectory().smooth().unwrap().iter().zip(&vague.trajectory().smooth().unwrap())
        {
            assert_same(exact, vague, 1e-5);
        }
    }
}

#[test]
fn zero_information_takes_singular_process_noise_and_gives_least_squares() {
    let mut belief = InformationGaussian::uninformed(dvector![50.0_f64, -7.0]).unwrap();
    for (k, reading) in [0.0, 1.0, 3.0].into_iter().enumerate() {
        if k < 2 {
            assert_says(belief.convert::<Covariance>(), &["nothing is known"]);
            assert_says(
                Ukf::default().predict(&mut belief, &motion(&CV, &IDENTITY)),
                &["nothing is known"],
            );
            assert!(belief.covariance()[0].is_infinite());
        }
        Ekf.predict(&mut belief, &motion(&CV, &[0.0; 4])).unwrap();
        Ekf.update(&mut belief, &sensor(&[1.0, 0.0], &[0.01]), &[reading]).unwrap();
    }
    assert_belief(&belief, &[17.0 / 6.0, 1.5], &[1.0 / 120.0, 0.005, 0.005, 0.005], 1e-13);
}

#[test]
fn singular_process_noise_smooths_in_information_form() {
    let mut random = Random::new(5);
    let rank_two = Noise::from_factor(random.matrix(3, 2)).unwrap();
    // The second transition has no inverse either.
    for transition in [random.matrix(3, 3), random.matrix(3, 2) * random.matrix(2, 3)] {
        let mut problem = Problem::new(5, 3, 2, 4);
        problem
            .steps
            .iter_mut()
            .for_each(|step| step.motion = Motion::linear(&transition, rank_two.clone()).unwrap());
        let filtered =
            filter_series(&Kf, problem.prior.convert::<Information>().unwrap(), problem.series())
                .unwrap();
        for (k, smoothed) in filtered.trajectory().smooth().unwrap().iter().enumerate() {
            assert_same(smoothed, &problem.exact(k, 4), 1e-10);
        }
    }
}

#[test]
fn contributions_add() {
    let problem = Problem::new(8, 3, 2, 2);
    let (mut fused, mut expected) =
        (problem.prior.convert::<Information>().unwrap(), problem.prior.clone());
    let mut sum = fused.information();
    for Step { sensor, reading, .. } in &problem.steps {
        let mut contribution = InformationGaussian::uninformed(dvector![1.0, 2.0, 3.0]).unwrap();
        Kf.update(&mut contribution, sensor, reading).unwrap();
        Kf.update(&mut expected, sensor, reading).unwrap();
        fused.fuse(&contribution).unwrap();
        sum += contribution.information();
    }
    assert_same(&fused, &expected, 1e-13);
    assert_same(
        &InformationGaussian::from_information(expected.mean().clone(), sum).unwrap(),
        &expected,
        1e-13,
    );
}

#[test]
fn the_information_form_refuses_certainty() {
    assert_says(
        InformationGaussian::new(vector![0.0, 0.0], matrix![1.0, 1.0; 1.0, 1.0]),
        &["information form", "component 1"],
    );
    let mut belief = belief::<f64, Information>(&[0.0], &[1.0]);
    assert_says(
        Kf.update(&mut belief, &sensor(&[1.0], &[0.0]), &[1.0]),
        &["noise", "information form"],
    );
    assert_says(
        Kf.predict(&mut belief, &motion(&[0.0], &[0.0])),
        &["covariance", "information form"],
    );
}

#[test]
fn sequential_updates_need_no_square_of_the_reading() {
    let (m, mut random) = (2000, Random::new(1));
    let sensor =
        Sensor::linear(random.matrix(m, 6), Noise::from_variances(vec![0.5; m]).unwrap()).unwrap();
    let (reading, h) = (random.vector(m), sensor.function().matrix());
    let mut belief = Gaussian::new(DVector::zeros(6), DMatrix::identity(6, 6)).unwrap();
    let memory = allocation_counter::measure(|| {
        drop(Sequential::new(Kf).update(&mut belief, &sensor, &reading).unwrap())
    });
    assert!(memory.bytes_max < 400 * m as u64, "{memory:?}");
    let covariance = (DMatrix::identity(6, 6) + h.transpose() * h * 2.0).try_inverse().unwrap();
    assert_belief(
        &belief,
        (&covariance * h.transpose() * reading * 2.0).as_slice(),
        covariance.as_slice(),
        1e-10,
    );
}

#[test]
fn sequential_updates_take_singular_correlated_noise() {
    let (sensor, prior) = (
        sensor(&IDENTITY, &[1.0, 2.0, 2.0, 4.0]),
        belief::<f64, Covariance>(&[0.0; 2], &[2.0, 1.0, 1.0, 2.0]),
    );
    let (mut joint, mut sequential) = (prior.clone(), prior);
    let nis = Kf.update(&mut joint, &sensor, &[1.0, 3.0]).unwrap().nis();
    assert_close(
        &[Sequential::new(Kf).update(&mut sequential, &sensor, &[1.0, 3.0]).unwrap().nis()],
        &[nis],
        1e-14,
    );
    assert_same(&sequential, &joint, 1e-14);

    let twice = kalmanac_tests::sensor(&[1.0, 0.0, 1.0, 0.0], &[0.0; 4]);
    assert_eq!(
        Sequential::new(Kf).update(&mut joint, &twice, &[1.0, 1.0]),
        Err(Error::SingularInnovation { component: 1 })
    );
}

#[test]
fn the_constant_gain_filter_is_the_settled_filter() {
    let problem = Problem::new(2, 4, 2, 1);
    let (Step { motion, sensor, .. }, mut random) = (&problem.steps[0], Random::new(3));
    let steady = SteadyState::new(motion, sensor).unwrap();
    let (mut belief, mut mean) = (problem.prior.clone(), DVector::zeros(4));
    let mut gap = f64::INFINITY;
    for _ in 0..150 {
        let reading = random.vector(2);
        steady.predict(&mut mean).unwrap();
        Kf.predict(&mut belief, motion).unwrap();
        gap = steady.update(&mut mean, &reading).unwrap().log_likelihood()
            - Kf.update(&mut belief, sensor, &reading).unwrap().log_likelihood();
    }
    assert!(gap.abs() < 1e-10);
    assert_belief(&belief, mean.as_slice(), steady.filtered_covariance().as_slice(), 1e-10);
    assert_says(steady.update(&mut mean, &[Some(1.0), None]), &["component 1", "missing"]);
}

#[test]
fn steady_states_are_found_exactly_when_they_exist() {
    let solve = |f: f64, q: f64, h: f64, r: f64| {
        SteadyState::new(&motion::<f64>(&[f], &[q]), &sensor(&[h], &[r]))
            .map(|steady| steady.predicted_covariance()[0])
    };
    // Unstable with no noise; exact readings; unobserved but stable; very slow; tiny units.
    for (found, expected) in [
        (solve(2.0, 0.0, 1.0, 1.0), 3.0),
        (solve(0.9, 2.0, 1.0, 0.0), 2.0),
        (solve(0.5, 3.0, 0.0, 1.0), 4.0),
        (solve(1.0, 1e-10, 1.0, 1.0), 1.000005e-5),
        (solve(1.0, 1e-30, 1.0, 2e-30), 2e-30),
    ] {
        assert_close(&[found.unwrap()], &[expected], 1e-10);
    }
    for hopeless in
        [solve(1.1, 1.0, 0.0, 1.0), solve(1.0, 1.0, 0.0, 1.0), solve(1.0, 0.0, 1.0, 1.0)]
    {
        assert_eq!(hopeless, Err(Error::NoSteadyState));
    }
    let single =
        SteadyState::new(&motion::<f32>(&CV, &[0.25, 0.5, 0.5, 1.0]), &sensor(&[1.0, 0.0], &[1.0]))
            .unwrap();
    assert_close(single.gain().as_slice(), &[0.75, 0.5], 1e-5);
}

#[test]
fn equally_sure_attitudes_fuse_halfway() {
    let attitude = |angle: f64| {
        let turn = UnitQuaternion::from_euler_angles(0.3, -0.5, 1.0)
            * UnitQuaternion::from_scaled_axis(Vector3::z() * angle);
        InformationGaussian::<f64, So3>::new(turn, Matrix3::identity() * 0.04).unwrap()
    };
    let mut fused = attitude(0.0);
    fused.fuse(&attitude(0.8)).unwrap();
    assert!(fused.mean().angle_to(attitude(0.4).mean()) < 1e-7);
    assert_close(&[fused.covariance()[(2, 2)]], &[0.02], 1e-12);
}

#[test]
fn the_constant_gain_filter_leaves_the_mean_alone_at_a_gap() {
    let steady = SteadyState::new(&motion(&[1.0], &[1.0]), &sensor(&[1.0], &[2.0])).unwrap();
    let mut mean = dvector![3.0];
    let innovation = steady.update(&mut mean, &[None::<f64>]).unwrap();
    assert_eq!((mean[0], innovation.degrees_of_freedom()), (3.0, 0));
}

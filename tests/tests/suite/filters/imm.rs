//! Interacting multiple models.

use kalmanac::Covariance;
use kalmanac::imm::ImmTrajectory;
use kalmanac::prelude::*;
use kalmanac_tests::*;

const SWITCHES: Matrix2<f64> = matrix![0.9, 0.1; 0.4, 0.6];

#[test]
fn a_row_of_the_transition_is_the_mode_left() {
    let prior = belief::<f64, Covariance>(&[0.0], &[1.0]);
    let mut imm = Imm::new(&prior, &SWITCHES, [0.5, 0.5]).unwrap();
    imm.predict(|_, _| Ok(())).unwrap();
    assert_close(&imm.probabilities(), &[0.65, 0.35], 1e-15);
    assert_says(Imm::new(&prior, &SWITCHES.transpose(), [0.5, 0.5]), &["sum of a row", "1.3"]);
    assert_says(Imm::new(&prior, &SWITCHES, [1.5, -0.5]), &["probability", "-0.5"]);
    assert_says(
        Imm::new(&prior, &DMatrix::zeros(0, 0), vec![]),
        &["sum of the mode probabilities"],
    );
}

#[test]
fn modes_that_never_switch_or_do_not_differ_are_the_plain_filter_and_smoother() {
    let problem = Problem::new(6, 3, 2, 5);
    let other = motion(DMatrix::identity(3, 3).as_slice(), DMatrix::identity(3, 3).as_slice());
    all_forms!(|F| each_filter!([Kf, Ukf::default()], |filter| for (switches, differ) in
        [(Matrix2::identity(), true), (SWITCHES, false)]
    {
        let prior = problem.prior.convert::<F>().unwrap();
        let (mut record, mut total) =
            (ImmTrajectory::new(Imm::new(&prior, &switches, [1.0, 0.0]).unwrap()), 0.0);
        for (motion, sensor, reading) in problem.series() {
            record
                .predict(|mode, track| {
                    track.predict(&filter, if differ && mode == 1 { &other } else { motion })
                })
                .unwrap();
            total += record
                .current_mut()
                .update(|_, belief| filter.update(belief, sensor, reading))
                .unwrap();
        }
        assert_close(&[total], &[problem.dense(5).2], 1e-10);
        for (k, imm) in record.smooth().unwrap().iter().enumerate() {
            assert_same(&imm.belief().unwrap(), &problem.exact(k, 5), 1e-10);
        }
    }));
}

#[test]
fn likelihoods_do_not_underflow() {
    let mut imm =
        Imm::new(&belief::<f64, Covariance>(&[0.0], &[0.5]), &SWITCHES, [0.5, 0.5]).unwrap();
    let mut read = |readings: [f64; 2]| {
        imm.update(|mode, belief| Kf.update(belief, &sensor(&[1.0], &[0.5]), &[readings[mode]]))
    };
    assert_eq!(read([1e200; 2]), Err(Error::Impossible));
    assert_says(read([0.0, f64::NAN]), &["reading"]);
    read([40.0, 40.1]).unwrap();
    assert_close(&imm.probabilities(), &[0.9821019, 0.0178981], 1e-7);
}

#[test]
fn modes_merge_the_short_way_round() {
    let mut imm = Imm::new(
        &belief::<f64, SquareRoot>(&[3.1], &[0.01]).with_angle(0).unwrap(),
        &Matrix2::identity(),
        [0.5, 0.5],
    )
    .unwrap();
    let gap = std::f64::consts::TAU - 6.1;
    imm.predict(|mode, belief| {
        Kf.predict(
            belief,
            &motion(&[1.0], &[0.0]).controlled(&dmatrix![gap], &dvector![mode as f64])?,
        )
    })
    .unwrap();
    assert_belief(&imm.belief().unwrap(), &[-3.091593], &[0.01 + gap * gap / 4.0], 1e-6);
}

#[test]
fn modes_of_different_types_track_a_turn_and_smoothing_helps() {
    (0..5).for_each(track_a_turn);
}

fn track_a_turn(seed: u64) {
    let straight = Motion::linear(
        Matrix5::identity() + Matrix5::from_fn(|i, j| f64::from(i < 4 && i % 2 == 0 && j == i + 1)),
        Noise::from_variances([1e-3; 5]).unwrap(),
    )
    .unwrap();
    let turning = CoordinatedTurn::new(0.01, 1e-3).unwrap().over(1.0).unwrap();
    let gps = sensors::position(U5, [0, 2], Noise::from_std_devs([2.0, 2.0]).unwrap()).unwrap();
    let (mut truth, mut world) = (vec![vector![0.0, 10.0, 0.0, 0.0, 0.0]], Simulator::new(seed));
    let prior =
        Gaussian::around(truth[0], &Noise::from_std_devs([2.0, 1.0, 2.0, 1.0, 0.1]).unwrap())
            .unwrap();
    let mut record =
        ImmTrajectory::new(Imm::new(&prior, &matrix![0.95, 0.05; 0.05, 0.95], [0.5, 0.5]).unwrap());
    let mut filtered = vec![record.current().clone()];
    for k in 0..60 {
        truth[k][4] = if (20..40).contains(&k) { 0.2 } else { 0.0 };
        truth.push(turning.function().eval(&truth[k]));
        let reading = world.read(&truth[k + 1], &gps).unwrap();
        record
            .predict(|mode, track| {
                if mode == 0 {
                    track.predict(&Kf, &straight)
                } else {
                    track.predict(&Ekf, &turning)
                }
            })
            .unwrap();
        record.current_mut().update(|_, belief| Kf.update(belief, &gps, &reading)).unwrap();
        filtered.push(record.current().clone());
    }
    let error = |run: &[Imm<f64, U5, Covariance>]| -> f64 {
        run.iter()
            .zip(&truth)
            .map(|(imm, truth)| {
                gps.function().apply(&(imm.belief().unwrap().mean() - truth)).norm_squared()
            })
            .sum()
    };
    let turning = |run: &[Imm<f64, U5, Covariance>]| {
        run.iter().map(|imm| imm.probabilities()[1]).sum::<f64>() / run.len() as f64
    };
    assert!(turning(&filtered[10..20]) < 0.4 && turning(&filtered[25..40]) > 0.8);
    let smoothed = record.smooth().unwrap();
    assert!(error(&filtered) < 61.0 * 8.0 && error(&smoothed) < 0.6 * error(&filtered));
}

/// Both modes reject the first component, and only the narrow one the second.
#[test]
fn modes_under_a_sequential_gate_are_compared_on_the_same_components() {
    let prior = belief::<f64, Covariance>(&[0.0, 0.0], &[1.0, 0.0, 0.0, 1.0]);
    let mut imm = Imm::new(&prior, &Matrix2::identity(), [0.5, 0.5]).unwrap();
    let sensors = [1.0, 8.0].map(|r| sensor(&[1.0, 0.0, 0.0, 1.0], &[1.0, 0.0, 0.0, r]));
    let filter = Sequential::new(Gated::per_component(Kf, 0.99).unwrap());
    imm.update(|mode, belief| filter.update(belief, &sensors[mode], &[50.0, 4.0])).unwrap();
    let [narrow, wide] = [2.0_f64, 9.0].map(|s| (-8.0 / s).exp() / s.sqrt());
    assert_close(&imm.probabilities()[..1], &[narrow / (narrow + wide)], 1e-12);
}

#[test]
fn a_certain_state_is_smoothed_to_itself() {
    let imm = Imm::new(&belief::<f64, Covariance>(&[3.0], &[0.0]), &SWITCHES, [0.5, 0.5]).unwrap();
    let (mut record, gauge) = (ImmTrajectory::new(imm), sensor(&[1.0], &[1.0]));
    record.predict(|_, track| track.predict(&Kf, &motion(&[2.0], &[0.0]))).unwrap();
    record.current_mut().update(|_, belief| Kf.update(belief, &gauge, &[1.0])).unwrap();
    for (imm, mean) in record.smooth().unwrap().iter().zip([3.0, 6.0]) {
        assert_belief(&imm.belief().unwrap(), &[mean], &[0.0], 1e-14);
    }
}

#[test]
fn certain_modes_that_differ_by_rounding_are_smoothed() {
    let imm = Imm::new(&belief::<f64, Covariance>(&[3.0], &[0.0]), &SWITCHES, [0.5, 0.5]).unwrap();
    let mut record = ImmTrajectory::new(imm);
    let still = [1.0, 1.0 + f64::EPSILON].map(|rate| motion(&[rate], &[0.0]));
    for _ in 0..2 {
        record.predict(|mode, track| track.predict(&Kf, &still[mode])).unwrap();
    }
    // Each step in the second mode adds 3 ε. These are the mean and the variance of how many there
    // are, from the probabilities of the paths: 0.35 of one, and then 0.205 of one and 0.21 of two.
    let counts = [(0.0, 0.0_f64), (0.35, 0.2275), (0.625, 0.654375)];
    let (step, last_place) = (3.0 * f64::EPSILON, 2.0 * f64::EPSILON);
    for (imm, (mean, variance)) in record.smooth().unwrap().iter().zip(counts) {
        let belief = imm.belief().unwrap();
        assert!((belief.mean()[0] - 3.0 - step * mean).abs() <= last_place);
        assert!((belief.std_devs()[0] - step * variance.sqrt()).abs() <= last_place);
    }
}

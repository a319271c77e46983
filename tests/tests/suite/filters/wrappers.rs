//! Wrappers around wrappers, and what mixtures and scores make of their readings.

use kalmanac::Covariance;
use kalmanac::prelude::*;
use kalmanac_tests::*;

use crate::models::autodiff::model;

fn iterated<A>(filter: A) -> Iterated<A> {
    Iterated::new(filter, Iterations::new(100, 1e-9).unwrap())
}

fn gated<A>(filter: A) -> Gated<A> {
    Gated::per_component(filter, 0.9973).unwrap()
}

fn huber<A>(filter: A) -> Robust<A> {
    Robust::huber(filter, 1.5).unwrap()
}

/// Runs `$body` with `$filter` bound to each wrapper around `$inner`, set so as to change nothing.
macro_rules! around {
    ($inner:expr, |$filter:ident| $body:expr) => {
        each_filter!(
            [
                Gated::new($inner, 1.0 - 1e-15).unwrap(),
                Robust::huber($inner, 1e9).unwrap(),
                Sequential::new($inner),
                Iterated::new($inner, Iterations::default())
            ],
            |$filter| $body
        )
    };
}

#[test]
fn a_gate_works_inside_any_wrapper() {
    let half = [0.5, 0.0, 0.0, 0.5];
    around!(gated(Kf), |filter| {
        let mut belief = belief::<f64, Covariance>(&[0.0; 2], &half);
        let innovation =
            filter.update(&mut belief, &sensor(&IDENTITY, &half), &[5.0, 1.0]).unwrap();
        assert_eq!(innovation.rejected().collect::<Vec<_>>(), [0]);
        assert_belief(&belief, &[0.0, 0.5], &[0.5, 0.0, 0.0, 0.25], 1e-14);
        let standard = -0.5 * std::f64::consts::TAU.ln();
        assert_close(&[innovation.log_likelihood()], &[2.0 * standard - 13.0], 1e-14);
        assert_close(&[innovation.counted_log_likelihood()], &[standard - 0.5], 1e-9);
    });
}

#[test]
fn an_inner_gate_tests_what_the_outer_one_left() {
    let half = [0.5, 0.0, 0.0, 0.5];
    let rejected = |reading: [f64; 2]| {
        let filter = Sequential::new(gated(Gated::new(Kf, 0.95).unwrap()));
        let mut belief = belief::<f64, SquareRoot>(&[0.0; 2], &half);
        let innovation = filter.update(&mut belief, &sensor(&IDENTITY, &half), &reading).unwrap();
        innovation.rejected().collect::<Vec<_>>()
    };
    assert_eq!([rejected([5.0, 1.9]), rejected([5.0, 2.0])], [vec![0], vec![0, 1]]);
}

#[test]
fn a_loss_works_inside_any_wrapper() {
    around!(huber(Kf), |filter| {
        // The pull is capped at the threshold, so the mean moves by the variance times that.
        let mut belief = belief::<f64, Covariance>(&[0.0], &[2.0]);
        filter.update(&mut belief, &sensor(&[1.0], &[1.0]), &[12.0]).unwrap();
        assert_close(belief.mean().as_slice(), &[3.0], 1e-9);
    });
}

#[test]
fn iteration_works_inside_any_wrapper() {
    model!(Cube: U1 => U1, |x| x.map(|x| x.powi(3)));
    let sensor = Sensor::new(Cube, Noise::from_variances([1.0]).unwrap());
    around!(iterated(Ekf), |filter| {
        // The mode solves x - 1 = 3 x² (y - x³), which for this reading is at 2.
        let mut belief = Gaussian::new(vector![1.0], matrix![1.0]).unwrap();
        filter.update(&mut belief, &sensor, &(8.0 + 1.0 / 12.0)).unwrap();
        assert_belief(&belief, &[2.0], &[1.0 / 145.0], 1e-8);
    });
    each_filter!([huber(iterated(Ekf)), iterated(huber(Ekf))], |filter| {
        // Under Huber's loss it solves x - 1 = P 3 x² 1.5, for a reading far enough out.
        let mut belief = Gaussian::new(vector![1.0], matrix![0.1 / (4.5 * 1.21)]).unwrap();
        filter.update(&mut belief, &sensor, &50.0).unwrap();
        assert_close(belief.mean().as_slice(), &[1.1], 1e-8);
    });
}

#[test]
fn blocks_keep_their_memory_inside_a_loss() {
    let (m, mut random) = (2000, Random::new(1));
    let noise = Noise::from_variances(vec![0.5; m]).unwrap();
    let (sensor, reading) = (Sensor::linear(random.matrix(m, 2), noise).unwrap(), random.vector(m));
    let mut belief = belief::<f64, Covariance>(&[0.0; 2], &IDENTITY);
    let memory = allocation_counter::measure(|| {
        huber(Sequential::new(Kf)).update(&mut belief, &sensor, &reading).unwrap();
    });
    assert!(memory.bytes_max < (m * m * size_of::<f64>() / 4) as u64, "{memory:?}");
}

#[test]
fn exact_readings_work_under_every_wrapper() {
    for h in [[1.0, 0.0], [1.0, 1.0], [1.0, 2.0], [0.3, 0.7], [0.1, 0.9], [2.0, -3.0]] {
        let (row, twice) = (Vector2::from(h), sensor(&[h, h].concat(), &[0.0; 4]));
        let mean = row / row.norm_squared();
        let covariance = Matrix2::identity() - row * mean.transpose();
        each_form!(|F| around!(Robust::student_t(Ukf::default(), 4.0).unwrap(), |filter| {
            let mut belief = belief::<f64, F>(&[0.0; 2], &IDENTITY);
            let refusal = filter.update(&mut belief, &twice, &[1.0, 1.1]);
            assert_eq!(refusal, Err(Error::SingularInnovation { component: 1 }));
            filter.update(&mut belief, &twice, &[Some(1.0), None]).unwrap();
            assert_belief(&belief, mean.as_slice(), covariance.as_slice(), 1e-9);
        }));
    }
}

#[test]
fn sequential_updates_refuse_a_component_that_repeats_another_noise_and_all() {
    let tripled = sensor(&[0.1, 0.7, 0.3, 2.1], &[0.1, 0.3, 0.3, 0.9]);
    let mut belief = belief::<f64, SquareRoot>(&[0.0; 2], &IDENTITY);
    let refusal = Sequential::new(Kf).update(&mut belief, &tripled, &[1.0, 2.0]);
    assert_eq!(refusal, Err(Error::SingularInnovation { component: 1 }));
}

#[test]
fn robust_updates_find_the_highest_peak() {
    let student = Robust::student_t(Kf, 4.0).unwrap();
    let cases: [&[f64]; 7] =
        [&[100.0], &[40.0], &[62.0], &[100.0, 100.0], &[100.0, 3.0], &[0.0, 30.0, 30.5], &[1e300]];
    for readings in cases {
        let cost = |x: f64| {
            let loss = |y: &f64| 5.0 * 2.0_f64.hypot(y - x).ln();
            x * x / 200.0 + readings.iter().map(loss).sum::<f64>()
        };
        let grid = (0..110_000).map(|k| f64::from(k) * 1e-3);
        let peak = grid.min_by(|a, b| cost(*a).total_cmp(&cost(*b))).unwrap();
        let m = readings.len();
        let sensor = sensor(&vec![1.0; m], DMatrix::identity(m, m).as_slice());
        all_forms!(|F| {
            let mut belief = belief::<f64, F>(&[0.0], &[100.0]);
            student.update(&mut belief, &sensor, readings).unwrap();
            assert!((belief.mean()[0] - peak).abs() < 1e-3, "{belief} for {peak}");
        });
    }
    // Plain reweighting creeps here, by 4% a round.
    let mut belief = belief::<f64, Covariance>(&[0.0], &[100.0]);
    huber(Kf).update(&mut belief, &sensor(&[1.0], &[1.0]), &[156.0]).unwrap();
    assert_close(belief.mean().as_slice(), &[150.0], 1e-12);
}

#[test]
fn a_reweighted_reading_counts_by_the_density_of_its_loss() {
    let counted = |filter: Robust<Kf>, variance: f64, reading: f64| {
        let mut belief = belief::<f64, Covariance>(&[0.0], &[variance]);
        let innovation = filter.update(&mut belief, &sensor(&[1.0], &[4.0]), &[reading]).unwrap();
        [innovation.counted_log_likelihood(), innovation.log_likelihood()]
    };
    let student = |nu: f64| Robust::student_t(Kf, nu).unwrap();
    // Of a known state it is a density, and for four degrees it is 3/8 (1 + e²/4)^(-5/2).
    for filter in [student(4.0), student(1e9), huber(Kf)] {
        let density = |k: i32| counted(filter, 0.0, f64::from(k) * 0.25)[0].exp() * 0.25;
        assert_close(&[(-400..=400).map(density).sum::<f64>()], &[1.0], 1e-4);
    }
    let expected = (0.375 / 2.0_f64).ln() - 2.5 * 626.0_f64.ln();
    assert_close(&counted(student(4.0), 0.0, 100.0)[..1], &[expected], 1e-12);
    // Beside a vague state the noise does not matter.
    let [heavy, gaussian] = counted(student(4.0), 1e8, 3e3);
    assert_close(&[heavy], &[gaussian], 1e-7);
}

#[test]
fn an_outlier_does_not_decide_between_modes() {
    let modes = [0.001, 4.0].map(|q| ConstantVelocity::line(q).unwrap().over(1.0).unwrap());
    let sensor = sensors::position(U2, [0], Noise::from_std_devs([1.0]).unwrap()).unwrap();
    let prior = Gaussian::new(vector![0.0, 1.0], Matrix2::identity()).unwrap();
    let mut imm = Imm::new(&prior, &matrix![0.98, 0.02; 0.1, 0.9], [0.5, 0.5]).unwrap();
    for k in (1..=21).map(f64::from) {
        imm.predict(|mode, belief| Kf.predict(belief, &modes[mode])).unwrap();
        let reading = (k < 21.0).then(|| k + 0.3 * (2.0 * k).sin());
        imm.update(|_, belief| Kf.update(belief, &sensor, &reading)).unwrap();
    }
    let (gate, student) = (Gated::new(Kf, 0.999).unwrap(), Robust::student_t(Kf, 4.0).unwrap());
    let (mut refused, mut heavy, mut half, mut plain) =
        (imm.clone(), imm.clone(), imm.clone(), imm);
    refused.update(|_, belief| gate.update(belief, &sensor, &500.0)).unwrap();
    heavy.update(|_, belief| student.update(belief, &sensor, &500.0)).unwrap();
    // FilterPy's predicted probability.
    assert_close(&refused.probabilities()[..1], &[0.960293], 1e-6);
    assert_close(&heavy.probabilities()[..1], &[0.960293], 1e-3);

    // A reading that only the quiet mode refuses is evidence against it.
    half.update(|_, belief| gate.update(belief, &sensor, &26.0)).unwrap();
    plain.update(|_, belief| Kf.update(belief, &sensor, &26.0)).unwrap();
    assert!(half.mode_beliefs()[0] != plain.mode_beliefs()[0]);
    assert_close(&half.probabilities(), &plain.probabilities(), 1e-12);
}

#[test]
fn the_score_of_a_series_leaves_out_what_a_gate_rejected() {
    let (walk, sensor) = (motion(&[1.0], &[1.0]), sensor(&[1.0], &[1.0]));
    let steps = |middle| [Some(1.0), middle, Some(2.0)].map(|y| (&walk, &sensor, [y]));
    let prior = belief::<f64, Covariance>(&[0.0], &[1.0]);
    let expected = log_likelihood(&Kf, prior.clone(), steps(None)).unwrap();
    let scores = [
        log_likelihood(&gated(Kf), prior.clone(), steps(Some(50.0))).unwrap(),
        filter_series(&gated(Kf), prior, steps(Some(50.0))).unwrap().log_likelihood(),
    ];
    assert_close(&scores, &[expected; 2], 1e-14);
}

#[test]
fn a_gate_on_sequential_updates_rejects_what_the_joint_gate_does() {
    let mut rejections = [0, 0];
    for seed in 0..20 {
        let problem = Problem::new(seed, 3, 5, 1);
        let Step { sensor, reading, .. } = &problem.steps[0];
        let independent = Noise::from_variances(sensor.noise().variances().clone()).unwrap();
        let sensor = &Sensor::new(sensor.function().clone(), independent);
        let whole = (Gated::new(Sequential::new(Kf), 0.9).unwrap(), Gated::new(Kf, 0.9).unwrap());
        let each = (
            Gated::per_component(Sequential::new(Kf), 0.9).unwrap(),
            Gated::per_component(Kf, 0.9).unwrap(),
        );
        for ((in_turn, joint), count) in [whole, each].iter().zip(&mut rejections) {
            each_form!(|F| {
                let mut expected = problem.prior.clone();
                let mut belief = expected.convert::<F>().unwrap();
                let theirs = joint.update(&mut expected, sensor, reading).unwrap();
                let ours = in_turn.update(&mut belief, sensor, reading).unwrap();
                assert!(ours.rejected().eq(theirs.rejected()));
                assert_same(&belief, &expected, 1e-10);
                assert_close(ours.residual().as_slice(), theirs.residual().as_slice(), 1e-10);
                assert_close(ours.whitened().as_slice(), theirs.whitened().as_slice(), 1e-10);
                assert_close(ours.covariance().as_slice(), theirs.covariance().as_slice(), 1e-10);
                assert_close(
                    &[ours.log_likelihood(), ours.counted_log_likelihood()],
                    &[theirs.log_likelihood(), theirs.counted_log_likelihood()],
                    1e-10,
                );
                *count += usize::from(ours.is_rejected());
            });
        }
    }
    assert!(rejections.iter().all(|count| (1..80).contains(count)), "{rejections:?}");
}

#[test]
fn a_gate_on_sequential_updates_forms_no_covariance_of_the_reading() {
    let count = 3000;
    let noise = Noise::from_variances(vec![1.0; count]).unwrap();
    let sensor = Sensor::linear(DMatrix::from_element(count, 1, 1.0), noise).unwrap();
    let mut reading = vec![1.0; count];
    reading[7] = 50.0;
    let mut belief = belief::<f64, Covariance>(&[0.0], &[1.0]);
    let used = allocation_counter::measure(|| {
        let innovation = gated(Sequential::new(Kf)).update(&mut belief, &sensor, &reading).unwrap();
        assert!(innovation.rejected().eq([7]));
    });
    assert!(used.bytes_max < (count * count) as u64);
    assert_belief(&belief, &[1.0 - 1.0 / count as f64], &[1.0 / count as f64], 1e-12);
}

#[test]
fn a_gate_on_sequential_updates_rejects_a_reading_that_would_overflow() {
    let mut belief = belief::<f64, Covariance>(&[0.0; 2], &IDENTITY);
    let sensor = sensor(&[1e-3, 0.0, 0.0, 1.0], &[1e-8, 0.0, 0.0, 1.0]);
    let innovation =
        gated(Sequential::new(Kf)).update(&mut belief, &sensor, &[1e308, 1.0]).unwrap();
    assert!(innovation.rejected().eq([0]));
    assert_belief(&belief, &[0.0, 0.5], &[1.0, 0.0, 0.0, 0.5], 1e-14);
}

#[test]
fn a_gate_on_sequential_updates_takes_a_first_reading_whole() {
    let noise = Noise::from_variances(vec![1.0; 3]).unwrap();
    let sensor = Sensor::linear(DMatrix::from_element(3, 1, 1.0), noise).unwrap();
    for reading in [[900.0, 0.0, 0.0], [0.0, 0.0, 900.0]] {
        let mut belief = InformationGaussian::uninformed(dvector![0.0]).unwrap();
        let filter = Gated::new(Sequential::new(Kf), 0.999).unwrap();
        assert!(!filter.update(&mut belief, &sensor, &reading).unwrap().is_rejected());
        assert_belief(&belief, &[300.0], &[1.0 / 3.0], 1e-12);
    }
}

#[test]
fn a_mixture_weighs_gated_sequential_updates_by_what_some_mode_kept() {
    let prior = belief::<f64, Covariance>(&[0.0], &[1.0]);
    let mut imm = Imm::new(&prior, &Matrix2::identity(), [0.5, 0.5]).unwrap();
    imm.predict(|mode, belief| Kf.predict(belief, &motion(&[1.0], &[[0.0, 8.0][mode]]))).unwrap();
    let noise = Noise::from_variances(vec![1.0; 3]).unwrap();
    let sensor = Sensor::linear(DMatrix::from_element(3, 1, 1.0), noise).unwrap();
    // Both modes refuse the first component, and only the quiet one the second.
    let filter = gated(Sequential::new(Kf));
    imm.update(|_, belief| filter.update(belief, &sensor, &[99.0, 5.0, 1.0])).unwrap();
    let density = |p: f64| {
        let determinant = 2.0 * p + 1.0;
        (-0.5 * (26.0 - 36.0 * p / determinant)).exp() / determinant.sqrt()
    };
    let quiet = density(1.0) / (density(1.0) + density(9.0));
    assert_close(&imm.probabilities(), &[quiet, 1.0 - quiet], 1e-12);
}

#[test]
fn two_gates_pass_what_each_would() {
    let half = [0.5, 0.0, 0.0, 0.5];
    let filter = Sequential::new(gated(Gated::new(Kf, 0.95).unwrap()));
    let mut belief = belief::<f64, SquareRoot>(&[0.0; 2], &half);
    let innovation = filter.update(&mut belief, &sensor(&IDENTITY, &half), &[1.0, -1.0]).unwrap();
    assert!(!innovation.is_rejected());
    assert_belief(&belief, &[0.5, -0.5], &[0.25, 0.0, 0.0, 0.25], 1e-14);
}

#[test]
fn gated_modes_are_weighed_without_the_component_that_all_reject() {
    // Both modes reject the first component, and only the narrow one the second.
    let prior = belief::<f64, Covariance>(&[0.0], &[0.0]);
    let density = |variance: f64| (-0.5 * 16.0 / variance).exp() / variance.sqrt();
    let (narrow, wide) = (density(1.0), density(4.0));
    each_filter!([gated(Kf), gated(Sequential::new(Kf))], |filter| {
        let mut imm = Imm::new(&prior, &Matrix2::identity(), [0.5, 0.5]).unwrap();
        imm.update(|mode, belief| {
            let noise = Noise::from_variances(vec![1.0, [1.0, 4.0][mode]])?;
            filter.update(belief, &Sensor::linear(dmatrix![1.0; 1.0], noise)?, &[50.0, 4.0])
        })
        .unwrap();
        assert_close(&imm.probabilities(), &[narrow, wide].map(|it| it / (narrow + wide)), 1e-12);
    });
}

#[test]
fn a_mode_that_rejects_a_whole_reading_is_weighed_on_what_another_keeps() {
    // Two gauges of one state. The second alone has a variance of 2 in both modes.
    let (prior, gauges) =
        (belief::<f64, Covariance>(&[0.0], &[1.0]), sensor(&[1.0, 1.0], &IDENTITY));
    each_filter!([Kf, Sequential::new(Kf)], |filter| {
        let mut imm = Imm::new(&prior, &Matrix2::identity(), [0.5, 0.5]).unwrap();
        imm.update(|mode, belief| match mode {
            0 => Gated::new(filter, 0.99)?.update(belief, &gauges, &[50.0, 1.0]),
            _ => gated(filter).update(belief, &gauges, &[50.0, 1.0]),
        })
        .unwrap();
        assert_close(&imm.probabilities(), &[0.5, 0.5], 1e-12);
    });
}

//! What holds for any model, over seeded random ones.

use approx::assert_relative_eq;
use kalmanac::bank::Bank;
use kalmanac::fit::{Diffuse, Em, Learn, smooth_diffuse};
use kalmanac::models::ContinuousLinear;
use kalmanac::prelude::*;
use kalmanac_tests::*;

use super::poison::{Abuse, abuse};

/// A problem whose prior and process noise are singular, and whose readings are sometimes exact.
fn degenerate(seed: u64) -> Problem {
    let (mut problem, mut random) = (Problem::new(seed, 4, 2, 8), Random::new(seed));
    problem.prior = Gaussian::around(
        random.vector(4),
        &Noise::from_factor(random.matrix(4, seed as usize % 4)).unwrap(),
    )
    .unwrap();
    for step in &mut problem.steps {
        *step.motion.noise_mut() = Noise::from_factor(random.matrix(4, 2)).unwrap();
        let rank = random.below(3);
        *step.sensor.noise_mut() = Noise::from_factor(random.matrix(2, rank)).unwrap();
    }
    problem
}

#[test]
fn covariances_stay_symmetric_and_semidefinite_and_can_be_saved() {
    for seed in 0..25 {
        let problem = degenerate(seed);
        each_form!(|F| each_filter!([Kf, Ukf::default()], |filter| {
            let filtered =
                filter_series(&filter, problem.prior.convert::<F>().unwrap(), problem.series())
                    .unwrap();
            for belief in
                filtered.trajectory().iter().chain(&filtered.trajectory().smooth().unwrap())
            {
                let covariance = belief.covariance();
                assert_eq!(covariance, covariance.transpose());
                assert!(
                    covariance.symmetric_eigenvalues().min() >= -1e-10 * covariance.amax(),
                    "seed {seed}: {covariance}"
                );
                assert_eq!(
                    &serde_json::from_str::<Belief<f64, Dyn, F>>(
                        &serde_json::to_string(belief).unwrap()
                    )
                    .unwrap(),
                    belief
                );
            }
        }));
    }
}

#[test]
fn smoothing_never_raises_a_variance() {
    for seed in 0..20 {
        let problem = if seed % 2 == 0 { Problem::new(seed, 4, 2, 8) } else { degenerate(seed) };
        each_form!(|F| {
            let filtered =
                filter_series(&Kf, problem.prior.convert::<F>().unwrap(), problem.series())
                    .unwrap();
            for (filtered, smoothed) in
                filtered.trajectory().iter().zip(filtered.trajectory().smooth().unwrap())
            {
                let gain = filtered.covariance() - smoothed.covariance();
                assert!(
                    gain.symmetric_eigenvalues().min()
                        >= -1e-9 * filtered.covariance().amax().max(1.0),
                    "seed {seed}: {gain}"
                );
            }
        });
    }
}

#[test]
fn results_do_not_depend_on_units() {
    for seed in 0..6 {
        let (problem, mut random) = (Problem::new(seed, 3, 2, 5), Random::new(seed));
        let [x, y] = [3, 2].map(|size| {
            DMatrix::from_diagonal(&random.vector(size).map(|exponent| 10f64.powf(25.0 * exponent)))
        });
        let per_x = x.map(|unit| if unit == 0.0 { 0.0 } else { unit.recip() });
        let map = |to: &DMatrix<f64>, map: &Map| {
            LinearMap::new(to * map.matrix() * &per_x)
                .unwrap()
                .with_offset(to * map.offset())
                .unwrap()
        };
        let rescale = |Step { motion, sensor, reading }: &Step| Step {
            motion: Motion::new(
                map(&x, motion.function()),
                Noise::new(&x * motion.noise().covariance() * &x).unwrap(),
            ),
            sensor: Sensor::new(
                map(&y, sensor.function()),
                Noise::new(&y * sensor.noise().covariance() * &y).unwrap(),
            ),
            reading: reading
                .iter()
                .enumerate()
                .map(|(i, value)| Some((*value)? * y[(i, i)]))
                .collect(),
        };
        let prior =
            Gaussian::new(&x * problem.prior.mean(), &x * problem.prior.covariance() * &x).unwrap();
        let rescaled = Problem { prior, steps: problem.steps.iter().map(rescale).collect() };
        let expected = [0, 5].map(|k| problem.exact(k, 5));
        all_forms!(|F| each_filter!([Kf, Ukf::default(), Sequential::new(Kf)], |filter| {
            let smoothed =
                filter_series(&filter, rescaled.prior.convert::<F>().unwrap(), rescaled.series())
                    .unwrap()
                    .trajectory()
                    .smooth()
                    .unwrap();
            for (got, expected) in [&smoothed[0], &smoothed[5]].into_iter().zip(&expected) {
                assert_relative_eq!(&per_x * got.mean(), expected.mean(), epsilon = 1e-10);
                assert_relative_eq!(
                    &per_x * got.covariance() * &per_x,
                    expected.covariance(),
                    epsilon = 1e-10
                );
            }
        }));
    }
}

#[test]
fn the_order_of_independent_sensors_does_not_matter() {
    for seed in 0..8 {
        let problem = Problem::new(seed, 3, 2, 5);
        all_forms!(|F| each_filter!([Kf, Ukf::default()], |filter| {
            let [forwards, backwards] = [[0, 1, 2, 3, 4], [4, 2, 0, 3, 1]].map(|order| {
                let mut belief = problem.prior.convert::<F>().unwrap();
                let update = |k: usize| {
                    filter
                        .update(&mut belief, &problem.steps[k].sensor, &problem.steps[k].reading)
                        .unwrap()
                        .log_likelihood()
                };
                (order.map(update).iter().sum::<f64>(), belief)
            });
            assert_close(&[forwards.0], &[backwards.0], 1e-11);
            assert_same(&forwards.1, &backwards.1, 1e-11);
        }));
    }
}

#[test]
fn no_input_panics_or_spoils_a_belief() {
    let (iterated, robust) = (
        Iterated::new(Ukf::default(), Iterations::new(3, 1e-4).unwrap()),
        Robust::student_t(Kf, 4.0).unwrap(),
    );
    let gated = Gated::per_component(Sequential::new(Kf), 0.99).unwrap();
    all_forms!(|F| {
        each_filter!(
            [Kf, Ukf::default(), GaussHermite::new(2).unwrap(), iterated, robust, gated],
            |filter| {
                assert!(abuse::<f64, F>(&filter).iter().all(|&count| count > 20));
            }
        );
        each_filter!([Kf, Ukf::default()], |filter| assert!(
            abuse::<f32, F>(&filter).iter().all(|&count| count > 20)
        ));
    });
}

#[test]
fn no_input_panics_or_spoils_anything_built_on_the_filters() {
    let (mut abuse, mut successes) = (Abuse(Random::new(2)), [0; 8]);
    let finite = |belief: &Gaussian<f64, Dyn>| {
        assert!(
            belief.mean().iter().chain(belief.covariance().iter()).all(|x| x.is_finite()),
            "{belief:?}"
        )
    };
    for round in 0..400 {
        let n = 1 + round % 3;
        let prior = abuse.valid(|abuse| Gaussian::around(abuse.vector::<f64>(n), &abuse.noise(n)?));
        let steps: Vec<_> = (0..3).map(|_| abuse.valid(|abuse| abuse.step::<f64>(n))).collect();
        let (motion, sensor, reading) = &steps[0];
        let few = Iterations::new(3, 1e-4).unwrap();
        let imm = Imm::new(&prior, &matrix![0.9, 0.1; 0.0, 1.0], [0.5, 0.5])
            .map(kalmanac::imm::ImmTrajectory::new)
            .and_then(|mut record| {
                record.predict(|mode, track| track.predict(&Kf, &steps[mode].0))?;
                record.current_mut().update(|_, belief| Kf.update(belief, sensor, reading))?;
                record.smooth()?.iter().map(Imm::belief).collect()
            });
        let particles = Particles::from_belief(&prior, 5, 1).and_then(|mut cloud| {
            cloud.predict(motion)?;
            cloud.update(sensor, reading)?;
            cloud.rejuvenate(1, motion, sensor, reading)?;
            Ok(vec![cloud.belief()?])
        });
        let learn = [
            Learn::Transition,
            Learn::ProcessNoise,
            Learn::Observation,
            Learn::SensorNoise,
            Learn::PriorCovariance,
        ];
        let outcomes: [Result<Vec<_>, Error>; 8] = [
            filter_series(&Kf, prior.clone(), steps.clone())
                .unwrap_or_else(|stopped| *stopped.partial)
                .trajectory()
                .smooth(),
            smooth_iterated(&Ukf::default(), prior.clone(), steps.clone(), few)
                .map(|(beliefs, _)| beliefs),
            Diffuse::partly(prior.clone(), [0])
                .and_then(|start| Ok(smooth_diffuse(start, steps.clone())?.smoothed)),
            Em::new(prior.clone(), motion.clone(), sensor.clone(), learn)
                .with_iterations(few)
                .fit([reading; 3])
                .map(|fit| vec![fit.prior]),
            SteadyState::new(motion, sensor).and_then(|steady| {
                Ok(vec![Gaussian::new(
                    DVector::zeros(steady.gain().nrows()),
                    steady.predicted_covariance(),
                )?])
            }),
            ContinuousLinear::new(motion.function().matrix(), motion.noise()).and_then(|system| {
                Ok(vec![Gaussian::around(
                    prior.mean().clone(),
                    system.over(abuse.number())?.noise(),
                )?])
            }),
            imm,
            particles,
        ];
        for (count, outcome) in successes.iter_mut().zip(outcomes) {
            *count +=
                usize::from(outcome.inspect(|beliefs| beliefs.iter().for_each(finite)).is_ok());
        }
    }
    assert!(successes.iter().all(|count| *count >= 20), "{successes:?}");
}

#[test]
fn public_types_can_be_shared_between_threads() {
    fn shared<T: Send + Sync + std::fmt::Debug>() {}
    fn value<T: Send + Sync + Clone + std::fmt::Debug>() {}
    fn generic<N: Size, F: Form>() {
        value::<(
            Belief<f64, N, F>,
            Noise<f32, N>,
            Innovation<f64, N>,
            LinearMotion<f64, N>,
            LinearSensor<f64, U2, N>,
            Tuning<N>,
            Error,
        )>();
        value::<(
            Trajectory<f64, N, F>,
            FixedLag<f64, N, F>,
            Imm<f64, N, F>,
            SteadyState<f64, N, U1>,
            Diffuse<f64, N>,
            Em<N, U1>,
        )>();
        value::<(
            kalmanac::Expectation<f64, N, So3, F>,
            Particles<Vector2<f64>>,
            Bank<f32, 4>,
            Simulator,
            Gated<Iterated<Ukf>>,
        )>();
        shared::<Tracker<'static, f64, N, F>>();
    }
    generic::<Dyn, SquareRoot>();
    let belief = belief::<f64, SquareRoot>(&[1.0], &[4.0]);
    assert_eq!(std::thread::spawn(move || belief.to_string()).join().unwrap(), "[1.000 ± 2.000]");
}

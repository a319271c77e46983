//! Particle filters.

use std::f64::consts::TAU;

use kalmanac::Covariance;
use kalmanac::particle::{Random as Draws, Resampling};
use kalmanac::prelude::*;
use kalmanac_tests::*;

const READINGS: [Option<f64>; 5] = [Some(0.5), Some(2.0), None, Some(1.0), Some(-0.5)];

fn models() -> (Gaussian<f64, U1>, LinearMotion<f64, U1>, LinearSensor<f64, U1, U1>) {
    let noise = |variance| Noise::from_variances([variance]).unwrap();
    (
        Gaussian::new(vector![0.0], matrix![1.0]).unwrap(),
        Motion::linear(matrix![0.9], noise(1.0)).unwrap(),
        Sensor::linear(matrix![1.0], noise(0.5)).unwrap(),
    )
}

fn exact() -> (Gaussian<f64, U1>, f64) {
    let (prior, motion, sensor) = models();
    let filtered = filter_series(&Kf, prior, READINGS.map(|y| (&motion, &sensor, y))).unwrap();
    (filtered.trajectory().belief().clone(), filtered.log_likelihood())
}

fn bootstrap(
    count: usize,
    seed: u64,
    scheme: Resampling,
    sweeps: usize,
) -> Particles<Vector1<f64>> {
    let (prior, motion, sensor) = models();
    let mut cloud =
        Particles::from_belief(&prior, count, seed).unwrap().with_resampling(scheme, 0.9).unwrap();
    for reading in READINGS {
        cloud.predict(&motion).unwrap();
        cloud.update(&sensor, &reading).unwrap();
        if sweeps > 0 {
            let accepted = cloud.rejuvenate(sweeps, &motion, &sensor, &reading).unwrap();
            assert_eq!(accepted.is_some_and(|share| 0.1 < share && share < 0.9), reading.is_some());
        }
    }
    cloud
}

fn assert_near_exact(cloud: &Particles<Vector1<f64>>) {
    let (belief, (expected, log_likelihood)) = (cloud.belief::<Covariance>().unwrap(), exact());
    assert!(
        (belief.mean() - expected.mean()).norm() < 0.04
            && (belief.covariance() - expected.covariance()).norm() < 0.04,
        "{belief}"
    );
    assert!((cloud.log_likelihood() - log_likelihood).abs() < 0.1);
}

#[test]
fn the_error_falls_as_one_over_root_n() {
    let target = exact().0.mean()[0];
    let rmse = |count: usize| {
        let error = |seed| {
            bootstrap(count, seed, Resampling::Systematic, 0)
                .iter()
                .map(|(x, w)| x[0] * w)
                .sum::<f64>()
                - target
        };
        ((0..40).map(|seed| error(seed).powi(2)).sum::<f64>() / 40.0).sqrt()
    };
    let exponent = (rmse(2048) / rmse(32)).ln() / 64f64.ln();
    assert!((exponent + 0.5).abs() < 0.1, "{exponent}");
}

#[test]
fn every_scheme_and_the_mcmc_move_near_the_exact_filter() {
    for scheme in [
        Resampling::Systematic,
        Resampling::Stratified,
        Resampling::Residual,
        Resampling::Multinomial,
    ] {
        assert_near_exact(&bootstrap(6000, 1, scheme, 0));
    }
    let moved = bootstrap(6000, 1, Resampling::Systematic, 3);
    assert_near_exact(&moved);
    let copies = moved.states().windows(2).filter(|pair| pair[0] == pair[1]).count();
    assert!(copies < 1200, "{copies}");
}

#[test]
fn the_optimal_proposal_nears_the_exact_filter() {
    let mut cloud = Particles::from_belief(&models().0, 6000, 2).unwrap();
    for reading in READINGS {
        let Some(y) = reading else {
            cloud.propagate(|x, random| vector![0.9 * x[0] + random.normal()]);
            continue;
        };
        let draw = |x: &Vector1<f64>, random: &mut Draws| {
            vector![(0.9 * x[0] + 2.0 * y) / 3.0 + random.normal() / 3f64.sqrt()]
        };
        cloud
            .propose(draw, |x, _| -0.5 * ((y - 0.9 * x[0]).powi(2) / 1.5 + (TAU * 1.5).ln()))
            .unwrap();
    }
    assert_near_exact(&cloud);
}

#[test]
fn correlated_and_partly_missing_readings_near_the_exact_filter() {
    let problem = Problem::new(11, 2, 2, 3);
    let mut cloud = Particles::from_belief(&problem.prior, 20_000, 3).unwrap();
    for (motion, sensor, reading) in problem.series() {
        cloud.predict(motion).unwrap();
        cloud.update(sensor, reading).unwrap();
    }
    assert_same(&cloud.belief::<SquareRoot>().unwrap(), &problem.exact(3, 3), 0.1);
    assert_close(&[cloud.log_likelihood()], &[problem.dense(3).2], 0.03);
}

#[test]
fn a_seed_gives_the_same_bits_on_any_number_of_threads() {
    let run = |threads, seed| {
        let cloud = on_threads(threads, || bootstrap(3500, seed, Resampling::Stratified, 1));
        (cloud.states().to_vec(), cloud.log_likelihood())
    };
    assert!(run(1, 5) == run(2, 5) && run(1, 5) == run(7, 5) && run(1, 5) != run(1, 6));
}

#[test]
fn steps_do_not_allocate_and_a_million_particles_fit() {
    let (prior, motion, sensor) = models();
    for threads in [1, 2] {
        let mut cloud = Particles::from_belief(&prior, 3000, 1).unwrap();
        let mut step = |y: f64| {
            assert!(
                cloud
                    .predict(&motion)
                    .and(cloud.update(&sensor, &y))
                    .and(cloud.rejuvenate(1, &motion, &sensor, &y))
                    .is_ok()
            )
        };
        assert_eq!(
            on_threads(threads, || crate::promises::allocation::allocations(|| [3.0, -1.0, 0.0]
                .into_iter()
                .for_each(&mut step))),
            0
        );
    }
    let memory = allocation_counter::measure(|| {
        drop(Particles::from_fn(1_000_000, 1, |_| Vector4::<f64>::zeros()).unwrap())
    });
    assert!(memory.bytes_max < 150_000_000, "{memory:?}");
}

#[test]
fn likelihoods_do_not_underflow_and_failures_change_nothing() {
    let mut states = [40.0, 40.1].into_iter();
    let mut cloud = Particles::from_fn(2, 1, |_| vector![states.next().unwrap()]).unwrap();
    let sensor = |variance| {
        Sensor::linear(matrix![1.0], Noise::from_variances([variance]).unwrap()).unwrap()
    };
    let before = format!("{:?}", cloud.iter().collect::<Vec<_>>());
    assert_eq!(cloud.weigh(|_| f64::NEG_INFINITY), Err(Error::Impossible));
    assert_eq!(cloud.propose(|x, _| x * 2.0, |_, _| f64::NEG_INFINITY), Err(Error::Impossible));
    assert_says(cloud.weigh(|x| (40.05 - x[0]).ln()), &["log-likelihood", "component 1"]);
    assert_says(cloud.update(&sensor(0.0), &0.0), &["sensor noise", "singular"]);
    assert_says(
        cloud.predict(&Motion::new(from_fn(|x: &Vector1<f64>| x * f64::NAN), Noise::zero(U1))),
        &["model's output"],
    );
    assert_eq!(format!("{:?}", cloud.iter().collect::<Vec<_>>()), before);

    cloud.update(&sensor(1.0), &0.0).unwrap();
    assert_close(
        &cloud.iter().map(|(_, weight)| weight).collect::<Vec<_>>(),
        &[0.9821019, 0.0178981],
        1e-7,
    );
    assert_says(Particles::from_fn(0, 1, |_| 0), &["at least 1"]);
    assert_says(Particles::from_fn(usize::MAX - 1, 1, |_| 0), &["limit of 100000000"]);
    assert_says(Particles::from_fn(100_000_000, 1, |_| [0_u8; 1 << 16]), &["past the limit"]);
}

#[test]
fn particle_means_go_the_short_way_round() {
    let prior = Gaussian::new(vector![3.1], matrix![0.01]).unwrap().with_angle(0).unwrap();
    let compass = Sensor::linear(matrix![1.0], Noise::from_variances([0.01]).unwrap())
        .unwrap()
        .with_angle(0)
        .unwrap();
    let mut cloud = Particles::from_belief(&prior, 10_000, 1).unwrap();
    cloud.update(&compass, &-3.0).unwrap();
    let belief = cloud.belief::<Covariance>().unwrap();
    assert!(
        (belief.mean()[0] + 3.091593).abs() < 0.004
            && (belief.covariance()[0] - 0.005).abs() < 4e-4,
        "{belief}"
    );
}

#[test]
fn particles_from_a_closure_can_declare_an_angle() {
    let compass = Sensor::linear(matrix![1.0], Noise::from_std_devs([0.1]).unwrap()).unwrap();
    let uniform = Particles::from_fn(20_000, 1, |random| vector![random.uniform() * TAU]).unwrap();
    assert_says(uniform.clone().with_angle(1), &["index of the angle"]);
    let mut cloud = uniform.with_angle(0).unwrap();
    assert!(cloud.states().iter().all(|x| x[0].abs() <= TAU / 2.0));
    cloud.update(&compass.with_angle(0).unwrap(), &3.13).unwrap();
    let belief = cloud.belief::<Covariance>().unwrap();
    assert!(belief.error(&vector![3.13]).unwrap()[0].abs() < 0.01, "{belief}");
    assert_close(belief.std_devs().as_slice(), &[0.1], 0.05);
}

#[test]
fn a_sensor_that_reads_a_marked_angle_weighs_particles_the_short_way_round() {
    let states = [vector![3.1, 0.0], vector![-3.0, 1.0]];
    let mut each = states.into_iter();
    let cloud = Particles::from_fn(2, 1, |_| each.next().unwrap()).unwrap();
    let noise = Noise::from_std_devs([0.1, 5.0]).unwrap();
    let sensor = Sensor::linear(Matrix2::identity(), noise).unwrap();
    let density =
        |heading: f64, place: f64| f64::exp(-50.0 * heading * heading - place * place / 50.0);
    let expected = (density(TAU - 6.2, 7.0) + density(0.1, 6.0)) / TAU;
    let found = cloud.with_angle(0).unwrap().update(&sensor, &[-3.1, 7.0]).unwrap();
    assert_close(&[found], &[expected.ln()], 1e-13);
}

#[test]
fn a_model_need_not_be_finite_at_particles_in_a_component_that_is_not_read() {
    let mut each = [vector![1.0, -0.1], vector![2.0, 0.0]].into_iter();
    let mut cloud = Particles::from_fn(2, 1, |_| each.next().unwrap()).unwrap();
    let read = from_fn(|x: &Vector2<f64>| vector![x[1].ln(), x[0]]);
    let sensor = Sensor::new(read, Noise::new(matrix![2.0, 0.5; 0.5, 1.0]).unwrap());
    assert_says(cloud.update(&sensor, &[Some(0.0), None]), &["model's output", "component 0"]);
    let expected = 0.5 * (f64::exp(-4.5) + f64::exp(-2.0)) / TAU.sqrt();
    assert_close(&[cloud.update(&sensor, &[None, Some(4.0)]).unwrap()], &[expected.ln()], 1e-14);
}

#[test]
fn no_magnitude_gives_weights_or_a_likelihood_that_are_not_numbers() {
    let (mut random, mut taken) = (Random::new(8), 0);
    let sizes = [0.0, 1e-320, 1e-160, 1e-8, 1.0, 1.0, 1e8, 1e153, 1e160, 1e308];
    for _ in 0..600 {
        let [spread, slope, noise, value] = [(); 4].map(|()| sizes[random.below(sizes.len())]);
        let draw = |draws: &mut Draws| dvector![draws.uniform(), -draws.uniform()] * spread;
        let mut cloud = Particles::from_fn(5, 1, draw).unwrap();
        let noise = Noise::from_variances(vec![noise, 1.0]).unwrap();
        let sensor = Sensor::linear(rows::<f64>(2, &CV) * slope, noise).unwrap();
        let Ok(log_likelihood) = cloud.update(&sensor, &[value, -value]) else { continue };
        assert!(log_likelihood.is_finite() && cloud.effective_size() >= 1.0 - 1e-12);
        assert_close(&[cloud.iter().map(|(_, weight)| weight).sum::<f64>()], &[1.0], 1e-12);
        taken += 1;
    }
    assert!(taken > 100, "{taken}");
}

/// `x + w`.
struct Sum;

impl Parametric for Sum {
    type Input = U1;
    type Parameters = U1;
    type Output = U1;

    fn eval<S: Real>(&self, x: &Vector1<S>, w: &Vector1<S>) -> Vector1<S> {
        x + w
    }
}

#[test]
fn the_mcmc_move_keeps_the_posterior_with_noise_inside_the_models() {
    let noise = |std_dev: f64| Noise::from_std_devs([std_dev]).unwrap();
    let motion = Motion::new(Sum.with_noise(noise(0.8)), Noise::zero(U1));
    let sensor = Sensor::new(Sum.with_noise(noise(1.0)), noise(0.1));
    let prior = Gaussian::new(vector![0.0], matrix![0.36]).unwrap();
    let mut cloud = Particles::from_belief(&prior, 100_000, 1).unwrap();
    cloud.predict(&motion).unwrap();
    cloud.update(&sensor, &2.0).unwrap();

    let mut twice = cloud.clone();
    twice.update(&sensor, &2.0).unwrap();
    assert_says(twice.rejuvenate(1, &motion, &sensor, &2.0), &["inside the sensor", "just one"]);

    assert!(cloud.rejuvenate(2, &motion, &sensor, &2.0).unwrap().is_some_and(|share| share > 0.02));
    assert_belief(&cloud.belief::<Covariance>().unwrap(), &[2.0 / 2.01], &[1.01 / 2.01], 0.06);
}

/// A standard normal walk from a standard normal start, read as 3 with a variance of 0.25.
#[test]
fn closures_weigh_and_move_particles_to_the_exact_posterior() {
    let step = |x: &f64, random: &mut Draws| x + random.normal();
    let fit = |x: &f64| -2.0 * (3.0 - x).powi(2);
    let mut cloud = Particles::from_fn(40_000, 5, |random| random.normal()).unwrap();
    cloud.propagate(step);
    let log_likelihood = cloud.weigh(fit).unwrap();
    assert_close(&[log_likelihood], &[-2.0 - 0.5 * 9_f64.ln()], 2e-2);
    assert!(cloud.effective_size() < 4_000.0);

    assert!(cloud.resample_move(5, step, fit).unwrap().is_some_and(|accepted| accepted > 0.1));
    let moment = |power: i32| cloud.iter().map(|(x, weight)| weight * x.powi(power)).sum::<f64>();
    assert_close(&[moment(1)], &[8.0 / 3.0], 1e-2);
    assert_close(&[moment(2) - moment(1).powi(2)], &[2.0 / 9.0], 1e-1);
}

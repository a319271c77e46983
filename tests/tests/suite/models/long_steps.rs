//! One long step of a turning or inertial motion is the solution of its differential equation.

use std::time::Duration;

use kalmanac::fit::{Family, Likelihood, MaximumLikelihood, Parameter};
use kalmanac::models::{Imu, ImuSample, InvariantNavigation, Navigation, Unicycle};
use kalmanac::prelude::*;
use kalmanac::{Covariance, Matrix, Space};
use kalmanac_tests::*;

use super::inertial::flying;

type Matrix15 = SMatrix<f64, 15, 15>;

/// The mean and the covariance after `span`, by Runge and Kutta's rule on `dx/dt = f` and
/// `dP/dt = A P + P Aᵀ + W`. `equation` gives `f`, `A` and `W` at `x`.
pub fn integrated(
    (mut x, mut p): (DMatrix<f64>, DMatrix<f64>),
    span: f64,
    equation: impl Fn(&[f64]) -> (Vec<f64>, DMatrix<f64>, DMatrix<f64>),
) -> (DMatrix<f64>, DMatrix<f64>) {
    // The small models turn further, and can afford more steps.
    let steps = 3000 / p.nrows();
    let h = span / steps as f64;
    for _ in 0..steps {
        let (start, mut rates) = ((x.clone(), p.clone()), (&x * 0.0, &p * 0.0));
        for (reach, weight) in [(0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)] {
            let (f, a, w) = equation((&start.0 + &rates.0 * (reach * h)).as_slice());
            let half = a * (&start.1 + &rates.1 * (reach * h));
            rates = (rows(f.len(), &f), &half + half.transpose() + w);
            x += &rates.0 * (weight * h / 6.0);
            p += &rates.1 * (weight * h / 6.0);
        }
    }
    (x, p)
}

/// Requires each entry to be right to `tolerance` times its own two standard deviations.
#[track_caller]
pub fn assert_covariance<T: Float, N: Size>(
    got: &Matrix<T, N, N>,
    expected: &DMatrix<f64>,
    tolerance: f64,
) {
    let got = plain(got);
    for (i, j) in (0..got.nrows()).flat_map(|i| (0..=i).map(move |j| (i, j))) {
        let bound = tolerance * (expected[(i, i)] * expected[(j, j)]).sqrt();
        let (got, expected) = (got[(i, j)], expected[(i, j)]);
        assert!((got - expected).abs() <= bound, "({i}, {j}) is {got}, not {expected}");
    }
}

fn turned(
    (start, covariance): (Vector5<f64>, Matrix5<f64>),
    [q, r]: [f64; 2],
    span: f64,
) -> (DMatrix<f64>, DMatrix<f64>) {
    integrated((plain(&start), plain(&covariance)), span, |x| {
        let a = matrix![
            0.0, 1.0, 0.0, 0.0, 0.0;
            0.0, 0.0, 0.0, -x[4], -x[3];
            0.0, 0.0, 0.0, 1.0, 0.0;
            0.0, x[4], 0.0, 0.0, x[1];
            0.0, 0.0, 0.0, 0.0, 0.0
        ];
        let w = Matrix5::from_diagonal(&vector![0.0, q, 0.0, q, r]);
        (vec![x[1], -x[4] * x[3], x[3], x[4] * x[1], 0.0], plain(&a), plain(&w))
    })
}

fn imu<T: Float>(densities: [f64; 4]) -> Imu<T> {
    let [accel, gyro, accel_bias, gyro_bias] = densities.map(T::of);
    Imu::new(accel, gyro).unwrap().with_bias_walk(accel_bias, gyro_bias).unwrap()
}

/// The position, the velocity and the rotation matrix of `x`.
pub fn numbers(x: &Navigation) -> DMatrix<f64> {
    let rotation = x.attitude.to_rotation_matrix().into_inner();
    rows(15, &[x.position.as_slice(), x.velocity.as_slice(), rotation.as_slice()].concat())
}

/// The [`numbers`] and the covariance after `span`, from [`flying`].
fn navigated(
    covariance: &Matrix15,
    (densities, sample): ([f64; 4], &ImuSample),
    span: f64,
) -> (DMatrix<f64>, DMatrix<f64>) {
    let force = sample.accel() - flying().accel_bias;
    let spin = (sample.gyro() - flying().gyro_bias).cross_matrix();
    let w =
        DMatrix::from_fn(15, 15, |i, j| if i == j && i > 2 { densities[i / 3 - 1] } else { 0.0 });
    integrated((numbers(&flying()), plain(covariance)), span, |x| {
        let (rotation, mut a) = (Matrix3::from_column_slice(&x[6..]), DMatrix::zeros(15, 15));
        let mut set = |i, j, block: Matrix3<f64>| a.view_mut((i, j), (3, 3)).copy_from(&block);
        set(0, 3, Matrix3::identity());
        set(3, 6, -rotation * force.cross_matrix());
        set(3, 9, -rotation);
        set(6, 6, -spin);
        set(6, 12, -Matrix3::identity());
        let acceleration = rotation * force - Vector3::z() * 9.80665;
        ([&x[3..6], acceleration.as_slice(), (rotation * spin).as_slice()].concat(), a, w.clone())
    })
}

#[test]
fn a_silence_leaves_a_turning_target_its_variance_across_the_track() {
    let model = CoordinatedTurn::new(0.001, 1e-4).unwrap();
    let prior = Gaussian::new(vector![0.0, 10.0, 0.0, 0.0, 0.0], Matrix5::zeros()).unwrap();
    each_filter!([Ekf, Ukf::default()], |filter| {
        let tracker = Tracker::new(prior.clone(), Duration::ZERO, filter, |dt| model.over(dt));
        let belief = tracker.belief_at(Duration::from_secs(10)).unwrap();
        // q t³ / 3 + v² r t⁵ / 20
        assert_close(&[belief.covariance()[(2, 2)]], &[1.0 / 3.0 + 50.0], 1e-12);
    });
}

/// The moments are those of Euler's method on the differential equation, over many draws.
#[test]
fn sigma_points_see_a_heading_wander_within_one_step() {
    let (span, steps, draws) = (10.0, 100, 4000);
    for (rate, density) in [(0.0, 1e-3), (0.6, 1e-2_f64)] {
        let (mut random, h) = (Random::new(1), span / f64::from(steps));
        let mut draw = || {
            let (mut x, mut y, mut heading, mut rate) = (0.0, 0.0, 0.0_f64, rate);
            for _ in 0..steps {
                let kick = (density * h).sqrt() * random.normal();
                let turn = (rate + kick / 2.0) * h;
                let (sin, cos) = (heading + turn / 2.0).sin_cos();
                (x, y) = (x + 10.0 * h * cos, y + 10.0 * h * sin);
                (heading, rate) = (heading + turn, rate + kick);
            }
            vector![x, 10.0 * heading.cos(), y, 10.0 * heading.sin(), rate]
        };
        let ends = Vec::from_iter((0..draws).map(|_| draw()));
        let mean = ends.iter().sum::<Vector5<f64>>() / f64::from(draws);
        let squares = ends.iter().map(|end| (end - mean) * (end - mean).transpose());
        let covariance = squares.sum::<Matrix5<f64>>() / f64::from(draws);

        let motion = CoordinatedTurn::new(0.0, density).unwrap().over(span).unwrap();
        each_form!([Covariance, SquareRoot], |F| {
            let start = vector![0.0, 10.0, 0.0, 0.0, rate];
            let mut belief = Belief::<f64, U5, F>::new(start, Matrix5::zeros()).unwrap();
            Ukf::default().predict(&mut belief, &motion).unwrap();
            let misses = (belief.mean() - mean).component_div(&belief.std_devs());
            assert!(misses.amax() < 0.1, "{belief} for {mean}");
            assert_covariance(&belief.covariance(), &plain(&covariance), 0.15);
        });
    }
}

/// The target ends anywhere on its circle, whose radius over `√2` is then each deviation.
#[test]
fn a_step_of_hundreds_of_turns_keeps_the_variance_of_its_circle() {
    let motion = CoordinatedTurn::new(0.0, 1e-3).unwrap().over(20.0).unwrap();
    for rate in [10.0, 256.0 * std::f64::consts::TAU / 20.0] {
        let mut belief =
            Gaussian::new(vector![0.0, 10.0, 0.0, 0.0, rate], Matrix5::zeros()).unwrap();
        Ukf::default().predict(&mut belief, &motion).unwrap();
        let (radius, std_devs) = (10.0 / rate, belief.std_devs());
        assert!((0.9..2.0).contains(&(std_devs[0].hypot(std_devs[2]) / radius)), "{belief}");
    }
}

#[test]
fn the_tilt_of_a_unit_at_rest_reaches_its_position_within_a_step() {
    let rest = <Navigation as Space>::origin::<f64>(Const);
    let sample = ImuSample::new(Vector3::z() * 9.80665, Vector3::zeros());
    let motion = imu([1e-6, 1e-6, 0.0, 0.0]).over(10.0, &sample).unwrap();
    each_filter!([Ekf, Ukf::default()], |filter| {
        let mut belief = Gaussian::new(rest, Matrix15::zeros()).unwrap();
        filter.predict(&mut belief, &motion).unwrap();
        // a t³ / 3 + g² q t⁵ / 20
        let expected = 1e-3 / 3.0 + 9.80665_f64.powi(2) * 0.005;
        assert_close(&[belief.covariance()[(0, 0)]], &[expected], 1e-12);
    });
}

#[test]
fn a_turn_through_any_angle_solves_its_equation() {
    let doubt = Random::new(1).covariance(5).fixed_view::<5, 5>(0, 0) * 1e-8;
    for rate in [0.0, 1e-9, 0.03, -0.1999, 0.2001, 0.7] {
        for (densities, prior) in
            [([0.01, 1e-5], doubt), ([0.0, 1e-5], Matrix5::zeros()), ([0.01, 0.0], doubt)]
        {
            let start = vector![5.0, 6.0, -3.0, 8.0, rate];
            let (mean, covariance) = turned((start, prior), densities, 10.0);
            let motion = CoordinatedTurn::new(densities[0], densities[1]).unwrap().over(10.0);
            let motion = motion.unwrap();
            each_form!([Covariance, SquareRoot], |F| {
                each_filter!([Ekf, Ukf::default()], |filter| {
                    let mut belief = Belief::<f64, U5, F>::new(start, prior).unwrap();
                    filter.predict(&mut belief, &motion).unwrap();
                    assert_close(belief.mean().as_slice(), mean.as_slice(), 1e-5);
                    assert_covariance(&belief.covariance(), &covariance, 1e-5);
                });
            });
            let [q, r] = densities.map(|density| density as f32);
            let mut single = Gaussian::new(start.cast::<f32>(), prior.cast()).unwrap();
            Ekf.predict(&mut single, &CoordinatedTurn::new(q, r).unwrap().over(10.0).unwrap())
                .unwrap();
            assert_covariance(&single.covariance(), &covariance, 1e-4);
        }
    }
}

#[test]
fn a_drive_through_any_angle_solves_its_equation() {
    let (start, prior) = (vector![5.0, -3.0, 2.0], Matrix3::from_element(1e-8));
    for (speed, rate) in [(2.0, 0.0), (2.0, 0.05), (-1.0, -0.21), (2.0, 0.7), (0.0, 0.7)] {
        for [q, r] in [[1e-5, 1e-6], [0.0, 1e-6], [1e-5, 0.0]] {
            let (mean, covariance) = integrated((plain(&start), plain(&prior)), 10.0, |x| {
                let ahead = vector![x[2].cos(), x[2].sin(), 0.0];
                let a = vector![-ahead.y, ahead.x, 0.0] * speed * Vector3::z().transpose();
                let w = ahead * ahead.transpose() * q + Vector3::z() * Vector3::z().transpose() * r;
                (vec![speed * ahead.x, speed * ahead.y, rate], plain(&a), plain(&w))
            });
            let motion = Unicycle::new(q, r).unwrap().over(10.0, speed, rate).unwrap();
            let (mut belief, mut sampled) =
                (Gaussian::new(start, prior).unwrap(), Gaussian::new(start, prior).unwrap());
            Ekf.predict(&mut belief, &motion).unwrap();
            Ukf::default().predict(&mut sampled, &motion).unwrap();
            assert_close(belief.mean().as_slice(), mean.as_slice(), 1e-8);
            assert_covariance(&belief.covariance(), &covariance, 1e-5);
            assert_covariance(&sampled.covariance(), &covariance, 1e-3);
        }
    }
}

#[test]
fn a_unit_that_spins_and_accelerates_solves_its_equation() {
    let doubt = Random::new(2).covariance(15).fixed_view::<15, 15>(0, 0) * 1e-11;
    for (rate, densities, prior) in [
        (vector![0.5, -1.0, 0.8], [1e-6, 1e-8, 1e-7, 1e-9], doubt),
        (vector![0.1, 0.0, -0.1], [0.0, 0.0, 0.0, 1e-9], Matrix15::zeros()),
    ] {
        let sample = ImuSample::new(vector![1.0, -2.0, 9.0], rate);
        let (mean, covariance) = navigated(&prior, (densities, &sample), 5.0);
        let (motion, start) = (imu(densities).over(5.0, &sample).unwrap(), flying());
        each_filter!([Ekf, Ukf::default()], |filter| {
            let mut belief = Gaussian::new(start, prior).unwrap();
            filter.predict(&mut belief, &motion).unwrap();
            assert_close(numbers(belief.mean()).as_slice(), mean.as_slice(), 1e-7);
            assert_covariance(&belief.covariance(), &covariance, 1e-5);
        });

        let start = Navigation {
            position: start.position.cast::<f32>(),
            velocity: start.velocity.cast(),
            attitude: start.attitude.cast(),
            accel_bias: start.accel_bias.cast(),
            gyro_bias: start.gyro_bias.cast(),
        };
        let mut single = SqrtGaussian::new(start, prior.cast()).unwrap();
        Ekf.predict(&mut single, &imu(densities).over(5.0, &sample).unwrap()).unwrap();
        assert_covariance(&single.covariance(), &covariance, 1e-4);
    }
}

#[test]
fn an_inertial_step_of_any_length_agrees_with_its_halves_and_their_limit() {
    let densities = [1e-4, 1e-6, 1e-6, 1e-9];
    let sample = ImuSample::new(vector![1.0, -2.0, 9.0], vector![0.5, -1.0, 0.8]);
    let after = |span: f64, steps: u32| {
        let motion = imu(densities).invariant_over(span / f64::from(steps), &sample).unwrap();
        let start = InvariantNavigation::from(flying());
        let mut belief = Gaussian::new(start, Matrix15::zeros()).unwrap();
        (0..steps).for_each(|_| Ekf.predict(&mut belief, &motion).unwrap());
        belief.covariance()
    };
    // The shortest take the nominal noise, and the next go part of the way from it.
    for span in [0.001, 0.02, 0.025, 0.03, 0.1] {
        assert_covariance(&after(span, 1), &plain(&after(span, 40)), 0.012);
    }
    for span in [1.0, 1e3, 1e6] {
        assert_covariance(&after(span, 1), &plain(&after(span, 3)), 1e-6);
    }
}

#[test]
fn no_time_changes_nothing_and_too_much_is_an_error() {
    let (turn, unicycle) =
        (CoordinatedTurn::new(0.1, 0.01).unwrap(), Unicycle::new(0.1, 0.01).unwrap());
    let (unit, sample) = (imu([1e-4; 4]), ImuSample::new(Vector3::x(), Vector3::y()));
    let target = Gaussian::new(vector![1.0, 2.0, 3.0, 4.0, 0.0], Matrix5::identity()).unwrap();
    let robot = Gaussian::new(vector![1.0, 2.0, 3.0], Matrix3::identity()).unwrap();
    let navigator = Gaussian::new(flying(), Matrix15::identity()).unwrap();
    let mut beliefs = (target.clone(), robot.clone(), navigator.clone());
    Ekf.predict(&mut beliefs.0, &turn.over(0.0).unwrap()).unwrap();
    Ekf.predict(&mut beliefs.1, &unicycle.over(0.0, 1.0, 1.0).unwrap()).unwrap();
    Ekf.predict(&mut beliefs.2, &unit.over(0.0, &sample).unwrap()).unwrap();

    let overflow = ["the process noise over this time step"];
    assert_says(Ekf.predict(&mut beliefs.0, &turn.over(1e100).unwrap()), &overflow);
    assert_says(unicycle.over(1e200, 1.0, 0.0), &overflow);
    assert_says(Ekf.predict(&mut beliefs.2, &unit.over(1e100, &sample).unwrap()), &overflow);
    assert_says(Simulator::new(1).step(target.mean(), &turn.over(1e100).unwrap()), &overflow);
    assert_same(&beliefs.0, &target, 0.0);
    assert_same(&beliefs.1, &robot, 0.0);
    assert_eq!(beliefs.2.covariance(), navigator.covariance());
}

/// Requires that two sets of draws have the same means and variances, to their sampling error.
fn assert_alike<const N: usize>(
    mut got: impl FnMut() -> SVector<f64, N>,
    mut expected: impl FnMut() -> SVector<f64, N>,
) {
    const DRAWS: usize = 600;
    let [got, expected] = [&mut got as &mut dyn FnMut() -> _, &mut expected].map(|draw| {
        let draws = Vec::from_iter((0..DRAWS).map(|_| draw().data.0[0])).concat();
        let draws = DMatrix::from_vec(N, DRAWS, draws);
        (draws.column_mean(), draws.column_variance().map(f64::sqrt))
    });
    for i in 0..N {
        let (shift, ratio) = ((got.0[i] - expected.0[i]) / expected.1[i], got.1[i] / expected.1[i]);
        assert!(shift.abs() < 0.2 && (ratio - 1.0).abs() < 0.2, "{i}: {got:?}, not {expected:?}");
    }
}

#[test]
fn a_drawn_target_whose_heading_wanders_far_keeps_its_speed() {
    let (mut world, mut kicks, h) = (Simulator::new(1), Simulator::new(2), 0.1_f64);
    let motion = CoordinatedTurn::new(0.0, 0.003).unwrap().over(10.0).unwrap();
    let drawn = || {
        let x = world.step(&vector![0.0, 10.0, 0.0, 0.0, 0.1], &motion).unwrap();
        assert_close(&[x[1].hypot(x[3])], &[10.0], 1e-3);
        x
    };
    assert_alike(drawn, || {
        let (mut x, mut y, mut heading, mut rate) = (0.0, 0.0, 0.0_f64, 0.1);
        for _ in 0..100 {
            let kick = (0.003 * h).sqrt() * kicks.normal();
            let midway = heading + rate * h / 2.0;
            (x, y) = (x + 10.0 * h * midway.cos(), y + 10.0 * h * midway.sin());
            (heading, rate) = (heading + (rate + kick / 2.0) * h, rate + kick);
        }
        vector![x, 10.0 * heading.cos(), y, 10.0 * heading.sin(), rate]
    });
}

#[test]
fn a_drawn_robot_follows_its_wandering_heading() {
    let (mut world, mut kicks, h) = (Simulator::new(1), Simulator::new(2), 0.1_f64);
    let motion = Unicycle::new(0.001, 0.03).unwrap().over(10.0, 1.0, 0.1).unwrap();
    assert_alike(
        || world.step(&Vector3::zeros(), &motion).unwrap(),
        || {
            let (mut x, mut y, mut heading) = (0.0, 0.0, 0.0);
            for _ in 0..100 {
                let distance = h + (0.001 * h).sqrt() * kicks.normal();
                let turn = 0.1 * h + (0.03 * h).sqrt() * kicks.normal();
                let (sin, cos) = (heading + turn / 2.0).sin_cos();
                (x, y, heading) = (x + distance * cos, y + distance * sin, heading + turn);
            }
            vector![x, y, heading]
        },
    );
}

#[test]
fn draws_of_an_inertial_step_have_its_covariance() {
    let (densities, mut world) = ([1e-4, 1e-6, 1e-6, 1e-9], Simulator::new(1));
    let sample = ImuSample::new(vector![1.0, -2.0, 9.0], vector![0.0, 0.0, -0.02]);
    let motion = imu(densities).over(5.0, &sample).unwrap();
    let (_, covariance) = navigated(&Matrix15::zeros(), (densities, &sample), 5.0);
    let covariance = covariance.fixed_view::<15, 15>(0, 0).into_owned();
    let belief = Gaussian::new(motion.function().apply(&flying()), covariance).unwrap();
    let inverse = covariance.try_inverse().unwrap();
    let distance = |_| {
        let error = belief.error(&world.step(&flying(), &motion).unwrap()).unwrap();
        error.dot(&(inverse * error)) / 60.0
    };
    assert_close(&[(0..60).map(distance).sum::<f64>()], &[15.0], 0.15);
}

#[test]
fn every_way_to_predict_carries_the_noise() {
    let (start, prior) = (vector![5.0, 6.0, -3.0, 8.0, 0.3], Matrix5::identity() * 1e-6);
    let (_, expected) = turned((start, prior), [0.01, 1e-5], 10.0);
    let motion = CoordinatedTurn::new(0.01, 1e-5).unwrap().over(10.0).unwrap();
    let prior = Gaussian::new(start, prior).unwrap();

    let (mut part, mut lagged) = (prior.clone(), FixedLag::new(prior.clone(), 1).unwrap());
    Ekf.predict_on(&mut part, 0..5, &motion).unwrap();
    lagged.predict(&Ekf, &motion).unwrap();
    assert_covariance(&part.covariance(), &expected, 1e-5);
    assert_covariance(&lagged.belief().covariance(), &expected, 1e-5);

    // A reading that is just as expected leaves the path that every pass linearises about.
    let fix = sensors::position(U5, [0, 2], Noise::from_variances([1.0, 1.0]).unwrap()).unwrap();
    let observation = plain(fix.function().matrix());
    let cross = &expected * observation.transpose();
    let inverse = (observation * &cross + DMatrix::identity(2, 2)).try_inverse().unwrap();
    let updated = &expected - &cross * inverse * cross.transpose();
    let steps = [(&motion, &fix, [part.mean()[0], part.mean()[2]])];
    let smoothed = filter_series(&Ekf, prior.clone(), steps).unwrap().trajectory().smooth();
    let (iterated, _) = smooth_iterated(&Ekf, prior, steps, Iterations::default()).unwrap();
    assert_covariance(&iterated[1].covariance(), &updated, 1e-5);
    assert_covariance(&smoothed.unwrap()[0].covariance(), &plain(&iterated[0].covariance()), 1e-9);
}

#[test]
fn the_iterated_smoother_settles_over_long_turning_steps() {
    let fix = sensors::position(U5, [0, 2], Noise::from_variances([4.0, 4.0]).unwrap()).unwrap();
    let prior = Gaussian::new(vector![0.0, 10.0, 0.0, 0.0, 0.1], Matrix5::identity() * 1e-4);
    let (prior, mut world) = (prior.unwrap(), Simulator::new(4));
    for density in [0.01, 0.0] {
        let motion = CoordinatedTurn::new(density, 2e-4).unwrap().over(5.0).unwrap();
        let mut truths = vec![*prior.mean()];
        (0..8).for_each(|k| truths.push(world.step(&truths[k], &motion).unwrap()));
        let steps = truths[1..].iter().map(|x| (&motion, &fix, world.read(x, &fix).unwrap()));
        let (beliefs, report) =
            smooth_iterated(&Ekf, prior.clone(), steps, Iterations::default()).unwrap();
        assert_eq!(report.stop, Stop::Converged);
        for (belief, truth) in beliefs.iter().zip(&truths) {
            assert!((belief.mean() - truth).component_div(&belief.std_devs()).amax() < 4.0);
        }
    }
}

#[test]
fn a_scaled_noise_is_still_carried_and_a_users_own_is_added_as_it_is() {
    let start = vector![5.0, 6.0, -3.0, 8.0, 0.3];
    let motion = CoordinatedTurn::new(0.0, 1e-5).unwrap().over(10.0).unwrap();
    let gained = |noise: Result<Noise<f64, U5>, Error>| {
        let mut belief = Gaussian::new(start, Matrix5::zeros()).unwrap();
        Ekf.predict(&mut belief, &Motion::new(*motion.function(), noise.unwrap())).unwrap();
        belief.covariance()
    };
    let (_, expected) = turned((start, Matrix5::zeros()), [0.0, 4e-5], 10.0);
    assert_covariance(&gained(motion.noise().scaled(4.0)), &expected, 1e-5);
    assert_eq!(gained(Noise::from_variances([1.0; 5])), Matrix5::identity());
}

/// A known target or unit, whose position across the track is read exactly after ten seconds. The
/// parameter is the density of the noise in its turn.
enum Silence {
    Target,
    Unit,
}

impl Family for Silence {
    type Series = f64;

    fn likelihood<T: Float>(&self, p: &[T], read: &f64) -> Result<Likelihood<T>, Error> {
        let (read, exact) = ([*read], Noise::zero(U1));
        if let Self::Target = self {
            let prior = Gaussian::new(Vector5::y() * T::of(10.0), Matrix5::zeros())?;
            let motion = CoordinatedTurn::new(T::of(0.003), p[0])?.over(10.0)?;
            let sensor = sensors::position(U5, [2], exact)?;
            return Likelihood::new(&Ekf, prior, [(&motion, &sensor, read)]);
        }
        let prior = Gaussian::new(<Navigation as Space>::origin::<T>(Const), SMatrix::zeros())?;
        let sample = ImuSample::new(Vector3::z() * 10.0, Vector3::zeros());
        let motion = Imu::new(T::of(0.003), p[0])?.over(10.0, &sample)?;
        let north = from_fn(|x: &Navigation<T>| vector![x.position.y])
            .with_jacobian(|_| SMatrix::from_fn(|_, j| T::of(f64::from(j == 1))));
        Likelihood::new(&Ekf, prior, [(&motion, &Sensor::new(north, exact), read)])
    }
}

#[test]
fn a_fit_finds_the_density_that_acts_only_within_the_step() {
    // Either variance is 1 + 5e5 r, and is most likely where it is the square of the reading.
    for family in [Silence::Target, Silence::Unit] {
        let fit = MaximumLikelihood::new([Parameter::positive("r", 1e-6)])
            .fit(&family, &[7.0, -7.0])
            .unwrap();
        assert_close(fit.values(), &[48.0 / 5e5], 1e-3);
    }
}

//! The iterated smoother with singular or inner noise, from no prior, and on rotations.
//!
//! Each most probable trajectory is from scipy's `least_squares`, over the start and the standard
//! noises, with multipliers for exact readings.

use kalmanac::models::Unicycle;
use kalmanac::prelude::*;
use kalmanac::{Convergence, Covariance, WithNoise};
use kalmanac_tests::*;

use crate::models::autodiff::model;

model!(Sighting: U2 => U1, |x| vector![x[0].atan()]);

#[test]
fn a_step_of_no_time_or_rank_one_noise_still_reaches_the_most_probable_trajectory() {
    let sensor = Sensor::new(Sighting, Noise::from_std_devs([0.02]).unwrap());
    let over = |dt| ConstantVelocity::line(0.01).unwrap().over(dt).unwrap();
    let noise = Noise::from_factor(vector![0.05, 0.1]).unwrap();
    let rank_one = Motion::linear(matrix![1.0, 1.0; 0.0, 1.0], noise).unwrap();
    for (usual, fourth, last) in [
        (over(1.0), over(0.0), 0.50921048),
        (over(1.0), over(1e-6), 0.50921047),
        (rank_one.clone(), rank_one, 0.50476108),
    ] {
        let readings = [0.02, 0.11, 0.19, 0.30, 0.37, 0.47];
        let steps = (0..6).map(|k| (if k == 3 { &fourth } else { &usual }, &sensor, readings[k]));
        all_forms!(|F| {
            let prior = Belief::<_, _, F>::new(vector![4.0, 0.0], matrix![25.0, 0.0; 0.0, 1.0]);
            let (beliefs, report) =
                smooth_iterated(&Ekf, prior.unwrap(), steps.clone(), Iterations::default())
                    .unwrap();
            assert_eq!(report.stop, Stop::Converged);
            assert_close(&[beliefs[6].mean()[0]], &[last], 1e-6);
        });
    }
}

#[test]
fn a_heading_is_learnt_from_a_distance_that_was_all_noise() {
    let fix = sensors::position(U3, [0, 1], Noise::from_std_devs([0.05, 0.05]).unwrap()).unwrap();
    let spread = Noise::from_std_devs([0.01, 0.01, 0.5]).unwrap();
    // Facing 2.9, the heading that is found lies across the cut at π.
    for (speed, facing) in [(1.0, 0.0), (0.0, 0.0), (0.0, 2.9)] {
        let motion = Unicycle::new(4.0, 1e-4).unwrap().over(1.0, speed, 0.0).unwrap();
        let steps = [(&motion, &fix, UnitComplex::new(facing) * vector![3.0, 1.5])];
        each_form!([Covariance, SquareRoot], |F| {
            let prior = Belief::<f64, _, F>::around(vector![0.0, 0.0, facing], &spread).unwrap();
            let prior = prior.with_angle(2).unwrap();
            each_filter!([Ekf, Ukf::default()], |filter| {
                let (beliefs, report) =
                    smooth_iterated(&filter, prior.clone(), steps, Iterations::default()).unwrap();
                assert_eq!(report.stop, Stop::Converged);
                assert_close(&[wrap_angle(beliefs[0].mean()[2] - facing)], &[0.463173], 1e-4);
                assert_close(&[beliefs[0].std_devs()[2]], &[0.016003], 2e-3);
            });
        });
    }
}

/// The plain smoother turns the robot right round, where driving backwards is a poor optimum.
#[test]
fn a_first_pass_that_overshoots_does_not_decide_the_answer() {
    let fix = sensors::position(U3, [0, 1], Noise::from_std_devs([0.05, 0.05]).unwrap()).unwrap();
    let motion = Unicycle::new(4.0, 1e-4).unwrap().over(1.0, 1.0, 0.0).unwrap();
    let spread = Noise::from_std_devs([0.01, 0.01, 0.5]).unwrap();
    let prior = Gaussian::around(Vector3::zeros(), &spread).unwrap().with_angle(2).unwrap();
    each_filter!([Ekf, Ukf::default()], |filter| {
        let steps = [(&motion, &fix, [4.0, 3.0])];
        let (beliefs, report) =
            smooth_iterated(&filter, prior.clone(), steps, Iterations::default()).unwrap();
        assert_eq!(report.stop, Stop::Converged);
        assert_close(&[beliefs[0].mean()[2]], &[3.0_f64.atan2(4.0)], 1e-3);
    });
}

/// A pendulum whose pull is uncertain, with its state in units of `self.0`.
struct Swing(f64);

impl Parametric for Swing {
    type Input = U2;
    type Parameters = U1;
    type Output = U2;

    fn eval<S: Real>(&self, x: &Vector2<S>, pull: &Vector1<S>) -> Vector2<S> {
        vector![x[0] + x[1] * 0.2, x[1] - (x[0] / self.0).sin() * pull[0].exp() * 1.5 * self.0]
    }
}

/// A reading of it whose gain is uncertain.
struct Height(f64);

impl Parametric for Height {
    type Input = U2;
    type Parameters = U1;
    type Output = U1;

    fn eval<S: Real>(&self, x: &Vector2<S>, gain: &Vector1<S>) -> Vector1<S> {
        vector![((x[0] / self.0).sin() * self.0 + x[0] * 0.3) * (gain[0] + 1.0)]
    }
}

const HEIGHTS: [Option<f64>; 5] = [Some(1.3), Some(1.1), None, Some(0.1), Some(-0.7)];

/// The roots of a pendulum's covariances, and its most probable `x₀`, `x₃` and `x₅`.
#[derive(Clone, Copy)]
struct Pendulum {
    prior: Matrix2<f64>,
    process: Matrix2<f64>,
    sensor: f64,
    pull: f64,
    gain: f64,
    best: [f64; 6],
}

const NO_PROCESS_NOISE: Pendulum = Pendulum {
    prior: matrix![1.0, 0.0; 0.0, 1.0],
    process: matrix![0.0, 0.0; 0.0, 0.0],
    sensor: 0.05,
    pull: 0.0,
    gain: 0.0,
    best: [0.8815477, 0.8974613, 0.695131, -2.8388813, -0.6325673, -3.9901266],
};
const EXACT_READINGS: Pendulum = Pendulum {
    process: matrix![0.1, 0.0; 0.0, 0.2],
    sensor: 0.0,
    best: [1.055826, 0.7294374, 0.6118915, -2.9200298, -0.5607095, -3.8151926],
    ..NO_PROCESS_NOISE
};
const ALL_SINGULAR: Pendulum = Pendulum {
    prior: matrix![1.0, 0.0; 0.5, 0.0],
    process: matrix![0.1, 0.0; 0.3, 0.0],
    best: [1.1213659, 0.360683, 0.5981555, -3.3063464, -0.5607095, -3.5207271],
    ..EXACT_READINGS
};
const ONLY_INNER_NOISE: Pendulum = Pendulum {
    sensor: 0.0,
    pull: 0.3,
    gain: 0.1,
    best: [0.9403309, 0.6152732, 0.6183609, -2.7033989, -0.6135131, -3.5723757],
    ..NO_PROCESS_NOISE
};

trait Runs<T: Float>:
    GaussianFilter<T, WithNoise<T, Swing>> + GaussianFilter<T, WithNoise<T, Height>>
{
}

impl<T: Float> Runs<T> for Ekf {}
impl<T: Float> Runs<T> for Ukf {}

impl Pendulum {
    fn prior<T: Float, F: Form>(&self, unit: f64) -> Belief<T, U2, F> {
        let spread = Noise::from_factor((self.prior * unit).map(T::of)).unwrap();
        Belief::around(vector![0.4 * unit, 0.0].map(T::of), &spread).unwrap()
    }

    fn smooth<T: Float, F: Form>(
        &self,
        filter: &impl Runs<T>,
        prior: Belief<T, U2, F>,
        unit: f64,
        settings: Iterations,
    ) -> (Vec<Belief<T, U2, F>>, Convergence) {
        let noise = |std_dev| Noise::from_std_devs([T::of(std_dev)]).unwrap();
        let process = Noise::from_factor((self.process * unit).map(T::of)).unwrap();
        let motion = Motion::new(Swing(unit).with_noise(noise(self.pull)), process);
        let sensor =
            Sensor::new(Height(unit).with_noise(noise(self.gain)), noise(self.sensor * unit));
        let steps = HEIGHTS.map(|y| (&motion, &sensor, [y.map(|y| T::of(y * unit))]));
        smooth_iterated(filter, prior, steps, settings).unwrap()
    }

    #[track_caller]
    fn assert_found<T: Float, F: Form>(&self, prior: Belief<T, U2, F>, unit: f64, tolerance: f64) {
        let (beliefs, report) = self.smooth(&Ekf, prior, unit, Iterations::default());
        assert_eq!(report.stop, Stop::Converged);
        let means = [0, 3, 5].map(|k| [beliefs[k].mean()[0], beliefs[k].mean()[1]]);
        assert_close(means.as_flattened(), &self.best.map(|x| x * unit), tolerance);
    }
}

#[test]
fn any_noise_may_be_singular_or_inside_a_model_in_any_units() {
    for case in [NO_PROCESS_NOISE, EXACT_READINGS, ALL_SINGULAR, ONLY_INNER_NOISE] {
        for unit in [1e-6, 1.0, 1e6] {
            each_form!(|F| case.assert_found(case.prior::<f64, F>(unit), unit, 1e-5));
        }
        case.assert_found(case.prior::<f32, SquareRoot>(1.0), 1.0, 1e-4);
    }
}

#[test]
fn the_series_alone_can_determine_the_trajectory() {
    let best = [0.9853831, 0.8498591, 0.6396383, -2.8630099, -0.575654, -3.8246181];
    let additive = Pendulum { sensor: 0.05, best, ..EXACT_READINGS };
    let best = [0.9284492, 0.6768989, 0.6213084, -2.7177824, -0.6161771, -3.5861555];
    for case in [additive, Pendulum { best, ..ONLY_INNER_NOISE }] {
        case.assert_found(InformationGaussian::uninformed(vector![0.4, 0.0]).unwrap(), 1.0, 1e-5);
    }

    let (still, first) =
        (motion(&[1.0, 0.0, 0.0, 1.0], &[1.0, 0.0, 0.0, 1.0]), sensor(&[1.0, 0.0], &[1.0]));
    let nothing = InformationGaussian::uninformed(dvector![0.0, 0.0]).unwrap();
    let outcome = smooth_iterated(&Ekf, nothing, [(&still, &first, [1.0])], Iterations::default());
    assert_says(outcome, &["at step", "nothing is known", "component 1"]);
}

#[test]
fn sigma_points_settle_near_the_mode_and_keep_exact_readings() {
    for case in [NO_PROCESS_NOISE, EXACT_READINGS, ALL_SINGULAR, ONLY_INNER_NOISE] {
        each_form!([Covariance, SquareRoot], |F| {
            let (beliefs, report) =
                case.smooth(&Ukf::default(), case.prior::<f64, F>(1.0), 1.0, Iterations::default());
            assert_eq!(report.stop, Stop::Converged);
            for (k, best) in [0, 3, 5].into_iter().zip(case.best.chunks(2)) {
                let error = (beliefs[k].mean() - Vector2::from_column_slice(best)).abs();
                assert!(error <= beliefs[k].std_devs().add_scalar(2e-6) * 0.5, "{}", beliefs[k]);
            }
        });
    }
}

#[test]
fn a_linear_model_read_exactly_is_the_plain_smoother_under_every_filter() {
    let mut problem = Problem::new(3, 3, 2, 5);
    for step in &mut problem.steps {
        *step.sensor.noise_mut() = Noise::from_variances(vec![0.0, 0.5]).unwrap();
    }
    let (mean, covariance, _) = problem.dense(5);
    each!(|filter, F| {
        let prior = problem.prior.convert::<F>().unwrap();
        let (beliefs, report) =
            smooth_iterated(&filter, prior, problem.series(), Iterations::default()).unwrap();
        assert_eq!((report.stop, report.iterations), (Stop::Converged, 2));
        for (k, belief) in beliefs.iter().enumerate() {
            let spread = covariance.view((3 * k, 3 * k), (3, 3)).into_owned();
            assert_belief(belief, mean.rows(3 * k, 3).as_slice(), spread.as_slice(), 1e-7);
        }
    });
}

model!(Cube: U1 => U1, |x| vector![x[0] * x[0] * x[0]]);

/// Under `N(m, P)` the regression of `x³` has the value `m³ + 3 m P` and the slope `3 (m² + P)`,
/// and leaves `18 m² P² + 6 P³`.
#[test]
fn sigma_points_reach_the_fixed_point_of_posterior_linearisation() {
    let still = Motion::linear(matrix![1.0], Noise::zero(U1)).unwrap();
    let sensor = Sensor::new(Cube, Noise::from_variances([0.5]).unwrap());
    for reading in [0.3, 2.0, -8.0] {
        let prior = Gaussian::new(vector![1.0], matrix![1.0]).unwrap();
        let (filter, settings) =
            (GaussHermite::new(4).unwrap(), Iterations::new(200, 1e-7).unwrap());
        let (beliefs, report) =
            smooth_iterated(&filter, prior, [(&still, &sensor, reading)], settings).unwrap();
        assert_eq!(report.stop, Stop::Converged);

        let (m, p): (f64, f64) = (beliefs[1].mean()[0], beliefs[1].covariance()[0]);
        let (value, slope) = (m * m * m + 3.0 * m * p, 3.0 * (m * m + p));
        let gain = slope / (slope * slope + 0.5 + 18.0 * m * m * p * p + 6.0 * p * p * p);
        let mean = 1.0 + gain * (reading - value - slope * (1.0 - m));
        assert_belief(&beliefs[1], &[mean], &[1.0 - gain * slope], 1e-6);
    }
}

#[test]
fn an_iteration_that_is_cut_short_says_so() {
    let (case, two) = (ONLY_INNER_NOISE, Iterations::new(2, 1e-4).unwrap());
    each_filter!([Ekf, Ukf::default()], |filter| {
        let (_, report) = case.smooth(&filter, case.prior::<f64, Covariance>(1.0), 1.0, two);
        assert_eq!((report.stop, report.iterations), (Stop::Limit, 2));
    });
}

#[test]
fn a_reading_that_no_trajectory_can_give_is_never_converged() {
    let still = Motion::linear(Matrix2::identity(), Noise::zero(U2)).unwrap();
    let prior = Gaussian::new(Vector2::zeros(), Matrix2::identity()).unwrap();
    let steps = [(&still, Sensor::new(Sighting, Noise::zero(U1)), 2.0)];
    let outcome = smooth_iterated(&Ekf, prior, steps, Iterations::default());
    assert!(!outcome.is_ok_and(|(_, report)| report.stop == Stop::Converged));
}

/// A rotation, turned by this rotation vector.
struct Turned(Vector3<f64>);

impl Differentiable for Turned {
    type Input = So3;
    type Output = So3;

    fn eval<S: Real>(&self, x: &UnitQuaternion<S>) -> UnitQuaternion<S> {
        x * So3::exp(&self.0.map(S::of))
    }
}

#[test]
fn rotations_reach_the_most_probable_trajectory_under_large_noise() {
    let noise = |std_devs| Noise::<f64, U3>::from_std_devs(std_devs).unwrap();
    let motion = Motion::new(Turned(vector![0.5, 0.3, -0.4]), noise([0.5, 0.2, 0.4]));
    let sensor = Sensor::new(Turned(Vector3::zeros()), noise([0.2, 0.4, 0.6]));
    let readings = [vector![1.0, 2.0, 0.5], vector![-0.5, 1.5, 1.5]];
    let best = [
        [1.2101697, 2.0809584, 0.3787482],
        [0.9241741, 2.2860967, 0.8310137],
        [-0.1373077, 2.0869175, 1.7371573],
    ];
    all_forms!(|F| {
        let start = So3::exp(&vector![0.0, 3.0, 0.0]);
        let prior = Belief::<_, _, F>::around(start, &noise([0.3, 0.6, 0.9])).unwrap();
        let steps = readings.map(|y| (&motion, &sensor, So3::exp(&y)));
        let (beliefs, report) =
            smooth_iterated(&Ekf, prior, steps, Iterations::new(50, 1e-7).unwrap()).unwrap();
        assert_eq!(report.stop, Stop::Converged);
        for (belief, best) in beliefs.iter().zip(best) {
            assert_close(So3::log(belief.mean()).as_slice(), &best, 1e-6);
        }
    });
}

/// At the most probable walk, the pull of each reading balances those of the two steps beside it.
#[test]
fn a_robust_filter_gives_the_most_probable_trajectory_under_its_loss() {
    let (walk, gauge) = (motion(&[1.0], &[0.25]), sensor(&[1.0], &[4.0]));
    let readings = [0.3, -0.8, 1.1, 40.0, 0.4, 1.6, -25.0, 0.9];
    let steps = readings.map(|y| (&walk, &gauge, [y]));
    let (filter, prior) =
        (Robust::huber(Kf, 1.5).unwrap(), belief::<f64, Covariance>(&[0.0], &[1.0]));
    let settings = Iterations::new(200, 1e-10).unwrap();
    let (beliefs, _) = smooth_iterated(&filter, prior, steps, settings).unwrap();
    let x = Vec::from_iter(beliefs.iter().map(|belief| belief.mean()[0]));
    let step = |k: usize| x.get(k + 1).map_or(0.0, |next| (next - x[k]) / 0.25);
    let pulls = (1..x.len()).map(|k| ((readings[k - 1] - x[k]) / 2.0).clamp(-1.5, 1.5) / 2.0);
    let balances = Vec::from_iter((1..x.len()).map(|k| step(k - 1) - step(k)));
    assert_close(&balances, &Vec::from_iter(pulls), 1e-6);
    assert_close(&[x[0]], &[step(0)], 1e-6);
}

#[test]
fn a_robust_smoother_keeps_an_exact_component() {
    let still = motion(&IDENTITY, &[0.0; 4]);
    let steps = [(&still, &sensor(&IDENTITY, &[0.0, 0.0, 0.0, 1.0]), [40.0, 40.0])];
    let prior = belief::<f64, SquareRoot>(&[0.0; 2], &IDENTITY);
    let (filter, settings) = (Robust::huber(Kf, 1.5).unwrap(), Iterations::new(200, 1e-10));
    let (beliefs, _) = smooth_iterated(&filter, prior, steps, settings.unwrap()).unwrap();
    // The noisy component pulls by Huber's limit, against a standard prior.
    assert_close(beliefs[1].mean().as_slice(), &[40.0, 1.5], 1e-6);
}

//! Jacobians against differences.

use kalmanac::models::{Imu, ImuSample, Navigation, NavigationPosition, Unicycle};
use kalmanac::prelude::*;
use kalmanac_tests::*;
use nalgebra::{Rotation3, UnitQuaternion as Q};

use crate::models::autodiff::model;

/// Checks `function` at `x`, where each component has the deviation `std_dev`.
fn check<T: Float, const N: usize, const M: usize>(
    function: impl Jacobian<T, Input = Const<N>, Output = Const<M>>,
    x: [f64; N],
    std_dev: f64,
) -> Result<(), Error> {
    let spread = Noise::from_std_devs([T::of(std_dev); N])?;
    let belief = Gaussian::around(SVector::from(x.map(T::of)), &spread)?;
    Sensor::new(function, Noise::zero(Const)).check_jacobian(&belief)
}

/// The row, the column, the entry and the slope that a failed check names.
#[track_caller]
fn fault(outcome: Result<(), Error>) -> (usize, usize, f64, f64) {
    match outcome {
        Err(Error::WrongJacobian { row, column, given, measured, .. }) => {
            (row, column, given, measured)
        }
        other => panic!("{other:?}"),
    }
}

#[test]
fn euler_angles_and_planar_rotations_pass_at_zero() {
    model!(Safe: U3 => U3, |v| {
        let heading = UnitComplex::new(v[0]) * Vector2::x();
        let planar = UnitComplex::rotation_between(&Vector2::x(), &heading);
        let halfway = UnitComplex::identity().slerp(&planar, S::of(0.5)).angle();
        let turned = Rotation3::from_euler_angles(v[0], v[1], v[2]) * Vector3::z();
        Q::from_euler_angles(halfway, v[1], v[2]) * turned
    });
    check::<f64, 3, 3>(Safe, [0.0; 3], 0.1).unwrap();
}

#[test]
fn the_error_names_the_entry_and_both_values() {
    let turned = from_fn(|v: &Vector3<f64>| Q::new(*v) * Vector3::z());
    let outcome = check::<f64, 3, 3>(turned.with_jacobian(|_| Matrix3::zeros()), [0.0; 3], 0.1);
    let (row, column, given, measured) = fault(outcome.clone());
    assert!((row, column, given) == (1, 0, 0.0) && (measured + 1.0).abs() < 1e-7);
    assert_says(outcome, &["by its state is 0.0 at row 1, column 0", "differences give -"]);

    let drag = from_fn(|v: &Vector2<f64>| v - v * v.norm())
        .with_jacobian(|v| Matrix2::identity() * (1.0 - v.norm()) - v * v.transpose() / v.norm());
    let (row, column, given, measured) = fault(check::<f64, 2, 2>(drag, [0.0; 2], 1.0));
    assert!((row, column) == (0, 0) && given.is_nan() && (measured - 1.0).abs() < 1e-4);
}

#[test]
fn a_slip_by_hand_is_found_in_any_units() {
    fn run<T: Float>(slight: f64) {
        for (unit, reading) in [(1.0, 1.0), (1e-6, 1e6), (1e6, 1e-6), (1e6, 1e6)] {
            let (u, r) = (T::of(unit), T::of(reading));
            let with = |slip: Matrix2<f64>| {
                let function = from_fn(move |x: &Vector2<T>| {
                    vector![(x[0] / u).sin() * x[1] / u, (x[1] / u).exp()] * r
                });
                let function = function.with_jacobian(move |x| {
                    let x = x / u;
                    let right = matrix![x[0].cos() * x[1], x[0].sin(); T::zero(), x[1].exp()];
                    (right + slip.map(T::of)) * (r / u)
                });
                check::<T, 2, 2>(function, [0.0, 0.7 * unit], 0.5 * unit)
            };
            with(Matrix2::zeros()).unwrap();
            assert_eq!(fault(with(matrix![slight, 0.0; 0.0, 0.0])).0, 0);
            let (row, column, _, measured) = fault(with(matrix![0.0, 0.0; 0.1, 0.0]));
            assert_eq!((row, column, measured), (1, 0, 0.0));
        }
    }
    run::<f64>(1e-6);
    run::<f32>(1e-2);
}

#[test]
fn the_jacobian_by_inner_noise_is_checked_too() {
    struct Shaken;
    impl Parametric for Shaken {
        type Input = So3;
        type Parameters = U3;
        type Output = So3;
        fn eval<S: Real>(&self, attitude: &Q<S>, shake: &Vector3<S>) -> Q<S> {
            // A trip through `f64` drops the derivatives.
            attitude * So3::exp(&shake.map(|part| S::of(part.to_subset_unchecked())))
        }
    }
    let shake = Noise::from_std_devs([0.0, 0.01, 0.01]).unwrap();
    let motion = Motion::new(Shaken.with_noise(shake), Noise::zero(U3));
    let belief = Gaussian::new(So3::exp(&vector![1.0, 2.0, -0.5]), Matrix3::identity()).unwrap();
    assert_says(motion.check_jacobian(&belief), &["by its noise is", "row 1, column 1"]);
}

#[test]
fn kinks_steps_and_hidden_cancellation_raise_no_alarm() {
    model!(Awkward: U2 => Const<11>, |x| {
        let range = |east: f64| (x - vector![east, 2e7].cast()).norm();
        let (a, b) = (x[0], x[1]);
        vector![
            a.abs(), a.max(S::of(0.0)), a.powi(3), a.cos(), (a / 0.001).tanh() * 0.1 + a,
            range(1e7) - range(-1e7), a.exp() - 1.0 + a, (b + 1e-3).abs().sqrt(),
            (a + 1e9) - 1e9 + b, (a * 50.0).sin() * b, (a * 0.1 * 3.0 - a * 0.3) + b
        ]
    });
    let mut random = Random::new(5);
    for case in 0..300 {
        let mut size = |low: i32, count| 10f64.powi(low + random.below(count) as i32);
        let x = [1.7 * size(-8, 9), -0.6 * size(-8, 12)].map(|x| if case < 20 { 0.0 } else { x });
        let std_dev = size(-4, 8);
        let both =
            (check::<f64, 2, 11>(Awkward, x, std_dev), check::<f32, 2, 11>(Awkward, x, std_dev));
        assert_eq!(both, (Ok(()), Ok(())), "{x:?} {std_dev}");
    }
}

#[test]
fn the_catalogue_passes_at_rest_at_the_cut_and_far_from_the_origin() {
    fn run<T: Float>(far: f64, speed: f64, std_dev: f64) -> Result<(), Error> {
        let (one, pi) = (T::one(), std::f64::consts::PI);
        let spread = T::of(std_dev * std_dev);
        let state = vector![far - 30.0, speed, far, -speed, speed / 100.0].map(T::of);
        let belief = Gaussian::new(state, Matrix5::identity() * spread)?;
        CoordinatedTurn::new(one, one)?.over(0.7)?.check_jacobian(&belief)?;
        sensors::range_bearing(U5, [0, 2], [far; 2], Noise::zero(U2))?.check_jacobian(&belief)?;
        sensors::range_rate(U5, [0, 2], [1, 3], [far; 2], Noise::zero(U1))?
            .check_jacobian(&belief)?;

        let pose = Gaussian::new(vector![far, -far, pi].map(T::of), Matrix3::identity() * spread)?;
        Unicycle::new(one, one)?.over(0.1, speed, 0.0)?.check_jacobian(&pose.with_angle(2)?)?;

        let state = Navigation {
            position: Vector3::repeat(T::of(far)),
            velocity: Vector3::repeat(T::of(speed)),
            attitude: So3::exp(&vector![0.0, 0.0, pi * speed / 10.0].map(T::of)),
            accel_bias: Vector3::zeros(),
            gyro_bias: Vector3::zeros(),
        };
        let belief = Gaussian::new(state, SMatrix::identity() * spread)?;
        let sample = ImuSample::new(vector![0.0, speed, 9.8], Vector3::zeros());
        Imu::new(one, one)?.over(0.01, &sample)?.check_jacobian(&belief)?;
        let antenna = NavigationPosition::new(vector![0.5, 0.0, 1.0]);
        Sensor::new(antenna, Noise::zero(U3)).check_jacobian(&belief)
    }
    for (far, speed) in [(0.0, 0.0), (0.0, 10.0), (6.4e6, 0.0), (6.4e6, 10.0)] {
        for std_dev in [1e-4, 1.0, 100.0] {
            let both = (run::<f64>(far, speed, std_dev), run::<f32>(far, speed, std_dev));
            assert_eq!(both, (Ok(()), Ok(())), "{far} {speed} {std_dev}");
        }
    }
}

#[test]
fn a_wrong_bearing_is_found_at_the_cut() {
    let bearing = from_fn(|x: &Vector2<f64>| vector![x[1].atan2(x[0])])
        .with_jacobian(|x| matrix![-x[1], -x[0]] / x.norm_squared());
    let sensor = Sensor::new(bearing, Noise::zero(U1)).with_angle(0).unwrap();
    let behind = Gaussian::new(vector![-2.0, 0.0], Matrix2::identity()).unwrap();
    let (_, column, given, measured) = fault(sensor.check_jacobian(&behind));
    assert!((column, given) == (1, 0.5) && (measured + 0.5).abs() < 1e-6);
}

#[test]
fn a_check_that_cannot_be_made_is_an_error() {
    let sensor = sensor::<f64>(&[1.0, 2.0], &[1.0]);
    let check = |mean: &[f64], covariance: &[f64]| {
        sensor.check_jacobian(&belief::<f64, SquareRoot>(mean, covariance))
    };
    check(&[0.0; 2], &[1.0, 0.0, 0.0, 1.0]).unwrap();
    assert_says(check(&[0.0; 2], &[1.0, 0.0, 0.0, 0.0]), &["steps", "component 1"]);
    assert_says(check(&[0.0], &[1.0]), &["size 1", "size 2"]);
}

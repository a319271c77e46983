//! Loops that build a new motion, sensor and noise at every step.

use kalmanac::models::{Imu, ImuSample, Navigation};
use kalmanac::prelude::*;

/// A lift is driven by its accelerometer, and read by however many altimeters are awake.
#[test]
fn a_gated_lift_equals_the_textbook_filter_without_the_outliers() -> Result<(), Error> {
    let (gated, mut world) = (Gated::new(Kf, 0.999_999)?, Simulator::new(3));
    let (mut mean, mut covariance) = (DVector::zeros(2), DMatrix::identity(2, 2));
    let mut belief = Gaussian::new(mean.clone(), covariance.clone())?;
    let mut truth = dvector![0.5, -0.3];

    for k in 0..60 {
        let dt = 0.05 + 0.03 * (k % 7) as f64;
        let (f, push) = (dmatrix![1.0, dt; 0.0, 1.0], dmatrix![dt * dt / 2.0; dt]);
        let accel = dvector![(k as f64 / 9.0).sin()];
        let coast = Motion::linear(f.clone(), Noise::from_factor(&push * 0.2)?)?;
        let motion = coast.controlled(&push, &accel)?;
        truth = world.step(&truth, &motion)?;
        gated.predict(&mut belief, &motion)?;
        mean = &f * mean + &push * accel;
        covariance = &f * covariance * f.transpose() + &push * push.transpose() * 0.04;

        // Each altimeter reports the height of a moment ago.
        let awake = 1 + k % 3;
        let h = DMatrix::from_fn(awake, 2, |i, j| [1.0, -0.1 * i as f64][j]);
        let r = DMatrix::from_diagonal(&DVector::from_fn(awake, |i, _| 0.01 * (i + 1) as f64));
        let sensor = Sensor::linear(h.clone(), Noise::new(r.clone())?)?;
        let (mut reading, glitch) = (world.read(&truth, &sensor)?, k % 11 == 10);
        reading[0] += if glitch { 5.0 } else { 0.0 };
        assert_eq!(gated.update(&mut belief, &sensor, &reading)?.is_rejected(), glitch);
        if !glitch {
            let s = &h * &covariance * h.transpose() + r;
            let gain = &covariance * h.transpose() * s.try_inverse().unwrap();
            mean += &gain * (reading - &h * &mean);
            covariance -= gain * h * &covariance;
        }
        assert!((belief.mean() - &mean).amax() < 1e-10);
        assert!((belief.covariance() - &covariance).amax() < 1e-10);
    }
    Ok(())
}

/// Where the navigator is.
struct Place;

impl Differentiable for Place {
    type Input = Navigation;
    type Output = U3;

    fn eval<S: Real>(&self, x: &Navigation<S>) -> Vector3<S> {
        x.position
    }
}

/// A car drives round a circle of 20 m at 10 m/s, and its IMU's samples come unevenly.
#[test]
fn fixes_of_changing_quality_reveal_the_speed_of_a_circling_car() -> Result<(), Error> {
    let start = Navigation {
        position: Vector3::zeros(),
        velocity: vector![8.0, 1.0, 0.0],
        attitude: UnitQuaternion::identity(),
        accel_bias: Vector3::zeros(),
        gyro_bias: Vector3::zeros(),
    };
    let doubt: [f64; 15] = std::array::from_fn(|i| [0.1, 2.0, 0.01, 0.01, 0.001][i / 3]);
    let mut belief = Gaussian::around(start, &Noise::from_std_devs(doubt)?)?;
    let sample = ImuSample::new(vector![0.0, 5.0, 9.806_65], vector![0.0, 0.0, 0.5]);
    let (imu, gated, mut heading) = (Imu::new(1e-3, 1e-5)?, Gated::new(Ekf, 0.999)?, 0.0_f64);

    for k in 1..=100 {
        let dt = 0.01 * f64::from(1 + k % 3);
        heading += 0.5 * dt;
        Ekf.predict(&mut belief, &imu.over(dt, &sample)?)?;
        if k % 10 == 0 {
            let gnss = Sensor::new(Place, Noise::from_std_devs([0.02 * f64::from(1 + k % 4); 3])?);
            let echo = if k == 60 { 10.0 } else { 0.0 };
            let fix = [20.0 * heading.sin() + echo, 20.0 * (1.0 - heading.cos()), 0.0];
            assert_eq!(gated.update(&mut belief, &gnss, &fix)?.is_rejected(), k == 60);
        }
    }
    let velocity = vector![heading.cos(), heading.sin(), 0.0] * 10.0;
    assert!((belief.mean().velocity - velocity).norm() < 0.05);
    Ok(())
}

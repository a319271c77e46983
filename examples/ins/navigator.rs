//! The car's model, its loops, and the likelihood of its noise.

use kalmanac::fit::{F64Reading, Family, Likelihood};
use kalmanac::models::{
    Gnss, Imu, Inertial, InvariantNavigation, Navigation, NoSideslip, WorldNavigation,
};
use kalmanac::prelude::*;

use crate::log::{Log, Step};

/// The world is north, east and down.
pub const GRAVITY: Vector3<f64> = Vector3::new(0.0, 0.0, 9.7968);

/// Where the antenna is on the body, which is forward, right and down.
pub const LEVER_ARM: Vector3<f64> = Vector3::new(0.0, -0.05, 0.0);

/// Four variances per second, which are the squares of a data sheet's densities, and two factors on
/// the deviations that a fix states.
pub const NOISES: [&str; 6] = [
    "velocity",
    "attitude",
    "accelerometer bias",
    "gyroscope bias",
    "fix position",
    "fix velocity",
];

/// Their values before any fit.
pub const STATED: [f64; 6] = [1.885e-4, 4.399e-7, 7.540e-6, 1.759e-10, 1.0, 1.0];

pub fn imu<T: Float>(noises: &[T]) -> Result<Imu<T>, Error> {
    Imu::new(noises[0], noises[1])?.with_bias_walk(noises[2], noises[3])?.with_gravity(GRAVITY)
}

/// At rest and level, facing `heading` degrees from north; and the doubt in that.
pub fn prior<T: Float>(
    position: Vector3<f64>,
    heading: f64,
) -> Result<(Navigation<T>, Noise<T, Const<15>>), Error> {
    let (zero, turn) = (Vector3::zeros(), Vector3::z() * T::of(heading.to_radians()));
    let start = Navigation {
        position: position.map(T::of),
        velocity: zero,
        attitude: So3::exp(&turn),
        accel_bias: zero,
        gyro_bias: zero,
    };
    let turned = [10.0, 10.0, heading.abs().max(10.0)].map(f64::to_radians);
    let doubt = [[0.05, 0.05, 0.1], [0.05, 0.05, 0.1], turned, [0.2; 3], [0.2_f64.to_radians(); 3]];
    Ok((start, Noise::from_std_devs(SVector::from_fn(|i, _| T::of(doubt[i / 3][i % 3])))?))
}

/// Updates the belief by the fixes of one step, and shows each innovation to `note`.
fn take_fixes<T: Float, X: Inertial>(
    state: &mut impl Changeable<T, X, kalmanac::Covariance>,
    step: &Step,
    noises: &[T],
    mut note: impl FnMut(&Innovation<T, U6>),
) -> Result<(), Error> {
    for fix in &step.fixes {
        let antenna = Gnss::new(LEVER_ARM, step.sample.gyro()).with_age(step.time - fix.time);
        let std_devs = Vector6::from_fn(|i, _| T::of(fix.std_devs[i]) * noises[4 + i / 3]);
        let gnss = Sensor::new(antenna, Noise::from_std_devs(std_devs)?);
        note(&Ekf.update(state, &gnss, &F64Reading(fix.reading))?);
    }
    Ok(())
}

/// The whole drive, and the NIS of each fix.
pub fn navigate(
    log: &Log,
    noises: &[f64],
    no_sideslip: bool,
) -> Result<(Trajectory<f64, WorldNavigation, kalmanac::Covariance>, Vec<f64>), Error> {
    let (imu, (start, doubt)) = (imu(noises)?, prior(log.start, 0.0)?);
    let wheels = Sensor::new(NoSideslip::new(), Noise::from_std_devs([0.25, 0.25])?);
    let prior = Gaussian::around(WorldNavigation::from(start), &doubt)?;
    let (mut track, mut nis) = (Trajectory::new(prior), Vec::new());
    for (step, k) in log.steps.iter().zip(1..) {
        track.predict(&Ekf, &imu.world_over(step.dt, &step.sample)?)?;
        take_fixes(&mut track, step, noises, |innovation| nis.push(innovation.nis()))?;
        if no_sideslip && k % 10 == 0 {
            Ekf.update(&mut track, &wheels, &[0.0, 0.0])?;
        }
    }
    Ok((track, nis))
}

/// The three navigators, which differ in the frame of their errors.
pub const NAVIGATORS: [&str; 3] = ["Navigation", "WorldNavigation", "InvariantNavigation"];

/// The attitude of each after each step, from a wrong `heading`.
pub fn attitudes(
    log: &Log,
    noises: &[f64],
    heading: f64,
) -> Result<Vec<[UnitQuaternion<f64>; 3]>, Error> {
    let (imu, (start, doubt)) = (imu(noises)?, prior(log.start, heading)?);
    let mut plain = Gaussian::around(start, &doubt)?;
    let mut world = Gaussian::around(WorldNavigation::from(start), &doubt)?;
    let mut invariant = Gaussian::around(InvariantNavigation::from(start), &doubt)?;
    let each = |step: &Step| {
        Ekf.predict(&mut plain, &imu.over(step.dt, &step.sample)?)?;
        take_fixes(&mut plain, step, noises, |_| {})?;
        Ekf.predict(&mut world, &imu.world_over(step.dt, &step.sample)?)?;
        take_fixes(&mut world, step, noises, |_| {})?;
        Ekf.predict(&mut invariant, &imu.invariant_over(step.dt, &step.sample)?)?;
        take_fixes(&mut invariant, step, noises, |_| {})?;
        Ok([plain.mean().attitude, world.mean().pose.attitude, invariant.mean().pose.attitude])
    };
    log.steps.iter().map(each).collect()
}

/// The likelihood of the fixes that a filter is given, for a car that starts here.
pub struct Fixes(pub Vector3<f64>);

impl Family for Fixes {
    type Series = Vec<Step>;

    fn likelihood<T: Float>(
        &self,
        noises: &[T],
        steps: &Vec<Step>,
    ) -> Result<Likelihood<T>, Error> {
        let (imu, (start, doubt)) = (imu(noises)?, prior(self.0, 0.0)?);
        let mut belief = Gaussian::around(WorldNavigation::from(start), &doubt)?;
        let mut total = Likelihood::default();
        for step in steps {
            Ekf.predict(&mut belief, &imu.world_over(step.dt, &step.sample)?)?;
            take_fixes(&mut belief, step, noises, |innovation| total.add(innovation))?;
        }
        Ok(total)
    }
}

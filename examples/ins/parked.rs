//! An hour parked under satellite fixes, which say nothing of the heading.

use anyhow::Result;
use kalmanac::models::{DataSheet, Gnss, Imu, ImuSample, Inertial, Navigation, WorldNavigation};
use kalmanac::prelude::*;
use kalmanac::{PointOf, Space};
use kalmanac_examples::{Report, monte_carlo, rms, row};

const RUNS: u64 = 50;
const YAW: usize = 8;

/// The densities of the white noise and of the bias's walk: the accelerometer's, then the
/// gyroscope's.
const NOISE: [f64; 2] = [2e-3, 1.7e-4];
const WALK: [f64; 2] = [3e-5, 1e-6];

pub fn run() -> Result<()> {
    let sheet = |k: usize| DataSheet::noise_density(NOISE[k]).with_bias_walk(WALK[k]);
    let imu = Imu::from_data_sheet(sheet(0), sheet(1))?;
    let mut table =
        Report::new(&["Parked for an hour", "yaw RMSE", "yaw deviation", "NEES a state"]);
    for (aid, knows) in [("fixes alone", false), ("known to be parked", true)] {
        let plain = |seed| park::<Navigation, _>(seed, (&imu, knows), |it| imu.over(1.0, it));
        let world =
            |seed| park::<WorldNavigation, _>(seed, (&imu, knows), |it| imu.world_over(1.0, it));
        let ends = [monte_carlo("parking", RUNS, plain)?, monte_carlo("parking", RUNS, world)?];
        for (name, ends) in ["Navigation", "WorldNavigation"].into_iter().zip(ends) {
            let [error, claimed] = [0, 1].map(|k| rms(ends.iter().map(|end| end[k])));
            let nees = ends.iter().map(|end| end[2]).sum::<f64>() / RUNS as f64;
            table.add(row!["{aid}, {name}", "{error:.3}", "{claimed:.3}", "{nees:.1}"]);
        }
    }
    println!("\n{table}");
    Ok(())
}

/// The last error in yaw, its deviation and the NEES a state. Each step takes a second's samples.
fn park<X, G>(
    seed: u64,
    (imu, knows_it_is_parked): (&Imu<f64>, bool),
    motion: impl Fn(&ImuSample) -> Result<Motion<f64, G>, Error>,
) -> Result<[f64; 3]>
where
    X: Inertial + Space<Dim = Const<15>>,
    PointOf<f64, X>: From<Navigation>,
    G: Jacobian<f64, Input = X, Output = X>,
{
    let (zero, attitude) = (Vector3::zeros(), UnitQuaternion::identity());
    let start =
        Navigation { position: zero, velocity: zero, attitude, accel_bias: zero, gyro_bias: zero };
    let doubt = [[2.0; 3], [0.0; 3], [0.01, 0.01, 0.1], [0.05; 3], [1e-4; 3]];
    let doubt = Noise::from_std_devs(SVector::from_fn(|i, _| doubt[i / 3][i % 3]))?;
    let mut belief = Gaussian::<f64, X>::around(PointOf::<f64, X>::from(start), &doubt)?;
    let gnss = Sensor::new(
        Gnss::new(zero, zero),
        Noise::from_std_devs([1.0, 1.0, 1.0, 0.05, 0.05, 0.05])?,
    );
    let at_rest = imu.gyro_at_rest(1.0)?;

    let mut world = Simulator::new(seed);
    let mut truth = X::navigation(&world.draw(&belief)?);
    for _ in 0..3600 {
        let mut noise = |density: f64| Vector3::from_fn(|_, _| world.normal() * density);
        let force = truth.attitude.inverse() * vector![0.0, 0.0, 9.80665] + truth.accel_bias;
        let sample = ImuSample::new(force + noise(NOISE[0]), truth.gyro_bias + noise(NOISE[1]));
        truth.accel_bias += noise(WALK[0]);
        truth.gyro_bias += noise(WALK[1]);
        let fix = world.read(&truth.into(), &gnss)?;

        Ekf.predict(&mut belief, &motion(&sample)?)?;
        if knows_it_is_parked {
            Ekf.update(&mut belief, &at_rest, &sample.gyro())?;
            Ekf.update(&mut belief.considering([YAW])?, &gnss, &fix)?;
        } else {
            Ekf.update(&mut belief, &gnss, &fix)?;
        }
    }
    let truth = truth.into();
    Ok([belief.error(&truth)?[YAW], belief.std_devs()[YAW], belief.nees(&truth)? / 15.0])
}

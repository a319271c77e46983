//! Twenty seconds of flight round a circle, in place of the navigator's real sensors.

use core::hint::black_box;

use kalmanac::models::Navigation;
use kalmanac::prelude::*;

use super::Scalar;
use super::navigator::{Aiding, Beacon, Navigator};

/// How often the aiding sensors are read.
const FIXES: usize = 100;

/// How many inertial samples come before each fix.
const SAMPLES: usize = 20;

/// How many readings are wild.
pub const OUTLIERS: usize = 4;

const PERIOD: Scalar = 0.01;
const SPEED: Scalar = 4.0;
const TURN_RATE: Scalar = 0.25;
const ACCEL_BIAS: Vector3<Scalar> = vector![0.05, -0.08, 0.1];
const GYRO_BIAS: Vector3<Scalar> = vector![0.002, -0.003, 0.004];
const LEVER_ARM: Vector3<f64> = vector![-0.25, 0.0, 0.125];
const BEACON: Vector3<f64> = vector![30.0, 10.0, 8.0];

/// The true state after so many `fixes`.
fn truth(fixes: usize) -> Navigation<Scalar> {
    let attitude = So3::exp(&(Vector3::z() * (TURN_RATE * PERIOD * (fixes * SAMPLES) as Scalar)));
    let radius = Vector3::y() * (SPEED / TURN_RATE);
    let (position, velocity) = (radius - attitude * radius, attitude * Vector3::x() * SPEED);
    Navigation { position, velocity, attitude, accel_bias: ACCEL_BIAS, gyro_bias: GYRO_BIAS }
}

/// Uniform noise with a deviation of one, which is the same in every scalar.
struct Noises(u32);

impl Noises {
    #[inline(never)]
    fn next(&mut self) -> Scalar {
        self.0 = self.0.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        ((self.0 >> 16) as Scalar / 32_768.0 - 1.0) * 1.732
    }

    fn three(&mut self) -> Vector3<Scalar> {
        vector![self.next(), self.next(), self.next()]
    }
}

/// How a flight ended.
pub struct Outcome {
    /// The estimate's error in each state.
    pub errors: SVector<Scalar, 15>,
    /// The deviation that the navigator claims for each.
    pub std_devs: SVector<Scalar, 15>,
    /// How many readings the gates kept out.
    pub rejected: usize,
}

/// Flies the circle.
pub fn fly() -> Result<Outcome, Error> {
    let mut navigator = Navigator::new(black_box(LEVER_ARM), Beacon(black_box(BEACON)))?;
    let (mut noise, mut rejected) = (Noises(1), 0);
    for fix in 1..=FIXES {
        // Once the samples are late, and one is held for the whole time.
        let count = black_box(if fix == 20 { 1 } else { SAMPLES });
        for _ in 0..count {
            let accel = vector![0.0, SPEED * TURN_RATE, 9.80665] + ACCEL_BIAS + noise.three() * 0.1;
            let gyro = Vector3::z() * TURN_RATE + GYRO_BIAS + noise.three() * 0.003;
            navigator.advance(PERIOD * (SAMPLES / count) as Scalar, accel, gyro)?;
        }
        let (x, wild) = (truth(fix), |at: usize, by: Scalar| if fix == at { by } else { 0.0 });
        let antenna = x.position + x.attitude * LEVER_ARM.map(Scalar::of);
        let heading = TURN_RATE * PERIOD * (fix * SAMPLES) as Scalar;
        let range = (x.position - BEACON.map(Scalar::of)).norm();
        rejected += navigator.aid(&Aiding {
            // The satellites are lost for four seconds.
            position: (!(60..80).contains(&fix))
                .then(|| antenna + noise.three().add_scalar(wild(30, 60.0)) * 0.5),
            height: Some(x.position.z + noise.next() * 0.3 + wild(40, 10.0)),
            heading: Some(wrap_angle(heading + noise.next() * 0.05 + wild(50, 1.5))),
            range: (fix % 2 == 0).then(|| range + noise.next() * 0.1 + wild(90, 5.0)),
        })?;
    }
    let belief = &navigator.belief;
    Ok(Outcome { errors: belief.error(&truth(FIXES))?, std_devs: belief.std_devs(), rejected })
}

impl Outcome {
    /// Whether each error is within three deviations, and the gates took just the wild readings.
    pub fn is_right(&self) -> bool {
        let is_within = |(error, std_dev): (&Scalar, &Scalar)| error.abs() < 3.0 * std_dev;
        self.errors.iter().zip(&self.std_devs).all(is_within) && self.rejected == OUTLIERS
    }

    /// The error and the deviation of each state, in whole ten-millionths.
    pub fn rows(&self) -> impl Iterator<Item = [i32; 2]> {
        self.errors.iter().zip(&self.std_devs).map(|(a, b)| [a, b].map(|it| (it * 1e7) as i32))
    }
}

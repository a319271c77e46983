//! An inertial navigator of 15 states, aided by satellite fixes, a barometer, a compass and a radio
//! beacon. Each is behind a gate.

use kalmanac::models::{Heading, Height, Imu, ImuSample, Navigation, NavigationPosition};
use kalmanac::prelude::*;

use super::Scalar;

/// The distance to a radio beacon. The EKF differentiates it.
pub struct Beacon(pub Vector3<f64>);

impl Differentiable for Beacon {
    type Input = Navigation;
    type Output = U1;

    fn eval<S: Real>(&self, x: &Navigation<S>) -> Vector1<S> {
        vector![(x.position - self.0.map(S::of)).norm()]
    }
}

/// What the aiding sensors have read since the last time. Any of them may have nothing.
pub struct Aiding {
    /// Of the antenna, in metres east, north and up.
    pub position: Option<Vector3<Scalar>>,
    /// In metres.
    pub height: Option<Scalar>,
    /// In radians, from east towards north.
    pub heading: Option<Scalar>,
    /// To the beacon, in metres.
    pub range: Option<Scalar>,
}

/// The belief, and the models that do not change.
pub struct Navigator {
    /// Where the vehicle is, and how sure that is.
    pub belief: UdGaussian<Scalar, Navigation>,
    imu: Imu<Scalar>,
    filter: Gated<Ekf>,
    antenna: Sensor<Scalar, NavigationPosition>,
    barometer: Sensor<Scalar, Height>,
    compass: Sensor<Scalar, Heading>,
    beacon: Sensor<Scalar, Beacon>,
}

impl Navigator {
    /// A navigator near the origin, about level and heading about east.
    #[inline(never)]
    pub fn new(lever_arm: Vector3<f64>, beacon: Beacon) -> Result<Self, Error> {
        let (zero, attitude) = (Vector3::zeros(), UnitQuaternion::identity());
        let start = Navigation {
            position: zero,
            velocity: zero,
            attitude,
            accel_bias: zero,
            gyro_bias: zero,
        };
        let spread =
            [5.0, 5.0, 5.0, 5.0, 5.0, 1.0, 0.05, 0.05, 0.3, 0.2, 0.2, 0.2, 0.01, 0.01, 0.01];
        Ok(Self {
            belief: UdGaussian::around(start, &Noise::from_std_devs(spread)?)?,
            imu: Imu::new(1e-4, 1e-7)?.with_bias_walk(1e-9, 1e-12)?,
            filter: Gated::new(Ekf, 0.9999)?,
            antenna: Sensor::new(
                NavigationPosition::new(lever_arm),
                Noise::from_std_devs([0.5, 0.5, 1.0])?,
            ),
            barometer: Sensor::new(Height::new(), Noise::from_std_devs([0.3])?),
            compass: Sensor::new(Heading::new(), Noise::from_std_devs([0.05])?).with_angle(0)?,
            beacon: Sensor::new(beacon, Noise::from_std_devs([0.1])?),
        })
    }

    /// Moves on by one sample of the inertial unit, which is held for `dt` seconds.
    #[inline(never)]
    pub fn advance(
        &mut self,
        dt: Scalar,
        accel: Vector3<Scalar>,
        gyro: Vector3<Scalar>,
    ) -> Result<(), Error> {
        let sample = ImuSample::new(accel.map(Float::to_f64), gyro.map(Float::to_f64));
        self.filter.predict(&mut self.belief, &self.imu.over(dt.to_f64(), &sample)?)
    }

    /// Takes what has been read, and returns how many readings the gates kept out.
    #[inline(never)]
    pub fn aid(&mut self, read: &Aiding) -> Result<usize, Error> {
        let Self { belief, filter, .. } = self;
        let rejected = [
            filter.update(belief, &self.antenna, &read.position)?.is_rejected(),
            filter.update(belief, &self.barometer, &read.height)?.is_rejected(),
            filter.update(belief, &self.compass, &read.heading)?.is_rejected(),
            filter.update(belief, &self.beacon, &read.range)?.is_rejected(),
        ];
        Ok(rejected.into_iter().filter(|&is_rejected| is_rejected).count())
    }
}

//! An inertial unit: its samples, its noise, and the world that it moves in.

use core::marker::PhantomData;

use kalmanac_core::backend::{NoiseParts, check};
use kalmanac_core::nalgebra::{Const, Matrix2, Vector3};
use kalmanac_core::{Error, Float, Motion, Noise, Sensor};
use kalmanac_math::pool::zeros;
use kalmanac_math::scalar::sin_cos;
use kalmanac_math::{apart, kernel};

use super::held::Held;
use super::navigation::Frame;
use super::slow::Slow;
use super::{
    DataSheet, GyroAtRest, Inertial, InvariantNavigation, Strapdown, TURN, WorldNavigation,
};
use crate::kinematic::integrators;
use crate::{check_settings, check_step};

/// The Earth's rate of turn in rad/s, as WGS 84 gives it.
const EARTH_RATE: f64 = 7.292_115e-5;

/// The squared length that the level part of a unit vector to the north must exceed: `cos² 45°`.
/// A vector that is nearer vertical than level is more likely a mix-up of axes than a direction.
const LEAST_LEVEL_SQUARED: f64 = 0.5;

/// One reading of an inertial unit, in the body frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ImuSample {
    accel: Vector3<f64>,
    gyro: Vector3<f64>,
}

impl ImuSample {
    /// A sample of the specific force `accel`, which at rest points up, and the angular rate
    /// `gyro`.
    pub fn new(accel: Vector3<f64>, gyro: Vector3<f64>) -> Self {
        Self { accel, gyro }
    }

    /// The specific force.
    pub fn accel(&self) -> Vector3<f64> {
        self.accel
    }

    /// The angular rate.
    pub fn gyro(&self) -> Vector3<f64> {
        self.gyro
    }
}

/// The motion of a navigator, driven by an inertial unit.
///
/// ```
/// use kalmanac_core::prelude::*;
/// use kalmanac_models::{DataSheet, Imu, ImuSample};
///
/// let accel = DataSheet::noise_density([1.5e-3, 1.5e-3, 2.0e-3]).with_bias_walk(1e-4);
/// let gyro = DataSheet::noise_density(1e-4).with_decaying_bias(5e-5, 300.0);
/// let imu = Imu::from_data_sheet(accel, gyro)?.with_earth_rate(0.9, Vector3::y())?;
/// let motion = imu.world_over(0.01, &ImuSample::new(vector![0.0, 0.0, 9.8], Vector3::zeros()))?;
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Imu<T: Float> {
    /// The variances that the velocity, the attitude and the two biases gain in a second, along
    /// each axis of the body.
    densities: [[T; 3]; 4],
    is_per_axis: bool,
    gravity: Vector3<f64>,
    /// The latitude and the direction of north, if the Earth turns.
    place: Option<(f64, Vector3<f64>)>,
    slow: Option<Slow>,
}

impl<T: Float> Imu<T> {
    /// A unit with this accelerometer and this gyroscope. Gravity is 9.80665 m/s² along minus z,
    /// and the Earth does not turn.
    ///
    /// # Errors
    /// If a number is negative or not finite, or a time constant is not positive.
    pub fn from_data_sheet(accel: DataSheet<T>, gyro: DataSheet<T>) -> Result<Self, Error> {
        let ([velocity, accel_bias], [attitude, gyro_bias]) =
            (accel.variances()?, gyro.variances()?);
        let time_constants = [accel.time_constant, gyro.time_constant];
        let decays = time_constants.iter().any(Option::is_some);
        Self {
            densities: [velocity, attitude, accel_bias, gyro_bias],
            is_per_axis: accel.is_per_axis() || gyro.is_per_axis(),
            slow: decays.then_some(Slow { time_constants, ..Slow::NONE }),
            ..Self::new(T::zero(), T::zero())?
        }
        .checked()
    }

    /// A unit whose velocity and attitude gain these variances per second. They are the **squares**
    /// of the noise densities that [`from_data_sheet`](Self::from_data_sheet) takes. The biases are
    /// constant, gravity is 9.80665 m/s² along minus z, and the Earth does not turn.
    ///
    /// # Errors
    /// If one is negative or not finite.
    pub fn new(accel_variance: T, gyro_variance: T) -> Result<Self, Error> {
        Self {
            densities: [accel_variance, gyro_variance, T::zero(), T::zero()].map(|it| [it; 3]),
            is_per_axis: false,
            gravity: Vector3::new(0.0, 0.0, -9.80665),
            place: None,
            slow: None,
        }
        .checked()
    }

    /// Makes the biases of the accelerometer and the gyroscope random walks that gain these
    /// variances per second: the squares of what [`DataSheet::with_bias_walk`] takes.
    ///
    /// # Errors
    /// If one is negative or not finite.
    pub fn with_bias_walk(mut self, accel_variance: T, gyro_variance: T) -> Result<Self, Error> {
        (self.densities[2], self.densities[3]) = ([accel_variance; 3], [gyro_variance; 3]);
        self.slow = self.slow.map(|slow| Slow { time_constants: [None; 2], ..slow });
        self.checked()
    }

    /// Sets gravity in the world frame, as a plumb line shows it. For north, east and down it is
    /// along plus z.
    ///
    /// # Errors
    /// If `gravity` is not finite. On a turning Earth, also if `gravity` is zero or leaves north
    /// 45° or more from level.
    pub fn with_gravity(self, gravity: Vector3<f64>) -> Result<Self, Error> {
        check_settings("gravity", gravity.as_slice())?;
        let imu = Self { gravity, ..self };
        imu.place.map_or(Ok(imu), |(latitude, north)| imu.with_earth_rate(latitude, north))
    }

    /// Includes the Earth's rotation, at this `latitude` in radians. `north` is that direction in
    /// the world frame: `Vector3::y()` for east, north and up, and `Vector3::x()` for north, east
    /// and down.
    ///
    /// The gyroscope then reads the Earth's rate too, and a moving body feels the Coriolis force.
    /// The Earth is still flat, and gravity the same everywhere.
    ///
    /// # Errors
    /// If the latitude is beyond a pole, gravity is zero, or `north` is zero, not finite, or 45° or
    /// more from level.
    #[doc(alias("Coriolis", "Earth rotation"))]
    pub fn with_earth_rate(self, latitude: f64, north: Vector3<f64>) -> Result<Self, Error> {
        let is_on_earth = T::of(latitude).abs() <= T::frac_pi_2();
        check::range("the latitude", latitude, is_on_earth, "from -π/2 to π/2, in radians")?;
        check_settings("the way north", north.as_slice())?;
        let (up, given) = (-self.gravity.map(T::of).normalize(), north.map(T::of).normalize());
        let level = given - up * up.dot(&given);
        let reason = "the way north must be about level, and gravity must not be zero";
        check::supported(level.norm_squared() > T::of(LEAST_LEVEL_SQUARED), reason)?;
        let (sin, cos) = sin_cos(T::of(latitude));
        let earth_rate = ((level.normalize() * cos + up * sin) * T::of(EARTH_RATE)).map(T::to_f64);
        let slow = Slow { earth_rate, ..self.slow.unwrap_or(Slow::NONE) };
        Ok(Self { place: Some((latitude, north)), slow: Some(slow), ..self })
    }

    /// The sensor of what the gyroscope reads while the body does not turn: its bias, and the
    /// Earth's rate. Its reading is the mean of the samples over `dt` seconds.
    ///
    /// Nothing else tells a stationary navigator the gyroscope's bias about the vertical, which
    /// would make its heading drift.
    ///
    /// # Errors
    /// If `dt` is not positive, or the noise overflows.
    #[doc(alias("ZARU", "zero angular rate"))]
    pub fn gyro_at_rest<X: Inertial>(&self, dt: f64) -> Result<Sensor<T, GyroAtRest<X>>, Error> {
        check::positive("the time at rest", T::of(dt))?;
        let earth_rate = self.slow.unwrap_or(Slow::NONE).earth_rate;
        let noise = Noise::from_variances(self.densities[1].map(|density| density / T::of(dt)))?;
        Ok(Sensor::new(GyroAtRest { earth_rate, space: PhantomData }, noise))
    }

    fn checked(self) -> Result<Self, Error> {
        let mut densities = self.densities.as_flattened().iter();
        densities.try_for_each(|&density| check::non_negative("a noise density", density))?;
        Ok(self)
    }

    /// The motion of a [`WorldNavigation`] state over `dt`, with `sample` held throughout.
    ///
    /// The step may be of any length: its mean is exact, and the noise of the attitude and the
    /// biases reaches the velocity and the position within it. That part of the noise depends on
    /// the state, so the motion's [`noise`](Motion::noise) leaves it out. A step of up to 1/8 s
    /// omits it where it would change no variance by more than about 1%, unless the noise was given
    /// for each axis.
    ///
    /// Where biases decay or the Earth turns, a long step is taken in pieces. It is then right to
    /// about 1% of what those add.
    ///
    /// # Errors
    /// If `dt` is negative, or it or the sample is not finite. Also if `dt` is longer than 40 time
    /// constants of a bias, or than six days on a turning Earth.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn world_over(
        &self,
        dt: f64,
        sample: &ImuSample,
    ) -> Result<Motion<T, Strapdown<WorldNavigation>>, Error> {
        self.motion(dt, sample)
    }

    /// The motion of a [`Navigation`](crate::Navigation) state over `dt`, with `sample` held
    /// throughout. See [`world_over`](Self::world_over) for its accuracy.
    ///
    /// # Errors
    /// As `world_over`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn over(&self, dt: f64, sample: &ImuSample) -> Result<Motion<T, Strapdown>, Error> {
        self.motion(dt, sample)
    }

    /// The motion of an [`InvariantNavigation`] state over `dt`, with `sample` held throughout. See
    /// [`world_over`](Self::world_over) for its accuracy.
    ///
    /// # Errors
    /// As `world_over`.
    #[inline]
    pub fn invariant_over(
        &self,
        dt: f64,
        sample: &ImuSample,
    ) -> Result<Motion<T, Strapdown<InvariantNavigation>>, Error> {
        self.motion(dt, sample)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn motion<X: Frame>(
        &self,
        dt: f64,
        sample: &ImuSample,
    ) -> Result<Motion<T, Strapdown<X>>, Error> {
        check_step(dt)?;
        check_settings("the accelerometer's sample", sample.accel.as_slice())?;
        check_settings("the gyroscope's sample", sample.gyro.as_slice())?;
        let (mut densities, mut slow) = (self.densities, None);
        if let Some(settings) = &self.slow {
            let (pieces, kept) = settings.cut::<T>(dt)?;
            for (density, kept) in densities[2..].iter_mut().zip(kept) {
                *density = density.map(|density| density * kept);
            }
            slow = Some(Slow { pieces, ..*settings });
        }
        let mut axes = [axis_noise(densities.map(|it| it[0]), dt)?; 3];
        if self.is_per_axis {
            let [y, z] = kernel::outlined(|| {
                [1, 2].map(|axis| axis_noise(densities.map(|it| it[axis]), dt))
            });
            axes = [axes[0], y?, z?];
        }
        let expand = |part: usize| {
            let mut matrix = zeros(Const::<15>, Const::<15>);
            for (axis, (pair, walks)) in axes.iter().map(|it| &it[part]).enumerate() {
                for (i, j) in [(0, 0), (1, 0), (0, 1), (1, 1)] {
                    matrix[(3 * i + axis, 3 * j + axis)] = pair[(i, j)];
                }
                (0..3).for_each(|k| matrix[(TURN + 3 * k + axis, TURN + 3 * k + axis)] = walks[k]);
            }
            matrix
        };
        let held = Held { dt, sample: *sample, gravity: self.gravity };
        let function = Strapdown { held, slow, is_per_axis: self.is_per_axis, space: PhantomData };
        Ok(Motion::new(function, Noise::nominal(expand(0), expand(1))))
    }
}

/// The covariance that one axis gains in `dt`, and then its factor. Each is a block for the
/// position and the velocity, and an entry for each other part.
#[cfg_attr(not(debug_assertions), inline(always))]
fn axis_noise<T: Float>(densities: [T; 4], dt: f64) -> Result<[(Matrix2<T>, [T; 3]); 2], Error> {
    apart!({
        let pair = integrators::<T, 2, 2>(densities[0], dt)?.1;
        let walks = [1, 2, 3].map(|part| densities[part] * T::of(dt));
        check::finite("the process noise over this time step", &walks)?;
        Ok([(pair.covariance(), walks), (pair.factor(), walks.map(kernel::root))])
    })
}

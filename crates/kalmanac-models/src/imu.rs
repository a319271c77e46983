//! Strapdown inertial navigation, over a flat Earth that does not turn.

use kalmanac_core::backend::{NoiseParts, check};
use kalmanac_core::nalgebra::{Const, Matrix2, U3, U15, Vector3};
use kalmanac_core::{Differentiable, Error, Float, Motion, Noise, Real, So3, manifold};
use kalmanac_math::kernel;
use kalmanac_math::pool::{Scratch, zeros};

use crate::kinematic::integrators;
use crate::strapdown::{P, TURN};
use crate::{Strapdown, check_step};

manifold! {
    /// The 15 states of an inertial navigator.
    pub struct Navigation {
        /// In the world frame.
        pub position: U3,
        /// In the world frame.
        pub velocity: U3,
        /// From the body frame to the world's.
        pub attitude: So3,
        /// What the accelerometer reads in excess.
        pub accel_bias: U3,
        /// What the gyroscope reads in excess.
        pub gyro_bias: U3,
    }
}

/// One reading of an inertial unit, in the body frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ImuSample {
    accel: Vector3<f64>,
    gyro: Vector3<f64>,
}

impl ImuSample {
    /// The specific force, which at rest points up, and the angular rate.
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

/// The motion of a [`Navigation`] state, driven by an inertial unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Imu<T: Float> {
    /// Of the velocity, the attitude and the two biases.
    densities: [T; 4],
    gravity: Vector3<f64>,
}

impl<T: Float> Imu<T> {
    /// The velocity and the attitude gain these variances per second: the squares of a data sheet's
    /// noise densities. The biases are constant, and gravity is 9.80665 m/s² along minus z.
    ///
    /// # Errors
    /// If one is negative or not finite.
    pub fn new(accel_density: T, gyro_density: T) -> Result<Self, Error> {
        Self {
            densities: [accel_density, gyro_density, T::zero(), T::zero()],
            gravity: Vector3::new(0.0, 0.0, -9.80665),
        }
        .checked()
    }

    /// Lets the biases of the accelerometer and the gyroscope gain these variances per second.
    ///
    /// # Errors
    /// If one is negative or not finite.
    pub fn with_bias_walk(self, accel_density: T, gyro_density: T) -> Result<Self, Error> {
        Self {
            densities: [self.densities[0], self.densities[1], accel_density, gyro_density],
            ..self
        }
        .checked()
    }

    /// Sets gravity in the world frame. For north, east and down it is along plus z.
    ///
    /// # Errors
    /// If it is not finite.
    pub fn with_gravity(self, gravity: Vector3<f64>) -> Result<Self, Error> {
        Self { gravity, ..self }.checked()
    }

    fn checked(self) -> Result<Self, Error> {
        self.densities
            .into_iter()
            .try_for_each(|density| check::non_negative("a noise density", density))?;
        crate::check_settings("gravity", self.gravity.as_slice())?;
        Ok(self)
    }

    /// The motion over `dt`, with `sample` held throughout. The step may be of any length: its mean
    /// is exact, and the noise of the attitude and the biases reaches the velocity and the position
    /// within it.
    ///
    /// That part of the noise depends on the state, so the motion's [`noise`](Motion::noise) leaves
    /// it out. A step of up to 1/8 s omits it where it would change no variance by more than about
    /// 1%.
    ///
    /// # Errors
    /// If `dt` is negative, or it or the sample is not finite.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn over(&self, dt: f64, sample: &ImuSample) -> Result<Motion<T, Strapdown>, Error> {
        check_step(dt)?;
        crate::check_settings("the accelerometer's sample", sample.accel.as_slice())?;
        crate::check_settings("the gyroscope's sample", sample.gyro.as_slice())?;
        let (axis, walks) = (
            integrators::<T, 2, 2>(self.densities[0], dt)?.1,
            self.densities.map(|density| density * T::of(dt)),
        );
        check::finite("the process noise over this time step", &walks)?;
        let expand = |pair: Matrix2<T>, walks: [T; 4]| {
            let mut matrix = zeros(Const::<15>, Const::<15>);
            for axis in 0..3 {
                for (i, j) in [(0, 0), (1, 0), (0, 1), (1, 1)] {
                    matrix[(3 * i + axis, 3 * j + axis)] = pair[(i, j)];
                }
                (2..5).for_each(|i| matrix[(3 * i + axis, 3 * i + axis)] = walks[i - 1]);
            }
            matrix
        };
        let noise = Noise::nominal(
            expand(axis.covariance(), walks),
            expand(axis.factor(), walks.map(kernel::root)),
        );
        Ok(Motion::new(Strapdown { dt, sample: *sample, gravity: self.gravity }, noise))
    }
}

/// The position of a point fixed to the body, such as a satellite antenna: the function of a sensor
/// on a [`Navigation`] state.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct NavigationPosition {
    lever_arm: Vector3<f64>,
}

impl NavigationPosition {
    /// The point at `lever_arm` from the inertial unit, in the body frame. The default is zero.
    pub fn new(lever_arm: Vector3<f64>) -> Self {
        Self { lever_arm }
    }
}

impl Differentiable for NavigationPosition {
    type Input = Navigation;
    type Output = U3;

    fn eval<S: Real>(&self, x: &Navigation<S>) -> Vector3<S> {
        x.position + x.attitude * self.lever_arm.map(S::of)
    }

    #[inline(always)]
    fn known_jacobian<T: Float>(&self, x: &Navigation<T>) -> Option<Scratch<T, U3, U15>> {
        let (mut jacobian, arm) = (zeros(U3, U15), self.lever_arm.map(T::of));
        for axis in kernel::rolled(0..3) {
            jacobian[(axis, P + axis)] = T::one();
            jacobian
                .set_column(TURN + axis, &(x.attitude * Vector3::ith(axis, T::one()).cross(&arm)));
        }
        Some(jacobian)
    }
}

//! Strapdown inertial navigation, over a flat Earth that does not turn.

use kalmanac_core::backend::{NoiseParts, check, transport};
use kalmanac_core::nalgebra::{Const, Matrix2, Matrix3, U3, U15, Vector3};
use kalmanac_core::{Differentiable, Error, Float, Motion, Noise, Real, So3, manifold};
use kalmanac_math::kernel::{self, Pattern};
use kalmanac_math::pool::{Scratch, diagonal, zeros};

use crate::check_step;
use crate::kinematic::integrators;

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
            gravity: Vector3::z() * -9.80665,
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
        check::finite("gravity", self.gravity.as_slice())?;
        Ok(self)
    }

    /// The motion over `dt`, with `sample` held throughout. The noise of the attitude and the
    /// biases reaches the velocity only in later steps, so keep steps as short as the samples.
    ///
    /// # Errors
    /// If `dt` is negative, or it or the sample is not finite.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn over(&self, dt: f64, sample: &ImuSample) -> Result<Motion<T, Strapdown>, Error> {
        check_step(dt)?;
        check::finite("the accelerometer's sample", sample.accel.as_slice())?;
        check::finite("the gyroscope's sample", sample.gyro.as_slice())?;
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
        let noise = Noise::from_parts(
            expand(axis.covariance(), walks),
            expand(axis.factor(), walks.map(kernel::root)),
        );
        Ok(Motion::new(Strapdown { dt, sample: *sample, gravity: self.gravity }, noise))
    }
}

/// The function of [`Imu`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Strapdown {
    dt: f64,
    sample: ImuSample,
    gravity: Vector3<f64>,
}

impl Differentiable for Strapdown {
    type Input = Navigation;
    type Output = Navigation;

    fn eval<S: Real>(&self, x: &Navigation<S>) -> Navigation<S> {
        let (dt, half_dt) = (S::of(self.dt), S::of(self.dt / 2.0));
        let half_turn = So3::exp(&((self.sample.gyro.cast() - x.gyro_bias) * half_dt));
        let midway = x.attitude * half_turn;
        let gain = (midway * (self.sample.accel.cast() - x.accel_bias) + self.gravity.cast()) * dt;
        let mut attitude = midway * half_turn;
        attitude.renormalize_fast();
        Navigation {
            position: x.position + x.velocity * dt + gain * half_dt,
            velocity: x.velocity + gain,
            attitude,
            ..*x
        }
    }

    #[inline(always)]
    fn known_jacobian<T: Float>(
        &self,
        x: &Navigation<T>,
    ) -> Option<(Scratch<T, U15, U15>, Pattern)> {
        Some((self.slope(x), Self::PATTERN))
    }
}

impl Strapdown {
    /// No part depends on one before it, and the biases stay as they are.
    pub(crate) const PATTERN: Pattern = Pattern::Triples(9);

    /// The Jacobian.
    ///
    /// With `H = exp(φ)` the half turn and `M = R H` the attitude midway, errors in the attitude
    /// and in the gyroscope's bias turn `M` by `Hᵀ δθ - B δb`, where `B` is the right Jacobian at
    /// `φ` times `dt / 2`. A turn `ψ` of `M` adds `-M [f]ₓ ψ dt` to the velocity, for the force
    /// `f`.
    #[inline(never)]
    pub(crate) fn slope<T: Float>(&self, x: &Navigation<T>) -> Scratch<T, U15, U15> {
        const P: usize = 0;
        const V: usize = 3;
        const TURN: usize = 6;
        const ACCEL_BIAS: usize = 9;
        const GYRO_BIAS: usize = 12;

        let (dt, half_dt) = (T::of(self.dt), T::of(self.dt / 2.0));
        let angle = (self.sample.gyro.map(T::of) - x.gyro_bias) * half_dt;
        let (half_turn, force) = (So3::exp(&angle), self.sample.accel.map(T::of) - x.accel_bias);
        let back = half_turn.to_rotation_matrix().into_inner().transpose();
        let by_bias = transport::<T, So3>(&half_turn, angle.as_slice()).0 * -half_dt;
        let by_force = (x.attitude * half_turn).to_rotation_matrix().into_inner() * -dt;
        let by_turn = by_force * force.cross_matrix();

        let mut jacobian = diagonal(Const::<15>, |_| T::one());
        let mut set = |row, column, block: Matrix3<T>| {
            jacobian.fixed_view_mut::<3, 3>(row, column).copy_from(&block);
        };
        let gains =
            [(TURN, by_turn * back), (ACCEL_BIAS, by_force), (GYRO_BIAS, by_turn * by_bias)];
        for (column, gain) in gains {
            set(V, column, gain);
            set(P, column, gain * half_dt);
        }
        set(P, V, Matrix3::from_diagonal_element(dt));
        set(TURN, TURN, back * back);
        set(TURN, GYRO_BIAS, back * by_bias + by_bias);
        jacobian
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
        x.position + x.attitude * self.lever_arm.cast::<S>()
    }
}

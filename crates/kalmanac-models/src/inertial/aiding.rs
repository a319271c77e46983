//! The measurement functions of sensors that aid an inertial navigator, in any of its spaces.

use core::any::TypeId;
use core::marker::PhantomData;

use kalmanac_core::nalgebra::{U1, U2, U3, U6, U15, Vector1, Vector2, Vector3, Vector6};
use kalmanac_core::{Differentiable, Float, PointOf, Real, Size};
use kalmanac_math::kernel;
use kalmanac_math::pool::{Scratch, resized, zeros};

use super::{Inertial, Navigation, P, TURN};

/// The position of a point fixed to the body, such as a satellite antenna.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NavigationPosition<X = Navigation> {
    lever_arm: Vector3<f64>,
    space: PhantomData<X>,
}

impl NavigationPosition {
    /// The point at `lever_arm` from the inertial unit, in the body frame. The default is zero.
    pub fn new(lever_arm: Vector3<f64>) -> Self {
        Self { lever_arm, space: PhantomData }
    }

    /// This sensor function, for a navigator in a space other than [`Navigation`].
    pub fn in_space<X: Inertial>(self) -> NavigationPosition<X> {
        NavigationPosition { lever_arm: self.lever_arm, space: PhantomData }
    }
}

impl Default for NavigationPosition {
    fn default() -> Self {
        Self::new(Vector3::zeros())
    }
}

impl<X: Inertial> Differentiable for NavigationPosition<X> {
    type Input = X;
    type Output = U3;

    fn eval<S: Real>(&self, point: &PointOf<S, X>) -> Vector3<S> {
        let x = X::navigation(point);
        x.position + x.attitude * self.lever_arm.map(S::of)
    }

    #[inline(always)]
    fn known_jacobian<T: Float>(&self, point: &PointOf<T, X>) -> Option<Scratch<T, U3, X::Dim>> {
        if_plain::<T, X, _>(point, |x| {
            let (mut jacobian, arm) = (zeros(U3, U15), self.lever_arm.map(T::of));
            for axis in kernel::rolled(0..3) {
                let turned = x.attitude * Vector3::ith(axis, T::one()).cross(&arm);
                jacobian[(axis, P + axis)] = T::one();
                jacobian.set_column(TURN + axis, &turned);
            }
            jacobian
        })
    }
}

/// The analytic `jacobian`, if `X` is [`Navigation`]. It spares a small processor the code of
/// autodiff. Other spaces define their errors differently, so it does not hold for them.
#[inline(always)]
fn if_plain<T: Float, X: Inertial, M: Size>(
    point: &PointOf<T, X>,
    jacobian: impl FnOnce(&Navigation<T>) -> Scratch<T, M, U15>,
) -> Option<Scratch<T, M, X::Dim>> {
    let is_plain = TypeId::of::<X>() == TypeId::of::<Navigation>();
    is_plain.then(|| resized(&jacobian(&X::navigation(point)).0))
}

/// The position and then the velocity of a satellite antenna, in the world's frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gnss<X = Navigation> {
    lever_arm: Vector3<f64>,
    gyro: Vector3<f64>,
    age: f64,
    space: PhantomData<X>,
}

impl<X> Gnss<X> {
    /// The antenna at `lever_arm` from the inertial unit, in the body's frame, while the gyroscope
    /// reads `gyro`.
    pub fn new(lever_arm: Vector3<f64>, gyro: Vector3<f64>) -> Self {
        Self { lever_arm, gyro, age: 0.0, space: PhantomData }
    }

    /// Sets the `age` of the fix: how long before the state's time it was taken. The position is
    /// extrapolated back at constant velocity, which serves for less than a sample. A `Tracker`
    /// replays a longer delay.
    #[must_use]
    pub fn with_age(self, age: f64) -> Self {
        Self { age, ..self }
    }
}

impl<X: Inertial> Differentiable for Gnss<X> {
    type Input = X;
    type Output = U6;

    fn eval<S: Real>(&self, point: &PointOf<S, X>) -> Vector6<S> {
        let (x, arm) = (X::navigation(point), self.lever_arm.map(S::of));
        let velocity = x.velocity + x.attitude * (self.gyro.map(S::of) - x.gyro_bias).cross(&arm);
        let position = x.position + x.attitude * arm - velocity * S::of(self.age);
        Vector6::from_fn(|i, _| if i < 3 { position[i] } else { velocity[i - 3] })
    }
}

macro_rules! of_state {
    ($(#[$doc:meta])* $name:ident -> $size:ty, $vector:ident, |$state:ident| $read:expr $(, $jacobian:expr)?) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub struct $name<X = Navigation>(PhantomData<X>);

        impl<X> $name<X> {
            /// Makes the sensor function, which has no settings.
            pub const fn new() -> Self {
                Self(PhantomData)
            }
        }

        impl<X> Default for $name<X> {
            fn default() -> Self {
                Self::new()
            }
        }

        impl<X: Inertial> Differentiable for $name<X> {
            type Input = X;
            type Output = $size;

            fn eval<S: Real>(&self, point: &PointOf<S, X>) -> $vector<S> {
                let $state = X::navigation(point);
                $read
            }

            $(
            #[inline(always)]
            fn known_jacobian<T: Float>(&self, point: &PointOf<T, X>) -> Option<Scratch<T, $size, X::Dim>> {
                if_plain::<T, X, _>(point, $jacobian)
            }
            )?
        }
    };
}

of_state!(
    /// The velocity in the world's frame, for a zero-velocity update. Give it a reading of zero
    /// while the body stands still. [`BodyVelocity`] is the better choice for that.
    ZeroVelocity -> U3, Vector3, |x| x.velocity
);

of_state!(
    /// The velocity in the body's frame, as a Doppler log reads it. It also serves for a
    /// zero-velocity update, and then gives the filter no false information on the heading.
    BodyVelocity -> U3, Vector3, |x| x.attitude.inverse() * x.velocity
);

/// The sensor function of [`Imu::gyro_at_rest`](crate::Imu::gyro_at_rest): the gyroscope's bias
/// plus the Earth's rate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct GyroAtRest<X> {
    pub(super) earth_rate: Vector3<f64>,
    pub(super) space: PhantomData<X>,
}

impl<X: Inertial> Differentiable for GyroAtRest<X> {
    type Input = X;
    type Output = U3;

    fn eval<S: Real>(&self, point: &PointOf<S, X>) -> Vector3<S> {
        let x = X::navigation(point);
        x.gyro_bias + x.attitude.inverse() * self.earth_rate.map(S::of)
    }
}

of_state!(
    /// The velocity along the body's y and z axes, for a vehicle whose x axis points forwards. Read
    /// it as zero while the wheels neither slide nor jump.
    NoSideslip -> U2, Vector2, |x| (x.attitude.inverse() * x.velocity).yz()
);

of_state!(
    /// The position along the world's z axis, as a barometer reads it once its offset is taken off.
    Height -> U1, Vector1, |x| Vector1::new(x.position.z), height_jacobian
);

of_state!(
    /// The direction of the body's x axis about the world's z, from the world's x axis, as a
    /// compass reads it. Give its sensor [`with_angle(0)`](kalmanac_core::Sensor::with_angle). It
    /// has no Jacobian while the body's x axis is vertical.
    Heading -> U1, Vector1, |x| {
        let ahead = x.attitude * Vector3::x();
        Vector1::new(ahead.y.atan2(ahead.x))
    }, heading_jacobian
);

fn height_jacobian<T: Float>(_: &Navigation<T>) -> Scratch<T, U1, U15> {
    let mut jacobian = zeros(U1, U15);
    jacobian[P + 2] = T::one();
    jacobian
}

/// A turn about the body's z axis moves its x axis along its y, and one about its y against its z.
fn heading_jacobian<T: Float>(x: &Navigation<T>) -> Scratch<T, U1, U15> {
    let (axes, mut jacobian) = (x.attitude.to_rotation_matrix().into_inner(), zeros(U1, U15));
    let ahead = axes.column(0).xy();
    let along = |axis: usize| ahead.perp(&axes.column(axis).xy()) / ahead.norm_squared();
    (jacobian[TURN + 1], jacobian[TURN + 2]) = (-along(2), along(1));
    jacobian
}

//! The functions of sensors that aid an inertial navigator, on either kind of state.

use core::marker::PhantomData;

use kalmanac_core::nalgebra::{U2, U3, U6, Vector2, Vector3, Vector6};
use kalmanac_core::{Differentiable, Number, PointOf, Real, Space};

use crate::Navigation;

/// A space whose points hold a navigator's state: [`Navigation`],
/// [`InvariantNavigation`](crate::InvariantNavigation), or one of your own with more in it.
pub trait Inertial: Space {
    /// That state.
    fn navigation<S: Number>(point: &PointOf<S, Self>) -> Navigation<S>;
}

impl Inertial for Navigation {
    #[inline]
    fn navigation<S: Number>(point: &Navigation<S>) -> Navigation<S> {
        *point
    }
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

    /// For a fix that was taken `age` before the state's time. Its position is taken back at
    /// constant velocity, which serves for less than a sample; a `Tracker` replays a longer delay.
    #[must_use]
    pub fn with_age(self, age: f64) -> Self {
        Self { age, ..self }
    }
}

impl<X: Inertial> Differentiable for Gnss<X> {
    type Input = X;
    type Output = U6;

    fn eval<S: Real>(&self, point: &PointOf<S, X>) -> Vector6<S> {
        let (x, arm) = (X::navigation(point), self.lever_arm.cast::<S>());
        let velocity = x.velocity + x.attitude * (self.gyro.cast() - x.gyro_bias).cross(&arm);
        let position = x.position + x.attitude * arm - velocity * S::of(self.age);
        Vector6::from_fn(|i, _| if i < 3 { position[i] } else { velocity[i - 3] })
    }
}

macro_rules! of_velocity {
    ($(#[$doc:meta])* $name:ident -> $size:ty, $vector:ident, |$state:ident| $read:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub struct $name<X = Navigation>(PhantomData<X>);

        impl<X> $name<X> {
            /// The function.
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
        }
    };
}

of_velocity!(
    /// The velocity, in the world's frame. Read it as zero while the body stands still.
    ZeroVelocity -> U3, Vector3, |x| x.velocity
);

of_velocity!(
    /// The velocity along the body's y and z axes, for a vehicle whose x axis points forwards. Read
    /// it as zero while the wheels neither slide nor jump.
    NoSideslip -> U2, Vector2, |x| (x.attitude.inverse() * x.velocity).yz()
);

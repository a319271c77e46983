//! The state of a navigator. Its three spaces differ only in how they measure its errors.
//!
//! See Barrau and Bonnabel, *The invariant extended Kalman filter as a stable observer*.

use kalmanac_core::nalgebra::{Matrix3, U3, U15, UnitQuaternion};
use kalmanac_core::{
    ExtendedPose, Float, Number, PointOf, Se23, So3, Space, WorldAligned, manifold,
};

use super::{P, TURN, V};

manifold! {
    /// The 15 states of an inertial navigator, with the error of the attitude in the body's frame.
    ///
    /// `Ekf` on it is the classic error-state filter. That filter gains false confidence in the
    /// heading from sensors that cannot observe it, so prefer [`WorldNavigation`].
    pub struct Navigation {
        /// The position, in the world frame.
        pub position: U3,
        /// The velocity, in the world frame.
        pub velocity: U3,
        /// The rotation from the body frame to the world's.
        pub attitude: So3,
        /// The accelerometer's bias, which adds to its reading.
        pub accel_bias: U3,
        /// The gyroscope's bias, which adds to its reading.
        pub gyro_bias: U3,
    }
}

manifold! {
    /// The 15 states of [`Navigation`], in the same order, with the errors of the position, the
    /// velocity and the attitude along the world's axes. Component 8 is the error of the yaw, if
    /// the z axis is vertical.
    ///
    /// `Ekf` on it gains no false information on the heading from a camera, a wheel or any other
    /// sensor that cannot observe it: see [`WorldAligned`].
    pub struct WorldNavigation {
        /// The position, the velocity and the attitude.
        pub pose: WorldAligned<Se23>,
        /// The accelerometer's bias, which adds to its reading.
        pub accel_bias: U3,
        /// The gyroscope's bias, which adds to its reading.
        pub gyro_bias: U3,
    }
}

manifold! {
    /// The 15 states of [`Navigation`], in the same order, with the errors of the position and the
    /// velocity in the body's frame.
    ///
    /// `Ekf` on it is the left-invariant EKF. How its errors grow depends on the samples, and not
    /// on the estimated pose, so under satellite fixes it recovers from a heading that is far off.
    pub struct InvariantNavigation {
        /// The position, the velocity and the attitude.
        pub pose: Se23,
        /// The accelerometer's bias, which adds to its reading.
        pub accel_bias: U3,
        /// The gyroscope's bias, which adds to its reading.
        pub gyro_bias: U3,
    }
}

impl WorldNavigation {
    /// The components of the position and the attitude, which make a `WorldAligned<Se3>`.
    pub const POSE: [usize; 6] = [P, P + 1, P + 2, TURN, TURN + 1, TURN + 2];
}

/// A space whose points hold a navigator's state: [`WorldNavigation`], [`Navigation`],
/// [`InvariantNavigation`], or one of your own with more in it.
pub trait Inertial: Space {
    /// The navigator's state in `point`.
    fn navigation<S: Number>(point: &PointOf<S, Self>) -> Navigation<S>;
}

/// One of the three spaces, and how its errors follow from those of [`Navigation`].
pub trait Frame: Inertial<Dim = U15> + Copy {
    /// The first index of each part whose errors are in another frame than in `Navigation`.
    const TURNED: &'static [usize];

    /// The rotation that takes those errors into this frame, at this attitude.
    fn rotation<T: Float>(attitude: UnitQuaternion<T>) -> Matrix3<T>;

    /// The point that holds `state`.
    fn point<S: Number>(state: Navigation<S>) -> PointOf<S, Self>;
}

impl Inertial for Navigation {
    #[inline]
    fn navigation<S: Number>(point: &Navigation<S>) -> Navigation<S> {
        *point
    }
}

impl Frame for Navigation {
    const TURNED: &'static [usize] = &[];

    fn rotation<T: Float>(_: UnitQuaternion<T>) -> Matrix3<T> {
        Matrix3::identity()
    }

    #[inline(always)]
    fn point<S: Number>(state: Navigation<S>) -> Navigation<S> {
        state
    }
}

/// A space that keeps the position, the velocity and the attitude in one `pose`.
macro_rules! on_a_group {
    ($name:ident, $wrap:expr, $turned:expr, |$attitude:ident| $rotation:expr) => {
        impl<S: Number> From<Navigation<S>> for $name<S> {
            #[inline]
            fn from(state: Navigation<S>) -> Self {
                let Navigation { position, velocity, attitude, accel_bias, gyro_bias } = state;
                let pose = $wrap(ExtendedPose { position, velocity, attitude });
                Self { pose, accel_bias, gyro_bias }
            }
        }

        impl Inertial for $name {
            #[inline]
            fn navigation<S: Number>(state: &$name<S>) -> Navigation<S> {
                let $name { ref pose, accel_bias, gyro_bias } = *state;
                let (position, velocity, attitude) = (pose.position, pose.velocity, pose.attitude);
                Navigation { position, velocity, attitude, accel_bias, gyro_bias }
            }
        }

        impl Frame for $name {
            const TURNED: &'static [usize] = $turned;

            #[inline(always)]
            fn rotation<T: Float>($attitude: UnitQuaternion<T>) -> Matrix3<T> {
                $rotation.to_rotation_matrix().into_inner()
            }

            #[inline(always)]
            fn point<S: Number>(state: Navigation<S>) -> $name<S> {
                state.into()
            }
        }
    };
}

on_a_group!(WorldNavigation, WorldAligned, &[TURN], |attitude| attitude);
on_a_group!(InvariantNavigation, core::convert::identity, &[P, V], |attitude| attitude.inverse());

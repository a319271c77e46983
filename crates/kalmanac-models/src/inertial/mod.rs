//! Strapdown inertial navigation over a flat Earth.
//!
//! | File | Holds |
//! | --- | --- |
//! | `navigation.rs` | the state, with its errors in each of three frames |
//! | `imu.rs`, `data_sheet.rs` | an inertial unit, as users describe it |
//! | `strapdown.rs` | its step, in any of those frames |
//! | `held.rs` | the equations of a sample that is held |
//! | `slow.rs` | what the Earth's turning and decaying biases add to them |
//! | `aiding.rs`, `camera.rs` | the sensors |
//! | `tracks.rs` | the pixels of each feature over a window |

mod aiding;
#[cfg(feature = "alloc")]
mod camera;
mod data_sheet;
mod held;
mod imu;
mod navigation;
mod slow;
mod strapdown;
#[cfg(feature = "alloc")]
mod tracks;

use kalmanac_core::nalgebra::U15;
use kalmanac_math::pool::Scratch;

pub use aiding::{
    BodyVelocity, Gnss, GyroAtRest, Heading, Height, NavigationPosition, NoSideslip, ZeroVelocity,
};
#[cfg(feature = "alloc")]
pub use camera::{
    Camera, Feature, FeatureConstraint, FeaturePlace, InertialMap, PoseAndPlace, Poses, Sighting,
};
pub use data_sheet::{DataSheet, PerAxis};
pub use imu::{Imu, ImuSample};
pub use navigation::{Inertial, InvariantNavigation, Navigation, WorldNavigation};
pub use strapdown::{InvariantStrapdown, Strapdown};
#[cfg(feature = "alloc")]
pub use tracks::{FeatureTrack, FeatureTracks};

// Where each part of the state begins.
const P: usize = 0;
const V: usize = 3;
const TURN: usize = 6;
const ACCEL_BIAS: usize = 9;
const GYRO_BIAS: usize = 12;

/// A Jacobian or a covariance of that state.
type Square<T> = Scratch<T, U15, U15>;

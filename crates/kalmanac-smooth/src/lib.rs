#![doc = include_str!("../README.md")]
#![no_std]

extern crate alloc;

mod adjoint;
mod augmented;
mod coordinates;
mod draw;
mod fixed_lag;
mod forecast;
mod iterated;
mod journal;
mod link;
mod record;
mod rejections;
mod series;
mod step;
mod sweep;
mod tape;
mod tolerance;
mod tracker;
mod trajectory;

pub use fixed_lag::FixedLag;
pub use forecast::{Forecast, forecast};
pub use iterated::smooth_iterated;
pub use rejections::Rejections;
pub use series::{Estimate, Filtered, Interrupted, filter_series, filter_stream, log_likelihood};
pub use step::{On, Step};
pub use tracker::{Labels, Tracked, Tracker};
pub use trajectory::Trajectory;

/// What the other Kalmanac crates build on. It may change in any release.
#[doc(hidden)]
pub mod backend {
    pub use crate::adjoint::{Adjoint, Gain, Terms};
    pub use crate::augmented::{Augmented, Outputs};
    pub use crate::coordinates::Coordinates;
    pub use crate::link::{Link, Way};
    pub use crate::step::whole_step;
    pub use crate::tolerance::{CALM_UPDATE, DETERMINED_COEFFICIENT};
    pub use crate::trajectory::TrajectoryParts;
}

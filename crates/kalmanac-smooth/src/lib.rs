//! Whole series, forecasts, smoothers and late readings, for every filter and belief form.
//!
//! ```
//! use kalmanac_core::prelude::*;
//! use kalmanac_kf::Kf;
//! use kalmanac_smooth::filter_series;
//!
//! let walk = Motion::linear(matrix![1.0], Noise::from_variances([1.0])?)?;
//! let sensor = Sensor::linear(matrix![1.0], Noise::from_variances([0.01])?)?;
//! let prior = Gaussian::new(vector![0.0], matrix![100.0])?;
//! let readings = [Some(1.0), None, Some(3.0)];
//!
//! let filtered = filter_series(&Kf, prior, readings.iter().map(|y| (&walk, &sensor, y)))?;
//! let smoothed = filtered.trajectory().smooth()?;
//! assert_eq!(format!("{:.1}", filtered.trajectory()[2]), "[1.0 ± 1.0]");
//! assert_eq!(format!("{:.1}", smoothed[2]), "[2.0 ± 0.7]");
//! # Ok::<(), Error>(())
//! ```
//!
//! Index `k` is always the state `x_k`: the prior is 0, and the first reading belongs to 1.
//!
//! The crate needs `alloc`, and not `std`.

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

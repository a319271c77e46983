//! Many filters at once.
//!
//! | You have | Use |
//! | --- | --- |
//! | linear tracks that come and go, each with its own covariance | [`Bank`], one to a SIMD lane |
//! | linear tracks that start together and are read together | [`Cohort`], on one covariance |
//! | many whole series on one linear model | [`smooth_many`] |
//! | any other model or filter | [`predict_each`] and [`update_each`] |
//! | detections to pair with tracks | [`assign`] or [`assign_pairs`] |
//!
//! ```
//! use kalmanac_bank::Bank;
//! use kalmanac_core::prelude::*;
//!
//! let walk = Motion::linear(matrix![1.0], Noise::from_variances([1.0])?)?;
//! let sensor = Sensor::linear(matrix![1.0], Noise::from_variances([2.0])?)?;
//! let prior = Gaussian::new(vector![0.0], matrix![1.0])?;
//!
//! let mut bank = Bank::new();
//! let (first, second) = (bank.insert(&prior)?, bank.insert(&prior)?);
//! assert!(bank.predict(&walk).is_empty());
//! let failures = bank.update(&sensor, &[4.0, f64::NAN])?;
//!
//! assert_eq!(bank.belief(first).map(|belief| belief.mean()[0]), Some(2.0));
//! assert_eq!(failures[0].0, second);
//! # Ok::<(), Error>(())
//! ```
//!
//! The filters spread their work over rayon's threads, with results that do not depend on how many
//! there are. One track's failure is reported for that track, which stays as it was.

mod assignment;
mod bank;
#[cfg(feature = "serde")]
mod checkpoint;
mod cohort;
mod detections;
mod distances;
mod each;
mod handles;
mod lanes;
mod parallel;
mod series;
mod tree;

pub use assignment::{Assignment, assign, assign_pairs};
pub use bank::Bank;
pub use cohort::Cohort;
pub use detections::{Detections, WithGaps};
pub use each::{predict_each, update_each};
pub use handles::TrackId;
pub use series::{SmoothedSeries, smooth_many};

/// The most tracks in a [`Bank`] or a [`Cohort`].
pub const MAX_TRACKS: usize = 100_000_000;

/// Requires that a model for the lanes has no angles, which they do not wrap.
fn no_angles(count: usize) -> Result<(), kalmanac_core::Error> {
    kalmanac_core::backend::check::supported(
        count == 0,
        "banks and cohorts do not wrap angles; `update_each` takes them",
    )
}

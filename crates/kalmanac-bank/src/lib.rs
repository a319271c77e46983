#![doc = include_str!("../README.md")]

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

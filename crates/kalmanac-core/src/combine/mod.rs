//! Updates other than by one sensor reading: constraints, bounds, and fusion with an estimate of
//! unknown correlation.
//!
//! Each is turned into a linear reading, so every form takes it by its own update. `clutter.rs`
//! mixes the updates by several detections.

mod bounds;
mod certain;
#[cfg(feature = "alloc")]
mod clutter;
mod constrain;
mod equalities;
mod fusion;
mod intersection;
mod propagation;

#[cfg(feature = "alloc")]
pub use clutter::{Association, Clutter};
pub use constrain::Constrain;
pub use fusion::fuse;

//! Tests that users run on their own filters and models. No step depends on them.

mod consistency;
mod jacobian;
mod shape;

pub use consistency::{ChiSquareTest, Confidence, Tuning, TuningReport};

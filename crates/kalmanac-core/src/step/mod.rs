//! One step of a filter: the prediction and update recursions, and the results that they return.
//!
//! The model, the filter's moments and the belief meet here. Nothing in this module depends on
//! which filter is running.

mod blocks;
mod errors;
mod expectation;
mod holder;
mod innovation;
mod invariance;
mod recursions;
mod stack;

pub use blocks::{in_block, is_long};
pub use expectation::{Expectation, outcome};
pub use holder::{Holder, Listener, Rest, spread_out};
pub use innovation::{Innovation, InnovationParts};
pub use invariance::{blind_axes, invariantly, is_aligned};
pub use recursions::{Draft, Steps};
pub use stack::{Around, Bare, Gate, Independent, LinearReading, Loss, Request, Stack, Wrappers};

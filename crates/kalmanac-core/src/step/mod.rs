//! One step of a filter: the two recursions, and what comes back.
//!
//! This is where model, integrals and belief meet. Nothing here depends on which filter is running.

#[cfg(feature = "alloc")]
mod carried;
mod errors;
mod expectation;
mod innovation;
mod recursions;
mod stack;

#[cfg(feature = "alloc")]
pub use carried::time_updated_carrying;
pub use expectation::Expectation;
pub use innovation::{Innovation, InnovationParts};
pub use recursions::{Draft, Steps};
pub use stack::{Around, Bare, Gate, Independent, LinearReading, Loss, Request, Stack, Wrappers};

//! One step of a filter: asking for the integrals, the two recursions, and what comes back.
//!
//! This is where model, integrals and belief meet. Nothing here depends on which filter is running.

#[cfg(feature = "alloc")]
mod carried;
mod errors;
mod expectation;
mod innovation;
mod integrand;
mod recursions;
mod stack;

#[cfg(feature = "alloc")]
pub use carried::time_updated_carrying;
pub use expectation::Expectation;
pub use innovation::{Innovation, InnovationParts};
pub use integrand::{Using, motion_integrand, sensor_integrand};
pub use recursions::{Draft, Steps};
pub use stack::{Around, Bare, Gate, Independent, LinearReading, Loss, Request, Stack, Wrappers};

#![doc = include_str!("../README.md")]

mod analysis;
#[cfg(feature = "serde")]
mod checkpoint;
mod ensemble;
mod localization;
mod readings;
mod roots;
mod spread;
mod tolerance;
mod update;

pub use ensemble::Ensemble;
pub use localization::{gaspari_cohn, ring};

#![doc = include_str!("../README.md")]

mod blocks;
#[cfg(feature = "serde")]
mod checkpoint;
mod gaussian;
mod particles;
mod resampling;
mod weights;

pub use blocks::Random;
#[cfg(feature = "serde")]
pub use checkpoint::OwnStates;
pub use particles::Particles;
pub use rand;
pub use resampling::Resampling;

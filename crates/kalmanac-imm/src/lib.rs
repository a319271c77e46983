#![doc = include_str!("../README.md")]
#![no_std]

extern crate alloc;

#[cfg(feature = "serde")]
mod checkpoint;
mod filter;
mod hindsight;
mod smoother;
mod told;
mod tolerance;

pub use filter::Imm;
pub use smoother::ImmTrajectory;
pub use told::ImmMut;

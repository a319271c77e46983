#![doc = include_str!("../README.md")]
#![no_std]

mod gauss_hermite;
mod sums;
mod unscented;

pub use gauss_hermite::GaussHermite;
pub use unscented::Ukf;

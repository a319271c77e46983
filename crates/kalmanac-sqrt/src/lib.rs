#![doc = include_str!("../README.md")]
#![no_std]

mod form;
#[cfg(feature = "faer")]
mod qr;
mod ud;

pub use form::{SqrtGaussian, SquareRoot};
pub use ud::{Ud, UdGaussian};

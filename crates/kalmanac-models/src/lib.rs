#![doc = include_str!("../README.md")]
#![no_std]

#[cfg(feature = "alloc")]
extern crate alloc;

mod arc;
mod continuous;
#[cfg(feature = "alloc")]
mod correlated;
mod diffusion;
mod inertial;
mod kinematic;
mod rk4;
pub mod sensors;
#[cfg(feature = "simulate")]
mod simulate;
#[cfg(feature = "alloc")]
mod structural;
mod tolerance;
mod turning;
mod wander;

use kalmanac_core::{Error, backend::check};
use kalmanac_math::scalar::setting;

pub use continuous::ContinuousLinear;
#[cfg(feature = "alloc")]
pub use correlated::Correlated;
pub use inertial::*;
pub use kinematic::{ConstantAcceleration, ConstantVelocity, RandomWalk, Singer};
pub use rk4::Rk4;
#[cfg(feature = "simulate")]
pub use simulate::Simulator;
#[cfg(feature = "alloc")]
pub use structural::{Arima, Structural};
pub use turning::{CoordinatedTurn, Drive, Turn, Unicycle};

/// Requires a time step that is finite and not negative.
#[inline]
fn check_step(dt: f64) -> Result<(), Error> {
    check::range("the time step", dt, !setting::is_negative(dt), "finite and not negative")
}

/// Requires that settings are finite. Unlike `check::finite`, it does no arithmetic in `f64`.
#[inline]
fn check_settings(quantity: &'static str, values: &[f64]) -> Result<(), Error> {
    let row = values.iter().position(|&value| !setting::is_finite(value));
    row.map_or(Ok(()), |row| Err(Error::NotFinite { quantity, row, column: None }))
}

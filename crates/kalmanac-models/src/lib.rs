//! A catalogue of motions and sensors, time-series components, discretisation and simulation.
//!
//! ```
//! use kalmanac_core::prelude::*;
//! use kalmanac_kf::Kf;
//! use kalmanac_models::{ConstantVelocity, sensors};
//!
//! let motion = ConstantVelocity::planar(0.05)?; // the state is [x, vx, y, vy]
//! let gps = sensors::position(U4, [0, 2], Noise::from_std_devs([3.0, 3.0])?)?;
//! let mut belief = Gaussian::new(Vector4::zeros(), Matrix4::identity() * 1e4)?;
//!
//! for (dt, fix) in [(1.0, [10.0, 0.0]), (2.5, [35.0, 5.0]), (0.5, [40.0, 6.0])] {
//!     Kf.predict(&mut belief, &motion.over(dt)?)?;
//!     Kf.update(&mut belief, &gps, &fix)?;
//! }
//! assert_eq!(format!("{belief:.0}"), "[40 ± 2, 10 ± 1, 6 ± 2, 2 ± 1]");
//! # Ok::<(), Error>(())
//! ```
//!
//! A motion holds its noise levels, and `over(dt)` makes the model for one step. Noise is given as
//! a spectral density, the variance gained per unit of time. A step may be of any length. The
//! linear motions are exact. [`CoordinatedTurn`], [`Unicycle`] and [`Imu`] follow their exact
//! paths, and carry the noise along them, so under the EKF one long step agrees with
//! many short ones. Angles are in radians, anticlockwise from the x axis.
//!
//! Time series, correlated noise and the camera need the `alloc` feature, and the simulator
//! `simulate`. The rest is `no_std`.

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

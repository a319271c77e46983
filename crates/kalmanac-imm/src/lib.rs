//! Interacting multiple models: a filter for a system that switches between ways of moving.
//!
//! Steps take a closure that is given each mode's number and belief, so modes may have different
//! model types, and even different filters.
//!
//! ```
//! use kalmanac_core::prelude::*;
//! use kalmanac_imm::Imm;
//! use kalmanac_kf::Kf;
//!
//! let walk = |variance| Motion::linear(matrix![1.0], Noise::from_variances([variance])?);
//! let modes = [walk(0.01)?, walk(25.0)?];
//! let sensor = Sensor::linear(matrix![1.0], Noise::from_variances([0.1])?)?;
//! let prior = Gaussian::new(vector![0.0], matrix![0.1])?;
//!
//! let mut imm = Imm::new(&prior, &matrix![0.95, 0.05; 0.2, 0.8], [0.9, 0.1])?;
//! for reading in [0.1, -0.1, 6.0] {
//!     imm.predict(|mode, belief| Kf.predict(belief, &modes[mode]))?;
//!     imm.update(|_, belief| Kf.update(belief, &sensor, &reading))?;
//! }
//! assert!(imm.probabilities()[1] > 0.99);
//! assert!(imm.belief()?.mean()[0] > 5.9);
//! # Ok::<(), Error>(())
//! ```
//!
//! The crate needs `alloc`, and not `std`.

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

//! The exact Kalman filter, for linear models, with its steady state and the information form.
//!
//! ```
//! use kalmanac_core::prelude::*;
//! use kalmanac_kf::Kf;
//!
//! // Position and speed, pushed by a known acceleration, with the position read.
//! let push = Noise::from_factor(vector![0.05, 0.1])?;
//! let coast = Motion::linear(matrix![1.0, 1.0; 0.0, 1.0], push)?;
//! let position = Sensor::linear(matrix![1.0, 0.0], Noise::from_std_devs([0.5])?)?;
//! let mut belief = Gaussian::new(vector![0.0, 0.0], Matrix2::identity())?;
//!
//! for reading in [Some(1.1), None, Some(8.9)] {
//!     Kf.predict(&mut belief, &coast.controlled(&vector![0.5, 1.0], &vector![2.0])?)?;
//!     Kf.update(&mut belief, &position, &reading)?;
//! }
//! assert!((belief.mean() - vector![9.0, 6.0]).norm() < 0.2);
//! # Ok::<(), Error>(())
//! ```

#![no_std]

mod exact;
mod information;
mod riccati;
mod steady_state;
mod tolerance;

pub use exact::Kf;
pub use information::{Information, InformationForm, InformationGaussian};
pub use steady_state::SteadyState;

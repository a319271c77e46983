//! Ensemble Kalman filters, for states too many for a covariance.
//!
//! ```
//! use kalmanac_core::prelude::*;
//! use kalmanac_ensemble::{Ensemble, ring};
//!
//! // A field on a ring of 500 cells drifts by one cell a step, and every cell is read.
//! let n = 500;
//! let drift = move |x: &DVector<f64>| DVector::from_fn(n, |i, _| x[(i + n - 1) % n]);
//! let motion = Motion::new(from_fn(drift), Noise::zero(Dyn(n)));
//! let unit = Noise::from_variances(vec![1.0; n])?;
//! let sensor = Sensor::new(from_fn(|x: &DVector<f64>| x.clone()), unit.clone());
//!
//! let (mut field, near) = (Ensemble::around(DVector::zeros(n), &unit, 10, 1)?, ring(n, 1.0)?);
//! for _ in 0..4 {
//!     field.predict(&motion)?;
//!     field.update_local(&sensor, &vec![1.0; n], &near)?;
//! }
//! assert!((field.mean().mean() - 0.75).abs() < 0.1);
//! # Ok::<(), Error>(())
//! ```
//!
//! Members and local analyses run on rayon's threads, and a seed gives the same result on any
//! number of them. No step forms a matrix of the states by the states.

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

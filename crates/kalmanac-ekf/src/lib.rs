//! The extended Kalman filter, with Jacobians by automatic differentiation or by hand.
//!
//! ```
//! # #[cfg(feature = "autodiff")] {
//! use kalmanac_core::prelude::*;
//! use kalmanac_ekf::Ekf;
//!
//! /// Range and bearing from the origin.
//! struct Radar;
//!
//! impl Differentiable for Radar {
//!     type Input = U2;
//!     type Output = U2;
//!
//!     fn eval<S: Real>(&self, x: &Vector2<S>) -> Vector2<S> {
//!         vector![x.norm(), x[1].atan2(x[0])]
//!     }
//! }
//!
//! let radar = Sensor::new(Radar, Noise::from_std_devs([0.1, 0.01])?).with_angle(1)?;
//! let mut belief = Gaussian::new(vector![0.0, 10.0], Matrix2::identity())?;
//! Ekf.update(&mut belief, &radar, &[10.5, 1.55])?;
//! assert!((belief.mean() - vector![0.2, 10.5]).norm() < 0.02);
//! # }
//! # Ok::<(), kalmanac_core::Error>(())
//! ```
//!
//! Autodiff is the default feature `autodiff`, and needs `std`. Without it the crate is `no_std`,
//! and takes models that implement [`Jacobian`](kalmanac_core::Jacobian) by hand.

#![no_std]

mod taylor;

pub use taylor::Ekf;

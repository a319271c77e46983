//! Factored beliefs for every filter: a square root, with faer behind it at large sizes, and
//! Bierman and Thornton's form for firmware.
//!
//! [`SqrtGaussian`] stores the lower-triangular `L` of `P = L Lᵀ` and steps it by orthogonal
//! transformations, never forming `P`. It cannot become indefinite, and it needs half the digits:
//! use it in `f32`, with vague priors, or with very precise sensors.
//!
//! [`UdGaussian`] keeps as many digits, and takes the least flash and a fixed stack.
//!
//! Neither needs `std` or an allocator. The `faer` feature, which is on by default, adds faer's
//! products, and from 80 states a blocked QR on them.
//!
//! ```
//! use kalmanac_core::prelude::*;
//! use kalmanac_kf::Kf;
//! use kalmanac_sqrt::SqrtGaussian;
//!
//! // In f32, a prior variance 10⁸ times the sensor's.
//! let motion = Motion::linear(matrix![1.0_f32, 1.0; 0.0, 1.0], Noise::zero(U2))?;
//! let sensor = Sensor::linear(matrix![1.0, 0.0], Noise::from_variances([0.01])?)?;
//! let mut belief = SqrtGaussian::new(Vector2::zeros(), Matrix2::identity() * 1e6)?;
//! Kf.update(&mut belief, &sensor, &0.0)?;
//! for reading in [1.0, 3.0] {
//!     Kf.predict(&mut belief, &motion)?;
//!     Kf.update(&mut belief, &sensor, &reading)?;
//! }
//! assert_eq!(belief.to_string(), "[2.833 ± 0.091, 1.500 ± 0.071]");
//! # Ok::<(), Error>(())
//! ```

#![no_std]

mod form;
#[cfg(feature = "faer")]
mod qr;
mod ud;

pub use form::{SqrtGaussian, SquareRoot};
pub use ud::{Ud, UdGaussian};

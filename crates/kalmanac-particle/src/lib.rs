//! Particle filters, on the same models as the Gaussian filters or on any of your own.
//!
//! ```
//! use kalmanac_core::prelude::*;
//! use kalmanac_particle::Particles;
//!
//! // A sensor that cannot tell x from -x leaves two modes, which no Gaussian can hold.
//! let square = Sensor::new(from_fn(|x: &Vector1<f64>| x * x), Noise::from_std_devs([0.1])?);
//! let mut cloud = Particles::from_belief(&Gaussian::new(vector![0.0], matrix![4.0])?, 20_000, 1)?;
//! cloud.update(&square, &4.0)?;
//!
//! let near = |mode: f64| -> f64 {
//!     cloud.iter().filter(|(x, _)| (x[0] - mode).abs() < 0.2).map(|(_, w)| w).sum()
//! };
//! assert!((near(2.0) - 0.5).abs() < 0.1 && (near(-2.0) - 0.5).abs() < 0.1);
//! # Ok::<(), Error>(())
//! ```
//!
//! Work is spread over rayon's threads in blocks of a fixed size, each with a random stream of its
//! own, so a seed gives the same result on any number of threads. Steps do not allocate,
//! though rayon's queue does now and then when it is fed from outside its pool.

mod blocks;
#[cfg(feature = "serde")]
mod checkpoint;
mod gaussian;
mod particles;
mod resampling;
mod weights;

pub use blocks::Random;
#[cfg(feature = "serde")]
pub use checkpoint::OwnStates;
pub use particles::Particles;
pub use rand;
pub use resampling::Resampling;

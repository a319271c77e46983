#![doc = include_str!("../README.md")]
#![no_std]

mod exact;
mod information;
mod riccati;
mod steady_state;
mod tolerance;

pub use exact::Kf;
pub use information::{Information, InformationForm, InformationGaussian};
pub use steady_state::SteadyState;

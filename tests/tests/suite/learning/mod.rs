//! Likelihoods, their gradients and their maxima are right, with or without a prior.

mod adjoint;
mod em_limits;
pub mod fitting;
mod gates;
mod gradients;
mod maxima;
mod no_prior;
mod panels;
mod ready;
mod tuning;
mod undetermined;

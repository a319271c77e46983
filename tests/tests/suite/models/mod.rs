//! Models have the values and derivatives that they claim.

pub mod autodiff;
mod catalogue;
mod cutoffs;
mod derivatives;
mod inertial;
mod jacobian_check;
mod long_steps;

//! Models have the values and derivatives that they claim.

pub mod autodiff;
mod cameras;
mod catalogue;
mod cutoffs;
mod data_sheets;
mod derivatives;
mod inertial;
mod jacobian_check;
mod long_steps;

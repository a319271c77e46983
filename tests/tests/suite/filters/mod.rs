//! Each filter and wrapper does what is its own.

mod association;
mod banks;
mod clutter;
mod custom_filter;
pub mod ensembles;
mod imm;
mod information;
mod nonlinear;
mod outliers;
mod particles;
mod sigma_points;
mod steady_state;
mod unread;
mod wrappers;

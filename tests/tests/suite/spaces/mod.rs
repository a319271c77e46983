//! Angles and rotations wrap as they should, and the choice of axes changes nothing.

mod angles;
mod groups;
pub mod manifolds;
mod means;
mod sigma_angles;
mod sweep;
mod symmetries;

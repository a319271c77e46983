//! A navigator to copy, and what the programs share: simulated sensors, some checks, and a board
//! that measures them.

#![no_std]

pub mod board;
pub mod checks;
pub mod dense;
pub mod flight;
pub mod navigator;
pub mod world;

/// What the navigator computes in.
pub type Scalar = f32;

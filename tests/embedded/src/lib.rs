//! What the programs share: a target to track, some checks, and a board that measures them.

#![no_std]

pub mod board;
pub mod checks;
pub mod world;

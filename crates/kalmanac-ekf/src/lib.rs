#![doc = include_str!("../README.md")]
#![no_std]

mod taylor;

pub use taylor::Ekf;

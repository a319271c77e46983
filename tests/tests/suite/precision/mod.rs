//! Rounding, underflow and singular covariances do not spoil that answer.

mod digits;
mod rounding;
mod single;
mod singular;

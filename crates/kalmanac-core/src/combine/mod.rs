//! Knowledge that comes from no sensor: constraints, and estimates of unknown correlation.
//!
//! Each is turned into a linear reading, so every form takes it by its own update.

mod bounds;
mod certain;
mod equalities;
mod intersection;

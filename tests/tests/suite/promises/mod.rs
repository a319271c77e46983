//! What users rely on besides the numbers: errors, memory, stored files and the layout.

pub mod allocation;
mod bad_input;
mod checkpoints;
mod large_steps;
mod layout;
mod restarts;

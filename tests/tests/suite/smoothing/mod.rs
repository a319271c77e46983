//! Later and late readings reach earlier states.

mod draws;
mod imm_smoother;
mod iterated_smoother;
mod late_changes;
mod series;
mod tracker;

//! Every test across crates but the reference cases, in one binary so that it links once.
//! Each folder says what its tests establish.

mod changing;
mod exactness;
mod filters;
mod learning;
mod models;
mod precision;
mod programs;
mod promises;
mod smoothing;
mod spaces;

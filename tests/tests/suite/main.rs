//! Every test across crates but the reference cases, in one binary so that it links once.

mod allocation;
mod autodiff;
mod bad_input;
mod custom_filter;
mod hard_cases;
mod linear_case;

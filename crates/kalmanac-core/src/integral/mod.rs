//! The three integrals: what a filter is asked ([`Integrand`]), how it samples a model
//! ([`Sampler`]), what it answers ([`Moments`]), and the one shape in which every form takes that
//! ([`Joint`]).
//!
//! Of a belief, this folder sees only what [`Prior`] states. So a filter cannot depend on a form.

mod integrand;
mod joint;
mod moments;
mod sampler;

pub use integrand::{Context, Integrand, IntegrandParts, Prior, Purpose};
pub use joint::{Joint, OwnedJoint, Slope};
pub use moments::{Linearization, Moments, Regression};
pub use sampler::{Sample, Sampler, Squares, Watch};

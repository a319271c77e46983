//! The mean, covariance and cross-covariance of a model's output, which are the three integrals of
//! a Gaussian filter.
//!
//! A filter is given an [`Integrand`], may evaluate the model through a [`Sampler`], and returns
//! [`Moments`]. Every belief form takes those as a [`Joint`].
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

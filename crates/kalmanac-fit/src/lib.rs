#![doc = include_str!("../README.md")]

mod diffuse;
mod em;
mod gradient;
mod likelihood;
mod linear;
mod maximum;
mod moments;
mod outliers;
mod parameter;
mod report;
mod search;
mod tolerance;

pub use diffuse::{
    Diffuse, DiffuseRun, DiffuseTrajectory, Disturbance, filter_diffuse, smooth_diffuse,
    smooth_disturbances,
};
pub use em::{Em, EmFit, EmSeries, Learn};
pub use gradient::gradient;
pub use likelihood::{F64Reading, Family, Likelihood};
pub use maximum::{MaximumLikelihood, Progress};
pub use parameter::Parameter;
pub use report::Fit;

/// What the ready fits build on. **It is internal to the workspace, and may change in any release.**
pub mod backend {
    pub use crate::likelihood::Scalar;
    pub use crate::linear::{Coefficients, Regression};
    pub use crate::report::{FitParts, number};

    /// The likelihood with this logarithm, of so many `readings`.
    pub fn likelihood<T: kalmanac_core::Float>(log: T, readings: usize) -> crate::Likelihood<T> {
        crate::Likelihood::of(log, readings)
    }
}

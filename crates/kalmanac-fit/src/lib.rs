//! Learning a model from data: maximum likelihood with exact gradients, EM, and diffuse starts.
//!
//! Write the model as a function of its parameters, generic over the scalar. It then runs on
//! dual numbers, which gives the gradient. A linear model's filter runs only once, and once back.
//!
//! ```
//! use kalmanac_core::prelude::*;
//! use kalmanac_fit::{Diffuse, Family, Likelihood, MaximumLikelihood, Parameter};
//!
//! /// A constant, read with noise of unknown variance.
//! struct Constant;
//!
//! impl Family for Constant {
//!     type Series = Vec<f64>;
//!
//!     fn likelihood<T: Float>(&self, p: &[T], series: &Vec<f64>) -> Result<Likelihood<T>, Error> {
//!         let still = Motion::linear(Matrix1::identity(), Noise::zero(U1))?;
//!         let sensor = Sensor::linear(Matrix1::identity(), Noise::from_variances([p[0]])?)?;
//!         Likelihood::diffuse(Diffuse::unknown(U1)?, series.iter().map(|y| (&still, &sensor, y)))
//!     }
//! }
//!
//! let fit = MaximumLikelihood::new([Parameter::positive("variance", 100.0)])
//!     .fit(&Constant, &[vec![1.0, 3.0, 2.0, 6.0]])?;
//! assert!((fit.values()[0] - 14.0 / 3.0).abs() < 1e-4); // the sample variance
//! println!("{fit}");
//! # Ok::<(), Error>(())
//! ```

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

//! The gradient of a linear model's log-likelihood with respect to any number of its entries, in
//! one backward pass.
//!
//! | File | Does |
//! | --- | --- |
//! | this one | states a series and its models as plain numbers |
//! | `regression.rs` | filters it, with any states that have no prior as coefficients |
//! | `score.rs` | keeps those steps, and runs the [adjoint](kalmanac_smooth::backend::Adjoint) back |
//! | `chain.rs` | carries that gradient to a family's parameters, through its dual numbers |

mod chain;
mod regression;
mod score;

use kalmanac_core::backend::{Angles, NoiseParts, Observation};
use kalmanac_core::nalgebra::Dyn;
use kalmanac_core::{Error, Gaussian, LinearMap, Noise, Size};
use kalmanac_math::pool::{Pooled, column, dynamic, resized};

pub use chain::{Memo, Route, by_adjoint};
pub use regression::{Coefficients, Regression};
pub use score::Score;

/// The `(row, column)` of some entries of a model's matrix, of its offset and of its noise's
/// covariance. A prior has only the last two.
pub type Entries = [Vec<(usize, usize)>; 3];

/// A motion or a sensor.
#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    pub function: LinearMap<f64, Dyn, Dyn>,
    pub noise: Noise<f64, Dyn>,
    /// The components of a sensor's reading that are angles.
    pub angles: Angles<Dyn>,
}

impl Model {
    /// A copy at run-time size.
    pub fn of<M: Size, N: Size>(
        function: &LinearMap<f64, M, N>,
        noise: &Noise<f64, M>,
        angles: &Angles<M>,
    ) -> Result<Self, Error> {
        let [covariance, factor] = noise.parts().map(|part| resized::<_, _, _, Dyn, Dyn>(&part.0));
        Ok(Self {
            function: LinearMap::new(dynamic(function.matrix()))?
                .with_offset(column(function.offset()))?,
            angles: Angles::of(Dyn(covariance.nrows()), |i| angles.is_marked(i)),
            noise: Noise::from_parts(covariance, factor),
        })
    }
}

/// A motion, if there is one, and then a reading. Each model is given by its place in the list.
#[derive(Clone, Debug)]
pub struct Step {
    pub motion: Option<usize>,
    pub sensor: usize,
    pub reading: Observation<f64, Dyn>,
}

impl PartialEq for Step {
    fn eq(&self, Self { motion, sensor, reading }: &Self) -> bool {
        (self.motion, self.sensor) == (*motion, *sensor)
            && (&self.reading.value, &self.reading.observed) == (&reading.value, &reading.observed)
    }
}

/// A series under a linear model.
#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    pub prior: Gaussian<f64, Dyn>,
    /// The states that have no prior.
    pub unknown: Vec<usize>,
    pub models: Vec<Model>,
    pub steps: Vec<Step>,
}

/// A reading at run-time size.
pub fn dynamic_reading(values: &[f64], observed: Option<&[bool]>) -> Observation<f64, Dyn> {
    Observation {
        value: Pooled(values.to_vec().into()),
        observed: observed.map(|flags| Pooled(flags.to_vec().into())),
    }
}

//! What wrappers can ask of an update. A filter carries their requests, and `update` honours them.

mod line;
mod loss;

use kalmanac_math::chi_square::Region;
use kalmanac_math::kernel::Shared;
use kalmanac_math::{Float, Size, pool};

use crate::belief::{Belief, Form};
use crate::error::Error;
use crate::iteration::Iterations;
use crate::step::{Innovation, InnovationParts, Steps};
pub use line::{Independent, Line};
pub use loss::Loss;

/// What one wrapper asks of the update.
#[derive(Clone, Copy, Debug)]
pub enum Request {
    /// To keep improbable readings out.
    Gate(Gate),
    /// To fit the sensor again at each new posterior.
    Iterate(Iterations),
    /// To give the noise heavy tails.
    Reweigh(Loss),
}

/// What a gate lets through.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Gate {
    /// Readings whose NIS is in this region.
    Whole(Region),
    /// Components whose squared residual is within `threshold` times its variance.
    PerComponent {
        /// The share of good components that passes.
        probability: f64,
        /// That quantile of chi-square with one degree of freedom.
        threshold: f64,
    },
}

/// The wrappers around a filter.
pub trait Stack {
    /// Whether there are none, and the filter's update is known to be the trait's own.
    const IS_STANDARD: bool = false;

    /// Whether the filter inside them is the library's. Any other may have an update of its own.
    const IS_OURS: bool;

    /// Whether it takes a reading in blocks, so that nothing may form the covariance of the whole.
    const IN_BLOCKS: bool = false;

    /// What each asks, from the outermost in.
    fn requests(&self) -> impl Iterator<Item = Request> + Clone;

    /// The belief after a linear reading of it, and the innovation.
    fn absorb<T: Float, N: Size, M: Size, F: Form>(
        &self,
        prior: &Belief<T, N, F>,
        line: Line<'_, T, N, M>,
    ) -> Result<(Belief<T, N, F>, Innovation<T, M>), Error>;
}

/// No wrapper. A user's filter may have an update of its own, so only the library's are `STANDARD`.
#[derive(Clone, Copy, Debug)]
pub struct Bare<const STANDARD: bool>;

impl<const STANDARD: bool> Stack for Bare<STANDARD> {
    const IS_STANDARD: bool = STANDARD;
    const IS_OURS: bool = STANDARD;

    fn requests(&self) -> impl Iterator<Item = Request> + Clone {
        core::iter::empty()
    }

    fn absorb<T: Float, N: Size, M: Size, F: Form>(
        &self,
        prior: &Belief<T, N, F>,
        Line { joint, pivots, residual }: Line<'_, T, N, M>,
    ) -> Result<(Belief<T, N, F>, Innovation<T, M>), Error> {
        let (draft, outcome) = prior.conditioned(Shared, joint, pivots, residual)?;
        Ok((prior.adopt(draft), Innovation::new(pool::copy(residual), outcome)))
    }
}

/// One more request, around a stack.
impl<S: Stack> Stack for (Request, S) {
    const IS_OURS: bool = S::IS_OURS;
    const IN_BLOCKS: bool = S::IN_BLOCKS;

    fn requests(&self) -> impl Iterator<Item = Request> + Clone {
        core::iter::once(self.0).chain(self.1.requests())
    }

    fn absorb<T: Float, N: Size, M: Size, F: Form>(
        &self,
        prior: &Belief<T, N, F>,
        line: Line<'_, T, N, M>,
    ) -> Result<(Belief<T, N, F>, Innovation<T, M>), Error> {
        self.1.absorb(prior, line)
    }
}

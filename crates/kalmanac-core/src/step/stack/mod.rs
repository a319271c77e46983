//! The *stack*: the list of what a filter's wrappers, such as `Gated`, `Iterated` and `Robust`,
//! request of an update. The filter carries the requests, and `update` acts on them.

mod linear_reading;
mod loss;

use kalmanac_math::chi_square::Region;
use kalmanac_math::{Float, Size};

use crate::belief::{Belief, Form};
use crate::error::Error;
use crate::iteration::Iterations;
use crate::step::{Innovation, Steps};
pub use linear_reading::{Independent, LinearReading};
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
    /// Components whose squared residual, over its variance, is in this region.
    PerComponent(Region),
}

/// The requests that the wrappers around a filter make of its updates, such as gating or iteration.
/// It comes from [`GaussianFilter::wrappers`](crate::GaussianFilter::wrappers), and its contents
/// are internal.
pub trait Wrappers: Stack {}

impl<S: Stack> Wrappers for S {}

/// The contents of [`Wrappers`]. Its constants let an update compile only what is asked for.
pub trait Stack {
    /// Whether there is a gate.
    const GATES: bool;

    /// Whether a wrapper iterates, reweights or takes the reading in blocks. Those need the sensor
    /// as a linearisation that they can keep.
    const KEEPS_A_LINE: bool;

    /// Whether it takes a reading in blocks, so that nothing may form the covariance of the whole.
    const IN_BLOCKS: bool;

    /// What each asks, from the outermost in.
    fn requests(&self) -> impl Iterator<Item = Request> + Clone;

    /// Whether `test` holds of every gate, from the outermost in. Unlike an iterator, it leaves no
    /// call in an inlined step.
    fn all_gates(&self, test: impl FnMut(Gate) -> bool) -> bool;

    /// The Kalman update of `prior` by a linearised reading. Returns the posterior and the
    /// innovation.
    fn condition<T: Float, N: Size, M: Size, F: Form>(
        &self,
        prior: &Belief<T, N, F>,
        line: LinearReading<'_, T, N, M>,
    ) -> Result<(Belief<T, N, F>, Innovation<T, M>), Error>;
}

/// No wrapper.
#[derive(Clone, Copy, Debug)]
pub struct Bare;

impl Stack for Bare {
    const GATES: bool = false;
    const KEEPS_A_LINE: bool = false;
    const IN_BLOCKS: bool = false;

    #[inline(always)]
    fn requests(&self) -> impl Iterator<Item = Request> + Clone {
        core::iter::empty()
    }

    #[inline(always)]
    fn all_gates(&self, _: impl FnMut(Gate) -> bool) -> bool {
        true
    }

    fn condition<T: Float, N: Size, M: Size, F: Form>(
        &self,
        prior: &Belief<T, N, F>,
        line: LinearReading<'_, T, N, M>,
    ) -> Result<(Belief<T, N, F>, Innovation<T, M>), Error> {
        let (draft, innovation) = prior.after(line)?;
        Ok((prior.adopt(draft), innovation))
    }
}

/// One more request around the stack `S`, and whether that request `IS_GATE`.
#[derive(Clone, Copy, Debug)]
pub struct Around<const IS_GATE: bool, S>(pub Request, pub S);

impl<const IS_GATE: bool, S: Stack> Stack for Around<IS_GATE, S> {
    const GATES: bool = IS_GATE || S::GATES;
    const KEEPS_A_LINE: bool = !IS_GATE || S::KEEPS_A_LINE;
    const IN_BLOCKS: bool = S::IN_BLOCKS;

    #[inline(always)]
    fn requests(&self) -> impl Iterator<Item = Request> + Clone {
        core::iter::once(self.0).chain(self.1.requests())
    }

    #[inline(always)]
    fn all_gates(&self, mut test: impl FnMut(Gate) -> bool) -> bool {
        let holds = if let Request::Gate(gate) = self.0 { test(gate) } else { true };
        holds && self.1.all_gates(test)
    }

    fn condition<T: Float, N: Size, M: Size, F: Form>(
        &self,
        prior: &Belief<T, N, F>,
        line: LinearReading<'_, T, N, M>,
    ) -> Result<(Belief<T, N, F>, Innovation<T, M>), Error> {
        self.1.condition(prior, line)
    }
}

//! The sequential update, which applies a reading one component or one block at a time.

use kalmanac_math::{Float, Size};
use nalgebra::U1;

use crate::belief::{Belief, Form};
use crate::check;
use crate::error::Error;
use crate::filter::GaussianFilter;
use crate::integral::{Context, Integrand, Moments};
use crate::model::Function;
use crate::step::{Gate, Innovation, LinearReading, Request, Stack, Wrappers};

/// A filter wrapper that applies a long reading one component, or one block, at a time.
///
/// The belief, the NIS and the likelihood equal those of the joint update. The residual differs:
/// each component is the residual given those before it, so the components are uncorrelated.
///
/// With diagonal noise under `Kf` or `Ekf`, time and memory are linear in the length of the
/// reading. A long reading of run-time size is processed in blocks even without this wrapper.
/// Correlated noise is whitened first, as is the linearisation error that sigma points find, and
/// that costs as much as the joint update.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sequential<A, B: Size = U1> {
    filter: A,
    block: B,
}

impl<A> Sequential<A> {
    /// Wraps `filter` so that it applies each reading one scalar at a time.
    pub fn new(filter: A) -> Self {
        Self { filter, block: U1 }
    }
}

impl<A, B: Size> Sequential<A, B> {
    /// Wraps `filter` so that it applies each reading `block` components at a time, such as `U4` or
    /// `Dyn(50)`.
    ///
    /// # Errors
    /// If the block is empty, or above 4,096.
    pub fn in_blocks(filter: A, block: B) -> Result<Self, Error> {
        check::count("the block size", block.value(), 4096)?;
        Ok(Self { filter, block })
    }
}

impl<T: Float, G: Function<T>, A: GaussianFilter<T, G>, B: Size> GaussianFilter<T, G>
    for Sequential<A, B>
{
    #[inline(always)]
    fn moments(
        &self,
        integrand: &Integrand<'_, T, G, impl Context>,
    ) -> Result<impl Moments<T, G>, Error> {
        self.filter.moments(integrand)
    }

    #[inline(always)]
    fn wrappers(&self) -> impl Wrappers {
        InBlocks(self.block, self.filter.wrappers())
    }
}

/// A stack whose readings are taken in blocks of this size.
struct InBlocks<B, S>(B, S);

impl<B: Size, S: Stack> Stack for InBlocks<B, S> {
    const GATES: bool = S::GATES;
    const KEEPS_A_LINE: bool = true;
    const IN_BLOCKS: bool = true;

    fn requests(&self) -> impl Iterator<Item = Request> + Clone {
        self.1.requests()
    }

    fn all_gates(&self, test: impl FnMut(Gate) -> bool) -> bool {
        self.1.all_gates(test)
    }

    fn condition<T: Float, N: Size, M: Size, F: Form>(
        &self,
        prior: &Belief<T, N, F>,
        line: LinearReading<'_, T, N, M>,
    ) -> Result<(Belief<T, N, F>, Innovation<T, M>), Error> {
        prior.in_blocks(self.0, line)
    }
}

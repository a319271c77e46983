//! One component, or a few, at a time.

use kalmanac_math::kernel::{self, Isa, Ldl, Mask, Shared, plain};
use kalmanac_math::pool::{self, Scratch, tabulate};
use kalmanac_math::tolerance::{DIVISIBLE, LEAST_KEPT_VARIANCE, negligible};
use kalmanac_math::{Float, Matrix, Size, Vector, dispatch};
use nalgebra::U1;

use crate::belief::{Belief, Form, WorkingRoot};
use crate::check;
use crate::error::{Error, Failure};
use crate::filter::GaussianFilter;
use crate::integral::{Context, Integrand, Joint, Moments};
use crate::model::{Function, Remainder};
use crate::step::{
    Gate, Independent, Innovation, InnovationParts, LinearReading, Request, Stack, Steps, Wrappers,
};

/// A filter that takes a long reading one component, or one block, at a time.
///
/// The belief, the NIS and the likelihood are those of the joint update. The residual differs: its
/// components are made uncorrelated, each being what the ones before it did not foretell.
///
/// With diagonal noise under `Kf` or `Ekf`, time and memory are linear in the length of the
/// reading. Correlated noise is whitened first, as is the curvature that sigma points find; that
/// costs as much as the joint update.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sequential<A, B: Size = U1> {
    filter: A,
    block: B,
}

impl<A> Sequential<A> {
    /// Scalar by scalar.
    pub fn new(filter: A) -> Self {
        Self { filter, block: U1 }
    }
}

impl<A, B: Size> Sequential<A, B> {
    /// `block` components at a time, such as `U4` or `Dyn(50)`.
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
        let (mut rows, m) = (line.independent(), line.residual.nrows());
        let mut belief = rows.condition_all::<false, _, _>(self.0, line.mask, prior.clone())?;
        // An information form takes no exact reading, and has no variance for an undetermined one.
        if !F::HAS_COVARIANCE {
            return Ok((belief, rows.innovation()));
        }

        // Each block was judged beside what those before it left, and that hides their rounding.
        let variances = prior.variances();
        let mut scales = line.joint.scales(Shared, |j| variances[j]);
        if !line.is_independent() {
            let whitened = kernel::weighted_squares(Shared, &rows.jacobian, |j| variances[j]);
            scales.iter_mut().zip(whitened.iter()).for_each(|(a, &b)| *a = a.max(b));
        }
        let first_below = |rows: &Independent<T, N, M>, share: T| {
            (0..m).find(|&i| line.mask.requires(i) && rows.variances[i] <= scales[i] * share)
        };
        if !F::FACTORED && first_below(&rows, LEAST_KEPT_VARIANCE.get()).is_some() {
            rows = line.independent();
            let root = prior.convert::<WorkingRoot>()?;
            belief = rows.condition_all::<true, _, _>(self.0, line.mask, root)?.convert()?;
        }
        if first_below(&rows, DIVISIBLE.get::<T>().powi(2)).is_some() {
            let (noise, rounding) = (line.independent().variances, negligible::<T>(4 * m));
            let is_lost = |&i: &usize| {
                line.mask.requires(i)
                    && rows.variances[i] <= scales[i] * DIVISIBLE.get::<T>().powi(2)
                    && noise[i] <= scales[i] * rounding * rounding
            };
            if let Some(component) = (0..m).find(is_lost) {
                return Err(Error::SingularInnovation { component });
            }
        }
        Ok((belief, rows.innovation()))
    }
}

fn tabulate_flags<B: Size>(size: B, flag: impl Fn(usize) -> bool) -> Scratch<bool, B> {
    let mut flags = pool::filled(size, U1, false);
    (0..size.value()).for_each(|i| flags[i] = flag(i));
    flags
}

impl<T: Float, N: Size, M: Size> Independent<T, N, M> {
    /// Conditions `belief` on each block in turn, and leaves their innovations in the rows. If
    /// that is `RARE`, it is not inlined.
    fn condition_all<const RARE: bool, F: Form, B: Size>(
        &mut self,
        block: B,
        mask: Mask<'_>,
        mut belief: Belief<T, N, F>,
    ) -> Result<Belief<T, N, F>, Error> {
        let m = self.residual.nrows();
        for first in (0..m).step_by(block.value()) {
            let observed = tabulate_flags(block, |i| first + i < m && !mask.skips(first + i));
            let result = if RARE {
                self.condition(Shared, first, &observed, &mut belief)
            } else {
                dispatch!(T, N, B, |isa| self.condition(isa, first, &observed, &mut belief))
            };
            result.map_err(|error| match error {
                Error::SingularInnovation { component } => {
                    Error::SingularInnovation { component: first + component }
                }
                other => other,
            })?;
        }
        Ok(belief)
    }

    /// The innovations that the blocks left in the rows, as one.
    fn innovation(self) -> Innovation<T, M> {
        Innovation::new(self.residual, Ldl::diagonal(self.variances))
    }

    /// Conditions on the block that starts at row `first`, and leaves its innovation in those rows.
    #[inline(always)]
    fn condition<K: Isa, F: Form, B: Size>(
        &mut self,
        isa: K,
        first: usize,
        observed: &Matrix<bool, B, U1>,
        belief: &mut Belief<T, N, F>,
    ) -> Result<(), Failure<K>> {
        let (block, n) = (observed.shape_generic().0, belief.size());
        let pick = |values: &Vector<T, M>, i: usize| {
            if observed[i] { values[first + i] } else { T::zero() }
        };
        let slope =
            tabulate(
                block,
                n,
                |i, j| if observed[i] { self.jacobian[(first + i, j)] } else { T::zero() },
            );
        let noise = Remainder::shaped::<F>(
            #[inline(always)]
            || pool::diagonal(block, |i| pick(&self.variances, i)),
            #[inline(always)]
            || pool::diagonal(block, |i| kernel::root(pick(&self.variances, i))),
        );
        let joint = Joint { remainder: Some(&noise), ..Joint::linear(&slope) };
        let read = tabulate(block, U1, |i, _| pick(&self.residual, i));
        let residual = kernel::subtract_product(isa, &read, &slope, plain(belief.mean()));
        let mask = Mask::Observed(observed.as_slice());
        let (draft, outcome) = belief.conditioned(isa, joint, mask, &residual)?;
        belief.commit_by(isa, draft);

        let news = outcome.decorrelate(&residual);
        for i in 0..block.value().min(self.residual.nrows() - first) {
            (self.residual[first + i], self.variances[first + i]) = (news[i], outcome.pivots[i]);
        }
        Ok(())
    }
}

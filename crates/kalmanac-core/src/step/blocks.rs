//! Sequential processing: a reading with independent noise is applied a few components at a time.
//!
//! Time and memory are then linear in the length of the reading. Forming the whole innovation
//! covariance would make them cubic and quadratic. [`Sequential`](crate::Sequential) requests this
//! method, and a long reading gets it automatically.

use kalmanac_math::kernel::{self, Isa, Ldl, Mask, Shared, plain};
use kalmanac_math::pool::{self, Scratch, tabulate};
use kalmanac_math::tolerance::{DIVISIBLE, LEAST_KEPT_VARIANCE, negligible};
use kalmanac_math::{Float, Matrix, Size, Vector, dispatch};
use nalgebra::{U1, U4};

use super::{Independent, Innovation, InnovationParts, LinearReading, Steps};
use crate::belief::{Belief, Form, WorkingRoot};
use crate::error::{Error, Failure};
use crate::integral::Joint;
use crate::model::{Noise, Remainder};

/// Up to this many components, a joint update is quicker, however few the states.
const SHORT_READING: usize = 32;

/// Whether a reading with this `noise` is quicker in blocks, which needs more than two components
/// for each state. The size must be a run-time one, since only then can the innovation hold the
/// compact form of its covariance.
#[inline(always)]
pub fn is_long<T: Float, M: Size>(noise: &Noise<T, M>, states: usize) -> bool {
    let m = noise.size().value();
    M::FIXED.is_none() && m > SHORT_READING && m > 2 * states && noise.is_diagonal()
}

impl<T: Float, N: Size, M: Size> LinearReading<'_, T, N, M> {
    /// Whether its noise is independent, and it [`is_long`].
    #[inline(always)]
    pub(crate) fn is_long(&self) -> bool {
        let states = self.joint.slope.coefficients().ncols();
        self.joint.remainder.is_none() && self.joint.noise.is_some_and(|it| is_long(it, states))
    }
}

impl<T: Float, N: Size, F: Form> Belief<T, N, F> {
    /// Updates this belief about the errors by a `line` that [is long](LinearReading::is_long).
    /// Returns the posterior and the innovation of the whole reading, or `None` if the prior has no
    /// finite covariance.
    #[inline(never)]
    pub(super) fn after_long<M: Size>(
        &self,
        line: LinearReading<'_, T, N, M>,
    ) -> Result<Option<(Self, Innovation<T, M>)>, Error> {
        // A block costs least for each component if it has about half as many as there are states.
        let (after, in_turn) = match self.size().value() {
            states if kernel::is_large(states) => {
                self.in_blocks(M::from_usize(states / 2), line)?
            }
            _ => self.in_blocks(U4, line)?,
        };
        Ok(self.whole_innovation(line, in_turn).map(|whole| (after, whole)))
    }

    /// The joint innovation of `line`, given the sequential one, `in_turn`. It is `None` if this
    /// belief leaves a component of the reading undetermined, or the noise is correlated.
    pub(crate) fn whole_innovation<M: Size>(
        &self,
        line: LinearReading<'_, T, N, M>,
        in_turn: Innovation<T, M>,
    ) -> Option<Innovation<T, M>> {
        let noise = line.joint.noise.filter(|_| line.is_independent())?;
        let z = line.joint.whitened(Shared, &F::factor(Shared, &self.uncertainty).ok()?.0);
        let is_determined = (0..z.nrows()).all(|i| in_turn.is_observed(i) != line.mask.skips(i));
        is_determined
            .then(|| in_turn.into_whole(pool::copy(line.residual), (&z, noise.variances())))
    }

    /// Updates this belief about the errors by `line`, a `block` of components at a time. In the
    /// innovation, each component is its residual given those before it.
    pub(crate) fn in_blocks<M: Size, B: Size>(
        &self,
        block: B,
        line: LinearReading<'_, T, N, M>,
    ) -> Result<(Self, Innovation<T, M>), Error> {
        let (mut rows, m) = (line.independent(), line.residual.nrows());
        let mut belief = rows.condition_all::<false, _, _>(block, line.mask, self.clone())?;
        // An information form takes no exact reading, and has no variance for an undetermined one.
        if !F::HAS_COVARIANCE {
            return Ok((belief, rows.innovation()));
        }

        // Each block's pivots were tested against the covariance that the earlier blocks left,
        // which hides the rounding error of those blocks. So test them against the prior too.
        let variances = self.variances();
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
            let root = self.convert::<WorkingRoot>()?;
            belief = rows.condition_all::<true, _, _>(block, line.mask, root)?.convert()?;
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

/// The `error` of the block that starts at component `first`, as that of the whole reading.
pub fn in_block(error: Error, first: usize) -> Error {
    match error {
        Error::SingularInnovation { component } => {
            Error::SingularInnovation { component: first + component }
        }
        other => other,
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
                dispatch!(if F::HAS_RARE_PATHS, T, N, B, |isa| {
                self.condition(isa, first, &observed, &mut belief)
                })
            };
            result.map_err(|error| in_block(error, first))?;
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

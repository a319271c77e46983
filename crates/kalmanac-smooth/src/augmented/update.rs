//! The augmented filter's update, which gathers evidence on the coefficients `δ`.
//!
//! With `v` the residual, a reading is `v = H a + H D δ + Z z + √R w`. If `δ` were known, the
//! square-root update would give a gain `K`, a covariance `S` and a new `L`, none of which depends
//! on its value. So (de Jong, 1991):
//!
//! ```text
//! a ← a + K (v - H a)        D ← D - K H D        H D δ = v - H a + N(0, S)
//! ```
//!
//! The last is what the reading says of `δ`. Once it is decorrelated, each component with some
//! variance is one more equation of the evidence, and each with none is a constraint. The update
//! fails only where a component has no variance and holds no coefficient, or is lost in rounding.

use kalmanac_core::backend::{
    Conditional, Joint, NoiseParts, in_block, is_long, no_variance,
    repeats::{disagree, reconciled},
    root,
};
use kalmanac_core::nalgebra::{DMatrix, DVector, Dyn, U1};
use kalmanac_core::{Error, Noise};
use kalmanac_math::kernel::{self, Ldl, Mask, PreArray, Shared, plain};
use kalmanac_math::pool::{self, Scratch, corner, resized};
use kalmanac_math::tolerance::{ACCUMULATED_ROUNDING, DIVISIBLE, negligible};
use kalmanac_math::{Float, Size, Vector};

use super::Augmented;

/// A long reading is taken this many components at a time, or as many as there are states.
const LEAST_BLOCK: usize = 16;

/// Uncorrelated equations in the coefficients, a row each: `rows δ = values`, plus noise.
pub(super) struct Equations<T: Float> {
    pub rows: Scratch<T, Dyn, Dyn>,
    /// The size of the terms that each entry of `rows` was summed from.
    pub scales: Scratch<T, Dyn, Dyn>,
    pub values: Scratch<T, Dyn>,
}

/// The update for a known `δ`. Components that were not read are zero throughout.
struct IfKnown<T: Float> {
    /// `H`, with a column for every row of the augmented state.
    observation: Scratch<T, Dyn, Dyn>,
    /// Whether some combination of the readings may have no noise.
    has_exact: bool,
    /// `S`, `K` and the new `L`.
    conditional: Conditional<T, Dyn, Dyn>,
}

impl<T: Float> Augmented<T> {
    /// Updates through `joint`, whose slope must be with respect to the state.
    pub fn measurement_updated<N: Size, M: Size>(
        &self,
        joint: Joint<'_, T, N, M>,
        mask: Mask<'_>,
        residual: &Vector<T, M>,
    ) -> Result<Self, Error> {
        joint.resized(|joint| self.updated(joint, mask, &resized(residual).0))
    }

    /// The update at run-time sizes, which all sizes share. It is linear in the length of a
    /// reading that [`is_long`].
    #[inline(never)]
    pub(super) fn updated(
        &self,
        joint: Joint<'_, T, Dyn, Dyn>,
        mask: Mask<'_>,
        residual: &DVector<T>,
    ) -> Result<Self, Error> {
        // Whether an exact component repeats others can only be judged beside all of them.
        let in_blocks = |noise: &&Noise<T, Dyn>| {
            is_long(noise, self.states) && noise.is_definite() && joint.remainder.is_none()
        };
        let Some(noise) = joint.noise.filter(in_blocks) else {
            return self.updated_at_once(joint, mask, residual);
        };
        let (m, block, mut next) = (residual.nrows(), self.states.max(LEAST_BLOCK), self.clone());
        for first in (0..m).step_by(block) {
            let count = block.min(m - first);
            let slope = joint.slope.coefficients().rows(first, count).into_owned();
            let noise = Noise::from_variances(noise.variances().rows(first, count).into_owned())?;
            let joint = Joint { noise: Some(&noise), ..Joint::linear(&slope) };
            let mask = match mask {
                Mask::Observed(flags) => Mask::Observed(&flags[first..][..count]),
                whole => whole,
            };
            next = next
                .updated_at_once(joint, mask, &residual.rows(first, count).into_owned())
                .map_err(|error| in_block(error, first))?;
        }
        Ok(next)
    }

    fn updated_at_once(
        &self,
        joint: Joint<'_, T, Dyn, Dyn>,
        mask: Mask<'_>,
        residual: &DVector<T>,
    ) -> Result<Self, Error> {
        let (mut next, mut outcome) = self.conditioned(joint, mask, residual)?;
        if let Some(nearer) = self.nearer(&next) {
            (next, outcome) = nearer.conditioned(joint, mask, residual)?;
        }
        next.settle(joint.slope.coefficients(), &outcome);
        next.checked()
    }

    /// Applies the three equations at the head of this file. Returns the new filter and `S`.
    fn conditioned(
        &self,
        joint: Joint<'_, T, Dyn, Dyn>,
        mask: Mask<'_>,
        residual: &DVector<T>,
    ) -> Result<(Self, Ldl<T, Dyn>), Error> {
        let IfKnown { observation, has_exact, conditional } = self.if_known(joint, mask)?;
        let Conditional { output_covariance, weights: gain, uncertainty: factor } = conditional;
        let equations = self.equations(&observation, residual, &output_covariance);

        let mut offset = kernel::add_product(Shared, &self.offset, &gain, plain(&equations.values));
        if !self.has_coefficients() {
            let news =
                kernel::subtract_product(Shared, residual, &observation, plain(&self.offset));
            if disagree(&output_covariance, &news, || {
                joint.scales_by_root(Shared, &self.factor::<Dyn>())
            }) && let Some(shift) =
                reconciled(&self.factor, joint.along(&observation), mask, &news)
            {
                offset.0 = &self.offset.0 + &shift.0;
            }
        }
        let mut reach =
            kernel::subtract_product(Shared, &self.reach, &gain, plain(&equations.rows));
        // An exact reading leaves nothing of what it reads. A precise one leaves the share `R / S`,
        // which may be fainter than rounding and is still seen by the next such reading.
        if has_exact {
            let (old, taken) = (kernel::magnitudes(&self.reach), kernel::magnitudes(&gain));
            let scales = kernel::add_product(Shared, &old, &taken, plain(&equations.scales));
            kernel::drop_cancelled(&mut reach, &scales, ACCUMULATED_ROUNDING.get());
        }

        let mut next = self.with_rows(offset, factor, reach);
        let noise_share = next
            .learn(equations, &output_covariance.pivots, mask)
            .map_err(|component| Error::SingularInnovation { component })?;
        if next.has_coefficients() {
            next.growth.note(noise_share, &self.evidence.weights(), &next.evidence.weights());
        }
        Ok((next, output_covariance))
    }

    /// The square-root update of `L`. While there are coefficients, `S` may be singular.
    fn if_known(&self, joint: Joint<'_, T, Dyn, Dyn>, mask: Mask<'_>) -> Result<IfKnown<T>, Error> {
        let (m, rows, factor) = (joint.outputs(), Dyn(self.offset.nrows()), self.factor::<Dyn>());
        let mut observation = corner(&Self::jacobian(joint)?.0, m, rows);
        let whitened = corner(&joint.whitened(Shared, &factor), m, rows);
        let mut array =
            PreArray::new(Shared, joint.unexplained_root(Shared), whitened, &self.factor);
        for i in (0..m.0).filter(|&i| mask.skips(i)) {
            for matrix in [&mut observation, &mut array.slope, &mut array.noise] {
                matrix.row_mut(i).fill(T::zero());
            }
        }
        let noise = pool::tabulate(m, U1, |i, _| array.noise[(i, i)].powi(2));
        let policy = if self.has_coefficients() { Mask::Optional } else { mask };
        let conditional =
            root::triangularize(Shared, array, &joint.scales_by_root(Shared, &factor), policy)
                .map_err(|(component, variance)| no_variance(joint, component, variance))?;
        let is_exact =
            |i: usize| noise[i] <= conditional.output_covariance.pivots[i] * negligible(0);
        let has_exact = (0..m.0).any(|i| !mask.skips(i) && is_exact(i));
        Ok(IfKnown { observation, has_exact, conditional })
    }

    /// Adds to the evidence some `equations` whose noise has these `variances`. Returns the least
    /// ratio of an equation's noise to its innovation, both as standard deviations. The error is
    /// the component that could not be used.
    fn learn(
        &mut self,
        mut equations: Equations<T>,
        variances: &DVector<T>,
        mask: Mask<'_>,
    ) -> Result<T, usize> {
        let m = Dyn(variances.nrows());
        let (mut noise_share, mut misfits) = (T::one(), pool::zeros(m, U1));
        for i in (0..m.0).filter(|&i| !mask.skips(i)) {
            if variances[i].is_zero() {
                self.constrain(&mut equations, i).ok_or(i)?;
                continue;
            }
            let (Equations { rows, values, .. }, deviation) = (&equations, variances[i].sqrt());
            let left = self.evidence.add(|k| rows[(i, k)] / deviation, values[i] / deviation);
            self.log -= deviation.ln() + left.misfit * left.misfit * T::of(0.5);
            (noise_share, misfits[i]) = (noise_share.min(left.noise_share), left.misfit);
        }
        if self.has_coefficients() {
            let Equations { rows, scales, .. } = &equations;
            let in_deviations = pool::tabulate(m, Dyn(rows.ncols()), |i, k| {
                let counts = !rows[(i, k)].is_zero() && variances[i] > T::zero();
                if counts { scales[(i, k)] / variances[i].sqrt() } else { T::zero() }
            });
            self.drop_rounding(&in_deviations, &misfits)?;
        }
        Ok(noise_share)
    }

    /// `H D δ = v - H a`, decorrelated.
    fn equations(
        &self,
        observation: &DMatrix<T>,
        residual: &DVector<T>,
        outcome: &Ldl<T, Dyn>,
    ) -> Equations<T> {
        let mut rows = kernel::product(Shared, observation, plain(&self.reach));
        let sizes = kernel::magnitudes(&self.reach);
        let mut scales = kernel::product(Shared, &kernel::magnitudes(observation), plain(&sizes));
        for k in 0..rows.ncols() {
            // Rounding builds up in a direction that nothing reads, and must not pass for a
            // reading.
            let is_unread = self.evidence.root.row(k).iter().all(|entry| entry.is_zero());
            for i in 0..rows.nrows() {
                if is_unread && rows[(i, k)].abs() < scales[(i, k)] * DIVISIBLE.get() {
                    rows[(i, k)] = kernel::without_value(rows[(i, k)]);
                }
                let mut own = scales[(i, k)];
                for earlier in 0..i {
                    let (ratio, row) = (outcome.lower[(i, earlier)], rows[(earlier, k)]);
                    rows[(i, k)] -= ratio * row;
                    own = own.max((ratio * row).abs());
                    scales[(i, k)] = scales[(i, k)].max(ratio.abs() * scales[(earlier, k)]);
                }
                // Under noise, the rounding of earlier rows is in the value too, and must stay in
                // both.
                let beside = if outcome.pivots[i].is_zero() { scales[(i, k)] } else { own };
                rows[(i, k)] = kernel::unless_cancelled(rows[(i, k)], beside);
            }
        }
        let values = kernel::subtract_product(Shared, residual, observation, plain(&self.offset));
        Equations { rows, scales, values: outcome.decorrelate(&values) }
    }
}

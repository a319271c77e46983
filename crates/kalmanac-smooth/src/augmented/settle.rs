//! Keeps the coefficients `δ` well conditioned as the evidence on them grows: it rescales them,
//! recentres them, and merges them into the covariance once they are well determined.

use kalmanac_core::nalgebra::{DMatrix, DVector, Dyn, U1};
use kalmanac_math::evidence::{InformationArray, PivotedQr};
use kalmanac_math::kernel::{self, Ldl, Shared, plain};
use kalmanac_math::tolerance::{ACCUMULATED_ROUNDING, DIVISIBLE};
use kalmanac_math::{Float, pool};

use super::Augmented;
use crate::tolerance::{
    AFFORDABLE_COEFFICIENT, CALM_UPDATE, DETERMINED_COEFFICIENT, FAR_COEFFICIENT, HARMLESS_TERMS,
    LARGEST_LEAP, MOST_GROWTH, ROUNDING_BY_COEFFICIENT, ROUNDING_BY_MISFIT, STEADY_GROWTH,
    VERY_FAR_COEFFICIENT,
};

/// How the evidence has been growing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Growth {
    /// How many updates in a row had an innovation variance not much larger than if `δ` were known.
    calm: usize,
    /// The log of the factor by which the evidence has grown at a steady rate, since the
    /// coefficients were standardised.
    gained: f64,
}

impl Growth {
    /// Takes in an update whose noise was this `share` of the deviation of its prediction, and
    /// which took the [`weights`](InformationArray::weights) from `before` to `after`.
    pub fn note<T: Float>(&mut self, share: T, before: &DVector<T>, after: &DVector<T>) {
        self.calm = if share > CALM_UPDATE.get() { self.calm + 1 } else { 0 };
        if before.len() != after.len() {
            return;
        }
        let known = before.iter().zip(after.iter()).filter(|(before, _)| !before.is_zero());
        let rate = known.map(|(before, after)| (*after / *before).to_f64()).fold(1.0, f64::max);
        if rate > STEADY_GROWTH {
            self.gained += T::of(rate.min(LARGEST_LEAP)).ln().to_f64();
        }
    }
}

impl<T: Float> Augmented<T> {
    /// This filter with the `evidence` of updates made elsewhere, of which the last `calm` were
    /// calm (see `CALM_UPDATE`).
    pub fn given(self, evidence: InformationArray<T, Dyn>, calm: usize) -> Self {
        Self { evidence, growth: Growth { calm, gained: 0.0 }, ..self }
    }

    /// Ends an update by this `observation` matrix, whose reading had the covariance `outcome`.
    ///
    /// The coefficients become part of `z` once they are well determined and readings have stopped
    /// adding much: until then, a state that no reading has met yet could be all but unknown.
    pub(super) fn settle(&mut self, observation: &DMatrix<T>, outcome: &Ldl<T, Dyn>) {
        let (is_calm, has_grown) =
            (self.growth.calm + 1 >= self.states, self.growth.gained > MOST_GROWTH);
        if !(self.has_coefficients() && (is_calm || has_grown)) {
            return;
        }
        let split = self.evidence.split(DIVISIBLE.get());
        let is_ready = is_calm
            && split.count_above(DETERMINED_COEFFICIENT.get()) == split.rank
            && self.fits_a_covariance(&split, observation, outcome);
        // They also stay apart while some direction is free.
        if !(is_ready && self.absorb(&split).is_ok()) && has_grown {
            self.standardize(&split);
        }
    }

    /// Whether a covariance that held the coefficients would have the digits for such a reading.
    fn fits_a_covariance(
        &self,
        split: &PivotedQr<T, Dyn>,
        observation: &DMatrix<T>,
        outcome: &Ldl<T, Dyn>,
    ) -> bool {
        let added =
            kernel::row_squares(&kernel::product(Shared, &self.reach, plain(&split.root())));
        let scales = kernel::weighted_squares(Shared, observation, |j| added[j]);
        let keeps = |(pivot, scales): (&T, &T)| {
            *pivot > *scales * AFFORDABLE_COEFFICIENT.get() || pivot.is_zero()
        };
        outcome.pivots.iter().zip(scales.iter()).all(keeps)
    }

    /// Rescales the determined coefficients to unit variance, and recentres each on its estimate if
    /// that is far from zero.
    ///
    /// The filter for a known `δ` can be unstable, as under a moving average that is not
    /// invertible. `a`, `D` and the evidence then grow at each step, and the state is their small
    /// difference.
    fn standardize(&mut self, split: &PivotedQr<T, Dyn>) {
        let (size, root, place) = (self.evidence.size(), split.root(), |j: usize| split.order[j]);
        let unit = |set: bool| if set { T::one() } else { T::zero() };
        let change = pool::tabulate(size, size, |k, j| match j < split.rank {
            true => root[(k, j)],
            false => unit(k == place(j)),
        });
        self.reach = kernel::product(Shared, &self.reach, plain(&change));
        self.origin = kernel::product(Shared, &self.origin, plain(&change));

        let InformationArray { root: equations, values } = &split.sorted;
        (self.evidence, self.growth.gained) = (InformationArray::none(size), 0.0);
        for j in 0..size.0 {
            let is_far = j < split.rank && values[j].abs() > FAR_COEFFICIENT.get();
            if is_far {
                self.offset.axpy(values[j], &self.reach.column(j), T::one());
            }
            if j < split.rank {
                self.log -= equations[(place(j), j)].abs().ln();
            }
            self.evidence.add(
                |k| if k < split.rank { unit(k == j) } else { equations[(place(k), j)] },
                if is_far { T::zero() } else { values[j] },
            );
        }
    }

    /// This filter with `δ` recentred near its estimate in `next`, if that is very far from zero.
    /// Otherwise an update puts the whole distance into `a`, and loses digits when `D δ` cancels
    /// it.
    pub(super) fn nearer(&self, next: &Self) -> Option<Self> {
        let is_far = |value: &T| value.abs() > VERY_FAR_COEFFICIENT.get();
        let is_comparable = next.evidence.size() == self.evidence.size();
        if !(is_comparable && next.evidence.values.iter().any(is_far)) {
            return None;
        }
        let mut split = next.evidence.split(DIVISIBLE.get());
        split
            .sorted
            .values
            .iter_mut()
            .filter(|value| !is_far(value))
            .for_each(|value| *value = T::zero());
        let (shift, mut nearer) = (split.solution(), self.clone());
        nearer.offset = kernel::add_product(Shared, &self.offset, &self.reach, plain(&shift));
        nearer.evidence.values.gemv_tr(-T::one(), &self.evidence.root.0, &shift.0, T::one());
        Some(nearer)
    }

    /// Drops the equations of the evidence that are only rounding error. `scales` are the sizes of
    /// the update's terms, in standard deviations of the reading. Nearly repeated readings have
    /// terms far larger than the equation that they leave.
    ///
    /// # Errors
    /// The component of the reading, if that rounding shows: because the reading is far off, by its
    /// `misfit`, or because the coefficients that it multiplies are large.
    pub(super) fn drop_rounding(
        &mut self,
        scales: &DMatrix<T>,
        misfits: &DVector<T>,
    ) -> Result<(), usize> {
        let (size, weights) = (self.evidence.size(), self.evidence.weights());
        let blur = pool::tabulate(Dyn(scales.nrows()), size, |i, k| {
            (scales[(i, k)] - weights[k] * HARMLESS_TERMS.get()).max(T::zero()) * T::of(T::EPSILON)
        });
        let is_blurred = blur.iter().any(|blur| !blur.is_zero());
        let estimate = is_blurred.then(|| self.evidence.split(DIVISIBLE.get()).solution());
        let shows = |i: usize, k: usize| {
            let coefficient = estimate.as_ref().map_or(T::zero(), |estimate| estimate[k].abs());
            blur[(i, k)] * misfits[i].abs() > weights[k] * ROUNDING_BY_MISFIT.get()
                || blur[(i, k)] * coefficient > ROUNDING_BY_COEFFICIENT.get()
        };
        if let Some(component) = (0..scales.nrows()).find(|&i| (0..size.0).any(|k| shows(i, k))) {
            return Err(component);
        }
        let scales = pool::tabulate(size, U1, |k, _| {
            scales.column(k).iter().fold(weights[k], |a, &b| a.max(b))
        });
        if (0..size.0)
            .all(|k| scales[k] * ACCUMULATED_ROUNDING.get() <= weights[k] * DIVISIBLE.get())
        {
            return Ok(());
        }
        let split = self.evidence.split_beside(scales, ACCUMULATED_ROUNDING.get());
        self.evidence = InformationArray::none(size);
        self.evidence.extend(&split.sorted, 0..split.rank);
        for misfit in split.sorted.values.iter().skip(split.rank) {
            self.log -= *misfit * *misfit * T::of(0.5);
        }
        Ok(())
    }
}

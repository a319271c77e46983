//! An exact equation in the coefficients, `Σ cₖ δₖ = y`. It is solved for one of them,
//!
//! ```text
//! δₚ = y / cₚ - Σ (cₖ / cₚ) δₖ        over k ≠ p,
//! ```
//!
//! and that is substituted wherever `δ` appears, which leaves one coefficient fewer.

use kalmanac_core::nalgebra::{DMatrix, DVector, Dyn, U1};
use kalmanac_math::evidence::InformationArray;
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::DIVISIBLE;
use kalmanac_math::{Float, kernel};

use super::Augmented;
use super::update::Equations;

/// `δₚ = value - Σ ratiosₖ δₖ`, where `k` counts the coefficients that are left.
struct Solved<T: Float> {
    pivot: usize,
    value: T,
    ratios: Scratch<T, Dyn>,
}

impl<T: Float> Solved<T> {
    /// Solves equation `i` for the coefficient whose uncertainty counts most in it. Among wholly
    /// unknown coefficients, it takes the one with the largest multiplier. It is `None` if the
    /// equation holds no coefficient.
    fn new(equations: &Equations<T>, i: usize, weights: &DVector<T>) -> Option<Self> {
        let Equations { rows, scales, values } = equations;
        let size = |k: usize| rows[(i, k)].abs();
        let spreads_more = |a: usize, b: usize| match weights[a].is_zero() && weights[b].is_zero() {
            true => size(a) > size(b),
            false => size(a) * weights[b] > size(b) * weights[a],
        };
        let pivot = (0..rows.ncols())
            .filter(|&k| size(k) > scales[(i, k)] * DIVISIBLE.get())
            .reduce(|best, k| if spreads_more(k, best) { k } else { best })?;
        let ratio = |k: usize, _| rows[(i, skipping(pivot, k))] / rows[(i, pivot)];
        let ratios = pool::tabulate(Dyn(rows.ncols() - 1), U1, ratio);
        Some(Self { pivot, value: values[i] / rows[(i, pivot)], ratios })
    }

    /// Eliminates the pivot's column from a matrix that has a column for each coefficient. Each
    /// remaining entry becomes `entry(itself, the pivot's entry in its row, ratio)`.
    fn combine(&self, matrix: &DMatrix<T>, entry: impl Fn(T, T, T) -> T) -> Scratch<T, Dyn, Dyn> {
        pool::tabulate(Dyn(matrix.nrows()), Dyn(self.ratios.nrows()), |row, k| {
            entry(matrix[(row, skipping(self.pivot, k))], matrix[(row, self.pivot)], self.ratios[k])
        })
    }

    /// The slope of `matrix δ` against the coefficients that are left.
    fn substitute(&self, matrix: &DMatrix<T>) -> Scratch<T, Dyn, Dyn> {
        self.combine(matrix, |own, pivot, ratio| kernel::difference_or_zero(own, pivot * ratio))
    }

    /// The size of the terms summed in each entry of `substitute`, given the matrix's `scales`.
    fn scales(&self, scales: &DMatrix<T>) -> Scratch<T, Dyn, Dyn> {
        self.combine(scales, |own, pivot, ratio| own + pivot * ratio.abs())
    }
}

/// The index that the coefficient `k` of those left had before.
fn skipping(pivot: usize, k: usize) -> usize {
    k + usize::from(k >= pivot)
}

impl<T: Float> Augmented<T> {
    /// Imposes the exact equation `i` on the rows, the evidence and the other `equations`. It is
    /// `None` if the equation holds no coefficient.
    pub(super) fn constrain(&mut self, equations: &mut Equations<T>, i: usize) -> Option<()> {
        let solved = Solved::new(equations, i, &self.evidence.weights())?;
        let (Solved { pivot, value, .. }, Equations { rows, scales, values }) =
            (&solved, equations);

        self.log -= rows[(i, *pivot)].abs().ln();
        self.offset.axpy(*value, &self.reach.column(*pivot), T::one());
        self.reach = solved.substitute(&self.reach);
        self.origin = solved.substitute(&self.origin);
        self.substitute_in_evidence(&solved);

        values.axpy(-*value, &rows.column(*pivot), T::one());
        (*rows, *scales) = (solved.substitute(rows), solved.scales(scales));
        Some(())
    }

    /// Makes the evidence triangular again. One equation is then left over, and its misfit counts.
    fn substitute_in_evidence(&mut self, solved: &Solved<T>) {
        let left = InformationArray::none(Dyn(solved.ratios.nrows()));
        let old = core::mem::replace(&mut self.evidence, left);
        let mut rows = solved.substitute(&kernel::transpose(&old.root));
        let scales = solved
            .scales(&pool::resized::<_, _, _, Dyn, Dyn>(&kernel::transpose(&old.weights()).0));
        // If a coefficient's whole column has cancelled to rounding, no reading has observed that
        // direction.
        for (mut column, &scales) in rows.column_iter_mut().zip(scales.iter()) {
            if column.iter().all(|entry| entry.abs() < scales * DIVISIBLE.get()) {
                column.iter_mut().for_each(|entry| *entry = kernel::without_value(*entry));
            }
        }
        for j in 0..rows.nrows() {
            let value = old.values[j] - old.root[(solved.pivot, j)] * solved.value;
            let misfit = self.evidence.add(|k| rows[(j, k)], value).misfit;
            self.log -= misfit * misfit * T::of(0.5);
        }
    }
}

//! Deciding whether a small number is only rounding error, by the thresholds of
//! [`tolerance`](crate::tolerance). A number's *scale* is the size of the terms that it was summed
//! from.

use nalgebra::{Dyn, U1};

use super::isa::shared;
use super::{
    BAND, Isa, Kernel, Lanes, Ldl, RowOp, Rows, SMALL, Shared, is_unrolled, rolled, rolled_if,
};
use crate::pool::{Scratch, copy, tabulate, zeros};
use crate::tolerance::{ACCUMULATED_ROUNDING, ALWAYS_TRUSTED_INNOVATION, TRUSTED_INNOVATION};
use crate::{Float, Matrix, Size, Vector, apart};

/// Whether an innovation `variance`, of which `noise` is sensor noise, has too few digits left to
/// use, given its scale `scales`.
///
/// It normally needs about six digits in `f64`. But its error reaches a state only in proportion to
/// the fraction of that state's variance that the reading has `explained`. So fewer will do if the
/// noise is itself above rounding error, which shows that the variance is real.
pub fn is_lost<T: Float>(
    variance: T,
    noise: T,
    scales: T,
    explained: impl Iterator<Item = T>,
) -> bool {
    let spreads = explained.fold(
        if noise > scales * ACCUMULATED_ROUNDING.get() { T::zero() } else { T::one() },
        T::max,
    );
    variance
        <= scales
            * (super::root(spreads) * TRUSTED_INNOVATION.get()).min(ALWAYS_TRUSTED_INNOVATION.get())
}

/// Zero, with the derivatives of `number`.
#[inline(always)]
pub fn without_value<T: Float>(number: T) -> T {
    if T::NATIVE { T::zero() } else { number - T::from_bare(number.bare()) }
}

/// `number`, or zero if it is only rounding error compared with `scales`.
#[inline(always)]
pub fn unless_cancelled<T: Float>(number: T, scales: T) -> T {
    if number.abs() < scales * ACCUMULATED_ROUNDING.get() { without_value(number) } else { number }
}

/// `a - b`, or zero if it cancels.
#[inline(always)]
pub fn difference_or_zero<T: Float>(a: T, b: T) -> T {
    unless_cancelled(a - b, a.abs() + b.abs())
}

/// `|A|`, entry by entry. `|A| |B|` gives the scale of each entry of `A B`.
pub fn magnitudes<T: Float, R: Size, C: Size>(matrix: &Matrix<T, R, C>) -> Scratch<T, R, C> {
    apart!({
        let mut result = copy(matrix);
        let entries = result.as_mut_slice();
        rolled(0..entries.len()).for_each(|at| entries[at] = entries[at].abs());
        result
    })
}

/// Sets to zero each entry that is below the fraction `share` of its scale.
pub fn drop_cancelled<T: Float, R: Size, C: Size>(
    matrix: &mut Matrix<T, R, C>,
    scales: &Matrix<T, R, C>,
    share: T,
) {
    let (entries, scales) = (matrix.as_mut_slice(), scales.as_slice());
    for at in rolled(0..entries.len()) {
        if entries[at].abs() < scales[at] * share {
            entries[at] = without_value(entries[at]);
        }
    }
}

/// `Σⱼ Aᵢⱼ²` for each row: the variances that a root gives.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn row_squares<T: Float, R: Size, C: Size>(matrix: &Matrix<T, R, C>) -> Scratch<T, R> {
    apart!({ weighted_squares(Shared, matrix, |_| T::one()) })
}

/// `Σⱼ Aᵢⱼ² weight(j)` for each row.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn weighted_squares<K: Isa, T: Float, R: Size, C: Size>(
    isa: K,
    matrix: &Matrix<T, R, C>,
    weight: impl Fn(usize) -> T,
) -> Scratch<T, R> {
    let (rows, columns) = matrix.shape_generic();
    let mut sums = zeros::<T, _, _>(rows, U1);
    if const { is_unrolled::<K, R>() } {
        T::cover(
            isa,
            Rows { first: 0, len: rows },
            &mut Squares { matrix, weight, sums: &mut sums },
        );
        return sums;
    }
    let weights = tabulate(columns, U1, |j, _| weight(j));
    let (matrix, weights) = (matrix.as_slice(), weights.as_slice());
    shared(AnySquares { matrix, weights, sums: sums.as_mut_slice() });
    sums
}

/// [`weighted_squares`], as all sizes share it.
struct AnySquares<'a, T> {
    matrix: &'a [T],
    weights: &'a [T],
    sums: &'a mut [T],
}

impl<T: Float> Kernel for AnySquares<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(self, isa: K) {
        let Self { matrix, weights, sums } = self;
        for (weights, first) in weights.chunks(BAND).zip((0..).step_by(BAND)) {
            let (rows, matrix) =
                (Rows { first: 0, len: Dyn(sums.len()) }, &matrix[first * sums.len()..]);
            T::cover(isa, rows, &mut AnySquares { matrix, weights, sums });
        }
    }
}

impl<T: Float> RowOp<T> for AnySquares<'_, T> {
    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let mut sum = V::load(token, self.sums, row);
        for (j, &weight) in self.weights.iter().enumerate() {
            let entry = V::load(token, self.matrix, row + j * self.sums.len());
            sum = sum.plus_product(entry.times(V::splat(token, weight)), entry);
        }
        sum.store(self.sums, row);
    }
}

struct Squares<'a, T: Float, R: Size, C: Size, W> {
    matrix: &'a Matrix<T, R, C>,
    weight: W,
    sums: &'a mut Vector<T, R>,
}

impl<T: Float, R: Size, C: Size, W: Fn(usize) -> T> RowOp<T> for Squares<'_, T, R, C, W> {
    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let ((rows, columns), mut sum) = (self.matrix.shape(), V::splat(token, -T::zero()));
        for j in rolled_if(columns > SMALL, 0..columns) {
            let entry = V::load(token, self.matrix.as_slice(), row + j * rows);
            sum = sum.plus_product(entry.times(V::splat(token, (self.weight)(j))), entry);
        }
        sum.store(self.sums.as_mut_slice(), row);
    }
}

/// Sets to zero each row of a root whose variance is below `floor(row)`. A floor that has
/// overflowed says nothing, and its row stays.
pub fn drop_rows<T: Float, R: Size, C: Size>(
    root: &mut Matrix<T, R, C>,
    floor: impl Fn(usize) -> T,
) {
    let variances = row_squares(root);
    let is_below = |variance: T, floor: T| variance < floor && floor.is_finite();
    for i in rolled(0..variances.nrows()).filter(|&i| is_below(variances[i], floor(i))) {
        rolled(0..root.ncols()).for_each(|j| root[(i, j)] = without_value(root[(i, j)]));
    }
}

impl<T: Float, M: Size> Ldl<T, M> {
    /// Whether each nonzero pivot is above the fraction `share` of its scale, given the `scales` of
    /// the diagonal of `S`.
    ///
    /// Pivot `j` is what is left of component `j` once `Lⱼₖ` times each earlier one is subtracted,
    /// so its scale includes theirs: `tⱼ = scales(j) + Σ Lⱼₖ² tₖ`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn keeps(&self, scales: &Vector<T, M>, share: T) -> bool {
        let (m, lower) = (self.pivots.nrows(), self.lower.as_slice());
        let mut floors = tabulate(scales.shape_generic().0, U1, |j, _| scales[j] * share);
        let mut all = m <= Self::SHORT || self.compounded_apart(&floors) < T::one();
        for k in rolled(0..m) {
            let floor = floors[k];
            all &= (self.pivots[k] > floor) | self.pivots[k].is_zero();
            for j in rolled(0..m) {
                if j > k {
                    floors[j] += lower[j + k * m] * floor * lower[j + k * m];
                }
            }
        }
        all
    }

    /// Up to this many components, the scales of `keeps` estimate the rounding error well enough.
    /// Beyond it, errors can compound, and a further test is made.
    pub const SHORT: usize = 12;

    /// Estimates the largest fraction of a pivot that errors with the variances `floors` can reach,
    /// when the entries of `L` line up so that `L⁻¹` grows exponentially. Each error takes the sign
    /// that adds to those before it, as in a condition estimator. It never overestimates.
    #[inline(always)]
    pub(super) fn compounded(&self, floors: &Vector<T, M>) -> T {
        let (m, lower) = (self.pivots.nrows(), self.lower.as_slice());
        let (mut sums, mut worst) = (zeros::<T, _, _>(floors.shape_generic().0, U1), T::zero());
        for k in rolled(0..m).filter(|&k| self.pivots[k] > T::zero()) {
            let error = sums[k] + super::root(floors[k]).copysign(sums[k]);
            worst = worst.max(error / self.pivots[k] * error);
            // Only the later sums are read again, but a whole column is the quicker loop.
            let column = &lower[k * m..][..m];
            for i in rolled(0..m) {
                sums[i] -= column[i] * error;
            }
        }
        worst / crate::scalar::of_count(m)
    }

    /// `compounded`, compiled out of line.
    #[inline(never)]
    pub(super) fn compounded_apart(&self, floors: &Vector<T, M>) -> T {
        self.compounded(floors)
    }
}

#[test]
fn a_difference_is_zero_only_beside_its_terms() {
    for unit in [1e-100, 1.0, 1e100] {
        assert_eq!(difference_or_zero((0.1 + 0.2) * unit, 0.3 * unit), 0.0);
        assert_ne!(difference_or_zero(0.300_000_001 * unit, 0.3 * unit), 0.0);
    }
}

#[cfg(feature = "autodiff")]
#[test]
fn dropping_a_value_keeps_its_derivative() {
    let rounding = crate::scalar::Dual::<f64, 1>::seeded(1e-17, |_| 2.0);
    let dropped = unless_cancelled(rounding, crate::Number::of(1.0));
    assert_eq!((dropped.primal(), dropped.partial(0)), (0.0, 2.0));
}

//! A covariance as `L D Lᵀ`, where `L` has ones on its diagonal, with no square roots.
//!
//! The algorithms are in Bierman, *Factorization Methods for Discrete Sequential Estimation*,
//! chapters 5 and 6. His `U D Uᵀ` is the same with the states in reverse order. *Packed* factors
//! are one lower-triangular matrix, with `D` in the place of the ones.
//!
//! Each kernel is compiled once for a number of states, and all sensors share it.

use core::hint::black_box;
use core::ops::Range;

use nalgebra::U1;

use super::{COMPACT, SMALL, rolled, rolled_if, root, without_value};
use crate::pool::{Scratch, copy, stale, zeros};
use crate::tolerance::negligible;
use crate::{Float, Matrix, Size, Vector};

/// Up to this many states, an update is unrolled, which spends some flash to save time.
const UNROLLED_UPDATE: usize = 9;

/// Runs `body` on a `range` of indices below the size `N`. The loop is fully unrolled if that size
/// is fixed and at most `MOST`. Otherwise, on a microcontroller, it is not unrolled at all.
#[inline(always)]
fn each_to<const MOST: usize, N: Size>(range: Range<usize>, mut body: impl FnMut(usize)) {
    if const { matches!(N::FIXED, Some(size) if size <= MOST) } {
        macro_rules! unrolled {
            ($($i:literal)*) => { $(if $i < MOST && range.contains(&$i) { body($i) })* };
        }
        const { assert!(MOST <= 9) };
        unrolled!(0 1 2 3 4 5 6 7 8);
        return;
    }
    for i in range {
        if COMPACT {
            black_box(());
        }
        body(i);
    }
}

/// A `for` loop by [`each_to`], which is unrolled up to the limit given or else [`SMALL`].
macro_rules! each {
    ($size:ident: $($rest:tt)*) => { each!($size <= SMALL: $($rest)*) };
    ($size:ident <= $most:ident: for $i:ident in $range:expr => $body:block) => {
        each_to::<$most, $size>($range, #[inline(always)] |$i| $body)
    };
}

/// The covariance `L D Lᵀ`.
#[derive(Clone, Debug)]
pub struct UnitFactors<T: Float, N: Size> {
    /// `L`. An update can leave some of its diagonal other than one.
    pub lower: Scratch<T, N, N>,
    /// `D`.
    pub weights: Scratch<T, N>,
}

impl<T: Float, N: Size> UnitFactors<T, N> {
    /// A copy of the `packed` factors. Call [`unpack`](Self::unpack) only once the copy is in its
    /// final place, since moving it after that would copy it again.
    #[inline(always)]
    pub fn copy_of(packed: &Matrix<T, N, N>) -> Self {
        Self { lower: copy(packed), weights: stale(packed.shape_generic().0, U1) }
    }

    /// Takes `D` from the diagonal, and leaves ones.
    #[inline(never)]
    pub fn unpack(&mut self) {
        for j in 0..self.weights.nrows() {
            self.weights[j] = core::mem::replace(&mut self.lower[(j, j)], T::one());
        }
    }

    /// Writes the packed factors over `lower`. Returns whether they are finite.
    #[inline(always)]
    pub fn pack(&mut self) -> bool {
        let (n, Self { lower, weights }) = (self.weights.nrows(), self);
        // A product with zero is NaN for a value that is not finite, and otherwise zero.
        let (mut is_unit, mut excess) = (true, T::zero());
        each!(N: for j in 0..n => {
            is_unit &= lower[(j, j)] == T::one();
            each!(N: for i in j + 1..n => { excess += lower[(i, j)] * T::zero() });
        });
        if is_unit {
            each!(N: for j in 0..n => { lower[(j, j)] = weights[j] });
        } else {
            let mut rows = zeros(lower.shape_generic().0, lower.shape_generic().0);
            for at in rolled(0..n * n) {
                rows[(at / n, at % n)] = core::mem::replace(&mut lower[at], T::zero());
            }
            weighted_gram_schmidt(&mut rows, weights, lower);
        }
        excess.is_finite()
    }

    /// The diagonal of the covariance.
    #[inline(never)]
    pub fn variances(&self) -> Scratch<T, N> {
        let (n, mut sums) = (self.weights.nrows(), zeros(self.weights.shape_generic().0, U1));
        for j in rolled_if(n > UNROLLED_UPDATE, 0..n) {
            let (column, weight) = (&self.lower.as_slice()[j * n..][..n], self.weights[j]);
            each!(N: for i in j..n => { sums[i] += column[i] * weight * column[i] });
        }
        sums
    }

    /// Writes the rows of `A L` to `rows`, one after another, given the entries of `A` by columns.
    #[inline(never)]
    pub fn premultiply(&self, matrix: &[T], rows: &mut [T]) {
        let (n, lower) = (self.weights.nrows(), self.lower.as_slice());
        let (m, mut given) = (rows.len() / n, stale(self.weights.shape_generic().0, U1));
        for i in rolled(0..m) {
            let (row, entries) = (&mut rows[i * n..][..n], &matrix[i..][..(n - 1) * m + 1]);
            (0..n).for_each(|j| given[j] = entries[j * m]);
            each!(N: for j in 0..n => {
                let (column, mut sum) = (&lower[j * n..][..n], given[j] * lower[j * n + j]);
                each!(N: for k in j + 1..n => { sum += given[k] * column[k] });
                row[j] = sum;
            });
        }
    }

    /// The variance of `row z`, where `z` has the covariance `D`.
    #[inline(never)]
    pub fn variance_of(&self, row: &[T]) -> T {
        let terms = row[..self.weights.nrows()].iter().zip(self.weights.as_slice());
        terms.fold(-T::zero(), |sum, (&entry, &weight)| sum + entry * weight * entry)
    }

    /// Bierman's update by the reading `y = row z + w`, where `x = L z` and `w` has the variance
    /// `noise`. Returns the gain `K`.
    ///
    /// The components of the reading that are still to come are updated like further states. Their
    /// rows are in `later`. `gains` comes as their coefficients on `w`, and leaves as their gains
    /// on `y`. From the last column to the first, with `α` the variance that `y` has from `w` and
    /// the columns so far:
    ///
    /// ```text
    /// α⁺ = α + Dⱼ rowⱼ²        K ← (α K + Dⱼ rowⱼ Lⱼ) / α⁺
    /// Dⱼ ← Dⱼ α / α⁺           Lⱼ ← Lⱼ - rowⱼ K
    /// ```
    #[inline(never)]
    pub fn condition(
        &mut self,
        (row, noise): (&[T], T),
        (later, gains): (&mut [T], &mut [T]),
    ) -> Scratch<T, N> {
        let (n, Self { lower, weights }) = (self.weights.nrows(), self);
        let (row, prior, least) = (&row[..n], weights.clone(), T::of(T::MIN_POSITIVE));
        let [mut gain, mut kept, mut pull] = [prior.clone(), prior.clone(), prior.clone()];
        let sweep = |entry: &mut T, gain: &mut T, [slope, kept, pull]: [T; 3]| {
            (*entry, *gain) = (*entry - slope * *gain, *gain * kept + *entry * pull);
        };
        let (mut before, mut may_underflow) = (noise, false);
        each!(N <= UNROLLED_UPDATE: for back in 0..n => {
            let j = n - 1 - back;
            let (column, cross) = (&mut lower.as_mut_slice()[j * n..][..n], row[j] * prior[j]);
            let after = before + cross * row[j];
            // A variance that underflows counts as zero.
            (kept[j], pull[j], before) = match after < least {
                true => (T::one(), T::zero(), T::zero()),
                false => (before / after, cross / after, after),
            };
            each!(N <= UNROLLED_UPDATE: for i in j + 1..n => {
                sweep(&mut column[i], &mut gain[i], [row[j], kept[j], pull[j]]);
            });
            (gain[j], weights[j]) = (column[j] * pull[j], prior[j] * kept[j]);
            may_underflow |= weights[j] < least || kept[j] < least;
        });
        for k in rolled(0..gains.len()) {
            let (other, mut gain) = (&mut later[k * n..][..n], gains[k]);
            (0..n).rev().for_each(|j| sweep(&mut other[j], &mut gain, [row[j], kept[j], pull[j]]));
            gains[k] = gain;
        }
        if may_underflow {
            let columns = [lower.as_mut_slice(), later];
            shrink_instead((weights.as_mut_slice(), prior.as_slice()), (row, noise), columns);
        }
        gain
    }
}

/// Restores the `prior` value of each weight that underflowed in an update, and shrinks its column
/// of `L` and of the `later` rows instead. Such a weight can still matter if that column has large
/// entries.
#[cold]
#[inline(never)]
fn shrink_instead<T: Float>(
    (weights, prior): (&mut [T], &[T]),
    (row, noise): (&[T], T),
    [lower, later]: [&mut [T]; 2],
) {
    let (n, least, mut before) = (row.len(), T::of(T::MIN_POSITIVE), noise);
    for j in rolled(0..n).map(|back| n - 1 - back) {
        let after = before + row[j] * prior[j] * row[j];
        if before >= least && after > before && weights[j].min(before / after) < least {
            let share = before.sqrt() / after.sqrt();
            rolled(j * n..(j + 1) * n).for_each(|at| lower[at] *= share);
            rolled(0..later.len() / n).for_each(|k| later[k * n + j] *= share);
            weights[j] = prior[j];
        }
        before = if after < least { T::zero() } else { after };
    }
}

/// Thornton's modified weighted Gram-Schmidt: the packed factors of `A W Aᵀ + G Gᵀ`.
///
/// The columns of `rows` are the rows of `A`, and are used up. `factors` comes as the
/// lower-triangular `G`. Each row in turn is taken off the later ones, until they are uncorrelated
/// with it. How much was taken is `L`, and the variance that is left is `D`.
#[inline(never)]
pub fn weighted_gram_schmidt<T: Float, N: Size, M: Size>(
    rows: &mut Matrix<T, N, M>,
    weights: &Vector<T, N>,
    factors: &mut Matrix<T, M, M>,
) {
    let ((n, m), mut weighted) = (rows.shape(), copy(weights));
    let (rows, factors) = (rows.as_mut_slice(), factors.as_mut_slice());
    each!(M: for i in 0..m => {
        let (row, later) = rows[i * n..].split_at_mut(n);
        // The columns of `G` that are reached so far have moved above the diagonal, to make room.
        let (column, rest) = factors[i * m..].split_at_mut(m);
        let mut pivot = -T::zero();
        for j in 0..n {
            weighted[j] = row[j] * weights[j];
            pivot += weighted[j] * row[j];
        }
        each!(M: for j in 0..i + 1 => { pivot += column[j] * column[j] });
        // A pivot that underflows counts as zero, and nothing is subtracted for it.
        let is_zero = pivot < T::of(T::MIN_POSITIVE);
        each!(M: for k in i + 1..m => {
            let (other, noise) =
                (&mut later[(k - i - 1) * n..][..n], &mut rest[(k - i - 1) * m..][..m]);
            let mut covariance = -T::zero();
            noise[i] = column[k];
            (0..n).for_each(|j| covariance += weighted[j] * other[j]);
            each!(M: for j in 0..i + 1 => { covariance += column[j] * noise[j] });
            let ratio = if is_zero { T::zero() } else { covariance / pivot };
            (0..n).for_each(|j| other[j] -= ratio * row[j]);
            each!(M: for j in 0..i + 1 => { noise[j] -= ratio * column[j] });
            // If the variance explained in the later row overflows, this makes that row's pivot
            // NaN.
            (column[k], noise[k]) = (ratio, noise[k] + ratio * covariance * T::zero());
        });
        each!(M: for j in 0..i => { column[j] = T::zero() });
        column[i] = if is_zero { without_value(pivot) } else { pivot };
    });
}

/// Entry `(i, j)`, where `i ≥ j`, of the covariance whose factors of `n` rows are `packed`.
#[inline(never)]
pub fn packed_entry<T: Float>(packed: &[T], n: usize, (i, j): (usize, usize)) -> T {
    rolled(0..j + 1).fold(T::zero(), |sum, k| {
        let column = &packed[k * n..];
        let unit = |row: usize| if row == k { T::one() } else { column[row] };
        sum + unit(i) * column[k] * unit(j)
    })
}

/// Finds `A` and a diagonal `W` such that `A W Aᵀ` is `covariance`, which must be semidefinite up
/// to rounding. `rows` and `weights` must start as zeros. The rows of `A` are written one after
/// another, and `left` is workspace for a vector.
///
/// Each pivot is the state with the largest fraction of its variance left, so the choice does not
/// depend on units.
#[inline(never)]
pub fn pivoted_rows<T: Float>(covariance: &[T], rows: &mut [T], [weights, left]: [&mut [T]; 2]) {
    let n = weights.len();
    let (left, own) = (&mut left[..n], |i: usize| covariance[i * n + i]);
    let rounding = |i: usize| own(i) * negligible(n) + T::of(T::MIN_POSITIVE);
    rolled(0..n).for_each(|i| left[i] = own(i));
    for k in rolled(0..n) {
        let (mut best, mut share) = (n, T::zero());
        for i in rolled(0..n) {
            if left[i] > rounding(i) && left[i] > own(i) * share {
                (best, share) = (i, left[i] / own(i));
            }
        }
        let Some(&pivot) = left.get(best) else { return };
        for i in rolled(0..n) {
            let taken = |sum, j| sum - rows[i * n + j] * weights[j] * rows[best * n + j];
            let entry = rolled(0..k).fold(covariance[i.min(best) * n + i.max(best)], taken);
            // Clamp the entry, so that it explains no more variance than the state has left.
            let most = root(left[i].max(T::zero()) + rounding(i)) * root(pivot);
            let entry = entry.max(-most).min(most);
            if i != best && left[i] > -own(i) {
                (rows[i * n + k], left[i]) = (entry / pivot, left[i] - entry / pivot * entry);
            }
        }
        // A negative `left` marks a state that has been a pivot.
        (rows[best * n + k], left[best], weights[k]) = (T::one(), -own(best), pivot);
    }
}

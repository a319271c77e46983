//! Lower-triangular square roots: finding them, and adding to them.

use nalgebra::{Dyn, U1};

use super::{
    Isa, Kernel, Lanes, Ldl, Mask, RowOp, Rows, SMALL, Shared, launch, outlined, pivoted_cholesky,
    rolled, rolled_if,
};
use crate::pool::{Scratch, copy, tabulate, zeros};
use crate::tolerance::{ACCUMULATED_ROUNDING, negligible};
use crate::{Float, Matrix, Size, apart};

/// A lower-triangular `L` with `L Lᵀ = P`, for a `P` that is semidefinite up to rounding.
///
/// Directions whose variance is rounding error, of either sign, get none.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn cholesky<K: Isa, T: Float, N: Size>(
    isa: K,
    covariance: &Matrix<T, N, N>,
) -> Scratch<T, N, N> {
    apart!(!K::INLINE, {
        match definite_cholesky(isa, covariance) {
            Some(factor) => factor,
            None => outlined(|| pivoted_cholesky(covariance, |i| covariance[(i, i)].abs())),
        }
    })
}

/// The Cholesky factor, or `None` unless every pivot is finite and clearly above rounding error. It
/// reads only the lower triangle.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn definite_cholesky<K: Isa, T: Float, N: Size>(
    isa: K,
    covariance: &Matrix<T, N, N>,
) -> Option<Scratch<T, N, N>> {
    apart!(!K::INLINE, {
        let mut factors = Ldl::zeros(covariance.shape_generic().0);
        factor_definite(isa, &mut factors, &mut copy(covariance))?;
        Some(super::scale_columns(
            isa,
            &factors.lower,
            #[inline(always)]
            |j| factors.pivots[j].sqrt(),
        ))
    })
}

/// Whether `covariance` is positive definite beyond rounding error. It overwrites `covariance`.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn is_definite<T: Float, N: Size>(covariance: &mut Matrix<T, N, N>) -> bool {
    let factors = &mut Ldl::zeros(covariance.shape_generic().0);
    // At these sizes the inlined factorisation fits in registers, and takes no stack.
    if const { super::COMPACT && matches!(N::FIXED, Some(..=SMALL)) } {
        return factor_definite(super::Baseline, factors, covariance).is_some();
    }
    factor_definite(Shared, factors, covariance).is_some()
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn factor_definite<K: Isa, T: Float, N: Size>(
    isa: K,
    factors: &mut Ldl<T, N>,
    covariance: &mut Matrix<T, N, N>,
) -> Option<()> {
    let variances = tabulate(covariance.shape_generic().0, U1, |i, _| covariance[(i, i)]);
    let share = ACCUMULATED_ROUNDING.get::<T>().max(negligible(covariance.nrows()));
    factors.keep(isa, covariance, (variances, share), Mask::Required).map(drop)
}

/// Replaces `L` by the lower-triangular root of `L Lᵀ + B Bᵀ`: the QR of `[L B]ᵀ`, skipping the
/// zeros of `L`. The diagonal of `L` must not be negative, and stays so.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn qr_update<K: Isa, T: Float, M: Size, C: Size>(
    isa: K,
    factor: &mut Matrix<T, M, M>,
    mut block: Scratch<T, M, C>,
) {
    let (m, mut pivot_row) = (factor.nrows(), zeros(block.shape_generic().1, U1));
    launch(
        isa,
        QrUpdate {
            factor: factor.as_mut_slice(),
            block: block.as_mut_slice(),
            pivot_row: pivot_row.as_mut_slice(),
            m,
        },
    );
}

/// Empties column `j` of `L` into the later ones. `L Lᵀ` changes in row and column `j` alone.
pub fn clear_column<T: Float, M: Size>(factor: &mut Matrix<T, M, M>, j: usize) {
    let m = factor.nrows();
    empty_column(factor.as_mut_slice(), m, j);
}

/// [`clear_column`] on the entries of a factor with `m` rows. Givens rotations move the column into
/// each later one in turn.
#[inline(never)]
pub fn empty_column<T: Float>(factor: &mut [T], m: usize, j: usize) {
    let (column, later) = factor[j * m..].split_at_mut(m);
    for k in rolled(j + 1..m) {
        let (other, entry) = (&mut later[(k - j - 1) * m..][..m], column[k]);
        // A square that underflows would make the rotation inexact, so it counts as zero.
        if entry * entry < T::of(T::MIN_POSITIVE) {
            continue;
        }
        let length = (other[k] * other[k] + entry * entry).sqrt();
        let (cosine, sine) = (other[k] / length, entry / length);
        for i in rolled(k..m) {
            (other[i], column[i]) =
                (cosine * other[i] + sine * column[i], cosine * column[i] - sine * other[i]);
        }
    }
    column.fill(T::zero());
}

/// Whether `pivot` is rounding error beside the rest of row `i`.
#[inline(always)]
pub fn is_dependent<T: Float, M: Size>(factor: &Matrix<T, M, M>, i: usize, pivot: T) -> bool {
    let longest = rolled(0..i).fold(T::zero(), |longest, j| longest.max(factor[(i, j)].abs()));
    pivot <= longest * negligible(4 * factor.nrows()) + T::of(T::MIN_POSITIVE).sqrt()
}

/// Clears the columns whose pivots are rounding error, so that substitution can skip them.
/// Returns whether there were any.
pub fn tidy<T: Float, M: Size>(factor: &mut Matrix<T, M, M>) -> bool {
    let mut singular = false;
    for j in rolled(0..factor.nrows()) {
        if is_dependent(factor, j, factor[(j, j)]) {
            clear_column(factor, j);
            singular = true;
        }
    }
    singular
}

/// `X L⁻¹`, for an `L` whose zero pivots have empty columns.
pub fn divide_by_root<T: Float, R: Size, M: Size>(
    x: &Matrix<T, R, M>,
    factor: &Matrix<T, M, M>,
) -> Scratch<T, R, M> {
    let mut x = super::scale_columns(Shared, x, |j| super::inverse_or_zero(factor[(j, j)]));
    as_ldl(Shared, factor).recombine_columns(Shared, &mut x);
    x
}

/// The lower-triangular root of `B Bᵀ`.
#[inline]
pub fn triangular<T: Float, M: Size, C: Size>(block: Scratch<T, M, C>) -> Scratch<T, M, M> {
    let mut factor = zeros(block.shape_generic().0, block.shape_generic().0);
    qr_update(Shared, &mut factor, block);
    factor
}

/// `L Lᵀ` as an [`Ldl`], for an `L` whose zero pivots have empty columns.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn as_ldl<K: Isa, T: Float, M: Size>(isa: K, factor: &Matrix<T, M, M>) -> Ldl<T, M> {
    apart!(!K::INLINE, {
        let m = factor.shape_generic().0;
        let mut lower =
            super::scale_columns(isa, factor, |j| super::inverse_or_zero(factor[(j, j)]));
        rolled_if(m.value() > SMALL, 0..m.value()).for_each(|j| lower[(j, j)] = T::one());
        Ldl { lower, pivots: tabulate(m, U1, |j, _| factor[(j, j)] * factor[(j, j)]) }
    })
}

struct QrUpdate<'a, T> {
    factor: &'a mut [T],
    block: &'a mut [T],
    pivot_row: &'a mut [T],
    m: usize,
}

impl<T: Float> Kernel for QrUpdate<'_, T> {
    type Output = ();

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn run<K: Isa>(self, isa: K) {
        let Self { factor, block, pivot_row, m } = self;
        for i in 0..m {
            let column = &mut factor[i * m..(i + 1) * m];
            let mut squares = -T::zero();
            for (j, entry) in pivot_row.iter_mut().enumerate() {
                *entry = block[i + j * m];
                squares += *entry * *entry;
            }
            // A sum of squares that underflows would make the reflection inexact, so it counts as
            // zero.
            if squares < T::of(T::MIN_POSITIVE) {
                continue;
            }
            let pivot = column[i];
            let length = (squares + pivot * pivot).sqrt();
            let mut reflect = Reflect {
                column,
                block,
                pivot_row,
                pivot,
                per_length: length.recip(),
                per_sum: (pivot + length).recip(),
            };
            T::cover(isa, Rows { first: i + 1, len: Dyn(m) }, &mut reflect);
            for (row, entry) in column.iter_mut().enumerate() {
                if row <= i {
                    *entry = if row == i { length } else { T::zero() };
                }
            }
        }
    }
}

/// The Householder reflection that takes `[pivot, pivot_row]` to `[length, 0]`, on
/// `[column, block]`.
struct Reflect<'a, T> {
    column: &'a mut [T],
    block: &'a mut [T],
    pivot_row: &'a [T],
    pivot: T,
    per_length: T,
    per_sum: T,
}

impl<T: Float> RowOp<T> for Reflect<'_, T> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let m = self.column.len();
        let old = V::load(token, self.column, row);
        let mut dot = old.times(V::splat(token, self.pivot));
        for (j, &entry) in self.pivot_row.iter().enumerate() {
            dot = dot.plus_product(V::load(token, self.block, row + j * m), V::splat(token, entry));
        }
        let new = dot.times(V::splat(token, self.per_length));
        new.store(self.column, row);
        let shift = old.plus(new).times(V::splat(token, -self.per_sum));
        for (j, &entry) in self.pivot_row.iter().enumerate() {
            let at = row + j * m;
            V::load(token, self.block, at)
                .plus_product(shift, V::splat(token, entry))
                .store(self.block, at);
        }
    }
}

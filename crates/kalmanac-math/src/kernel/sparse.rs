//! Products with a large matrix that is mostly zeros, as those of seasons and stacked blocks are.
//!
//! The zeros are found by scanning the matrix, which costs less than the rest of a step that is
//! quadratic in the number of states. So a model need not declare them, and they may move from step
//! to step.

use nalgebra::Dyn;

use super::isa::shared;
use super::select::add_multiple;
use super::{COMPACT, Isa, Kernel, Lanes, RowOp, Rows, mirror, product, transpose, transposed};
use crate::pool::{Scratch, copy, zeros};
use crate::{Float, Matrix, Size};

/// With up to this many states, a cubic step is quicker than a search for its structure.
const FEW_STATES: usize = 12;

/// A matrix is sparse if at most one in this many of its entries is not zero. A dense product does
/// about that many multiplications in the time of a sparse one.
const SPARSITY: usize = 4;

/// The entries that one word has a bit for.
const WORD: usize = u64::BITS as usize;

/// Whether a step at the size `N`, on the instruction set `K`, ever looks for structure.
pub const fn may_be_large<K: Isa, N: Size>() -> bool {
    !K::INLINE && !COMPACT && !matches!(N::FIXED, Some(..=FEW_STATES))
}

/// Whether a step on this many `states` looks for structure.
#[inline(always)]
pub fn is_large(states: usize) -> bool {
    states > FEW_STATES
}

/// Whether `A` has many columns, and few entries that are not zero.
#[inline(always)]
pub fn is_sparse<T: Float, M: Size, N: Size>(a: &Matrix<T, M, N>) -> bool {
    is_large(a.ncols()) && shared(Count { entries: a.as_slice(), most: a.len() / SPARSITY })
}

/// `X Aᵀ`, with no work for the zeros of an `A` that [`is_sparse`].
#[inline(always)]
pub fn times_transpose<K: Isa, T: Float, R: Size, M: Size, N: Size>(
    isa: K,
    x: &Matrix<T, R, N>,
    a: &Matrix<T, M, N>,
) -> Scratch<T, R, M> {
    if const { may_be_large::<K, N>() } && is_sparse(a) {
        return by_entries(x, a);
    }
    product(isa, x, transposed(a))
}

/// `base + A P Aᵀ`, for an `A` that [`is_sparse`] and an exactly symmetric `P`.
pub(super) fn congruence<T: Float, M: Size, N: Size>(
    a: &Matrix<T, M, N>,
    p: &Matrix<T, N, N>,
    base: Option<&Matrix<T, M, M>>,
) -> Scratch<T, M, M> {
    let (moved, m) = (transpose(&by_entries(p, a)), a.shape_generic().0);
    let mut sum = base.map_or_else(|| zeros(m, m), copy);
    let (out, x, a) = (sum.as_mut_slice(), moved.as_slice(), a.as_slice());
    shared(Accumulate { out, x, a, rows: m.value(), columns: m.value(), is_lower: true });
    mirror(&mut sum);
    sum
}

/// `X Aᵀ`, by the entries of `A` that are not zero.
fn by_entries<T: Float, R: Size, M: Size, N: Size>(
    x: &Matrix<T, R, N>,
    a: &Matrix<T, M, N>,
) -> Scratch<T, R, M> {
    let mut result = zeros(x.shape_generic().0, a.shape_generic().0);
    let (out, (rows, columns)) = (result.as_mut_slice(), (x.nrows(), a.nrows()));
    shared(Accumulate { out, x: x.as_slice(), a: a.as_slice(), rows, columns, is_lower: false });
    result
}

/// A bit for each of up to 64 `entries` that is nonzero. NaN counts as nonzero, and so does a dual
/// number that has a derivative.
#[inline(always)]
fn nonzeros<K: Isa, T: Float>(isa: K, entries: &[T]) -> u64 {
    struct Look<'a, T>(&'a [T], u64);

    impl<T: Float> RowOp<T> for Look<'_, T> {
        const IDEMPOTENT: bool = true;
        const WIDEST: usize = 32;

        #[inline(always)]
        fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
            let (entries, zero) = (V::load(token, self.0, row), V::splat(token, T::zero()));
            self.1 |= (entries.equals(zero) ^ ((1 << V::LEN) - 1)) << row;
        }
    }

    if const { !T::NATIVE } {
        let is_there = |entry: &T| entry.to_f64() != 0.0 || !entry.is_constant();
        return entries.iter().rev().fold(0, |bits, entry| bits << 1 | u64::from(is_there(entry)));
    }
    let mut look = Look(entries, 0);
    match entries.len() {
        WORD => T::cover(isa, Rows { first: 0, len: nalgebra::Const::<WORD> }, &mut look),
        len => T::cover(isa, Rows { first: 0, len: Dyn(len) }, &mut look),
    }
    look.1
}

/// Whether at `most` so many `entries` are not zero.
struct Count<'a, T> {
    entries: &'a [T],
    most: usize,
}

impl<T: Float> Kernel for Count<'_, T> {
    type Output = bool;

    #[inline(always)]
    fn run<K: Isa>(self, isa: K) -> bool {
        let mut count = 0;
        for word in self.entries.chunks(WORD) {
            count += nonzeros(isa, word).count_ones() as usize;
            if count > self.most {
                return false;
            }
        }
        true
    }
}

/// `out += X Aᵀ`, where `out` has these `rows` and `columns`. If it `is_lower`, what lies above the
/// diagonal may be left out.
struct Accumulate<'a, T> {
    out: &'a mut [T],
    x: &'a [T],
    a: &'a [T],
    rows: usize,
    columns: usize,
    is_lower: bool,
}

impl<T: Float> Kernel for Accumulate<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(self, isa: K) {
        let Self { out, x, a, rows, columns, is_lower } = self;
        // The column of `A` that the search has got to.
        let mut k = 0;
        for (word, entries) in a.chunks(WORD).enumerate() {
            let mut bits = nonzeros(isa, entries);
            while bits != 0 {
                let at = word * WORD + bits.trailing_zeros() as usize;
                bits &= bits - 1;
                while at >= (k + 1) * columns {
                    k += 1;
                }
                let i = at - k * columns;
                // Vectors are aligned to the bottom of the column, so round the start up to a whole
                // vector.
                let first =
                    if is_lower { rows.saturating_sub((rows - i).next_multiple_of(4)) } else { 0 };
                let (target, source) =
                    (&mut out[i * rows..][first..rows], &x[k * rows..][first..rows]);
                add_multiple::<K, T>(target, source, a[at]);
            }
        }
    }
}

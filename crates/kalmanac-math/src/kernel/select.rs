//! Reading a few rows and columns of a large covariance, and changing it in place.
//!
//! Only the lower triangle is read where the upper may differ from it by rounding.

use nalgebra::Dyn;

use super::{
    Isa, Kernel, Lanes, RowOp, Rows, Shared, is_exactly_symmetric, launch, mirror, symmetrized,
    transpose,
};
use crate::pool::{Scratch, stale, tabulate, zeros};
use crate::{Float, Matrix, Size, Vector};

/// Entry `(i, j)` of a covariance.
#[inline(always)]
pub fn entry_of<T: Float, N: Size>(covariance: &Matrix<T, N, N>, i: usize, j: usize) -> T {
    covariance[if is_exactly_symmetric::<N>() { (i, j) } else { (i.max(j), i.min(j)) }]
}

/// The covariance of the `chosen` components.
#[inline]
pub fn block_of<T: Float, N: Size, K: Size>(
    covariance: &Matrix<T, N, N>,
    chosen: &Vector<usize, K>,
) -> Scratch<T, K, K> {
    let k = chosen.shape_generic().0;
    tabulate(k, k, |i, j| entry_of(covariance, chosen[i], chosen[j]))
}

/// The covariance of `size` components, of which each is one of the `places` in an exactly
/// symmetric `covariance`. The rows and columns of those that have no place may hold anything.
pub fn gathered<T: Float, N: Size>(
    covariance: &Matrix<T, N, N>,
    places: &[Option<usize>],
    size: N,
) -> Scratch<T, N, N> {
    let (mut result, n) = (stale(size, size), covariance.nrows());
    let mut first = 0;
    // Neighbours that stay neighbours are copied together.
    for run in places.chunk_by(|a, b| a.map(|a| a + 1) == *b) {
        for (j, place) in places.iter().enumerate() {
            if let (Some(row), Some(column)) = (run[0], place) {
                let from = &covariance.as_slice()[row + column * n..][..run.len()];
                result.as_mut_slice()[first + j * size.value()..][..run.len()]
                    .copy_from_slice(from);
            }
        }
        first += run.len();
    }
    result
}

/// `P[:, chosen] Aᵀ`: the covariance of every component with `A` times the `chosen` ones.
pub fn covariance_with<T: Float, N: Size, K: Size, M: Size>(
    covariance: &Matrix<T, N, N>,
    chosen: &Vector<usize, K>,
    a: &Matrix<T, M, K>,
) -> Scratch<T, N, M> {
    let mirrored = (!is_exactly_symmetric::<N>()).then(|| symmetrized(covariance));
    let (whole, n) = (mirrored.as_deref().unwrap_or(covariance), covariance.shape_generic().0);
    let mut cross = zeros(n, a.shape_generic().0);
    let (covariance, chosen) = (whole.as_slice(), chosen.as_slice());
    launch(
        Shared,
        Combine { cross: cross.as_mut_slice(), covariance, chosen, a: a.as_slice(), n: n.value() },
    );
    cross
}

struct Combine<'a, T> {
    cross: &'a mut [T],
    covariance: &'a [T],
    chosen: &'a [usize],
    a: &'a [T],
    n: usize,
}

impl<T: Float> Kernel for Combine<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(self, _: K) {
        let Self { cross, covariance, chosen, a, n } = self;
        let m = cross.len() / n;
        for (i, column) in cross.chunks_exact_mut(n).enumerate() {
            for (j, &at) in chosen.iter().enumerate() {
                let weight = a[i + j * m];
                if !(weight.is_zero() && weight.is_constant()) {
                    add_multiple::<K, T>(column, &covariance[at * n..], weight);
                }
            }
        }
    }
}

/// `sum + a b`.
#[inline(always)]
fn plus<K: Isa, T: Float>(sum: T, a: T, b: T) -> T {
    if K::FUSED { a.mul_add(b, sum) } else { sum + a * b }
}

/// `target += source weight`, over the length of `target`.
#[inline(always)]
pub(super) fn add_multiple<K: Isa, T: Float>(target: &mut [T], source: &[T], weight: T) {
    // Explicit chunks of four keep the compiler from choosing wider ones, with a long scalar tail.
    let (source_head, sources) = source[..target.len()].as_rchunks::<4>();
    let (head, targets) = target.as_rchunks_mut::<4>();
    head.iter_mut().zip(source_head).for_each(|(to, &from)| *to = plus::<K, T>(*to, from, weight));
    for (to, from) in targets.iter_mut().zip(sources) {
        let sum = |i: usize| plus::<K, T>(to[i], from[i], weight);
        *to = [sum(0), sum(1), sum(2), sum(3)];
    }
}

/// Overwrites row and column `at` of a covariance.
pub fn set_row_and_column<T: Float, N: Size>(
    covariance: &mut Matrix<T, N, N>,
    at: usize,
    values: &[T],
) {
    let (n, entries) = (covariance.nrows(), covariance.as_mut_slice());
    entries[at * n..][..n].copy_from_slice(values);
    entries[at..].iter_mut().step_by(n).zip(values).for_each(|(entry, value)| *entry = *value);
}

/// `P ← P - V Vᵀ`. Both triangles take the same products, so a symmetric `P` stays exactly so.
pub fn subtract_gram<T: Float, N: Size, M: Size>(
    covariance: &mut Matrix<T, N, N>,
    v: &Matrix<T, N, M>,
) {
    launch(
        Shared,
        Downdate { covariance: covariance.as_mut_slice(), v: v.as_slice(), n: v.nrows() },
    );
}

struct Downdate<'a, T> {
    covariance: &'a mut [T],
    v: &'a [T],
    n: usize,
}

impl<T: Float> Kernel for Downdate<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(self, _: K) {
        let Self { covariance, v, n } = self;
        for (j, column) in covariance.chunks_exact_mut(n).enumerate() {
            // Align the stores, since one that straddles two cache lines is slower.
            let first = column.as_ptr().align_offset(32).min(n);
            let (head, rest) = column.split_at_mut(first);
            for (target, top) in [(head, 0), (rest, first)] {
                for pair in v.chunks(2 * n) {
                    let (left, right) = pair.split_at(n);
                    let (a, left) = (-left[j], &left[top..][..target.len()]);
                    let Some(b) = right.get(j).map(|&b| -b) else {
                        add_multiple::<K, T>(target, left, a);
                        continue;
                    };
                    let right = &right[top..][..target.len()];
                    for i in 0..target.len() {
                        target[i] = plus::<K, T>(plus::<K, T>(target[i], left[i], a), right[i], b);
                    }
                }
            }
        }
    }
}

/// `P ← P - A Bᵀ - B Aᵀ`. Both triangles take the same sums, so a symmetric `P` stays exactly so.
pub fn subtract_both_ways<T: Float, N: Size, M: Size>(
    covariance: &mut Matrix<T, N, N>,
    a: &Matrix<T, N, M>,
    b: &Matrix<T, N, M>,
) {
    let (covariance, n) = (covariance.as_mut_slice(), a.nrows());
    launch(Shared, BothWays { covariance, a: a.as_slice(), b: b.as_slice(), n });
}

struct BothWays<'a, T> {
    covariance: &'a mut [T],
    a: &'a [T],
    b: &'a [T],
    n: usize,
}

impl<T: Float> Kernel for BothWays<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(mut self, isa: K) {
        T::cover(isa, Rows { first: 0, len: Dyn(self.n) }, &mut self);
    }
}

impl<T: Float> RowOp<T> for BothWays<'_, T> {
    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        for (a, b) in self.a.chunks_exact(self.n).zip(self.b.chunks_exact(self.n)) {
            let (own_a, own_b) =
                (V::load(token, a, row).negated(), V::load(token, b, row).negated());
            for (column, (&a, &b)) in self.covariance.chunks_exact_mut(self.n).zip(a.iter().zip(b))
            {
                let both = own_a.times(V::splat(token, b)).plus(own_b.times(V::splat(token, a)));
                V::load(token, column, row).plus(both).store(column, row);
            }
        }
    }
}

/// `A P Aᵀ`, for an `A` that is the identity but for the few entries that `entries` reports as
/// `(row, column, value)`. It calls that twice.
pub fn sparse_congruence<T: Float, N: Size>(
    covariance: &Matrix<T, N, N>,
    entries: impl Fn(&mut dyn FnMut(usize, usize, T)),
) -> Scratch<T, N, N> {
    let n = covariance.nrows();
    let times_transpose = |left: &Scratch<T, N, N>| {
        let mut product = left.clone();
        entries(&mut |i, j, value| {
            let excess = if i == j { value - T::one() } else { value };
            if !(excess.is_zero() && excess.is_constant()) {
                let to = &mut product.as_mut_slice()[i * n..][..n];
                add_multiple::<Shared, T>(to, &left.as_slice()[j * n..], excess);
            }
        });
        product
    };
    let mut result = times_transpose(&transpose(&times_transpose(&symmetrized(covariance))));
    mirror(&mut result);
    result
}

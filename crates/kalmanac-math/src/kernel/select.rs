//! A few rows and columns of a large covariance, and changing it in place.
//!
//! Only the lower triangle is read where the upper may differ from it by rounding.

use super::ldl::Eliminate;
use super::{Isa, Kernel, Shared, is_exactly_symmetric, launch, mirror, symmetrized, transpose};
use crate::pool::{Scratch, stale, tabulate};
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

/// The covariance of every component with the `chosen` ones.
pub fn columns_of<T: Float, N: Size, K: Size>(
    covariance: &Matrix<T, N, N>,
    chosen: &Vector<usize, K>,
) -> Scratch<T, N, K> {
    let (n, k) = (covariance.shape_generic().0, chosen.shape_generic().0);
    if !is_exactly_symmetric::<N>() {
        return tabulate(n, k, |i, j| entry_of(covariance, i, chosen[j]));
    }
    let mut columns = stale(n, k);
    for (column, &j) in columns.as_mut_slice().chunks_exact_mut(n.value()).zip(chosen.iter()) {
        column.copy_from_slice(&covariance.as_slice()[j * n.value()..][..n.value()]);
    }
    columns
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
    fn run<K: Isa>(self, isa: K) {
        let Self { covariance, v, n } = self;
        for (j, target) in covariance.chunks_exact_mut(n).enumerate() {
            let step =
                Eliminate { target, sources: v, weights: &v[j..], stride: n, count: v.len() / n };
            // With a constant count, the weights stay in registers.
            match step.count {
                1 => Eliminate { count: 1, ..step }.apply(isa, 0),
                2 => Eliminate { count: 2, ..step }.apply(isa, 0),
                _ => step.apply(isa, 0),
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
                let (to, from) = (&mut product.as_mut_slice()[i * n..], &left.as_slice()[j * n..]);
                to[..n].iter_mut().zip(from).for_each(|(to, from)| *to += *from * excess);
            }
        });
        product
    };
    let mut result = times_transpose(&transpose(&times_transpose(&symmetrized(covariance))));
    mirror(&mut result);
    result
}

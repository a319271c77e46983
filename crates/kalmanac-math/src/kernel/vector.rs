//! A small matrix times a vector, off the inlined path.

use nalgebra::Dyn;

use super::isa::shared;
use super::{Isa, Kernel, Lanes, RowOp, Rows};
use crate::Float;

/// With up to this many entries, a plain loop multiplies a vector in less time than it takes to
/// choose a SIMD kernel.
const FEW: usize = 24;

/// With up to this many entries, a matrix stays in the L1 cache while its rows are walked.
const CACHED: usize = 4096;

/// Whether a matrix of this many entries is small enough.
#[inline(always)]
pub(super) fn takes<T: Float>(entries: usize) -> bool {
    entries <= if T::NATIVE { CACHED } else { FEW }
}

/// `out = base + A b`.
#[inline(always)]
pub(super) fn product<T: Float>(out: &mut [T], base: Option<&[T]>, a: &[T], b: &[T]) {
    if T::NATIVE && a.len() > FEW {
        shared(ByVectors { out, base, a, b })
    } else {
        singly(out, base, a, b)
    }
}

#[inline(never)]
fn singly<T: Float>(out: &mut [T], base: Option<&[T]>, a: &[T], b: &[T]) {
    let rows = out.len();
    for (i, out) in out.iter_mut().enumerate() {
        let start = base.map_or(-T::zero(), |base| base[i]);
        *out = b.iter().enumerate().fold(start, |sum, (k, &b)| sum + a[i + k * rows] * b);
    }
}

/// The product by SIMD, without the set-up of a general product, which would cost more than the
/// arithmetic.
struct ByVectors<'a, T> {
    out: &'a mut [T],
    base: Option<&'a [T]>,
    a: &'a [T],
    b: &'a [T],
}

impl<T: Float> Kernel for ByVectors<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(mut self, isa: K) {
        T::cover(isa, Rows { first: 0, len: Dyn(self.out.len()) }, &mut self);
    }
}

impl<T: Float> RowOp<T> for ByVectors<'_, T> {
    const IDEMPOTENT: bool = true;

    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let (mut sum, mut columns) = (V::splat(token, -T::zero()), self.a);
        if let Some(base) = self.base {
            sum = V::load(token, base, row);
        }
        for &b in self.b {
            let column;
            (column, columns) = columns.split_at(self.out.len());
            sum = sum.plus_product(V::load(token, column, row), V::splat(token, b));
        }
        sum.store(self.out, row);
    }
}

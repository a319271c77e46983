//! Finding what has changed in a matrix.

use nalgebra::Dyn;

use super::isa::shared;
use super::{Isa, Kernel, Lanes, RowOp, Rows};
use crate::Float;

/// A bit for each place where `a` and `b` are not equal. They hold up to 64 numbers each.
#[inline]
pub fn differences<T: Float>(a: &[T], b: &[T]) -> u64 {
    shared(Compare { a, b, unequal: 0 })
}

/// Whether two lists of the same length hold the same numbers.
pub fn are_equal<T: Float>(a: &[T], b: &[T]) -> bool {
    // With no branch for each, the compiler compares whole vectors.
    a.iter().zip(b).fold(true, |all, (a, b)| all & (a == b))
}

struct Compare<'a, T> {
    a: &'a [T],
    b: &'a [T],
    unequal: u64,
}

impl<T: Float> Kernel for Compare<'_, T> {
    type Output = u64;

    #[inline(always)]
    fn run<K: Isa>(mut self, isa: K) -> u64 {
        self.b = &self.b[..self.a.len()];
        T::cover(isa, Rows { first: 0, len: Dyn(self.a.len()) }, &mut self);
        self.unequal
    }
}

impl<T: Float> RowOp<T> for Compare<'_, T> {
    const WIDEST: usize = 32;

    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let (a, b) = (V::load(token, self.a, row), V::load(token, self.b, row));
        self.unequal |= (a.equals(b) ^ ((1 << V::LEN) - 1)) << row;
    }
}

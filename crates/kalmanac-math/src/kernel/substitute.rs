//! Subtracting multiples of earlier columns from a later one, and the triangular solves built on
//! that.

use nalgebra::Dyn;

use super::lanes::cover_upwards;
use super::{BAND, Isa, Kernel, Lanes, RowOp, Rows, UNBANDED};
use crate::{Float, Matrix, Size};

/// `target -= Σ sources[k] weights[k * stride]`, over `count` columns as long as `target`.
pub(super) struct Eliminate<'a, T> {
    pub target: &'a mut [T],
    pub sources: &'a [T],
    pub weights: &'a [T],
    pub stride: usize,
    pub count: usize,
}

impl<T: Float> Eliminate<'_, T> {
    /// Does the rows from `first` on, by [`cover_upwards`] if the columns are those of a
    /// `TRIANGLE`.
    #[inline(always)]
    pub fn apply<const TRIANGLE: bool, K: Isa>(mut self, isa: K, first: usize) {
        while self.count > UNBANDED {
            let band = Eliminate { target: &mut *self.target, count: BAND, ..self };
            band.cover::<TRIANGLE, K>(isa, first);
            self.sources = &self.sources[BAND * self.target.len()..];
            (self.weights, self.count) = (&self.weights[BAND * self.stride..], self.count - BAND);
        }
        self.cover::<TRIANGLE, K>(isa, first);
    }

    #[inline(always)]
    fn cover<const TRIANGLE: bool, K: Isa>(mut self, isa: K, first: usize) {
        let rows = Rows { first, len: Dyn(self.target.len()) };
        if TRIANGLE { cover_upwards(isa, rows, &mut self) } else { T::cover(isa, rows, &mut self) }
    }
}

impl<T: Float> Kernel for Eliminate<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(self, isa: K) {
        self.apply::<false, K>(isa, 0);
    }
}

impl<T: Float> RowOp<T> for Eliminate<'_, T> {
    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let mut sum = V::load(token, self.target, row);
        for k in 0..self.count {
            let source = V::load(token, self.sources, row + k * self.target.len());
            sum =
                sum.plus_product(source.negated(), V::splat(token, self.weights[k * self.stride]));
        }
        sum.store(self.target, row);
    }
}

/// `X ← X L⁻ᵀ` by forward substitution on columns, or `X ← X L⁻¹` by backward.
pub(super) struct Solve<'a, T> {
    pub x: &'a mut [T],
    pub lower: &'a [T],
    pub rows: usize,
    pub n: usize,
    pub transposed: bool,
}

impl<T: Float> Kernel for Solve<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(self, isa: K) {
        let Self { x, lower, rows, n, transposed } = self;
        for count in 1..n {
            let j = if transposed { count } else { n - 1 - count };
            let (before, rest) = x.split_at_mut(j * rows);
            let (target, after) = rest.split_at_mut(rows);
            let (sources, weights, stride) = if transposed {
                (&*before, &lower[j..], n)
            } else {
                (&*after, &lower[j + 1 + j * n..], 1)
            };
            Eliminate { target, sources, weights, stride, count }.apply::<false, K>(isa, 0);
        }
    }
}

/// The forward substitution of an inlined step. Its loops have fixed lengths, so they are unrolled
/// early enough for `X` to stay in registers.
pub(super) struct Forward<'a, T: Float, M: Size> {
    pub x: &'a mut [T],
    pub lower: &'a Matrix<T, M, M>,
    pub rows: usize,
}

impl<T: Float, M: Size> RowOp<T> for Forward<'_, T, M> {
    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let (n, lower) = (self.lower.nrows(), self.lower.as_slice());
        for j in 1..n {
            let mut sum = V::load(token, self.x, row + j * self.rows);
            for k in 0..n {
                if k < j {
                    let source = V::load(token, self.x, row + k * self.rows);
                    sum = sum.plus_product(source.negated(), V::splat(token, lower[j + k * n]));
                }
            }
            sum.store(self.x, row + j * self.rows);
        }
    }
}

//! Copies that the next step can load without a store-forwarding stall.
//!
//! A load that spans two recent stores stalls. So an inlined step stores its results with the same
//! SIMD vectors that will next load them. After changing a step, look for a slow load in
//! `perf annotate`.

use nalgebra::Dim;

use super::{COMPACT, Isa, Lanes, RowOp, Rows};
use crate::pool::{self, Scratch};
use crate::{Float, Matrix, Number, Size};

/// Overwrites `target` with `source`, using the same SIMD vectors that will next load it.
#[inline(always)]
pub fn assign<K: Isa, T: Float, R: Size, C: Size>(
    isa: K,
    target: &mut Matrix<T, R, C>,
    source: &Matrix<T, R, C>,
) {
    let (rows, columns) = source.shape_generic();
    if const { COMPACT || !K::INLINE } {
        return target.as_mut_slice().copy_from_slice(source.as_slice());
    }
    for j in 0..columns.value() {
        let column = j * rows.value()..(j + 1) * rows.value();
        let to = &mut target.as_mut_slice()[column.clone()];
        copy_column(isa, rows, to, &source.as_slice()[column]);
    }
}

/// A copy of `source` that is stored as [`assign`] stores it, so an inlined step makes no call.
#[inline(always)]
pub fn copied<K: Isa, T: Float, R: Size, C: Size>(
    isa: K,
    source: &Matrix<T, R, C>,
) -> Scratch<T, R, C> {
    if const { COMPACT || !K::INLINE } {
        return pool::copy(source);
    }
    let mut target = pool::stale(source.shape_generic().0, source.shape_generic().1);
    assign(isa, &mut target, source);
    target
}

/// [`assign`] for one column.
#[inline(always)]
pub(super) fn copy_column<K: Isa, T: Float>(isa: K, len: impl Dim, to: &mut [T], from: &[T]) {
    struct Whole<'a, T>(&'a mut [T], &'a [T]);

    impl<T: Number> RowOp<T> for Whole<'_, T> {
        #[inline(always)]
        fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
            // The compiler may cut a plain copy into pieces of other widths. Adding zero prevents
            // that: the addition changes minus zero, so it cannot be optimised away.
            let rows = V::load(token, self.1, row);
            if V::LEN > 1 { rows.plus(V::splat(token, T::zero())) } else { rows }
                .store(self.0, row);
        }
    }

    T::cover(isa, Rows { first: 0, len }, &mut Whole(to, from));
}

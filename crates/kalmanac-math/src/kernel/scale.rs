//! Scaling the columns of a matrix.

use super::{Isa, Lanes, RowOp, Rows, SMALL, is_unrolled, rolled_if};
use crate::pool::Scratch;
use crate::{Float, Matrix, Size};

/// `X diag(scale)`.
#[inline(always)]
pub fn scale_columns<K: Isa, T: Float, R: Size, C: Size>(
    isa: K,
    x: &Matrix<T, R, C>,
    scale: impl Fn(usize) -> T,
) -> Scratch<T, R, C> {
    let mut result = crate::pool::stale(x.shape_generic().0, x.shape_generic().1);
    scale_into::<false, _, _, _, _>(isa, &mut result, x, scale);
    result
}

/// Writes `X diag(scale)` to `result`, or `X diag(scale)⁻¹` if `DIVIDE` is true.
#[inline(always)]
pub(super) fn scale_into<const DIVIDE: bool, K: Isa, T: Float, R: Size, C: Size>(
    isa: K,
    result: &mut Matrix<T, R, C>,
    x: &Matrix<T, R, C>,
    scale: impl Fn(usize) -> T,
) {
    let (rows, columns) = x.shape_generic();
    for j in rolled_if(!K::INLINE || rows.value().max(columns.value()) > SMALL, 0..columns.value())
    {
        let column = j * rows.value()..(j + 1) * rows.value();
        let (from, to) = (&x.as_slice()[column.clone()], &mut result.as_mut_slice()[column]);
        let mut scale = Scale::<T, DIVIDE> { from, to, by: scale(j) };
        if const { is_unrolled::<K, R>() } {
            T::cover(isa, Rows { first: 0, len: rows }, &mut scale);
        } else {
            scale_slice(scale.to, scale.from, scale.by, DIVIDE);
        }
    }
}

#[inline(never)]
fn scale_slice<T: Float>(to: &mut [T], from: &[T], by: T, divides: bool) {
    let pairs = to.iter_mut().zip(from);
    pairs.for_each(|(to, &from)| *to = if divides { from / by } else { from * by });
}

struct Scale<'a, T, const DIVIDE: bool> {
    from: &'a [T],
    to: &'a mut [T],
    by: T,
}

impl<T: Float, const DIVIDE: bool> RowOp<T> for Scale<'_, T, DIVIDE> {
    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let (from, by) = (V::load(token, self.from, row), V::splat(token, self.by));
        if DIVIDE { from.over(by) } else { from.times(by) }.store(self.to, row);
    }
}

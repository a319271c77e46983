//! Matrix products that take little code, for a [`COMPACT`](super::COMPACT) target. Each sum is
//! taken in the same order as in the SIMD kernels.

use nalgebra::{Dim, Dyn};

use super::product::Operands;
use super::rolled;
use crate::Float;

/// The sums of a square of this side, and their factors, fit in 32 scalar registers.
const SIDE: usize = 4;

/// The product at a fixed size, a square at a time. The last square overlaps the one before.
#[inline(always)]
pub(super) fn by_squares<T: Float>(
    operands: Operands<'_, T>,
    size: impl Dim,
    depth: impl Dim,
    columns: impl Dim,
) {
    let Operands { out, base, a, b, b_transposed, subtract, symmetric, .. } = operands;
    let (rows, depth, columns) = (size.value(), depth.value(), columns.value());
    let (down, across) = if b_transposed { (columns, 1) } else { (1, depth) };
    let (height, width) = (rows.min(SIDE), columns.min(SIDE));
    for band in rolled(0..columns.div_ceil(SIDE)) {
        let left = (band * SIDE).min(columns - width);
        for level in rolled(if symmetric { band } else { 0 }..rows.div_ceil(SIDE)) {
            let top = (level * SIDE).min(rows - height);
            // Slices of fixed lengths need no more checks.
            let corner = top + left * rows..top + height + (left + width - 1) * rows;
            let a = &a[top..][..height + (depth - 1) * rows];
            let b = &b[left * across..][..1 + (depth - 1) * down + (width - 1) * across];
            let mut sums = [[-T::zero(); SIDE]; SIDE];
            if let Some(base) = base.map(|base| &base[corner.clone()]) {
                each(height, width, |i, j| sums[j][i] = base[i + j * rows]);
            }
            for k in 0..depth {
                // This keeps a long loop from being unrolled in part.
                core::hint::black_box(());
                each(height, width, |i, j| {
                    let term = a[i + k * rows] * b[k * down + j * across];
                    sums[j][i] += if subtract { -term } else { term };
                });
            }
            let out = &mut out[corner];
            each(height, width, |i, j| out[i + j * rows] = sums[j][i]);
        }
    }
    if symmetric {
        mirror(out, size);
    }
}

#[inline(always)]
fn each(height: usize, width: usize, mut entry: impl FnMut(usize, usize)) {
    for j in 0..width {
        for i in 0..height {
            entry(i, j);
        }
    }
}

/// The product that all sizes share.
#[inline(never)]
pub(super) fn by_columns<T: Float>(
    operands: Operands<'_, T>,
    rows: usize,
    depth: usize,
    columns: usize,
) {
    let Operands { out, base, a, b, b_transposed, wanted, subtract, symmetric } = operands;
    let (down, across) = if b_transposed { (columns, 1) } else { (1, depth) };
    for at in rolled(0..out.len()) {
        out[at] = base.map_or(-T::zero(), |base| base[at]);
    }
    for j in rolled(0..wanted) {
        let first = if symmetric { j } else { 0 };
        let sums = &mut out[j * rows + first..(j + 1) * rows];
        for k in rolled(0..depth) {
            let weight = b[k * down + j * across];
            let weight = if subtract { -weight } else { weight };
            for (sum, &entry) in sums.iter_mut().zip(&a[k * rows + first..]) {
                *sum += entry * weight;
            }
        }
    }
    if symmetric {
        mirror(out, Dyn(rows));
    }
}

/// Copies the lower triangle onto the upper.
#[inline(never)]
pub(super) fn mirror<T: Copy>(data: &mut [T], size: impl Dim) {
    let n = size.value();
    for (j, start) in rolled(1..n).map(|j| (j, j * n)) {
        let (before, column) = data[..n * n].split_at_mut(start);
        for i in 0..j {
            column[i] = before[j + i * n];
        }
    }
}

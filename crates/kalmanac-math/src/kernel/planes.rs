//! A matrix product of dual numbers, computed as products of plain matrices so that it can use
//! SIMD.
//!
//! With `A₀` the values of `A` and `Aₖ` its derivatives by parameter `k`, those of `A B` are
//! `A₀ B₀` and `Aₖ B₀ + A₀ Bₖ`. Each such matrix is a *plane*.

use nalgebra::{Dyn, U1};

use super::product::{Operands, any_size};
use super::symmetry::mirror_slice;
use crate::Float;
use crate::pool::{self, Scratch};

type Plain = Scratch<f64, Dyn, Dyn>;

/// Below this many multiplications, taking the planes apart costs more than it saves.
const CROSSOVER: usize = 6 * 6 * 6;

/// Computes the product, if it is large enough.
pub(super) fn product<T: Float>(
    operands: &mut Operands<'_, T>,
    rows: usize,
    depth: usize,
    columns: usize,
) -> Option<()> {
    if rows.min(depth).min(columns) < 2 || rows * depth * columns < CROSSOVER {
        return None;
    }
    let Operands { out, base, a, b, b_transposed, subtract, symmetric, .. } = operands;
    // The planes of an entry lie together, so `A` and `Bᵀ` are each that many times as tall.
    let (left, own_a, row_varies) = taken_apart(a, rows, depth, (1, rows));
    let strides = if *b_transposed { (1, columns) } else { (depth, 1) };
    let (right, own_b, column_varies) = taken_apart(b, columns, depth, strides);

    let times_transpose = |a: &Plain, b: &Plain| {
        let ((rows, columns), mut result) =
            ((a.nrows(), b.nrows()), pool::stale(a.shape_generic().0, b.shape_generic().0));
        let (out, a, b, wanted) = (result.as_mut_slice(), a.as_slice(), b.as_slice(), columns);
        let (base, b_transposed, subtract, symmetric) = (None, true, *subtract, false);
        let operands = Operands { out, base, a, b, b_transposed, wanted, subtract, symmetric };
        any_size(operands, rows, depth, columns);
        result
    };
    let by_a = times_transpose(&left, &own_b);
    let by_b = column_varies.as_slice().contains(&true).then(|| times_transpose(&right, &own_a));

    let (by_a, by_b) = (by_a.as_slice(), by_b.as_ref().map(|it| it.as_slice()));
    for (j, &column_varies) in column_varies.as_slice()[..columns].iter().enumerate() {
        for i in if *symmetric { j } else { 0 }..rows {
            let by_a = &by_a[(i + j * rows) * T::PLANES..][..T::PLANES];
            let by_b = by_b.map(|by_b| &by_b[(j + i * columns) * T::PLANES..][..T::PLANES]);
            let varies = row_varies.as_slice()[i] | column_varies;
            let entry = match by_b {
                Some(by_b) => {
                    T::joined(varies, |p| if p > 0 { by_a[p] + by_b[p] } else { by_a[0] })
                }
                None => T::joined(varies, |p| by_a[p]),
            };
            out[i + j * rows] = base.map_or(entry, |base| base[i + j * rows] + entry);
        }
    }
    if *symmetric {
        mirror_slice(out, rows);
    }
    Some(())
}

/// The planes of a matrix, its values alone, and whether each of its rows varies. Its `entries` are
/// these strides apart, down a column and along a row.
fn taken_apart<T: Float>(
    entries: &[T],
    rows: usize,
    columns: usize,
    (down, along): (usize, usize),
) -> (Plain, Plain, Scratch<bool, Dyn>) {
    let mut planes = pool::stale(Dyn(rows * T::PLANES), Dyn(columns));
    let mut values = pool::stale(Dyn(rows), Dyn(columns));
    let mut varies = pool::filled(Dyn(rows), U1, false);
    let all_planes = planes.as_mut_slice().chunks_exact_mut(rows * T::PLANES);
    for (k, (planes, values)) in
        all_planes.zip(values.as_mut_slice().chunks_exact_mut(rows)).enumerate()
    {
        let places = planes.chunks_exact_mut(T::PLANES).zip(values).zip(varies.as_mut_slice());
        for (i, ((planes, value), varies)) in places.enumerate() {
            let entry = &entries[i * down + k * along];
            *varies |= entry.split(|p, it| planes[p] = it);
            *value = entry.to_f64();
        }
    }
    (planes, values, varies)
}

//! A product of dual numbers as products of plain ones, which have vectors.
//!
//! With `A₀` the values of `A` and `Aₖ` its derivatives by parameter `k`, those of `A B` are
//! `A₀ B₀` and `Aₖ B₀ + A₀ Bₖ`. Each such matrix is a *plane*.

use nalgebra::{Dyn, U1};

use super::product::{Operands, any_size};
use super::symmetry::mirror_slice;
use crate::Float;
use crate::pool::{filled, stale};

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
    // Those of `A` stand one below another, and those of `B` side by side.
    let (tall, wide) = (rows * T::PLANES, columns * T::PLANES);
    let (mut left, mut right) =
        (stale::<f64, _, _>(Dyn(tall), Dyn(depth)), stale::<f64, _, _>(Dyn(depth), Dyn(wide)));
    let (left, right) = (left.as_mut_slice(), right.as_mut_slice());
    let mut values = stale::<f64, _, _>(Dyn(rows), Dyn(depth));
    let (mut row_varies, mut column_varies) =
        (filled(Dyn(rows), U1, false), filled(Dyn(columns), U1, false));
    for k in 0..depth {
        for i in 0..rows {
            row_varies[i] |= a[i + k * rows].split(|p, it| left[i + p * rows + k * tall] = it);
            values[i + k * rows] = left[i + k * tall];
        }
        for j in 0..columns {
            let entry = b[if *b_transposed { j + k * columns } else { k + j * depth }];
            column_varies[j] |= entry.split(|p, it| right[k + (j + p * columns) * depth] = it);
        }
    }

    let plain = |a: &[f64], b: &[f64], rows: usize, columns: usize| {
        let mut result = stale(Dyn(rows), Dyn(columns));
        let (out, base, wanted) = (result.as_mut_slice(), None, columns);
        let (b_transposed, subtract, symmetric) = (false, *subtract, false);
        let operands = Operands { out, base, a, b, b_transposed, wanted, subtract, symmetric };
        any_size(operands, rows, depth, columns);
        result
    };
    let (own, derivatives) = right.split_at(depth * columns);
    let by_a = plain(left, own, tall, columns);
    let by_b = (column_varies.as_slice().contains(&true))
        .then(|| plain(values.as_slice(), derivatives, rows, wide - columns));

    for j in 0..columns {
        for i in if *symmetric { j } else { 0 }..rows {
            let plane = |p: usize| match &by_b {
                Some(by_b) if p > 0 => {
                    by_a[i + p * rows + j * tall] + by_b[i + (j + (p - 1) * columns) * rows]
                }
                _ => by_a[i + p * rows + j * tall],
            };
            let entry = T::joined(row_varies[i] | column_varies[j], plane);
            out[i + j * rows] = base.map_or(entry, |base| base[i + j * rows] + entry);
        }
    }
    if *symmetric {
        mirror_slice(out, rows);
    }
    Some(())
}

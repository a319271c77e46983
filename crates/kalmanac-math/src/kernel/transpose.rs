//! Transposing a matrix. A large one is done in square tiles, which the compiler transposes in
//! registers.

use super::isa::shared;
use super::{COMPACT, Isa, Kernel};
use crate::pool::{Scratch, stale, tabulate};
use crate::{Float, Matrix, Size};

/// The side of a tile.
const TILE: usize = 4;

/// `Aᵀ`.
#[inline(always)]
pub fn transpose<T: Float, R: Size, C: Size>(a: &Matrix<T, R, C>) -> Scratch<T, C, R> {
    let (rows, columns) = a.shape_generic();
    if COMPACT || a.nrows().min(a.ncols()) < 2 * TILE {
        return tabulate(columns, rows, |i, j| a[(j, i)]);
    }
    let mut result = stale(columns, rows);
    shared(Transpose { out: result.as_mut_slice(), a: a.as_slice(), shape: a.shape() });
    result
}

/// The first row of each tile that covers `from..len`. The last may overlap the one before.
#[inline(always)]
fn tiles(from: usize, len: usize) -> impl Iterator<Item = usize> {
    (0..(len - from).div_ceil(TILE)).map(move |tile| (from + tile * TILE).min(len - TILE))
}

/// The tile that starts at `entries[0]`, in columns that are `stride` apart.
#[inline(always)]
fn load<T: Copy>(entries: &[T], stride: usize) -> [[T; TILE]; TILE] {
    let mut tile = [[entries[0]; TILE]; TILE];
    for j in 0..TILE {
        tile[j].copy_from_slice(&entries[j * stride..][..TILE]);
    }
    tile
}

/// Writes the rows of `tile` as columns that are `stride` apart.
#[inline(always)]
fn store_turned<T: Copy>(tile: [[T; TILE]; TILE], entries: &mut [T], stride: usize) {
    for i in 0..TILE {
        let row = [tile[0][i], tile[1][i], tile[2][i], tile[3][i]];
        entries[i * stride..][..TILE].copy_from_slice(&row);
    }
}

struct Transpose<'a, T> {
    out: &'a mut [T],
    a: &'a [T],
    shape: (usize, usize),
}

impl<T: Copy> Kernel for Transpose<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(self, _: K) {
        let Self { out, a, shape: (rows, columns) } = self;
        for top in tiles(0, rows) {
            for left in tiles(0, columns) {
                let tile = load(&a[top + left * rows..], rows);
                store_turned(tile, &mut out[left + top * columns..], columns);
            }
        }
    }
}

/// Copies the lower triangle of an `n × n` matrix onto the upper.
pub(super) struct Mirror<'a, T> {
    pub data: &'a mut [T],
    pub n: usize,
}

impl<T: Copy> Kernel for Mirror<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(self, _: K) {
        let Self { data, n } = self;
        // A tile that overlaps one on the diagonal must find that mirrored already.
        for first in tiles(0, n) {
            let tile = &mut data[first + first * n..];
            for (i, j) in [(0, 1), (0, 2), (1, 2), (0, 3), (1, 3), (2, 3)] {
                tile[i + j * n] = tile[j + i * n];
            }
        }
        for left in (0..n - TILE).step_by(TILE) {
            for top in tiles(left + TILE, n) {
                let tile = load(&data[top + left * n..], n);
                store_turned(tile, &mut data[left + top * n..], n);
            }
        }
    }
}

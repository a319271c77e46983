//! Copies at another size, or at another type of the same size.

#[cfg(feature = "alloc")]
use nalgebra::{DMatrix, DVector};

use super::{Scratch, stale, zeros};
use crate::{Float, Matrix, Size};

/// A copy at another type of the same size.
pub fn resized<T: Float, R: Size, C: Size, A: Size, B: Size>(
    matrix: &Matrix<T, R, C>,
) -> Scratch<T, A, B> {
    of_entries(matrix.as_slice(), matrix.shape())
}

fn of_entries<T: Float, R: Size, C: Size>(
    entries: &[T],
    (rows, columns): (usize, usize),
) -> Scratch<T, R, C> {
    let mut matrix = stale(R::from_usize(rows), C::from_usize(columns));
    matrix.as_mut_slice().copy_from_slice(entries);
    matrix
}

/// A copy at run-time size, where nalgebra's operators need no bounds.
#[cfg(feature = "alloc")]
pub fn dynamic<T: Float, R: Size, C: Size>(matrix: &Matrix<T, R, C>) -> DMatrix<T> {
    DMatrix::from_column_slice(matrix.nrows(), matrix.ncols(), matrix.as_slice())
}

/// A copy of a vector at run-time size.
#[cfg(feature = "alloc")]
pub fn column<T: Float, N: Size>(vector: &crate::Vector<T, N>) -> DVector<T> {
    DVector::from_column_slice(vector.as_slice())
}

/// The top left `rows × columns` corner of `matrix`, padded with zeros where `matrix` is smaller.
pub fn corner<T: Float, R: Size, C: Size, A: Size, B: Size>(
    matrix: &Matrix<T, R, C>,
    rows: A,
    columns: B,
) -> Scratch<T, A, B> {
    let (mut corner, height) = (zeros(rows, columns), rows.value().min(matrix.nrows()));
    for j in 0..columns.value().min(matrix.ncols()) {
        let column = &matrix.as_slice()[j * matrix.nrows()..][..height];
        corner.as_mut_slice()[j * rows.value()..][..height].copy_from_slice(column);
    }
    corner
}

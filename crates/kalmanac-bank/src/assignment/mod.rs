//! The best pairing of rows with columns, such as detections with tracks.

mod paths;

use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::{Dim, Matrix, RawStorage};
use kalmanac_core::{Error, Float};

use crate::MAX_TRACKS;

/// The result of [`assign`]: each row has at most one column, and each column at most one row.
#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    columns: Vec<Option<usize>>,
    rows: Vec<Option<usize>>,
    cost: f64,
}

impl Assignment {
    /// Each `(row, column)` that was paired, in the order of the rows.
    pub fn pairs(&self) -> impl Iterator<Item = (usize, usize)> {
        self.columns.iter().enumerate().filter_map(|(row, column)| Some((row, (*column)?)))
    }

    /// The column of each row, if it has one.
    pub fn column_of_each_row(&self) -> &[Option<usize>] {
        &self.columns
    }

    /// The row of each column, if it has one.
    pub fn row_of_each_column(&self) -> &[Option<usize>] {
        &self.rows
    }

    /// The rows that have no column.
    pub fn unassigned_rows(&self) -> impl Iterator<Item = usize> {
        (0..self.columns.len()).filter(|&row| self.columns[row].is_none())
    }

    /// The columns that have no row.
    pub fn unassigned_columns(&self) -> impl Iterator<Item = usize> {
        (0..self.rows.len()).filter(|&column| self.rows[column].is_none())
    }

    /// The sum of the costs of the pairs.
    pub fn cost(&self) -> f64 {
        self.cost
    }
}

/// Pairs rows with columns so as to gain most, where a pair gains `gate - cost`.
///
/// So no pair above the gate is chosen, nor one of infinite cost. With an infinite gate there are
/// as many pairs as possible, at the least cost. Costs may be negative, and the matrix empty.
///
/// ```
/// use kalmanac_bank::assign;
/// use kalmanac_core::prelude::*;
///
/// // Both rows are nearest to column 0, and the second has no other choice.
/// let assignment = assign(&matrix![1.0, 2.0, 50.0; 3.0, 40.0, 60.0], 10.0)?;
/// assert_eq!(Vec::from_iter(assignment.pairs()), [(0, 1), (1, 0)]);
/// assert_eq!(Vec::from_iter(assignment.unassigned_columns()), [2]);
/// # Ok::<(), Error>(())
/// ```
///
/// # Errors
/// If a cost or the gate is NaN or minus infinity.
pub fn assign<T: Float, R: Dim, C: Dim>(
    costs: &Matrix<T, R, C, impl RawStorage<T, R, C>>,
    gate: T,
) -> Result<Assignment, Error> {
    let (rows, columns) = costs.shape();
    let column = |j: usize| (0..rows).map(move |i| (i, j, costs[(i, j)]));
    assign_pairs((rows, columns), (0..columns).flat_map(column), gate)
}

/// The same, given only the `(row, column, cost)` that are allowed, in a table of this `shape`.
/// Its time grows with their number. A pair that is listed twice has the lesser cost.
///
/// # Errors
/// Also if a pair lies outside the shape, or a side of that is above [`MAX_TRACKS`].
pub fn assign_pairs<T: Float>(
    shape: (usize, usize),
    pairs: impl IntoIterator<Item = (usize, usize, T)>,
    gate: T,
) -> Result<Assignment, Error> {
    let ((rows, columns), gate) = (shape, gate.to_f64());
    if gate != f64::INFINITY {
        check::range("the gate", gate, true, "a number or plus infinity")?;
    }
    check::at_most("the number of rows", rows, MAX_TRACKS)?;
    check::at_most("the number of columns", columns, MAX_TRACKS)?;
    let mut allowed = Vec::new();
    pairs.into_iter().try_for_each(|(row, column, cost)| {
        let cost = cost.to_f64();
        if row >= rows || column >= columns {
            check::range("the row of a pair", row as f64, row < rows, "in the table")?;
            check::range("the column of a pair", column as f64, false, "in the table")?;
        }
        if cost.is_nan() || cost == f64::NEG_INFINITY {
            return Err(Error::NotFinite { quantity: "the cost", row, column: Some(column) });
        }
        if cost <= gate && cost < f64::INFINITY {
            allowed.push(paths::Pair { row, column, cost });
        }
        Ok(())
    })?;

    let mut assignment =
        Assignment { columns: vec![None; rows], rows: vec![None; columns], cost: 0.0 };
    for paths::Pair { row, column, cost } in paths::best(shape, allowed, gate) {
        (assignment.columns[row], assignment.rows[column]) = (Some(column), Some(row));
        assignment.cost += cost;
    }
    Ok(assignment)
}

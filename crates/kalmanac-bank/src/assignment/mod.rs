//! Optimal assignment of rows to columns, such as detections to tracks.

mod paths;
mod price;

use std::sync::OnceLock;

use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::{Dim, Matrix, RawStorage};
use kalmanac_core::{Error, Float};

use crate::MAX_TRACKS;

/// The result of [`assign`]: each row has at most one column, and each column at most one row.
#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    rows: Side,
    columns: Side,
    cost: f64,
}

/// The rows or the columns of a table, and their partners on the other side.
#[derive(Clone, Debug)]
struct Side {
    len: usize,
    /// Each `(index, partner)`, in order.
    pairs: Vec<(usize, usize)>,
    /// The partner of every index. It is as long as the side, so it is built only on demand.
    partners: OnceLock<Vec<Option<usize>>>,
}

impl Side {
    fn new(len: usize, pairs: impl Iterator<Item = (usize, usize)>) -> Self {
        let mut pairs = Vec::from_iter(pairs);
        pairs.sort_unstable();
        Self { len, pairs, partners: OnceLock::new() }
    }

    fn partners(&self) -> &[Option<usize>] {
        self.partners.get_or_init(|| {
            let mut partners = vec![None; self.len];
            self.pairs.iter().for_each(|&(index, partner)| partners[index] = Some(partner));
            partners
        })
    }

    fn unassigned(&self) -> impl Iterator<Item = usize> {
        let mut assigned = self.pairs.iter().map(|pair| pair.0).peekable();
        (0..self.len).filter(move |index| assigned.next_if_eq(index).is_none())
    }
}

impl PartialEq for Side {
    fn eq(&self, other: &Self) -> bool {
        self.len == other.len && self.pairs == other.pairs
    }
}

impl Assignment {
    /// Each `(row, column)` that was paired, in the order of the rows.
    pub fn pairs(&self) -> impl Iterator<Item = (usize, usize)> {
        self.rows.pairs.iter().copied()
    }

    /// The column assigned to each row, if it has one. The first call allocates this list.
    pub fn column_of_each_row(&self) -> &[Option<usize>] {
        self.rows.partners()
    }

    /// The row assigned to each column, if it has one. The first call allocates this list.
    pub fn row_of_each_column(&self) -> &[Option<usize>] {
        self.columns.partners()
    }

    /// The rows that have no column.
    pub fn unassigned_rows(&self) -> impl Iterator<Item = usize> {
        self.rows.unassigned()
    }

    /// The columns that have no row.
    pub fn unassigned_columns(&self) -> impl Iterator<Item = usize> {
        self.columns.unassigned()
    }

    /// The sum of the costs of the pairs.
    pub fn cost(&self) -> f64 {
        self.cost
    }
}

/// Finds the best one-to-one assignment of the rows of a cost matrix to its columns, such as
/// detections to tracks.
///
/// It maximises the sum of `gate - cost` over the chosen pairs, so it never chooses a pair whose
/// cost is above the gate or infinite. With an infinite gate it makes as many pairs as possible, at
/// the least total cost. Costs may be negative, and the matrix may be empty.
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

/// Finds the best one-to-one assignment from a sparse list of the allowed `(row, column, cost)`, in
/// a table of this `shape`.
///
/// It maximises the same sum as `assign`. Its time and memory grow with the number of pairs,
/// whatever the shape. A pair that is listed twice has the lesser cost.
///
/// # Errors
/// If a cost or the gate is NaN or minus infinity, a pair lies outside the shape, or the shape has
/// more than [`MAX_TRACKS`] rows or columns.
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

    let best = paths::best(allowed, gate);
    Ok(Assignment {
        rows: Side::new(rows, best.iter().map(|pair| (pair.row, pair.column))),
        columns: Side::new(columns, best.iter().map(|pair| (pair.column, pair.row))),
        cost: best.iter().fold(0.0, |sum, pair| sum + pair.cost),
    })
}

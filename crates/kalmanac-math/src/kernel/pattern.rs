//! Sparsity patterns of small Jacobians, whose products are mostly copying.

use nalgebra::U1;

use super::Isa;
use super::copy::copy_column;
use crate::pool::{Scratch, tabulate, zeros};
use crate::{Float, Matrix, Size};

/// The most rows that a matrix with the pattern `Picks` can have.
const MAX_PICKS: usize = 4;

/// The shape of a small fixed-size matrix, found once when its model is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// Nothing to exploit.
    Dense,
    /// Each row selects one component, as a position sensor does. Byte `i` holds the component of
    /// row `i`. One word is stored and loaded whole, whereas separate bytes would stall the copy of
    /// a new model.
    Picks(u32),
    /// Each even component gains a multiple of the next, as at constant velocity.
    Pairs,
    /// The matrix is block upper-triangular in blocks of three, and its rows from this index on are
    /// those of the identity, as for biases. A model declares it as a constant, since at a fixed
    /// size loops of unknown length would cost as much as the pattern saves.
    Triples(u32),
}

impl Pattern {
    /// Whether a pattern can be worth its branch at these sizes. A debug build has no step that
    /// would use one.
    pub const fn pays<T: Float, N: Size>() -> bool {
        T::NATIVE && !super::COMPACT && !cfg!(debug_assertions) && matches!(N::FIXED, Some(4..=12))
    }

    /// The pattern of `matrix`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn of<T: Float, M: Size, N: Size>(matrix: &Matrix<T, M, N>) -> Self {
        let (m, n) = matrix.shape();
        if const { !Self::pays::<T, N>() } {
            return Self::Dense;
        }
        // Each pattern leaves at most two entries in a row, which most matrices fail at once.
        if m > 0 && (0..3).all(|j| !matrix[(0, j)].is_zero()) {
            return Self::Dense;
        }
        let is_unit = |i: usize, at: usize, free: usize| {
            (0..n)
                .all(|j| j == free || matrix[(i, j)] == if j == at { T::one() } else { T::zero() })
        };
        if m == n && n % 2 == 0 && (0..m).all(|i| is_unit(i, i, if i % 2 == 0 { i + 1 } else { n }))
        {
            return Self::Pairs;
        }
        let mut picks = [0; MAX_PICKS];
        for i in 0..m {
            match (picks.get_mut(i), (0..n).find(|&j| !matrix[(i, j)].is_zero())) {
                (Some(pick), Some(at)) if is_unit(i, at, n) => *pick = at as u8,
                _ => return Self::Dense,
            }
        }
        Self::Picks(u32::from_le_bytes(picks))
    }

    /// Returns a pattern that [`of`](Self::of) found. At the sizes where `of` never finds one, this
    /// is the constant `Dense`, so the compiler drops the other branches.
    #[inline(always)]
    pub fn found<T: Float, N: Size>(self) -> Self {
        if const { Self::pays::<T, N>() } { self } else { Self::Dense }
    }

    /// The number of rows of `matrix` before its trailing rows of the identity.
    #[inline(always)]
    pub(super) fn moving_rows<T: Float, M: Size, N: Size>(self, matrix: &Matrix<T, M, N>) -> usize {
        match self {
            _ if const { N::FIXED.is_none() } => moving_rows(matrix),
            Self::Triples(_) => moving_rows(matrix),
            _ => matrix.nrows(),
        }
    }

    /// Whether each row reads one component.
    #[inline(always)]
    pub fn picks<T: Float, N: Size>(self) -> bool {
        (const { Self::pays::<T, N>() }) && matches!(self, Self::Picks(_))
    }

    /// `base + A P Aᵀ`, if `A` picks. It then writes `P Aᵀ` to `cross`.
    #[inline(always)]
    pub fn pick<K: Isa, T: Float, N: Size, M: Size>(
        self,
        isa: K,
        p: &Matrix<T, N, N>,
        base: &Matrix<T, M, M>,
        cross: &mut Matrix<T, N, M>,
    ) -> Option<Scratch<T, M, M>> {
        let (Self::Picks(picks), true) =
            (self, const { Self::pays::<T, N>() && matches!(M::FIXED, Some(0..=MAX_PICKS)) })
        else {
            return None;
        };
        let (n, m) = (p.shape_generic().0, base.shape_generic().0);
        let at = |i: usize| usize::from(picks.to_le_bytes()[i]).min(n.value() - 1);
        let rows = n.value();
        for j in 0..m.value() {
            let to = &mut cross.as_mut_slice()[j * rows..][..rows];
            copy_column(isa, n, to, &p.as_slice()[at(j) * rows..][..rows]);
        }
        Some(tabulate(m, m, |i, j| base[(i, j)] + p[(at(i), at(j))]))
    }

    /// `base + A P Aᵀ` in an inlined step, if `A` has triples.
    #[inline(always)]
    pub(super) fn by_triples<K: Isa, T: Float, N: Size, M: Size>(
        self,
        isa: K,
        a: &Matrix<T, M, N>,
        p: &Matrix<T, N, N>,
        base: &Matrix<T, M, M>,
    ) -> Option<Scratch<T, M, M>> {
        if const { K::INLINE && !super::COMPACT && super::is_exactly_symmetric::<N>() }
            && let Self::Triples(moving) = self
            && super::triples::holds(a, moving as usize)
        {
            return Some(super::triples::congruence(isa, (a, moving as usize), p, base));
        }
        None
    }

    /// `base + A P Aᵀ` from the lower triangle of `P`, in `O(n²)`, if `A` has pairs.
    #[inline(always)]
    pub(super) fn shear<T: Float, N: Size, M: Size>(
        self,
        a: &Matrix<T, M, N>,
        p: &Matrix<T, N, N>,
        base: &Matrix<T, M, M>,
    ) -> Option<Scratch<T, M, M>> {
        if !const {
            Self::pays::<T, N>()
                && matches!((N::FIXED, M::FIXED), (Some(n), Some(m)) if n == m && n % 2 == 0)
        } || self != Self::Pairs
        {
            return None;
        }
        let (n, mut result) = (p.nrows(), crate::pool::copy(base));
        for j in (0..n).step_by(2) {
            for i in (0..n).step_by(2) {
                if i >= j {
                    let (down, across, corner) = (a[(i, i + 1)], a[(j, j + 1)], p[(i + 1, j + 1)]);
                    let above = if i == j { p[(i + 1, j)] } else { p[(i, j + 1)] };
                    let (right, below) = (above + down * corner, p[(i + 1, j)] + across * corner);
                    let block = [
                        [p[(i, j)] + down * p[(i + 1, j)] + across * right, below],
                        [right, corner],
                    ];
                    for (column, entries) in block.into_iter().enumerate() {
                        for (row, entry) in entries.into_iter().enumerate() {
                            let sum = base[(i + row, j + column)] + entry;
                            (result[(i + row, j + column)], result[(j + column, i + row)]) =
                                (sum, sum);
                        }
                    }
                }
            }
        }
        Some(result)
    }
}

/// [`Pattern::moving_rows`], found by inspecting the entries.
#[cfg_attr(not(debug_assertions), inline(always))]
fn moving_rows<T: Float, M: Size, N: Size>(matrix: &Matrix<T, M, N>) -> usize {
    let (m, entries) = (matrix.nrows(), matrix.as_slice());
    // A dual number can be zero and still have a derivative.
    if !T::NATIVE || m != matrix.ncols() || entries.last() != Some(&T::one()) {
        return m;
    }
    // How many entries of each row are not zero.
    let mut counts = zeros::<T, _, _>(matrix.shape_generic().0, U1);
    for column in entries.chunks_exact(m) {
        for (count, entry) in counts.as_mut_slice().iter_mut().zip(column) {
            *count += if entry.is_zero() { T::zero() } else { T::one() };
        }
    }
    m - (0..m).rev().take_while(|&i| counts[i].is_one() && matrix[(i, i)].is_one()).count()
}

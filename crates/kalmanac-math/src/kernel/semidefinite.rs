//! Factoring covariances that are singular, and so are semidefinite only up to rounding error.
//!
//! Without pivoting, a small pivot would magnify the rounding error in those after it. The *scale*
//! of a variance is the size of the terms that it was summed from. Each pivot here is a component
//! whose remaining variance is about the largest fraction of its scale, so the choice does not
//! depend on units.

use core::ops::Range;

use nalgebra::{Dyn, U1};

use super::lanes::cover_upwards;
use super::spectral::spectral_root;
use super::substitute::Eliminate;
use super::{
    Isa, Kernel, Lanes, RowOp, Rows, SMALL, Shared, launch, outlined, rolled, root, tidy,
    triangular, without_value,
};
use crate::pool::{Room, Scratch, resized, stale, tabulate, zeros};
use crate::tolerance::{CLOSE_PIVOT, DIVISIBLE, negligible};
use crate::{Float, Matrix, Size, Vector, lending};

/// [`cholesky`](super::cholesky), for a `P` whose variance `i` has the scale `scale(i)`.
pub fn pivoted_cholesky<T: Float, N: Size>(
    covariance: &Matrix<T, N, N>,
    scale: impl Fn(usize) -> T,
) -> Scratch<T, N, N> {
    let scales = tabulate(covariance.shape_generic().0, U1, |i, _| scale(i));
    lending!(
        Shared, T, N, N, Room<T, N, N, 8, 0, 0>,
        |S| { resized(&by_pivots::<T, S>(&resized(covariance).0, scales.as_slice()).0) },
        by_pivots(covariance, scales.as_slice())
    )
}

#[inline(never)]
fn by_pivots<T: Float, N: Size>(covariance: &Matrix<T, N, N>, scales: &[T]) -> Scratch<T, N, N> {
    let (size, pivoted) = (covariance.shape_generic().0, Pivoted::new(covariance, scales));
    let Pivoted { order, rows, rank, .. } = &pivoted;
    let is_left = |a: usize, b: usize| {
        let explained = |k: usize| pivoted.entry(a, k) * pivoted.entry(b, k);
        let whole = rolled(0..*rank).fold(T::zero(), |sum, k| sum + explained(k));
        is_apart(whole, covariance[(order[a], order[b])], [scales[order[a]], scales[order[b]]])
    };
    let has_failed = size.value() > SMALL
        && rolled(*rank..*rows).any(|a| rolled(0..a + 1).any(|b| is_left(a, b)));
    let units = || tabulate(size, U1, |i, _| root(scales[i]));
    let better =
        has_failed.then(|| outlined(|| spectral_root(covariance, units().as_slice()))).flatten();
    let mut factor = triangular(better.unwrap_or_else(|| {
        let mut columns = zeros(size, size);
        for k in rolled(0..*rank) {
            rolled(k..*rows).for_each(|a| columns[(order[a], k)] = pivoted.entry(a, k));
        }
        columns
    }));
    tidy(&mut factor);
    factor
}

/// Whether an entry `found` from a square root is far from the `given` entry of the covariance,
/// whose two variances have these scales. That can happen because pivots that tie, as those of
/// Kahan's matrix do, can magnify rounding error exponentially.
#[inline(always)]
fn is_apart<T: Float>(found: T, given: T, [a, b]: [T; 2]) -> bool {
    // A variance close to underflow has lost digits anyway, so it does not count.
    a.min(b) > T::of(T::MIN_POSITIVE / T::EPSILON)
        && (found - given) / a * ((found - given) / b) > T::of(T::EPSILON)
}

/// Removes from a covariance the directions in which it has only rounding error, of either sign.
/// The rows of the states that the others determine are rebuilt from its pivoted square root. A
/// state gets zero variance if its standard deviation is too small to divide by.
///
/// It takes about `n³ / 6` multiplications for `n` uncertain states. It returns `false` if the
/// square root does not reproduce the covariance, which may then be partly overwritten.
pub fn clear_rounding<T: Float, N: Size>(
    covariance: &mut Matrix<T, N, N>,
    scales: &Vector<T, N>,
) -> bool {
    let (n, scales) = (covariance.nrows(), scales.as_slice());
    let Pivoted { mut columns, order, rows, rank, rounding } = Pivoted::new(covariance, scales);
    let (columns, order) = (&mut columns.as_mut_slice()[..rows * rank], &order.as_slice()[..rows]);
    let mut negated = stale(covariance.shape_generic().0, U1);
    let (negated, entries) = (&mut negated.as_mut_slice()[..rows], covariance.as_mut_slice());
    for (a, &i) in order.iter().enumerate().skip(rank) {
        // A small pivot magnifies the rounding error in its column.
        let mut variance = T::zero();
        for (k, column) in columns.chunks_exact_mut(rows).enumerate() {
            let least = scales[i] * negligible(n) * (rounding[k] / column[k] / column[k]);
            if column[a] * column[a] < least {
                column[a] = without_value(column[a]);
            }
            variance += column[a] * column[a];
        }
        if variance < scales[i] * DIVISIBLE.get::<T>().powi(2) {
            columns.chunks_exact_mut(rows).for_each(|column| column[a] = without_value(column[a]));
        }
        negated.fill(T::zero());
        if rank > 0 {
            let (target, weights) = (&mut *negated, &columns[a..]);
            launch(
                Shared,
                Eliminate { target, sources: columns, weights, stride: rows, count: rank },
            );
        }
        for (b, &j) in order.iter().enumerate().take(a + 1) {
            let entry = T::zero() - negated[b];
            if is_apart(entry, entries[j + i * n], [scales[i], scales[j]]) {
                return false;
            }
            (entries[j + i * n], entries[i + j * n]) = (entry, entry);
        }
    }
    true
}

/// Zeroes the rows and columns of the states whose variance is below `floor(state)`, provided that
/// each such variance is only rounding error, and its covariances are too small to divide by.
/// Otherwise it changes nothing and returns `false`.
pub fn clear_certain<T: Float, N: Size>(
    covariance: &mut Matrix<T, N, N>,
    scales: &Vector<T, N>,
    floor: impl Fn(usize) -> T,
) -> bool {
    let (n, entries) = (covariance.nrows(), covariance.as_mut_slice());
    let is_rounding = |j: usize| {
        let (column, per_least) =
            (&entries[j * n..][..n], (scales[j].sqrt() * DIVISIBLE.get()).recip());
        let is_faint = |(&entry, &scale): (&T, &T)| (entry * per_least).powi(2) <= scale;
        column[j].abs() <= scales[j] * negligible(n)
            && column.iter().zip(scales.as_slice()).all(is_faint)
    };
    if !(0..n).all(|j| entries[j * (n + 1)] >= floor(j) || is_rounding(j)) {
        return false;
    }
    for j in 0..n {
        if entries[j * (n + 1)] < floor(j) {
            for i in 0..n {
                let cleared = without_value(entries[i + j * n]);
                (entries[i + j * n], entries[j + i * n]) = (cleared, cleared);
            }
        }
    }
    true
}

/// A root that is lower-triangular in the order of its pivots.
struct Pivoted<T: Float, N: Size> {
    /// `rank` columns of `rows` entries each, one after another.
    columns: Scratch<T, N, N>,
    /// The state of each row. Those that had no variance to begin with have no row.
    order: Scratch<usize, N>,
    rows: usize,
    rank: usize,
    /// The rounding error of what was left of each row's variance.
    rounding: Scratch<T, N>,
}

impl<T: Float, N: Size> Pivoted<T, N> {
    fn new(covariance: &Matrix<T, N, N>, scales: &[T]) -> Self {
        let (size, n) = (covariance.shape_generic().0, covariance.nrows());
        let (mut columns, mut order, mut rows) = (stale(size, size), stale(size, U1), 0);
        let [mut left, mut own_scales, mut rounding] = [(); 3].map(|()| stale(size, U1));
        for i in rolled(0..n).filter(|&i| !(covariance[(i, i)].is_zero() && scales[i].is_zero())) {
            (order[rows], left[rows], own_scales[rows]) = (i, covariance[(i, i)], scales[i]);
            // The terms themselves could overflow as they add up.
            rounding[rows] = scales[i] * negligible(n) + T::of(T::MIN_POSITIVE);
            rows += 1;
        }
        let pivoting = Pivoting {
            covariance: (covariance.as_slice(), n),
            columns: columns.as_mut_slice(),
            order: &mut order.as_mut_slice()[..rows],
            scales: own_scales.as_mut_slice(),
            left: left.as_mut_slice(),
            rounding: rounding.as_mut_slice(),
        };
        let rank = launch(Shared, pivoting);
        Self { columns, order, rows, rank, rounding }
    }

    fn entry(&self, row: usize, column: usize) -> T {
        self.columns.as_slice()[row + column * self.rows]
    }
}

/// Cholesky's method with pivoting, a column at a time. It returns the rank.
struct Pivoting<'a, T> {
    /// The entries, and the number of states.
    covariance: (&'a [T], usize),
    columns: &'a mut [T],
    order: &'a mut [usize],
    scales: &'a mut [T],
    /// What the columns so far leave of each row's variance.
    left: &'a mut [T],
    /// The rounding error of that.
    rounding: &'a mut [T],
}

impl<T: Float> Kernel for Pivoting<'_, T> {
    type Output = usize;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn run<K: Isa>(self, isa: K) -> usize {
        let Self { covariance: (covariance, n), columns, order, scales, left, rounding } = self;
        let rows = order.len();
        let (scales, left, rounding) =
            (&mut scales[..rows], &mut left[..rows], &mut rounding[..rows]);
        for k in rolled(0..rows) {
            let (sources, rest) = columns.split_at_mut(k * rows);
            // No row keeps more than its whole scale, so a row that keeps much of it needs no
            // search.
            if !(left[k] > scales[k] * T::of(CLOSE_PIVOT) && left[k] > rounding[k]) {
                let (mut best, mut share) = (None, T::zero());
                for a in rolled(k..rows) {
                    if left[a] > scales[a] * share && left[a] > rounding[a] {
                        (best, share) = (Some(a), left[a] / scales[a]);
                    }
                }
                let Some(pivot) = best else { return k };
                sources.chunks_exact_mut(rows).for_each(|column| column.swap(k, pivot));
                order.swap(k, pivot);
                [&mut *scales, left, rounding].into_iter().for_each(|list| list.swap(k, pivot));
            }

            let (column, given) = (&mut rest[..rows], &covariance[order[k] * n..][..n]);
            column[k..].iter_mut().zip(&order[k..]).for_each(|(entry, &i)| *entry = given[i]);
            let (deviation, excess) = (left[k].sqrt(), rounding[k] / left[k]);
            if k > 0 {
                let (target, weights) = (&mut *column, &sources[k..]);
                Eliminate { target, sources, weights, stride: rows, count: k }
                    .apply::<true, K>(isa, k + 1);
            }
            let rest = Rows { first: k + 1, len: Dyn(rows) };
            cover_upwards(
                isa,
                rest,
                &mut Take { column, left, rounding, pivot: k, deviation, excess },
            );
            column[..k].fill(T::zero());
            column[k] = deviation;
        }
        rows
    }
}

/// Divides a column below its `pivot` by the `deviation`, and takes its squares off what is `left`.
struct Take<'a, T> {
    column: &'a mut [T],
    left: &'a mut [T],
    rounding: &'a mut [T],
    pivot: usize,
    deviation: T,
    /// The relative rounding error of the pivot, which each of those squares inherits.
    excess: T,
}

impl<T: Float> RowOp<T> for Take<'_, T> {
    const WIDEST: usize = 32;

    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let entries = V::load(token, self.column, row).over(V::splat(token, self.deviation));
        let mut entries = entries.cleared(token, (self.pivot + 1).saturating_sub(row));
        entries.store(self.column, row);
        let (left, rounding) = (V::load(token, self.left, row), V::load(token, self.rounding, row));
        if left.plus(rounding).at_least(entries.times(entries)) != (1 << V::LEN) - 1 {
            self.limit(row..row + V::LEN);
            entries = V::load(token, self.column, row);
        }
        let squares = entries.times(entries);
        left.plus(squares.negated()).store(self.left, row);
        rounding.plus_product(squares, V::splat(token, self.excess)).store(self.rounding, row);
    }
}

impl<T: Float> Take<'_, T> {
    /// Clamps each entry, so that its square does not exceed the variance that its row has left.
    #[cold]
    fn limit(&mut self, rows: Range<usize>) {
        for a in rows {
            // Near the largest float, adding the allowance for rounding would overflow.
            let has = self.left[a].max(T::zero());
            let most = root(Some(has + self.rounding[a]).filter(T::is_finite).unwrap_or(has));
            self.column[a] = self.column[a].clamp(-most, most);
        }
    }
}

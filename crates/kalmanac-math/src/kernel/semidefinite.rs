//! Covariances that are singular, and so are semidefinite only up to their rounding.

use nalgebra::U1;

use super::spectral::spectral_root;
use super::substitute::Eliminate;
use super::{
    Isa, Kernel, SMALL, Shared, gram, launch, rolled, root, tidy, triangular, without_value,
};
use crate::pool::{Room, Scratch, corner, resized, tabulate, zeros};
use crate::tolerance::{SUBTRACTABLE_PIVOT, negligible};
use crate::{Float, Matrix, Size, Vector, lending};

/// [`cholesky`](super::cholesky), for a `P` whose variance `i` was summed from terms of the size
/// `scale(i)`.
///
/// Without pivoting, a small pivot would magnify the rounding in those after it. Each pivot here
/// is the component with the largest share of its terms unexplained, which no unit affects.
pub fn pivoted_cholesky<T: Float, N: Size>(
    covariance: &Matrix<T, N, N>,
    scale: impl Fn(usize) -> T,
) -> Scratch<T, N, N> {
    #[inline(never)]
    fn factor<T: Float, N: Size>(covariance: &Matrix<T, N, N>, scales: &[T]) -> Scratch<T, N, N> {
        let mut factor = triangular(pivoted_root(covariance, scales));
        tidy(&mut factor);
        factor
    }

    let scales = tabulate(covariance.shape_generic().0, U1, |i, _| scale(i));
    lending!(
        Shared, T, N, N, Room<T, N, N, 8, 0, 0>,
        |S| { resized(&factor::<T, S>(&resized(covariance).0, scales.as_slice()).0) },
        factor(covariance, scales.as_slice())
    )
}

/// The covariance with no variance in the directions where it has only rounding error, of either
/// sign. Its variances were summed from terms of these `scales`.
pub fn semidefinite<T: Float, N: Size>(
    covariance: &Matrix<T, N, N>,
    scales: &Vector<T, N>,
) -> Scratch<T, N, N> {
    gram(Shared, None, &pivoted_root(covariance, scales.as_slice()))
}

/// Makes certain each state whose variance is below `floor(state)`, provided that this and all its
/// covariances are only the rounding of their `scales`. Returns whether that was so of each.
pub fn clear_certain<T: Float, N: Size>(
    covariance: &mut Matrix<T, N, N>,
    scales: &Vector<T, N>,
    floor: impl Fn(usize) -> T,
) -> bool {
    let (n, entries) = (covariance.nrows(), covariance.as_mut_slice());
    let (rounding, mut all) = (negligible::<T>(n), true);
    for j in 0..n {
        if entries[j * (n + 1)] >= floor(j) {
            continue;
        }
        let per_rounding = (scales[j].sqrt() * rounding).recip();
        let pairs = entries[j * n..][..n].iter().zip(scales.as_slice());
        if !pairs.fold(true, |all, (&it, &scale)| all & ((it * per_rounding).powi(2) <= scale)) {
            all = false;
            continue;
        }
        for i in 0..n {
            let cleared = without_value(entries[i + j * n]);
            (entries[i + j * n], entries[j + i * n]) = (cleared, cleared);
        }
    }
    all
}

/// A root that is not triangular. At a run-time size it has a column for each pivot and no more.
fn pivoted_root<T: Float, N: Size>(covariance: &Matrix<T, N, N>, scales: &[T]) -> Scratch<T, N, N> {
    let (size, n) = (covariance.shape_generic().0, covariance.nrows());
    let mut columns = zeros(size, size);
    let mut left = tabulate(size, U1, |i, _| covariance[(i, i)]);
    // The terms themselves could overflow as they add up.
    let mut rounding = tabulate(size, U1, |i, _| scales[i] * negligible(n));
    let mut is_open = crate::pool::filled(size, U1, true);
    (0..n).for_each(|i| is_open[i] = !(left[i].is_zero() && scales[i].is_zero()));
    let pivoting = Pivoting {
        covariance: covariance.as_slice(),
        scales,
        columns: columns.as_mut_slice(),
        left: left.as_mut_slice(),
        rounding: rounding.as_mut_slice(),
        is_open: is_open.as_mut_slice(),
    };
    let rank = launch(Shared, pivoting);
    if N::FIXED.is_none() {
        columns = corner(&columns, size, N::from_usize(rank.max(1).min(n)));
    }

    // Pivots that tie, as those of Kahan's matrix do, can magnify rounding exponentially.
    if n > SMALL {
        let units = tabulate(size, U1, |i, _| root(scales[i]));
        let open = || rolled(0..n).filter(|&i| is_open[i]);
        let is_left = |i: usize, j: usize| {
            let explained = |k: usize| columns[(i, k)] * columns[(j, k)];
            let rest = rolled(0..rank).fold(covariance[(i, j)], |rest, k| rest - explained(k));
            rest.abs() > units[i] * units[j] * T::of(T::EPSILON).sqrt()
        };
        if open().any(|j| open().take_while(|&i| i <= j).any(|i| is_left(j, i)))
            && let Some(better) = spectral_root(covariance, units.as_slice())
        {
            return better;
        }
    }
    columns
}

/// Cholesky's method with complete pivoting, a column at a time. It returns the rank.
struct Pivoting<'a, T> {
    covariance: &'a [T],
    scales: &'a [T],
    columns: &'a mut [T],
    /// What the columns so far leave of each variance.
    left: &'a mut [T],
    /// The rounding error of that.
    rounding: &'a mut [T],
    /// Whether a component has some variance, and has not been a pivot.
    is_open: &'a mut [bool],
}

impl<T: Float> Kernel for Pivoting<'_, T> {
    type Output = usize;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn run<K: Isa>(self, isa: K) -> usize {
        let Self { covariance, scales, columns, left, rounding, is_open } = self;
        let (n, tiny, mut rank) = (scales.len(), T::of(T::MIN_POSITIVE), 0);
        loop {
            let (mut best, mut share) = (None, T::zero());
            for i in rolled(0..n).filter(|&i| is_open[i] && left[i] > rounding[i] + tiny) {
                if best.is_none() || left[i] / scales[i] > share {
                    (best, share) = (Some(i), left[i] / scales[i]);
                }
            }
            let Some(pivot) = best else { return rank };

            let (sources, rest) = columns.split_at_mut(rank * n);
            let column = &mut rest[..n];
            column.copy_from_slice(&covariance[pivot * n..][..n]);
            if rank > 0 {
                let (target, weights) = (&mut *column, &sources[pivot..]);
                Eliminate { target, sources, weights, stride: n, count: rank }
                    .apply::<false, K>(isa, 0);
            }
            let (variance, deviation) = (left[pivot], left[pivot].sqrt());

            // Rounding that earlier steps have left can exceed that of these terms. It shows in
            // correlations that no covariance has.
            let is_impossible = |i: usize| {
                let taken = (column[i] / deviation).powi(2);
                is_open[i] && taken > left[i].abs() * T::of(2.0) + scales[i] * T::of(T::EPSILON)
            };
            if share < SUBTRACTABLE_PIVOT.get() && rolled(0..n).any(is_impossible) {
                rounding[pivot] = variance;
                column.fill(T::zero());
                continue;
            }

            let excess = rounding[pivot] / variance;
            for i in rolled(0..n) {
                if !is_open[i] {
                    column[i] = T::zero();
                    continue;
                }
                // No component can give more than it has left. Beside the largest float there is no
                // room for the allowance.
                let has = left[i].max(T::zero());
                let most = Some(has + rounding[i] + tiny).filter(T::is_finite).unwrap_or(has);
                let entry = if i == pivot { deviation } else { column[i] / deviation };
                column[i] = if entry * entry > most { root(most).copysign(entry) } else { entry };
                left[i] -= column[i] * column[i];
                rounding[i] += column[i] * excess * column[i];
            }
            (is_open[pivot], rank) = (false, rank + 1);
        }
    }
}

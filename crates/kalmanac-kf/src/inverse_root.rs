//! The kernels of the information form: `Λ = C Cᵀ`, where `C` may be singular.
//!
//! Whether a direction is known at all is a question of rank, which a root answers with half the
//! rounding. Entries that cancel are set to zero, so that rounding never passes for knowledge.

use kalmanac_core::kernel::{self, Shared, cancelled, plain, sum_or_zero};
use kalmanac_core::nalgebra::U1;
use kalmanac_core::pool::{Scratch, diagonal, tabulate, zeros};
use kalmanac_core::{Error, Float, Matrix, Size};

fn longest<T: Float, R: Size, C: Size>(matrix: &Matrix<T, R, C>, row: usize) -> T {
    matrix.row(row).iter().fold(T::zero(), |longest, entry| longest.max(entry.abs()))
}

/// Adds the information `B Bᵀ`, and leaves an empty column for each unknown direction.
pub fn add<T: Float, N: Size, M: Size>(root: &mut Matrix<T, N, N>, block: Scratch<T, N, M>) {
    kernel::fold(Shared, root, block);
    for i in 0..root.nrows() {
        let floor = longest(root, i) * cancelled();
        root.row_mut(i)
            .iter_mut()
            .filter(|entry| entry.abs() < floor)
            .for_each(|entry| *entry = T::zero());
        if root[(i, i)].is_zero() {
            kernel::clear_column(root, i);
        }
    }
}

/// The first component with no information of its own.
pub fn first_unknown<T: Float, N: Size>(root: &Matrix<T, N, N>) -> Option<usize> {
    (0..root.nrows()).find(|&i| root[(i, i)].is_zero())
}

/// `C⁻ᵀ`, whose square is the covariance in the directions that are known.
pub fn inverse_transpose<T: Float, N: Size>(root: &Matrix<T, N, N>) -> Scratch<T, N, N> {
    kernel::transpose(&kernel::divide_by_root(
        &diagonal(root.shape_generic().0, |_| T::one()),
        root,
    ))
}

/// Directions of which nothing is known, `Cᵀ v = 0`: one for each zero pivot.
pub fn unknown_directions<T: Float, N: Size>(
    root: &Matrix<T, N, N>,
) -> impl Iterator<Item = Scratch<T, N>> {
    (0..root.nrows()).filter(|&j| root[(j, j)].is_zero()).map(|j| {
        let mut direction = zeros::<T, _, _>(root.shape_generic().0, U1);
        direction[j] = T::one();
        for k in (0..j).rev().filter(|&k| !root[(k, k)].is_zero()) {
            direction[k] =
                -sum_or_zero((k + 1..=j).map(|i| root[(i, k)] * direction[i])) / root[(k, k)];
        }
        direction
    })
}

/// `A v`.
pub fn image<T: Float, M: Size, N: Size>(
    slope: &Matrix<T, M, N>,
    direction: &Scratch<T, N>,
) -> Scratch<T, M> {
    tabulate(slope.shape_generic().0, U1, |i, _| {
        sum_or_zero((0..slope.ncols()).map(|k| slope[(i, k)] * direction[k]))
    })
}

/// The information root of a covariance that is `L Lᵀ` plus infinity along each `unknown`.
///
/// With the columns of `W` spanning what no such direction touches, it is `W (Wᵀ L Lᵀ W)⁻¹ Wᵀ`.
pub fn invert<T: Float, M: Size>(
    finite: &Matrix<T, M, M>,
    unknown: impl Iterator<Item = Scratch<T, M>>,
) -> Result<Scratch<T, M, M>, Error> {
    let (size, m) = (finite.shape_generic().0, finite.nrows());
    let mut known = diagonal(size, |_| T::one());
    for direction in unknown {
        let overlap = image(&kernel::transpose(&known), &direction);
        let beats = |i: usize, best: usize| {
            overlap[i].abs() * longest(finite, best) > overlap[best].abs() * longest(finite, i)
        };
        let touched = (0..m).filter(|&i| !overlap[i].is_zero());
        if let Some(pivot) = touched.reduce(|best, i| if beats(i, best) { i } else { best }) {
            known = tabulate(size, size, |i, j| {
                sum_or_zero(
                    [known[(i, j)], -known[(i, pivot)] * (overlap[j] / overlap[pivot])].into_iter(),
                )
            });
        }
    }

    let mut spread =
        kernel::triangular(kernel::product(Shared, &kernel::transpose(&known), plain(finite)));
    kernel::tidy(&mut spread);
    if let Some(component) = (0..m).find(|&j| spread[(j, j)].is_zero() && !known[(j, j)].is_zero())
    {
        return Err(Error::Singular {
            quantity: "the covariance, which the information form inverts,",
            component,
        });
    }
    let mut root = zeros(size, size);
    add(&mut root, kernel::product(Shared, &known, plain(&inverse_transpose(&spread))));
    Ok(root)
}

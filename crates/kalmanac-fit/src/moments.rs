//! Dense algebra at run-time size, and with it the M step of EM: a regression on smoothed moments.

use kalmanac_core::nalgebra::{DMatrix, DVector};
use kalmanac_core::{Float, Size};
use kalmanac_math::kernel::{self, Ldl, Mask, Shared};
use kalmanac_math::pool::{Pooled, Scratch, tabulate};

/// Copies a matrix of run-time size into one whose size types are `R` and `C`.
pub fn sized<T: Float, R: Size, C: Size>(matrix: &DMatrix<T>) -> Scratch<T, R, C> {
    tabulate(R::from_usize(matrix.nrows()), C::from_usize(matrix.ncols()), |i, j| matrix[(i, j)])
}

/// One case of `y = A x + noise`, where both are uncertain.
pub struct Pair {
    pub x: DVector<f64>,
    pub y: DVector<f64>,
    /// The covariances of `x`, of `y` with `x`, and of `y`.
    pub xx: DMatrix<f64>,
    pub yx: DMatrix<f64>,
    pub yy: DMatrix<f64>,
}

impl Pair {
    /// With a last entry of one in `x`, whose coefficient is an offset.
    pub fn with_constant(self) -> Self {
        let (n, Self { x, y, xx, yx, yy }) = (self.x.nrows() + 1, self);
        Self { x: x.push(1.0), y, xx: xx.resize(n, n, 0.0), yx: yx.resize_horizontally(n, 0.0), yy }
    }
}

/// `X S⁻¹`, by a generalised inverse if `S` is singular.
#[inline]
pub fn divide(x: &DMatrix<f64>, s: DMatrix<f64>, mask: Mask<'_>) -> DMatrix<f64> {
    Ldl::new(Shared, Pooled(s), mask)
        .map_or_else(|_| x * f64::NAN, |factor| factor.solve_right(Shared, x).0.clone())
}

/// The sums of `E[(y - A x) xᵀ]` for the `old` `A`, and of `E[x xᵀ]`.
fn sums(pairs: impl Iterator<Item = Pair>, old: &DMatrix<f64>) -> (DMatrix<f64>, DMatrix<f64>) {
    let (mut misfit, mut squares) = (old * 0.0, DMatrix::zeros(old.ncols(), old.ncols()));
    for Pair { x, y, xx, yx, .. } in pairs {
        misfit += (y - old * &x) * x.transpose() + yx - old * &xx;
        squares += &x * x.transpose() + xx;
    }
    (misfit, squares)
}

/// The best `A`. In directions that `x` never takes, it stays as in `old`.
pub fn slope(pairs: impl Iterator<Item = Pair>, old: &DMatrix<f64>) -> DMatrix<f64> {
    let (misfit, squares) = sums(pairs, old);
    old + divide(&misfit, squares, Mask::Optional)
}

/// A better `A`, of which only the entries that are `free` differ from `old`. Each row in turn is
/// the best given the others, so under independent `noise` the whole is the best.
pub fn restricted_slope(
    pairs: impl Iterator<Item = Pair>,
    (old, noise): (&DMatrix<f64>, DMatrix<f64>),
    is_free: impl Fn(usize, usize) -> bool,
) -> DMatrix<f64> {
    let ((mut misfit, squares), mut slope) = (sums(pairs, old), old.clone());
    let precision = divide(&DMatrix::identity(old.nrows(), old.nrows()), noise, Mask::Optional);
    for i in (0..old.nrows()).filter(|&i| precision[(i, i)] > 0.0) {
        let free = Vec::from_iter((0..old.ncols()).filter(|&j| is_free(i, j)));
        if free.is_empty() {
            continue;
        }
        let pull = (precision.rows(i, 1) / precision[(i, i)] * &misfit).select_columns(&free);
        let rows = squares.select_rows(&free);
        let step = divide(&pull, rows.select_columns(&free), Mask::Optional);
        free.iter().zip(&step).for_each(|(&j, change)| slope[(i, j)] += change);
        misfit.rows_mut(i, 1).zip_apply(&(step * rows), |misfit, taken| *misfit -= taken);
    }
    slope
}

/// The best covariance of the noise, given `A`. A component that had no variance in `old` keeps
/// none.
pub fn noise(
    pairs: impl Iterator<Item = Pair>,
    a: &DMatrix<f64>,
    old: &DMatrix<f64>,
    diagonal: bool,
) -> DMatrix<f64> {
    let (mut sum, mut terms, mut count) = (old * 0.0, old.diagonal() * 0.0, 0.0);
    for Pair { x, y, xx, yx, yy } in pairs {
        let (misfit, shared) = (y - a * x, yx * a.transpose());
        terms += misfit.map(|e| e * e) + yy.diagonal() + a.map(|e| e * e) * xx.diagonal();
        sum += &misfit * misfit.transpose()
            + (yy - &shared - shared.transpose() + a * xx * a.transpose());
        count += 1.0;
    }
    let kept = |i: usize, j: usize| old[(i, i)] > 0.0 && old[(j, j)] > 0.0 && (i == j || !diagonal);
    let mean = DMatrix::from_fn(old.nrows(), old.nrows(), |i, j| {
        if kept(i, j) { sum[(i.max(j), i.min(j))] / count } else { 0.0 }
    });
    if mean.iter().all(|entry| entry.is_finite()) {
        kernel::gram(Shared, None, &kernel::pivoted_cholesky(&mean, |i| terms[i] / count)).0.clone()
    } else {
        mean
    }
}

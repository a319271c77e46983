//! Square roots by eigenvectors, for covariances on which pivoted Cholesky fails. They take about
//! `10 n³` operations.

use nalgebra::U1;

use super::{Ldl, Mask, Shared, inverse_or_zero, rolled, root, scale_columns};
use crate::pool::{Scratch, tabulate};
use crate::tolerance::{ZERO_COLUMN, negligible};
use crate::{Float, Matrix, Size, apart};

/// Makes the columns of a square `L` orthogonal by Jacobi's rotations, which keep `L Lᵀ`. Its norm
/// must be near 1.
pub fn orthogonalize<T: Float>(columns: &mut [T], n: usize) {
    let secant = |tangent: T| (T::one() + tangent * tangent).sqrt();
    // Jacobi's sweeps converge quadratically, usually in about ten.
    for _ in rolled(0..60) {
        let mut is_orthogonal = true;
        for (p, q) in rolled(0..n).flat_map(|q| rolled(0..q).map(move |p| (p, q))) {
            let (before, after) = columns.split_at_mut(q * n);
            let (a, b) = (&mut before[p * n..][..n], &mut after[..n]);
            let (aa, bb, ab) = (dot(a, a), dot(b, b), dot(a, b));
            if ab.abs() <= root(aa * bb) * negligible(n) || aa.min(bb) < T::of(ZERO_COLUMN) {
                continue;
            }
            let ratio = (bb - aa) / (ab + ab);
            let tangent = (ratio + secant(ratio).copysign(ratio)).recip();
            let cosine = secant(tangent).recip();
            for i in rolled(0..n) {
                (a[i], b[i]) = (cosine * (a[i] - tangent * b[i]), cosine * (tangent * a[i] + b[i]));
            }
            is_orthogonal = false;
        }
        if is_orthogonal {
            break;
        }
    }
}

fn dot<T: Float>(a: &[T], b: &[T]) -> T {
    apart!({ rolled(0..a.len().min(b.len())).fold(T::zero(), |sum, i| sum + a[i] * b[i]) })
}

/// A square `B` with `B Bᵀ = P`, if `P` in these `units` is semidefinite to `√ε`.
///
/// `P + √ε I` then has a sound factor, and the same eigenvectors. The shift is taken off each
/// eigenvalue again, so a direction with no variance gets none.
pub fn spectral_root<T: Float, N: Size>(
    covariance: &Matrix<T, N, N>,
    units: &[T],
) -> Option<Scratch<T, N, N>> {
    let (dim, n, shift) = (covariance.shape_generic().0, units.len(), T::of(T::EPSILON).sqrt());
    let shifted = tabulate(dim, dim, |i, j| {
        let entry = covariance[(i, j)] * inverse_or_zero(units[i]) * inverse_or_zero(units[j]);
        if i == j { entry + shift } else { entry }
    });
    let Ldl { lower, pivots } = Ldl::new(Shared, shifted, Mask::Required).ok()?;
    let mut columns = scale_columns(Shared, &lower, |j| pivots[j].sqrt());
    orthogonalize(columns.as_mut_slice(), n);
    let kept = tabulate(dim, U1, |j, _| {
        let column = &columns.as_slice()[j * n..][..n];
        let value = dot(column, column) - shift;
        if value > negligible(n) { (value / (value + shift)).sqrt() } else { T::zero() }
    });
    Some(tabulate(dim, dim, |i, j| units[i] * columns[(i, j)] * kept[j]))
}

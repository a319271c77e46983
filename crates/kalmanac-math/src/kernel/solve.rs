//! Gauss-Jordan elimination, for matrices that are not symmetric.

use crate::pool::Scratch;
use crate::{Float, Size};

/// `A⁻¹ B`, by elimination with row pivoting. A singular `A` gives entries that are not finite.
///
/// nalgebra's LU would put allocator bounds on every caller.
pub fn solve<T: Float, N: Size, C: Size>(
    mut a: Scratch<T, N, N>,
    mut b: Scratch<T, N, C>,
) -> Scratch<T, N, C> {
    let n = a.nrows();
    for k in 0..n {
        // Skip a column that is already eliminated, as most are in a manifold's transport Jacobian.
        // A dual number that is zero may still have a derivative, so it is never skipped.
        let zeros = a.as_slice()[k * n..][..n].iter().filter(|entry| entry.is_zero()).count();
        if T::NATIVE && zeros == n - 1 && !a[(k, k)].is_zero() {
            continue;
        }
        let pivot =
            (k..n).fold(k, |best, i| if a[(i, k)].abs() > a[(best, k)].abs() { i } else { best });
        a.swap_rows(k, pivot);
        b.swap_rows(k, pivot);
        for i in (0..n).filter(|&i| i != k) {
            if T::NATIVE && a[(i, k)].is_zero() {
                continue;
            }
            let ratio = a[(i, k)] / a[(k, k)];
            (k..n).for_each(|j| a[(i, j)] = a[(i, j)] - ratio * a[(k, j)]);
            (0..b.ncols()).for_each(|j| b[(i, j)] = b[(i, j)] - ratio * b[(k, j)]);
        }
    }
    for i in (0..n).filter(|&i| !(T::NATIVE && a[(i, i)].is_one())) {
        (0..b.ncols()).for_each(|j| b[(i, j)] /= a[(i, i)]);
    }
    b
}

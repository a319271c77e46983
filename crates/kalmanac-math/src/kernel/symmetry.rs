//! Testing symmetry, and making it exact.

use nalgebra::Dyn;

use super::isa::shared;
use super::transpose::Mirror;
use super::{COMPACT, SMALL, UNBANDED, rolled, rolled_if, scalar};
use crate::pool::Scratch;
use crate::{Float, Matrix, Size};

/// Whether symmetric products of this size come out exactly symmetric on every path.
///
/// Up to 12 states, an inlined step computes both triangles, since that is cheaper than mirroring.
/// They may differ by rounding, and the lower one is the covariance.
pub const fn is_exactly_symmetric<N: Size>() -> bool {
    COMPACT || !matches!(N::FIXED, Some(0..=12))
}

/// An exactly symmetric copy of a symmetric product.
#[inline(always)]
pub fn symmetrized<T: Float, N: Size>(matrix: &Matrix<T, N, N>) -> Scratch<T, N, N> {
    let mut result = crate::pool::copy(matrix);
    if !is_exactly_symmetric::<N>() {
        mirror(&mut result);
    }
    result
}

/// An exactly symmetric copy, or `None` if some entry differs from its mirror image by more than
/// `share` times the smaller of its two variances.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn symmetric_to<T: Float, N: Size>(
    matrix: &Matrix<T, N, N>,
    share: T,
) -> Option<Scratch<T, N, N>> {
    let mut result = crate::pool::copy(matrix);
    mirror(&mut result);
    if COMPACT {
        return is_symmetric_to(matrix, share).then_some(result);
    }
    let (n, mut exact) = (matrix.nrows(), true);
    for (at, (mirrored, given)) in result.as_slice().iter().zip(matrix.as_slice()).enumerate() {
        // In a larger matrix, whole vectors are quicker than one triangle.
        if n > 4 || at % n < at / n {
            exact &= mirrored == given;
        }
    }
    (exact || is_symmetric_to(matrix, share)).then_some(result)
}

/// Whether each entry differs from its mirror image by at most `share` times the smaller of its two
/// variances.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn is_symmetric_to<T: Float, N: Size>(matrix: &Matrix<T, N, N>, share: T) -> bool {
    let is_close = |i: usize, j: usize| {
        (matrix[(i, j)] - matrix[(j, i)]).abs() <= matrix[(i, i)].min(matrix[(j, j)]) * share
    };
    rolled(0..matrix.nrows()).all(|j| rolled(0..j).all(|i| is_close(i, j)))
}

/// Copies the lower triangle onto the upper.
#[inline(always)]
pub fn mirror<T: Float, N: Size>(matrix: &mut Matrix<T, N, N>) {
    let n = matrix.nrows();
    mirror_slice(matrix.as_mut_slice(), n);
}

/// As `mirror`, on the entries of an `n × n` matrix.
#[inline(always)]
pub(super) fn mirror_slice<T: Copy>(data: &mut [T], n: usize) {
    if COMPACT && n > SMALL {
        return scalar::mirror(data, Dyn(n));
    }
    if n <= UNBANDED {
        // Band by band, each loop is short enough to unroll. One loop over the triangle is not.
        macro_rules! bands {
            ($($band:literal)*) => {$(
                for i in 0..n.min($band + 4) {
                    for j in $band..n.min($band + 4) {
                        if i < j {
                            data[i + j * n] = data[j + i * n];
                        }
                    }
                }
            )*};
        }
        bands!(0 4 8 12 16 20);
        return;
    }
    shared(Mirror { data, n });
}

/// The first entry in the lower triangle of `matrix` that differs from the `other` by more than the
/// product of their `slack`s allows. A slack is `∜ε` of a deviation.
#[inline(never)]
pub fn first_apart<T: Float>(
    matrix: &[T],
    slack: &[T],
    other: &dyn Fn(usize, usize) -> T,
) -> Option<(usize, usize)> {
    // A variance can underflow while its covariances do not.
    let underflow = T::of(4.0 * T::MIN_POSITIVE).sqrt() / T::of(T::EPSILON).sqrt().sqrt();
    for j in rolled(0..slack.len()) {
        for i in rolled(j..slack.len()) {
            let allowed = slack[i] * slack[j] + (slack[i] + slack[j]) * underflow;
            if (other(i, j) - matrix[i + j * slack.len()]).abs() > allowed {
                return Some((i, j));
            }
        }
    }
    None
}

/// Whether the lower triangle is zero. A dual number can be zero and still have a derivative.
#[inline(always)]
pub fn is_diagonal<T: Float, N: Size>(matrix: &Matrix<T, N, N>) -> bool {
    let from = |first: usize| rolled_if(matrix.nrows() > SMALL, first..matrix.nrows());
    T::NATIVE && from(0).all(|j| from(j + 1).all(|i| matrix[(i, j)].is_zero()))
}

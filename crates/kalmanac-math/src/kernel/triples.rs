//! The covariance after a step of inertial navigation, whose Jacobian is mostly zeros and ones.

use nalgebra::Dyn;

use super::lanes::cover_upwards;
use super::product::{Operands, Product};
use super::{Isa, Rows, mirror, plain, transposed};
use crate::pool::{Scratch, stale};
use crate::{Float, Matrix, Size};

/// Whether `A` is square, and has the pattern [`Triples(moving)`](super::Pattern::Triples).
#[inline(always)]
pub(super) fn holds<T: Float, N: Size, M: Size>(a: &Matrix<T, M, N>, moving: usize) -> bool {
    let n = a.ncols();
    if a.nrows() != n || moving > n {
        return false;
    }
    // The bits of every entry that should be zero, but for their signs, with no branch for each.
    let mut stray = 0;
    for j in 0..n {
        for i in 0..n {
            if i >= moving || i / 3 > j / 3 {
                let stated = if i == j { T::one() } else { T::zero() };
                stray |= (a[(i, j)] - stated).to_f64().to_bits();
            }
        }
    }
    stray << 1 == 0
}

/// `base + A P Aᵀ`, for a square `A` of the pattern [`Triples(moving)`](super::Pattern::Triples).
#[inline(always)]
pub(super) fn congruence<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    (a, moving): (&Matrix<T, M, N>, usize),
    p: &Matrix<T, N, N>,
    base: &Matrix<T, M, M>,
) -> Scratch<T, M, M> {
    let (m, n) = a.shape_generic();
    let mut cross = stale(n, m);
    // Force it into memory, or the compiler may split it into scalars.
    core::hint::black_box(&mut cross);
    let operands = Operands::new(&mut cross, None, false, p, transposed(a).first(moving), false);
    let product = &mut Product::<_, _, _, _, 3> { operands, rows: n, depth: n, columns: m };
    T::cover(isa, Rows { first: 0, len: n }, product);

    let mut sum = stale(m, m);
    let operands = Operands::new(&mut sum, Some(base), false, a, plain(&cross), true);
    let product = &mut Product::<_, _, _, _> { operands, rows: m, depth: n, columns: m };
    cover_upwards(isa, Rows { first: 0, len: Dyn(moving) }, product);
    for j in 0..moving {
        for i in moving..m.value() {
            sum[(i, j)] = base[(i, j)] + cross[(i, j)];
        }
    }
    mirror(&mut sum);
    for j in moving..m.value() {
        for i in moving..m.value() {
            sum[(i, j)] = base[(i, j)] + p[(i, j)];
        }
    }
    sum
}

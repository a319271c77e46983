//! The congruence `A P Aᵀ`, which is most of a prediction.

use super::{
    COMPACT, Isa, Pattern, add_symmetric, is_exactly_symmetric, is_sparse, may_be_large, plain,
    product, product_into, sparse, symmetrized, transposed,
};
use crate::pool::{Scratch, stale};
use crate::{Float, Matrix, Size};

/// `base + A P Aᵀ`, with no work for what the `pattern` of `A` says is zero or one, nor for the
/// zeros of a large `A` that [`is_sparse`]. Only the lower triangle of `P` counts, so asymmetry
/// never carries from step to step.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn congruence<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    (a, pattern): (&Matrix<T, M, N>, Pattern),
    p: &Matrix<T, N, N>,
    base: Option<&Matrix<T, M, M>>,
) -> Scratch<T, M, M> {
    if let Some(base) = base
        && let Some(sum) = pattern.shear(a, p, base)
    {
        return sum;
    }
    if let Some(base) = base
        && let Some(sum) = pattern.by_triples(isa, a, p, base)
    {
        return sum;
    }
    if const { may_be_large::<K, N>() } && is_sparse(a) {
        return sparse::congruence(a, p, base);
    }
    if const { !K::INLINE && !COMPACT && is_exactly_symmetric::<N>() }
        && let moving = pattern.moving_rows(a)
        && moving < a.nrows()
    {
        return in_part(isa, (a, moving), p, base);
    }
    let mirrored = (!is_exactly_symmetric::<N>()).then(|| symmetrized(p));
    let mut moved = stale(a.shape_generic().0, a.shape_generic().1);
    product_into(isa, &mut moved, a, plain(mirrored.as_deref().unwrap_or(p)));
    add_symmetric(isa, base, &moved, transposed(a))
}

/// `base + A P Aᵀ`, for an `A` whose rows from `moving` on are those of the identity.
#[cfg_attr(not(debug_assertions), inline(always))]
fn in_part<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    (a, moving): (&Matrix<T, M, N>, usize),
    p: &Matrix<T, N, N>,
    base: Option<&Matrix<T, M, M>>,
) -> Scratch<T, M, M> {
    let cross = product(isa, p, transposed(a).first(moving));
    let mut sum = add_symmetric(isa, base, a, plain(&cross).first(moving));
    let n = sum.nrows();
    for rest in (moving..n).map(|j| j * n + moving..(j + 1) * n) {
        let kept = &mut sum.as_mut_slice()[rest.clone()];
        kept.copy_from_slice(&p.as_slice()[rest.clone()]);
        if let Some(base) = base {
            kept.iter_mut().zip(&base.as_slice()[rest]).for_each(|(kept, &added)| *kept += added);
        }
    }
    sum
}

//! Linear algebra, named for its mathematics. Loops, vectors and layout live here and nowhere else.
//!
//! Kernels trust their sizes: the callers have checked them.

mod compact;
mod compare;
mod congruence;
mod copy;
mod finite;
mod isa;
mod lanes;
#[cfg(feature = "faer")]
mod large;
mod ldl;
mod lyapunov;
mod pattern;
#[cfg(feature = "num-dual")]
mod planes;
mod product;
mod rank;
mod rotate;
mod scalar;
mod scale;
mod select;
mod semidefinite;
mod solve;
mod sparse;
mod spectral;
mod substitute;
mod symmetry;
#[cfg(all(test, feature = "std"))]
mod tests;
mod transpose;
mod triangle;
mod triples;
mod unit_factors;
mod vector;

pub use compact::{COMPACT, SMALL, called, has_one_copy, rolled, rolled_if};
pub use compare::{are_equal, differences};
pub use congruence::congruence;
pub use copy::{assign, copied};
pub use finite::{Floors, all_finite, all_hold, is_finite, variances_exceed};
pub use isa::{
    Baseline, Best, Failure, GaveUp, Isa, Kernel, Portable, Shared, Strategy, Unrolled, launch,
    outlined, seldom,
};
pub use lanes::{Lanes, Native, RowOp, Rows, Vectorize};
pub use ldl::{Ldl, Mask, inverse_or_zero, root};
pub use lyapunov::lyapunov;
pub use pattern::Pattern;
pub use product::{
    Right, add_product, add_symmetric, affine, gram, plain, product, product_into,
    subtract_product, subtract_symmetric, transposed,
};
pub use rank::{
    difference_or_zero, drop_cancelled, drop_rows, is_lost, magnitudes, row_squares,
    unless_cancelled, weighted_squares, without_value,
};
pub use rotate::{PreArray, Rotation};
pub use scale::scale_columns;
pub use select::{
    block_of, covariance_with, entry_of, gathered, set_row_and_column, sparse_congruence,
    subtract_both_ways, subtract_gram,
};
pub use semidefinite::{clear_certain, clear_rounding, pivoted_cholesky};
pub use solve::solve;
pub use sparse::{is_large, is_sparse, may_be_large, times_transpose};
pub use spectral::orthogonalize;
pub use symmetry::{
    first_apart, is_diagonal, is_exactly_symmetric, is_symmetric_to, mirror, symmetric_to,
    symmetrized,
};
pub use transpose::transpose;
pub use triangle::{
    as_ldl, cholesky, clear_column, definite_cholesky, divide_by_root, empty_column, is_definite,
    is_dependent, qr_update, tidy, triangular,
};
pub use unit_factors::{UnitFactors, packed_entry, pivoted_rows, weighted_gram_schmidt};

/// Columns that are walked together in a large matrix: few enough to stay in cache at any stride.
pub const BAND: usize = 8;

/// Whether a loop over `R` rows is compiled at its call site. Outside an inlined step, a long loop
/// of fixed length would be unrolled for little gain, and one of run-time length loses nothing by
/// being shared.
const fn is_unrolled<K: Isa, R: crate::Size>() -> bool {
    K::INLINE || COMPACT || matches!(R::FIXED, Some(..=SMALL))
}

/// Up to this many columns, a matrix is walked whole and not in bands. A [`COMPACT`] target never
/// uses bands, to save code.
pub const UNBANDED: usize = if COMPACT { usize::MAX } else { 24 };

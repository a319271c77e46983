//! The checks behind [`Error`].

use kalmanac_math::kernel::{self, Isa, Shared};
use kalmanac_math::pool::{self, Scratch, copy, resized};
use kalmanac_math::scalar::setting;
use kalmanac_math::{Float, Matrix, Size, apart, lending, rarely};

use nalgebra::ComplexField;

use crate::error::{Error, Failure};

/// Requires that a run-time size is as expected.
#[inline(always)]
pub fn size(quantity: &'static str, expected: usize, found: usize) -> Result<(), Error> {
    if expected == found {
        return Ok(());
    }
    // Marks the failure as rare. Otherwise, after several checks in a row, the compiler may treat
    // the usual path as cold and stop inlining it.
    kernel::seldom();
    Err(Error::WrongSize { quantity, expected, found })
}

/// Returns `value`, or the error if the check failed. The value is written in either case, so that
/// its stores need not wait for the check, and it need not be spilled to the stack meanwhile.
#[inline(always)]
pub(crate) fn passing<V>(checked: Result<(), Error>, value: V) -> Result<V, Error> {
    let mut result = Ok(value);
    if let Err(error) = checked {
        result = Err(error);
    }
    result
}

/// Requires that a count is within its limit.
pub fn at_most(quantity: &'static str, requested: usize, limit: usize) -> Result<(), Error> {
    if requested <= limit { Ok(()) } else { Err(Error::TooLarge { quantity, requested, limit }) }
}

/// Requires that a count is at least one and within its limit.
pub fn count(quantity: &'static str, requested: usize, limit: usize) -> Result<(), Error> {
    range(quantity, 0.0, requested > 0, "at least 1")?;
    at_most(quantity, requested, limit)
}

/// The largest number of rows that a covariance may have. One of that size takes 20 GB in `f64`.
pub const MAX_SIDE: usize = 50_000;

/// Requires that a covariance of this size, which is about to be made, is within [`MAX_SIDE`].
#[inline(always)]
pub fn side<N: Size>(quantity: &'static str, size: N) -> Result<(), Error> {
    if N::FIXED.is_some() { Ok(()) } else { at_most(quantity, size.value(), MAX_SIDE) }
}

/// Requires that a table, which is about to be made, is no larger than the largest covariance.
#[inline]
pub fn table(quantity: &'static str, rows: usize, columns: usize) -> Result<(), Error> {
    at_most(quantity, rows.saturating_mul(columns), MAX_SIDE * MAX_SIDE)
}

/// Requires a probability strictly between zero and one.
pub fn probability(quantity: &'static str, value: f64) -> Result<(), Error> {
    range(quantity, value, setting::is_probability(value), "between 0 and 1")
}

/// Requires that a setting is finite and that `holds` is true of it.
#[inline]
pub fn range(
    quantity: &'static str,
    value: f64,
    holds: bool,
    requirement: &'static str,
) -> Result<(), Error> {
    if holds && setting::is_finite(value) {
        Ok(())
    } else {
        Err(Error::OutOfRange { quantity, value, requirement })
    }
}

/// Requires that the call `can_take` its input. If not, `reason` says why, and what to do instead.
#[inline]
pub fn supported(can_take: bool, reason: &'static str) -> Result<(), Error> {
    if can_take { Ok(()) } else { Err(Error::Unsupported { reason, index: None }) }
}

/// Requires that the call `can_take` the component, row, mode or detection at `index`.
#[inline]
pub fn supported_at(index: usize, can_take: bool, reason: &'static str) -> Result<(), Error> {
    if can_take { Ok(()) } else { Err(Error::Unsupported { reason, index: Some(index) }) }
}

/// Requires that a log-likelihood has not overflowed.
#[inline]
pub fn log_likelihood(value: f64) -> Result<(), Error> {
    let (quantity, cause) =
        ("the log-likelihood", "a reading is too far off; check its units, or leave it out");
    if value.is_finite() { Ok(()) } else { Err(Error::Overflow { quantity, cause }) }
}

/// Requires a finite value that is zero or more.
#[inline]
pub fn non_negative<T: Float>(quantity: &'static str, value: T) -> Result<(), Error> {
    if value >= T::zero() && value.bare().is_finite() {
        return Ok(());
    }
    range(quantity, value.to_f64(), false, "finite and not negative")
}

/// Requires a finite value above zero.
#[inline]
pub fn positive<T: Float>(quantity: &'static str, value: T) -> Result<(), Error> {
    range(quantity, value.to_f64(), value > T::zero(), "finite and positive")
}

/// Requires that every component is finite.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn finite<T: Float>(quantity: &'static str, values: &[T]) -> Result<(), Error> {
    if kernel::all_finite(values) {
        return Ok(());
    }
    let row = apart!({ values.iter().take_while(|value| value.is_finite()).count() });
    Err(Error::NotFinite { quantity, row, column: None })
}

/// Requires that every entry is finite.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn finite_matrix<T: Float, R: Size, C: Size>(
    quantity: &'static str,
    matrix: &Matrix<T, R, C>,
) -> Result<(), Error> {
    if kernel::all_finite(matrix.as_slice()) {
        return Ok(());
    }
    let (row, column) = first_not_finite(matrix.as_slice(), matrix.nrows());
    Err(Error::NotFinite { quantity, row, column: Some(column) })
}

#[cold]
#[inline(never)]
fn first_not_finite<T: Float>(values: &[T], rows: usize) -> (usize, usize) {
    let at = values.iter().take_while(|value| value.is_finite()).count();
    (at % rows, at / rows)
}

/// How far entry `(i, j)` of a covariance may differ from entry `(j, i)`, as a fraction of `σᵢ σⱼ`.
#[inline(always)]
fn asymmetry<T: Float>() -> T {
    T::of(T::EPSILON).sqrt()
}

/// Requires a symmetric positive semidefinite matrix, and returns it exactly symmetric, with its
/// lower-triangular factor.
///
/// Entry `(i, j)` may be off by `√ε σᵢ σⱼ`, a bound that no change of units affects.
pub fn covariance<T: Float, N: Size>(
    quantity: &'static str,
    matrix: &Matrix<T, N, N>,
) -> Result<(Scratch<T, N, N>, Scratch<T, N, N>), Error> {
    covariance_by(Shared, quantity, matrix)
}

/// Makes the check of [`covariance`] without returning a factor. `symmetric` must be a copy of the
/// matrix on entry. It serves as workspace, and ends as the exactly symmetric matrix. Inlining lets
/// the check share its stack with the steps that follow.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn covariance_into<T: Float, N: Size>(
    quantity: &'static str,
    matrix: &Matrix<T, N, N>,
    symmetric: &mut Matrix<T, N, N>,
) -> Result<(), Error> {
    size("a row of the covariance", matrix.nrows(), matrix.ncols())?;
    let is_symmetric = T::NATIVE && kernel::is_symmetric_to(matrix, asymmetry());
    if !is_symmetric || !kernel::is_definite(symmetric) {
        kernel::outlined(|| semidefinite(quantity, matrix).map(drop))?;
    }
    symmetric.as_mut_slice().copy_from_slice(matrix.as_slice());
    kernel::mirror(symmetric);
    Ok(())
}

/// [`covariance`], inlined.
#[inline(always)]
pub(crate) fn covariance_by<K: Isa, T: Float, N: Size>(
    isa: K,
    quantity: &'static str,
    matrix: &Matrix<T, N, N>,
) -> Result<(Scratch<T, N, N>, Scratch<T, N, N>), Failure<K>> {
    size("a row of the covariance", matrix.nrows(), matrix.ncols())?;
    if let Some(parts) = definite(isa, matrix) {
        return Ok(parts);
    }
    rarely!(K);
    Ok(semidefinite(quantity, matrix)?)
}

/// The quick path of [`covariance`], for a square matrix. A Cholesky factorisation in which no
/// pivot cancels proves that it is positive definite. `None` means that the full check is needed.
#[inline(always)]
pub(crate) fn definite<K: Isa, T: Float, N: Size>(
    isa: K,
    matrix: &Matrix<T, N, N>,
) -> Option<(Scratch<T, N, N>, Scratch<T, N, N>)> {
    if !T::NATIVE {
        return None;
    }
    let symmetric = kernel::symmetric_to(matrix, asymmetry())?;
    let factor = kernel::definite_cholesky(isa, &symmetric)?;
    Some((symmetric, factor))
}

/// [`covariance`] for any square matrix.
#[inline]
fn semidefinite<T: Float, N: Size>(
    quantity: &'static str,
    matrix: &Matrix<T, N, N>,
) -> Result<(Scratch<T, N, N>, Scratch<T, N, N>), Error> {
    lending!(
        Shared, T, N, N, pool::Room<T, N, N, 10, 0, 0>,
        |S| {
            let (symmetric, factor) = by_its_factor::<T, S>(quantity, &resized(matrix).0)?;
            Ok((resized(&symmetric.0), resized(&factor.0)))
        },
        by_its_factor(quantity, matrix)
    )
}

/// Names the check that all sizes share, so that this crate compiles it.
#[cfg(feature = "std")]
pub(crate) fn compile_semidefinite<T: Float>() -> *const () {
    by_its_factor::<T, pool::Lent> as _
}

/// Checks a matrix by factoring it, and comparing `L Lᵀ` with the original.
#[inline(never)]
fn by_its_factor<T: Float, N: Size>(
    quantity: &'static str,
    matrix: &Matrix<T, N, N>,
) -> Result<(Scratch<T, N, N>, Scratch<T, N, N>), Error> {
    let mut symmetric = copy(matrix);
    kernel::mirror(&mut symmetric);
    let slack = slack(quantity, matrix)?;
    let factor = kernel::cholesky(Shared, &symmetric);
    let back = kernel::gram(Shared, None, &factor);
    gives_back(quantity, (matrix, &slack), &|i, j| back[(i, j)])?;
    Ok((symmetric, factor))
}

/// The first half of the check of a covariance: that it is square, finite and symmetric, with no
/// negative variance. Returns what [`gives_back`] needs.
#[inline(always)]
pub fn slack<T: Float, N: Size>(
    quantity: &'static str,
    matrix: &Matrix<T, N, N>,
) -> Result<Scratch<T, N>, Error> {
    size("a row of the covariance", matrix.nrows(), matrix.ncols())?;
    finite_matrix(quantity, matrix)?;
    let mut negative = None;
    let slack = pool::tabulate(matrix.shape_generic().0, nalgebra::U1, |i, _| {
        negative = negative.or((matrix[(i, i)] < T::zero()).then_some(i));
        matrix[(i, i)].sqrt() * asymmetry::<T>().sqrt()
    });
    if let Some(component) = negative {
        return Err(Error::Indefinite { quantity, component });
    }
    match kernel::first_apart(matrix.as_slice(), slack.as_slice(), &|i, j| matrix[(j, i)]) {
        Some((row, column)) => Err(Error::Asymmetric { quantity, row, column }),
        None => Ok(slack),
    }
}

/// The second half of the check of a covariance: that the product of its factors, `back`,
/// reproduces each entry of its lower triangle.
#[inline(always)]
pub fn gives_back<T: Float, N: Size>(
    quantity: &'static str,
    (matrix, slack): (&Matrix<T, N, N>, &Scratch<T, N>),
    back: &dyn Fn(usize, usize) -> T,
) -> Result<(), Error> {
    match kernel::first_apart(matrix.as_slice(), slack.as_slice(), back) {
        Some((component, _)) => Err(Error::Indefinite { quantity, component }),
        None => Ok(()),
    }
}

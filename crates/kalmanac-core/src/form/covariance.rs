//! The forms that store the covariance itself.

use super::{Conditional, Form, finite, in_range, no_variance};
use crate::joint::{Joint, Remainder};
use crate::kernel::{self, Isa, Ldl, Pivots, Shared, plain, transposed};
use crate::pool::{self, Scratch};
use crate::{Error, Float, Matrix, Size};

/// The default [`Form`]: the covariance, updated by `P - K Uᵀ`.
///
/// When a variance falls so far that a third of its digits would cancel, that update is done in
/// [`Joseph`] form instead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Covariance;

/// The [`Form`] that stores the covariance and always updates it by
/// `(I - K H) P (I - K H)ᵀ + K R Kᵀ`, a sum of squares that rounding cannot make indefinite.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Joseph;

macro_rules! covariance_form {
    ($form:ty, $always_joseph:literal) => {
        impl Form for $form {
            const NAME: &'static str = "covariance";

            #[inline]
            fn store<T: Float, N: Size>(
                covariance: Remainder<T, N>,
            ) -> Result<Scratch<T, N, N>, Error> {
                Ok(covariance.into_covariance())
            }

            #[inline(always)]
            fn covariance<T: Float, N: Size>(spread: &Matrix<T, N, N>) -> Scratch<T, N, N> {
                kernel::symmetrized(spread)
            }

            #[inline(always)]
            fn factor<K: Isa, T: Float, N: Size>(
                isa: K,
                spread: &Matrix<T, N, N>,
            ) -> Result<Scratch<T, N, N>, Error> {
                Ok(kernel::cholesky(isa, spread))
            }

            #[inline(always)]
            fn propagate<K: Isa, T: Float, N: Size, M: Size>(
                isa: K,
                spread: &Matrix<T, N, N>,
                joint: Joint<'_, T, N, M>,
            ) -> Result<Scratch<T, M, M>, K::Failure> {
                propagate(isa, spread, joint)
            }

            #[inline(always)]
            fn condition<K: Isa, T: Float, N: Size, M: Size>(
                isa: K,
                spread: &Matrix<T, N, N>,
                joint: Joint<'_, T, N, M>,
                pivots: Pivots<'_>,
            ) -> Result<Conditional<T, N, M>, K::Failure> {
                condition::<$always_joseph, K, T, N, M>(isa, spread, joint, pivots)
            }
        }
    };
}

covariance_form!(Covariance, false);
covariance_form!(Joseph, true);

/// `S = A P Aᵀ + Q`.
#[inline(always)]
fn propagate<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
) -> Result<Scratch<T, M, M>, K::Failure> {
    let covariance = joint.propagated(isa, prior);
    if variances_exceed(&covariance, |_| T::zero()) && (T::NATIVE || in_range(&covariance)) {
        return Ok(covariance);
    }
    // Rounding made a zero variance negative, or something is not finite. Squares tell which.
    isa.rarely()?;
    let slope = joint.whitened(Shared, &kernel::cholesky(Shared, prior));
    let unexplained = kernel::gram(Shared, None, &joint.unexplained_root(Shared));
    finite(isa, kernel::gram(Shared, Some(&unexplained.0), &slope), joint)
}

/// `K = U S⁻¹` and `P - K Uᵀ`, by way of `S = L D Lᵀ` and `W = U L⁻ᵀ`.
#[inline(always)]
fn condition<const ALWAYS_JOSEPH: bool, K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    pivots: Pivots<'_>,
) -> Result<Conditional<T, N, M>, K::Failure> {
    let (mut cross, outcome) = joint.covariances(isa, prior);
    let outcome = match Ldl::new(isa, outcome, pivots) {
        Ok(outcome) => outcome,
        Err(j) => {
            isa.rarely()?;
            return Err(no_variance(joint, j, joint.propagated(Shared, prior)[(j, j)]).into());
        }
    };
    outcome.decorrelate_columns(isa, &mut cross);
    let weights = outcome.divide_columns(isa, &cross, pivots);

    if !ALWAYS_JOSEPH {
        let spread = kernel::subtract_symmetric(isa, prior, &weights, transposed(&cross));
        if variances_exceed(&spread, |i| prior[(i, i)] * kernel::too_far::<T>()) {
            return Ok(Conditional { outcome, weights, spread });
        }
        isa.rarely()?;
    }
    let mut gain = weights.clone();
    outcome.recombine_columns(isa, &mut gain);
    Ok(Conditional { outcome, weights, spread: joseph(isa, prior, joint, &gain)? })
}

/// `(L - K Z)(L - K Z)ᵀ + K R Kᵀ`, where `P = L Lᵀ` and `Z = H L`.
#[inline(always)]
fn joseph<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    gain: &Matrix<T, N, M>,
) -> Result<Scratch<T, N, N>, K::Failure> {
    let factor = match joint.basis {
        Some(basis) => pool::copy(basis),
        None => kernel::cholesky(isa, prior),
    };
    let mut kept =
        kernel::subtract_product(isa, &factor, gain, plain(&joint.whitened(isa, &factor)));
    // An entry that cancelled entirely is rounding error, and an exact reading must leave none.
    for (kept, before) in kept.as_mut_slice().iter_mut().zip(factor.as_slice()) {
        if T::NATIVE && kept.abs() <= before.abs() * kernel::negligible(0) {
            *kept = T::zero();
        }
    }
    let admitted = kernel::product(isa, gain, plain(&joint.unexplained_root(isa)));
    finite(isa, kernel::gram(isa, Some(&kernel::gram(isa, None, &admitted).0), &kept), joint)
}

/// Whether every variance is finite and at least `floor(i)`.
#[inline(always)]
fn variances_exceed<T: Float, N: Size>(
    covariance: &Matrix<T, N, N>,
    floor: impl Fn(usize) -> T,
) -> bool {
    // `x - |x|` is zero just then. With a branch for each, the compiler sinks the work past them.
    let mut shortfall = -T::zero();
    for i in 0..covariance.nrows() {
        let margin = covariance[(i, i)] - floor(i);
        shortfall += margin - margin.abs();
    }
    shortfall >= T::zero()
}

//! Checks that the result of a step is finite and in range. Every step waits for them, so they are
//! written for low latency.

use super::{COMPACT, Isa, Lanes, RowOp, Rows, SMALL, rolled};
use crate::{Float, Matrix, Number, Size, Vector};

/// Whether no value is NaN or infinite.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn all_finite<T: Float>(values: &[T]) -> bool {
    #[inline(never)]
    fn in_turn<T: Float>(values: &[T]) -> bool {
        rolled(0..values.len()).all(|i| values[i].is_finite())
    }

    if COMPACT {
        // A product with zero is NaN for a value that is not finite, and otherwise zero.
        let excess = || values.iter().fold(-T::zero(), |sum, &x| sum + x * T::zero());
        return if values.len() <= SMALL && T::NATIVE {
            excess().is_zero()
        } else {
            in_turn(values)
        };
    }
    // A sum that is in range settles it with one comparison.
    let (fours, rest) = if values.len() < 8 { (&[][..], values) } else { values.as_chunks::<4>() };
    let mut sums = [-T::zero(); 4];
    for four in fours {
        sums = [sums[0] + four[0], sums[1] + four[1], sums[2] + four[2], sums[3] + four[3]];
    }
    let sum = rest.iter().fold((sums[0] + sums[2]) + (sums[1] + sums[3]), |sum, &x| sum + x);
    (T::NATIVE && sum.abs() < T::of(1.0 / T::MIN_POSITIVE))
        || values.iter().all(|value| value.is_finite())
}

/// Lower bounds for some variances: the fraction `share` of the `values` that are `stride` apart.
#[derive(Clone, Copy, Debug)]
pub struct Floors<'a, T> {
    values: &'a [T],
    stride: usize,
    share: T,
}

impl<'a, T: Float> Floors<'a, T> {
    /// Floors of `share` times each component of a vector.
    #[inline(always)]
    pub fn of<N: Size>(vector: &'a Vector<T, N>, share: T) -> Self {
        Self { values: vector.as_slice(), stride: 1, share }
    }

    /// Floors of `share` times each variance of a covariance.
    #[inline(always)]
    pub fn of_variances<N: Size>(covariance: &'a Matrix<T, N, N>, share: T) -> Self {
        Self { values: covariance.as_slice(), stride: covariance.nrows() + 1, share }
    }
}

/// Whether each variance is finite, and at least its floor. With no `floors`, that is zero.
#[inline(always)]
pub fn variances_exceed<K: Isa, T: Float, N: Size>(
    _: K,
    covariance: &Matrix<T, N, N>,
    floors: Option<Floors<'_, T>>,
) -> bool {
    #[inline(never)]
    fn in_turn<T: Float>(entries: &[T], n: usize, values: &[T], stride: usize, share: T) -> bool {
        rolled(0..n).all(|i| all_hold(1, |_| entries[i * (n + 1)] - values[i * stride] * share))
    }

    let (n, entries) = (covariance.nrows(), covariance.as_slice());
    // An inlined step avoids this call, which would force the matrix into memory and make each
    // later move of it a copy.
    if COMPACT && !K::INLINE {
        let none = Floors { values: &[T::zero()], stride: 0, share: T::zero() };
        let Floors { values, stride, share } = floors.unwrap_or(none);
        return in_turn(entries, n, values, stride, share);
    }
    all_hold(
        n,
        #[inline(always)]
        |i| {
            let mut margin = entries[i * (n + 1)];
            if let Some(Floors { values, stride, share }) = floors {
                margin -= values[i * stride] * share;
            }
            // Depend on the off-diagonal entries too. Otherwise the compiler may delay computing
            // them until after this check, and spill their operands.
            if COMPACT && n <= SMALL {
                (0..i).for_each(|j| margin += entries[i + j * n] * T::zero());
            }
            margin
        },
    )
}

/// Whether each of `count` margins is finite and not negative. Minus zero may count as negative.
///
/// It does not branch on each margin, since the compiler would move the step's work past those
/// branches.
#[inline(always)]
pub fn all_hold<T: Float>(count: usize, margin: impl Fn(usize) -> T) -> bool {
    if COMPACT || !T::NATIVE {
        // `x - |x|` is zero exactly when `x` is finite and not negative.
        let mut shortfall = -T::zero();
        for i in 0..count {
            let margin = margin(i);
            shortfall += margin - margin.abs();
        }
        return shortfall >= T::zero();
    }
    // The exponent of an infinity or a NaN is all ones, so adding one to it carries into the sign
    // bit. Integer operations do not compete for the floating-point units.
    let mut signs = 0;
    for i in 0..count {
        let margin = margin(i).to_f64();
        let (bits, carry) = match size_of::<T>() {
            4 => (u64::from((margin as f32).to_bits()), 1 << 23),
            _ => (margin.to_bits(), 1 << 52),
        };
        signs |= bits | bits.wrapping_add(carry);
    }
    signs >> (8 * size_of::<T>().min(8) - 1) == 0
}

/// Whether every component is finite, tested in SIMD registers.
#[inline(always)]
pub fn is_finite<K: Isa, T: Float, N: Size>(isa: K, vector: &Vector<T, N>) -> bool {
    struct Check<'a, T>(&'a [T], bool);

    impl<T: Number> RowOp<T> for Check<'_, T> {
        #[inline(always)]
        fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
            let zero = V::splat(token, T::zero());
            self.1 &= V::load(token, self.0, row).times(zero).at_least(zero) == (1 << V::LEN) - 1;
        }
    }

    let mut check = Check(vector.as_slice(), true);
    T::cover(isa, Rows { first: 0, len: vector.shape_generic().0 }, &mut check);
    check.1
}

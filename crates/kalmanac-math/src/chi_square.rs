//! The chi-square distribution, for gates and tests of consistency.
//!
//! The distribution function is statrs's. Two things are ours:
//!
//! - [`quantile`]. For one degree of freedom and a probability of 10⁻⁶, statrs 0.19's inverse gives
//!   a value whose probability is 24 times too large.
//! - The tail in `f32`, since statrs has only `f64`, and firmware must link no routine for that.
//!
//! The smaller crate special 0.14 will not do. It gives 1 for any value above 2 × 10⁸, and the sum
//! of a long run's NIS gets there.

use core::f32::consts::FRAC_PI_2;

use libm::{fabs, sqrt};
use statrs::function::gamma::checked_gamma_lr;

use crate::kernel::outlined;
use crate::scalar::as_single;
use crate::{Float, Number};

/// The probability of a value below `x`: the regularised incomplete gamma function `P(k/2, x/2)`.
/// NaN gives NaN.
pub fn cdf(x: f64, degrees_of_freedom: usize) -> f64 {
    let (a, x) = (degrees_of_freedom as f64 / 2.0, x / 2.0);
    if x <= 0.0 {
        return 0.0;
    }
    // What statrs refuses is then an infinite `x` or no degrees of freedom, and both give 1.
    checked_gamma_lr(a, x).unwrap_or(1.0).clamp(0.0, 1.0)
}

/// The value below which a share `probability` lies, by bisection.
pub fn quantile(probability: f64, degrees_of_freedom: usize) -> f64 {
    let k = degrees_of_freedom as f64;
    let (mut low, mut high) = (0.0, k + 22.0 * sqrt(k) + 101.0);
    for _ in 0..200 {
        let middle = (low + high) / 2.0;
        *(if cdf(middle, degrees_of_freedom) < probability { &mut low } else { &mut high }) =
            middle;
        if fabs(high - low) <= high * 1e-13 {
            break;
        }
    }
    high
}

/// A chi-square variable `x`, given that it is below one of its quantiles.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trimmed {
    /// Its mean, over that of the whole distribution: the *consistency factor* of a trimmed
    /// variance.
    pub mean: f64,
    /// Its variance, over that of the whole distribution. That is also the efficiency of a trimmed
    /// variance, for each number that it keeps.
    pub variance: f64,
}

impl Trimmed {
    /// With `Fₖ` the [`cdf`] at the quantile `c` of this probability `p`:
    ///
    /// ```text
    /// E[x] = k Fₖ₊₂(c) / p          E[x²] = k (k + 2) Fₖ₊₄(c) / p
    /// ```
    pub fn new(probability: f64, degrees_of_freedom: usize) -> Self {
        let (k, edge) = (degrees_of_freedom as f64, quantile(probability, degrees_of_freedom));
        let [mean, square] = [2, 4].map(|more| cdf(edge, degrees_of_freedom + more) / probability);
        Self { mean, variance: ((k + 2.0) * square - k * mean * mean) / 2.0 }
    }
}

/// The values below which a share `probability` lies, for any degrees of freedom.
///
/// It is cheap to make, and knows most values to be inside without the [`cdf`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Region {
    probability: f64,
    /// The share outside, which keeps its digits in `f32`.
    tail: f32,
    /// Values a little below the quantiles for one and for two degrees of freedom.
    inside: [f32; 2],
    /// The least that each further degree adds to the quantile.
    growth: f32,
}

impl Region {
    /// The region with this probability. For a constant one it does no arithmetic in `f64`.
    #[inline(always)]
    pub fn new(probability: f64) -> Self {
        let (share, tail) = (f32::of(probability), f32::of(1.0 - probability));
        // Pólya's bound on the normal distribution; and for two degrees, the exponential one. Each
        // gives up a little for its rounding.
        let depth = |outside: f32| (-libm::logf(outside) * (1.0 - 1e-5) - 1e-6).max(0.0);
        let inside = [FRAC_PI_2 * depth(tail * (1.0 + share)), 2.0 * depth(tail)];
        // The median gains 0.98 or more a degree, and higher quantiles gain more.
        Self { probability, tail, inside, growth: if share >= 0.5 { 0.95 } else { 0.0 } }
    }

    /// The share of the distribution that it holds.
    #[inline(always)]
    pub fn probability(&self) -> f64 {
        self.probability
    }

    /// Whether `cdf(x) ≤ probability`. NaN is outside.
    #[inline(always)]
    pub fn contains<T: Float>(&self, x: T, degrees_of_freedom: usize) -> bool {
        let inside = match degrees_of_freedom.checked_sub(2) {
            Some(more) => self.inside[1] + self.growth * more as f32,
            None => self.inside[0],
        };
        x.bare() <= nalgebra::convert::<_, T::Bare>(inside)
            || outlined(|| match as_single(x) {
                Some(x) => single_tail(x, degrees_of_freedom) >= self.tail,
                None => cdf(x.to_f64(), degrees_of_freedom) <= self.probability,
            })
    }
}

/// The probability of a value above `x`, in `f32`, which has too few digits for one less the
/// [`cdf`]. It has three digits up to a thousand degrees of freedom.
///
/// Each two degrees add `hᵃ e⁻ʰ / Γ(a + 1)` to the tail, where `h = x / 2` and `a` is half the
/// degrees before. One degree has the tail `erfc √h`.
#[inline(never)]
fn single_tail(x: f32, degrees_of_freedom: usize) -> f32 {
    const LN_GAMMA_OF_THREE_HALVES: f32 = -0.120_782_24;
    let (h, is_odd) = (x / 2.0, degrees_of_freedom % 2 == 1);
    let (mut a, mut log_term, mut tail) = match is_odd {
        true => {
            (0.5, libm::logf(h) / 2.0 - h - LN_GAMMA_OF_THREE_HALVES, libm::erfcf(libm::sqrtf(h)))
        }
        false => (0.0, -h, 0.0),
    };
    for _ in 0..degrees_of_freedom / 2 {
        a += 1.0;
        (tail, log_term) = (tail + libm::expf(log_term), log_term + libm::logf(h / a));
    }
    tail
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_ends_at_its_quantile() {
        for probability in [1e-6, 0.3, 0.5, 0.9, 0.9973, 1.0 - 1e-9] {
            for freedom in (1..40).chain([1000, 100_000]) {
                let (region, edge) = (Region::new(probability), quantile(probability, freedom));
                assert!(region.contains(edge * 0.9999, freedom), "{probability}, {freedom}");
                assert!(!region.contains(edge * 1.0001, freedom), "{probability}, {freedom}");
            }
        }
    }

    #[test]
    fn the_tail_in_single_precision_has_three_digits() {
        for tail in [0.9, 0.05, 0.0027, 1e-9] {
            for freedom in (1..40).chain([200, 1000]) {
                let found = single_tail(quantile(1.0 - tail, freedom) as f32, freedom);
                assert!((f64::from(found) / tail - 1.0).abs() < 1e-3, "{tail}, {freedom}: {found}");
            }
        }
    }

    #[test]
    fn quantiles_match_the_tables() {
        let table = [
            (0.95, 1, 3.841459),
            (0.99, 2, 9.210340),
            (0.025, 10, 3.246973),
            (0.975, 100, 129.561197),
            (0.5, 1_000_000, 999_999.333333),
            (0.5, 1_000_000_000, 999_999_999.333333),
            (1e-6, 1, core::f64::consts::FRAC_PI_2 * 1e-12),
        ];
        for (probability, freedom, expected) in table {
            assert!(
                (quantile(probability, freedom) / expected - 1.0).abs() < 2e-7,
                "{probability}, {freedom}"
            );
        }
        assert!(cdf(f64::NAN, 3).is_nan());
        assert_eq!([cdf(f64::INFINITY, 3), cdf(f64::MAX, 3), cdf(1.0, 0)], [1.0; 3]);
        assert_eq!([cdf(0.0, 0), cdf(-1.0, 3)], [0.0; 2]);
    }
}

//! The integrals of a steady rotation.

use kalmanac_core::Number;
use kalmanac_math::scalar::{of_count, sin_cos};

use crate::tolerance::SERIES_ARC;

/// `1 / k!`, as far as the series need to reach the last digit of an `f64` at [`SERIES_ARC`].
const INVERSE_FACTORIALS: [f64; 24] = {
    let (mut table, mut k) = ([1.0; 24], 1);
    while k < table.len() {
        table[k] = table[k - 1] / k as f64;
        k += 1;
    }
    table
};

/// Stumpff's functions of a turn through `θ`, and what else an arc's integrals are made of:
///
/// ```text
/// cₖ = Σ (-θ²)ⁿ / (2n + k)!        c₀ = cos θ        c₁ = sin θ / θ        cₖ = 1/k! - θ² cₖ₊₂
/// ```
///
/// Integrating `tᵏ cₖ(ω t)` over time gives the next of them. They are smooth in `θ²`, so they and
/// their derivatives hold through a rate of zero.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arc<S> {
    /// `c₀` to `c₅`.
    pub c: [S; 6],
    /// The derivatives of `c₂`, `c₃` and `c₄` by `θ²`.
    pub derivatives: [S; 3],
    /// `∫ (x - sin x)² dx / θ⁵`, from zero to `θ`.
    pub lag_squared: S,
}

impl<S: Number> Arc<S> {
    /// The arc whose angle has this square.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn new(squared: S) -> Self {
        let (of, first) = (S::of, |k: usize| S::of(INVERSE_FACTORIALS[k]));
        if squared < of(SERIES_ARC) {
            const LAST: usize = INVERSE_FACTORIALS.len() - 1;
            let mut c = [S::zero(); LAST + 1];
            (c[LAST - 1], c[LAST]) = (first(LAST - 1), first(LAST));
            for k in (0..LAST - 1).rev() {
                c[k] = first(k) - squared * c[k + 2];
            }
            let derivative = |k: usize| (of_count::<S>(k) * c[k + 2] - c[k + 1]) * of(0.5);
            let lag = of(2.5) * c[7] - of(1.5) * c[6] + of(0.25) * c[5] + of(0.5) * c[3] * c[4];
            return Self {
                c: [c[0], c[1], c[2], c[3], c[4], c[5]],
                derivatives: [derivative(2), derivative(3), derivative(4)],
                lag_squared: squared * lag,
            };
        }
        let (angle, inverse, mut c) = (squared.sqrt(), squared.recip(), [S::zero(); 6]);
        let (sin, cos) = sin_cos(angle);
        (c[0], c[1]) = (cos, sin / angle);
        for k in 0..4 {
            c[k + 2] = (first(k) - c[k]) * inverse;
        }
        let derivative = |k: usize| (c[k - 1] - of_count::<S>(k) * c[k]) * inverse * of(0.5);
        let lag = of(0.5) + of(2.0) * (c[0] - c[1]) - of(0.5) * c[0] * c[1];
        Self {
            c,
            derivatives: [derivative(2), derivative(3), derivative(4)],
            lag_squared: (of(1.0 / 3.0) + lag * inverse) * inverse,
        }
    }

    /// `∫ sin² x dx / θ³`, from zero to `θ`.
    #[inline(always)]
    pub fn sine_squared(&self) -> S {
        (self.c[2] + self.c[0] * self.c[3]) * S::of(0.5)
    }

    /// `∫ (1 - cos x)² dx / θ⁵`, from zero to `θ`.
    #[inline(always)]
    pub fn versine_squared(&self) -> S {
        self.c[2] * self.c[3] * S::of(0.5) - self.derivatives[1]
    }
}

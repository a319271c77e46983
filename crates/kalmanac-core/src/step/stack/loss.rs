//! The loss functions of robust updates. Errors are in standard deviations of the sensor noise.

use core::f64::consts::{FRAC_1_SQRT_2, PI, TAU};

use kalmanac_math::Float;

use crate::tolerance::{ALL_BUT_NORMAL, HUGE_RESIDUAL};

/// A loss `ρ(e)`: the negative log-density of an error, up to a constant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loss {
    /// Quadratic up to this threshold, and linear beyond it.
    Huber(f64),
    /// That of Student's t, with these degrees of freedom.
    StudentT(f64),
}

impl Loss {
    /// The standard deviation `w` of the Gaussian noise whose loss has the same slope at `error`:
    /// `ρ'(e) = e / w²`.
    pub fn width<T: Float>(self, error: T) -> T {
        match self {
            Self::Huber(threshold) => (error.abs() / T::of(threshold)).max(T::one()).sqrt(),
            Self::StudentT(nu) => error.hypot(T::of(nu).sqrt()) / T::of(nu + 1.0).sqrt(),
        }
    }

    /// `ρ(e)`, which is zero at zero.
    pub fn cost<T: Float>(self, error: T) -> T {
        let (size, half) = (error.abs(), T::of(0.5));
        match self {
            Self::Huber(threshold) => {
                let pull = size.min(T::of(threshold));
                pull * (size - half * pull)
            }
            Self::StudentT(nu) => {
                let ratio = size / T::of(nu).sqrt();
                let log = match ratio < T::of(HUGE_RESIDUAL) {
                    true => half * (ratio * ratio).ln_1p(),
                    false => ratio.ln(),
                };
                T::of(nu + 1.0) * log
            }
        }
    }

    /// The log of the density at zero, over that of the standard normal.
    pub fn peak(self) -> f64 {
        match self {
            Self::Huber(k) => {
                let tails = 2.0 * libm::exp(-0.5 * k * k) / (k * libm::sqrt(TAU));
                -libm::log(libm::erf(k * FRAC_1_SQRT_2) + tails)
            }
            // The gamma functions would cancel.
            Self::StudentT(nu) if nu > ALL_BUT_NORMAL => -0.25 / nu,
            Self::StudentT(nu) => {
                libm::lgamma(0.5 * (nu + 1.0)) - libm::lgamma(0.5 * nu)
                    + 0.5 * libm::log(TAU / (nu * PI))
            }
        }
    }

    /// Whether the cost can have two minima when a square is added.
    pub fn has_modes(self) -> bool {
        matches!(self, Self::StudentT(_))
    }

    /// The most probable error of a reading that is `residual` from a prediction of this
    /// `variance`: the `e` that minimises `(residual - e)² / 2 variance + ρ(e)`.
    pub fn likeliest<T: Float>(self, residual: T, variance: T) -> T {
        if let Self::Huber(threshold) = self {
            let pull =
                (residual / (variance + T::one())).clamp(T::of(-threshold), T::of(threshold));
            return residual - variance * pull;
        }
        // `e = residual w² / (variance + w²)` climbs from zero to the nearest minimum, and falls
        // from `residual` to the farthest.
        let settle = |mut error: T| {
            for _ in 0..200 {
                let width = self.width(error);
                let next = residual / (T::one() + variance / width / width);
                let change = (next - error).abs();
                error = next;
                if change <= error.abs() * T::of(T::EPSILON) {
                    break;
                }
            }
            error
        };
        let (near, far) = (settle(T::zero()), settle(residual));
        let total =
            |error: T| (residual - error).powi(2) * T::of(0.5) + variance * self.cost(error);
        if total(near) < total(far) { near } else { far }
    }
}

//! ARIMA components. With `B` the step back and `e` the shock:
//!
//! ```text
//! φ(B) z = θ(B) e            δ(B) y = z
//! ```
//!
//! `z` has the states of Harvey's form, `max(p, q + 1)` of them with `z` itself first. The values
//! of `y` that its differences need follow, latest first.

use alloc::vec;
use alloc::vec::Vec;

use kalmanac_core::backend::{NoiseParts, check};
use kalmanac_core::nalgebra::{DMatrix, Dyn};
use kalmanac_core::{Error, Float, Noise};
use kalmanac_math::kernel;
use kalmanac_math::pool::tabulate;

use super::start::{Start, share};
use super::{Block, Structural};

/// The `(p, d, q)` of an ARIMA model, with their coefficients. The signs are those of statsmodels
/// and R: `z_k = ar[0] z_{k-1} + … + e_k + ma[0] e_{k-1} + …`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Arima<'a, T> {
    /// The autoregressive coefficients.
    pub ar: &'a [T],
    /// How many times the series is differenced to give `z`.
    pub differences: usize,
    /// The moving-average coefficients.
    pub ma: &'a [T],
}

impl<T: Float> Structural<T> {
    /// An ARIMA process whose shocks have this `variance`. It has `max(p, q + 1) + d` states.
    ///
    /// # Errors
    /// If the variance is negative, it or a coefficient is not finite, or there would be too many
    /// states.
    pub fn arima(model: Arima<'_, T>, variance: T) -> Result<Self, Error> {
        Self::seasonal_arima(model, Arima { ar: &[], differences: 0, ma: &[] }, 1, variance)
    }

    /// A seasonal ARIMA process: `model` times a `seasonal` model whose lags and differences are
    /// multiples of `period` steps. Its shocks have this `variance`.
    ///
    /// # Errors
    /// As [`arima`](Self::arima), or if `period` is zero or above the limit on states.
    pub fn seasonal_arima(
        model: Arima<'_, T>,
        seasonal: Arima<'_, T>,
        period: usize,
        variance: T,
    ) -> Result<Self, Error> {
        check::count("the period", period, Self::MAX_STATES)?;
        let order = |of: fn(&Arima<'_, T>) -> usize| {
            of(&seasonal).saturating_mul(period).saturating_add(of(&model))
        };
        let r = order(|it| it.ar.len()).max(order(|it| it.ma.len()).saturating_add(1));
        let size = r.saturating_add(order(|it| it.differences));
        check::at_most("the number of states", size, Self::MAX_STATES)?;
        for coefficients in [model.ar, model.ma, seasonal.ar, seasonal.ma] {
            check::finite("the list of coefficients", coefficients)?;
        }

        let ar = product(-T::one(), [(model.ar, 1), (seasonal.ar, period)]);
        let ma = product(T::one(), [(model.ma, 1), (seasonal.ma, period)]);
        let (one, lags) = ([T::one()], [(1, model.differences), (period, seasonal.differences)]);
        let factors = lags.into_iter().flat_map(|(lag, count)| vec![(&one[..], lag); count]);
        let mut weights = Vec::from_iter((0..r).map(|i| T::of(f64::from(i == 0))));
        weights.extend(product(-T::one(), factors));

        let transition = DMatrix::from_fn(size, size, |i, j| match (i, j) {
            (_, 0) if i < r => ar.get(i).copied().unwrap_or(T::zero()),
            _ if i == r => weights[j],
            _ => T::of(f64::from(if i < r { j == i + 1 && j < r } else { i == j + 1 })),
        });
        let variances = (0..size).map(|i| if i == 0 { variance } else { T::zero() }).collect();
        let mut block = Block::new(transition, variances)?;
        if !ma.is_empty() {
            // The factor is triangular already. Its square would lose the derivative of a variance
            // of zero.
            let (n, share) = (Dyn(size), |i: usize| share(&ma, i));
            let covariance = tabulate(n, n, |i, j| share(i) * share(j) * variance);
            check::finite_matrix("the noise covariance", &covariance)?;
            let first = |i: usize| share(i) * kernel::root(variance);
            let factor = tabulate(n, n, |i, j| if j == 0 { first(i) } else { T::zero() });
            block.noise = Noise::from_parts(covariance, factor);
        }
        Ok(Self::of(Block {
            weights: Some(weights),
            start: Start::Arma { size: r, ar, ma },
            ..block
        }))
    }
}

/// The `c` of `1 + sign Σ c[i] B^(i + 1)`, for a product of such factors in `B^lag`.
fn product<'a, T: Float>(sign: T, factors: impl IntoIterator<Item = (&'a [T], usize)>) -> Vec<T> {
    let whole = factors.into_iter().fold(vec![T::one()], |old, (coefficients, lag)| {
        let mut new = old.clone();
        new.resize(old.len() + coefficients.len() * lag, T::zero());
        for (&coefficient, power) in coefficients.iter().zip(1..) {
            (0..old.len()).for_each(|i| new[i + power * lag] += sign * coefficient * old[i]);
        }
        new
    });
    whole[1..].iter().map(|&coefficient| sign * coefficient).collect()
}

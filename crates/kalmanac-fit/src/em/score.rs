//! The gradient of a linear model's log-likelihood by every entry of its matrices, in one pass.
//!
//! It runs back through the filter with the `r` and `N` of Durbin and Koopman, *Time Series
//! Analysis by State Space Methods*, sections 4.4 and 7.3.3. Only `S` is inverted, so unlike the
//! moments of the E step it loses nothing as a noise falls to zero.

use kalmanac_core::nalgebra::DMatrix;
use kalmanac_core::{Gaussian, Innovation, Size};
use kalmanac_math::kernel::Mask;
use kalmanac_math::pool::dynamic;

use crate::moments::divide;

/// What the filter did at one step.
pub struct Record {
    predicted: DMatrix<f64>,
    mean: DMatrix<f64>,
    filtered: DMatrix<f64>,
    residual: DMatrix<f64>,
    innovation: DMatrix<f64>,
}

impl Record {
    pub fn new<N: Size, M: Size>(
        predicted: &Gaussian<f64, N>,
        filtered: &Gaussian<f64, N>,
        innovation: &Innovation<f64, M>,
    ) -> Self {
        Self {
            predicted: dynamic(&predicted.covariance()),
            mean: dynamic(filtered.mean()),
            filtered: dynamic(&filtered.covariance()),
            residual: dynamic(innovation.residual()),
            innovation: dynamic(&innovation.covariance()),
        }
    }
}

/// The gradients by `[F, Q, b]`, `[H, R, c]` and `[m₀, P₀, nothing]`, given the records of `x₀`,
/// `x₁`, ….
///
/// By a predicted mean the gradient is `r`, and by a predicted covariance `(r rᵀ - N) / 2`.
#[inline]
pub fn score(f: &DMatrix<f64>, h: &DMatrix<f64>, records: &[Record]) -> [[DMatrix<f64>; 3]; 3] {
    let ((m, states), zeros) = (h.shape(), DMatrix::zeros);
    let (mut r, mut n) = (zeros(states, 1), zeros(states, states));
    let (mut by_f, mut by_q) = (zeros(states, states), zeros(states, states));
    let (mut by_h, mut by_r) = (zeros(m, states), zeros(m, m));
    let (mut by_b, mut by_c) = (zeros(states, 1), zeros(m, 1));
    for Record { predicted, mean, filtered, residual, innovation } in records.iter().rev() {
        // Back through the motion out of this state.
        let smoothed = mean + filtered * f.tr_mul(&r);
        by_f += &r * smoothed.transpose() - &n * f * filtered;
        by_q += (&r * r.transpose() - &n) / 2.0;
        by_b += &r;
        (r, n) = (f.tr_mul(&r), f.tr_mul(&n) * f);

        // Back through its reading. `S⁻¹` is zero on the components that are missing.
        let inverse = divide(&DMatrix::identity(m, m), innovation.clone(), Mask::Optional);
        let gain = predicted * h.tr_mul(&inverse);
        let (u, pulled) = (&inverse * residual - gain.tr_mul(&r), gain.tr_mul(&n));
        by_h += &u * smoothed.transpose() - gain.transpose() + &pulled * filtered;
        by_r += (&u * u.transpose() - &inverse - pulled * &gain) / 2.0;
        by_c += &u;
        let kept = DMatrix::identity(states, states) - gain * h;
        (r, n) = (r + h.tr_mul(&u), h.tr_mul(&inverse) * h + kept.tr_mul(&n) * kept);
    }
    let by_p = (&r * r.transpose() - n) / 2.0;
    [[by_f, by_q, by_b], [by_h, by_r, by_c], [r, by_p, zeros(0, 1)]]
}

//! A stationary autoregression, and its M step.
//!
//! With `x` the last few values and `P` their stationary covariance, the expected log-likelihood of
//! `n` steps of `y = A x + N(0, Σ)` is
//!
//! ```text
//! -½ (ln det P + tr P⁻¹ E[x₀ x₀ᵀ])  -  ½ (n ln det Σ + tr Σ⁻¹ Σₖ E[(y - A x)(y - A x)ᵀ])
//! ```
//!
//! Least squares would maximise the second part. The first is taken in by its gradient at the old
//! values (Green's *one step late*, 1990), so that EM ends at the exact maximum.

use kalmanac_core::nalgebra::DMatrix;
use kalmanac_math::kernel;

use crate::tolerance::LONGEST_MEMORY;

/// A step that does not gain is halved at most this often.
const HALVINGS: i32 = 20;

/// `y = A x + N(0, Σ)`, where `x` holds the earlier values of `y`, latest first.
#[derive(Clone, Debug)]
pub struct Autoregression {
    /// `A`.
    pub coefficients: DMatrix<f64>,
    /// `Σ`.
    pub noise: DMatrix<f64>,
}

/// Expected sums of squares and products.
pub struct Moments {
    /// Those of the first `x`.
    pub first: DMatrix<f64>,
    /// Those of `[y; x]`, over every step.
    pub pairs: DMatrix<f64>,
    pub steps: f64,
}

impl Autoregression {
    /// The transition and the noise of `size` states that hold `y` and its earlier values.
    pub fn companion(&self, size: usize) -> [DMatrix<f64>; 2] {
        let r = self.noise.nrows();
        let mut transition = DMatrix::from_fn(size, size, |i, j| f64::from(i == j + r));
        transition.view_mut((0, 0), self.coefficients.shape()).copy_from(&self.coefficients);
        [transition, self.noise.clone().resize(size, size, 0.0)]
    }

    /// The covariance of those states, if it is stationary.
    pub fn stationary(&self, size: usize) -> Option<DMatrix<f64>> {
        let [transition, noise] = self.companion(size);
        Some(kernel::lyapunov(&transition, &noise, LONGEST_MEMORY)?.0.clone())
    }

    /// The sum of `E[(y - A x)(y - A x)ᵀ]`.
    fn misfit(coefficients: &DMatrix<f64>, moments: &Moments) -> DMatrix<f64> {
        let r = coefficients.nrows();
        let mut error = DMatrix::identity(r, moments.pairs.ncols());
        error.columns_mut(r, coefficients.ncols()).copy_from(&-coefficients);
        &error * &moments.pairs * error.transpose()
    }

    /// The expected log-likelihood, if it is stationary.
    fn score(&self, moments: &Moments) -> Option<f64> {
        let part = |covariance: DMatrix<f64>, squares: &DMatrix<f64>, count: f64| {
            let factor = covariance.cholesky()?;
            Some(-0.5 * (count * factor.ln_determinant() + factor.solve(squares).trace()))
        };
        let start = part(self.stationary(self.coefficients.ncols())?, &moments.first, 1.0)?;
        let misfit = Self::misfit(&self.coefficients, moments);
        Some(start + part(self.noise.clone(), &misfit, moments.steps)?)
    }

    /// The autoregression at which the score's gradient is zero, with the gradient of the first
    /// state's term held at its present value.
    fn target(&self, moments: &Moments) -> Option<Self> {
        let (r, n) = self.coefficients.shape();
        let (transition, covariance) = (&self.companion(n)[0], self.stationary(n)?);
        let inverse = covariance.clone().cholesky()?.inverse();
        let by_covariance = (&inverse * &moments.first * &inverse - inverse) / 2.0;
        // The adjoint of `P = F P Fᵀ + Q` gives the gradients by `Q` and by `F`.
        let by_noise = kernel::lyapunov(&transition.transpose(), &by_covariance, LONGEST_MEMORY)?;
        let by_coefficients = by_noise.rows(0, r) * transition * covariance * 2.0;

        let products = moments.pairs.view((0, r), (r, n)) + &self.noise * by_coefficients;
        let squares = moments.pairs.view((r, r), (n, n)).into_owned().cholesky()?;
        let coefficients = squares.solve(&products.transpose()).transpose();
        let pull = &self.noise * by_noise.view((0, 0), (r, r)) * &self.noise * 2.0;
        let noise = (Self::misfit(&coefficients, moments) + pull).symmetric_part() / moments.steps;
        Some(Self { coefficients, noise })
    }

    /// A stationary autoregression that fits the `moments` at least as well as this one.
    pub fn improved(&self, moments: &Moments) -> Self {
        let (score, target) = (self.score(moments), self.target(moments));
        let towards = |halvings: i32| {
            let (target, share) = (target.as_ref()?, 0.5_f64.powi(halvings));
            let mix = |old: &DMatrix<f64>, new: &DMatrix<f64>| old + (new - old) * share;
            let coefficients = mix(&self.coefficients, &target.coefficients);
            let next = Self { coefficients, noise: mix(&self.noise, &target.noise) };
            (Some(next.score(moments)?) >= score).then_some(next)
        };
        (0..HALVINGS).find_map(towards).unwrap_or_else(|| self.clone())
    }
}

//! Exact discretisation of `dx/dt = A x + B u + w`.

use core::borrow::Borrow;

use kalmanac_core::backend::{NoiseParts, check};
use kalmanac_core::{Error, Float, LinearMotion, Matrix, Motion, Noise, Size};
use kalmanac_math::kernel::{self, Shared, plain, transposed};
use kalmanac_math::pool::{Pooled, Scratch, copy, diagonal, tabulate};
use kalmanac_math::scalar::of_count;

use crate::check_step;
use crate::tolerance::SERIES_DRIFT;

/// The linear system `dx/dt = A x + B u + w`, where `w` is white noise.
///
/// ```
/// use kalmanac_core::prelude::*;
/// use kalmanac_models::ContinuousLinear;
///
/// // A damped spring, shaken at random and pushed with a known force.
/// let density = Noise::from_variances([0.0, 0.3])?;
/// let spring = ContinuousLinear::new(matrix![0.0, 1.0; -4.0, -0.4], &density)?;
/// let push = spring.control_over(0.25, &vector![0.0, 1.0])?;
/// let step = spring.over(0.25)?.controlled(&push, &vector![2.0])?;
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct ContinuousLinear<T: Float, N: Size> {
    drift: Scratch<T, N, N>,
    density: Scratch<T, N, N>,
}

/// `e^(A t) - I`, which keeps its digits when small; `∫ e^(A s) ds`; and `∫ e^(A s) W e^(Aᵀ s) ds`.
struct Integrals<T: Float, N: Size> {
    change: Scratch<T, N, N>,
    hold: Scratch<T, N, N>,
    noise: Scratch<T, N, N>,
}

impl<T: Float, N: Size> ContinuousLinear<T, N> {
    /// The system with `A = drift`. The covariance of `density` is the spectral density of `w`.
    ///
    /// # Errors
    /// If `drift` is not finite, or not square with the size of `density`.
    pub fn new(drift: impl Borrow<Matrix<T, N, N>>, density: &Noise<T, N>) -> Result<Self, Error> {
        let (drift, density) = (copy(drift.borrow()), Pooled(density.covariance()));
        check::size("a column of the drift matrix", density.nrows(), drift.nrows())?;
        check::size("a row of the drift matrix", density.nrows(), drift.ncols())?;
        check::finite_matrix("the drift matrix", &drift)?;
        Ok(Self { drift, density })
    }

    /// The exact motion over `dt`.
    ///
    /// # Errors
    /// If `dt` is negative or not finite, or the state grows past the largest number.
    pub fn over(&self, dt: f64) -> Result<LinearMotion<T, N>, Error> {
        let Integrals { mut change, noise, .. } = self.integrate(dt)?;
        (0..change.nrows()).for_each(|i| change[(i, i)] += T::one());
        check::finite_matrix("the transition over this time step", &change)?;
        check::finite_matrix("the process noise over this time step", &noise)?;
        let factor = kernel::cholesky(Shared, &noise);
        Motion::linear(&change.0, Noise::from_parts(noise, factor))
    }

    /// The discrete control matrix for [`Motion::controlled`], for an input that enters through `B`
    /// and is held constant over `dt`.
    ///
    /// # Errors
    /// As [`over`](Self::over), or if `B` has the wrong size or is not finite.
    pub fn control_over<P: Size>(
        &self,
        dt: f64,
        b: &Matrix<T, N, P>,
    ) -> Result<Matrix<T, N, P>, Error> {
        check::size("a column of the control matrix", self.drift.nrows(), b.nrows())?;
        let held = kernel::product(Shared, &self.integrate(dt)?.hold, plain(b));
        check::finite_matrix("the control matrix over this time step", &held)?;
        Ok(held.0.clone())
    }

    /// The blocks of Van Loan's exponential, by scaling and squaring. Squaring the blocks apart
    /// never forms `e^(-A t)`, which would overflow for a stable system over a long step.
    fn integrate(&self, dt: f64) -> Result<Integrals<T, N>, Error> {
        check_step(dt)?;
        let n = self.drift.shape_generic().0;
        let dt = T::of(dt);
        let norm = self.drift.iter().fold(T::zero(), |sum, entry| sum + entry.abs()) * dt;
        if !norm.is_finite() {
            return Err(Error::Overflow {
                quantity: "the drift",
                cause: "the time step is too long",
            });
        }
        let (mut step, mut doublings) = (dt, 0);
        while norm * (step / dt) > T::of(SERIES_DRIFT) {
            (step, doublings) = (step * T::of(0.5), doublings + 1);
        }

        let scaled =
            |matrix: &Matrix<T, N, N>, by: T| kernel::scale_columns(Shared, matrix, |_| by);
        let sum =
            |a: &Matrix<T, N, N>, b: &Matrix<T, N, N>| tabulate(n, n, |i, j| a[(i, j)] + b[(i, j)]);
        // Horner's rule on Σ Aᵏ tᵏ⁺¹ / (k + 1)!, and on the same with `X ↦ A X + X Aᵀ` for `A`.
        let identity = diagonal(n, |_| T::one());
        let (mut hold, mut noise) = (identity.clone(), self.density.clone());
        for k in (2..=20).rev() {
            let a = scaled(&self.drift, step / of_count(k));
            hold = kernel::add_product(Shared, &identity, &a, plain(&hold));
            let half = kernel::product(Shared, &a, plain(&noise));
            noise = sum(&self.density, &sum(&half, &kernel::transpose(&half)));
        }
        let (mut hold, mut noise) = (scaled(&hold, step), scaled(&noise, step));
        let mut change = kernel::product(Shared, &self.drift, plain(&hold));

        for _ in 0..doublings {
            let transition = sum(&identity, &change);
            noise = kernel::add_symmetric(
                Shared,
                Some(&noise.0),
                &kernel::product(Shared, &transition, plain(&noise)),
                transposed(&transition),
            );
            hold = kernel::add_product(Shared, &hold, &transition, plain(&hold));
            change =
                kernel::add_product(Shared, &scaled(&change, T::of(2.0)), &change, plain(&change));
        }
        Ok(Integrals { change, hold, noise })
    }
}

//! Discretisation of nonlinear dynamics.

use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::U1;
use kalmanac_core::{Differentiable, Error, Real, Size, Vector};
use kalmanac_math::pool::{Pooled, Scratch, copy, tabulate, zeros};
use kalmanac_math::scalar::of_count;

use crate::check_step;

/// The step over `dt` of `dx/dt = g(x)`, by the classical Runge-Kutta method.
///
/// It is a model like any other, and the EKF differentiates through it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rk4<G> {
    rate: G,
    dt: f64,
    substeps: usize,
}

impl<G> Rk4<G> {
    /// Integrates `rate` over `dt`, in `substeps` equal parts.
    ///
    /// # Errors
    /// If `dt` is negative or not finite, or `substeps` is zero or above 1,000,000.
    pub fn new(rate: G, dt: f64, substeps: usize) -> Result<Self, Error> {
        check_step(dt)?;
        check::count("the number of substeps", substeps, 1_000_000)?;
        Ok(Self { rate, dt, substeps })
    }
}

impl<N: Size, G: Differentiable<Input = N, Output = N>> Differentiable for Rk4<G> {
    type Input = N;
    type Output = N;

    fn eval<S: Real>(&self, x: &Vector<S, N>) -> Vector<S, N> {
        let mut y = x.clone();
        self.eval_into(x, &mut y);
        y
    }

    fn eval_into<S: Real>(&self, x: &Vector<S, N>, y: &mut Vector<S, N>) {
        let (n, h) = (x.shape_generic().0, S::of(self.dt) / of_count::<S>(self.substeps));
        let mut x = copy(x);
        for _ in 0..self.substeps {
            let (mut rate, mut sum): (Scratch<S, N>, _) = (zeros(n, U1), zeros::<S, _, _>(n, U1));
            for (ahead, weight) in [(0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)] {
                let Pooled(point) = &tabulate(n, U1, |i, _| x[i] + rate[i] * (h * ahead));
                self.rate.eval_into(point, &mut rate.0);
                if rate.nrows() != x.nrows() {
                    // Passing the wrong size on makes the filter name it.
                    return core::mem::swap(y, &mut rate.0);
                }
                sum = tabulate(n, U1, |i, _| sum[i] + rate[i] * weight);
            }
            x = tabulate(n, U1, |i, _| x[i] + sum[i] * (h / 6.0));
        }
        core::mem::swap(y, &mut x.0);
    }

    fn input_size(&self) -> Option<usize> {
        self.rate.input_size()
    }
}

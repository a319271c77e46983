//! Solves the linearised equations with the ordinary linear smoother.

use alloc::vec::Vec;

use kalmanac_core::backend::{Angles, BeliefParts, transport};
use kalmanac_core::nalgebra::{DMatrix, DVector, Dyn, U1};
use kalmanac_core::{
    Belief, Context, Error, FilterExt, Float, Form, GaussianFilter, Integrand, Linear, LinearMap,
    Moments, Motion, Noise, Sensor, Size, Space,
};
use kalmanac_math::pool::{self, column, dynamic};

use super::line::{Equation, Line};
use crate::Trajectory;

/// The Kalman filter, which lives in a crate that this one does not depend on.
struct Exact;

impl<T: Float, G: Linear<T>> GaussianFilter<T, G> for Exact {
    fn moments(&self, g: &Integrand<'_, T, G, impl Context>) -> Result<impl Moments<T, G>, Error> {
        g.linearize()
    }
}

/// The smoothed change `δ` to each state, under the linearised equations.
pub struct Solution<T: Float, N: Size, F: Form> {
    track: Trajectory<T, N, F>,
    /// The standard deviations of each `δ` before its reading.
    pub predicted: Vec<DVector<T>>,
    /// Each `δ` given every reading.
    pub smoothed: Vec<Belief<T, N, F>>,
    /// The mean of each smoothed `δ`.
    pub changes: Vec<DVector<T>>,
}

impl<T: Float, N: Size, F: Form> Solution<T, N, F> {
    /// Solves `lines`, the prior's first, with these `misfits`.
    pub fn new<X: Space<Dim = N>>(
        prior: &Belief<T, X, F>,
        lines: &[Line<T>],
        misfits: &[DVector<T>],
    ) -> Result<Self, Error> {
        let n = prior.size();
        let mut start =
            Belief::from_parts(pool::zeros(n, U1), pool::copy(prior.uncertainty()), Angles::NONE);
        Exact.predict(
            &mut start,
            &Motion::new(map(n, n, &lines[0].carry, &misfits[0])?, Noise::zero(n)),
        )?;

        let mut predicted = alloc::vec![column(&start.std_devs())];
        let mut track = Trajectory::new(start);
        for (line, misfit) in lines.iter().zip(misfits).skip(1) {
            let here = |error: Error| error.at_step(line.equation.step());
            if let Equation::Motion(_) = line.equation {
                track.predict(&Exact, &motion(n, line, misfit).map_err(here)?)?;
                predicted.push(column(&track.belief().std_devs()));
            } else {
                read(&mut track, line, misfit).map_err(here)?;
            }
        }
        let smoothed = track.smooth()?;
        let changes = smoothed.iter().map(|change| column(change.mean())).collect();
        Ok(Self { track, predicted, smoothed, changes })
    }

    /// For each `k`, the covariance of `δ_k` with `δ_{k+1}`.
    pub fn lag_one_covariances(&self) -> Result<Vec<DMatrix<T>>, Error> {
        Ok(self.track.lag_one_covariances(&self.smoothed)?.iter().map(dynamic).collect())
    }

    /// Moves `belief`, which is of `x_k`, by `fraction` of its change `δ`, and gives it the
    /// smoothed covariance of that change.
    pub fn apply<X: Space<Dim = N>>(
        &self,
        k: usize,
        belief: &Belief<T, X, F>,
        fraction: T,
    ) -> Result<Belief<T, X, F>, Error> {
        let (step, mut change) = (&self.changes[k] * fraction, self.smoothed[k].clone());
        if !X::FLAT {
            let carry = transport::<T, X>(belief.mean(), step.as_slice());
            Exact.predict(&mut change, &Motion::linear(&carry.0, Noise::zero(belief.size()))?)?;
        }
        let mean = belief.angles().plus::<T, X>(belief.mean(), step.as_slice());
        Ok(belief.like(mean, pool::copy(change.uncertainty())))
    }
}

fn motion<T: Float, N: Size>(
    n: N,
    line: &Line<T>,
    misfit: &DVector<T>,
) -> Result<Motion<T, LinearMap<T, N, N>>, Error> {
    let root = n.matrix(Dyn(line.noise.ncols()), |i, j| line.noise[(i, j)]);
    Ok(Motion::new(map(n, n, &line.slope, misfit)?, Noise::from_factor::<Dyn>(root)?))
}

/// Conditions the last state on `A δ + N z - c` being zero, in the components that are there.
fn read<T: Float, N: Size, F: Form>(
    track: &mut Trajectory<T, N, F>,
    line: &Line<T>,
    misfit: &DVector<T>,
) -> Result<(), Error> {
    let function = map(Dyn(misfit.len()), track.belief().size(), &line.slope, misfit)?;
    let sensor = Sensor::new(function, Noise::from_factor::<Dyn>(&line.noise)?);
    let there = line.carry.row_iter().map(|row| row.iter().any(|entry| !entry.is_zero()));
    let zeros: Vec<_> = there.map(|there| there.then(T::zero)).collect();
    Exact.update(track, &sensor, &zeros).map(drop)
}

/// `A δ - c`.
fn map<T: Float, M: Size, N: Size>(
    m: M,
    n: N,
    slope: &DMatrix<T>,
    misfit: &DVector<T>,
) -> Result<LinearMap<T, M, N>, Error> {
    LinearMap::new(m.matrix(n, |i, j| slope[(i, j)]))?.with_offset(m.vector(|i| -misfit[i]))
}

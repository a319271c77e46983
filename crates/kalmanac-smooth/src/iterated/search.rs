//! The iterated smoother's search: its current estimate, the merit function of its line search, and
//! its test of convergence.

use alloc::vec::Vec;

use kalmanac_core::backend::{BeliefParts, Descent, widening};
use kalmanac_core::nalgebra::{DMatrix, DVector};
use kalmanac_core::{Belief, Error, Float, Form, Function, GaussianFilter, Space};
use kalmanac_math::pool::{self, Pooled, dynamic};

use super::line::{Equation, Line};
use super::linear::Solution;
use super::models::Models;
use super::spread::Spread;
use crate::tolerance::{PLAUSIBLE_NOISE, TILT_STEP};

/// `ρ`, the merit's penalty on unmet equations. It must outweigh the models' curvature, or a step
/// that only mends the equations is cut short. It sets how fast the iteration converges, and not
/// where.
const PENALTY: f64 = 30.0;

/// An estimate of every state and every noise. They need not satisfy the equations until the end.
pub struct Search<'a, T: Float, X: Space, F: Form, A, G: Function<T>, H: Function<T>> {
    models: &'a Models<'a, T, X, F, A, G, H>,
    /// For each state.
    beliefs: Vec<Belief<T, X, F>>,
    spreads: Vec<Spread<T>>,
    /// For each equation, `z`.
    noises: Vec<DVector<T>>,
    /// For each equation, the root of the covariance that it is fitted over.
    roots: Vec<DMatrix<T>>,
}

/// A proposed step: the solution of the linearised equations.
pub struct Proposal<T: Float, X: Space, F: Form> {
    solution: Solution<T, X::Dim, F>,
    /// For each state.
    spreads: Vec<Spread<T>>,
    /// For each equation: its line, the gain from its disturbance to its noise, and that noise.
    lines: Vec<Line<T>>,
    gains: Vec<DMatrix<T>>,
    noises: Vec<DVector<T>>,
    /// How far the merit would fall over the whole step, if the models were linear.
    promise: T,
    /// The part of the merit's initial slope that the linearisation does not predict.
    tilt: T,
}

impl<'a, T: Float, X: Space, F: Form, A, G, H> Search<'a, T, X, F, A, G, H>
where
    A: GaussianFilter<T, G> + GaussianFilter<T, H>,
    G: Function<T, Input = X, Output = X>,
    H: Function<T, Input = X>,
{
    /// Starts at `beliefs`, with the noises that they imply. Where that would take four standard
    /// deviations, the equation is left unmet instead.
    ///
    /// `predicted` has the standard deviations of each state before its reading.
    pub fn new(
        models: &'a Models<'a, T, X, F, A, G, H>,
        beliefs: Vec<Belief<T, X, F>>,
        predicted: &[DVector<T>],
    ) -> Result<Self, Error> {
        let spreads = spreads(&beliefs, &beliefs, predicted)?;
        let (noises, roots) = models
            .equations()
            .map(|(equation, inner)| {
                (DVector::zeros(inner), spreads[equation.input()].beside_noise(inner))
            })
            .unzip();
        let mut search = Self { models, beliefs, spreads, noises, roots };
        let implied = |(line, none): (&Line<T>, _)| {
            let misfit = line.misfit(&line.gap, none);
            let noise = line.gain(&misfit.abs()) * misfit;
            if noise.amax() < T::of(PLAUSIBLE_NOISE) { noise } else { DVector::zeros(noise.len()) }
        };
        let lines = search.lines(&search.means(), &search.noises)?;
        search.noises = lines.iter().zip(&search.noises).map(implied).collect();
        Ok(search)
    }

    /// `Σ |z|²`. At the optimum it is chi-square, with a degree of freedom for each value read.
    pub fn least_squares(&self) -> f64 {
        squares(&self.noises).to_f64()
    }

    pub fn into_beliefs(self) -> Vec<Belief<T, X, F>> {
        self.beliefs
    }

    fn means(&self) -> Vec<Pooled<X::Point<T>>> {
        self.beliefs.iter().map(|belief| pool::copy(belief.mean())).collect()
    }

    /// Every equation, fitted about these states and noises.
    fn lines(
        &self,
        states: &[Pooled<X::Point<T>>],
        noises: &[DVector<T>],
    ) -> Result<Vec<Line<T>>, Error> {
        let fit = |(i, (equation, _))| {
            let (noise, root): (&DVector<T>, &DMatrix<T>) = (&noises[i], &self.roots[i]);
            let line = self.models.line(equation, states, noise.as_slice(), root);
            let mut line = line.map_err(|error| error.at_step(equation.step()))?;
            if let (Equation::Sensor(_), Some(width)) =
                (equation, widening::<T, H>(self.models.filter))
            {
                line.reweigh(width);
            }
            Ok(line)
        };
        self.models.equations().enumerate().map(fit).collect()
    }

    /// The noises after `fraction` of a step.
    fn noises_after(&self, proposal: &Proposal<T, X, F>, fraction: T) -> Vec<DVector<T>> {
        self.noises
            .iter()
            .zip(&proposal.noises)
            .map(|(from, to)| from + (to - from) * fraction)
            .collect()
    }

    /// The least noises that solve the proposal's lines with other `misfits`.
    fn solve_again(
        &self,
        proposal: &Proposal<T, X, F>,
        misfits: &[DVector<T>],
    ) -> Result<Vec<DVector<T>>, Error> {
        let Proposal { lines, gains, .. } = proposal;
        let changes = Solution::new(&self.models.prior, lines, misfits)?.changes;
        Ok((0..lines.len())
            .map(|i| &gains[i] * &lines[i].disturbance(&changes, &misfits[i])[0])
            .collect())
    }

    /// The merit function after `fraction` of a step: `Σ |z*|²` plus the
    /// [`distance`](Self::distance) left to `z*`. `z*` solves the equations with their values at
    /// that point, and their slopes as they were.
    ///
    /// Where the equations hold, this is the least-squares cost `Σ |z|²`. Elsewhere it prices an
    /// unmet equation by the noise that would meet it, so it has no units. It is an exact penalty
    /// in the manner of Fletcher's augmented Lagrangian.
    fn merit(&self, proposal: &Proposal<T, X, F>, fraction: T) -> Result<T, Error> {
        if fraction.is_zero() {
            return Ok(squares(&proposal.noises) + proposal.promise);
        }
        let moved = |(belief, change): (&Belief<T, X, F>, &DVector<T>)| {
            belief.angles().plus::<T, X>(belief.mean(), (change * fraction).as_slice())
        };
        let states: Vec<_> =
            self.beliefs.iter().zip(&proposal.solution.changes).map(moved).collect();
        let noises = self.noises_after(proposal, fraction);
        let gaps: Vec<_> = self.lines(&states, &noises)?.into_iter().map(|line| line.gap).collect();
        let misfits: Vec<_> =
            (0..gaps.len()).map(|i| proposal.lines[i].misfit(&gaps[i], &noises[i])).collect();
        let target = self.solve_again(proposal, &misfits)?;
        Ok(squares(&target) + self.distance(proposal, &gaps, &noises, &target)?)
    }

    /// `Σ |z* - z|² + ρ Σ |Δz|²`, where `Δz` is the least change that meets the models' equations.
    fn distance(
        &self,
        proposal: &Proposal<T, X, F>,
        gaps: &[DVector<T>],
        noises: &[DVector<T>],
        target: &[DVector<T>],
    ) -> Result<T, Error> {
        let unmet = |(i, line): (usize, &Line<T>)| match line.equation {
            Equation::Prior => DVector::zeros(gaps[i].len()),
            _ => line.misfit(&gaps[i], &noises[i]) - &line.noise * &noises[i],
        };
        let unmet: Vec<_> = proposal.lines.iter().enumerate().map(unmet).collect();
        let left: Vec<_> = target.iter().zip(noises).map(|(to, from)| to - from).collect();
        Ok(squares(&left) + squares(&self.solve_again(proposal, &unmet)?) * T::of(PENALTY))
    }

    /// The merit's measured slope along the step, less the slope that the linearisation predicts.
    ///
    /// A regression's slope is not quite the derivative of its value, so the iteration does not
    /// converge quite at the least merit. Subtracting the difference leaves the line search to
    /// judge only the curvature. It is measured across a hundredth of a standard deviation.
    fn tilt(&self, proposal: &Proposal<T, X, F>) -> Result<T, Error> {
        let reach = T::of(TILT_STEP) / proposal.promise.sqrt().max(T::of(TILT_STEP));
        let slope =
            (self.merit(proposal, reach)? - self.merit(proposal, -reach)?) / (reach + reach);
        Ok(slope + proposal.promise + proposal.promise)
    }
}

impl<T: Float, X: Space, F: Form, A, G, H> Descent<T> for Search<'_, T, X, F, A, G, H>
where
    A: GaussianFilter<T, G> + GaussianFilter<T, H>,
    G: Function<T, Input = X, Output = X>,
    H: Function<T, Input = X>,
{
    type Proposal = Proposal<T, X, F>;

    fn propose(&self) -> Result<Self::Proposal, Error> {
        let lines = self.lines(&self.means(), &self.noises)?;
        let misfits: Vec<_> =
            lines.iter().zip(&self.noises).map(|(line, z)| line.misfit(&line.gap, z)).collect();
        let solution = Solution::new(&self.models.prior, &lines, &misfits)?;
        let spreads = spreads(&self.beliefs, &solution.smoothed, &solution.predicted)?;
        let explain = |(line, misfit): (&Line<T>, _)| {
            let [disturbance, size] = line.disturbance(&solution.changes, misfit);
            let gain = line.gain(&size);
            (&gain * disturbance, gain)
        };
        let (noises, gains): (Vec<_>, _) = lines.iter().zip(&misfits).map(explain).unzip();

        let (promise, tilt) = (T::zero(), T::zero());
        let mut proposal = Proposal { solution, spreads, lines, gains, noises, promise, tilt };
        let gaps: Vec<_> = proposal.lines.iter().map(|line| line.gap.clone()).collect();
        proposal.promise = self.distance(&proposal, &gaps, &self.noises, &proposal.noises)?;
        if proposal.lines.iter().any(|line| line.sampled) {
            // At the edge of a model's domain it cannot be measured, and the merit serves as it is.
            proposal.tilt = self.tilt(&proposal).unwrap_or(T::zero());
        }
        Ok(proposal)
    }

    fn length_squared(&self, proposal: &Self::Proposal) -> Result<T, Error> {
        let Proposal { solution, spreads, lines, noises, .. } = proposal;
        let states = spreads
            .iter()
            .zip(&solution.changes)
            .map(|(spread, change)| spread.length_squared(change));
        let inner = (0..lines.len())
            .map(|i| (&noises[i] - &self.noises[i]).rows(0, lines[i].inner).norm_squared());
        let sampled = lines.iter().filter(|line| line.sampled).map(|line| line.equation.input());
        let widths = sampled.map(|k| spreads[k].change_squared(&self.spreads[k]));
        Ok(states.chain(inner).chain(widths).fold(T::zero(), T::max))
    }

    /// The merit, plus half of the fall that the linearisation predicts for a fraction `t` of the
    /// step, which is `2t - t²` of the whole. A step that gains less has overshot, and would leave
    /// the iteration to zigzag.
    fn cost(&self, proposal: &Self::Proposal, fraction: T) -> Result<Option<T>, Error> {
        let owed = (T::one() - fraction * T::of(0.5)) * proposal.promise;
        Ok(Some(self.merit(proposal, fraction)? + fraction * (owed - proposal.tilt)))
    }

    fn accept(&mut self, proposal: Self::Proposal, fraction: T) -> Result<(), Error> {
        self.noises = self.noises_after(&proposal, fraction);
        let Proposal { solution, spreads, lines, gains, .. } = proposal;
        for (k, belief) in self.beliefs.iter_mut().enumerate() {
            *belief = solution.apply(k, belief, fraction).map_err(|error| error.at_step(k))?;
        }

        let is_joint = |line: &Line<T>| line.sampled && line.inner > 0;
        let lag_one =
            if lines.iter().any(is_joint) { solution.lag_one_covariances()? } else { Vec::new() };
        let covariance = |k: usize| dynamic(&solution.smoothed[k].covariance());
        let root = |(line, gain): (&Line<T>, _)| {
            let k = line.equation.input();
            if !is_joint(line) {
                return spreads[k].beside_noise(line.inner);
            }
            let next = line.equation.output().map(|next| (&lag_one[k], covariance(next)));
            spreads[k].with_noise(line, gain, &covariance(k), next)
        };
        self.roots = lines.iter().zip(&gains).map(root).collect();
        self.spreads = spreads;
        Ok(())
    }
}

/// The spread of each state, with the means of `beliefs` and the covariances of `smoothed`.
fn spreads<T: Float, X: Space, Y: Space, F: Form>(
    beliefs: &[Belief<T, X, F>],
    smoothed: &[Belief<T, Y, F>],
    predicted: &[DVector<T>],
) -> Result<Vec<Spread<T>>, Error> {
    let spread = |k: usize| {
        Spread::new::<X, Y, F>(beliefs[k].mean(), &smoothed[k], &predicted[k])
            .map_err(|error| error.at_step(k))
    };
    (0..beliefs.len()).map(spread).collect()
}

fn squares<T: Float>(noises: &[DVector<T>]) -> T {
    noises.iter().fold(T::zero(), |sum, noise| sum + noise.norm_squared())
}

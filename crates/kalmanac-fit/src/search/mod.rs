//! Maximises a likelihood by Newton's method in a trust region, and tests that the result is a
//! maximum.
//!
//! Newton steps cannot see across a plateau, such as that of a variance too small to matter, nor
//! leave a saddle. So where they end, every *loose* direction, which the curvature does not pin
//! down, is searched to its end. Only if none leads higher is the point a maximum.
//!
//! A *gain* is a rise in log-likelihood, and a step's *promise* is the gain that the quadratic
//! model predicts for it. To *climb* is to run the search from one start.

mod chart;
pub mod line;
mod quadratic;

use std::ops::ControlFlow;

use kalmanac_core::backend::stopped;
use kalmanac_core::nalgebra::DVector;
use kalmanac_core::{Convergence, Error, Stop};

use crate::Likelihood;
use crate::likelihood::Outliers;
use crate::parameter::Range;
use chart::Chart;
pub use quadratic::Quadratic;

use crate::tolerance::{
    BEYOND_ROUNDING, FIRST_RADIUS, FORETOLD_FALL, LEAST_EXPLORED_GAIN, LEAST_JUMP,
    LEAST_ROUGH_GAIN, LEVEL_ROUNDINGS, LEVEL_STEP, LOOSE, MOST_OVERPROMISE, SUM_ROUNDINGS,
    UNDERPROMISE,
};

/// The most steps in an iteration after Newton's own. Each takes the eigenvectors of the curvature.
const MOST_ROUGH_STEPS: usize = 20;

/// A likelihood as a function of the numbers to fit.
pub trait Surface {
    /// Its value, which is finite.
    fn likelihood(&self, values: &[f64]) -> Result<Likelihood<f64>, Error>;

    /// The gradient of its logarithm, which is finite, and the likelihood again.
    fn gradient(&self, values: &[f64], outliers: Outliers) -> Result<Sloped, Error>;

    /// Whether a gradient costs only a few likelihoods, as it does by the adjoint.
    fn has_cheap_gradient(&self) -> bool {
        false
    }
}

/// A likelihood and the gradient of its logarithm.
pub type Sloped = (Likelihood<f64>, Vec<f64>);

/// Values of the numbers to fit, and their likelihood.
#[derive(Clone, Debug)]
pub struct Point {
    pub values: Vec<f64>,
    pub likelihood: Likelihood<f64>,
}

/// Where a search ended.
pub struct Summit {
    pub best: Point,
    /// The shape of the likelihood there, or why its gradient could not be had.
    pub shape: Result<Quadratic, Error>,
    pub convergence: Convergence,
}

/// What to climb, and when to stop.
#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub surface: &'a dyn Surface,
    pub ranges: &'a [Range],
    pub outliers: Outliers,
    /// The gain in log-likelihood that may be left.
    pub tolerance: f64,
    /// The most iterations. With none, the search only tests its start.
    pub limit: usize,
}

impl Search<'_> {
    /// Climbs from `start`, and shows `progress` the best point before each iteration.
    pub fn climb(
        &self,
        start: Point,
        progress: &mut dyn FnMut(usize, &Point) -> ControlFlow<()>,
    ) -> Summit {
        let (mut shape, mut best) = (Quadratic::beside(self, &start), start);
        let (mut iterations, mut retreats) = (0, 0);
        let stop = loop {
            let (flow, Ok(here)) = (progress(iterations, &best), &shape) else {
                break Stop::Stalled;
            };
            if flow.is_break() {
                break Stop::Cancelled;
            }
            let settled = here.gain_left(0.0) <= self.negligible(&here.point);
            if iterations == self.limit && !settled && here.gain_left(LOOSE) > BEYOND_ROUNDING {
                break Stop::Limit; // No rounding is that large, so there is nothing to test.
            }
            let newton = if settled { None } else { self.newton_steps(here) };
            let Some(mut next) = newton.or_else(|| self.explore(here, settled)) else {
                break if settled || self.is_level(here) { Stop::Converged } else { Stop::Stalled };
            };
            if iterations == self.limit {
                break Stop::Limit;
            }

            // A step may have gone too far for the gradient. A failure that persists ends the
            // search.
            let mut there = Quadratic::at(self, next.clone(), &here.charts);
            while let Some(nearer) =
                (there.is_err() && retreats < 10).then(|| self.halfway(here, &next)).flatten()
            {
                (there, retreats) =
                    (Quadratic::at(self, nearer.clone(), &here.charts), retreats + 1);
                next = nearer;
            }
            if self.has_gaps() || self.gain(&best, &next) >= Some(0.0) {
                best = next;
            }
            (shape, iterations) = (there, iterations + 1);
        };
        Summit { best, shape, convergence: stopped(iterations, stop) }
    }

    /// One Newton step, and then more with an [approximate](Quadratic::after) Hessian, since an
    /// accurate one costs a gradient for each number. The further steps are skipped where a gate
    /// rejects readings, since its jumps would mislead them.
    fn newton_steps(&self, here: &Quadratic) -> Option<Point> {
        let (mut reached, mut step) = self.newton(here)?;
        let mut last = None;
        // A secant curvature learns from each step, and so is worth more of them.
        let each = if self.surface.has_cheap_gradient() { 4 } else { 2 };
        for _ in 0..(each * (here.charts.len() - 1)).min(MOST_ROUGH_STEPS) {
            let is_smooth = !self.has_gaps() && reached.likelihood.rejected() == 0;
            let before = last.as_ref().unwrap_or(here);
            let there = is_smooth.then(|| before.after(self, &step, reached.clone())).flatten();
            let there = there.filter(|there| there.gain_left(0.0) > self.negligible(&reached));
            let Some(next) = there.as_ref().and_then(|there| self.newton(there)) else { break };
            ((reached, step), last) = (next, there);
        }
        Some(reached)
    }

    /// A step within a trust region, which shrinks until the step gains a tenth of what the
    /// quadratic predicts, or grows for as long as that gains more.
    fn newton(&self, here: &Quadratic) -> Option<(Point, DVector<f64>)> {
        let (full, least) = (here.newton_length(), self.least_gain(&here.point));
        let first = full.min(FIRST_RADIUS);
        let (mut radius, mut reached, gain, promise) =
            std::iter::successors(Some(first), |radius| Some(radius / 4.0))
                .map(|radius| (radius, here.step(radius)))
                .take_while(|(_, step)| here.promise(step) > least / 4.0)
                .find_map(|(radius, step)| {
                    let (there, promise) = (self.moved(here, &step)?, here.promise(&step));
                    let gain = match self.gain(&here.point, &there) {
                        Some(gain) if gain > 0.0 || !self.has_gaps() => gain,
                        _ => here.gain_by_slopes(self, &step)?,
                    };
                    (gain > promise / MOST_OVERPROMISE).then_some((radius, there, gain, promise))
                })?;
        if radius == first && (first < full || gain > UNDERPROMISE * promise) {
            loop {
                let longer = if radius < full { full.min(2.0 * radius) } else { 2.0 * radius };
                let further = self.moved(here, &here.step(longer));
                match further.and_then(|further| Some((self.gain(&reached, &further)?, further))) {
                    Some((more, further)) if more > least => (reached, radius) = (further, longer),
                    _ => break,
                }
            }
        }
        Some((reached, here.step(radius)))
    }

    /// The highest point along the loose directions, or along every axis too if Newton's steps are
    /// stuck, provided that it is higher than here.
    fn explore(&self, here: &Quadratic, settled: bool) -> Option<Point> {
        let along = |direction: DVector<f64>| {
            let (distance, gain) = line::highest(|distance| {
                self.gain(&here.point, &self.moved(here, &(&direction * distance))?)
            });
            (direction * distance, gain)
        };
        let (step, gain) = here
            .loose_directions(!settled)
            .filter(|direction| !(settled && self.bends_as_foretold(here, direction)))
            .flat_map(|direction| [along(-&direction), along(direction)])
            .max_by(|a, b| a.1.total_cmp(&b.1))?;
        (gain > LEAST_EXPLORED_GAIN + self.least_gain(&here.point))
            .then(|| self.moved(here, &step))?
    }

    /// Whether the likelihood falls as its curvature says, a standard error to either side. The
    /// `direction` is then no plateau, and is loose only because its unit is short.
    fn bends_as_foretold(&self, here: &Quadratic, direction: &DVector<f64>) -> bool {
        let Some(step) = here.standard_error_along(direction) else { return false };
        [-&step, step].iter().all(|step| {
            let gain = self.moved(here, step).and_then(|there| self.gain(&here.point, &there));
            gain.is_some_and(|gain| FORETOLD_FALL.contains(&-gain))
        })
    }

    /// Whether the gain still predicted for a Newton step is only rounding, once no step gains
    /// anything.
    ///
    /// The loose directions have been searched, so their curvature no longer matters. Readings with
    /// many more digits than their noise raise the rounding, so it is measured, by steps too short
    /// for curvature to matter. A change too large for rounding is a jump, and is left out.
    fn is_level(&self, here: &Quadratic) -> bool {
        let surprise = |share: f64| {
            let step = DVector::from_fn(here.charts.len(), |i, _| {
                share * here.charts[i].nudge().max(LEVEL_STEP)
            });
            Some((self.gain(&here.point, &self.moved(here, &step)?)? - here.promise(&step)).abs())
        };
        let surprises = [-0.02, -0.01, 0.01, 0.02].into_iter().filter_map(surprise);
        let rounding = surprises.filter(|&surprise| surprise < LEAST_JUMP).fold(0.0, f64::max);
        here.gain_left(LOOSE) <= self.negligible(&here.point) + LEVEL_ROUNDINGS * rounding
    }

    /// The point halfway to `there`, if that is still higher than here.
    fn halfway(&self, here: &Quadratic, there: &Point) -> Option<Point> {
        let halves = here.charts.iter().zip(&there.values).map(|(chart, &to)| chart.halfway(to));
        self.point(halves.collect())
            .filter(|point| self.gain(&here.point, point).is_some_and(|gain| gain > 0.0))
    }

    fn point(&self, values: Vec<f64>) -> Option<Point> {
        Some(Point { likelihood: self.surface.likelihood(&values).ok()?, values })
    }

    fn moved(&self, here: &Quadratic, step: &DVector<f64>) -> Option<Point> {
        self.point(Chart::values(&here.charts, step))
    }

    fn has_gaps(&self) -> bool {
        self.outliers != Outliers::Tails
    }

    /// How much higher `to` is. Likelihoods of different numbers of readings do not compare: their
    /// ratio has units.
    fn gain(&self, from: &Point, to: &Point) -> Option<f64> {
        let (from, to) = (from.likelihood, to.likelihood);
        (!self.has_gaps() || from.rejected() == to.rejected())
            .then(|| to.log_with(self.outliers) - from.log_with(self.outliers))
    }

    /// The gain that is within the tolerance, or lost in the rounding of the sum.
    fn negligible(&self, point: &Point) -> f64 {
        self.tolerance
            + SUM_ROUNDINGS * f64::EPSILON * point.likelihood.log_with(self.outliers).abs()
    }

    /// The least gain that is worth a step. With `Outliers::Tails` the likelihood jumps wherever
    /// the gate's decision changes. It serves only to come near the answer, so there is no use in
    /// creeping up to such a jump.
    fn least_gain(&self, point: &Point) -> f64 {
        let rough = !self.has_gaps() && point.likelihood.rejected() > 0;
        self.negligible(point) + if rough { LEAST_ROUGH_GAIN } else { 0.0 }
    }
}

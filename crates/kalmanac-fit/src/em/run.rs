//! The course of a fit: EM's iterations, then Newton's, and when to stop.

use std::ops::ControlFlow;

use kalmanac_core::backend::stopped;
use kalmanac_core::nalgebra::DMatrix;
use kalmanac_core::{Error, Iterations, Motion, Noise, Sensor, Size, Stop};
use kalmanac_math::pool::dynamic;

use super::entries::Entries;
use super::series::Smoothed;
use super::{Em, EmFit, EmSeries, Model};
use crate::Progress;
use crate::likelihood::Outliers;
use crate::moments::sized;
use crate::parameter::Range;
use crate::search::{Point, Search, Surface};
use crate::tolerance::{CLEAR_OF_ROUNDING, COLLAPSE_GAIN, CRAWL};

/// A fit under way.
pub struct Run<'a, N: Size, M: Size> {
    em: &'a Em<N, M>,
    series: &'a [EmSeries<N, M>],
    settings: Iterations,
    /// The best so far.
    model: Model<N, M>,
    /// The last E step.
    smoothed: Vec<Smoothed<N>>,
    log_likelihoods: Vec<f64>,
    report: Report<'a>,
}

type Report<'a> = &'a mut dyn FnMut(Progress<'_>) -> ControlFlow<()>;

impl<'a, N: Size, M: Size> Run<'a, N, M> {
    /// Within this limit on iterations, every one is EM's own.
    const PLAIN: usize = 100;

    pub(super) fn fit(
        em: &'a Em<N, M>,
        series: &'a [EmSeries<N, M>],
        settings: Iterations,
        report: Report<'a>,
    ) -> Result<EmFit<N, M>, Error> {
        let (smoothed, log_likelihood) = em.start.expect(series)?;
        let log_likelihoods = vec![log_likelihood];
        let mut run = Self {
            em,
            series,
            settings,
            model: em.start.clone(),
            smoothed,
            log_likelihoods,
            report,
        };
        let stop = run.iterate()?;
        let (convergence, Model { prior, motion, sensor }) =
            (stopped(run.iterations(), stop), run.model);
        Ok(EmFit { prior, motion, sensor, convergence, log_likelihoods: run.log_likelihoods })
    }

    fn iterations(&self) -> usize {
        self.log_likelihoods.len() - 1
    }

    /// Reports the last iteration, and returns whether that asks to stop.
    fn is_cancelled(&mut self) -> bool {
        let iteration = self.iterations();
        let log_likelihood = self.log_likelihoods[iteration];
        (self.report)(Progress { iteration, log_likelihood, values: &[] }).is_break()
    }

    /// How many Newton iterations a fit of this many `numbers` takes at most by default: as many as
    /// take a few seconds, or cost as much as a few hundred EM iterations.
    fn affordable(&self, numbers: usize) -> usize {
        /// The cost of one Newton iteration in passes of EM, for each number to fit.
        const PASSES_EACH: usize = 5;
        const FEW_PASSES: usize = 300;
        /// A step costs about the cube of its states and outputs, and this much more.
        const STEP_OVERHEAD: usize = 4000;
        /// A few seconds, in those units and passes.
        const FEW_SECONDS: usize = 2_500_000_000;
        let size = self.model.prior.size().value() + self.model.sensor.noise().size().value();
        let steps: usize = self.series.iter().map(|series| series.readings.len()).sum();
        let pass = steps.saturating_mul(size.saturating_pow(3).saturating_add(STEP_OVERHEAD));
        FEW_PASSES.max(FEW_SECONDS / pass) / (PASSES_EACH * numbers.max(1))
    }

    fn iterate(&mut self) -> Result<Stop, Error> {
        let (em, limit) = (self.em, self.settings.limit());
        // One of Newton's iterations costs a pass for each number, so large models stay longer with
        // EM.
        let numbers = Entries::new(em, &self.model, self.series).origin().len();
        let patience = Self::PLAIN.max(2 * numbers);
        // Only a ridge with no top needs many.
        let mut newtons = Self::PLAIN.max(limit / 10);
        if em.settings.is_none() {
            newtons = newtons.min(self.affordable(numbers));
        }
        let (mut tested, slight) = (0, if newtons > 0 { self.settings.tolerance() } else { CRAWL });
        if self.is_cancelled() {
            return Ok(Stop::Cancelled);
        }
        loop {
            let next = em.maximize(&self.model, &self.smoothed, self.series);
            let next = next.and_then(|next| Ok((next.expect(self.series)?, next)));
            let before = self.log_likelihoods[self.iterations()];
            let (stuck, slow) = match next {
                Ok(((_, log), next)) if self.has_collapsed(&next, log) => {
                    return Ok(Stop::Collapsed);
                }
                Ok(((smoothed, log), next)) if log >= before => {
                    self.log_likelihoods.push(log);
                    (self.model, self.smoothed) = (next, smoothed);
                    if self.is_cancelled() {
                        return Ok(Stop::Cancelled);
                    }
                    (false, log - before <= slight)
                }
                _ => (true, true),
            };
            let done = self.iterations();
            if newtons == 0 && slow {
                return Ok(if stuck { Stop::Stalled } else { Stop::Slowed });
            } else if newtons > 0 && limit > Self::PLAIN && (slow || done >= patience) {
                return self.finish(newtons.min(limit - done));
            }
            // A small gain may be only a plateau, so it prompts a test for a maximum. The interval
            // between such tests doubles.
            if stuck || slow && (done >= 2 * tested || done == limit) {
                match self.finish(0)? {
                    Stop::Limit if stuck => return Ok(Stop::Stalled),
                    Stop::Limit => tested = done,
                    stop => return Ok(stop),
                }
            }
            if done == limit {
                return Ok(Stop::Limit);
            }
        }
    }

    /// At most `limit` of Newton's iterations, which end with the test for a maximum.
    fn finish(&mut self, limit: usize) -> Result<Stop, Error> {
        let entries = Entries::new(self.em, &self.model, self.series);
        let (values, tolerance) = (entries.origin(), self.settings.tolerance());
        let ranges = &vec![Range::Free; values.len()];
        let search =
            Search { surface: &entries, ranges, outliers: Outliers::Tails, tolerance, limit };
        let start = Point { likelihood: entries.likelihood(&values)?, values };
        let mut collapsed = false;
        let summit = search.climb(start, &mut |iteration, best| {
            let log = best.likelihood.log();
            if let Ok(model) = entries.model(&best.values)
                && iteration > 0
                && self.log_likelihoods.last() <= Some(&log)
            {
                collapsed = self.has_collapsed(&model, log);
                if !collapsed {
                    self.log_likelihoods.push(log);
                    self.model = model;
                    if self.is_cancelled() {
                        return ControlFlow::Break(());
                    }
                }
            }
            if collapsed { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        if collapsed { Ok(Stop::Collapsed) } else { summit.shape.map(|_| summit.convergence.stop) }
    }

    /// Whether `model` owes its `log_likelihood` to a noise that has fallen below the rounding of
    /// the numbers that it is added to. A variance whose maximum is at zero owes nothing to that.
    fn has_collapsed(&self, model: &Model<N, M>, log_likelihood: f64) -> bool {
        let Model { prior, motion, sensor } = model;
        let beliefs = self.smoothed.iter().flat_map(|smoothed| &smoothed.beliefs);
        let readings = self.series.iter().flat_map(|series| &series.readings);
        let state = |i: usize| largest(beliefs.clone().map(|belief| belief.mean()[i]));
        let reading = |i: usize| largest(readings.clone().map(|reading| reading.value[i]));
        let q = lifted(self.em.start.motion.noise(), motion.noise(), state);
        let r = lifted(self.em.start.sensor.noise(), sensor.noise(), reading);
        (q.is_some() || r.is_some()) && {
            let lifted = Model {
                prior: prior.clone(),
                motion: Motion::new(
                    motion.function().clone(),
                    q.unwrap_or_else(|| motion.noise().clone()),
                ),
                sensor: Sensor::new(
                    sensor.function().clone(),
                    r.unwrap_or_else(|| sensor.noise().clone()),
                ),
            };
            let likelihood = lifted.likelihood(self.series);
            likelihood.is_ok_and(|likelihood| likelihood.log() < log_likelihood - COLLAPSE_GAIN)
        }
    }
}

fn largest(values: impl Iterator<Item = f64>) -> f64 {
    values.fold(0.0, |most, value| most.max(value.abs()))
}

/// The noise `now`, lifted to the rounding of numbers of this `size` wherever it has fallen below
/// that, if anywhere. Numbers that are all zero take their size from the `start` of the noise.
fn lifted<R: Size>(
    start: &Noise<f64, R>,
    now: &Noise<f64, R>,
    size: impl Fn(usize) -> f64,
) -> Option<Noise<f64, R>> {
    let (before, after) = (start.factor(), dynamic(&now.factor()));
    let floor = |i: usize| {
        CLEAR_OF_ROUNDING * f64::EPSILON * if size(i) > 0.0 { size(i) } else { before[(i, i)] }
    };
    let factor: DMatrix<f64> = after.map_with_location(|i, j, entry| {
        if i == j && entry < before[(i, i)] { entry.max(floor(i)) } else { entry }
    });
    (factor != after).then(|| Noise::from_factor(&sized::<f64, R, R>(&factor).0).ok())?
}

//! The course of a fit: EM's iterations, then Newton's, and when to stop.

use std::ops::ControlFlow;

use kalmanac_core::backend::stopped;
use kalmanac_core::nalgebra::DMatrix;
use kalmanac_core::{Error, Iterations, Motion, Noise, Sensor, Size, Stop};
use kalmanac_math::pool::dynamic;

use super::entries::Entries;
use super::series::Smoothed;
use super::{Em, EmFit, EmSeries, Model};
use crate::likelihood::Outliers;
use crate::moments::sized;
use crate::parameter::Range;
use crate::search::{Point, Search, Surface};
use crate::tolerance::{CLEAR_OF_ROUNDING, COLLAPSE_GAIN};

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
}

impl<'a, N: Size, M: Size> Run<'a, N, M> {
    /// Within this limit on iterations, every one is EM's own.
    const PLAIN: usize = 100;

    pub(super) fn fit(
        em: &'a Em<N, M>,
        series: &'a [EmSeries<N, M>],
        settings: Iterations,
    ) -> Result<EmFit<N, M>, Error> {
        let (smoothed, log_likelihood) = em.start.expect(series)?;
        let log_likelihoods = vec![log_likelihood];
        let mut run =
            Self { em, series, settings, model: em.start.clone(), smoothed, log_likelihoods };
        let stop = run.iterate()?;
        let (convergence, Model { prior, motion, sensor }) =
            (stopped(run.iterations(), stop), run.model);
        Ok(EmFit { prior, motion, sensor, convergence, log_likelihoods: run.log_likelihoods })
    }

    fn iterations(&self) -> usize {
        self.log_likelihoods.len() - 1
    }

    fn iterate(&mut self) -> Result<Stop, Error> {
        let (em, limit) = (self.em, self.settings.limit());
        // One of Newton's iterations costs a pass for each number, so large models stay longer with
        // EM.
        let patience =
            Self::PLAIN.max(2 * Entries::new(em, &self.model, self.series).origin().len());
        let mut tested = 0;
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
                    (false, log - before <= self.settings.tolerance())
                }
                _ => (true, true),
            };
            let done = self.iterations();
            if limit > Self::PLAIN && (slow || done >= patience) {
                // Newton's iterations are dear, and only a ridge with no top needs many.
                return self.finish((limit - done).min(Self::PLAIN.max(limit / 10)));
            }
            // A small gain may be a plateau, and is only a reason to test, ever more seldom.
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

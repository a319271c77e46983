//! Filtering and smoothing many whole series on one linear model.

use std::collections::HashMap;
use std::sync::Arc;

use kalmanac_core::backend::{
    BeliefParts, Conditional, InnovationParts, Joint, Observation, SensorParts, covariance,
};
use kalmanac_core::nalgebra::{Const, SMatrix, SVector};
use kalmanac_core::{
    Covariance, Error, Float, Gaussian, Innovation, LinearMotion, LinearSensor, Reading,
};
use kalmanac_kf::Kf;
use kalmanac_math::kernel::{self, Isa, Kernel, Shared, launch, plain};
use kalmanac_math::pool::{self, Pooled};
use kalmanac_smooth::backend::{Coordinates, Link, TrajectoryParts, Way};
use kalmanac_smooth::{Trajectory, filter_series};
use rayon::prelude::*;

use crate::no_angles;

/// The filtered and smoothed estimates of one series, from [`smooth_many`]. Index `k` of each list
/// is the state `x_k`, and index 0 is the state of the prior.
#[derive(Clone, Debug)]
pub struct SmoothedSeries<T: Float, const N: usize> {
    filtered: Vec<SVector<T, N>>,
    smoothed: Vec<SVector<T, N>>,
    /// Filtered and smoothed, shared with every series that has the same gaps.
    covariances: Arc<[Vec<SMatrix<T, N, N>>; 2]>,
    log_likelihood: T,
}

impl<T: Float, const N: usize> SmoothedSeries<T, N> {
    /// The mean at each step, given the readings up to that step.
    pub fn filtered_means(&self) -> &[SVector<T, N>] {
        &self.filtered
    }

    /// The covariance at each step, given the readings up to that step.
    pub fn filtered_covariances(&self) -> &[SMatrix<T, N, N>] {
        &self.covariances[0]
    }

    /// The mean at each step, given the whole series.
    pub fn smoothed_means(&self) -> &[SVector<T, N>] {
        &self.smoothed
    }

    /// The covariance at each step, given the whole series.
    pub fn smoothed_covariances(&self) -> &[SMatrix<T, N, N>] {
        &self.covariances[1]
    }

    /// The log-likelihood of the series.
    pub fn log_likelihood(&self) -> T {
        self.log_likelihood
    }
}

/// The gains and covariances, which depend on where the gaps are but not on the values read.
struct Plan<T: Float, const M: usize, const N: usize> {
    /// For each step, the smoother's gain back to the one before, and the update.
    steps: Vec<(SMatrix<T, N, N>, Conditional<T, Const<N>, Const<M>>)>,
    covariances: Arc<[Vec<SMatrix<T, N, N>>; 2]>,
    /// The log-likelihood if every innovation were zero.
    peak: T,
}

#[derive(Clone, Copy)]
struct Model<'a, T: Float, const M: usize, const N: usize> {
    prior: &'a Gaussian<T, Const<N>>,
    motion: &'a LinearMotion<T, Const<N>>,
    sensor: &'a LinearSensor<T, Const<M>, Const<N>>,
}

/// Filters and smooths each of `series` from the same prior, in parallel.
///
/// Covariances and gains are computed once for all the series that have the same length and the
/// same missing values. If a predicted covariance is singular, or nearly so, there is no smoother
/// gain to share, and those series are smoothed one by one.
///
/// A series that fails gets its own [`Error::AtStep`], and does not affect the others.
///
/// # Errors
/// If the model has angles.
pub fn smooth_many<T: Float, R: Reading<T, Const<M>> + Sync, const M: usize, const N: usize>(
    prior: &Gaussian<T, Const<N>>,
    motion: &LinearMotion<T, Const<N>>,
    sensor: &LinearSensor<T, Const<M>, Const<N>>,
    series: &[impl AsRef<[R]> + Sync],
) -> Result<Vec<Result<SmoothedSeries<T, N>, Error>>, Error> {
    no_angles(prior.angles().components().count() + sensor.angles().components().count())?;
    // A pattern is a length, and the step and component of each gap.
    let pattern = |readings: &[R]| {
        let mut gaps = Vec::new();
        for (reading, k) in readings.iter().zip(1..) {
            let reading =
                Observation::new(reading, Const::<M>).map_err(|error| error.at_step(k))?;
            gaps.extend((0..M).filter(|&a| !reading.has(a)).map(|a| (k, a)));
        }
        Ok((readings.len(), gaps))
    };
    let patterns: Vec<Result<_, Error>> =
        series.par_iter().map(|series| pattern(series.as_ref())).collect();
    let examples: HashMap<_, _> = patterns
        .iter()
        .zip(series)
        .filter_map(|(pattern, series)| Some((pattern.as_ref().ok()?, series.as_ref())))
        .collect();

    let model = Model { prior, motion, sensor };
    let plans: HashMap<_, _> = examples
        .into_par_iter()
        .map(|(pattern, readings)| (pattern, Plan::new(model, readings)))
        .collect();
    let run = |(pattern, series): (&Result<_, Error>, _)| {
        let plan = plans[pattern.as_ref().map_err(Clone::clone)?].as_ref().map_err(Clone::clone)?;
        let readings = AsRef::<[R]>::as_ref(series);
        match plan {
            Some(plan) => launch(Shared, Means { model, plan, readings }),
            None => model.smooth_alone(readings),
        }
    };
    Ok(patterns.par_iter().zip(series).map(run).collect())
}

impl<T: Float, const M: usize, const N: usize> Model<'_, T, M, N> {
    fn smooth_alone(
        self,
        readings: &[impl Reading<T, Const<M>>],
    ) -> Result<SmoothedSeries<T, N>, Error> {
        let observations = readings.iter().map(|reading| Observation::new(reading, Const::<M>));
        let observations = observations.collect::<Result<Vec<_>, _>>()?;
        let steps = observations.iter().map(|reading| (self.motion, self.sensor, reading));
        let run = filter_series(&Kf, self.prior.clone(), steps)?;
        let both = [&run.trajectory()[..], &run.trajectory().smooth()?];
        let [filtered, smoothed] = both.map(|beliefs| beliefs.iter().map(|x| *x.mean()).collect());
        let covariances = Arc::new(both.map(covariances));
        Ok(SmoothedSeries { filtered, smoothed, covariances, log_likelihood: run.log_likelihood() })
    }
}

fn covariances<T: Float, const N: usize>(
    beliefs: &[Gaussian<T, Const<N>>],
) -> Vec<SMatrix<T, N, N>> {
    beliefs.iter().map(Gaussian::covariance).collect()
}

impl<T: Float, const M: usize, const N: usize> Plan<T, M, N> {
    /// Runs the ordinary smoother with the gaps of `readings`, and every mean held at zero. Returns
    /// `None` if some step has no smoother gain.
    fn new(
        Model { prior, motion, sensor }: Model<'_, T, M, N>,
        readings: &[impl Reading<T, Const<M>>],
    ) -> Result<Option<Self>, Error> {
        let centred = |spread| prior.like::<Covariance>(Pooled(SVector::zeros()), spread);
        let joint =
            Joint { noise: Some(sensor.noise()), ..Joint::linear(sensor.function().matrix()) };
        let (mut track, mut steps, mut peak) =
            (Trajectory::new(centred(pool::copy(prior.uncertainty()))), Vec::new(), T::zero());
        for (reading, k) in readings.iter().zip(1..) {
            let (predicted, link) =
                Link::predict(&Kf, (track.belief(), &mut Coordinates(None)), motion)
                    .map_err(|error| error.at_step(k))?;
            let Way::Line { gain, .. } = &link.way else { return Ok(None) };
            let update = covariance::condition(
                Shared,
                predicted.uncertainty(),
                joint,
                reading.observation(Const)?.mask(),
            )
            .map_err(|error| error.at_step(k))?;
            peak +=
                Innovation::new(Pooled(SVector::<T, M>::zeros()), update.output_covariance.clone())
                    .log_likelihood();
            let (gain, belief) = (gain.0, centred(update.uncertainty.clone()));
            track.push(
                belief,
                Link { predicted: Pooled(SVector::zeros()), ..link },
                Coordinates(None),
            );
            steps.push((gain, update));
        }
        let covariances = Arc::new([&track[..], &track.smooth()?].map(covariances));
        Ok(Some(Self { steps, covariances, peak }))
    }
}

/// The kernel that takes one series' means forwards and backwards through a plan.
struct Means<'a, T: Float, R, const M: usize, const N: usize> {
    model: Model<'a, T, M, N>,
    plan: &'a Plan<T, M, N>,
    readings: &'a [R],
}

impl<T: Float, R: Reading<T, Const<M>>, const M: usize, const N: usize> Kernel
    for Means<'_, T, R, M, N>
{
    type Output = Result<SmoothedSeries<T, N>, Error>;

    #[inline(always)]
    fn run<K: Isa>(self, isa: K) -> Self::Output {
        let (f, h, count) =
            (self.model.motion.function(), self.model.sensor.function(), self.readings.len());
        let (mut mean, mut squares) = (*self.model.prior.mean(), T::zero());
        // `smoothed[k]` first holds the correction of step `k + 1`.
        let (mut filtered, mut smoothed) =
            (Vec::with_capacity(count + 1), Vec::with_capacity(count + 1));
        for (reading, (_, update)) in self.readings.iter().zip(&self.plan.steps) {
            filtered.push(mean);
            let predicted = kernel::add_product(isa, f.offset(), f.matrix(), plain(&mean));
            let residual = kernel::subtract_product(
                isa,
                &(reading.observation(Const)?.value.0 - h.offset()),
                h.matrix(),
                plain(&predicted),
            );
            let correction = update.correction(isa, &residual).0;
            squares += update.output_covariance.distance_squared(&residual);
            smoothed.push(correction);
            mean = predicted.0 + correction;
        }
        filtered.push(mean);
        smoothed.push(mean);

        let mut shift = SVector::zeros();
        for ((smoothed, filtered), (gain, _)) in
            smoothed.iter_mut().zip(&filtered).zip(&self.plan.steps).rev()
        {
            shift = kernel::product(isa, gain, plain(&(*smoothed + shift))).0;
            *smoothed = filtered + shift;
        }
        // Each smoothed mean is the filtered one plus a shift, so this tests both.
        let overflowed = |mean: &SVector<T, N>| !kernel::all_finite(mean.as_slice());
        if let Some(step) = smoothed.iter().position(overflowed) {
            let step = filtered.iter().position(overflowed).unwrap_or(step);
            return Err(Error::NotFinite {
                quantity: "the list of means",
                row: step,
                column: None,
            }
            .at_step(step));
        }
        Ok(SmoothedSeries {
            filtered,
            smoothed,
            covariances: Arc::clone(&self.plan.covariances),
            log_likelihood: self.plan.peak - squares * T::of(0.5),
        })
    }
}

//! Linear tracks that share one covariance.

use std::collections::BTreeMap;

use kalmanac_core::backend::{BeliefParts, Joint, SensorParts, check, covariance};
use kalmanac_core::nalgebra::{Const, SMatrix, SVector};
use kalmanac_core::{Error, FilterExt, Float, Gaussian, LinearMotion, LinearSensor, Reading};
use kalmanac_kf::Kf;
use kalmanac_math::kernel::{self, Isa, Kernel, Mask, Shared, launch, plain};
use kalmanac_math::pool::{Pooled, copy};

use crate::parallel::in_runs;
use crate::{MAX_TRACKS, no_angles};

/// Many linear Kalman filters that share one covariance, because they start with the same one and
/// are always updated together. The covariance is computed once, so each track costs only its mean.
///
/// Each track gives the same result as a single [`Kf`] on a [`Gaussian`], up to rounding. A track
/// that misses a component which others read, or whose step fails, has its own covariance from then
/// on, and costs as much as a single filter. Where that is common, a [`Bank`](crate::Bank) is
/// faster.
#[derive(Clone, Debug, PartialEq)]
pub struct Cohort<T: Float, const N: usize> {
    /// The shared covariance. The mean of this belief is not used.
    shared: Gaussian<T, Const<N>>,
    means: Vec<SVector<T, N>>,
    /// The tracks that no longer share the covariance, by index. `means` has a copy of their means.
    apart: BTreeMap<usize, Gaussian<T, Const<N>>>,
}

impl<T: Float, const N: usize> Cohort<T, N> {
    /// Tracks with these `means`, and one `covariance`.
    ///
    /// # Errors
    /// As [`Gaussian::new`], or if there are more than [`MAX_TRACKS`].
    pub fn new(means: Vec<SVector<T, N>>, covariance: &SMatrix<T, N, N>) -> Result<Self, Error> {
        check::at_most("the number of tracks", means.len(), MAX_TRACKS)?;
        if let Some(row) = means.iter().position(|mean| !kernel::all_finite(mean.as_slice())) {
            return Err(Error::NotFinite { quantity: "the list of means", row, column: None });
        }
        let shared = Gaussian::new(SVector::<T, N>::zeros(), covariance)?;
        Ok(Self { shared, means, apart: BTreeMap::new() })
    }

    /// The mean of each track.
    pub fn means(&self) -> &[SVector<T, N>] {
        &self.means
    }

    /// The belief of the track at `index`, if there is one.
    pub fn belief(&self, index: usize) -> Option<Gaussian<T, Const<N>>> {
        let spread = self.apart.get(&index).unwrap_or(&self.shared).uncertainty();
        Some(self.shared.like(Pooled(*self.means.get(index)?), copy(spread)))
    }

    /// Predicts every track. Returns the index and the error of each track that failed. Those
    /// tracks are unchanged.
    ///
    /// # Errors
    /// If the shared covariance overflows. Nothing has then changed.
    pub fn predict(
        &mut self,
        motion: &LinearMotion<T, Const<N>>,
    ) -> Result<Vec<(usize, Error)>, Error> {
        if self.apart.len() < self.means.len() {
            let (matrix, offset) = (*motion.function().matrix(), *motion.function().offset());
            let joint = Joint { noise: Some(motion.noise()), ..Joint::linear(&matrix) };
            let spread = covariance::propagate(Shared, self.shared.uncertainty(), joint)?;
            let left = in_runs(&mut self.means, GRAIN, |first, means, left| {
                launch(Shared, Advance { first, means, left, matrix, offset })
            });
            self.share(spread, left);
        }
        Ok(self.step_apart(|_, belief| Kf.predict(belief, motion)))
    }

    /// Updates each track with its reading, which may be partly or wholly missing. Returns the
    /// index and the error of each track that failed. Those tracks are unchanged.
    ///
    /// # Errors
    /// If there is not one reading for each track, the sensor has angles, or the shared innovation
    /// is singular. Nothing has then changed.
    pub fn update<const M: usize>(
        &mut self,
        sensor: &LinearSensor<T, Const<M>, Const<N>>,
        readings: &[impl Reading<T, Const<M>> + Sync],
    ) -> Result<Vec<(usize, Error)>, Error> {
        check::size("the list of readings", self.means.len(), readings.len())?;
        no_angles(sensor.angles().components().count())?;
        // A component that every track misses, as in a lost frame, does not split the cohort.
        let together = (0..readings.len()).filter(|index| !self.apart.contains_key(index));
        let has = |index: usize, a| readings[index].observation(Const).is_ok_and(|it| it.has(a));
        let read: [bool; M] = std::array::from_fn(|a| together.clone().any(|index| has(index, a)));

        let joint =
            Joint { noise: Some(sensor.noise()), ..Joint::linear(sensor.function().matrix()) };
        let conditional =
            covariance::condition(Shared, self.shared.uncertainty(), joint, Mask::Observed(&read))?;
        let gain = conditional.gain(Shared).0;
        let left = in_runs(&mut self.means, GRAIN, |first, means, left| {
            let readings = &readings[first..];
            launch(Shared, Correct { first, means, left, readings, read, sensor, gain });
        });
        self.share(conditional.uncertainty, left);
        Ok(self.step_apart(|index, belief| Kf.update(belief, sensor, &readings[index]).map(drop)))
    }

    /// Makes `spread` the shared covariance. The tracks in `left`, which the shared step skipped,
    /// leave the cohort with the old one.
    fn share(&mut self, spread: Pooled<SMatrix<T, N, N>>, left: Vec<usize>) {
        for index in left {
            let before =
                || self.shared.like(Pooled(self.means[index]), copy(self.shared.uncertainty()));
            self.apart.entry(index).or_insert_with(before);
        }
        self.shared = self.shared.like(copy(self.shared.mean()), spread);
    }

    /// Steps each track that has its own covariance with the ordinary filter, and returns those
    /// that failed.
    fn step_apart(
        &mut self,
        step: impl Fn(usize, &mut Gaussian<T, Const<N>>) -> Result<(), Error> + Sync,
    ) -> Vec<(usize, Error)> {
        let mut tracks = Vec::from_iter(&mut self.apart);
        let failures = in_runs(&mut tracks, GRAIN_APART, |_, tracks, failures| {
            for (index, belief) in tracks {
                failures.extend(step(**index, belief).err().map(|error| (**index, error)));
            }
        });
        self.apart.iter().for_each(|(&index, belief)| self.means[index] = *belief.mean());
        failures
    }
}

/// The number of means that is worth a thread.
const GRAIN: usize = 4096;

/// The number of whole beliefs that is worth a thread.
const GRAIN_APART: usize = 64;

/// Predicts the means. One that would not be finite is unchanged, and is listed in `left`.
struct Advance<'a, T: Float, const N: usize> {
    first: usize,
    means: &'a mut [SVector<T, N>],
    left: &'a mut Vec<usize>,
    matrix: SMatrix<T, N, N>,
    offset: SVector<T, N>,
}

impl<T: Float, const N: usize> Kernel for Advance<'_, T, N> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(self, isa: K) {
        for (mean, i) in self.means.iter_mut().zip(self.first..) {
            let next = kernel::add_product(isa, &self.offset, &self.matrix, plain(mean));
            if kernel::is_finite(isa, &next) {
                *mean = next.0;
            } else {
                self.left.push(i);
            }
        }
    }
}

/// Corrects the means whose readings have exactly the components in `read`. The others, and any
/// that would not be finite, are unchanged and are listed in `left`.
struct Correct<'a, T: Float, R, const M: usize, const N: usize> {
    first: usize,
    means: &'a mut [SVector<T, N>],
    left: &'a mut Vec<usize>,
    readings: &'a [R],
    read: [bool; M],
    sensor: &'a LinearSensor<T, Const<M>, Const<N>>,
    gain: SMatrix<T, N, M>,
}

impl<T: Float, R: Reading<T, Const<M>>, const M: usize, const N: usize> Kernel
    for Correct<'_, T, R, M, N>
{
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(self, isa: K) {
        let (matrix, offset) = (*self.sensor.function().matrix(), *self.sensor.function().offset());
        for ((mean, reading), i) in self.means.iter_mut().zip(self.readings).zip(self.first..) {
            if let Ok(reading) = reading.observation(Const)
                && (0..M).all(|a| reading.has(a) == self.read[a])
            {
                let residual = kernel::subtract_product(
                    isa,
                    &(reading.value.0 - offset),
                    &matrix,
                    plain(mean),
                );
                let next = kernel::add_product(isa, mean, &self.gain, plain(&residual));
                if kernel::is_finite(isa, &next) {
                    *mean = next.0;
                    continue;
                }
            }
            self.left.push(i);
        }
    }
}

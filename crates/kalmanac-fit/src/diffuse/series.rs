//! Filters and smooths a whole series from a diffuse start.

use std::sync::OnceLock;

use kalmanac_core::backend::LinearReading;
use kalmanac_core::{Error, FilterExt, Float, Gaussian, LinearMap, Size, Vector};
use kalmanac_kf::Kf;
use kalmanac_math::pool;
use kalmanac_smooth::backend::{Coordinates, Link, TrajectoryParts, Way, whole_step};
use kalmanac_smooth::{Step, Trajectory};

use super::{Diffuse, joint_of, share};

/// The result of [`smooth_diffuse`]. Index `k` is the state `x_k`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct DiffuseRun<T: Float, N: Size> {
    /// The filtered beliefs, each given the readings up to `k`; `None` while those leave some state
    /// undetermined.
    pub filtered: Vec<Option<Gaussian<T, N>>>,
    /// The smoothed beliefs, each given every reading.
    pub smoothed: Vec<Gaussian<T, N>>,
    /// The diffuse log-likelihood.
    pub log_likelihood: T,
}

/// The record of a run from a diffuse start, to smooth or to draw from. [`filter_diffuse`] returns
/// it. Index `k` is the state `x_k`.
#[derive(Clone, Debug)]
pub struct DiffuseTrajectory<T: Float, N: Size> {
    /// Its beliefs may be only the points that their coordinates measure from.
    track: Trajectory<T, N, kalmanac_core::Covariance>,
    last: Diffuse<T, N>,
    /// The filtered beliefs that come before those of the track.
    early: Vec<Option<Gaussian<T, N>>>,
    /// All of them, once they are asked for.
    filtered: OnceLock<Vec<Option<Gaussian<T, N>>>>,
    log_likelihood: T,
}

impl<T: Float, N: Size> DiffuseTrajectory<T, N> {
    /// The filtered beliefs, each given the readings up to `k`; `None` while those leave some state
    /// undetermined.
    pub fn filtered(&self) -> &[Option<Gaussian<T, N>>] {
        let later = || self.track[self.early.len()..].iter().cloned().map(Some);
        self.filtered.get_or_init(|| self.early.iter().cloned().chain(later()).collect())
    }

    /// The diffuse log-likelihood.
    pub fn log_likelihood(&self) -> T {
        self.log_likelihood
    }

    /// The smoothed belief in every state, `x₀` first, as from [`Trajectory::smooth`].
    ///
    /// # Errors
    /// As [`smooth_diffuse`].
    pub fn smooth(&self) -> Result<Vec<Gaussian<T, N>>, Error> {
        let last = self.last.belief()?.clone();
        let mut smoothed = self.track.smooth()?;
        smoothed.pop();
        smoothed.push(last);
        Ok(smoothed)
    }

    /// The belief after the last reading, to forecast from.
    pub fn last(&self) -> &Diffuse<T, N> {
        &self.last
    }

    /// Smooths the run even if the readings leave some states undetermined, which
    /// [`smooth`](Self::smooth) refuses. To get a state or a sum of states from a result, call
    /// [`expect`](Diffuse::expect) with a sensor that reads it.
    ///
    /// # Errors
    /// If a result overflows.
    pub fn smooth_partly(&self) -> Result<Vec<Diffuse<T, N>>, Error> {
        if !self.last.start.as_ref().is_some_and(|start| start.augmented.has_free_direction()) {
            return Ok(self.smooth()?.into_iter().map(Diffuse::from).collect());
        }
        let earlier = self.track.smooth_in_coordinates()?.into_iter().zip(self.track.iter());
        let earlier = earlier.map(|(mut augmented, origin)| {
            let mut belief = self.last.with(origin.mean(), &mut augmented)?;
            belief.start.iter_mut().for_each(|start| start.log = augmented.log_likelihood());
            Ok(belief)
        });
        earlier.chain([Ok(self.last.clone())]).collect()
    }

    /// Draws one whole path given every reading, as [`Trajectory::draw`] does. `normal` supplies
    /// standard normal numbers.
    ///
    /// # Errors
    /// As [`smooth_diffuse`].
    pub fn draw(&self, normal: impl FnMut() -> f64) -> Result<Vec<Vector<T, N>>, Error> {
        self.last.belief()?;
        self.track.draw(normal)
    }
}

/// Filters a series from a diffuse start, and records it for smoothing or drawing.
///
/// # Errors
/// If a step fails, as an [`Error::AtStep`].
pub fn filter_diffuse<T: Float, N: Size, M: Size>(
    mut prior: Diffuse<T, N>,
    steps: impl IntoIterator<Item = impl Step<T, LinearMap<T, N, N>, LinearMap<T, M, N>>>,
) -> Result<DiffuseTrajectory<T, N>, Error> {
    let mut track = Trajectory::new(prior.gaussian.clone());
    let (mut early, mut log_likelihood) = (vec![prior.belief().ok().cloned()], T::zero());
    for (step, k) in steps.into_iter().zip(1..) {
        let here = |error: Error| error.at_step(k);
        let (motion, sensor, reading) = whole_step(&step).map_err(here)?;
        let share = if let Some(start) = &prior.start {
            let (own, is_taped) = (Box::new(start.augmented.clone()), track.is_taped());
            let (mean, mut next) = prior.predicted(&own, motion, !is_taped).map_err(here)?;
            let predicted = Box::new(next.clone());
            prior = prior.with(&mean, &mut next).map_err(here)?;
            let origin = pool::copy(prior.gaussian.mean());
            let read = prior.residual(&next, sensor, reading).map_err(here)?;
            let share = prior.observe(&mut next, sensor, &read).map_err(here)?;
            if is_taped {
                let joint = joint_of(sensor.function(), sensor.noise());
                let line = read.as_ref().map(|(observation, residual)| LinearReading {
                    joint,
                    mask: observation.mask(),
                    residual,
                });
                let motion = (&mean.0, joint_of(motion.function(), motion.noise()));
                track.push_diffuse((&own, prior.gaussian.clone()), motion, (&origin, line));
            } else {
                let link =
                    Link { predicted: mean, way: Way::Coordinates { filtered: own, predicted } };
                track.push(prior.gaussian.clone(), link, Coordinates(Some(Box::new(next))));
            }
            early.push(prior.belief().ok().cloned());
            share
        } else {
            track.predict(&Kf, motion)?;
            let innovation = Kf.update(&mut track, sensor, reading).map_err(here)?;
            prior.gaussian.clone_from(track.belief());
            share(&innovation)
        };
        log_likelihood += share.log();
    }
    Ok(DiffuseTrajectory { track, last: prior, early, filtered: OnceLock::new(), log_likelihood })
}

/// Filters and smooths a series from a diffuse start.
///
/// # Errors
/// If a step fails, as an [`Error::AtStep`]; or [`Error::NoInformation`] if even all the readings
/// leave some state undetermined, as when the motion forgets a diffuse state before it is read.
/// [`DiffuseTrajectory::smooth_partly`] takes those.
pub fn smooth_diffuse<T: Float, N: Size, M: Size>(
    prior: Diffuse<T, N>,
    steps: impl IntoIterator<Item = impl Step<T, LinearMap<T, N, N>, LinearMap<T, M, N>>>,
) -> Result<DiffuseRun<T, N>, Error> {
    let run = filter_diffuse(prior, steps)?;
    let smoothed = run.smooth()?;
    let DiffuseTrajectory { track, early: mut filtered, log_likelihood, .. } = run;
    filtered.extend(track.into_beliefs().into_iter().skip(filtered.len()).map(Some));
    Ok(DiffuseRun { filtered, smoothed, log_likelihood })
}

//! Expectation-maximisation for linear models.

mod entries;
mod held;
mod maximize;
mod run;
mod series;

use std::ops::ControlFlow;

use kalmanac_core::backend::{BeliefParts, Observation, SensorParts, check};
use kalmanac_core::nalgebra::U1;
use kalmanac_core::{
    Convergence, Error, Gaussian, Iterations, LinearMotion, LinearSensor, Matrix, Motion, Reading,
    Size, Vector,
};
use kalmanac_math::pool::{Scratch, tabulate};

use crate::Progress;
use held::Held;
use run::Run;
pub use series::EmSeries;

/// A part of a linear model for [`Em`] to learn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Learn {
    /// The transition matrix `F`.
    Transition,
    /// The process noise `Q`, as a full covariance.
    ProcessNoise,
    /// The process noise `Q`, as a diagonal.
    ProcessVariances,
    /// The observation matrix `H`.
    Observation,
    /// The sensor noise `R`, as a full covariance.
    SensorNoise,
    /// The sensor noise `R`, as a diagonal.
    SensorVariances,
    /// The mean of `x₀`.
    PriorMean,
    /// The covariance of `x₀`.
    PriorCovariance,
    /// The offset of the motion, such as a drift.
    TransitionOffset,
    /// The offset of the sensor, such as a bias.
    ObservationOffset,
}

impl Learn {
    /// The matrix, the full noise, its diagonal and the offset.
    const MOTION: [Self; 4] =
        [Self::Transition, Self::ProcessNoise, Self::ProcessVariances, Self::TransitionOffset];
    const SENSOR: [Self; 4] =
        [Self::Observation, Self::SensorNoise, Self::SensorVariances, Self::ObservationOffset];
}

/// Learns any parts of a linear model by expectation-maximisation, with no model code to write.
///
/// The likelihood never falls. A noise component that starts with no variance keeps none, and keeps
/// its row of `F` or `H`. EM converges slowly near a maximum and wherever a variance is small, so
/// once it slows, Newton's method finishes the fit and tests that it is at a maximum. By default a
/// large model skips that costly stage, and ends as [`Slowed`](kalmanac_core::Stop::Slowed).
///
/// ```
/// use kalmanac_core::prelude::*;
/// use kalmanac_fit::{Em, Learn};
///
/// let one = || Noise::from_variances([1.0]);
/// let walk = Motion::linear(matrix![1.0], one()?)?;
/// let sensor = Sensor::linear(matrix![1.0], one()?)?;
/// let prior = Gaussian::new(vector![0.0], matrix![1.0])?;
/// let em = Em::new(prior, walk, sensor, [Learn::ProcessNoise, Learn::SensorNoise]);
/// let fit = em.fit([Some(1.0), Some(3.0), None, Some(2.0), Some(6.0)])?;
/// assert!(fit.log_likelihoods.is_sorted());
/// println!("Q = {}", fit.motion.noise().variances()[0]);
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Em<N: Size, M: Size> {
    start: Model<N, M>,
    learn: Vec<Learn>,
    /// The held entries of the motion, and of the sensor.
    held: [Held; 2],
    settings: Option<Iterations>,
    /// `B u` for each step.
    pushes: Option<Vec<Scratch<f64, N>>>,
    initial: Option<Observation<f64, M>>,
}

/// The result of [`Em`]: the best model that it reached.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct EmFit<N: Size, M: Size> {
    /// The belief about `x₀`.
    pub prior: Gaussian<f64, N>,
    /// The motion, without any control.
    pub motion: LinearMotion<f64, N>,
    /// The sensor.
    pub sensor: LinearSensor<f64, M, N>,
    /// The log-likelihood of the starting model, and then after each iteration.
    pub log_likelihoods: Vec<f64>,
    /// Why it stopped. [`Collapsed`](kalmanac_core::Stop::Collapsed) means that a noise fell to
    /// the rounding of the data.
    pub convergence: Convergence,
}

#[derive(Clone, Debug)]
struct Model<N: Size, M: Size> {
    prior: Gaussian<f64, N>,
    motion: LinearMotion<f64, N>,
    sensor: LinearSensor<f64, M, N>,
}

impl<N: Size, M: Size> Em<N, M> {
    /// Sets up EM to start from this model, and to learn the parts listed in `learn`.
    pub fn new(
        prior: Gaussian<f64, N>,
        motion: LinearMotion<f64, N>,
        sensor: LinearSensor<f64, M, N>,
        learn: impl IntoIterator<Item = Learn>,
    ) -> Self {
        Self {
            start: Model { prior, motion, sensor },
            learn: learn.into_iter().collect(),
            held: Default::default(),
            settings: None,
            pushes: None,
            initial: None,
        }
    }

    /// Sets the limit on iterations, and the tolerance, which is the log-likelihood left to gain.
    /// With a limit of 100 or less, every iteration is plain EM.
    ///
    /// The default is 1,000 iterations and a tolerance of 10⁻⁶, with only as many Newton iterations
    /// as are cheap. With settings given here, Newton iterations are taken whatever they cost.
    #[must_use]
    pub fn with_iterations(self, settings: Iterations) -> Self {
        Self { settings: Some(settings), ..self }
    }

    /// Adds `B u` to each step's motion, with one input for each reading.
    ///
    /// # Errors
    /// As [`Motion::controlled`], in an [`Error::AtStep`].
    pub fn with_controls<P: Size>(
        self,
        matrix: &Matrix<f64, N, P>,
        inputs: &[Vector<f64, P>],
    ) -> Result<Self, Error> {
        let (motion, n) =
            (&self.start.motion, self.start.motion.function().offset().shape_generic().0);
        let bare = Motion::linear(motion.function().matrix(), motion.noise().clone())?;
        let push = |(input, k)| {
            let pushed = bare.controlled(matrix, input).map_err(|error| error.at_step(k))?;
            Ok(tabulate(n, U1, |i, _| pushed.function().offset()[i]))
        };
        Ok(Self {
            pushes: Some(inputs.iter().zip(1..).map(push).collect::<Result<_, Error>>()?),
            ..self
        })
    }

    /// Adds a reading of `x₀` itself, for data whose prior is on the first state that is read.
    ///
    /// # Errors
    /// If it has the wrong size or is not finite.
    pub fn with_initial_reading(
        self,
        reading: &(impl Reading<f64, M> + ?Sized),
    ) -> Result<Self, Error> {
        Ok(Self {
            initial: Some(Observation::new(reading, self.start.sensor.noise().size())?),
            ..self
        })
    }

    /// Runs EM on the readings of `x₁`, `x₂`, ….
    ///
    /// # Errors
    /// If fewer than two steps have a reading, the model has angles, a noise to be learnt as a
    /// diagonal does not start as one, the filter fails on the starting model, or the gradient
    /// is not finite.
    pub fn fit(
        &self,
        readings: impl IntoIterator<Item = impl Reading<f64, M>>,
    ) -> Result<EmFit<N, M>, Error> {
        self.fit_many(&[self.series(readings)?])
    }

    /// Packs the readings of `x₁`, `x₂`, … as one series for [`fit_many`](Self::fit_many), with the
    /// controls and the initial reading that are set on this `Em` now.
    ///
    /// # Errors
    /// If a reading has the wrong size or is not finite, or there is not one control for each.
    pub fn series(
        &self,
        readings: impl IntoIterator<Item = impl Reading<f64, M>>,
    ) -> Result<EmSeries<N, M>, Error> {
        let size = self.start.sensor.noise().size();
        let observe =
            |(reading, k)| Observation::new(&reading, size).map_err(|error| error.at_step(k));
        let readings = core::iter::once(Observation::new(&self.initial, size))
            .chain(readings.into_iter().zip(1..).map(observe))
            .collect::<Result<Vec<_>, _>>()?;
        let steps = readings.len() - 1;
        let inputs = self.pushes.as_ref().map_or(steps, Vec::len);
        check::size("the list of control inputs", steps, inputs)?;
        Ok(EmSeries { readings, pushes: self.pushes.clone() })
    }

    /// Runs EM on independent series of one model, which all start from its prior.
    ///
    /// # Errors
    /// As [`fit`](Self::fit).
    pub fn fit_many(&self, series: &[EmSeries<N, M>]) -> Result<EmFit<N, M>, Error> {
        self.fit_with_progress(series, |_| ControlFlow::Continue(()))
    }

    /// Runs EM on independent series, and calls `report` at the start and after each iteration. If
    /// that returns `Break`, the fit ends with [`Cancelled`](kalmanac_core::Stop::Cancelled) and
    /// the best model so far.
    ///
    /// # Errors
    /// As [`fit`](Self::fit).
    pub fn fit_with_progress(
        &self,
        series: &[EmSeries<N, M>],
        mut report: impl FnMut(Progress<'_>) -> ControlFlow<()>,
    ) -> Result<EmFit<N, M>, Error> {
        let (settings, Model { prior, motion, sensor }) =
            (self.settings.map_or_else(|| Iterations::new(1000, 1e-6), Ok)?, &self.start);
        let readings = series.iter().flat_map(|series| &series.readings);
        let seen = readings.filter(|reading| !reading.is_empty()).count();
        check::range("the number of steps with a reading", seen as f64, seen >= 2, "at least 2")?;
        let moves = series.iter().map(|series| series.readings.len() - 1).sum();
        check::count("the number of steps", moves, usize::MAX)?;
        let angles = prior.angles().components().count() + sensor.angles().components().count();
        check::supported(angles == 0, "EM does not wrap angles; use `MaximumLikelihood`")?;
        for (part, diagonal) in [
            (Learn::ProcessVariances, motion.noise().is_diagonal()),
            (Learn::SensorVariances, sensor.noise().is_diagonal()),
        ] {
            check::supported(
                diagonal || !self.learns(part),
                "EM cannot learn only the variances of correlated noise; learn its covariance",
            )?;
        }

        Run::fit(self, series, settings, &mut report)
    }

    fn learns(&self, part: Learn) -> bool {
        self.learn.contains(&part)
    }
}

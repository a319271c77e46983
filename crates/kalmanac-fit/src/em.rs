//! Expectation-maximisation for linear models.

use kalmanac_core::backend::Observation;
use kalmanac_core::kernel::Pivots;
use kalmanac_core::nalgebra::{DMatrix, DVector, U1};
use kalmanac_core::pool::{Scratch, tabulate};
use kalmanac_core::{
    Convergence, Error, Gaussian, GaussianFilter, Iterations, LinearMap, LinearMotion,
    LinearSensor, Matrix, Motion, Noise, Reading, Sensor, Size, Stop, Vector, check,
};
use kalmanac_kf::Kf;
use kalmanac_smooth::Trajectory;

use crate::moments::{self, Pair, divide, long, sized, wide};

/// A part of a linear model for [`Em`] to learn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Learn {
    /// `F`.
    Transition,
    /// `Q`, in full.
    ProcessNoise,
    /// `Q`, as a diagonal.
    ProcessVariances,
    /// `H`.
    Observation,
    /// `R`, in full.
    SensorNoise,
    /// `R`, as a diagonal.
    SensorVariances,
    /// The mean of `x₀`.
    PriorMean,
    /// The covariance of `x₀`.
    PriorCovariance,
}

/// Learns any parts of a linear model by expectation-maximisation, with no model code to write.
///
/// The likelihood never falls. A noise component that starts with no variance keeps none, and
/// offsets stay as they are. EM slows near the maximum, where
/// [`MaximumLikelihood`](crate::MaximumLikelihood) is fast.
///
/// ```
/// use kalmanac_core::prelude::*;
/// use kalmanac_fit::{Em, Learn};
///
/// let one = || Noise::from_variances([1.0]);
/// let (walk, sensor) = (Motion::linear(matrix![1.0], one()?)?, Sensor::linear(matrix![1.0], one()?)?);
/// let em = Em::new(Gaussian::new(vector![0.0], matrix![1.0])?, walk, sensor, [Learn::ProcessNoise, Learn::SensorNoise]);
/// let fit = em.fit([Some(1.0), Some(3.0), None, Some(2.0), Some(6.0)])?;
/// assert!(fit.log_likelihoods.is_sorted());
/// println!("Q = {}", fit.motion.noise().variances()[0]);
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Em<N: Size, M: Size> {
    start: Model<N, M>,
    learn: Vec<Learn>,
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
    /// That of the start, then that after each iteration.
    pub log_likelihoods: Vec<f64>,
    /// Why it stopped. [`Stop::Collapsed`] means that a noise fell to the rounding of the data.
    pub convergence: Convergence,
}

#[derive(Clone, Debug)]
struct Model<N: Size, M: Size> {
    prior: Gaussian<f64, N>,
    motion: LinearMotion<f64, N>,
    sensor: LinearSensor<f64, M, N>,
}

/// The result of the E step.
struct Smoothed<N: Size> {
    beliefs: Vec<Gaussian<f64, N>>,
    lag_one: Vec<Matrix<f64, N, N>>,
    log_likelihood: f64,
}

impl<N: Size, M: Size> Em<N, M> {
    /// Starts from this model, and learns these parts of it.
    pub fn new(
        prior: Gaussian<f64, N>,
        motion: LinearMotion<f64, N>,
        sensor: LinearSensor<f64, M, N>,
        learn: impl IntoIterator<Item = Learn>,
    ) -> Self {
        Self {
            start: Model { prior, motion, sensor },
            learn: learn.into_iter().collect(),
            settings: None,
            pushes: None,
            initial: None,
        }
    }

    /// Sets when to stop. The tolerance is on the gain in log-likelihood of one iteration. The
    /// default is 1,000 iterations, or 10⁻⁶.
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
    /// diagonal does not start as one, or the filter fails on the starting model.
    pub fn fit(
        &self,
        readings: impl IntoIterator<Item = impl Reading<f64, M>>,
    ) -> Result<EmFit<N, M>, Error> {
        let (settings, Model { prior, motion, sensor }) =
            (self.settings.map_or_else(|| Iterations::new(1000, 1e-6), Ok)?, &self.start);
        let observe = |(reading, k)| {
            Observation::new(&reading, sensor.noise().size()).map_err(|error| error.at_step(k))
        };
        let initial = self.initial.clone().map_or_else(
            || Observation::new(&None::<Observation<f64, M>>, sensor.noise().size()),
            Ok,
        );
        let readings = [initial]
            .into_iter()
            .chain(readings.into_iter().zip(1..).map(observe))
            .collect::<Result<Vec<_>, _>>()?;
        let seen = readings.iter().filter(|reading| !reading.is_empty()).count();
        check::range("the number of steps with a reading", seen as f64, seen >= 2, "at least 2")?;
        check::size(
            "the list of control inputs",
            readings.len() - 1,
            self.pushes.as_ref().map_or(readings.len() - 1, Vec::len),
        )?;
        let angles = prior.angles().components().count() + sensor.angles().components().count();
        check::range("the number of angles in the model", angles as f64, angles == 0, "0 for EM")?;
        for (part, diagonal) in [
            (Learn::ProcessVariances, motion.noise().is_diagonal()),
            (Learn::SensorVariances, sensor.noise().is_diagonal()),
        ] {
            check::range(
                "the number of correlated noises to learn as diagonals",
                1.0,
                diagonal || !self.learns(part),
                "0",
            )?;
        }

        let (mut model, mut smoothed) = (self.start.clone(), self.expect(&self.start, &readings)?);
        let mut log_likelihoods = vec![smoothed.log_likelihood];
        let stop = loop {
            let next = self
                .maximize(&model, &smoothed, &readings)
                .and_then(|next| Ok((self.expect(&next, &readings)?, next)));
            let Some((better, next)) =
                next.ok().filter(|(better, next)| !self.has_collapsed(next, better, &readings))
            else {
                break Stop::Collapsed;
            };
            let gain = better.log_likelihood - smoothed.log_likelihood;
            if gain >= 0.0 {
                log_likelihoods.push(better.log_likelihood);
                (model, smoothed) = (next, better);
            }
            match () {
                () if gain.abs() <= settings.tolerance() => break Stop::Converged,
                () if gain < 0.0 || gain.is_nan() => break Stop::Stalled,
                () if log_likelihoods.len() > settings.limit() => break Stop::Limit,
                () => {}
            }
        };
        let Model { prior, motion, sensor } = model;
        Ok(EmFit {
            prior,
            motion,
            sensor,
            convergence: Convergence::new(log_likelihoods.len() - 1, stop),
            log_likelihoods,
        })
    }

    fn learns(&self, part: Learn) -> bool {
        self.learn.contains(&part)
    }

    /// The known part of the step into `x_k`.
    fn offset(&self, k: usize) -> DVector<f64> {
        let offset = long(self.start.motion.function().offset());
        self.pushes.as_ref().map_or_else(|| offset.clone(), |pushes| &offset + long(&pushes[k - 1]))
    }

    fn expect(
        &self,
        Model { prior, motion, sensor }: &Model<N, M>,
        readings: &[Observation<f64, M>],
    ) -> Result<Smoothed<N>, Error> {
        let (mut track, mut motion, mut log_likelihood) =
            (Trajectory::new(prior.clone()), motion.clone(), 0.0);
        for (k, reading) in readings.iter().enumerate() {
            if k > 0 {
                if self.pushes.is_some() {
                    let offset = tabulate(prior.size(), U1, |i, _| self.offset(k)[i]);
                    *motion.function_mut() = motion.function().clone().with_offset(&offset.0)?;
                }
                track.predict(&Kf, &motion)?;
            }
            log_likelihood += Kf
                .update(track.belief_mut(), sensor, reading)
                .map_err(|error| error.at_step(k))?
                .log_likelihood();
        }
        check::range("the log-likelihood", log_likelihood, true, "finite")?;
        let beliefs = track.smooth()?;
        Ok(Smoothed { lag_one: track.lag_one_covariances(&beliefs)?, beliefs, log_likelihood })
    }

    fn maximize(
        &self,
        old: &Model<N, M>,
        Smoothed { beliefs, lag_one, .. }: &Smoothed<N>,
        readings: &[Observation<f64, M>],
    ) -> Result<Model<N, M>, Error> {
        let state = |k: usize| (long(beliefs[k].mean()), wide(&beliefs[k].covariance()));
        let transitions = (1..beliefs.len()).map(|k| {
            let ((x, xx), (y, yy)) = (state(k - 1), state(k));
            Pair { x, y: y - self.offset(k), xx, yx: wide(&lag_one[k - 1]).transpose(), yy }
        });

        // A missing component is one more unknown: the old model gives it from the state and the rest.
        let (h, r) = (wide(old.sensor.function().matrix()), wide(&old.sensor.noise().covariance()));
        let observations = readings
            .iter()
            .enumerate()
            .filter(|(_, reading)| !reading.is_empty())
            .map(|(k, reading)| {
                let (seen, identity) =
                    (|i: usize| f64::from(reading.has(i)), DMatrix::identity(r.nrows(), r.nrows()));
                let block = r.map_with_location(|i, j, entry| entry * seen(i) * seen(j));
                let carried =
                    divide(&r, block, Pivots::Optional).map_with_location(|i, j, entry| {
                        if reading.has(i) { identity[(i, j)] } else { entry }
                    });
                let ((x, xx), rest) = (state(k), identity - &carried);
                let (slope, y) =
                    (&rest * &h, long(&reading.value) - long(old.sensor.function().offset()));
                Pair {
                    y: carried * y + &slope * &x,
                    yy: &slope * &xx * slope.transpose() + rest * &r,
                    yx: slope * &xx,
                    x,
                    xx,
                }
            });

        let (f, q) = self.regress(
            transitions,
            (old.motion.function(), old.motion.noise()),
            [Learn::Transition, Learn::ProcessNoise, Learn::ProcessVariances],
        )?;
        let (h, r) = self.regress(
            observations,
            (old.sensor.function(), old.sensor.noise()),
            [Learn::Observation, Learn::SensorNoise, Learn::SensorVariances],
        )?;
        let mean = if self.learns(Learn::PriorMean) { beliefs[0].mean() } else { old.prior.mean() };
        let (offset, covariance) = (state(0).0 - long(mean), state(0).1);
        let covariance = if self.learns(Learn::PriorCovariance) {
            covariance + &offset * offset.transpose()
        } else {
            wide(&old.prior.covariance())
        };
        Ok(Model {
            prior: Gaussian::new(mean.clone(), &sized::<f64, N, N>(&covariance).0)?,
            motion: Motion::new(f, q),
            sensor: Sensor::new(h, r),
        })
    }

    fn regress<R: Size>(
        &self,
        pairs: impl Iterator<Item = Pair> + Clone,
        (map, noise): (&LinearMap<f64, R, N>, &Noise<f64, R>),
        parts: [Learn; 3],
    ) -> Result<(LinearMap<f64, R, N>, Noise<f64, R>), Error> {
        let [matrix, full, diagonal] = parts.map(|part| self.learns(part));
        let slope = if matrix {
            moments::slope(pairs.clone(), &wide(map.matrix()))
        } else {
            wide(map.matrix())
        };
        let noise = match full || diagonal {
            true => Noise::new(
                &sized::<f64, R, R>(&moments::noise(
                    pairs,
                    &slope,
                    &wide(&noise.covariance()),
                    !full,
                ))
                .0,
            )?,
            false => noise.clone(),
        };
        Ok((LinearMap::new(&sized::<f64, R, N>(&slope).0)?.with_offset(map.offset())?, noise))
    }

    /// Whether a noise that had variance now has a direction with none to speak of, beside the
    /// numbers that it is added to or, if they are all zero, beside what it started with.
    fn has_collapsed(
        &self,
        model: &Model<N, M>,
        smoothed: &Smoothed<N>,
        readings: &[Observation<f64, M>],
    ) -> bool {
        fn any<R: Size>(
            start: &Noise<f64, R>,
            now: &Noise<f64, R>,
            largest: impl Fn(usize) -> f64,
        ) -> bool {
            let (before, after) = (start.factor(), now.factor());
            let floor = |i: usize| {
                1e3 * f64::EPSILON * if largest(i) > 0.0 { largest(i) } else { before[(i, i)] }
            };
            (0..before.nrows()).any(|i| after[(i, i)] < before[(i, i)].min(floor(i)))
        }
        let state = |i: usize| {
            smoothed.beliefs.iter().fold(0.0, |most: f64, belief| most.max(belief.mean()[i].abs()))
        };
        let reading = |i: usize| {
            readings.iter().fold(0.0, |most: f64, reading| most.max(reading.value[i].abs()))
        };
        any(self.start.motion.noise(), model.motion.noise(), state)
            || any(self.start.sensor.noise(), model.sensor.noise(), reading)
    }
}

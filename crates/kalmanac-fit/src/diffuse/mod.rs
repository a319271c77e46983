//! Exact diffuse initialisation: a linear filter that starts with no knowledge of some states.

mod disturbances;
mod expect;
mod head_start;
mod series;

use std::sync::OnceLock;

use kalmanac_core::backend::{
    BeliefParts, Joint, Observation, SensorParts, check, check_sizes, evaluate,
};
use kalmanac_core::nalgebra::{Dyn, U1};
use kalmanac_core::{
    Error, FilterExt, Float, Gaussian, Innovation, LinearMap, LinearMotion, LinearSensor, Noise,
    Reading, Size, Vector, wrap_angle,
};
use kalmanac_kf::Kf;
use kalmanac_math::kernel::{self, Shared, plain};
use kalmanac_math::pool::{self, Scratch, resized};
use kalmanac_smooth::backend::Augmented;

use crate::Likelihood;
pub use disturbances::{Disturbance, smooth_disturbances};
pub use series::{DiffuseRun, DiffuseTrajectory, filter_diffuse, smooth_diffuse};

/// A belief about a linear model in which some states start with infinite variance.
///
/// The unknown states are carried as the coefficients of a regression, beside a filter for the
/// rest, until the readings determine them well. From then on this is the ordinary filter. If they
/// never do, as with Unix time for a regressor, they remain coefficients and no accuracy is lost.
///
/// Its likelihood is the limit of `ln p(y) + (d / 2) ln κ` as the variance `κ` of the unknown
/// states of `x₀` grows, where the readings determine `d` directions of them.
#[derive(Clone, Debug, PartialEq)]
pub struct Diffuse<T: Float, N: Size> {
    /// The belief. While `start` is set, its mean is only the origin of that filter's coordinates.
    gaussian: Gaussian<T, N>,
    start: Option<Box<Start<T, N>>>,
}

/// The first part of a run, in which the unknown states are still regression coefficients.
#[derive(Clone, Debug)]
struct Start<T: Float, N: Size> {
    augmented: Augmented<T>,
    /// The Gaussian that `augmented` implies, computed on first use.
    belief: OnceLock<Result<Gaussian<T, N>, Error>>,
    /// Its log-likelihood so far.
    log: T,
    /// The unknown states, until the first step.
    given: Option<Vec<usize>>,
}

impl<T: Float, N: Size> PartialEq for Start<T, N> {
    fn eq(&self, other: &Self) -> bool {
        self.augmented == other.augmented
    }
}

impl<T: Float, N: Size> Diffuse<T, N> {
    /// A belief in which all `size` states are unknown.
    ///
    /// # Errors
    /// If `size` is zero, or too large to allocate.
    pub fn unknown(size: N) -> Result<Self, Error> {
        check::side("the number of states", size)?;
        Self::partly(
            Gaussian::checked(pool::zeros(size, U1).0.clone(), pool::zeros(size, size))?,
            0..size.value(),
        )
    }

    /// A belief in which these `components` are unknown, and the others are as in `prior`.
    ///
    /// # Errors
    /// If there is no such component.
    pub fn partly(
        prior: Gaussian<T, N>,
        components: impl IntoIterator<Item = usize>,
    ) -> Result<Self, Error> {
        let (n, mut unknown) = (prior.size().value(), Vec::new());
        for component in components {
            check::range(
                "the index of a diffuse state",
                component as f64,
                component < n,
                "less than the number of states",
            )?;
            unknown.extend((!unknown.contains(&component)).then_some(component));
        }
        let mut diffuse = Self { gaussian: prior.clone(), start: None };
        if !unknown.is_empty() {
            let entry = |i, j: usize| if i == unknown[j] { T::one() } else { T::zero() };
            let reach = pool::tabulate(Dyn(n), Dyn(unknown.len()), entry);
            // A finite variance beside an infinite one would only add its rounding.
            let mut factor = resized::<_, _, _, Dyn, Dyn>(&prior.factor()?);
            unknown.iter().for_each(|&i| factor.row_mut(i).fill(T::zero()));
            let augmented = Augmented::new(kernel::triangular(factor), reach);
            let mut covariance = pool::copy(prior.uncertainty());
            for &i in &unknown {
                kernel::set_row_and_column(&mut covariance, i, &vec![T::zero(); n]);
            }
            let start =
                Start { augmented, belief: OnceLock::new(), log: T::zero(), given: Some(unknown) };
            let gaussian = prior.like(pool::copy(prior.mean()), covariance);
            diffuse = Self { gaussian, start: Some(Box::new(start)) };
        }
        Ok(diffuse)
    }

    /// The prior of the other states and a list of the unknown ones, unless a step has mixed them.
    pub(crate) fn as_given(&self) -> Option<(&Gaussian<T, N>, &[usize])> {
        let unknown = self.start.as_ref().map_or(Some(&[][..]), |start| start.given.as_deref());
        Some((&self.gaussian, unknown?))
    }

    /// How many unknown states are held apart.
    pub(crate) fn unknown_states(&self) -> usize {
        self.start.as_ref().map_or(0, |start| start.augmented.coefficients())
    }

    /// The belief as a Gaussian, once the readings have determined every state. Until then,
    /// [`expect`](Self::expect) gives whatever they have determined.
    ///
    /// # Errors
    /// [`Error::NoInformation`] while some state is undetermined.
    pub fn belief(&self) -> Result<&Gaussian<T, N>, Error> {
        let Some(start) = &self.start else { return Ok(&self.gaussian) };
        let estimate = || {
            let (shift, factor) = start.augmented.estimate::<N>()?;
            let mean = self.gaussian.angles().plus::<T, N>(self.gaussian.mean(), shift.as_slice());
            let belief = self.gaussian.like(mean, kernel::gram(Shared, None, &factor));
            check::finite("the corrected mean", belief.mean().as_slice())?;
            check::finite_matrix("the new covariance", belief.uncertainty())?;
            Ok(belief)
        };
        start.belief.get_or_init(estimate).as_ref().map_err(Clone::clone)
    }

    /// Predicts the next state through a linear `motion`.
    ///
    /// # Errors
    /// As [`FilterExt::predict`](kalmanac_core::FilterExt::predict). The belief is then unchanged.
    #[inline]
    pub fn predict(&mut self, motion: &LinearMotion<T, N>) -> Result<(), Error> {
        match &self.start {
            None => Kf.predict(&mut self.gaussian, motion),
            Some(start) => {
                let (mean, mut next) = self.predicted(&start.augmented, motion, false)?;
                *self = self.with(&mean, &mut next)?;
                Ok(())
            }
        }
    }

    /// Updates the belief with a `reading`, and returns what it adds to the diffuse log-likelihood.
    ///
    /// # Errors
    /// As [`FilterExt::update`](kalmanac_core::FilterExt::update), or if the likelihood overflows
    /// while the unknown states are still coefficients. The belief is then unchanged.
    #[inline]
    pub fn update<M: Size>(
        &mut self,
        sensor: &LinearSensor<T, M, N>,
        reading: &(impl Reading<T, M> + ?Sized),
    ) -> Result<Likelihood<T>, Error> {
        match self.start.as_ref().map(|start| start.augmented.clone()) {
            None => Kf.update(&mut self.gaussian, sensor, reading).map(|it| share(&it)),
            Some(mut augmented) => {
                let read = self.residual(&augmented, sensor, reading)?;
                self.observe(&mut augmented, sensor, &read)
            }
        }
    }

    /// The observation, and its residual from the prediction at the coordinates' origin. It is
    /// `None` if nothing was read.
    fn residual<M: Size>(
        &self,
        augmented: &Augmented<T>,
        sensor: &LinearSensor<T, M, N>,
        reading: &(impl Reading<T, M> + ?Sized),
    ) -> Result<Option<(Observation<T, M>, Scratch<T, M>)>, Error> {
        let (mean, m) = (self.gaussian.mean(), sensor.noise().size());
        check_sizes(sensor.function(), mean.nrows(), m.value())?;
        let observation = Observation::new(reading, m)?;
        if !(0..m.value()).any(|i| observation.has(i)) {
            return Ok(None);
        }
        let expected = evaluate(sensor.function(), mean, m)?;
        let mut residual = observation.residual(Shared, &expected.0, sensor.angles())?;
        if sensor.angles().components().next().is_some() {
            // Wrap each angle about the estimate's prediction, which the origin's may be far from.
            let guess = augmented.guess::<N>();
            let foretold = kernel::product(Shared, sensor.function().matrix(), plain(&guess));
            for i in sensor.angles().components().filter(|&i| observation.has(i)) {
                residual[i] = foretold[i] + wrap_angle(residual[i] - foretold[i]);
            }
        }
        Ok(Some((observation, residual)))
    }

    /// Updates `augmented`, which is a copy of this belief's filter, and makes it the new belief.
    fn observe<M: Size>(
        &mut self,
        augmented: &mut Augmented<T>,
        sensor: &LinearSensor<T, M, N>,
        read: &Option<(Observation<T, M>, Scratch<T, M>)>,
    ) -> Result<Likelihood<T>, Error> {
        let Some((observation, residual)) = read else { return Ok(Likelihood::default()) };
        let joint = joint_of(sensor.function(), sensor.noise());
        *augmented = augmented.measurement_updated(joint, observation.mask(), residual)?;

        let count = (0..residual.nrows()).filter(|&i| observation.has(i)).count();
        let constant = T::two_pi().ln() * T::of(0.5 * count as f64);
        let (log, before) =
            (augmented.log_likelihood(), self.start.as_ref().map_or(T::zero(), |start| start.log));
        // Past an overflow, what later readings add to the total could not be told.
        check::log_likelihood(log.to_f64())?;
        *self = self.with(self.gaussian.mean(), augmented)?;
        self.start.iter_mut().for_each(|start| start.log = log);
        Ok(Likelihood::of(log - before - constant, count))
    }

    /// The model's output, and the coordinates about it. If `linked`, they carry the present ones.
    fn predicted(
        &self,
        augmented: &Augmented<T>,
        motion: &LinearMotion<T, N>,
        linked: bool,
    ) -> Result<(Scratch<T, N>, Augmented<T>), Error> {
        let n = self.gaussian.size();
        check_sizes(motion.function(), n.value(), n.value())?;
        check::size("the process noise", n.value(), motion.noise().size().value())?;
        let mean = evaluate(motion.function(), self.gaussian.mean(), n)?;
        check::finite("the model's output", mean.as_slice())?;
        Ok((mean, augmented.time_updated(joint_of(motion.function(), motion.noise()), linked)?))
    }

    /// The belief for `augmented`, which is measured from `origin`. Its offset is moved into the
    /// mean, so that it is measured from that mean afterwards.
    fn with(&self, origin: &Vector<T, N>, augmented: &mut Augmented<T>) -> Result<Self, Error> {
        let offset = augmented.take_offset::<N>();
        let mean = self.gaussian.angles().plus::<T, N>(origin, offset.as_slice());
        check::finite("the corrected mean", mean.as_slice())?;
        let covariance = kernel::gram(Shared, None, &augmented.factor::<N>());
        let log = self.start.as_ref().map_or(T::zero(), |start| start.log);
        let start = || {
            Box::new(Start {
                augmented: augmented.clone(),
                belief: OnceLock::new(),
                log,
                given: None,
            })
        };
        let gaussian = self.gaussian.like(mean, covariance);
        Ok(Self { gaussian, start: augmented.has_coefficients().then(start) })
    }
}

/// The joint distribution of a state and a linear model's output.
pub(crate) fn joint_of<'a, T: Float, M: Size, N: Size>(
    function: &'a LinearMap<T, M, N>,
    noise: &'a Noise<T, M>,
) -> Joint<'a, T, N, M> {
    Joint { noise: Some(noise), ..Joint::linear(function.matrix()) }
}

/// What an ordinary update adds to the likelihood.
fn share<T: Float, M: Size>(innovation: &Innovation<T, M>) -> Likelihood<T> {
    Likelihood::of(innovation.log_likelihood(), innovation.degrees_of_freedom())
}

/// A start with nothing unknown.
impl<T: Float, N: Size> From<Gaussian<T, N>> for Diffuse<T, N> {
    fn from(prior: Gaussian<T, N>) -> Self {
        Self { gaussian: prior, start: None }
    }
}

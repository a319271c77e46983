//! Starting from no knowledge of some states, exactly.

mod disturbances;
mod series;

use std::sync::OnceLock;

use kalmanac_core::backend::{
    Augmented, BeliefParts, Joint, Observation, SensorParts, check, check_sizes, evaluate,
};
use kalmanac_core::nalgebra::{Dyn, U1};
use kalmanac_core::{
    Error, FilterExt, Float, Gaussian, LinearMotion, LinearSensor, Reading, Size, Vector,
    wrap_angle,
};
use kalmanac_kf::Kf;
use kalmanac_math::kernel::{self, Shared, plain};
use kalmanac_math::pool::{self, resized};
use kalmanac_smooth::{Link, Way};

use crate::Likelihood;
pub use disturbances::{Disturbance, smooth_disturbances};
pub use series::{DiffuseRun, DiffuseTrajectory, filter_diffuse, smooth_diffuse};

/// A belief about a linear model in which some states start with infinite variance.
///
/// Those are carried as the coefficients of a regression, beside a filter for the rest, until the
/// readings determine them well. From then on it is the ordinary filter. If they never do, as with
/// Unix time for a regressor, they stay apart and nothing is lost.
///
/// Its likelihood is the limit of `ln p(y) + (d / 2) ln κ` as the variance `κ` of the `d` unknown
/// states of `x₀` grows.
#[derive(Clone, Debug, PartialEq)]
pub struct Diffuse<T: Float, N: Size> {
    /// The belief; or while there is a start, the point that it measures from.
    gaussian: Gaussian<T, N>,
    start: Option<Box<Start<T, N>>>,
}

/// The part of a run in which the unknown states are held apart.
#[derive(Clone, Debug)]
struct Start<T: Float, N: Size> {
    augmented: Augmented<T>,
    /// What that comes to, once it is asked for.
    belief: OnceLock<Result<Gaussian<T, N>, Error>>,
    /// Its log-likelihood so far.
    log: T,
}

impl<T: Float, N: Size> PartialEq for Start<T, N> {
    fn eq(&self, other: &Self) -> bool {
        self.augmented == other.augmented
    }
}

impl<T: Float, N: Size> Diffuse<T, N> {
    /// Nothing is known of any of `size` states.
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

    /// Nothing is known of these `components`, and the others are as in `prior`.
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
        let mut diffuse = Self { gaussian: prior.bare(), start: None };
        if !unknown.is_empty() {
            let entry = |i, j: usize| if i == unknown[j] { T::one() } else { T::zero() };
            let reach = pool::tabulate(Dyn(n), Dyn(unknown.len()), entry);
            // A finite variance beside an infinite one would only add its rounding.
            let mut factor = resized::<_, _, _, Dyn, Dyn>(&prior.factor()?);
            unknown.iter().for_each(|&i| factor.row_mut(i).fill(T::zero()));
            let augmented = Augmented::new(kernel::triangular(factor), reach);
            diffuse = diffuse.with(prior.mean(), augmented, false)?;
        }
        Ok(diffuse)
    }

    /// The belief, once the readings have determined every state.
    ///
    /// # Errors
    /// [`Error::NoInformation`] until then.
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

    /// As [`FilterExt::predict`](kalmanac_core::FilterExt::predict).
    ///
    /// # Errors
    /// As that. The belief is then unchanged.
    #[inline]
    pub fn predict(&mut self, motion: &LinearMotion<T, N>) -> Result<(), Error> {
        match &self.start {
            None => Kf.predict(&mut self.gaussian, motion),
            Some(start) => {
                *self = self.predicted(&start.augmented, motion, false)?.0;
                Ok(())
            }
        }
    }

    /// As [`FilterExt::update`](kalmanac_core::FilterExt::update), returning what the reading adds
    /// to the likelihood.
    ///
    /// # Errors
    /// As that, or if the likelihood overflows while states are held apart. The belief is then
    /// unchanged.
    #[inline]
    pub fn update<M: Size>(
        &mut self,
        sensor: &LinearSensor<T, M, N>,
        reading: &(impl Reading<T, M> + ?Sized),
    ) -> Result<Likelihood<T>, Error> {
        self.observe(sensor, reading, false)
    }

    /// If `linked`, the belief goes on carrying its coordinates for the smoother.
    #[inline]
    fn observe<M: Size>(
        &mut self,
        sensor: &LinearSensor<T, M, N>,
        reading: &(impl Reading<T, M> + ?Sized),
        linked: bool,
    ) -> Result<Likelihood<T>, Error> {
        let Some(start) = &self.start else {
            let innovation = Kf.update(&mut self.gaussian, sensor, reading)?;
            return Ok(Likelihood::of(
                innovation.log_likelihood(),
                innovation.degrees_of_freedom(),
            ));
        };
        let (mean, m) = (self.gaussian.mean(), sensor.noise().size());
        check_sizes(sensor.function(), mean.nrows(), m.value())?;
        let observation = Observation::new(reading, m)?;
        let count = (0..m.value()).filter(|&i| observation.has(i)).count();
        if count == 0 {
            return Ok(Likelihood::default());
        }
        let expected = evaluate(sensor.function(), mean, m)?;
        let mut residual = observation.residual(Shared, &expected.0, sensor.angles())?;
        if sensor.angles().components().next().is_some() {
            // The short way round is that from the estimate, which the origin may be far from.
            let guess = start.augmented.guess::<N>();
            let foretold = kernel::product(Shared, sensor.function().matrix(), plain(&guess));
            for i in sensor.angles().components().filter(|&i| observation.has(i)) {
                residual[i] = foretold[i] + wrap_angle(residual[i] - foretold[i]);
            }
        }
        let joint =
            Joint { noise: Some(sensor.noise()), ..Joint::linear(sensor.function().matrix()) };
        let (augmented, _) =
            start.augmented.measurement_updated(joint, observation.mask(), &residual)?;

        let constant = T::two_pi().ln() * T::of(0.5 * count as f64);
        let (log, before) = (augmented.log_likelihood(), start.log);
        // Past an overflow, what later readings add to the total could not be told.
        check::log_likelihood(log.to_f64())?;
        *self = self.with(mean, augmented, linked)?;
        self.start.iter_mut().for_each(|start| start.log = log);
        Ok(Likelihood::of(log - before - constant, count))
    }

    /// The prediction, and the link back to this.
    fn predicted(
        &self,
        augmented: &Augmented<T>,
        motion: &LinearMotion<T, N>,
        linked: bool,
    ) -> Result<(Self, Option<Link<T, N>>), Error> {
        let n = self.gaussian.size();
        check_sizes(motion.function(), n.value(), n.value())?;
        check::size("the process noise", n.value(), motion.noise().size().value())?;
        let mean = evaluate(motion.function(), self.gaussian.mean(), n)?;
        check::finite("the model's output", mean.as_slice())?;
        let joint =
            Joint { noise: Some(motion.noise()), ..Joint::linear(motion.function().matrix()) };
        let mut next = augmented.time_updated(joint, linked)?;
        next.stamp(mean.as_slice());
        let way = linked.then(|| Way::Coordinates {
            filtered: Box::new(augmented.clone()),
            predicted: Box::new(next.clone()),
        });
        let link = way.map(|way| Link { predicted: mean.clone(), way });
        Ok((self.with(&mean, next, linked)?, link))
    }

    /// The state in which `augmented` measures from `origin`.
    fn with(
        &self,
        origin: &Vector<T, N>,
        mut augmented: Augmented<T>,
        linked: bool,
    ) -> Result<Self, Error> {
        let offset = augmented.take_offset::<N>();
        let mean = self.gaussian.angles().plus::<T, N>(origin, offset.as_slice());
        check::finite("the corrected mean", mean.as_slice())?;
        let covariance = kernel::gram(Shared, None, &augmented.factor::<N>());
        let mut gaussian = self.gaussian.like(mean, covariance);
        if !augmented.has_coefficients() {
            gaussian.carry(linked.then(|| Box::new(augmented)));
            return Ok(Self { gaussian, start: None });
        }
        let log = self.start.as_ref().map_or(T::zero(), |start| start.log);
        Ok(Self {
            gaussian,
            start: Some(Box::new(Start { augmented, belief: OnceLock::new(), log })),
        })
    }

    /// Predicts, and returns the link back for the smoother.
    fn predict_linked(&mut self, motion: &LinearMotion<T, N>) -> Result<Link<T, N>, Error> {
        if let Some(start) = &self.start
            && let (next, Some(link)) = self.predicted(&start.augmented, motion, true)?
        {
            *self = next;
            return Ok(link);
        }
        let link;
        (self.gaussian, link) = Link::predict(&Kf, &self.gaussian, motion)?;
        Ok(link)
    }
}

/// A start with nothing unknown.
impl<T: Float, N: Size> From<Gaussian<T, N>> for Diffuse<T, N> {
    fn from(prior: Gaussian<T, N>) -> Self {
        Self { gaussian: prior.bare(), start: None }
    }
}

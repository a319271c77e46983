//! Starting from no knowledge of some states, exactly.

use kalmanac_core::backend::{Joint, Observation, Remainder, check_sizes, evaluate};
use kalmanac_core::kernel::{self, Pivots, Shared, plain, sum_or_zero};
use kalmanac_core::nalgebra::{DMatrix, DVector, U1};
use kalmanac_core::pool::{self, Pooled, Scratch};
use kalmanac_core::{
    Covariance, Error, Float, Form, Gaussian, GaussianFilter, Innovation, LinearMap, LinearMotion,
    LinearSensor, Reading, Size, check,
};
use kalmanac_kf::Kf;
use kalmanac_smooth::{Link, Step, Trajectory};

use crate::Likelihood;
use crate::moments::{long, sized, wide};

/// A belief about a linear model in which some states start with infinite variance.
///
/// The first readings are spent on those, and from then on it is the ordinary filter. Its
/// likelihood is the limit of `ln p(y) + (d / 2) ln κ` as the variance `κ` of the `d` unknown
/// states of `x₀` grows.
#[derive(Clone, Debug, PartialEq)]
pub struct Diffuse<T: Float, N: Size> {
    /// The belief, but for any multiple of each of `unknown`.
    finite: Gaussian<T, N>,
    unknown: Vec<DVector<T>>,
}

/// `x` given `y`: its mean moves by `gain (y - μ)`.
struct Conditioned<T: Float, N: Size, M: Size> {
    gain: Scratch<T, N, M>,
    spread: Scratch<T, N, N>,
    unknown: Vec<DVector<T>>,
    likelihood: Likelihood<T>,
}

impl<T: Float, N: Size> Diffuse<T, N> {
    /// Nothing is known of any of `size` states.
    ///
    /// # Errors
    /// If `size` is zero.
    pub fn unknown(size: N) -> Result<Self, Error> {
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
            let direction =
                DVector::from_fn(n, |i, _| if i == component { T::one() } else { T::zero() });
            unknown.extend((!unknown.contains(&direction)).then_some(direction));
        }
        Ok(Self { finite: prior, unknown })
    }

    /// The belief, once the readings have determined every state.
    ///
    /// # Errors
    /// [`Error::NoInformation`] until then.
    pub fn belief(&self) -> Result<&Gaussian<T, N>, Error> {
        determined(&self.unknown).map(|()| &self.finite)
    }

    /// As [`GaussianFilter::predict`].
    ///
    /// # Errors
    /// As that. The belief is then unchanged.
    #[inline]
    pub fn predict(&mut self, motion: &LinearMotion<T, N>) -> Result<(), Error> {
        if self.unknown.is_empty() {
            return Kf.predict(&mut self.finite, motion);
        }
        let (n, transition) = (self.finite.size().value(), motion.function().matrix());
        check_sizes(motion.function(), n, n)?;
        let image = |direction: &DVector<T>| {
            DVector::from_fn(n, |i, _| {
                sum_or_zero((0..n).map(|k| transition[(i, k)] * direction[k]))
            })
        };
        let unknown: Vec<_> = self.unknown.iter().map(image).filter(is_not_zero).collect();
        unknown.iter().try_for_each(|direction| {
            check::finite("a direction that is still unknown", direction.as_slice())
        })?;
        Kf.predict(&mut self.finite, motion)?;
        self.unknown = unknown;
        Ok(())
    }

    /// As [`GaussianFilter::update`], returning the reading's share of the likelihood.
    ///
    /// # Errors
    /// As that. The belief is then unchanged.
    #[inline]
    pub fn update<M: Size>(
        &mut self,
        sensor: &LinearSensor<T, M, N>,
        reading: &(impl Reading<T, M> + ?Sized),
    ) -> Result<Likelihood<T>, Error> {
        if self.unknown.is_empty() {
            let innovation = Kf.update(&mut self.finite, sensor, reading)?;
            return Ok(Likelihood::of(
                innovation.log_likelihood(),
                innovation.degrees_of_freedom(),
            ));
        }
        let m = sensor.noise().size();
        check_sizes(sensor.function(), self.finite.size().value(), m.value())?;
        let observation = Observation::new(reading, m)?;
        let residual = observation.residual(
            Shared,
            &evaluate(sensor.function(), self.finite.mean(), m)?.0,
            sensor.angles(),
        )?;
        let joint =
            Joint { noise: Some(sensor.noise()), ..Joint::linear(sensor.function().matrix()) };
        let Conditioned { gain, spread, unknown, likelihood } =
            self.condition(joint, observation.pivots(), &residual)?;
        self.finite.commit(self.finite.corrected(
            Shared,
            &kernel::product(Shared, &gain, plain(&residual)),
            spread,
        )?);
        self.unknown = unknown;
        Ok(likelihood)
    }

    /// A component of `y` that an unknown direction reaches is spent on fixing that direction. The
    /// rest are an ordinary reading of the finite errors `[e; w]`, which the form conditions on.
    fn condition<M: Size>(
        &self,
        joint: Joint<'_, T, N, M>,
        pivots: Pivots<'_>,
        residual: &Scratch<T, M>,
    ) -> Result<Conditioned<T, N, M>, Error> {
        let (h, (m, n), mut unknown) =
            (wide(joint.slope), joint.slope.shape(), self.unknown.clone());
        let (mut gain, mut ordinary, mut kept) =
            (DMatrix::zeros(n, m), DMatrix::zeros(m, m), vec![false; m]);
        let mut likelihood = Likelihood::default();
        for i in (0..m).filter(|&i| !pivots.skips(i)) {
            // What is left of component `i` after the corrections so far, as a row over `y - μ`.
            let mut left = -h.row(i) * &gain;
            left[i] += T::one();
            let reach: Vec<_> = unknown
                .iter()
                .map(|direction| sum_or_zero((0..n).map(|k| h[(i, k)] * direction[k])))
                .collect();
            let Some(pivot) = (0..reach.len())
                .filter(|&j| !reach[j].is_zero())
                .reduce(|a, b| if reach[b].abs() > reach[a].abs() { b } else { a })
            else {
                ordinary.set_row(i, &left);
                kept[i] = true;
                continue;
            };
            let fixed = &unknown[pivot] / reach[pivot];
            let others = unknown.iter().zip(&reach).enumerate().filter(|(j, _)| *j != pivot);
            let unseen = |(_, (direction, &reach)): (_, (&DVector<T>, &T))| {
                direction.zip_map(&fixed, |a, b| sum_or_zero([a, -b * reach].into_iter()))
            };
            unknown = others.map(unseen).filter(is_not_zero).collect();
            gain += fixed * left;
            likelihood =
                likelihood.and(Likelihood::of(-(reach[pivot].abs() * T::two_pi().sqrt()).ln(), 1));
        }

        let (mut errors, mut reads) = (DMatrix::zeros(n + m, n + m), DMatrix::zeros(m, n + m));
        errors.view_mut((0, 0), (n, n)).copy_from(&wide(&self.finite.covariance()));
        errors.view_mut((n, n), (m, m)).copy_from(
            &joint.noise.map_or(DMatrix::zeros(m, m), |noise| wide(&noise.covariance())),
        );
        reads.columns_mut(0, n).copy_from(&h);
        reads.columns_mut(n, m).fill_diagonal(T::one());
        let (slope, state) = (&ordinary * &reads, DMatrix::identity(n, n + m) - &gain * &reads);
        let rest = Covariance::condition(
            Shared,
            &errors,
            Joint::linear(&slope),
            if matches!(pivots, Pivots::Optional) { pivots } else { Pivots::Observed(&kept) },
        )?;
        let spread = Covariance::propagate(Shared, &rest.spread, Joint::linear(&state))?;
        gain += &state * &rest.gain(Shared).0 * &ordinary;
        likelihood.add(&Innovation::new(Pooled(&ordinary * long(residual)), rest.outcome));

        Ok(Conditioned { gain: sized(&gain), spread: sized(&spread), unknown, likelihood })
    }

    /// Predicts, and returns the link back for the smoother.
    fn predict_linked(&mut self, motion: &LinearMotion<T, N>) -> Result<Link<T, N>, Error> {
        if self.unknown.is_empty() {
            let link;
            (self.finite, link) = Link::predict(&Kf, &self.finite, motion)?;
            return Ok(link);
        }
        let before = self.clone();
        self.predict(motion)?;
        let joint =
            Joint { noise: Some(motion.noise()), ..Joint::linear(motion.function().matrix()) };
        let Conditioned { gain, spread, unknown, .. } =
            before.condition(joint, Pivots::Optional, &pool::zeros(self.finite.size(), U1))?;
        determined(&unknown)?;
        Ok(Link {
            predicted: pool::copy(self.finite.mean()),
            gain,
            remainder: Remainder { matrix: spread, factored: false },
        })
    }
}

fn is_not_zero<T: Float>(direction: &DVector<T>) -> bool {
    direction.iter().any(|entry| !entry.is_zero())
}

fn determined<T: Float>(unknown: &[DVector<T>]) -> Result<(), Error> {
    let component =
        unknown.first().and_then(|direction| direction.iter().position(|entry| !entry.is_zero()));
    component.map_or(Ok(()), |component| Err(Error::NoInformation { component }))
}

/// The result of [`smooth_diffuse`]. Index `k` is the state `x_k`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct DiffuseRun<T: Float, N: Size> {
    /// Given the readings up to `k`; `None` while they leave some state undetermined.
    pub filtered: Vec<Option<Gaussian<T, N>>>,
    /// Given every reading.
    pub smoothed: Vec<Gaussian<T, N>>,
    /// The diffuse log-likelihood.
    pub log_likelihood: T,
}

/// Filters and smooths a series from a diffuse start.
///
/// # Errors
/// If a step fails, as an [`Error::AtStep`]; or [`Error::NoInformation`] if even all the readings
/// leave some state undetermined, as when the motion forgets a diffuse state before it is read.
pub fn smooth_diffuse<T: Float, N: Size, M: Size>(
    mut prior: Diffuse<T, N>,
    steps: impl IntoIterator<Item = impl Step<T, LinearMap<T, N, N>, LinearMap<T, M, N>>>,
) -> Result<DiffuseRun<T, N>, Error> {
    let (mut track, mut filtered, mut log_likelihood) =
        (Trajectory::new(prior.finite.clone()), vec![prior.belief().ok().cloned()], T::zero());
    for (step, k) in steps.into_iter().zip(1..) {
        let (motion, sensor, reading) = step.parts();
        let link = prior.predict_linked(motion).map_err(|error| error.at_step(k))?;
        log_likelihood += prior.update(sensor, reading).map_err(|error| error.at_step(k))?.log();
        track.push(prior.finite.clone(), link);
        filtered.push(prior.belief().ok().cloned());
    }
    prior.belief()?;
    Ok(DiffuseRun { filtered, smoothed: track.smooth()?, log_likelihood })
}

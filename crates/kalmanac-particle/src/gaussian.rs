//! The particle filter's steps for the `Motion`, `Sensor` and `Belief` of the Gaussian filters.

use kalmanac_core::backend::{
    Angles, BeliefParts, InnovationParts, Joint, Observation, Remainder, SensorParts, check,
    check_finite, check_output, check_sizes, draw_belief, draw_output, mean_squares,
    reading_angles,
};
use kalmanac_core::nalgebra::{Dim, U1};
use kalmanac_core::{
    Belief, Error, Float, Form, Function, Innovation, Motion, Point, PointOf, Reading, Sensor,
    Space,
};
use kalmanac_math::kernel::{self, Baseline};
use kalmanac_math::pool::{self, Pooled};

use crate::blocks::{Ahead, Normals};
use crate::{Particles, Random};

impl<T: Float, X: Space<Point<T> = P>, P: Point<Scalar = T, Space = X>> Particles<P> {
    /// Draws `count` particles from `belief`. Components that are angles in the belief are angles
    /// in the cloud too.
    ///
    /// # Errors
    /// As [`from_fn`](Self::from_fn), or if the belief has no finite covariance.
    pub fn from_belief(
        belief: &Belief<T, X, impl Form>,
        count: usize,
        seed: u64,
    ) -> Result<Self, Error> {
        let factor = belief.factor()?;
        check::count("the number of particles", count, Self::MAX_COUNT)?;
        check::table("the number of states times particles", factor.nrows(), count)?;
        let mut particles = Self::from_fn(count, seed, |random| {
            draw_belief(belief, &factor, || T::of(random.normal())).0.clone()
        })?;
        particles.angles = belief.angles().components().collect();
        Ok(particles)
    }

    /// Declares a component of the state to be an angle in radians, as [`Belief::with_angle`] does.
    ///
    /// [`belief`](Self::belief) then averages it round the circle. It is wrapped into `[-π, π)`
    /// now, and again by each [`predict`](Self::predict).
    ///
    /// # Errors
    /// If there is no such component, or the particles differ in size.
    pub fn with_angle(mut self, component: usize) -> Result<Self, Error> {
        let mut angles = self.angles()?;
        angles.insert(self.size()?, component)?;
        self.states.iter_mut().for_each(|state| angles.normalize::<T, X>(state));
        self.angles = angles.components().collect();
        Ok(self)
    }

    /// Moves each particle through `motion`, with an independent draw of the process noise.
    ///
    /// # Errors
    /// If sizes disagree, or the model is not finite at some particle.
    pub fn predict<G: Function<T, Input = X, Output = X> + Sync>(
        &mut self,
        motion: &Motion<T, G>,
    ) -> Result<(), Error> {
        let transition = self.transition::<Ahead, G>(motion)?;
        self.try_propagate(transition)
    }

    /// Weighs each particle by the likelihood of `reading`, and returns the reading's
    /// log-likelihood.
    ///
    /// Non-additive noise, inside the sensor's function, is drawn once for each particle, which
    /// keeps the estimate of the likelihood unbiased.
    ///
    /// # Errors
    /// If sizes disagree, the reading or the model is not finite in a component that was read, or
    /// the sensor's additive noise is singular, so that there is no density.
    pub fn update<H: Function<T, Input = X> + Sync>(
        &mut self,
        sensor: &Sensor<T, H>,
        reading: &(impl Reading<T, H::Output> + ?Sized),
    ) -> Result<f64, Error> {
        let observation = Observation::new(reading, sensor.noise().size())?;
        let density = self.density(sensor, &observation)?;
        if observation.is_empty() { Ok(0.0) } else { self.try_update(density) }
    }

    /// Resamples the cloud if it is due, and then spreads the duplicates apart by `sweeps` of
    /// Metropolis-Hastings.
    ///
    /// Pass the motion of the last [`predict`](Self::predict), and the sensor and reading of the
    /// one [`update`](Self::update) since. Like [`resample_move`](Self::resample_move), it returns
    /// the fraction of proposals accepted, or `None` if it did nothing.
    ///
    /// # Errors
    /// Those of `predict`, `update` and `resample_move`. With non-additive sensor noise, it is also
    /// an error if anything but that one update has weighed the particles since they moved.
    pub fn rejuvenate<G, H>(
        &mut self,
        sweeps: usize,
        motion: &Motion<T, G>,
        sensor: &Sensor<T, H>,
        reading: &(impl Reading<T, H::Output> + ?Sized),
    ) -> Result<Option<f64>, Error>
    where
        G: Function<T, Input = X, Output = X> + Sync,
        H: Function<T, Input = X> + Sync,
    {
        let observation = Observation::new(reading, sensor.noise().size())?;
        let (transition, density) = (self.transition(motion)?, self.density(sensor, &observation)?);
        self.try_resample_move(sweeps, transition, density, sensor.function().noise_size())
    }

    /// The weighted mean and covariance of the particles, as a Gaussian belief. Differences of
    /// angles, and on manifolds, are taken the short way round.
    ///
    /// # Errors
    /// If a particle is not finite, or the form cannot hold the covariance.
    pub fn belief<F: Form>(&self) -> Result<Belief<T, X, F>, Error> {
        let (size, angles) = (self.size()?, self.angles()?);
        let weighted = self
            .iter()
            .filter(|(_, weight)| *weight > 0.0)
            .map(|(state, weight)| (T::of(weight), state));
        let mean = angles.mean::<T, X>(self.heaviest(), weighted.clone());
        check_finite::<T, X>("the mean of the particles", &mean)?;

        // Summed in f64, where a million small terms lose nothing.
        let mut sum = pool::zeros::<f64, _, _>(size, size);
        for (weight, state) in weighted {
            let offset = angles.minus::<T, X>(state, &mean);
            let offset = pool::tabulate(size, U1, |i, _| offset[i].to_f64());
            sum = kernel::add_product(
                Baseline,
                &sum,
                &offset,
                kernel::transposed(&kernel::scale_columns(Baseline, &offset, |_| weight.to_f64())),
            );
        }
        let matrix = pool::tabulate(size, size, |i, j| T::of(sum[(i.max(j), i.min(j))]));
        check::finite_matrix("the covariance of the particles", &matrix)?;
        Ok(Belief::from_parts(mean, F::store(Remainder { matrix, factored: false })?, angles))
    }

    /// The state with the greatest weight. It is a safe reference point, whereas a particle of zero
    /// weight may be anywhere.
    fn heaviest(&self) -> &P {
        let first = (&self.states()[0], 0.0);
        self.iter().fold(first, |best, next| if next.1 > best.1 { next } else { best }).0
    }

    /// The size of the states. It checks that all agree, since at run-time sizes a closure could
    /// have made them differ.
    pub(crate) fn size(&self) -> Result<X::Dim, Error> {
        let size = X::dim::<T>(&self.states()[0]);
        self.states().iter().try_for_each(|state| {
            check::size("a particle", size.value(), X::dim::<T>(state).value())
        })?;
        Ok(size)
    }

    pub(crate) fn angles(&self) -> Result<Angles<X::Dim>, Error> {
        let (mut angles, size) = (Angles::NONE, X::dim::<T>(&self.states()[0]));
        self.angles.iter().try_for_each(|&component| angles.insert(size, component))?;
        Ok(angles)
    }

    fn transition<'a, R: Normals, G: Function<T, Input = X, Output = X> + Sync>(
        &self,
        motion: &'a Motion<T, G>,
    ) -> Result<
        impl Fn(&P, &mut P, &mut R) -> Result<(), Error> + Sync + use<'a, T, X, P, R, G>,
        Error,
    > {
        let (size, angles) = (self.size()?.value(), self.angles()?);
        check_sizes(motion.function(), size, motion.noise().size().value())?;
        check::size("the process noise", size, motion.noise().size().value())?;
        Ok(
            #[inline(always)]
            move |from: &P, to: &mut P, random: &mut R| {
                draw_output(
                    Baseline,
                    (motion.function(), motion.noise(), &angles),
                    from,
                    to,
                    || T::of(random.next()),
                )
            },
        )
    }

    fn density<'a, H: Function<T, Input = X> + Sync>(
        &self,
        sensor: &'a Sensor<T, H>,
        observation: &'a Observation<T, H::Output>,
    ) -> Result<impl Fn(&P, &mut Random) -> Result<f64, Error> + Sync + use<'a, T, X, P, H>, Error>
    {
        let m = sensor.noise().size();
        check_sizes(sensor.function(), self.size()?.value(), m.value())?;
        sensor.angles().check(m)?;
        let variances = || {
            mean_squares::<T, X>(self.states.iter().map(|state| state.in_space()), self.heaviest())
        };
        let angles = reading_angles(sensor, (&self.angles()?, self.heaviest()), variances);
        let none = pool::zeros(m, U1);
        let noise = Joint { noise: Some(sensor.noise()), ..Joint::linear(&none) }
            .unexplained(observation.mask());
        if let Some(component) =
            (0..m.value()).find(|&i| observation.has(i) && noise.pivots[i].is_zero())
        {
            return Err(Error::Singular {
                quantity: "the sensor noise, whose density weighs the particles,",
                component,
            });
        }
        let peak = Innovation::new(none, noise.clone()).log_likelihood().to_f64();
        let precisions = pool::tabulate(m, U1, |i, _| kernel::inverse_or_zero(noise.pivots[i]));
        Ok(
            #[inline(always)]
            move |state: &P, random: &mut Random| {
                let mut expected: Pooled<PointOf<T, H::Output>> = Pooled(H::Output::origin(m));
                sensor.function().apply_noisy(state, |_| T::of(random.normal()), &mut expected.0);
                check_output::<T, H::Output>(&expected, m)?;
                let errors =
                    noise.decorrelate(&observation.residual(kernel::Shared, &expected, &angles)?.0);
                let squares = errors
                    .as_slice()
                    .iter()
                    .zip(precisions.as_slice())
                    .fold(-T::zero(), |sum, (&error, &precision)| sum + error * precision * error);
                Ok(peak - 0.5 * squares.to_f64())
            },
        )
    }
}

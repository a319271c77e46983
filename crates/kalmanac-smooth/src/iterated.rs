//! Linearising a whole trajectory again about its smoothed self.

use alloc::vec::Vec;

use kalmanac_core::backend::{Angles, Descent, Observation, Regression, descend};
use kalmanac_core::kernel::{self, Ldl, Pivots, Shared, plain};
use kalmanac_core::nalgebra::U1;
use kalmanac_core::pool::{self, Scratch};
use kalmanac_core::{
    Belief, Convergence, DimOf, Error, Float, Form, Function, GaussianFilter, Integrand,
    Iterations, Motion, Sensor, Space,
};

use crate::{Link, Step, Trajectory, filter_series};

/// Smooths a series, then fits every model again under the smoothed beliefs, until they settle.
///
/// With `Ekf` this is Gauss-Newton on the most probable trajectory. With sigma points it is the
/// iterated posterior-linearisation smoother. A step is halved until it does not raise the
/// least-squares cost; with singular noise there is no such cost, and steps are whole.
///
/// Returns the beliefs, `x₀` first, and why the iteration stopped. What a gate around `filter`
/// rejects on the first pass stays out; other wrappers shape only that pass.
///
/// # Errors
/// If a step fails, as an [`Error::AtStep`]. Not converging is no error.
pub fn smooth_iterated<T: Float, X: Space, F: Form, G, H>(
    filter: &(impl GaussianFilter<T, G> + GaussianFilter<T, H>),
    prior: Belief<T, X, F>,
    steps: impl IntoIterator<Item = impl Step<T, G, H>>,
    settings: Iterations,
) -> Result<(Vec<Belief<T, X, F>>, Convergence), Error>
where
    G: Function<T, Input = X, Output = X>,
    H: Function<T, Input = X>,
{
    let owned: Vec<_> = steps.into_iter().collect();
    let observe = |(step, k): (_, usize)| {
        let (motion, sensor, reading) = Step::parts(step);
        let observation =
            Observation::new(reading, sensor.noise().size()).map_err(|error| error.at_step(k))?;

        Ok((motion, sensor, observation))
    };
    let mut steps = owned.iter().zip(1..).map(observe).collect::<Result<Vec<_>, Error>>()?;
    let first = filter_series(
        filter,
        prior.clone(),
        steps.iter().map(|(motion, sensor, reading)| (*motion, *sensor, reading)),
    )?;
    for ((_, _, observation), innovation) in steps.iter_mut().zip(first.innovations()) {
        innovation.rejected().for_each(|component| observation.hide(component));
    }
    let mut search = Search {
        filter,
        metric: prior.metric()?,
        prior,
        steps,
        estimates: first.trajectory().smooth()?,
    };
    let convergence = descend(&mut search, settings)?;
    Ok((search.estimates, convergence))
}

struct Search<'a, T: Float, X: Space, F: Form, A, G: Function<T>, H: Function<T>> {
    filter: &'a A,
    prior: Belief<T, X, F>,
    metric: Ldl<T, X::Dim>,
    steps: Vec<(&'a Motion<T, G>, &'a Sensor<T, H>, Observation<T, H::Output>)>,
    estimates: Vec<Belief<T, X, F>>,
}

/// The linear problem's answer, in errors about the estimates, and the noise that it assumed.
struct Proposal<T: Float, X: Space, Y: Space, F: Form> {
    errors: Vec<Belief<T, X::Dim, F>>,
    noises: Vec<(Ldl<T, X::Dim>, Option<Ldl<T, Y::Dim>>)>,
    has_cost: bool,
}

/// One step's models as straight lines, with what each misses its target by.
struct Lines<T: Float, X: Space, Y: Space> {
    motion: Regression<T, X, X>,
    overshoot: Scratch<T, X::Dim>,
    sensor: Option<(Regression<T, X, Y>, Scratch<T, Y::Dim>)>,
}

impl<T: Float, X: Space, F: Form, A, G, H> Search<'_, T, X, F, A, G, H>
where
    A: GaussianFilter<T, G> + GaussianFilter<T, H>,
    G: Function<T, Input = X, Output = X>,
    H: Function<T, Input = X>,
{
    /// Step `k + 1`, fitted under `about`.
    fn lines(&self, about: &[Belief<T, X, F>], k: usize) -> Result<Lines<T, X, H::Output>, Error> {
        let (motion, sensor, observation) = &self.steps[k];
        let motion = Regression::straightened(
            &self.filter.moments(&Integrand::of_motion(Shared, &about[k], motion)?)?,
        )?;
        let overshoot = self.prior.angles().minus::<T, X>(&motion.mean, about[k + 1].mean());
        if observation.is_empty() {
            return Ok(Lines { motion, overshoot, sensor: None });
        }
        let line = Regression::of_sensor(self.filter, &about[k + 1], sensor)?;
        let misfit = observation.residual(Shared, &line.mean, sensor.angles())?;
        Ok(Lines { motion, overshoot, sensor: Some((line, misfit)) })
    }

    /// Step `k + 1` of the linear filter on the errors.
    fn advance(
        &self,
        track: &mut Trajectory<T, X::Dim, F>,
        k: usize,
    ) -> Result<(Ldl<T, X::Dim>, Option<Ldl<T, DimOf<H::Output>>>), Error> {
        let ((motion, sensor, observation), lines) =
            (&self.steps[k], self.lines(&self.estimates, k)?);
        let joint = lines.motion.with_noise(Some(motion.noise()));
        let mean = kernel::add_product(
            Shared,
            &lines.overshoot,
            joint.slope,
            plain(track.belief().mean()),
        );
        let (mut belief, link) = Link::across(Shared, track.belief(), &mean.0, joint)?;
        let mut noises = (joint.unexplained(Pivots::Optional), None);
        if let Some((line, misfit)) = lines.sensor {
            let joint = line.with_noise(Some(sensor.noise()));
            let expected = kernel::product(Shared, joint.slope, plain(belief.mean()));
            let reading = Observation::<T, DimOf<H::Output>> {
                value: misfit,
                observed: observation.observed.clone(),
            };
            belief.commit(belief.observed(Shared, &expected.0, joint, &reading, &Angles::NONE)?.0);
            noises.1 = Some(joint.unexplained(observation.pivots()));
        }
        track.push(belief, link);
        Ok(noises)
    }

    fn shortened(error: &Belief<T, X::Dim, F>, fraction: T) -> Scratch<T, X::Dim> {
        pool::tabulate(error.size(), U1, |i, _| error.mean()[i] * fraction)
    }
}

impl<T: Float, X: Space, F: Form, A, G, H> Descent<T> for Search<'_, T, X, F, A, G, H>
where
    A: GaussianFilter<T, G> + GaussianFilter<T, H>,
    G: Function<T, Input = X, Output = X>,
    H: Function<T, Input = X>,
{
    type Proposal = Proposal<T, X, H::Output, F>;

    fn propose(&self) -> Result<Self::Proposal, Error> {
        let offset = self.prior.angles().minus::<T, X>(self.prior.mean(), self.estimates[0].mean());
        // On a manifold, the prior's covariance has to be carried to the estimate.
        let spread = self
            .prior
            .corrected(
                Shared,
                &self.prior.error(self.estimates[0].mean())?,
                pool::copy(self.prior.spread()),
            )?
            .spread;
        let mut track = Trajectory::new(Belief::from_parts(offset, spread, Angles::NONE));
        let step = |k: usize| self.advance(&mut track, k).map_err(|error| error.at_step(k + 1));
        let noises = (0..self.steps.len()).map(step).collect::<Result<Vec<_>, _>>()?;
        let has_cost =
            noises.iter().zip(&self.steps).all(|((process, sensor), (_, _, observation))| {
                let definite = |noise: &Ldl<T, DimOf<H::Output>>| {
                    (0..noise.pivots.nrows())
                        .all(|i| noise.pivots[i] > T::zero() || !observation.has(i))
                };
                process.rank() == process.pivots.nrows() && sensor.as_ref().is_none_or(definite)
            });
        Ok(Proposal { errors: track.smooth()?, noises, has_cost })
    }

    fn length_squared(&self, proposal: &Self::Proposal) -> Result<T, Error> {
        proposal.errors.iter().try_fold(T::zero(), |most, error| {
            Ok(most.max(error.metric()?.distance_squared(error.mean())))
        })
    }

    fn cost(&self, proposal: &Self::Proposal, fraction: T) -> Result<Option<T>, Error> {
        if !proposal.has_cost {
            return Ok(None);
        }
        let shift = |(estimate, error): (&Belief<T, X, F>, _)| {
            let mean = estimate
                .angles()
                .plus::<T, X>(estimate.mean(), Self::shortened(error, fraction).as_slice());
            estimate.like(mean, pool::copy(estimate.spread()))
        };
        let trial: Vec<_> = self.estimates.iter().zip(&proposal.errors).map(shift).collect();
        let mut cost = self.metric.distance_squared(&self.prior.error(trial[0].mean())?);
        for (k, (process, sensor)) in proposal.noises.iter().enumerate() {
            let lines = self.lines(&trial, k)?;
            cost += process.distance_squared(&lines.overshoot);
            cost += sensor
                .as_ref()
                .zip(lines.sensor)
                .map_or(T::zero(), |(noise, (_, misfit))| noise.distance_squared(&misfit));
        }
        Ok(Some(cost))
    }

    fn accept(&mut self, proposal: Self::Proposal, fraction: T) -> Result<(), Error> {
        for (estimate, error) in self.estimates.iter_mut().zip(&proposal.errors) {
            estimate.commit(estimate.corrected(
                Shared,
                &Self::shortened(error, fraction),
                pool::copy(error.spread()),
            )?);
        }
        Ok(())
    }
}

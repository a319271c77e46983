//! Linearising again at the posterior.

use nalgebra::U1;

use crate::form::Conditional;
use crate::iteration::{Descent, descend};
use crate::kernel::{self, Ldl, Shared, plain};
use crate::moments::Regression;
use crate::pool::{Scratch, tabulate, zeros};
use crate::reading::Observation;
use crate::space::transport;
use crate::{
    Belief, Convergence, DimOf, Error, Float, Form, Function, GaussianFilter, Innovation,
    Iterations, Reading, Sensor, Space, Stop,
};

/// A filter whose update fits the sensor again under each new posterior, and conditions the prior
/// on that fit.
///
/// Around `Ekf` it is the iterated EKF, which converges on the posterior's mode. Around sigma
/// points it is posterior linearisation. A step is halved until it does not raise the
/// least-squares cost; with singular sensor noise there is no such cost, and steps are whole.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Iterated<A> {
    filter: A,
    settings: Iterations,
}

impl<A> Iterated<A> {
    /// Iterates the updates of `filter`.
    pub fn new(filter: A, settings: Iterations) -> Self {
        Self { filter, settings }
    }

    /// [`update`](GaussianFilter::update), also reporting why the iteration stopped. The
    /// innovation is that of the last fit.
    ///
    /// # Errors
    /// As `update`. Not converging is no error.
    pub fn update_and_report<T: Float, G: Function<T>, F: Form>(
        &self,
        belief: &mut Belief<T, G::Input, F>,
        sensor: &Sensor<T, G>,
        reading: &(impl Reading<T, G::Output> + ?Sized),
    ) -> Result<(Innovation<T, DimOf<G::Output>>, Convergence), Error>
    where
        A: GaussianFilter<T, G>,
    {
        let observation = Observation::new(reading, sensor.noise().size())?;
        if observation.is_empty() {
            return Ok((
                self.filter.update(belief, sensor, &observation)?,
                Convergence::new(0, Stop::Converged),
            ));
        }
        let mut search = Search {
            filter: &self.filter,
            sensor,
            observation,
            metric: belief.metric()?,
            correction: zeros(belief.size(), U1),
            estimate: belief.clone(),
            innovation: Innovation::missing(sensor.noise().size()),
            prior: belief,
        };
        let convergence = descend(&mut search, self.settings)?;
        let Search { estimate, innovation, .. } = search;
        *belief = estimate;
        Ok((innovation, convergence))
    }
}

struct Search<'a, T: Float, G: Function<T>, F: Form, A> {
    filter: &'a A,
    sensor: &'a Sensor<T, G>,
    observation: Observation<T, G::Output>,
    prior: &'a Belief<T, G::Input, F>,
    metric: Ldl<T, DimOf<G::Input>>,
    /// From the prior's mean to the estimate's.
    correction: Scratch<T, DimOf<G::Input>>,
    estimate: Belief<T, G::Input, F>,
    innovation: Innovation<T, DimOf<G::Output>>,
}

struct Proposal<T: Float, X: Space, Y: Space> {
    step: Scratch<T, X::Dim>,
    residual: Scratch<T, Y::Dim>,
    noise: Ldl<T, Y::Dim>,
    conditional: Conditional<T, X::Dim, Y::Dim>,
}

impl<T: Float, G: Function<T>, F: Form, A> Search<'_, T, G, F, A> {
    fn after(
        &self,
        proposal: &Proposal<T, G::Input, G::Output>,
        fraction: T,
    ) -> Scratch<T, DimOf<G::Input>> {
        tabulate(self.prior.size(), U1, |i, _| self.correction[i] + proposal.step[i] * fraction)
    }
}

impl<T: Float, G: Function<T>, F: Form, A: GaussianFilter<T, G>> Descent<T>
    for Search<'_, T, G, F, A>
{
    type Proposal = Proposal<T, G::Input, G::Output>;

    fn propose(&self) -> Result<Self::Proposal, Error> {
        let mut line = Regression::of_sensor(self.filter, &self.estimate, self.sensor)?;
        if !G::Input::FLAT {
            line.slope = kernel::product(
                Shared,
                &line.slope,
                plain(&transport::<T, G::Input>(self.prior.mean(), self.correction.as_slice())),
            );
        }
        let (joint, pivots) =
            (line.with_noise(Some(self.sensor.noise())), self.observation.pivots());
        // What the reading is beyond the line's value at the prior's mean.
        let mut residual = self.observation.residual(Shared, &line.mean, self.sensor.angles())?;
        residual = kernel::add_product(Shared, &residual, &line.slope, plain(&self.correction));
        (0..residual.nrows()).filter(|&i| pivots.skips(i)).for_each(|i| residual[i] = T::zero());

        let conditional = F::condition(Shared, self.prior.spread(), joint, pivots)?;
        let target = conditional.correction(Shared, &residual);
        let step = tabulate(self.prior.size(), U1, |i, _| target[i] - self.correction[i]);
        Ok(Proposal { step, residual, noise: joint.unexplained(pivots), conditional })
    }

    fn length_squared(&self, proposal: &Self::Proposal) -> Result<T, Error> {
        // An exact reading leaves the estimate directions with no variance to measure by.
        Ok(self
            .estimate
            .metric()?
            .distance_squared(&proposal.step)
            .max(self.metric.distance_squared(&proposal.step)))
    }

    fn cost(&self, proposal: &Self::Proposal, fraction: T) -> Result<Option<T>, Error> {
        if proposal.noise.rank() < proposal.conditional.outcome.rank() {
            return Ok(None);
        }
        let correction = self.after(proposal, fraction);
        let mean = self.prior.angles.plus::<T, G::Input>(self.prior.mean(), correction.as_slice());
        let trial: Belief<_, _, F> = self.prior.like(mean, self.estimate.spread.clone());
        let expected = Regression::of_sensor(self.filter, &trial, self.sensor)?.mean;
        let misfit = self.observation.residual(Shared, &expected, self.sensor.angles())?;
        Ok(Some(
            self.metric.distance_squared(&correction) + proposal.noise.distance_squared(&misfit),
        ))
    }

    fn accept(&mut self, proposal: Self::Proposal, fraction: T) -> Result<(), Error> {
        self.correction = self.after(&proposal, fraction);
        self.estimate = self.prior.adopt(self.prior.corrected(
            Shared,
            &self.correction,
            proposal.conditional.spread,
        )?);
        self.innovation = Innovation::new(proposal.residual, proposal.conditional.outcome);
        Ok(())
    }
}

wrapper!([] Iterated<A>, |this, belief, sensor, observation| Ok(this.update_and_report(belief, sensor, &observation)?.0));

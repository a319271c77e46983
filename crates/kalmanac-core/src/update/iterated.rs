//! The iterated update, which linearises the sensor again at each new posterior.

use kalmanac_math::kernel::{self, Ldl, Shared, plain};
use kalmanac_math::pool::{self, Scratch, tabulate, zeros};
use kalmanac_math::{Float, Vector};
use nalgebra::{Dim, U1};

use super::robust::{Weighed, weigh};
use super::{AppliedReading, Reader, Revision};
use crate::belief::{Belief, BeliefParts, Form};
use crate::error::Error;
use crate::filter::GaussianFilter;
use crate::integral::{Context, Integrand, Linearization, Moments};
use crate::iteration::{Convergence, Descent, Iterations, Stop, descend, stopped};
use crate::model::{Function, NoiseParts, Reading, Remainder, Sensor};
use crate::space::{DimOf, Space, coordinates, transport};
use crate::step::{
    Around, Holder, Innovation, InnovationParts, LinearReading, Request, Stack, Steps, Wrappers,
};
use crate::tolerance::{PROBING_MEAN, PROBING_VARIANCE, WIDEST_PROBING};

/// A filter wrapper that iterates each update: it linearises the sensor again about the latest
/// posterior, and updates the prior with that linearisation.
///
/// Around `Ekf` it is the iterated EKF, which converges on the posterior's mode. Around a
/// sigma-point filter it is iterated posterior linearisation. Each step is halved until it does not
/// raise the least-squares cost. With singular sensor noise that cost is undefined, and full steps
/// are taken.
///
/// On a curved space the covariance is that of the tangent space at the mode, also on a Lie group.
///
/// Around `Ekf` it needs no prior: from an uninformed belief it is Gauss-Newton on the reading.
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

    /// Runs [`update`](crate::FilterExt::update), and also reports how many iterations ran and why
    /// they stopped. The innovation is that of the last linearisation.
    ///
    /// # Errors
    /// As `update`. Failing to converge is not an error.
    pub fn update_and_report<T: Float, G: Function<T>, F: Form>(
        &self,
        state: &mut impl Holder<T, G::Input, F>,
        sensor: &Sensor<T, G>,
        reading: &(impl Reading<T, G::Output> + ?Sized),
    ) -> Result<(Innovation<T, DimOf<G::Output>>, Convergence), Error>
    where
        A: GaussianFilter<T, G>,
    {
        let Revision { innovation, convergence, .. } =
            super::update_wrapped(self, state, sensor, reading)?;
        Ok((innovation, convergence.unwrap_or(stopped(0, Stop::Converged))))
    }
}

impl<T: Float, G: Function<T>, A: GaussianFilter<T, G>> GaussianFilter<T, G> for Iterated<A> {
    #[inline(always)]
    fn moments(
        &self,
        integrand: &Integrand<'_, T, G, impl Context>,
    ) -> Result<impl Moments<T, G>, Error> {
        self.filter.moments(integrand)
    }

    #[inline(always)]
    fn wrappers(&self) -> impl Wrappers {
        Around::<false, _>(Request::Iterate(self.settings), self.filter.wrappers())
    }
}

/// How to iterate, if the stack asks for that. Of several settings, the most thorough serves.
pub fn iterations(stack: &impl Stack) -> Option<Iterations> {
    let asked = stack.requests().filter_map(|request| match request {
        Request::Iterate(settings) => Some(settings),
        _ => None,
    });
    asked.reduce(|a, b| {
        Iterations::new(a.limit().max(b.limit()), a.tolerance().min(b.tolerance())).unwrap_or(a)
    })
}

/// Updates `belief`, fitting the sensor again until the posterior settles.
pub fn iterate<T: Float, X: Space, Y: Space, F: Form>(
    stack: &impl Stack,
    settings: Iterations,
    belief: &mut Belief<T, X, F>,
    reader: &Reader<'_, T, X, Y, F>,
) -> Result<Revision<T, X, Y>, Error> {
    let mut search = Search {
        stack,
        reader,
        ruler: &belief.ruler(),
        correction: zeros(belief.size(), U1),
        estimate: belief.clone(),
        innovation: Innovation::missing(reader.noise.size()),
        applied: None,
        prior: belief,
    };
    let convergence = descend(&mut search, settings)?;
    let Search { estimate, innovation, applied, .. } = search;
    *belief = estimate;
    Ok(Revision { innovation, convergence: Some(convergence), applied })
}

struct Search<'a, T: Float, X: Space, Y: Space, F: Form, S> {
    stack: &'a S,
    reader: &'a Reader<'a, T, X, Y, F>,
    prior: &'a Belief<T, X, F>,
    /// The squared Mahalanobis length of a vector under the prior.
    ruler: &'a dyn Fn(&Vector<T, X::Dim>) -> T,
    /// From the prior's mean to the estimate's.
    correction: Scratch<T, X::Dim>,
    estimate: Belief<T, X, F>,
    innovation: Innovation<T, Y::Dim>,
    applied: Option<AppliedReading<T, X, Y>>,
}

struct Proposal<T: Float, X: Space, Y: Space, F: Form> {
    step: Scratch<T, X::Dim>,
    /// The stored covariance or factor under which the sensor was linearised.
    uncertainty: Scratch<T, X::Dim, X::Dim>,
    fit: Linearization<T, X, Y>,
    residual: Scratch<T, Y::Dim>,
    noise: Ldl<T, Y::Dim>,
    weighed: Weighed<T, X::Dim, Y::Dim, F>,
}

impl<T: Float, X: Space, Y: Space, F: Form, S> Search<'_, T, X, Y, F, S> {
    fn after(&self, step: &Vector<T, X::Dim>, fraction: T) -> Scratch<T, X::Dim> {
        tabulate(self.prior.size(), U1, |i, _| self.correction[i] + step[i] * fraction)
    }

    /// The square of the reading's largest component, in deviations of the last innovation.
    fn size_of_reading(&self) -> T {
        let reading = coordinates::<T, Y>(&self.reader.observation.value);
        let size = |j: usize| reading[j].powi(2) / self.innovation.variance(j);
        let read = (0..reading.nrows()).filter(|&j| self.innovation.is_observed(j));
        read.map(size).fold(T::zero(), T::max)
    }

    /// The uncertainty to linearise the sensor under: the estimate's, widened if it is nearly
    /// singular.
    ///
    /// Sigma points measure no slope in a direction that has no variance, and after a noiseless
    /// reading that is the very direction that was read. So the points are then spread further, by
    /// a ten-thousandth of each state's deviation (these figures are for `f64`). With a noiseless
    /// sensor they are spread by at least a millionth of the prior deviation. They also go far
    /// enough to keep half the digits of the mean, and of a noiseless reading, up to a hundredth of
    /// the prior deviation. The posterior itself is not widened.
    fn probing_uncertainty(&self) -> Result<Scratch<T, X::Dim, X::Dim>, Error> {
        let (size, share) = (self.prior.size(), PROBING_VARIANCE.get::<T>());
        let Ok(mut root) = self.estimate.basis(Shared) else {
            return Ok(self.estimate.uncertainty.clone());
        };
        let variances = kernel::row_squares(&root);
        let before = kernel::row_squares(&self.prior.finite_root());
        let mean = coordinates::<T, X>(self.estimate.mean());
        let is_exact = kernel::tidy(&mut self.reader.noise.root());
        let far = if is_exact { self.size_of_reading() } else { T::zero() };
        let scales = tabulate(size, U1, |i, _| {
            let own =
                if is_exact { variances[i].max(before[i] * share.sqrt()) } else { variances[i] };
            own + (mean[i].powi(2).max(before[i] * far) * PROBING_MEAN.get())
                .min(before[i] * WIDEST_PROBING.get())
        });
        let covariance = kernel::as_ldl(Shared, &root);
        if covariance.rank() == size.value() && covariance.keeps(&scales, share) {
            return Ok(self.estimate.uncertainty.clone());
        }
        kernel::qr_update(
            Shared,
            &mut root,
            pool::diagonal(size, |i| kernel::root(scales[i] * share)),
        );
        F::store(Remainder { matrix: root, factored: true })
    }
}

impl<T: Float, X: Space, Y: Space, F: Form, S: Stack> Descent<T> for Search<'_, T, X, Y, F, S> {
    type Proposal = Proposal<T, X, Y, F>;

    fn propose(&self) -> Result<Self::Proposal, Error> {
        let about: Belief<_, _, F> =
            self.prior.like(self.estimate.mean.clone(), self.probing_uncertainty()?);
        let mut fit = (self.reader.fit)(&about)?;
        if !X::FLAT {
            let transport = transport::<T, X>(self.prior.mean(), self.correction.as_slice());
            fit.jacobian = kernel::product(Shared, &fit.jacobian, plain(&transport));
        }
        let (joint, mask) =
            (fit.with_noise(Some(self.reader.noise)), self.reader.observation.mask());
        // The residual from the linearised model, evaluated at the prior's mean.
        let mut residual =
            self.reader.observation.residual(Shared, &fit.mean, self.reader.angles)?;
        residual = kernel::add_product(Shared, &residual, &fit.jacobian, plain(&self.correction));
        (0..residual.nrows()).filter(|&i| mask.skips(i)).for_each(|i| residual[i] = T::zero());

        let line = LinearReading { joint, mask, residual: &residual };
        let weighed = weigh(self.stack, &self.prior.errors(), line)?;
        let target = weighed.errors.mean();
        let step = tabulate(self.prior.size(), U1, |i, _| target[i] - self.correction[i]);
        let mut noise = joint.unexplained(mask);
        noise.pivots.iter_mut().zip(weighed.widths.iter()).for_each(|(pivot, &w)| *pivot *= w * w);
        Ok(Proposal { step, uncertainty: about.uncertainty, fit, residual, noise, weighed })
    }

    fn length_squared(&self, proposal: &Self::Proposal) -> Result<T, Error> {
        // A noiseless reading leaves some directions of the estimate with no variance, so the step
        // is measured under the prior too.
        Ok(self.estimate.ruler()(&proposal.step).max((self.ruler)(&proposal.step)))
    }

    fn cost(&self, proposal: &Self::Proposal, fraction: T) -> Result<Option<T>, Error> {
        let is_exact =
            |i: usize| self.reader.observation.has(i) && proposal.noise.pivots[i].is_zero();
        if (0..proposal.noise.pivots.nrows()).any(is_exact) {
            return Ok(None);
        }
        let correction = self.after(&proposal.step, fraction);
        let mean = self.prior.angles.plus::<T, X>(self.prior.mean(), correction.as_slice());
        let trial: Belief<_, _, F> = self.prior.like(mean, proposal.uncertainty.clone());
        let expected = (self.reader.fit)(&trial)?.mean;
        let misfit = self.reader.observation.residual(Shared, &expected, self.reader.angles)?;
        Ok(Some((self.ruler)(&correction) + proposal.noise.distance_squared(&misfit)))
    }

    fn accept(&mut self, proposal: Self::Proposal, fraction: T) -> Result<(), Error> {
        let Proposal { step, fit, residual, weighed, .. } = proposal;
        let Weighed { mut errors, innovation, widths } = weighed;
        self.correction = self.after(&step, fraction);
        let short = || kernel::scale_columns(Shared, &step, |_| fraction - T::one());
        self.applied = Some(AppliedReading {
            fit,
            residual,
            widths,
            extra: (fraction < T::one()).then(short),
        });
        errors.mean = self.correction.clone();
        self.estimate = self.prior.adopt(self.prior.with_errors(errors, X::transport)?);
        self.innovation = innovation;
        Ok(())
    }
}

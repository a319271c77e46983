//! A predicted reading.

use kalmanac_math::kernel::{Ldl, Mask, Shared};
use kalmanac_math::pool::{self, Pooled, Scratch, zeros};
use kalmanac_math::{Float, Size};
use nalgebra::U1;

use crate::belief::{Belief, BeliefParts, Dispatch, Form};
use crate::check;
use crate::error::{Error, OUTPUT, OUTPUTS};
use crate::integral::{Context, Integrand, Joint, Linearization, Moments, Regression, Slope};
use crate::model::{Function, Noise, Observation, Reading};
use crate::space::{Angles, Space, check_finite};
use crate::step::{Innovation, InnovationParts, Steps};

/// What a sensor is expected to read, from
/// [`FilterExt::expect`](crate::FilterExt::expect).
///
/// Test any number of candidates with [`innovation`](Self::innovation), then take the
/// [`posterior`](Self::posterior) for the one you choose. The model is evaluated only once.
#[derive(Clone, Debug)]
#[doc(alias("predicted measurement"))]
pub struct Expectation<T: Float, X: Space, Y: Space, F: Form> {
    prior: Belief<T, X, F>,
    moments: Kept<T, X, Y>,
    noise: Noise<T, Y::Dim>,
    angles: Angles<Y::Dim>,
    /// The covariance of every whole reading. A failure matters only to them.
    whole: Result<Ldl<T, Y::Dim>, Error>,
    /// The components in which the model is finite, unless it is in all.
    defined: Option<Scratch<bool, Y::Dim>>,
}

impl<T: Float, X: Space, Y: Space, F: Form> Expectation<T, X, Y, F> {
    pub(crate) fn new<G: Function<T, Input = X, Output = Y>>(
        prior: &Belief<T, X, F>,
        moments: &impl Moments<T, G>,
        Integrand { angles, noise, read, .. }: &Integrand<'_, T, G, impl Context>,
    ) -> Result<Self, Error> {
        let mut moments = Kept::of(moments, *read)?;
        angles.normalize::<T, Y>(&mut moments.mean_mut().0);
        Ok(Self {
            whole: outcome(prior, moments.joint(noise), Mask::Required),
            prior: prior.clone(),
            moments,
            noise: (*noise).clone(),
            angles: angles.clone(),
            defined: None,
        })
    }

    /// What `expect` gives once those of the `size` components that it finds not finite are left
    /// out, unless they all are.
    pub(crate) fn where_defined(
        size: Y::Dim,
        expect: impl Fn(Mask<'_>) -> Result<Self, Error>,
    ) -> Result<Self, Error> {
        let first = match expect(Mask::Required) {
            Err(error @ Error::NotFinite { .. }) => error,
            outcome => return outcome,
        };
        let (mut defined, mut error) = (pool::filled(size, U1, true), first.clone());
        while let Error::NotFinite { row, .. } = error {
            let is_new = defined.get_mut(row).is_some_and(|flag| core::mem::replace(flag, false));
            if !(is_new && defined.as_slice().contains(&true)) {
                return Err(first);
            }
            match expect(Mask::Observed(defined.as_slice())) {
                Ok(part) => return Ok(Self { defined: Some(defined), ..part }),
                Err(next) => error = next,
            }
        }
        Err(error)
    }

    /// Requires that the model is finite in the components that were `read`.
    fn check_defined(&self, read: Mask<'_>) -> Result<(), Error> {
        let Some(defined) = &self.defined else { return Ok(()) };
        match (0..defined.nrows()).find(|&i| !defined[i] && !read.skips(i)) {
            Some(row) => {
                Err(Error::NotFinite { quantity: "the model's output or slope", row, column: None })
            }
            None => Ok(()),
        }
    }

    fn joint(&self) -> Joint<'_, T, X::Dim, Y::Dim> {
        self.moments.joint(&self.noise)
    }

    /// The distribution of the reading, sensor noise included.
    ///
    /// # Errors
    /// If it is not finite, or the form cannot hold it.
    pub fn reading(&self) -> Result<Belief<T, Y, F>, Error> {
        let (joint, prior) = (self.joint(), &self.prior);
        check::side(OUTPUTS, joint.outputs())?;
        self.check_defined(Mask::Required)?;
        let change = match (prior.evidence(), joint.slope) {
            (Some(evidence), Slope::ByState { jacobian, .. }) => {
                F::of_evidence(&evidence, jacobian, joint.unexplained_root(Shared))?
            }
            _ => F::dispatch_time_update(Shared, &prior.uncertainty, &prior.aside, joint)?,
        };
        let mean = self.moments.mean().clone();
        let reading = Belief::from_parts(mean, change.uncertainty.clone(), self.angles.clone());
        Ok(reading.adopt(reading.placed(Shared, reading.mean(), change)?))
    }

    /// How a candidate reading compares with the expectation.
    ///
    /// # Errors
    /// As [`FilterExt::update`](crate::FilterExt::update).
    pub fn innovation(
        &self,
        reading: &(impl Reading<T, Y> + ?Sized),
    ) -> Result<Innovation<T, Y::Dim>, Error> {
        let observation = Observation::new(reading, self.noise.size())?;
        self.check_defined(observation.mask())?;
        let residual = observation.residual(Shared, self.moments.mean(), &self.angles)?;
        let outcome = match observation.mask() {
            Mask::Required => self.whole.clone(),
            some => outcome(&self.prior, self.joint(), some),
        };
        Ok(Innovation::new(residual, outcome?))
    }

    /// The belief that an update with this reading would leave.
    ///
    /// # Errors
    /// As [`FilterExt::update`](crate::FilterExt::update).
    pub fn posterior(
        &self,
        reading: &(impl Reading<T, Y> + ?Sized),
    ) -> Result<Belief<T, X, F>, Error> {
        let (observation, prior) = (Observation::new(reading, self.noise.size())?, &self.prior);
        if observation.is_empty() {
            return Ok(prior.clone());
        }
        self.check_defined(observation.mask())?;
        let (expected, joint) = (&self.moments.mean().0, self.joint());
        Ok(prior.adopt(
            prior.measurement_updated(Shared, expected, joint, &observation, &self.angles)?.0,
        ))
    }
}

/// The covariance of the components that `mask` keeps, which no value of theirs affects.
fn outcome<T: Float, X: Space, F: Form, M: Size>(
    prior: &Belief<T, X, F>,
    joint: Joint<'_, T, X::Dim, M>,
    mask: Mask<'_>,
) -> Result<Ldl<T, M>, Error> {
    let nothing = zeros(joint.outputs(), U1);
    Ok(prior.errors().conditioned(Shared, joint, mask, &nothing)?.1)
}

/// A filter's moments, owned, in the shape that it gave them.
#[derive(Clone, Debug)]
enum Kept<T: Float, X: Space, Y: Space> {
    Linearization(Linearization<T, X, Y>),
    Sampled(Regression<T, X, Y>),
}

impl<T: Float, X: Space, Y: Space> Kept<T, X, Y> {
    fn of<G: Function<T, Input = X, Output = Y>>(
        moments: &impl Moments<T, G>,
        read: Mask<'_>,
    ) -> Result<Self, Error> {
        let Joint { slope: Slope::ByStandard { whitened, basis }, remainder: Some(rest), .. } =
            moments.joint(None)
        else {
            return Linearization::of_read(moments, read).map(Self::Linearization);
        };
        check_finite::<T, Y>(OUTPUT, moments.mean())?;
        check::finite_matrix("the model's Jacobian", whitened)?;
        Ok(Self::Sampled(Regression {
            mean: pool::copy(moments.mean()),
            whitened: pool::copy(whitened),
            basis: pool::copy(basis),
            remainder: rest.clone(),
        }))
    }

    fn mean(&self) -> &Pooled<Y::Point<T>> {
        let (Self::Linearization(Linearization { mean, .. })
        | Self::Sampled(Regression { mean, .. })) = self;
        mean
    }

    fn mean_mut(&mut self) -> &mut Pooled<Y::Point<T>> {
        let (Self::Linearization(Linearization { mean, .. })
        | Self::Sampled(Regression { mean, .. })) = self;
        mean
    }

    fn joint<'a>(&'a self, noise: &'a Noise<T, Y::Dim>) -> Joint<'a, T, X::Dim, Y::Dim> {
        match self {
            Self::Linearization(line) => line.with_noise(Some(noise)),
            Self::Sampled(regression) => regression.with_noise(Some(noise)),
        }
    }
}

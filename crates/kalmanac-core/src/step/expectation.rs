//! The predicted measurement, against which readings can be tested before an update.

use kalmanac_math::kernel::{self, Ldl, Mask, Shared};
use kalmanac_math::pool::{self, Scratch, zeros};
use kalmanac_math::{Float, Matrix, Size};
use nalgebra::U1;

use crate::belief::{Belief, BeliefParts, Dispatch, Form, root};
use crate::check;
use crate::error::{Error, OUTPUTS};
use crate::integral::{Context, Integrand, Joint, Linearization, Moments};
use crate::model::{Function, Noise, Observation, Reading, Sensor};
use crate::space::{Angles, Space};
use crate::step::{
    Holder, Innovation, InnovationParts, LinearReading, Listener, Rest, Steps, blind_axes,
    invariantly,
};

/// The predicted reading of a sensor, with its covariance, from
/// [`FilterExt::expect`](crate::FilterExt::expect).
///
/// Test any number of candidates with [`innovation`](Self::innovation), then take the
/// [`posterior`](Self::posterior) for the one you choose, or [`update`](Self::update) a smoother's
/// record by it. The model is evaluated only once.
#[derive(Clone, Debug)]
#[doc(alias("predicted measurement"))]
pub struct Expectation<T: Float, X: Space, Y: Space, F: Form> {
    prior: Belief<T, X, F>,
    line: Linearization<T, X, Y>,
    noise: Noise<T, Y::Dim>,
    angles: Angles<Y::Dim>,
    /// The innovation covariance of a reading with no missing components. An error here is reported
    /// only for such a reading.
    whole: Result<Ldl<T, Y::Dim>, Error>,
    /// The components in which the model is finite, unless it is in all.
    defined: Option<Scratch<bool, Y::Dim>>,
    /// For a world-aligned state, the axes of the world about which the sensor cannot observe a
    /// rotation.
    blind: Option<[bool; 3]>,
}

impl<T: Float, X: Space, Y: Space, F: Form> Expectation<T, X, Y, F> {
    pub(crate) fn new<G: Function<T, Input = X, Output = Y>>(
        prior: &Belief<T, X, F>,
        moments: &impl Moments<T, G>,
        integrand: &Integrand<'_, T, G, impl Context>,
    ) -> Result<Self, Error> {
        let (Integrand { angles, noise, .. }, mut line) =
            (integrand, Linearization::of(moments, integrand)?);
        angles.normalize::<T, Y>(&mut line.mean.0);
        Ok(Self {
            whole: outcome(prior, line.with_noise(Some(noise)), Mask::Required),
            prior: prior.clone(),
            line,
            noise: (*noise).clone(),
            angles: angles.clone(),
            defined: None,
            blind: None,
        })
    }

    /// Finds the rotations of the world that `sensor` cannot observe. It tests at the mean, and at
    /// the mean that a typical reading would give.
    pub(crate) fn of_aligned<G: Function<T, Input = X, Output = Y>>(
        self,
        sensor: &Sensor<T, G>,
    ) -> Self {
        let mask = self.defined.as_ref().map_or(Mask::Optional, |it| Mask::Observed(it.as_slice()));
        let blind = outcome(&self.prior, self.joint(), mask).and_then(|covariance| {
            let ones = pool::filled(self.noise.size(), U1, T::one());
            let residual = kernel::product(Shared, &covariance.root(Shared), kernel::plain(&ones));
            let (moved, _) = self.prior.conditioned(Shared, self.joint(), mask, &residual)?;
            let read = (sensor, &Innovation::new(residual, covariance));
            Ok(blind_axes::<T, X, G>(read, pool::copy, [self.prior.mean(), &moved.mean]))
        });
        // A failure matters only to an update, which meets it again.
        Self { blind: blind.ok(), ..self }
    }

    /// Calls `expect`, and calls it again without each component that it reports as not finite. It
    /// fails if none of the `size` components is left.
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
        self.line.with_noise(Some(&self.noise))
    }

    /// The distribution of the reading, sensor noise included.
    ///
    /// # Errors
    /// If it is not finite, or the form cannot hold it.
    pub fn reading(&self) -> Result<Belief<T, Y, F>, Error> {
        let (joint, prior) = (self.joint(), &self.prior);
        check::side(OUTPUTS, joint.outputs())?;
        self.check_defined(Mask::Required)?;
        let change = match prior.evidence() {
            Some(evidence) => {
                F::of_evidence(&evidence, &self.line.jacobian, joint.unexplained_root(Shared))?
            }
            None => F::dispatch_time_update(Shared, &prior.uncertainty, &prior.aside, joint)?,
        };
        let mean = self.line.mean.clone();
        let reading = Belief::from_parts(mean, change.uncertainty.clone(), self.angles.clone());
        Ok(reading.adopt(reading.placed(Shared, reading.mean(), change)?))
    }

    /// The Kalman gain `K = U S⁻¹` for a reading with no missing components. An update moves the
    /// mean by `K` times the residual. `K` has a row for each state, and a column for each
    /// component of the reading.
    ///
    /// # Errors
    /// If `S` is singular or the model is not finite; in information form, also while some
    /// direction is undetermined.
    #[doc(alias("Kalman gain"))]
    pub fn gain(&self) -> Result<Matrix<T, X::Dim, Y::Dim>, Error> {
        self.check_defined(Mask::Required)?;
        let (joint, whole) = (self.joint(), self.whole.as_ref().map_err(Error::clone)?);
        // A negative weight among sigma points can leave a remainder that has no root.
        let gain = if joint.may_be_improper() {
            let cross = joint.covariances(Shared, &F::covariance(&self.prior.uncertainty)).0;
            whole.solve_right(Shared, &cross)
        } else {
            root::condition(Shared, &self.prior.basis(Shared)?.0, joint, Mask::Required)?
                .gain(Shared)
        };
        check::finite_matrix("the gain", &gain)?;
        Ok(gain.0.clone())
    }

    /// The innovation of a candidate reading: its residual from the prediction, with the covariance
    /// of that residual.
    ///
    /// # Errors
    /// As [`FilterExt::update`](crate::FilterExt::update).
    pub fn innovation(
        &self,
        reading: &(impl Reading<T, Y> + ?Sized),
    ) -> Result<Innovation<T, Y::Dim>, Error> {
        let observation = Observation::new(reading, self.noise.size())?;
        self.check_defined(observation.mask())?;
        let residual = observation.residual(Shared, &self.line.mean, &self.angles)?;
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
        let mut belief = self.prior.clone();
        self.take(&mut belief, &Observation::new(reading, self.noise.size())?)?;
        Ok(belief)
    }

    /// Updates `state` with this reading, so that its belief becomes the
    /// [`posterior`](Self::posterior). A smoother records the update.
    ///
    /// # Errors
    /// As `posterior`, or if the belief has changed since the expectation was taken from it.
    pub fn update(
        &self,
        state: &mut impl Holder<T, X, F>,
        reading: &(impl Reading<T, Y> + ?Sized),
    ) -> Result<(), Error> {
        let reason = "the belief has changed since the reading was expected; call `expect` again";
        check::supported(*state.held() == self.prior, reason)?;
        self.take(state, &Observation::new(reading, self.noise.size())?)
    }

    /// Updates a `state` that holds the prior.
    fn take(
        &self,
        state: &mut impl Holder<T, X, F>,
        observation: &Observation<T, Y>,
    ) -> Result<(), Error> {
        if observation.is_empty() {
            return Ok(());
        }
        self.check_defined(observation.mask())?;
        let (expected, joint) = (&self.line.mean.0, self.joint());
        let update = |belief: &mut Belief<T, X, F>| {
            belief.commit(
                belief.measurement_updated(Shared, expected, joint, observation, &self.angles)?.0,
            );
            Ok(())
        };
        let account = |(): &(), listener: Listener<'_, T, X, F, Y::Dim>| {
            let (residual, mask) =
                (&observation.residual(Shared, expected, &self.angles)?, observation.mask());
            (listener.hear)(LinearReading { joint, mask, residual }).map(|()| Rest::Nothing)
        };
        invariantly(state, |state| state.revise(update, account), |(), _| self.blind)
    }
}

/// The factored innovation covariance of the components that `mask` keeps. It does not depend on
/// the values that are read.
#[inline]
pub fn outcome<T: Float, X: Space, F: Form, M: Size>(
    prior: &Belief<T, X, F>,
    joint: Joint<'_, T, X::Dim, M>,
    mask: Mask<'_>,
) -> Result<Ldl<T, M>, Error> {
    let nothing = zeros(joint.outputs(), U1);
    check::side(OUTPUTS, joint.outputs())?;
    let Belief { uncertainty, aside, .. } = prior;
    Ok(F::dispatch_measurement_update(Shared, uncertainty, aside, joint, mask, &nothing)?.1)
}

//! One step of a series, whose models are of the whole state or of chosen components.

use core::borrow::Borrow;

use kalmanac_core::{
    Belief, Changeable, Components, DimOf, Error, FilterExt, Float, Form, Function, GaussianFilter,
    Innovation, Motion, Reading, Sensor, Space,
};

use crate::Trajectory;

/// One step of a series on a state in `X`: a tuple `(motion, sensor, reading)`, each part owned or
/// borrowed. The motion and the sensor may each be [`On`] chosen components.
///
/// For a constant model the steps are `readings.iter().map(|y| (&motion, &sensor, y))`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a step of this series",
    note = "a step is a tuple `(motion, sensor, reading)`, whose reading suits its sensor"
)]
pub trait Step<T: Float, G: Function<T>, H: Function<T>, X: Space = <G as Function<T>>::Input> {
    #[doc(hidden)]
    fn parts(&self) -> (&impl Moves<T, X, G>, &impl Reads<T, X, H>, &impl Reading<T, H::Output>);
}

impl<T: Float, G: Function<T>, H: Function<T>, X: Space, A, B, R> Step<T, G, H, X> for (A, B, R)
where
    A: Moves<T, X, G>,
    B: Reads<T, X, H>,
    R: Reading<T, H::Output>,
{
    #[inline(always)]
    fn parts(&self) -> (&impl Moves<T, X, G>, &impl Reads<T, X, H>, &impl Reading<T, H::Output>) {
        (&self.0, &self.1, &self.2)
    }
}

/// Applies the motion or the sensor of a [`Step`] to chosen components of the state, as
/// `On(components, model)`. It runs as [`predict_on`](FilterExt::predict_on) or
/// [`update_on`](FilterExt::update_on) does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct On<C, M>(pub C, pub M);

/// The models of a `step`, for an algorithm that needs them to be of the whole state.
///
/// # Errors
/// If either is on chosen components.
#[inline(always)]
pub fn whole_step<T: Float, G: Function<T>, H: Function<T>, X: Space>(
    step: &impl Step<T, G, H, X>,
) -> Result<(&Motion<T, G>, &Sensor<T, H>, &impl Reading<T, H::Output>), Error> {
    let (motion, sensor, reading) = step.parts();
    let reason = "this call takes only models of the whole state, and none that is `On` \
                  components; write the model for the whole state";
    let models = motion.whole().zip(sensor.whole());
    let (motion, sensor) = models.ok_or(Error::Unsupported { reason, index: None })?;
    Ok((motion, sensor, reading))
}

/// The motion of a step.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a motion of a state in `{X}`",
    note = "give a `Motion` of the whole state, or `On(components, motion)`"
)]
pub trait Moves<T: Float, X: Space, G: Function<T>> {
    /// Predicts a belief.
    fn predict<F: Form>(
        &self,
        filter: &impl GaussianFilter<T, G>,
        belief: &mut Belief<T, X, F>,
    ) -> Result<(), Error>;

    /// Opens the next step of a record.
    fn record<F: Form>(
        &self,
        filter: &impl GaussianFilter<T, G>,
        track: &mut Trajectory<T, X, F>,
    ) -> Result<(), Error>;

    /// The motion, if it is of the whole state.
    fn whole(&self) -> Option<&Motion<T, G>>;
}

impl<T: Float, X: Space, G, A: Borrow<Motion<T, G>>> Moves<T, X, G> for A
where
    G: Function<T, Input = X, Output = X>,
{
    #[inline(always)]
    fn predict<F: Form>(
        &self,
        filter: &impl GaussianFilter<T, G>,
        belief: &mut Belief<T, X, F>,
    ) -> Result<(), Error> {
        filter.predict(belief, self.borrow())
    }

    #[inline(always)]
    fn record<F: Form>(
        &self,
        filter: &impl GaussianFilter<T, G>,
        track: &mut Trajectory<T, X, F>,
    ) -> Result<(), Error> {
        track.predict(filter, self.borrow())
    }

    #[inline(always)]
    fn whole(&self) -> Option<&Motion<T, G>> {
        Some(self.borrow())
    }
}

impl<T: Float, X: Space, Y: Space, G, C, A> Moves<T, X, G> for On<C, A>
where
    G: Function<T, Input = Y, Output = Y>,
    C: Components + Clone,
    A: Borrow<Motion<T, G>>,
{
    fn predict<F: Form>(
        &self,
        filter: &impl GaussianFilter<T, G>,
        belief: &mut Belief<T, X, F>,
    ) -> Result<(), Error> {
        filter.predict_on(belief, self.0.clone(), self.1.borrow())
    }

    fn record<F: Form>(
        &self,
        filter: &impl GaussianFilter<T, G>,
        track: &mut Trajectory<T, X, F>,
    ) -> Result<(), Error> {
        filter.predict_on(track, self.0.clone(), self.1.borrow())
    }

    fn whole(&self) -> Option<&Motion<T, G>> {
        None
    }
}

/// The sensor of a step.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a sensor of a state in `{X}`",
    note = "give a `Sensor` of the whole state, or `On(components, sensor)`"
)]
pub trait Reads<T: Float, X: Space, H: Function<T>> {
    /// Updates a belief or a record.
    fn update<F: Form>(
        &self,
        filter: &impl GaussianFilter<T, H>,
        state: &mut impl Changeable<T, X, F>,
        reading: &impl Reading<T, H::Output>,
    ) -> Result<Innovation<T, DimOf<H::Output>>, Error>;

    /// The sensor, if it is of the whole state.
    fn whole(&self) -> Option<&Sensor<T, H>>;
}

impl<T: Float, X: Space, H: Function<T, Input = X>, B: Borrow<Sensor<T, H>>> Reads<T, X, H> for B {
    #[inline(always)]
    fn update<F: Form>(
        &self,
        filter: &impl GaussianFilter<T, H>,
        state: &mut impl Changeable<T, X, F>,
        reading: &impl Reading<T, H::Output>,
    ) -> Result<Innovation<T, DimOf<H::Output>>, Error> {
        filter.update(state, self.borrow(), reading)
    }

    #[inline(always)]
    fn whole(&self) -> Option<&Sensor<T, H>> {
        Some(self.borrow())
    }
}

impl<T: Float, X: Space, H: Function<T>, C, B> Reads<T, X, H> for On<C, B>
where
    C: Components + Clone,
    B: Borrow<Sensor<T, H>>,
{
    fn update<F: Form>(
        &self,
        filter: &impl GaussianFilter<T, H>,
        state: &mut impl Changeable<T, X, F>,
        reading: &impl Reading<T, H::Output>,
    ) -> Result<Innovation<T, DimOf<H::Output>>, Error> {
        filter.update_on(state, self.0.clone(), self.1.borrow(), reading)
    }

    fn whole(&self) -> Option<&Sensor<T, H>> {
        None
    }
}

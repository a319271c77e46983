//! A whole series in one call.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::borrow::Borrow;
use core::fmt;
use core::ops::Add;

use kalmanac_core::{
    Belief, DimOf, Error, FilterExt, Float, Form, Function, GaussianFilter, Innovation, Motion,
    Reading, Sensor, Size, Space,
};

use crate::{Rejections, Trajectory};

/// One step of a series: a tuple `(motion, sensor, reading)`, each part owned or borrowed.
///
/// For a constant model the steps are `readings.iter().map(|y| (&motion, &sensor, y))`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a step of this series",
    note = "a step is a tuple `(motion, sensor, reading)`, whose reading suits its sensor"
)]
pub trait Step<T: Float, G: Function<T>, H: Function<T>> {
    #[doc(hidden)]
    fn parts(&self) -> (&Motion<T, G>, &Sensor<T, H>, &impl Reading<T, H::Output>);
}

impl<T: Float, G: Function<T>, H: Function<T>, A, B, R> Step<T, G, H> for (A, B, R)
where
    A: Borrow<Motion<T, G>>,
    B: Borrow<Sensor<T, H>>,
    R: Reading<T, H::Output>,
{
    #[inline(always)]
    fn parts(&self) -> (&Motion<T, G>, &Sensor<T, H>, &impl Reading<T, H::Output>) {
        (self.0.borrow(), self.1.borrow(), &self.2)
    }
}

/// The result of [`filter_series`].
#[derive(Clone, Debug)]
pub struct Filtered<T: Float, X: Space, M: Size, F: Form> {
    trajectory: Trajectory<T, X, F>,
    innovations: Vec<Innovation<T, M>>,
}

impl<T: Float, X: Space, M: Size, F: Form> Filtered<T, X, M, F> {
    /// The prior and the belief after each step, ready to [`smooth`](Trajectory::smooth).
    pub fn trajectory(&self) -> &Trajectory<T, X, F> {
        &self.trajectory
    }

    /// The trajectory, to go on recording.
    pub fn into_trajectory(self) -> Trajectory<T, X, F> {
        self.trajectory
    }

    /// The innovation of each reading, in order.
    pub fn innovations(&self) -> &[Innovation<T, M>] {
        &self.innovations
    }

    /// The log-likelihood of all the readings, each [as it was
    /// counted](Innovation::counted_log_likelihood).
    pub fn log_likelihood(&self) -> T {
        let each = self.innovations.iter().map(Innovation::counted_log_likelihood);
        each.fold(T::zero(), |sum, log_likelihood| sum + log_likelihood)
    }
}

/// An error part of the way through a series, with the steps before it. `?` makes it an [`Error`].
#[non_exhaustive]
pub struct Interrupted<P> {
    /// An [`Error::AtStep`], or [`Error::MostlyRejected`] at the end.
    pub error: Error,
    /// The result of the steps that did not fail.
    pub partial: Box<P>,
}

impl<P> fmt::Debug for Interrupted<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Interrupted").field("error", &self.error).finish_non_exhaustive()
    }
}

impl<P> fmt::Display for Interrupted<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<P> core::error::Error for Interrupted<P> {}

impl<P> From<Interrupted<P>> for Error {
    fn from(interrupted: Interrupted<P>) -> Self {
        interrupted.error
    }
}

/// Predicts and updates for each of `steps`, and keeps everything.
///
/// # Errors
/// At the first step that fails, with those before it. [`Error::MostlyRejected`], with every step,
/// if a gate [rejected most](Rejections::check) of the readings.
pub fn filter_series<T: Float, X: Space, F: Form, G, H>(
    filter: &(impl GaussianFilter<T, G> + GaussianFilter<T, H>),
    prior: Belief<T, X, F>,
    steps: impl IntoIterator<Item = impl Step<T, G, H>>,
) -> Result<Filtered<T, X, DimOf<H::Output>, F>, Interrupted<Filtered<T, X, DimOf<H::Output>, F>>>
where
    G: Function<T, Input = X, Output = X>,
    H: Function<T, Input = X>,
{
    let mut steps = steps.into_iter();
    let mut result = Filtered { trajectory: Trajectory::new(prior), innovations: Vec::new() };
    let Filtered { trajectory, innovations } = &mut result;
    trajectory.reserve(steps.size_hint().0);
    let _ = innovations.try_reserve_exact(steps.size_hint().0);
    let outcome = steps.try_for_each(|step| {
        let (motion, sensor, reading) = step.parts();
        trajectory.predict(filter, motion)?;
        filter
            .update(trajectory, sensor, reading)
            .map(|innovation| innovations.push(innovation))
            .map_err(|error| {
                trajectory.pop();
                error.at_step(trajectory.len())
            })
    });
    let rejections = innovations.iter().map(Rejections::of).fold(Rejections::default(), Add::add);
    match outcome.and_then(|()| rejections.check()) {
        Ok(()) => Ok(result),
        Err(error) => Err(Interrupted { error, partial: Box::new(result) }),
    }
}

/// One item of [`filter_stream`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Estimate<T: Float, X: Space, M: Size, F: Form> {
    /// The belief after the step.
    pub belief: Belief<T, X, F>,
    /// The step's innovation.
    pub innovation: Innovation<T, M>,
}

/// Filters `steps` lazily, in constant memory. The stream ends after its first error, which is an
/// [`Error::AtStep`]. If a gate has [rejected most](Rejections::check) of the readings when the
/// steps run out, one more item says so.
pub fn filter_stream<T: Float, X: Space, F: Form, G, H>(
    filter: &(impl GaussianFilter<T, G> + GaussianFilter<T, H>),
    prior: Belief<T, X, F>,
    steps: impl IntoIterator<Item = impl Step<T, G, H>>,
) -> impl Iterator<Item = Result<Estimate<T, X, DimOf<H::Output>, F>, Error>>
where
    G: Function<T, Input = X, Output = X>,
    H: Function<T, Input = X>,
{
    let (mut steps, mut current) = (steps.into_iter().zip(1..), Some(prior));
    let mut rejections = Rejections::default();
    core::iter::from_fn(move || {
        let belief = current.as_mut()?;
        let estimate = match steps.next() {
            Some((step, k)) => advance(filter, belief, &step, k).map(|innovation| {
                rejections = rejections + Rejections::of(&innovation);
                Estimate { belief: belief.clone(), innovation }
            }),
            None => Err(rejections.check().err()?),
        };
        Some(estimate.inspect_err(|_| current = None))
    })
}

/// The log-likelihood of a series, in constant memory. Each reading adds its
/// [`counted_log_likelihood`](Innovation::counted_log_likelihood).
///
/// # Errors
/// At the first step that fails, as an [`Error::AtStep`]. [`Error::MostlyRejected`] if a gate
/// [rejected most](Rejections::check) of the readings.
pub fn log_likelihood<T: Float, X: Space, F: Form, G, H>(
    filter: &(impl GaussianFilter<T, G> + GaussianFilter<T, H>),
    mut prior: Belief<T, X, F>,
    steps: impl IntoIterator<Item = impl Step<T, G, H>>,
) -> Result<T, Error>
where
    G: Function<T, Input = X, Output = X>,
    H: Function<T, Input = X>,
{
    let (mut sum, mut rejections) = (T::zero(), Rejections::default());
    for (step, k) in steps.into_iter().zip(1..) {
        let innovation = advance(filter, &mut prior, &step, k)?;
        sum += innovation.counted_log_likelihood();
        rejections = rejections + Rejections::of(&innovation);
    }
    rejections.check().map(|()| sum)
}

#[inline(always)]
fn advance<
    T: Float,
    X: Space,
    F: Form,
    G: Function<T, Input = X, Output = X>,
    H: Function<T, Input = X>,
>(
    filter: &(impl GaussianFilter<T, G> + GaussianFilter<T, H>),
    belief: &mut Belief<T, X, F>,
    step: &impl Step<T, G, H>,
    k: usize,
) -> Result<Innovation<T, DimOf<H::Output>>, Error> {
    let (motion, sensor, reading) = step.parts();
    filter
        .predict(belief, motion)
        .and_then(|()| filter.update(belief, sensor, reading))
        .map_err(|error| error.at_step(k))
}

//! Filters a whole series in one call.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;
use core::ops::Add;

use kalmanac_core::{
    Belief, DimOf, Error, Float, Form, Function, GaussianFilter, Innovation, Size, Space,
};

use crate::step::{Moves, Reads};
use crate::{Rejections, Step, Trajectory};

/// The filtered beliefs and the innovations of a series, as [`filter_series`] returns them.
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

    /// Takes the trajectory, so that more steps can be recorded on it.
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

/// Filters a whole series, predicting and updating for each of `steps`. It keeps every belief and
/// innovation, ready for smoothing.
///
/// # Errors
/// An [`Interrupted`] at the first step that fails, which holds the steps before it. If a gate
/// [rejected most](Rejections::check) of the readings, it holds [`Error::MostlyRejected`] and every
/// step.
pub fn filter_series<T: Float, X: Space, F: Form, G: Function<T>, H: Function<T>>(
    filter: &(impl GaussianFilter<T, G> + GaussianFilter<T, H>),
    prior: Belief<T, X, F>,
    steps: impl IntoIterator<Item = impl Step<T, G, H, X>>,
) -> Result<Filtered<T, X, DimOf<H::Output>, F>, Interrupted<Filtered<T, X, DimOf<H::Output>, F>>> {
    let mut steps = steps.into_iter();
    let mut result = Filtered { trajectory: Trajectory::new(prior), innovations: Vec::new() };
    let Filtered { trajectory, innovations } = &mut result;
    trajectory.reserve(steps.size_hint().0);
    let _ = innovations.try_reserve_exact(steps.size_hint().0);
    let outcome = steps.try_for_each(|step| {
        let (motion, sensor, reading) = step.parts();
        motion.record(filter, trajectory)?;
        sensor
            .update(filter, trajectory, reading)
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

/// The belief and the innovation of one step, as [`filter_stream`] yields them.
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
pub fn filter_stream<T: Float, X: Space, F: Form, G: Function<T>, H: Function<T>>(
    filter: &(impl GaussianFilter<T, G> + GaussianFilter<T, H>),
    prior: Belief<T, X, F>,
    steps: impl IntoIterator<Item = impl Step<T, G, H, X>>,
) -> impl Iterator<Item = Result<Estimate<T, X, DimOf<H::Output>, F>, Error>> {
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
pub fn log_likelihood<T: Float, X: Space, F: Form, G: Function<T>, H: Function<T>>(
    filter: &(impl GaussianFilter<T, G> + GaussianFilter<T, H>),
    mut prior: Belief<T, X, F>,
    steps: impl IntoIterator<Item = impl Step<T, G, H, X>>,
) -> Result<T, Error> {
    let (mut sum, mut rejections) = (T::zero(), Rejections::default());
    for (step, k) in steps.into_iter().zip(1..) {
        let innovation = advance(filter, &mut prior, &step, k)?;
        sum += innovation.counted_log_likelihood();
        rejections = rejections + Rejections::of(&innovation);
    }
    rejections.check().map(|()| sum)
}

#[inline(always)]
fn advance<T: Float, X: Space, F: Form, G: Function<T>, H: Function<T>>(
    filter: &(impl GaussianFilter<T, G> + GaussianFilter<T, H>),
    belief: &mut Belief<T, X, F>,
    step: &impl Step<T, G, H, X>,
    k: usize,
) -> Result<Innovation<T, DimOf<H::Output>>, Error> {
    let (motion, sensor, reading) = step.parts();
    motion
        .predict(filter, belief)
        .and_then(|()| sensor.update(filter, belief, reading))
        .map_err(|error| error.at_step(k))
}

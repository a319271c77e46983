//! The iterated smoother, which relinearises a whole trajectory about its smoothed estimate.
//!
//! The most probable trajectory has the least `Σ |z|²` over standard noises `z` that satisfy
//!
//! ```text
//! x₀ = m + L z        xₖ = f(xₖ₋₁, z)        yₖ = h(xₖ, z)
//! ```
//!
//! In this form no noise covariance needs an inverse, and noise may enter a model anywhere. Each
//! iteration linearises the equations (`models`, `line`), solves them by the linear smoother
//! (`linear`), and steps towards that answer (`search`). A *line* is one linearised equation. With
//! Jacobians this is the method of Bell, "The iterated Kalman smoother as a Gauss-Newton method".

mod line;
mod linear;
mod models;
mod search;
mod spread;

use alloc::vec::Vec;

use kalmanac_core::backend::{Observation, descend};
use kalmanac_core::{
    Belief, Convergence, Error, FilterExt, Float, Form, Function, GaussianFilter, Iterations,
    Space, Stop,
};
use kalmanac_math::chi_square;
use kalmanac_math::pool::column;

use crate::step::whole_step;
use crate::{Rejections, Step, Trajectory};
use models::Models;
use search::Search;

use crate::tolerance::RESTART_PROBABILITY;

/// Smooths a nonlinear series, relinearising every model about the smoothed beliefs until they
/// converge.
///
/// With `Ekf` this is Gauss-Newton on the most probable trajectory. With sigma points it is the
/// iterated posterior-linearisation smoother. The prior and any noise may be singular. Non-additive
/// noise is estimated with the states, and the model is linearised about that estimate. Under sigma
/// points that is done by central differences across the state and the noise together.
///
/// The search is local. It starts at the plain smoother's answer. If it ends where a chi-square
/// test at 99% finds the noise too large, it starts again from the trajectory with no noise, and
/// keeps that result if it converges to a better one.
///
/// Returns the beliefs, `x₀` first, and why the iteration stopped. It has converged when a full
/// step would move no state and no non-additive noise by more than the tolerance, nor under sigma
/// points change a standard deviation by more. Readings that a gate around `filter` rejects on the
/// first pass stay out. Under a [`Robust`](kalmanac_core::Robust) filter every pass reweights the
/// readings by its loss.
///
/// # Errors
/// If a step fails or the series leaves a state undetermined, as an [`Error::AtStep`].
/// [`Error::MostlyRejected`] if a gate rejects most of the readings. A model that is
/// [`On`](crate::On) chosen components is refused. Not converging is no error.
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
    let (mut track, mut steps) = (Trajectory::new(prior.clone()), Vec::new());
    let mut predicted = alloc::vec![column(&prior.std_devs())];
    let mut rejections = Rejections::default();
    for (step, k) in owned.iter().zip(1..) {
        let here = |error: Error| error.at_step(k);
        let (motion, sensor, reading) = whole_step(step).map_err(here)?;
        track.predict(filter, motion)?;
        predicted.push(column(&track.belief().std_devs()));
        let innovation = filter.update(&mut track, sensor, reading).map_err(here)?;
        let mut observation = Observation::new(reading, sensor.noise().size()).map_err(here)?;
        innovation.rejected().for_each(|component| observation.hide(component));
        steps.push((motion, sensor, observation));
        rejections = rejections + Rejections::of(&innovation);
    }
    rejections.check()?;
    let (models, plain) = (Models { filter, prior, steps }, track.smooth()?);
    let descend_from = |start| {
        let mut search = Search::new(&models, start, &predicted)?;
        descend(&mut search, settings).map(|convergence| (search, convergence))
    };
    let (mut search, mut convergence) = descend_from(plain.clone())?;

    // The plain smoother has no line search, and can overshoot towards another local minimum.
    if chi_square::cdf(search.least_squares(), models.readings()) > RESTART_PROBABILITY
        && let Ok((other, outcome)) = models.without_noise(&plain).and_then(descend_from)
        && outcome.stop == Stop::Converged
        && other.least_squares() < search.least_squares() - 1.0
    {
        (search, convergence) = (other, outcome);
    }
    Ok((search.into_beliefs(), convergence))
}

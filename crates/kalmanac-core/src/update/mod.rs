//! The update, and the wrappers that shape it.
//!
//! A wrapper is a filter with the integrals of the one inside it, and one more request in its
//! [`Stack`]. The one [`update`] does all that a stack asks: gates, then iteration, within that
//! reweighting, and within that the reading whole or in blocks.

mod driver;
mod gated;
mod iterated;
mod robust;
mod sequential;

use kalmanac_math::Float;
use kalmanac_math::kernel::{Mask, Shared};
use kalmanac_math::pool::Scratch;

use crate::belief::{Belief, Form};
use crate::error::Error;
use crate::filter::GaussianFilter;
use crate::integral::{IntegrandParts, Linearization};
use crate::integrands::sensor_integrand;
use crate::iteration::{Convergence, Stop, stopped};
use crate::model::{Function, Noise, Observation, Sensor};
use crate::space::{Angles, Space};
use crate::step::{Expectation, Innovation, InnovationParts, LinearReading, Stack, Steps};
pub use driver::update;
pub use gated::{Gated, report, screen};
pub use iterated::{Iterated, iterate, iterations};
use robust::Weighed;
pub use robust::{Robust, widened, widening};
pub use sequential::Sequential;

/// What [`revise`] did.
pub struct Revision<T: Float, X: Space, Y: Space> {
    pub innovation: Innovation<T, Y::Dim>,
    pub convergence: Convergence,
    /// The linear reading that it came to, unless nothing was left to read.
    pub applied: Option<AppliedReading<T, X, Y>>,
}

/// A linear reading of the prior's errors, which stands for all that the wrappers did.
pub struct AppliedReading<T: Float, X: Space, Y: Space> {
    pub fit: Linearization<T, X, Y>,
    pub residual: Scratch<T, Y::Dim>,
    /// By how much each independent component of the noise was widened.
    pub widths: Scratch<T, Y::Dim>,
    /// What the mean moved beyond that, if an iteration ended on a step that it had cut short.
    pub extra: Option<Scratch<T, X::Dim>>,
}

/// A reading, and the way to fit its sensor under any belief about a state in `X`.
pub struct Reader<'a, T: Float, X: Space, Y: Space, F: Form> {
    /// The straight line under a belief.
    pub fit: &'a dyn Fn(&Belief<T, X, F>) -> Result<Linearization<T, X, Y>, Error>,
    /// The sensor's noise.
    pub noise: &'a Noise<T, Y::Dim>,
    /// The components of the reading that are angles.
    pub angles: &'a Angles<Y::Dim>,
    /// The reading.
    pub observation: &'a Observation<T, Y>,
}

/// The update that the wrappers of `filter` ask for. It hides in `observation` what gates reject.
pub fn revise<T: Float, G: Function<T>, F: Form>(
    filter: &impl GaussianFilter<T, G>,
    belief: &mut Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    observation: &mut Observation<T, G::Output>,
) -> Result<Revision<T, G::Input, G::Output>, Error> {
    let stack = filter.wrappers();
    let angles = sensor_integrand(Shared, belief, sensor)?.angles;
    let screened = screen(filter, belief, sensor, observation, None)?;
    let fit = &|about: &Belief<_, _, F>| fit(filter, about, sensor, observation.mask());
    let reader = Reader { fit, noise: sensor.noise(), angles: &angles, observation };
    let revision = take(&stack, belief, &reader)?;
    Ok(Revision { innovation: report(screened, revision.innovation), ..revision })
}

/// All that `stack` asks but its gates.
pub fn take<T: Float, X: Space, Y: Space, F: Form>(
    stack: &impl Stack,
    belief: &mut Belief<T, X, F>,
    reader: &Reader<'_, T, X, Y, F>,
) -> Result<Revision<T, X, Y>, Error> {
    let (Reader { fit, noise, angles, observation }, convergence) =
        (reader, stopped(0, Stop::Converged));
    if observation.is_empty() {
        let innovation = Innovation::missing(noise.size());
        return Ok(Revision { innovation, convergence, applied: None });
    }
    if let Some(settings) = iterations(stack) {
        return iterate(stack, settings, belief, reader);
    }
    let fit = fit(belief)?;
    let residual = observation.residual(Shared, &fit.mean, angles)?;
    let joint = fit.with_noise(Some(noise));
    let line = LinearReading { joint, mask: observation.mask(), residual: &residual };
    let Weighed { errors, innovation, widths } = robust::weigh(stack, &belief.errors(), line)?;
    belief.commit(belief.with_errors(errors)?);
    let applied = Some(AppliedReading { fit, residual, widths, extra: None });
    Ok(Revision { innovation, convergence, applied })
}

/// What `filter` expects of the components that `observation` has. The model need not be defined in
/// the others.
pub fn expect<T: Float, G: Function<T>, F: Form>(
    filter: &impl GaussianFilter<T, G>,
    belief: &Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    observation: &Observation<T, G::Output>,
) -> Result<Expectation<T, G::Input, G::Output, F>, Error> {
    let integrand = sensor_integrand(Shared, belief, sensor)?.observing(observation.mask());
    Expectation::new(belief, &filter.moments(&integrand)?, &integrand)
}

/// The straight line that `filter` fits to a sensor under `belief`, for the components `present`.
fn fit<T: Float, G: Function<T>, F: Form>(
    filter: &impl GaussianFilter<T, G>,
    belief: &Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    present: Mask<'_>,
) -> Result<Linearization<T, G::Input, G::Output>, Error> {
    let integrand = sensor_integrand(Shared, belief, sensor)?.observing(present);
    Linearization::of_read(&filter.moments(&integrand)?, present)
}

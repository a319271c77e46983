//! The update, and the wrappers that shape it.
//!
//! A wrapper is a filter that has the moments of the filter inside it, and adds one request to its
//! [`Stack`]. The single function [`update`] carries out every request in a fixed order. Gates come
//! first, and then iteration. Each iteration runs the robust reweighting, and each reweighting
//! applies the reading jointly or in blocks.

mod applied;
mod driver;
mod gated;
mod iterated;
mod robust;
mod sequential;

use kalmanac_math::Float;
use kalmanac_math::kernel::{Mask, Shared};

use crate::belief::{Belief, Form};
use crate::error::Error;
use crate::filter::GaussianFilter;
use crate::integral::{IntegrandParts, Linearization};
use crate::integrands::sensor_integrand;
use crate::model::{Function, Noise, Observation, Reading, Sensor};
use crate::space::{Angles, Space};
#[cfg(feature = "alloc")]
use crate::step::Expectation;
use crate::step::{Holder, Innovation, InnovationParts, LinearReading, Stack, Steps};
pub use applied::{AppliedReading, Revision};
pub use driver::update;
pub use gated::{Gated, report, screen};
pub use iterated::{Iterated, iterate, iterations};
use robust::Weighed;
pub use robust::{Robust, widened, widening};
pub use sequential::Sequential;

/// A reading, with a function that linearises its sensor under any belief about a state in `X`.
pub struct Reader<'a, T: Float, X: Space, Y: Space, F: Form> {
    /// Linearises the sensor under a belief.
    pub fit: &'a dyn Fn(&Belief<T, X, F>) -> Result<Linearization<T, X, Y>, Error>,
    /// The sensor's noise.
    pub noise: &'a Noise<T, Y::Dim>,
    /// The components of the reading that are angles.
    pub angles: &'a Angles<Y::Dim>,
    /// The reading.
    pub observation: &'a Observation<T, Y>,
}

/// The update that the wrappers of `filter` ask for.
pub fn update_wrapped<T: Float, G: Function<T>, F: Form>(
    filter: &impl GaussianFilter<T, G>,
    state: &mut impl Holder<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    reading: &(impl Reading<T, G::Output> + ?Sized),
) -> Result<Revision<T, G::Input, G::Output>, Error> {
    let (belief, noise) = (state.held(), sensor.noise());
    let mut observation = Observation::new(reading, noise.size())?;
    let angles = sensor_integrand(Shared, belief, sensor)?.angles;
    let screened = screen(filter, belief, sensor, &mut observation, None)?;
    let fit = &|about: &Belief<_, _, F>| fit(filter, about, sensor, observation.mask());
    let reader = Reader { fit, noise, angles: &angles, observation: &observation };
    let revision = state.revise(
        |belief| take(&filter.wrappers(), belief, &reader),
        |revision, listener| {
            if let Some(applied) = &revision.applied {
                applied.with_reading((noise, observation.mask()), listener.hear)?;
            }
            Ok(revision.rest(listener.before, listener.after))
        },
    )?;
    Ok(Revision { innovation: report(screened, revision.innovation), ..revision })
}

/// Updates `belief` with the iteration, reweighting and blocks that `stack` requests. The caller
/// has already applied the gates.
pub fn take<T: Float, X: Space, Y: Space, F: Form>(
    stack: &impl Stack,
    belief: &mut Belief<T, X, F>,
    reader: &Reader<'_, T, X, Y, F>,
) -> Result<Revision<T, X, Y>, Error> {
    let Reader { fit, noise, angles, observation } = reader;
    if observation.is_empty() {
        let innovation = Innovation::missing(noise.size());
        return Ok(Revision { innovation, convergence: None, applied: None });
    }
    if let Some(settings) = iterations(stack) {
        return iterate(stack, settings, belief, reader);
    }
    let fit = fit(belief)?;
    let residual = observation.residual(Shared, &fit.mean, angles)?;
    let joint = fit.with_noise(Some(noise));
    let line = LinearReading { joint, mask: observation.mask(), residual: &residual };
    let Weighed { errors, innovation, widths } = robust::weigh(stack, &belief.errors(), line)?;
    belief.commit(belief.with_errors(errors, X::reset)?);
    let applied = Some(AppliedReading { fit, residual, widths, extra: None });
    Ok(Revision { innovation, convergence: None, applied })
}

/// What `filter` expects of the components that `observation` has. The model need not be defined in
/// the others.
#[cfg(feature = "alloc")]
pub fn expect<T: Float, G: Function<T>, F: Form>(
    filter: &impl GaussianFilter<T, G>,
    belief: &Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    observation: &Observation<T, G::Output>,
) -> Result<Expectation<T, G::Input, G::Output, F>, Error> {
    let integrand = sensor_integrand(Shared, belief, sensor)?.observing(observation.mask());
    Expectation::new(belief, &filter.moments(&integrand)?, &integrand)
}

/// The linearisation that `filter` gives of a sensor under `belief`, for the components `present`.
pub fn fit<T: Float, G: Function<T>, F: Form>(
    filter: &impl GaussianFilter<T, G>,
    belief: &Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    present: Mask<'_>,
) -> Result<Linearization<T, G::Input, G::Output>, Error> {
    let integrand = sensor_integrand(Shared, belief, sensor)?.observing(present);
    Linearization::of(&filter.moments(&integrand)?, &integrand)
}

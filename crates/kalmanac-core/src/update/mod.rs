//! Other ways to do the update. Each wraps a filter and is a filter, so it serves wherever one
//! does.
//!
//! They stack. Each adds itself to the [`Stack`] of the filter inside it, and one update,
//! [`revise`], does all that a stack asks: gates, then iteration, within that reweighting, and
//! within that the reading whole or in blocks.

/// Implements `GaussianFilter` for a wrapper: the inner filter's integrals, and an update of its
/// own.
macro_rules! wrapper {
    ([$($generics:tt)*] $wrapper:ty, |$this:ident, $inner:ident| $stack:expr) => {
        wrapper!([$($generics)*] $wrapper, |$this, $inner| $stack, |belief, sensor, reading| {
            let mut observation = crate::model::Observation::new(reading, sensor.noise().size())?;
            Ok(super::revise($this, belief, sensor, &mut observation)?.innovation)
        });
    };
    (
        [$($generics:tt)*] $wrapper:ty,
        |$this:ident, $inner:ident| $stack:expr,
        |$belief:ident, $sensor:ident, $reading:ident| $update:expr
    ) => {
        const _: () = {
            use crate::filter::GaussianFilter;
            use crate::integral::{Context, Integrand, Moments};
            use crate::model::{Function, Reading, Sensor};
            use crate::space::DimOf;

            impl<T: Float, G: Function<T>, A, $($generics)*> GaussianFilter<T, G> for $wrapper
            where
                A: GaussianFilter<T, G>,
            {
                #[inline(always)]
                fn moments(
                    &self,
                    integrand: &Integrand<'_, T, G, impl Context>,
                ) -> Result<impl Moments<T, G>, Error> {
                    self.filter.moments(integrand)
                }

                #[inline]
                fn update<F: Form>(
                    &self,
                    $belief: &mut Belief<T, G::Input, F>,
                    $sensor: &Sensor<T, G>,
                    $reading: &(impl Reading<T, G::Output> + ?Sized),
                ) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
                    let $this = self;
                    $update
                }

                fn update_stack(&self) -> impl crate::step::Stack {
                    let ($this, $inner) = (self, self.filter.update_stack());
                    $stack
                }
            }
        };
    };
}

mod gated;
mod iterated;
mod robust;
mod sequential;

use kalmanac_math::Float;
use kalmanac_math::kernel::{Pivots, Shared};
use kalmanac_math::pool::Scratch;

use crate::belief::{Belief, Form};
use crate::error::Error;
use crate::filter::GaussianFilter;
use crate::integral::{IntegrandParts, Straight};
use crate::iteration::{Convergence, Stop, stopped};
use crate::model::{Function, Observation, Sensor, SensorParts};
use crate::space::Space;
use crate::step::{Innovation, InnovationParts, Line, Stack, Steps, sensor_integrand};
pub use gated::Gated;
pub use iterated::Iterated;
use robust::Weighed;
pub use robust::{Robust, widened, widening};
pub use sequential::Sequential;

/// What [`revise`] did.
pub struct Revision<T: Float, X: Space, Y: Space> {
    pub innovation: Innovation<T, Y::Dim>,
    pub convergence: Convergence,
    /// The linear reading that it came to, unless nothing was left to read.
    pub taken: Option<Taken<T, X, Y>>,
}

/// A linear reading of the prior's errors, which stands for all that the wrappers did.
pub struct Taken<T: Float, X: Space, Y: Space> {
    pub fit: Straight<T, X, Y>,
    pub residual: Scratch<T, Y::Dim>,
    /// By how much each independent component of the noise was widened.
    pub widths: Scratch<T, Y::Dim>,
    /// What the mean moved beyond that, if an iteration ended on a step that it had cut short.
    pub extra: Option<Scratch<T, X::Dim>>,
}

/// The update that the wrappers of `filter` ask for. It hides in `observation` what gates reject.
pub fn revise<T: Float, G: Function<T>, F: Form>(
    filter: &impl GaussianFilter<T, G>,
    belief: &mut Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    observation: &mut Observation<T, G::Output>,
) -> Result<Revision<T, G::Input, G::Output>, Error> {
    let stack = filter.update_stack();
    sensor_integrand(Shared, belief, sensor)?;
    let screened = gated::screen(stack.requests(), filter, belief, sensor, observation)?;
    let convergence = stopped(0, Stop::Converged);
    let revision = if observation.is_empty() {
        Revision {
            innovation: Innovation::missing(sensor.noise().size()),
            convergence,
            taken: None,
        }
    } else if let Some(settings) = iterated::settings(&stack) {
        iterated::iterate(filter, &stack, settings, belief, sensor, observation)?
    } else {
        let fit = fit(filter, belief, sensor, observation.pivots())?;
        let residual = observation.residual(Shared, &fit.mean, sensor.angles())?;
        let joint = fit.with_noise(Some(sensor.noise()));
        let line = Line { joint, pivots: observation.pivots(), residual: &residual };
        let Weighed { errors, innovation, widths } = robust::weigh(&stack, &belief.errors(), line)?;
        belief.commit(belief.with_errors(errors)?);
        let taken = Some(Taken { fit, residual, widths, extra: None });
        Revision { innovation, convergence, taken }
    };
    Ok(Revision { innovation: gated::report(screened, revision.innovation), ..revision })
}

/// The straight line that `filter` fits to a sensor under `belief`, for the components `present`.
fn fit<T: Float, G: Function<T>, F: Form>(
    filter: &impl GaussianFilter<T, G>,
    belief: &Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    present: Pivots<'_>,
) -> Result<Straight<T, G::Input, G::Output>, Error> {
    let integrand = sensor_integrand(Shared, belief, sensor)?.observing(present);
    Straight::of(&filter.moments(&integrand)?)
}

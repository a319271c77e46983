//! Builds the `Integrand` of a prediction or an update, which pairs the model with the belief for
//! the filter to integrate.

use core::marker::PhantomData;

use kalmanac_math::Float;
use kalmanac_math::kernel::{Isa, Mask, Shared};
use nalgebra::Dim;

use crate::belief::{Belief, BeliefParts, Covariance, Form};
use crate::check;
use crate::error::Error;
use crate::filter::GaussianFilter;
use crate::integral::{Context, Integrand, Moments, Purpose};
use crate::model::{
    Diffusion, Function, Gained, Motion, NoiseParts, Sensor, SensorParts, check_sizes,
    reading_angles,
};
use crate::space::Space;
use crate::step::Stack;

/// The only implementation of [`Context`]: the instruction set `K` and the belief form `F`.
#[derive(Clone, Copy, Debug)]
pub struct Using<K, F>(K, PhantomData<F>);

impl<K: Isa, F: Form> Context for Using<K, F> {
    type Isa = K;
    type Prior<T: Float, X: Space> = Belief<T, X, F>;

    #[inline(always)]
    fn isa(self) -> K {
        self.0
    }
}

/// The integrand of a prediction by `filter`. If the process noise depends on the state, it is
/// evaluated at the mean and stored in `room`, which must be `None` on entry.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn motion_integrand<'a, K: Isa, T: Float, X: Space, F: Form, G>(
    isa: K,
    filter: &impl GaussianFilter<T, G>,
    belief: &'a Belief<T, X, F>,
    motion: &'a Motion<T, G>,
    room: &'a mut Option<Gained<T, X::Dim>>,
) -> Result<Integrand<'a, T, G, Using<K, F>>, Error>
where
    G: Function<T, Input = X, Output = X>,
{
    let (size, noise) = (belief.size(), motion.noise());
    check_sizes(motion.function(), size.value(), noise.size().value())?;
    check::size("the process noise", size.value(), noise.size().value())?;
    let mut integrand = Integrand {
        context: Using(isa, PhantomData),
        function: motion.function(),
        belief,
        size,
        angles: belief.angles().clone(),
        read: Mask::Required,
        noise,
        drift: None,
        purpose: Purpose::Prediction,
    };
    // Only the nominal noise of a diffusion is evaluated along the path. Any other noise that the
    // user pairs with the same function is added as it is.
    if let Some(diffusion) = motion.function().diffusion().filter(|_| noise.is_nominal()) {
        diffusion.gain(belief.mean(), noise, is_sampled(|| filter.moments(&integrand)), room)?;
        if let Some(Gained { noise, drift }) = room {
            (integrand.noise, integrand.drift) = (noise, drift.as_deref());
        }
    }
    Ok(integrand)
}

/// Whether the closure would return moments from sample points. Its return type says so, and it is
/// never called.
#[inline(always)]
fn is_sampled<T: Float, G: Function<T>, M: Moments<T, G>>(
    _: impl FnOnce() -> Result<M, Error>,
) -> bool {
    M::SAMPLED
}

/// Whether `filter` reduces to the ordinary Kalman filter when `G` is linear: it uses the Jacobian,
/// and has no wrappers.
#[inline(always)]
pub fn is_plain<T: Float, G: Function<T>>(filter: &impl GaussianFilter<T, G>) -> bool {
    fn is_bare<S: Stack>(_: S) -> bool {
        !S::GATES && !S::KEEPS_A_LINE
    }

    let none: &[Integrand<'_, T, G, Using<Shared, Covariance>>] = &[];
    is_bare(filter.wrappers()) && !is_sampled(|| filter.moments(&none[0]))
}

/// The integrand of an update.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn sensor_integrand<'a, K: Isa, T: Float, F: Form, G: Function<T>>(
    isa: K,
    belief: &'a Belief<T, G::Input, F>,
    sensor: &'a Sensor<T, G>,
) -> Result<Integrand<'a, T, G, Using<K, F>>, Error> {
    let size = sensor.noise().size();
    check_sizes(sensor.function(), belief.size().value(), size.value())?;
    sensor.angles().check(size)?;
    Ok(Integrand {
        context: Using(isa, PhantomData),
        function: sensor.function(),
        belief,
        size,
        angles: reading_angles(sensor, (belief.angles(), belief.mean()), || belief.variances()),
        read: Mask::Required,
        noise: sensor.noise(),
        drift: None,
        purpose: Purpose::Update(Mask::Required),
    })
}

//! Asking a filter for the integrals of a step.

use core::marker::PhantomData;

use kalmanac_math::Float;
use kalmanac_math::kernel::{Isa, Mask};
use nalgebra::Dim;

use crate::belief::{Belief, BeliefParts, Form};
use crate::check;
use crate::error::Error;
use crate::integral::{Context, Integrand, Purpose};
use crate::model::{Function, Motion, Sensor, SensorParts, check_sizes, reading_angles};
use crate::space::Space;

/// The one kind of [`Context`].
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

/// The integrand of a prediction.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn motion_integrand<'a, K: Isa, T: Float, X: Space, F: Form, G>(
    isa: K,
    belief: &'a Belief<T, X, F>,
    motion: &'a Motion<T, G>,
) -> Result<Integrand<'a, T, G, Using<K, F>>, Error>
where
    G: Function<T, Input = X, Output = X>,
{
    let size = belief.size();
    check_sizes(motion.function(), size.value(), motion.noise().size().value())?;
    check::size("the process noise", size.value(), motion.noise().size().value())?;
    Ok(Integrand {
        context: Using(isa, PhantomData),
        function: motion.function(),
        belief,
        size,
        angles: belief.angles().clone(),
        read: Mask::Required,
        noise: motion.noise(),
        purpose: Purpose::Prediction,
    })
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
        purpose: Purpose::Update(Mask::Required),
    })
}

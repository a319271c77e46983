//! Routes a call of `update` to the plain, the gated or the fully wrapped measurement update.

use core::cell::Cell;

use kalmanac_math::kernel::{Isa, Shared, has_one_copy};
use kalmanac_math::{Float, dispatch};

use super::gated::{mark, passes};
use super::{fit, report, screen, update_wrapped};
use crate::belief::{Belief, Form};
use crate::error::{Error, Failure};
use crate::filter::GaussianFilter;
use crate::integral::{IntegrandParts, Moments};
use crate::integrands::sensor_integrand;
use crate::model::{Function, Observation, Reading, Sensor, SensorParts};
use crate::space::DimOf;
use crate::step::{
    Holder, Innovation, InnovationParts, LinearReading, Listener, Rest, Stack, Steps,
};

/// The update of any `filter`, whose wrappers are `stack`.
#[inline(always)]
pub fn update<T: Float, G: Function<T>, F: Form, S: Stack>(
    filter: &impl GaussianFilter<T, G>,
    stack: &S,
    state: &mut impl Holder<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    reading: &(impl Reading<T, G::Output> + ?Sized),
) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
    if const { S::KEEPS_A_LINE } {
        Ok(update_wrapped(filter, state, sensor, reading)?.innovation)
    } else {
        state.revise(
            #[inline(always)]
            |belief| {
                if const { S::GATES } {
                    update_behind_gates(filter, stack, belief, sensor, reading)
                } else {
                    update_if(filter, belief, sensor, reading, always)
                }
            },
            |innovation, listener| account(filter, sensor, reading, innovation, listener),
        )
    }
}

/// Tells a recorder the linear reading that gave this `innovation`. The update kept none, so the
/// sensor is linearised again.
fn account<T: Float, G: Function<T>, F: Form>(
    filter: &impl GaussianFilter<T, G>,
    sensor: &Sensor<T, G>,
    reading: &(impl Reading<T, G::Output> + ?Sized),
    innovation: &Innovation<T, DimOf<G::Output>>,
    Listener { before, hear, .. }: Listener<'_, T, G::Input, F, DimOf<G::Output>>,
) -> Result<Rest<T, DimOf<G::Input>>, Error> {
    let mut observation = Observation::new(reading, sensor.noise().size())?;
    innovation.rejected().for_each(|component| observation.hide(component));
    if !observation.is_empty() {
        let (mask, angles) = (observation.mask(), sensor_integrand(Shared, before, sensor)?.angles);
        let line = fit(filter, before, sensor, mask)?;
        let residual = &observation.residual(Shared, &line.mean, &angles)?;
        hear(LinearReading { joint: line.with_noise(Some(sensor.noise())), mask, residual })?;
    }
    Ok(Rest::Nothing)
}

/// The update with gates. An update computes the innovation anyway, so it runs first, and its
/// result is committed only if that innovation passes the gates.
#[inline(always)]
fn update_behind_gates<T: Float, G: Function<T>, F: Form>(
    filter: &impl GaussianFilter<T, G>,
    stack: &impl Stack,
    belief: &mut Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    reading: &(impl Reading<T, G::Output> + ?Sized),
) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
    if sensor.feeds_motion() {
        return Err(Error::CorrelatedOutlier);
    }
    let passed = Cell::new(true);
    let mut outcome = update_if_gated(
        filter,
        belief,
        sensor,
        reading,
        #[inline(always)]
        |innovation| {
            passed.set(passes(stack, innovation));
            passed.get()
        },
    );
    if let (Ok(innovation), true) = (&mut outcome, passed.get()) {
        mark(stack, innovation);
        return outcome;
    }
    // An outlier can be so far off that the update fails, where a gate would have kept it out.
    update_with_what_passes(filter, belief, sensor, reading, outcome.ok())
}

/// The update by those components that the gates let through. `whole` is the innovation of all of
/// them, if that is known.
#[inline(never)]
fn update_with_what_passes<T: Float, G: Function<T>, F: Form>(
    filter: &impl GaussianFilter<T, G>,
    belief: &mut Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    reading: &(impl Reading<T, G::Output> + ?Sized),
    whole: Option<Innovation<T, DimOf<G::Output>>>,
) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
    let mut observation = Observation::new(reading, sensor.noise().size())?;
    let screened = screen(filter, belief, sensor, &mut observation, whole)?;
    Ok(report(screened, update_if_gated(filter, belief, sensor, &observation, always)?))
}

#[inline(always)]
fn always<I>(_: &I) -> bool {
    true
}

/// The Kalman update, which changes the belief only if its innovation `is_wanted`.
#[inline(always)]
fn update_if<T: Float, F: Form, G: Function<T>>(
    filter: &impl GaussianFilter<T, G>,
    belief: &mut Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    reading: &(impl Reading<T, G::Output> + ?Sized),
    is_wanted: impl Fn(&Innovation<T, DimOf<G::Output>>) -> bool + Copy,
) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
    dispatch!(if F::HAS_RARE_PATHS, T, DimOf<G::Input>, DimOf<G::Output>, |isa| {
        integrate_and_condition(isa, filter, belief, sensor, reading, is_wanted)
    })
}

/// [`update_if`] for the gated update, which calls it from two places. On a small processor both
/// calls share one copy of the code, to save flash.
#[inline(always)]
fn update_if_gated<T: Float, F: Form, G: Function<T>>(
    filter: &impl GaussianFilter<T, G>,
    belief: &mut Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    reading: &(impl Reading<T, G::Output> + ?Sized),
    is_wanted: impl Fn(&Innovation<T, DimOf<G::Output>>) -> bool + Copy,
) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
    if const { has_one_copy(F::HAS_RARE_PATHS) } {
        let observation = reading.observation(sensor.noise().size())?;
        return in_one_copy(filter, belief, sensor, &observation, &is_wanted);
    }
    update_if(filter, belief, sensor, reading, is_wanted)
}

#[inline(never)]
fn in_one_copy<T: Float, F: Form, G: Function<T>>(
    filter: &impl GaussianFilter<T, G>,
    belief: &mut Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    observation: &Observation<T, G::Output>,
    is_wanted: &dyn Fn(&Innovation<T, DimOf<G::Output>>) -> bool,
) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
    integrate_and_condition(Shared, filter, belief, sensor, observation, is_wanted)
}

/// Takes the integrals of the sensor, conditions a draft of the belief on the reading, and commits
/// the draft if its innovation `is_wanted`.
#[inline(always)]
fn integrate_and_condition<K: Isa, T: Float, F: Form, G: Function<T>>(
    isa: K,
    filter: &impl GaussianFilter<T, G>,
    belief: &mut Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    reading: &(impl Reading<T, G::Output> + ?Sized),
    is_wanted: impl Fn(&Innovation<T, DimOf<G::Output>>) -> bool,
) -> Result<Innovation<T, DimOf<G::Output>>, Failure<K>> {
    let (next, innovation) = {
        let integrand = sensor_integrand(isa, belief, sensor)?;
        // An inlined step need not check the reading. One that is not finite makes the mean not
        // finite, and the step is then repeated with every check.
        let observation = match K::INLINE {
            true => reading.observation(sensor.noise().size())?,
            false => Observation::new(reading, sensor.noise().size())?,
        };
        if observation.is_empty() {
            return Ok(Innovation::missing(sensor.noise().size()));
        }
        let integrand = integrand.observing(observation.mask());
        let moments = filter.moments(&integrand)?;
        belief.measurement_updated(
            isa,
            moments.mean(),
            moments.joint(Some(sensor.noise())),
            &observation,
            integrand.angles(),
        )?
    };
    if is_wanted(&innovation) {
        belief.commit_by(isa, next);
    }
    Ok(innovation)
}

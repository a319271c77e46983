//! Chi-square gating, which rejects outliers.

use kalmanac_math::chi_square::Region;
use kalmanac_math::kernel::Shared;
use kalmanac_math::{Float, Size};
use nalgebra::Dim;

use super::fit;
use crate::belief::{Belief, Form};
use crate::check;
use crate::error::Error;
use crate::filter::GaussianFilter;
use crate::integral::{Context, Integrand, IntegrandParts, Linearization, Moments};
use crate::integrands::sensor_integrand;
use crate::model::{Function, Observation, Sensor, SensorParts};
use crate::space::{DimOf, Space};
use crate::step::{
    Around, Gate, Innovation, InnovationParts, LinearReading, Request, Stack, Wrappers, is_long,
    outcome,
};

/// A filter wrapper that rejects outliers by a chi-square test of the innovation.
///
/// A rejection is not an error: [`Innovation::rejected`] reports it. A gate tests the reading
/// before any other kind of wrapper sees it, however they are nested. Several gates test in order,
/// from the outermost in.
///
/// Where [`Sequential`](crate::Sequential) takes time linear in the length of a reading of run-time
/// size, the test does too, provided that the belief has a finite covariance.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gated<A> {
    filter: A,
    rule: Gate,
}

impl<A> Gated<A> {
    /// Wraps `filter` in a gate that accepts or rejects each reading as a whole, by its NIS. A good
    /// reading passes with this `probability`. The test has one degree of freedom for each
    /// component that was read.
    ///
    /// # Errors
    /// If `probability` is not strictly between 0 and 1.
    #[inline(always)]
    pub fn new(filter: A, probability: f64) -> Result<Self, Error> {
        check::probability("the gate's probability", probability)?;
        Ok(Self { filter, rule: Gate::Whole(Region::new(probability)) })
    }

    /// Wraps `filter` in a gate that tests each component against its own variance, and updates
    /// with those that pass. Three standard deviations is a `probability` of 0.9973.
    ///
    /// # Errors
    /// If `probability` is not strictly between 0 and 1.
    #[inline(always)]
    pub fn per_component(filter: A, probability: f64) -> Result<Self, Error> {
        check::probability("the gate's probability", probability)?;
        Ok(Self { filter, rule: Gate::PerComponent(Region::new(probability)) })
    }
}

impl<T: Float, G: Function<T>, A: GaussianFilter<T, G>> GaussianFilter<T, G> for Gated<A> {
    #[inline(always)]
    fn moments(
        &self,
        integrand: &Integrand<'_, T, G, impl Context>,
    ) -> Result<impl Moments<T, G>, Error> {
        self.filter.moments(integrand)
    }

    #[inline(always)]
    fn wrappers(&self) -> impl Wrappers {
        Around::<true, _>(Request::Gate(self.rule), self.filter.wrappers())
    }
}

impl Gate {
    /// Notes in `innovation` that it has met this gate.
    #[inline(always)]
    fn mark<T: Float, M: Size>(self, innovation: &mut Innovation<T, M>) {
        match self {
            Self::Whole(region) => innovation.note_gate(region.probability(), false),
            Self::PerComponent(region) => innovation.note_gate(region.probability(), true),
        }
    }

    /// Whether every component that was read passes.
    #[inline(always)]
    fn passes<T: Float, M: Size>(self, innovation: &Innovation<T, M>) -> bool {
        match self {
            Self::Whole(region) => {
                region.contains(innovation.nis(), innovation.degrees_of_freedom())
            }
            Self::PerComponent(region) => (0..innovation.residual().nrows())
                .fold(true, |all, i| all & !is_beyond(innovation, i, region)),
        }
    }

    /// Marks the failing components as rejected in `whole`, and as missing in `observation`. `left`
    /// is the innovation of the components that earlier gates let through.
    fn reject<T: Float, Y: Space>(
        self,
        left: &Innovation<T, Y::Dim>,
        whole: &mut Innovation<T, Y::Dim>,
        observation: &mut Observation<T, Y>,
    ) {
        let fails = |&i: &usize| match self {
            Self::Whole(_) => left.is_observed(i),
            Self::PerComponent(region) => is_beyond(left, i, region),
        };
        for i in (0..left.residual().nrows()).filter(fails) {
            whole.reject(i);
            observation.hide(i);
        }
    }
}

/// Whether component `i` was read, and its square over its variance is outside the `region`.
#[inline(always)]
fn is_beyond<T: Float, M: Size>(innovation: &Innovation<T, M>, i: usize, region: Region) -> bool {
    let residual = innovation.residual()[i];
    innovation.is_observed(i) && !region.contains(residual / innovation.variance(i) * residual, 1)
}

/// Whether `innovation` passes every gate in `stack`.
#[inline(always)]
pub fn passes<T: Float, M: Size>(stack: &impl Stack, innovation: &Innovation<T, M>) -> bool {
    stack.all_gates(
        #[inline(always)]
        |gate| gate.passes(innovation),
    )
}

/// Notes in `innovation` that it has met every gate in `stack`.
#[inline(always)]
pub fn mark<T: Float, M: Size>(stack: &impl Stack, innovation: &mut Innovation<T, M>) {
    stack.all_gates(
        #[inline(always)]
        |gate| {
            gate.mark(innovation);
            true
        },
    );
}

/// Hides in `observation` what the gates of `filter` reject. If there are any, returns the
/// innovation of the `whole` reading, with those components marked. A caller that has that
/// innovation already passes it in.
pub fn screen<T: Float, G: Function<T>, F: Form>(
    filter: &impl GaussianFilter<T, G>,
    belief: &Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    observation: &mut Observation<T, G::Output>,
    mut whole: Option<Innovation<T, DimOf<G::Output>>>,
) -> Result<Option<Innovation<T, DimOf<G::Output>>>, Error> {
    for request in filter.wrappers().requests() {
        if sensor.feeds_motion() && matches!(request, Request::Gate(_) | Request::Reweigh(_)) {
            return Err(Error::CorrelatedOutlier);
        }
        let (Request::Gate(rule), false) = (request, observation.is_empty()) else { continue };
        let left = match whole.as_ref().filter(|whole| !whole.is_rejected()) {
            Some(whole) => whole.clone(),
            None => match in_blocks(filter, belief, sensor, observation) {
                Some(left) => left,
                None => innovation(filter, belief, sensor, observation)?,
            },
        };
        let whole = whole.get_or_insert_with(|| left.clone());
        rule.mark(whole);
        if !rule.passes(&left) {
            rule.reject(&left, whole, observation);
        }
    }
    Ok(whole)
}

/// The innovation of what `observation` has, however far off that is.
fn innovation<T: Float, G: Function<T>, F: Form>(
    filter: &impl GaussianFilter<T, G>,
    belief: &Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    observation: &Observation<T, G::Output>,
) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
    let integrand = sensor_integrand(Shared, belief, sensor)?.observing(observation.mask());
    let line = Linearization::of(&filter.moments(&integrand)?, &integrand)?;
    let residual = observation.residual(Shared, &line.mean, &integrand.angles)?;
    let joint = line.with_noise(Some(sensor.noise()));
    Ok(Innovation::new(residual, outcome(belief, joint, observation.mask())?))
}

/// The innovation from a trial update in blocks, which takes time linear in the length of the
/// reading. It is `None` if the real update would not use blocks, or if the trial fails, as on an
/// outlier that overflows the mean. The joint test may still succeed then.
fn in_blocks<T: Float, G: Function<T>, F: Form>(
    filter: &impl GaussianFilter<T, G>,
    belief: &Belief<T, G::Input, F>,
    sensor: &Sensor<T, G>,
    observation: &Observation<T, G::Output>,
) -> Option<Innovation<T, DimOf<G::Output>>> {
    let (stack, noise) = (filter.wrappers(), sensor.noise());
    let is_asked =
        takes_blocks(&stack) && <DimOf<G::Output>>::FIXED.is_none() && noise.is_diagonal();
    if !(is_asked || is_long(noise, belief.size().value())) {
        return None;
    }
    let (errors, mask) = (belief.errors(), observation.mask());
    let fit = fit(filter, belief, sensor, mask).ok().filter(|fit| fit.remainder.is_none())?;
    let angles = sensor_integrand(Shared, belief, sensor).ok()?.angles;
    let residual = observation.residual(Shared, &fit.mean, &angles).ok()?;
    let line = LinearReading { joint: fit.with_noise(Some(noise)), mask, residual: &residual };
    let innovation = stack.condition(&errors, line).ok()?.1;
    if is_asked { errors.whole_innovation(line, innovation) } else { Some(innovation) }
}

/// The innovation to return to the user. It merges `screened`, that of the whole reading as the
/// gates saw it, with `kept`, that of the update by the components that passed.
pub fn report<T: Float, M: Size>(
    screened: Option<Innovation<T, M>>,
    kept: Innovation<T, M>,
) -> Innovation<T, M> {
    let Some(mut whole) = screened else { return kept };
    kept.rejected().for_each(|component| whole.reject(component));
    if let Some((probability, is_per_component)) = kept.gate() {
        whole.note_gate(probability, is_per_component);
    }
    if whole.is_rejected() || kept.is_reweighed() {
        whole.count_as(kept.counted_log_likelihood());
    }
    whole
}

#[inline(always)]
fn takes_blocks<S: Stack>(_: &S) -> bool {
    S::IN_BLOCKS
}

//! The steps of a filter on chosen components.

use kalmanac_math::Float;
use kalmanac_math::kernel::{self, Shared};
use nalgebra::Dim;

use super::changeable::Changeable;
use super::components::{Components, listed};
use super::edit::{Edit, Outputs};
use crate::belief::{Belief, Form};
use crate::check;
use crate::error::Error;
use crate::filter::GaussianFilter;
use crate::integral::{Context, Integrand, IntegrandParts, Purpose, Straight};
use crate::model::{Function, Motion, Observation, Reading, Sensor, additive_from};
use crate::space::{Angles, DimOf, Space};
use crate::step::{Innovation, Stack, motion_integrand, sensor_integrand};
use crate::update::{Reader, Revision, iterations, report, revise, screen, take};

/// What every [`GaussianFilter`] can do with a small model and a large state.
///
/// The model sees only the listed components, as a point of its own input space, and the filter
/// takes its integrals over those. The state may be a belief, a `Trajectory` or a `FixedLag`.
///
/// ```
/// # use kalmanac_core::{Context, Integrand, Moments};
/// # struct Kf;
/// # impl<G: Jacobian<f64>> GaussianFilter<f64, G> for Kf {
/// #     fn moments(&self, g: &Integrand<f64, G, impl Context>)
/// #         -> Result<impl Moments<f64, G>, Error> {
/// #         g.linearize()
/// #     }
/// # }
/// use kalmanac_core::prelude::*;
///
/// let noise = Noise::from_variances([1.0])?;
/// let mut map = Gaussian::new(dvector![0.0], dmatrix![0.0])?;
///
/// // A robot on a line wanders, sees a post 5 m ahead, wanders again and measures the gap.
/// let wander = Motion::linear(matrix![1.0], noise.clone())?;
/// let ahead = LinearMap::new(matrix![1.0])?.with_offset(vector![5.0])?;
/// Kf.predict_on(&mut map, [0], &wander)?;
/// let post = Kf.append(&mut map, [0], &Sensor::new(ahead, noise.clone()))?.start;
/// Kf.predict_on(&mut map, [0], &wander)?;
/// Kf.update_on(&mut map, [0, post], &Sensor::linear(matrix![-1.0, 1.0], noise)?, &2.0)?;
/// assert_eq!(format!("{map:.1}"), "[1.0 ± 1.3, 4.0 ± 1.3]");
/// # Ok::<(), Error>(())
/// ```
///
/// # Errors
/// As the steps on a whole state; or if an index is out of range or repeated, or the components do
/// not make a point of the model's input. Nothing has then changed.
#[allow(clippy::missing_errors_doc, reason = "the trait has them")]
pub trait FilterExt<T: Float, G: Function<T>>: GaussianFilter<T, G> + Sized {
    /// Moves the `components` one step forward, and leaves the others where they are.
    ///
    /// On a covariance it takes time linear in the number of states.
    fn predict_on<X: Space, Y: Space, F: Form>(
        &self,
        state: &mut impl Changeable<T, X, F>,
        components: impl Components,
        motion: &Motion<T, G>,
    ) -> Result<(), Error>
    where
        G: Function<T, Input = Y, Output = Y>,
    {
        let mut additive = None;
        state.edit(|belief| {
            let inputs = listed(components, belief.size())?;
            let part = belief.part::<Y>(&inputs)?;
            additive = additive_from(part.mean(), motion)?;
            let motion = additive.as_ref().unwrap_or(motion);
            let line = line_of(self, &motion_integrand(Shared, &part, motion)?)?;
            let (places, noise) = (inputs.clone(), Some(motion.noise()));
            let outputs = Outputs { inputs, line, noise, angles: const { &Angles::NONE } };
            Edit::replacing(belief, places.as_slice(), outputs)
        })
    }

    /// Conditions the whole state on a reading of the `components`. Gates, iteration and
    /// reweighting work on those alone.
    ///
    /// It takes time quadratic in the number of states, and on a [`Gaussian`](crate::Gaussian) it
    /// works in place. A filter of your own that overrides `update` is refused.
    fn update_on<X: Space, F: Form>(
        &self,
        state: &mut impl Changeable<T, X, F>,
        components: impl Components,
        sensor: &Sensor<T, G>,
        reading: &(impl Reading<T, G::Output> + ?Sized),
    ) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
        let belief = state.current();
        let inputs = listed(components, belief.size())?;
        let mut part = belief.part::<G::Input>(&inputs)?;
        let mut observation = Observation::new(reading, sensor.noise().size())?;
        let stack = self.update_stack();
        if !is_ours(&stack) {
            let (mut own, mut standard) = (part.clone(), part.clone());
            self.update(&mut own, sensor, reading)?;
            revise(self, &mut standard, sensor, &mut observation.clone())?;
            check_alike(&own, &standard)?;
        }

        let angles = sensor_integrand(Shared, &part, sensor)?.angles;
        let screened = screen(stack.requests(), self, &part, sensor, &mut observation)?;
        let (noise, observation, angles) = (sensor.noise(), &observation, &angles);
        let fit = &|about: &Belief<T, G::Input, F>| {
            line_of(self, &sensor_integrand(Shared, about, sensor)?.observing(observation.pivots()))
        };
        let reader = Reader { fit, noise, angles, observation };
        let innovation = if const { !X::FLAT } && iterations(&stack).is_some() {
            belief.iterate_on(&stack, &inputs, &reader)?
        } else {
            let Revision { innovation, taken, .. } = take(&stack, &mut part, &reader)?;
            belief.absorb_taken(&inputs, taken, (noise, observation.pivots()))?;
            innovation
        };
        Ok(report(screened, innovation))
    }

    /// Appends what `sensor` would read of the `components`, its noise included, as new states with
    /// their correlations. Returns their indices. Outputs that are angles are marked.
    ///
    /// To add a landmark, put the reading in the function, and its noise inside that by
    /// [`with_noise`](crate::Parametric::with_noise).
    #[cfg(feature = "alloc")]
    fn append<X: Space<Dim = nalgebra::Dyn>, F: Form>(
        &self,
        state: &mut impl Changeable<T, X, F>,
        components: impl Components,
        sensor: &Sensor<T, G>,
    ) -> Result<core::ops::Range<usize>, Error> {
        let n = state.current().size().0;
        let size = n + sensor.noise().size().value();
        state.edit(|belief| {
            let (sources, inputs) =
                (super::edit::sources(size, |i| i)?, listed(components, belief.size())?);
            let part = belief.part::<G::Input>(&inputs)?;
            let integrand = unread(&part, sensor)?;
            let (line, noise) = (line_of(self, &integrand)?, Some(sensor.noise()));
            let angles = &integrand.angles;
            Edit::new(belief, sources, Outputs { inputs, line, noise, angles })
        })?;
        Ok(n..size)
    }

    /// The belief about what `sensor` would read, its noise included: `belief` carried through a
    /// function into another space, as from polar to Cartesian. Outputs that are angles are marked.
    fn transform<F: Form>(
        &self,
        belief: &Belief<T, G::Input, F>,
        sensor: &Sensor<T, G>,
    ) -> Result<Belief<T, G::Output, F>, Error> {
        let integrand = unread(belief, sensor)?;
        check::count("the number of outputs", integrand.size.value(), usize::MAX)?;
        crate::step::Expectation::new(belief, &self.moments(&integrand)?, &integrand)?.reading()
    }
}

impl<T: Float, G: Function<T>, A: GaussianFilter<T, G>> FilterExt<T, G> for A {}

/// The line that `filter` fits to a model on a part of the state.
fn line_of<T: Float, G: Function<T>>(
    filter: &impl GaussianFilter<T, G>,
    integrand: &Integrand<'_, T, G, impl Context>,
) -> Result<Straight<T, G::Input, G::Output>, Error> {
    let mut line = Straight::of_read(&filter.moments(integrand)?, integrand.read)?;
    // A sampled line must hold for the rest of the state too.
    if line.is_sampled {
        integrand.sampler()?.complete(&mut line.slope);
    }
    Ok(line)
}

/// The integrand of a sensor whose outputs become states, and are not conditioned on.
fn unread<'a, T: Float, G: Function<T>, F: Form>(
    belief: &'a Belief<T, G::Input, F>,
    sensor: &'a Sensor<T, G>,
) -> Result<Integrand<'a, T, G, crate::step::Using<Shared, F>>, Error> {
    Ok(Integrand { purpose: Purpose::Prediction, ..sensor_integrand(Shared, belief, sensor)? })
}

fn is_ours<S: Stack>(_: &S) -> bool {
    S::IS_OURS
}

/// Requires that a filter's `own` update gave what its integrals and the library's wrappers do.
/// Only that has a line for the other states to follow.
fn check_alike<T: Float, X: Space, F: Form>(
    own: &Belief<T, X, F>,
    standard: &Belief<T, X, F>,
) -> Result<(), Error> {
    let (a, b) = (own.variances(), standard.variances());
    let gap = own.angles.minus::<T, X>(&own.mean, &standard.mean);
    let apart = |i: usize| {
        let (a, b) = (kernel::root(a[i]), kernel::root(b[i]));
        ((gap[i].abs() + (a - b).abs()) * kernel::inverse_or_zero(a + b)).to_f64()
    };
    let most = (0..gap.nrows()).map(apart).fold(0.0, f64::max);
    check::range(
        "the gap between the filter's own update and the standard one, in deviations,",
        most,
        most < 1e-3,
        "zero; a filter that overrides `update` needs a sensor on the whole state",
    )
}

//! The public steps of a filter, such as `predict` and `update`. Each is written once, in terms of
//! the filter's moments.

use kalmanac_math::kernel::{Isa, Shared};
use kalmanac_math::{Float, dispatch, pool};
use nalgebra::{Dim, U1};

use crate::belief::{Belief, Form};
use crate::check;
use crate::error::{Error, Failure};
use crate::filter::GaussianFilter;
use crate::integral::{Context, Integrand, IntegrandParts, Linearization, Moments, Purpose};
use crate::integrands::{motion_integrand, sensor_integrand};
use crate::model::{Function, Motion, Observation, Reading, Sensor};
use crate::part::{Changeable, Components, Edit, Outputs, listed, update_on};
use crate::space::{Angles, DimOf, Space, gather};
use crate::step::{Expectation, Innovation, Stack, Steps, blind_axes, invariantly, is_aligned};
use crate::update::{Reader, fit, iterations, report, screen, update};

/// The steps of every [`GaussianFilter`]: [`predict`](Self::predict), [`update`](Self::update) and
/// [`expect`](Self::expect) on a whole state, and predictions and updates on chosen components of a
/// large one.
///
/// The trait is implemented for every filter, and its methods cannot be overridden. The prelude
/// brings it into scope.
///
/// # Chosen components
///
/// With `predict_on`, `update_on` and `append`, the model sees only the listed components, as a
/// point of its own input space, and the filter linearises or samples over those alone. The state
/// may be a belief, a `Trajectory` or a `FixedLag`.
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
/// These methods fail for the same reasons as the steps on a whole state, and also if an index is
/// out of range or repeated, or the components do not make a point of the model's input space. The
/// state is then unchanged.
#[allow(clippy::missing_errors_doc, reason = "the trait has them")]
pub trait FilterExt<T: Float, G: Function<T>>: GaussianFilter<T, G> + Sized {
    /// Predicts the belief one step forward through `motion`: the time update.
    ///
    /// It sets `m ← μ` and `P ← S + Q`, where `μ` and `S` are the mean and covariance of the
    /// motion's function under the belief.
    ///
    /// # Errors
    /// If sizes disagree, or the model or the result is not finite. The belief is then unchanged.
    #[doc(alias("time update", "propagate"))]
    #[inline]
    fn predict<X: Space, F: Form>(
        &self,
        belief: &mut Belief<T, X, F>,
        motion: &Motion<T, G>,
    ) -> Result<(), Error>
    where
        G: Function<T, Input = X, Output = X>,
    {
        dispatch!(if F::HAS_RARE_PATHS, T, X::Dim, X::Dim, |isa| predict(isa, self, belief, motion))
    }

    /// Corrects the belief with a reading from `sensor`, and returns the innovation: the
    /// measurement update.
    ///
    /// It sets `m ← m + K (y - μ)` and `P ← P - K Uᵀ`, with the Kalman gain `K = U (S + R)⁻¹`. Here
    /// `μ` and `S` are the mean and covariance of the sensor's function under the belief, and `U`
    /// is its cross-covariance with the state. A wholly missing reading changes nothing.
    ///
    /// `state` is a belief, or a `Trajectory` or `FixedLag`, which records the update.
    ///
    /// # Errors
    /// If sizes disagree, the reading, the model or the result is not finite, or `S + R` is
    /// singular. The belief is then unchanged.
    #[doc(alias("measurement update", "correct"))]
    #[inline]
    fn update<F: Form>(
        &self,
        state: &mut impl Changeable<T, G::Input, F>,
        sensor: &Sensor<T, G>,
        reading: &(impl Reading<T, G::Output> + ?Sized),
    ) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
        let stack = &self.wrappers();
        invariantly(
            state,
            #[inline(always)]
            |state| update(self, stack, state, sensor, reading),
            |innovation, means| {
                unless_iterated(stack, || {
                    blind_axes::<T, G::Input, G>((sensor, innovation), pool::copy, means)
                })
            },
        )
    }

    /// Predicts what the sensor will read, so that readings can be tested before one is used.
    ///
    /// # Errors
    /// If sizes disagree, or no component of the model's output is finite. If only some are not
    /// finite, the call succeeds, and it is an error to use those components later.
    #[doc(alias("predict measurement"))]
    fn expect<F: Form>(
        &self,
        belief: &Belief<T, G::Input, F>,
        sensor: &Sensor<T, G>,
    ) -> Result<Expectation<T, G::Input, G::Output, F>, Error> {
        let expectation = Expectation::where_defined(sensor.noise().size(), |defined| {
            let integrand = sensor_integrand(Shared, belief, sensor)?.observing(defined);
            Expectation::new(belief, &self.moments(&integrand)?, &integrand)
        })?;
        Ok(if const { is_aligned::<G::Input>() } {
            expectation.of_aligned(sensor)
        } else {
            expectation
        })
    }

    /// Predicts the listed `components` one step forward through `motion`, and leaves the other
    /// states where they are.
    ///
    /// In covariance form it takes time linear in the number of states.
    fn predict_on<X: Space, Y: Space, F: Form>(
        &self,
        state: &mut impl Changeable<T, X, F>,
        components: impl Components,
        motion: &Motion<T, G>,
    ) -> Result<(), Error>
    where
        G: Function<T, Input = Y, Output = Y>,
    {
        let room = &mut None;
        state.edit(|belief| {
            let inputs = listed(components, belief.size())?;
            let part = belief.part::<Y>(&inputs)?;
            let line = line_of(self, &motion_integrand(Shared, self, &part, motion, room)?)?;
            let noise = Some(room.as_ref().map_or(motion.noise(), |gained| &gained.noise));
            F::check_motion(&part.uncertainty, line.with_noise(noise))?;
            let places = inputs.clone();
            let outputs = Outputs { inputs, line, noise, angles: const { &Angles::NONE } };
            Edit::replacing(belief, places.as_slice(), outputs)
        })
    }

    /// Corrects the whole state with a reading from a sensor that depends only on the listed
    /// `components`.
    ///
    /// Gates, iteration and reweighting run on those components alone, which gives a linearised
    /// measurement model. An ordinary Kalman update with that model then corrects the full state.
    ///
    /// It takes time quadratic in the number of states, and on a [`Gaussian`](crate::Gaussian) it
    /// works in place.
    fn update_on<X: Space, F: Form>(
        &self,
        state: &mut impl Changeable<T, X, F>,
        components: impl Components,
        sensor: &Sensor<T, G>,
        reading: &(impl Reading<T, G::Output> + ?Sized),
    ) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
        let inputs = listed(components, state.held().size())?;
        let part = state.held().part::<G::Input>(&inputs)?;
        let mut observation = Observation::new(reading, sensor.noise().size())?;
        let angles = sensor_integrand(Shared, &part, sensor)?.angles;
        let screened = screen(self, &part, sensor, &mut observation, None)?;
        let fit = &|about: &Belief<_, _, F>| fit(self, about, sensor, observation.mask());
        let reader =
            Reader { fit, noise: sensor.noise(), angles: &angles, observation: &observation };
        let (stack, layout) = (&self.wrappers(), G::Input::layout(part.mean()));
        let of_whole = |x: &X::Point<T>| {
            gather::<T, X, U1, G::Input>((x, &pool::zeros(U1, U1)), (&inputs, &layout))
        };
        let update = |state: &mut _| update_on(state, stack, (&inputs, part), &reader);
        let innovation = invariantly(state, update, |innovation, means| {
            unless_iterated(stack, || blind_axes::<T, X, G>((sensor, innovation), of_whole, means))
        });
        Ok(report(screened, innovation?))
    }

    /// Augments the state with the output of `sensor`, evaluated on the listed `components`, and
    /// returns the indices of the new states.
    ///
    /// The new states include the sensor's noise, and are correlated with the old ones. Outputs
    /// that are angles are marked as angles.
    ///
    /// To add a landmark, store the reading in a function that gives the landmark's position, and
    /// pass the reading's noise through that function with
    /// [`with_noise`](crate::Parametric::with_noise).
    #[cfg(feature = "alloc")]
    fn append<X: Space<Dim = nalgebra::Dyn>, F: Form>(
        &self,
        state: &mut impl Changeable<T, X, F>,
        components: impl Components,
        sensor: &Sensor<T, G>,
    ) -> Result<core::ops::Range<usize>, Error> {
        crate::part::add(state, |belief| {
            crate::part::check_room(belief, sensor.noise().size().value())?;
            let inputs = listed(components, belief.size())?;
            let part = belief.part::<G::Input>(&inputs)?;
            let integrand = unread(&part, sensor)?;
            let (line, noise) = (line_of(self, &integrand)?, Some(sensor.noise()));
            let angles = &integrand.angles;
            crate::part::with_outputs(belief, Outputs { inputs, line, noise, angles })
        })
    }

    /// Propagates `belief` through the function of `sensor` into another space, as from polar to
    /// Cartesian coordinates.
    ///
    /// The result includes the sensor's noise. Outputs that are angles are marked as angles.
    fn transform<F: Form>(
        &self,
        belief: &Belief<T, G::Input, F>,
        sensor: &Sensor<T, G>,
    ) -> Result<Belief<T, G::Output, F>, Error> {
        let integrand = unread(belief, sensor)?;
        check::count("the number of outputs", integrand.size.value(), usize::MAX)?;
        Expectation::new(belief, &self.moments(&integrand)?, &integrand)?.reading()
    }
}

impl<T: Float, G: Function<T>, A: GaussianFilter<T, G>> FilterExt<T, G> for A {}

/// The prediction: the moments of the motion, with its noise added, become the new belief.
#[inline(always)]
fn predict<K: Isa, T: Float, X: Space, F: Form, G: Function<T, Input = X, Output = X>>(
    isa: K,
    filter: &impl GaussianFilter<T, G>,
    belief: &mut Belief<T, X, F>,
    motion: &Motion<T, G>,
) -> Result<(), Failure<K>> {
    let next = {
        let mut room = None;
        let integrand = motion_integrand(isa, filter, belief, motion, &mut room)?;
        let moments = filter.moments(&integrand)?;
        belief.time_updated(isa, moments.mean(), moments.joint(Some(integrand.noise)))?
    };
    belief.commit_by(isa, next);
    Ok(())
}

/// Runs `blind`, which finds the world's axes about which the sensor cannot observe a rotation. An
/// iterated update is linearised at its new mean and needs no invariance correction, so gets
/// `None`.
fn unless_iterated(stack: &impl Stack, blind: impl FnOnce() -> [bool; 3]) -> Option<[bool; 3]> {
    iterations(stack).is_none().then(blind)
}

/// The linearisation that `filter` gives of a model on a part of the state.
fn line_of<T: Float, G: Function<T>>(
    filter: &impl GaussianFilter<T, G>,
    integrand: &Integrand<'_, T, G, impl Context>,
) -> Result<Linearization<T, G::Input, G::Output>, Error> {
    Linearization::of(&filter.moments(integrand)?, integrand)
}

/// The integrand of a sensor whose outputs become states, and are not conditioned on.
fn unread<'a, T: Float, G: Function<T>, F: Form>(
    belief: &'a Belief<T, G::Input, F>,
    sensor: &'a Sensor<T, G>,
) -> Result<Integrand<'a, T, G, crate::integrands::Using<Shared, F>>, Error> {
    Ok(Integrand { purpose: Purpose::Prediction, ..sensor_integrand(Shared, belief, sensor)? })
}

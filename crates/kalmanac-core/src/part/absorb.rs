//! Updating a whole belief by a linear reading of a few components.

use kalmanac_math::kernel::{self, Mask, Shared};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Size, Vector};
use nalgebra::Dim;

use super::components::listed;
use crate::belief::{Belief, Change, Downdate, Form, root};
use crate::error::Error;
use crate::integral::{Joint, Linearization};
use crate::model::Noise;
use crate::space::{Space, check_finite};
use crate::step::{
    Holder, Innovation, LinearReading, Listener, Rest, Stack, Steps, is_long, spread_out,
};
use crate::update::{AppliedReading, Reader, Revision, iterations, take};

/// Updates `state` by a sensor on the `inputs`, whose marginal is `part`. The wrappers in `stack`
/// run on that marginal, which gives a linearised reading. An ordinary Kalman update with that
/// reading then corrects the whole belief.
pub fn update_on<T: Float, X: Space, P: Space, Y: Space, F: Form>(
    state: &mut impl Holder<T, X, F>,
    stack: &impl Stack,
    (inputs, mut part): (&Vector<usize, P::Dim>, Belief<T, P, F>),
    reader: &Reader<'_, T, P, Y, F>,
) -> Result<Innovation<T, Y::Dim>, Error> {
    let read = (reader.noise, reader.observation.mask());
    if const { !X::FLAT } && iterations(stack).is_some() {
        let outcome = state.revise(
            |belief| belief.iterate_on(stack, inputs, reader),
            |(held, revision), listener| account(held, revision, read, listener),
        );
        return Ok(outcome?.1.innovation);
    }
    let revision = take(stack, &mut part, reader)?;
    if let Some(applied) = &revision.applied {
        state.revise(
            |belief| belief.condition_on_applied(inputs, applied, read),
            |(), listener| account(inputs, &revision, read, listener),
        )?;
    }
    Ok(revision.innovation)
}

/// Tells a recorder of the `revision` of the `inputs`.
fn account<T: Float, X: Space, P: Space, Y: Space, F: Form>(
    inputs: &Vector<usize, P::Dim>,
    revision: &Revision<T, P, Y>,
    read: (&Noise<T, Y::Dim>, Mask<'_>),
    mut listener: Listener<'_, T, X, F, Y::Dim>,
) -> Result<Rest<T, X::Dim>, Error> {
    if let Some(applied) = &revision.applied {
        applied.with_reading(read, |line| listener.hear_of(inputs, line))?;
    }
    Ok(revision.rest(listener.before, listener.after))
}

impl<T: Float, X: Space, F: Form> Belief<T, X, F> {
    /// Conditions on the linearised reading of the `inputs` that the wrappers produced.
    fn condition_on_applied<P: Space, Y: Space>(
        &mut self,
        inputs: &Vector<usize, P::Dim>,
        applied: &AppliedReading<T, P, Y>,
        read: (&Noise<T, Y::Dim>, Mask<'_>),
    ) -> Result<(), Error> {
        applied.with_reading(read, |line| match &applied.extra {
            Some(extra) => self.condition_beyond(inputs, line, extra),
            None => self.condition_on(inputs, line),
        })
    }

    /// An iterated update by a sensor on the `inputs`, in a curved space.
    ///
    /// The inputs may move along curves that their own space does not describe, as a landmark does
    /// when the heading of its map is corrected. So the iteration runs on the smallest part of the
    /// state that contains them and is itself a point of `X`. Returns the components of that part,
    /// and the outcome of its update.
    fn iterate_on<P: Space, Y: Space>(
        &mut self,
        stack: &impl Stack,
        inputs: &Vector<usize, P::Dim>,
        &Reader { fit, noise, angles, observation }: &Reader<'_, T, P, Y, F>,
    ) -> Result<(Scratch<usize, X::Dim>, Revision<T, X, Y>), Error> {
        let layout = X::layout(self.mean());
        let is_held = |&i: &usize| {
            let part = layout.part_of(i);
            i < layout.head() || inputs.iter().any(|input| part.contains(input))
        };
        let held = listed::<_, X::Dim>((0..self.size().value()).filter(is_held), self.size())?;
        let mut places = pool::copy(inputs);
        places.iter_mut().for_each(|input| *input = held.as_slice().partition_point(|i| i < input));

        let fit = &|about: &Belief<T, X, F>| {
            let Linearization { mean, jacobian, remainder } = fit(&about.part::<P>(&places)?)?;
            let jacobian = spread_out(&jacobian, &places, about.size());
            Ok(Linearization { mean, jacobian, remainder })
        };
        let reader = Reader { fit, noise, angles, observation };
        let revision = take(stack, &mut self.part::<X>(&held)?, &reader)?;
        if let Some(applied) = &revision.applied {
            let mut errors = self.errors();
            errors.condition_on_applied(&held, applied, (noise, observation.mask()))?;
            self.commit(self.with_errors(errors, X::transport)?);
        }
        Ok((held, revision))
    }

    /// Conditions on `line`, whose slope is by the `inputs`.
    pub(crate) fn condition_on<K: Size, M: Size>(
        &mut self,
        inputs: &Vector<usize, K>,
        line: LinearReading<'_, T, K, M>,
    ) -> Result<(), Error> {
        let LinearReading { joint, mask, residual } = line;
        let is_short = !joint.noise.is_some_and(|noise| is_long(noise, self.size().value()));
        let downdate = || F::downdate(&self.uncertainty, inputs, joint, mask, residual);
        let Some(Downdate { columns, shift }) = is_short.then(downdate).flatten() else {
            let wide = spread_out(joint.slope.coefficients(), inputs, self.size());
            self.commit(self.after(LinearReading { joint: joint.along(&wide), mask, residual })?.0);
            return Ok(());
        };
        if X::FLAT {
            let mean = self.angles.plus::<T, X>(&self.mean, shift.as_slice());
            check_finite::<T, X>("the corrected mean", &mean)?;
            self.mean = mean;
            kernel::subtract_gram(&mut self.uncertainty, &columns);
        } else {
            // The reset can still fail.
            let mut change = Change { shift: Some(shift), ..Change::to(self.uncertainty.clone()) };
            kernel::subtract_gram(&mut change.uncertainty, &columns);
            self.commit(self.placed(Shared, &self.mean, change)?);
        }
        Ok(())
    }

    /// Conditions on `line`, and then shifts the `inputs` by a further `extra`. The other states
    /// follow by their regression on the inputs under the prior.
    #[cold]
    fn condition_beyond<K: Size, M: Size>(
        &mut self,
        inputs: &Vector<usize, K>,
        line: LinearReading<'_, T, K, M>,
        extra: &Vector<T, K>,
    ) -> Result<(), Error> {
        let identity = pool::diagonal(inputs.shape_generic().0, |_| T::one());
        let (picks, mut errors) = (spread_out(&identity, inputs, self.size()), self.errors());
        let further =
            root::condition(Shared, &self.basis(Shared)?.0, Joint::linear(&picks), Mask::Optional)?;
        errors.condition_on(inputs, line)?;
        X::Dim::plus(&mut errors.mean.0, further.correction(Shared, extra).as_slice());
        self.commit(self.with_errors(errors, X::reset)?);
        Ok(())
    }
}

//! Updating a whole belief by a linear reading of a few components.

use kalmanac_math::kernel::{self, Mask, Shared};
use kalmanac_math::pool;
use kalmanac_math::{Float, Size, Vector};
use nalgebra::Dim;

use super::components::listed;
use super::edit::spread_out;
use crate::belief::{Belief, Change, Downdate, Form, WorkingRoot};
use crate::error::Error;
use crate::integral::{Joint, Linearization};
use crate::model::Noise;
use crate::space::{Space, check_finite};
use crate::step::{Innovation, LinearReading, Stack, Steps};
use crate::update::{AppliedReading, Reader, Revision, take, widened};

impl<T: Float, X: Space, F: Form> Belief<T, X, F> {
    /// Conditions on the linear reading that the wrappers came to on the `inputs`, if any.
    pub(crate) fn condition_on_applied<P: Space, Y: Space>(
        &mut self,
        inputs: &Vector<usize, P::Dim>,
        applied: Option<AppliedReading<T, P, Y>>,
        (noise, mask): (&Noise<T, Y::Dim>, Mask<'_>),
    ) -> Result<(), Error> {
        let Some(AppliedReading { fit, residual, widths, extra }) = applied else { return Ok(()) };
        let mut condition = |line: LinearReading<'_, _, _, _>| match &extra {
            Some(extra) => self.condition_beyond(inputs, line, extra),
            None => self.condition_on(inputs, line),
        };
        let line = LinearReading { joint: fit.with_noise(Some(noise)), mask, residual: &residual };
        if widths.iter().all(|width| width.is_one() && width.is_constant()) {
            return condition(line);
        }
        let rows = line.independent();
        let (noise, residual) = widened(&rows, &widths);
        let joint = Joint { noise: Some(&noise), ..Joint::linear(&rows.jacobian) };
        condition(LinearReading { joint, mask, residual: &residual })
    }

    /// An iterated update by a sensor on the `inputs`, in a curved space.
    ///
    /// The inputs may move along curves that their own space does not know, as a landmark does when
    /// the heading of its map is corrected. So the iteration runs on the least part that holds them
    /// and is in `X` itself.
    pub(crate) fn iterate_on<P: Space, Y: Space>(
        &mut self,
        stack: &impl Stack,
        inputs: &Vector<usize, P::Dim>,
        &Reader { fit, noise, angles, observation }: &Reader<'_, T, P, Y, F>,
    ) -> Result<Innovation<T, Y::Dim>, Error> {
        let (head, item) = X::ITEMS.unwrap_or((self.size().value(), 1));
        let is_held = |i: &usize| {
            let shares_its_item =
                |&input: &usize| input >= head && (input - head) / item == (i - head) / item;
            *i < head || inputs.iter().any(shares_its_item)
        };
        let held = listed::<_, X::Dim>((0..self.size().value()).filter(is_held), self.size())?;
        let mut places = pool::copy(inputs);
        places.iter_mut().for_each(|input| *input = held.as_slice().partition_point(|i| i < input));

        let fit = &|about: &Belief<T, X, F>| {
            let Linearization { mean, jacobian, remainder, is_sampled } =
                fit(&about.part::<P>(&places)?)?;
            let jacobian = spread_out(&jacobian, &places, about.size());
            Ok(Linearization { mean, jacobian, remainder, is_sampled })
        };
        let reader = Reader { fit, noise, angles, observation };
        let Revision { innovation, applied, .. } =
            take(stack, &mut self.part::<X>(&held)?, &reader)?;
        if applied.is_some() {
            let mut errors = self.errors();
            errors.condition_on_applied(&held, applied, (noise, observation.mask()))?;
            self.commit(self.with_iterated_errors(errors)?);
        }
        Ok(innovation)
    }

    /// Conditions on `line`, whose slope is by the `inputs`.
    pub(crate) fn condition_on<K: Size, M: Size>(
        &mut self,
        inputs: &Vector<usize, K>,
        line: LinearReading<'_, T, K, M>,
    ) -> Result<(), Error> {
        let in_place =
            || F::downdate(&self.uncertainty, inputs, line.joint, line.mask, line.residual);
        let Some(Downdate { columns, shift }) = self.carried.is_none().then(in_place).flatten()
        else {
            let wide = spread_out(line.joint.slope.coefficients(), inputs, self.size());
            let step = self.conditioned(Shared, line.joint.along(&wide), line.mask, line.residual);
            self.commit(step?.0);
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

    /// Conditions on `line`, after which the `inputs` move by `extra` more, and the other states as
    /// the prior regresses them on those.
    #[cold]
    fn condition_beyond<K: Size, M: Size>(
        &mut self,
        inputs: &Vector<usize, K>,
        line: LinearReading<'_, T, K, M>,
        extra: &Vector<T, K>,
    ) -> Result<(), Error> {
        let identity = pool::diagonal(inputs.shape_generic().0, |_| T::one());
        let (picks, mut errors) = (spread_out(&identity, inputs, self.size()), self.errors());
        let root = errors.convert::<WorkingRoot>()?;
        let further = root.conditioned(Shared, Joint::linear(&picks), Mask::Optional, extra)?.0;
        errors.condition_on(inputs, line)?;
        X::Dim::plus(&mut errors.mean.0, further.mean.as_slice());
        self.commit(self.with_errors(errors)?);
        Ok(())
    }
}

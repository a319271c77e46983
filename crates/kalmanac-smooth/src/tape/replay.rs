//! Rebuilds the smoother's links from a tape, when they are wanted.
//!
//! From the first link that needs the augmented filter's coordinates, they are followed to the end.
//! The filtered beliefs were not copied from them, as those of a small state are, so the two agree
//! only to the rounding of a covariance. The smoother divides one by the other only at an update
//! that could not be expressed as a linear reading.
//!
//! The coordinates are checkpointed at every `√k`th of the `k` steps, and recomputed from there in
//! the backward pass. So only about `2 √k` are in memory at once.

use alloc::boxed::Box;
use alloc::vec::Vec;

use kalmanac_core::backend::{
    BeliefParts, Dispatch, Joint, LinearReading, Rest, coordinates, is_plainly_reversible,
};
use kalmanac_core::{Belief, Error, Float, Form, Space};
use kalmanac_math::kernel::Shared;
use kalmanac_math::pool;

use super::{Step, Tape, Transition, Update};
use crate::augmented::Augmented;
use crate::coordinates::Coordinates;
use crate::link::{Link, Way};

/// A forward pass over the first steps of a tape, with checkpoints for the backward pass.
pub struct Replay<'a, T: Float, X: Space, F: Form> {
    tape: &'a Tape<T, X>,
    /// The belief at the start of the tape, and that after each of those steps.
    beliefs: &'a [Belief<T, X, F>],
    /// The number of the first in its trajectory.
    first: usize,
    /// The coordinates of every `stride`th belief.
    checkpoints: Vec<Coordinates<T>>,
    stride: usize,
    /// The coordinates of the last belief.
    pub last: Coordinates<T>,
}

impl<'a, T: Float, X: Space, F: Form> Replay<'a, T, X, F> {
    /// Follows `tape` from `beliefs[first]` to the last of them.
    pub fn new(
        tape: &'a Tape<T, X>,
        beliefs: &'a [Belief<T, X, F>],
        first: usize,
    ) -> Result<Self, Error> {
        let (beliefs, mut followed) = (&beliefs[first..], tape.start.clone());
        let (checkpoints, stride) = (Vec::new(), beliefs.len().isqrt());
        let mut replay =
            Self { tape, beliefs, first, checkpoints, stride, last: Coordinates(None) };
        for k in 0..beliefs.len() - 1 {
            replay.checkpoints.extend((k % stride == 0).then(|| followed.clone()));
            replay.follow(k, &mut followed)?;
        }
        Ok(Self { last: followed, ..replay })
    }

    /// Calls `each(link, k)` from the last link to the first, counted as in the trajectory.
    pub fn backwards(
        mut self,
        mut each: impl FnMut(&Link<T, X>, usize) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut end = self.beliefs.len() - 1;
        while let Some(mut followed) = self.checkpoints.pop() {
            let (start, mut links) = (self.checkpoints.len() * self.stride, Vec::new());
            for k in start..end {
                links.push(self.follow(k, &mut followed)?);
            }
            for (link, k) in links.into_iter().zip(start..end).rev() {
                let (belief, predicted) = (&self.beliefs[k], &self.tape.steps[k].predicted);
                let again = || self.with_joint(k, |joint| Link::again(belief, predicted, joint));
                each(&link.map_or_else(again, Ok)?, self.first + k)?;
            }
            end = start;
        }
        Ok(())
    }

    /// Runs `task` on the prediction of step `k`.
    fn with_joint<R>(
        &self,
        k: usize,
        task: impl FnOnce(Joint<'_, T, X::Dim, X::Dim>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let outcome = match &self.tape.steps[k].motion {
            &Transition::Motion(at) => task(self.tape.motions[at].joint()),
            Transition::Edit(edit) => task(edit.whole(self.beliefs[k].size())?.joint()),
            Transition::Improper(_) => unreachable!("its link was kept"),
        };
        outcome.map_err(|error| error.at_step(self.first + k))
    }

    /// Advances the coordinates of belief `k` to those of the next. Returns the link between the
    /// two, or `None` if the ordinary smoother gain is clearly safe.
    fn follow(&self, k: usize, followed: &mut Coordinates<T>) -> Result<Option<Link<T, X>>, Error> {
        let (step, [belief, next]) = (&self.tape.steps[k], [k, k + 1].map(|k| &self.beliefs[k]));
        if let Transition::Improper(link) = &step.motion {
            followed.0 = None;
            return Ok(Some(link.clone()));
        }
        self.with_joint(k, |joint| {
            let mean = &step.predicted.0;
            let filtered = match followed.0.take() {
                Some(filtered) => filtered,
                None if step.is_plainly_a_line([belief, next], joint) => return Ok(None),
                None => Box::new(Augmented::of(belief)?),
            };
            let mut predicted = Box::new(filtered.time_updated(joint, true)?);
            followed.0 = self.updated(step, (*predicted).clone(), next)?.map(Box::new);
            let scales = joint.scales_by_root(Shared, &filtered.factor());
            predicted.belief_scales = Some(pool::resized(&scales.0));
            let way = Way::Coordinates { filtered, predicted };
            Ok(Some(Link { predicted: pool::copy(mean), way }))
        })
    }

    /// Applies the updates of `step` to the `coordinates` of its prediction, and measures them from
    /// the mean of `belief`. It is `None` if an update could not be expressed as a linear reading.
    fn updated(
        &self,
        step: &Step<T, X>,
        mut coordinates: Augmented<T>,
        belief: &Belief<T, X, F>,
    ) -> Result<Option<Augmented<T>>, Error> {
        let (angles, mut origin) = (belief.angles(), &step.predicted.0);
        for Update { means: [before, after], readings, rest, .. } in &step.updates {
            if matches!(rest, Rest::Unexplained) {
                return Ok(None);
            }
            coordinates.keep_up::<X, F>(angles, [origin, before]);
            for reading in readings {
                let LinearReading { joint, mask, residual } = reading.line(&self.tape.sensors);
                coordinates = coordinates.measurement_updated(joint, mask, residual)?;
            }
            coordinates.keep_up::<X, F>(angles, [before, after]);
            if let Rest::Projection(projection) = rest {
                coordinates.transport(projection);
            }
            origin = after;
        }
        coordinates.keep_up::<X, F>(angles, [origin, belief.mean()]);
        Ok(Some(coordinates))
    }
}

impl<T: Float, X: Space> Step<T, X> {
    /// Whether the prediction from `belief` through `joint` can be divided by, with room to spare.
    fn is_plainly_a_line<F: Form>(
        &self,
        [belief, next]: [&Belief<T, X, F>; 2],
        joint: Joint<'_, T, X::Dim, X::Dim>,
    ) -> bool {
        let is_line = |predicted: &_| {
            let place = coordinates::<T, X>(&self.predicted);
            is_plainly_reversible::<F, _, _, _>(
                Shared,
                (belief.uncertainty(), predicted),
                joint,
                &place,
            ) && !next.may_slip_a_turn(next.mean(), predicted)
        };
        F::HAS_COVARIANCE
            && F::dispatch_time_update(Shared, belief.uncertainty(), &Default::default(), joint)
                .is_ok_and(|change| is_line(&change.uncertainty))
    }
}

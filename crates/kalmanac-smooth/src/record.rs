//! Stores what the smoother needs of a whole run, in little memory.
//!
//! Touching fresh memory costs more than the arithmetic of a small filter. So where a prediction is
//! a Jacobian and noise, only those are noted, and the backward pass makes the [`Link`] from them.
//! A large or changing state goes on a [`Tape`], and has no links until they are wanted.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use kalmanac_core::backend::{
    BeliefParts, Edit, Editor, Failure, IntegrandParts, Joint, Linearization, Listener, Rest,
    Slope, Steps, coordinates, is_plainly_reversible, motion_integrand,
};
use kalmanac_core::nalgebra::Dim;
use kalmanac_core::{
    Belief, Error, Float, Form, Function, GaussianFilter, Moments, Motion, Size, Space,
};
use kalmanac_math::kernel::{Isa, Shared};
use kalmanac_math::pool::Pooled;
use kalmanac_math::{dispatch, rarely};

use crate::augmented::Augmented;
use crate::coordinates::Coordinates;
use crate::journal::Journal;
use crate::link::{Link, Prediction, Way};
use crate::sweep::Sweep;
use crate::tape::{Replay, Tape, can_tape, is_taped};

/// What the smoother needs of every prediction in a run.
#[derive(Clone, Debug)]
pub struct Record<T: Float, X: Space> {
    entries: Vec<Entry<T, X>>,
    whole: Vec<Link<T, X>>,
    journal: Option<Journal<T, X::Dim>>,
    /// The coordinates of the last belief, unless there is a tape.
    pub followed: Coordinates<T>,
    /// The steps after `entries`, once the state is large or has been edited.
    tape: Option<Tape<T, X>>,
}

#[derive(Clone, Debug)]
enum Entry<T: Float, X: Space> {
    /// The link is stored in full, as the next item of `whole`.
    Whole,
    /// The motion is in the journal. `changed` says whether it differed from the one before.
    Noted { predicted: Pooled<X::Point<T>>, changed: bool },
}

impl<T: Float, X: Space> Record<T, X> {
    /// A record of no predictions.
    pub fn new() -> Self {
        let (entries, whole) = (Vec::new(), Vec::new());
        Self { entries, whole, journal: None, followed: Coordinates(None), tape: None }
    }

    /// The number of predictions.
    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len() + self.tape().map_or(0, Tape::len)
    }

    #[inline(always)]
    fn tape(&self) -> Option<&Tape<T, X>> {
        self.tape.as_ref().filter(|_| const { can_tape::<T, X>() })
    }

    /// The tape, which starts here if there is none.
    pub fn start_tape(&mut self) -> &mut Tape<T, X> {
        self.tape.get_or_insert_with(|| Tape::new(Coordinates(self.followed.0.take())))
    }

    /// [`Holder::revise`](kalmanac_core::backend::Holder::revise), for the last `belief`.
    #[inline(always)]
    pub fn revise<F: Form, R, M: Size>(
        &mut self,
        belief: &mut Belief<T, X, F>,
        update: impl FnOnce(&mut Belief<T, X, F>) -> Result<R, Error>,
        account: impl FnOnce(&R, Listener<'_, T, X, F, M>) -> Result<Rest<T, X::Dim>, Error>,
    ) -> Result<R, Error> {
        if const { can_tape::<T, X>() }
            && let Some(tape) = &mut self.tape
        {
            return tape.revise(belief, update, account);
        }
        self.followed.revise(belief, update, account)
    }

    /// Records an `edit` of the last `belief`, and returns the next.
    pub fn edit<F: Form, K: Size, M: Size>(
        &mut self,
        belief: &Belief<T, X, F>,
        edit: Edit<'_, T, X, K, M>,
    ) -> Result<Belief<T, X, F>, Error> {
        if const { can_tape::<T, X>() } && !edit.is_improper(belief) {
            let (detached, mut next) = (edit.detached(), belief.clone());
            next.edit(|_| Ok(edit))?;
            self.start_tape().push_edit(detached);
            return Ok(next);
        }
        let (next, link) = Link::of_edit((belief, &mut self.followed), &edit)?;
        match &mut self.tape {
            Some(tape) => tape.push_improper(link),
            None => self.push(link),
        }
        Ok(next)
    }

    /// Puts a prediction from `belief` on the tape, and returns it.
    #[inline(never)]
    fn tape_motion<F: Form>(
        &mut self,
        belief: &Belief<T, X, F>,
        prediction @ Prediction { mean, joint, .. }: Prediction<'_, T, X>,
    ) -> Result<Belief<T, X, F>, Error> {
        if prediction.is_improper() {
            let (next, link) = Link::across_improper((belief, &mut Coordinates(None)), prediction)?;
            self.start_tape().push_improper(link);
            return Ok(next);
        }
        let (next, sampled) = (belief.time_updated(Shared, mean, joint)?, prediction.sampled()?);
        let line = sampled.as_ref().map_or(joint, |line| joint.along(&line.jacobian));
        self.start_tape().push_motion(mean, line);
        Ok(belief.adopt(next))
    }

    /// Reserves memory for this many more `steps`, if it can be allocated.
    pub fn reserve(&mut self, steps: usize) {
        let _ = self.entries.try_reserve_exact(steps);
    }

    /// Records the prediction from the last of `beliefs`, and adds it to them.
    #[inline]
    pub fn predict<G: Function<T, Input = X, Output = X>, F: Form>(
        &mut self,
        filter: &impl GaussianFilter<T, G>,
        beliefs: &mut Vec<Belief<T, X, F>>,
        motion: &Motion<T, G>,
    ) -> Result<(), Error> {
        dispatch!(T, X::Dim, X::Dim, |isa| self.integrate(isa, filter, beliefs, motion))
    }

    #[inline(always)]
    fn integrate<K: Isa, G: Function<T, Input = X, Output = X>, F: Form>(
        &mut self,
        isa: K,
        filter: &impl GaussianFilter<T, G>,
        beliefs: &mut Vec<Belief<T, X, F>>,
        motion: &Motion<T, G>,
    ) -> Result<(), Failure<K>> {
        let next = {
            let belief = &beliefs[self.len()];
            let mut room = None;
            let integrand = motion_integrand(isa, filter, belief, motion, &mut room)?;
            let moments = filter.moments(&integrand)?;
            let (mean, joint) = (moments.mean(), moments.joint(Some(integrand.noise())));
            let line = &|| Linearization::of(&moments, &integrand);
            let prediction = || Prediction { mean, joint, line: Some(line) };
            let next = if const { can_tape::<T, X>() }
                && (self.tape.is_some() || is_taped::<T, X>(belief.size().value()))
            {
                Some(self.tape_motion(belief, prediction())?)
            } else {
                self.note(isa, belief, mean, joint)?
            };
            match next {
                Some(next) => next,
                None => {
                    // Such a prediction is nearly always noted above, so building the full link is
                    // marked as rare and kept off the fast path.
                    if moments.is_always_a_line() && const { T::NATIVE && F::HAS_COVARIANCE } {
                        rarely!(K);
                    }
                    let (next, link) =
                        Link::of_prediction(isa, (belief, &mut self.followed), prediction())?;
                    self.push(link);
                    next
                }
            }
        };
        beliefs.push(next);
        Ok(())
    }

    /// Predicts and notes the motion in the journal, or returns `None` if it needs a full link.
    #[inline(always)]
    fn note<K: Isa, F: Form>(
        &mut self,
        isa: K,
        belief: &Belief<T, X, F>,
        mean: &X::Point<T>,
        joint: Joint<'_, T, X::Dim, X::Dim>,
    ) -> Result<Option<Belief<T, X, F>>, Failure<K>> {
        // Dual numbers compare by their values alone.
        let (Slope::ByState { jacobian, .. }, None, Some(noise), true) =
            (joint.slope, joint.remainder, joint.noise, T::NATIVE && F::HAS_COVARIANCE)
        else {
            return Ok(None);
        };
        // An improper edit may have changed the size since the journal began.
        let fits = self.journal.as_ref().is_none_or(|journal| journal.size() == jacobian.nrows());
        if fits && self.followed.0.is_none() {
            let next = belief.time_updated(isa, mean, joint)?;
            let (spreads, place) =
                ((belief.uncertainty(), &next.uncertainty.0), coordinates::<T, X>(mean));
            if is_plainly_reversible::<F, _, _, _>(isa, spreads, joint, &place)
                && !belief.may_slip_a_turn(&next.mean, &next.uncertainty)
            {
                let journal = self.journal.get_or_insert_with(|| Journal::new(jacobian, noise));
                let changed = journal.note(jacobian, noise);
                self.entries.push(Entry::Noted { predicted: next.mean.clone(), changed });
                return Ok(Some(belief.adopt(next)));
            }
        }
        rarely!(K);
        Ok(None)
    }

    /// Records a prediction by its whole link.
    #[inline]
    pub fn push(&mut self, link: Link<T, X>) {
        if self.whole.is_empty() {
            let _ = self.whole.try_reserve_exact(self.entries.capacity() - self.entries.len());
        }
        self.whole.push(link);
        self.entries.push(Entry::Whole);
    }

    /// Takes back the last prediction.
    pub fn pop(&mut self) {
        if let Some(tape) = &mut self.tape {
            tape.pop();
            if let Some(empty) = self.tape.take_if(|tape| tape.len() == 0) {
                self.followed = empty.start;
            }
            return;
        }
        let whole = match (self.entries.pop(), &mut self.journal) {
            (Some(Entry::Whole), _) => self.whole.pop(),
            (Some(Entry::Noted { changed: true, .. }), Some(journal)) => {
                journal.undo();
                None
            }
            _ => None,
        };
        self.followed.0 = match whole {
            Some(Link { way: Way::Coordinates { filtered, .. }, .. }) => {
                Some(filtered).filter(|it| it.is_linked())
            }
            _ => None,
        };
    }

    /// Smooths `beliefs`, which are the filtered beliefs of this record.
    pub fn smooth<F: Form>(
        &self,
        beliefs: &[Belief<T, X, F>],
    ) -> Result<Vec<Belief<T, X, F>>, Error> {
        let mut smoothed = VecDeque::with_capacity(beliefs.len());
        smoothed.extend(beliefs.last().cloned());
        let mut start = None;
        if const { can_tape::<T, X>() }
            && let Some(adjoint) = self.tape().and_then(|tape| tape.smooth(beliefs, &mut smoothed))
        {
            // The links go on from where the adjoint stopped, unless some states are unknown there.
            let mut way = self.way_back(&beliefs[..=beliefs.len() - smoothed.len()])?;
            let last = way.last().0.as_deref();
            if last.is_some_and(Augmented::has_coefficients) {
                smoothed.drain(..smoothed.len() - 1);
            } else {
                let linked = last.filter(|last| last.is_linked());
                way.sweep.next = linked.map(|last| last.given_adjoint(&adjoint));
                start = Some(way);
            }
        }
        start.map_or_else(|| self.way_back(beliefs), Ok)?.each(|sweep, link, k| {
            let belief = sweep.step(link, &beliefs[k], &smoothed[0]);
            smoothed.push_front(belief.map_err(|error| error.at_step(k))?);
            Ok(())
        })?;
        Ok(smoothed.into())
    }

    /// Starts a backward pass from the last of `beliefs`. They may stop short of the end of the
    /// tape.
    #[inline]
    pub fn way_back<'a, F: Form>(
        &'a self,
        beliefs: &'a [Belief<T, X, F>],
    ) -> Result<WayBack<'a, T, X, F>, Error> {
        let mut way = WayBack { record: self, beliefs, replay: None, sweep: Sweep { next: None } };
        if const { can_tape::<T, X>() }
            && let Some(tape) = &self.tape
        {
            way.replay = Some(Replay::new(tape, beliefs, self.entries.len())?);
        }
        way.sweep = Sweep::from(way.last());
        Ok(way)
    }
}

/// The links of a record, from the last to the first.
pub struct WayBack<'a, T: Float, X: Space, F: Form> {
    record: &'a Record<T, X>,
    beliefs: &'a [Belief<T, X, F>],
    replay: Option<Replay<'a, T, X, F>>,
    /// The sweep, at the last belief.
    pub sweep: Sweep<T>,
}

impl<T: Float, X: Space, F: Form> WayBack<'_, T, X, F> {
    /// The coordinates of the last belief.
    fn last(&self) -> &Coordinates<T> {
        self.replay.as_ref().map_or(&self.record.followed, |replay| &replay.last)
    }

    /// Calls `each(sweep, link, k)` for each link. Link `k` leads back to belief `k`.
    #[inline]
    pub fn each(
        self,
        mut each: impl FnMut(&mut Sweep<T>, &Link<T, X>, usize) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Self { record, beliefs, replay, mut sweep } = self;
        if const { can_tape::<T, X>() }
            && let Some(replay) = replay
        {
            replay.backwards(|link, k| each(&mut sweep, link, k))?;
        }
        let (mut whole, mut motions) =
            (record.whole.len(), record.journal.as_ref().map(Journal::rewind));
        for (k, entry) in record.entries.iter().enumerate().rev() {
            let (Entry::Noted { predicted, changed }, Some(motions)) = (entry, &mut motions) else {
                whole -= 1;
                each(&mut sweep, &record.whole[whole], k)?;
                continue;
            };
            let link = Link::again(&beliefs[k], predicted, motions.motion());
            // No coordinates were followed into this step or out of it.
            each(&mut sweep, link.as_ref().map_err(|error| error.clone().at_step(k))?, k)?;
            if *changed {
                motions.undo();
            }
        }
        Ok(())
    }
}

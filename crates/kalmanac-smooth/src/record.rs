//! The links of a whole run, in little memory.
//!
//! Fresh pages cost more than the arithmetic of a small filter. So where a prediction is a Jacobian
//! and noise, only those are noted, and the backward pass makes the link from them.

use alloc::vec::Vec;

use kalmanac_core::backend::{
    BeliefParts, Failure, IntegrandParts, Joint, Slope, Steps, coordinates, is_plainly_reversible,
    motion_integrand,
};
use kalmanac_core::{Belief, Error, Float, Form, Function, GaussianFilter, Moments, Motion, Space};
use kalmanac_math::kernel::Isa;
use kalmanac_math::pool::Pooled;
use kalmanac_math::{dispatch, rarely};

use crate::Link;
use crate::journal::Journal;
use crate::sweep::Sweep;

/// The way back from each prediction.
#[derive(Clone, Debug)]
pub struct Record<T: Float, X: Space> {
    entries: Vec<Entry<T, X>>,
    whole: Vec<Link<T, X>>,
    journal: Option<Journal<T, X::Dim>>,
}

#[derive(Clone, Debug)]
enum Entry<T: Float, X: Space> {
    /// Its link is the next of the whole ones.
    Whole,
    /// Its motion is in the journal, where it may have made a change.
    Noted { predicted: Pooled<X::Point<T>>, changed: bool },
}

impl<T: Float, X: Space> Record<T, X> {
    /// A record of no predictions.
    pub fn new() -> Self {
        Self { entries: Vec::new(), whole: Vec::new(), journal: None }
    }

    /// The number of predictions.
    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Makes room for more, if there is any.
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
            match self.note(isa, belief, mean, joint)? {
                Some(next) => next,
                None => {
                    // It would have been noted. Saying so spares the compiler the whole link.
                    if moments.is_always_a_line() && const { T::NATIVE && !F::INVERSE } {
                        rarely!(K);
                    }
                    let (next, link) = Link::of_moments(isa, belief, mean, joint)?;
                    self.push(link);
                    next
                }
            }
        };
        beliefs.push(next);
        Ok(())
    }

    /// The prediction, if the journal can hold it.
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
            (joint.slope, joint.remainder, joint.noise, T::NATIVE && !F::INVERSE)
        else {
            return Ok(None);
        };
        // `belief_mut` lets a belief be replaced by one of another run-time size.
        let fits = self.journal.as_ref().is_none_or(|journal| journal.size() == jacobian.nrows());
        if fits && belief.augmented().is_none() {
            let next = belief.time_updated(isa, mean, joint)?;
            let (spreads, place) =
                ((belief.uncertainty(), &next.uncertainty.0), coordinates::<T, X>(mean));
            if is_plainly_reversible::<F, _, _, _>(isa, spreads, joint, &place)
                && !belief.may_slip_a_turn(&next.uncertainty)
            {
                let journal = self.journal.get_or_insert_with(|| Journal::new(jacobian, noise));
                let changed = journal.note(jacobian, noise);
                self.entries.push(Entry::Noted { predicted: next.mean.clone(), changed });
                return Ok(Some(belief.successor(next)));
            }
        }
        rarely!(K);
        Ok(None)
    }

    /// Records a prediction by its whole link.
    #[inline]
    pub fn push(&mut self, link: Link<T, X>) {
        if self.whole.is_empty() {
            let _ = self.whole.try_reserve_exact(self.entries.capacity() - self.len());
        }
        self.whole.push(link);
        self.entries.push(Entry::Whole);
    }

    /// Takes back the last prediction, and returns its link if that was whole.
    pub fn pop(&mut self) -> Option<Link<T, X>> {
        match (self.entries.pop()?, &mut self.journal) {
            (Entry::Whole, _) => return self.whole.pop(),
            (Entry::Noted { changed: true, .. }, Some(journal)) => journal.undo(),
            _ => {}
        }
        None
    }

    /// Calls `each(sweep, link, k)` from the last link to the first. Link `k` leads back to
    /// `beliefs[k]`.
    #[inline]
    pub fn backwards<F: Form>(
        &self,
        beliefs: &[Belief<T, X, F>],
        each: impl for<'a> FnMut(&mut Sweep<'a, T>, &'a Link<T, X>, usize) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.backwards_from(Sweep::from(&beliefs[self.len()]), beliefs, each)
    }

    /// As `backwards`, with `sweep` for what the last belief carries.
    #[inline]
    pub fn backwards_from<'s, F: Form>(
        &'s self,
        mut sweep: Sweep<'s, T>,
        beliefs: &[Belief<T, X, F>],
        mut each: impl for<'a> FnMut(&mut Sweep<'a, T>, &'a Link<T, X>, usize) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (mut whole, mut motions) =
            (self.whole.len(), self.journal.as_ref().map(Journal::rewind));
        for (k, entry) in self.entries.iter().enumerate().rev() {
            beliefs[k + 1].check_unedited().map_err(|error| error.at_step(k + 1))?;
            let (Entry::Noted { predicted, changed }, Some(motions)) = (entry, &mut motions) else {
                whole -= 1;
                each(&mut sweep, &self.whole[whole], k)?;
                continue;
            };
            let link = Link::again(&beliefs[k], predicted, motions.motion());
            // A line needs nothing of the sweep, and leaves it nothing.
            sweep = Sweep::afresh();
            each(
                &mut Sweep::afresh(),
                link.as_ref().map_err(|error| error.clone().at_step(k))?,
                k,
            )?;
            if *changed {
                motions.undo();
            }
        }
        Ok(())
    }
}

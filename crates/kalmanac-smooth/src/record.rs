//! The links of a whole run, in little memory.
//!
//! Fresh pages cost more than the arithmetic of a small filter. So where a prediction is a Jacobian
//! and noise, only those are noted, and the backward pass makes the link from them.

use alloc::vec::Vec;

use kalmanac_core::backend::{
    BeliefParts, Failure, IntegrandParts, Joint, Linearization, Slope, Steps, coordinates,
    is_plainly_reversible, motion_integrand,
};
use kalmanac_core::{Belief, Error, Float, Form, Function, GaussianFilter, Moments, Motion, Space};
use kalmanac_math::kernel::Isa;
use kalmanac_math::pool::Pooled;
use kalmanac_math::{dispatch, rarely};

use crate::coordinates::Coordinates;
use crate::journal::Journal;
use crate::link::{Link, Prediction, Way};
use crate::sweep::Sweep;

/// The way back from each prediction.
#[derive(Clone, Debug)]
pub struct Record<T: Float, X: Space> {
    entries: Vec<Entry<T, X>>,
    whole: Vec<Link<T, X>>,
    journal: Option<Journal<T, X::Dim>>,
    /// Those of the last belief.
    pub followed: Coordinates<T>,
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
        Self { entries: Vec::new(), whole: Vec::new(), journal: None, followed: Coordinates(None) }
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
                    if moments.is_always_a_line() && const { T::NATIVE && F::HAS_COVARIANCE } {
                        rarely!(K);
                    }
                    let line = &|| Linearization::of(&moments, &integrand);
                    let (next, link) = Link::of_prediction(
                        isa,
                        (belief, &mut self.followed),
                        Prediction { mean, joint, line: Some(line) },
                    )?;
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
            (joint.slope, joint.remainder, joint.noise, T::NATIVE && F::HAS_COVARIANCE)
        else {
            return Ok(None);
        };
        // The state may have grown or shrunk since the journal began.
        let fits = self.journal.as_ref().is_none_or(|journal| journal.size() == jacobian.nrows());
        if fits && self.followed.0.is_none() {
            let next = belief.time_updated(isa, mean, joint)?;
            let (spreads, place) =
                ((belief.uncertainty(), &next.uncertainty.0), coordinates::<T, X>(mean));
            if is_plainly_reversible::<F, _, _, _>(isa, spreads, joint, &place)
                && !belief.may_slip_a_turn(&next.uncertainty)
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
            let _ = self.whole.try_reserve_exact(self.entries.capacity() - self.len());
        }
        self.whole.push(link);
        self.entries.push(Entry::Whole);
    }

    /// Takes back the last prediction.
    pub fn pop(&mut self) {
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

    /// Calls `each(sweep, link, k)` from the last link to the first. Link `k` leads back to
    /// `beliefs[k]`.
    #[inline]
    pub fn backwards<F: Form>(
        &self,
        beliefs: &[Belief<T, X, F>],
        each: impl FnMut(&mut Sweep<T>, &Link<T, X>, usize) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.backwards_from(Sweep::from(&self.followed), beliefs, each)
    }

    /// Calls `each` as [`backwards`](Self::backwards) does, with a `sweep` that has been started.
    #[inline]
    pub fn backwards_from<F: Form>(
        &self,
        mut sweep: Sweep<T>,
        beliefs: &[Belief<T, X, F>],
        mut each: impl FnMut(&mut Sweep<T>, &Link<T, X>, usize) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (mut whole, mut motions) =
            (self.whole.len(), self.journal.as_ref().map(Journal::rewind));
        for (k, entry) in self.entries.iter().enumerate().rev() {
            let (Entry::Noted { predicted, changed }, Some(motions)) = (entry, &mut motions) else {
                whole -= 1;
                each(&mut sweep, &self.whole[whole], k)?;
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

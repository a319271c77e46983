//! The fixed-lag smoother, which smooths online a set number of steps behind the filter.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use kalmanac_core::backend::{Edit, Editor, Holder, Listener, Rest, check};
use kalmanac_core::{Belief, Error, Float, Form, Function, GaussianFilter, Motion, Size, Space};

use crate::coordinates::Coordinates;
use crate::link::Link;
use crate::sweep::Sweep;

/// A smoother that runs `lag` steps behind the filter, in memory and time per step set by the lag.
///
/// Its estimates are exactly those of smoothing the series so far. As with a
/// [`Trajectory`](crate::Trajectory), predict through it, and give it to any update in place of a
/// belief.
#[derive(Clone, Debug)]
pub struct FixedLag<T: Float, X: Space, F: Form> {
    lag: usize,
    step: usize,
    past: VecDeque<(Belief<T, X, F>, Link<T, X>)>,
    belief: Belief<T, X, F>,
    followed: Coordinates<T>,
}

impl<T: Float, X: Space, F: Form> FixedLag<T, X, F> {
    /// The longest lag.
    pub const MAX_LAG: usize = 1_000_000;

    /// A smoother that starts at `prior`. With `lag` zero it is the filter.
    ///
    /// # Errors
    /// If `lag` is above [`MAX_LAG`](Self::MAX_LAG).
    pub fn new(prior: Belief<T, X, F>, lag: usize) -> Result<Self, Error> {
        check::at_most("the lag", lag, Self::MAX_LAG)?;
        Ok(Self { lag, step: 0, past: VecDeque::new(), belief: prior, followed: Coordinates(None) })
    }

    /// Predicts the next state with `filter` and `motion`, which starts a new step.
    ///
    /// # Errors
    /// As [`FilterExt::predict`](kalmanac_core::FilterExt::predict), in an [`Error::AtStep`].
    /// Nothing has then changed.
    pub fn predict<G: Function<T, Input = X, Output = X>>(
        &mut self,
        filter: &impl GaussianFilter<T, G>,
        motion: &Motion<T, G>,
    ) -> Result<(), Error> {
        let step = Link::predict(filter, (&self.belief, &mut self.followed), motion);
        self.open(step)
    }

    /// Opens the next step, if it could be made.
    fn open(&mut self, step: Result<(Belief<T, X, F>, Link<T, X>), Error>) -> Result<(), Error> {
        let (next, link) = step.map_err(|error| error.at_step(self.step + 1))?;
        self.past.push_back((core::mem::replace(&mut self.belief, next), link));
        if self.past.len() > self.lag {
            self.past.pop_front();
        }
        self.step += 1;
        Ok(())
    }

    /// The current, filtered belief.
    pub fn belief(&self) -> &Belief<T, X, F> {
        &self.belief
    }

    /// The smoothed state `lag` steps ago, given every reading so far, or `None` until there have
    /// been `lag` steps. Each prediction is a step, and so is each
    /// [change](kalmanac_core::Changeable).
    ///
    /// # Errors
    /// As [`Trajectory::smooth`](crate::Trajectory::smooth).
    pub fn lagged(&self) -> Result<Option<Belief<T, X, F>>, Error> {
        (self.past.len() == self.lag).then(|| self.sweep(|_| {})).transpose()
    }

    /// The smoothed states after the [`lagged`](Self::lagged) one, oldest first. Call this at the
    /// end of a series for the estimates that `lagged` has not yet reached.
    ///
    /// # Errors
    /// As [`Trajectory::smooth`](crate::Trajectory::smooth).
    pub fn pending(&self) -> Result<Vec<Belief<T, X, F>>, Error> {
        let mut recent = Vec::with_capacity(self.past.len() + 1);
        let oldest = self.sweep(|belief| recent.push(belief))?;
        recent.extend((self.past.len() < self.lag).then_some(oldest));
        recent.reverse();
        Ok(recent)
    }

    /// Smooths back to the oldest state, handing each later one to `visit` on the way.
    fn sweep(&self, mut visit: impl FnMut(Belief<T, X, F>)) -> Result<Belief<T, X, F>, Error> {
        let mut sweep = Sweep::from(&self.followed);
        self.past.iter().rev().zip(1..).try_fold(
            self.belief.clone(),
            |next, ((filtered, link), age)| {
                let smoothed = sweep.step(link, filtered, &next);
                visit(next);
                smoothed.map_err(|error| error.at_step(self.step - age))
            },
        )
    }
}

impl<T: Float, X: Space, F: Form> Holder<T, X, F> for FixedLag<T, X, F> {
    const RECORDS: bool = true;

    #[inline(always)]
    fn held(&self) -> &Belief<T, X, F> {
        self.belief()
    }

    #[inline(always)]
    fn revise<R, M: Size>(
        &mut self,
        update: impl FnOnce(&mut Belief<T, X, F>) -> Result<R, Error>,
        account: impl Fn(&R, Listener<'_, T, X, F, M>) -> Result<Rest<T, X::Dim>, Error>,
    ) -> Result<R, Error> {
        self.followed.revise(&mut self.belief, update, account)
    }
}

impl<T: Float, X: Space, F: Form> Editor<T, X, F> for FixedLag<T, X, F> {
    fn edit<'a, K: Size, M: Size>(
        &mut self,
        plan: impl FnOnce(&Belief<T, X, F>) -> Result<Edit<'a, T, X, K, M>, Error>,
    ) -> Result<(), Error> {
        let current = (&self.belief, &mut self.followed);
        let step = plan(&self.belief).and_then(|edit| Link::of_edit(current, &edit));
        self.open(step)
    }
}

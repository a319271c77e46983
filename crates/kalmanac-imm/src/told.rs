//! Updating the filter inside an `ImmTrajectory`, so that each update is recorded.

use alloc::vec::Vec;
use core::ops::Deref;

use kalmanac_core::{Belief, Error, Float, Form, Innovation, Matrix, Size, Space};
use kalmanac_smooth::Trajectory;

use crate::Imm;

/// A handle for updating the filter of an [`ImmTrajectory`](crate::ImmTrajectory). Each closure
/// gets its mode's trajectory in place of a belief, so whatever it does there is recorded. The
/// handle derefs to the [`Imm`].
#[derive(Debug)]
pub struct ImmMut<'a, T: Float, X: Space, F: Form> {
    pub(crate) filter: &'a mut Imm<T, X, F>,
    /// Each mode's record since the modes were last mixed.
    pub(crate) tracks: &'a mut Vec<Trajectory<T, X, F>>,
}

impl<T: Float, X: Space, F: Form> ImmMut<'_, T, X, F> {
    /// Calls `update(mode, record)` for each mode, and updates the mode probabilities from the
    /// innovations that it returns. Returns the log-likelihood of the reading.
    ///
    /// # Errors
    /// As [`Imm::update`].
    pub fn update<M: Size>(
        &mut self,
        mut update: impl FnMut(usize, &mut Trajectory<T, X, F>) -> Result<Innovation<T, M>, Error>,
    ) -> Result<T, Error> {
        self.on_copies(|filter, tracks| {
            filter.update(|mode, belief| told(mode, belief, tracks, &mut update))
        })
    }

    /// Calls `update(mode, record)` for each mode, and updates the mode probabilities from the
    /// log-likelihoods that it returns. Returns the log-likelihood of the reading.
    ///
    /// # Errors
    /// As [`Imm::weigh`].
    pub fn weigh(
        &mut self,
        mut update: impl FnMut(usize, &mut Trajectory<T, X, F>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.on_copies(|filter, tracks| {
            filter.weigh(|mode, belief| told(mode, belief, tracks, &mut update))
        })
    }

    /// Calls `change(mode, record)` for each mode, without mixing the modes or changing their
    /// probabilities.
    ///
    /// # Errors
    /// As [`Imm::apply`].
    pub fn apply<R>(
        &mut self,
        mut change: impl FnMut(usize, &mut Trajectory<T, X, F>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        self.on_copies(|filter, tracks| {
            filter.apply(|mode, belief| told(mode, belief, tracks, &mut change))
        })
    }

    /// Runs `step` on copies of the records, and keeps those if it succeeds.
    fn on_copies<R>(
        &mut self,
        step: impl FnOnce(&mut Imm<T, X, F>, &mut [Trajectory<T, X, F>]) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let mut tracks = self.tracks.clone();
        let outcome = step(self.filter, &mut tracks)?;
        *self.tracks = tracks;
        Ok(outcome)
    }

    /// Sets the transition matrix for the predictions from here on.
    ///
    /// # Errors
    /// As [`Imm::set_transition`].
    pub fn set_transition<K: Size>(&mut self, transition: &Matrix<T, K, K>) -> Result<(), Error> {
        self.filter.set_transition(transition)
    }
}

/// Runs `update` on the record of `mode`, and makes `belief` its result.
fn told<T: Float, X: Space, F: Form, R>(
    mode: usize,
    belief: &mut Belief<T, X, F>,
    tracks: &mut [Trajectory<T, X, F>],
    update: impl FnOnce(usize, &mut Trajectory<T, X, F>) -> Result<R, Error>,
) -> Result<R, Error> {
    let outcome = update(mode, &mut tracks[mode])?;
    belief.clone_from(tracks[mode].belief());
    Ok(outcome)
}

impl<T: Float, X: Space, F: Form> Deref for ImmMut<'_, T, X, F> {
    type Target = Imm<T, X, F>;

    fn deref(&self) -> &Self::Target {
        self.filter
    }
}

//! The IMM smoother: recording a run, and the backward pass over it.

use alloc::vec::Vec;

use kalmanac_core::backend::check;
use kalmanac_core::backend::mixture::{average, log_sum, merge, weigh};
use kalmanac_core::nalgebra::DMatrix;
use kalmanac_core::{Belief, Changeable, Error, Float, Form, Space};
use kalmanac_smooth::Trajectory;

use crate::filter::Modes;
use crate::hindsight::{Hindsight, Smoothed};
use crate::{Imm, ImmMut};

/// The record of an [`Imm`] run, which can be smoothed afterwards. Predict with this type's
/// `predict`, and update through [`current_mut`](Self::current_mut).
#[derive(Clone, Debug)]
pub struct ImmTrajectory<T: Float, X: Space, F: Form> {
    current: Imm<T, X, F>,
    past: Vec<Past<T, X, F>>,
    /// Each mode's record before the first prediction, which no smoothing goes back through.
    opening: Vec<Trajectory<T, X, F>>,
}

/// A step before the current one.
#[derive(Clone, Debug)]
struct Past<T: Float, X: Space, F: Form> {
    filtered: Modes<T, X, F>,
    /// The logarithm of the mode transition matrix from this step to the next.
    log_transition: DMatrix<T>,
    /// Each mode's prediction from their mixture, and its updates.
    tracks: Vec<Trajectory<T, X, F>>,
}

impl<T: Float, X: Space, F: Form> ImmTrajectory<T, X, F> {
    /// A record that starts at `prior`.
    pub fn new(prior: Imm<T, X, F>) -> Self {
        let opening = prior.mode_beliefs().iter().cloned().map(Trajectory::new).collect();
        Self { current: prior, past: Vec::new(), opening }
    }

    /// Mixes and predicts the modes as [`Imm::predict`] does, and records the step. The closure
    /// gets each mode's trajectory in place of a belief, and must predict through that.
    ///
    /// # Errors
    /// The first error that `predict` returns, or if the modes come to differ in their size or
    /// angles.
    pub fn predict(
        &mut self,
        mut predict: impl FnMut(usize, &mut Trajectory<T, X, F>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (filtered, mut tracks) = (self.current.modes.clone(), Vec::new());
        let outcome = self.current.predict(|mode, belief| {
            let mut track = Trajectory::new(belief.clone());
            predict(mode, &mut track)?;
            *belief = track.belief().clone();
            tracks.push(track);
            Ok(())
        });
        outcome.map_err(|error| without_step(error).at_step(self.past.len() + 1))?;
        let log_transition = self.current.log_transition.clone();
        self.past.push(Past { filtered, log_transition, tracks });
        Ok(())
    }

    /// The filter at the latest step.
    pub fn current(&self) -> &Imm<T, X, F> {
        &self.current
    }

    /// A handle through which to update the filter at the latest step, so that the updates are
    /// recorded.
    pub fn current_mut(&mut self) -> ImmMut<'_, T, X, F> {
        let tracks = self.past.last_mut().map_or(&mut self.opening, |past| &mut past.tracks);
        ImmMut { filter: &mut self.current, tracks }
    }

    /// Smooths the run: returns the mode beliefs and probabilities at every step, given every
    /// reading, starting with `x₀`.
    ///
    /// Each mode is smoothed back through its own prediction. The information that this adds to the
    /// mode's mixed prior is then treated as a reading, which updates and weighs each earlier mode.
    /// Like the filter, the smoother is exact only if the modes never switch or do not differ, and
    /// it cannot recover a history that the filter's merging lost.
    ///
    /// # Errors
    /// As [`Trajectory::smooth`].
    pub fn smooth(&self) -> Result<Vec<Imm<T, X, F>>, Error> {
        let mut smoothed = alloc::vec![self.current.clone()];
        let mut later = Backward {
            modes: self.current.modes.clone(),
            within: self.current.modes.beliefs.clone(),
        };
        for (k, past) in self.past.iter().enumerate().rev() {
            later = past.step_back(&later).map_err(|error| error.at_step(k))?;
            smoothed.push(Imm::from_parts(past.log_transition.clone(), later.modes.clone()));
        }
        smoothed.reverse();
        Ok(smoothed)
    }
}

impl<T: Float, X: Space, F: Form> Past<T, X, F> {
    /// Smooths this step from the next. With `i` the mode of this step, `j` that of the next and
    /// `Y` every reading:
    ///
    /// ```text
    /// P(i | Y)    = Σⱼ P(i | j, Y) P(j | Y)
    /// p(x | i, Y) = Σⱼ P(j | i, Y) p(x | i, j, Y)
    /// ```
    fn step_back(&self, later: &Backward<T, X, F>) -> Result<Backward<T, X, F>, Error> {
        let (Self { filtered, tracks, .. }, count) = (self, later.within.len());
        check::size("the list of modes", count, tracks.len())?;
        let mut pairs = Vec::new();
        for (to, track) in tracks.iter().enumerate() {
            let back = |belief: &Belief<T, X, F>| {
                let mut track = track.clone();
                track.update_to(belief.clone())?;
                track.smooth().map(|mut beliefs| beliefs.swap_remove(0))
            };
            let log_probability = later.modes.log_probabilities[to];
            if log_probability.is_finite() {
                let start = Smoothed {
                    whole: back(&later.modes.beliefs[to]).map_err(without_step)?,
                    within: back(&later.within[to]).map_err(without_step)?,
                };
                pairs.extend(self.origins(to, log_probability, &start)?);
            }
        }

        let mut now = Backward { modes: filtered.clone(), within: filtered.beliefs.clone() };
        for from in 0..count {
            let (weights, (whole, within)): (Vec<_>, (Vec<_>, Vec<_>)) = pairs
                .extract_if(.., |pair| pair.from == from)
                .map(|pair| (pair.log_probability, (pair.state.whole, pair.state.within)))
                .unzip();
            let total = log_sum(weights.iter().copied());
            now.modes.log_probabilities[from] = total;
            // A mode that cannot have been in force keeps its filtered belief.
            if total.is_finite() {
                now.modes.beliefs[from] = merge(&whole, |to| weights[to] - total)?;
                now.within[from] = average(&within, |to| weights[to] - total)?;
            }
        }
        Ok(now)
    }

    /// Divides the smoothed probability of mode `to` among the modes that lead to it, where `start`
    /// is its smoothed mixed prior. With `ℓ` the likelihood of the later readings, and `y` the
    /// readings so far:
    ///
    /// ```text
    /// P(i | j, Y) p(x | i, j, Y)  ∝  P(j | i) P(i | y) p(x | i, y) ℓⱼ(x)
    /// ```
    fn origins(
        &self,
        to: usize,
        log_probability: T,
        start: &Smoothed<T, X, F>,
    ) -> Result<Vec<Pair<T, X, F>>, Error> {
        let Modes { beliefs, log_probabilities } = &self.filtered;
        let flow = |from: usize| log_probabilities[from] + self.log_transition[(from, to)];
        let origins = (0..beliefs.len()).filter(|&from| flow(from).is_finite());
        let inflow = log_sum(origins.clone().map(flow));
        let mixed = merge(beliefs, |from| flow(from) - inflow)?;

        // If all the origins equal their mixture, later readings cannot tell them apart, so skip
        // the equivalent reading and its rank decisions.
        let alike = T::NATIVE && origins.clone().all(|from| beliefs[from] == mixed);
        let hindsight = (!alike).then(|| Hindsight::new(&mixed, start)).transpose()?;
        let update = |from: usize| match &hindsight {
            Some(hindsight) => hindsight.update(&beliefs[from]),
            None => Ok((T::zero(), start.clone())),
        };
        let origins = Vec::from_iter(origins);
        let (mut shares, states): (Vec<_>, Vec<_>) =
            origins.iter().map(|&from| update(from)).collect::<Result<_, _>>()?;
        weigh(&mut shares, |i| flow(origins[i]))?;
        let pair =
            |((from, share), state)| Pair { from, log_probability: log_probability + share, state };
        Ok(origins.into_iter().zip(shares).zip(states).map(pair).collect())
    }
}

/// What the backward pass carries: the smoothed modes, and the [`Smoothed::within`] of each.
struct Backward<T: Float, X: Space, F: Form> {
    modes: Modes<T, X, F>,
    within: Vec<Belief<T, X, F>>,
}

/// A mode followed by another: how probable that is given every reading, and the state if so.
struct Pair<T: Float, X: Space, F: Form> {
    from: usize,
    log_probability: T,
    state: Smoothed<T, X, F>,
}

/// Strips the step number from an error, since a mode's own trajectory counts steps from its own
/// start.
fn without_step(error: Error) -> Error {
    if let Error::AtStep { cause, .. } = error { *cause } else { error }
}

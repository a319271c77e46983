//! The backward recursion.

use alloc::vec::Vec;

use kalmanac_core::backend::{Angles, Joint, Observation};
use kalmanac_core::kernel::{self, Shared, plain};
use kalmanac_core::nalgebra::{DMatrix, U1};
use kalmanac_core::pool::{Pooled, Scratch, diagonal, tabulate, zeros};
use kalmanac_core::{Belief, Error, Float, Form, Noise, Space, check};
use kalmanac_smooth::Trajectory;

use crate::Imm;
use crate::filter::Modes;
use crate::mixture::{log_sum, merge};

/// The record of an [`Imm`] run, to smooth. Predict through it, and update its
/// [`current_mut`](Self::current_mut).
#[derive(Clone, Debug)]
pub struct ImmTrajectory<T: Float, X: Space, F: Form> {
    current: Imm<T, X, F>,
    /// For each step before, the filtered modes and each mode's prediction from their mixture.
    past: Vec<(Modes<T, X, F>, Vec<Trajectory<T, X, F>>)>,
}

impl<T: Float, X: Space, F: Form> ImmTrajectory<T, X, F> {
    /// A record that starts at `prior`.
    pub fn new(prior: Imm<T, X, F>) -> Self {
        Self { current: prior, past: Vec::new() }
    }

    /// As [`Imm::predict`], where the closure predicts through the trajectory that it is given.
    ///
    /// # Errors
    /// The first that `predict` returns.
    pub fn predict(
        &mut self,
        mut predict: impl FnMut(usize, &mut Trajectory<T, X, F>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (before, mut tracks) = (self.current.modes.clone(), Vec::new());
        let outcome = self.current.predict(|mode, belief| {
            let mut track = Trajectory::new(belief.clone());
            predict(mode, &mut track)?;
            *belief = track.belief().clone();
            tracks.push(track);
            Ok(())
        });
        outcome.map_err(|error| {
            if let Error::AtStep { cause, .. } = error { *cause } else { error }
                .at_step(self.past.len() + 1)
        })?;
        self.past.push((before, tracks));
        Ok(())
    }

    /// The filter as it stands.
    pub fn current(&self) -> &Imm<T, X, F> {
        &self.current
    }

    /// The filter, to update.
    pub fn current_mut(&mut self) -> &mut Imm<T, X, F> {
        &mut self.current
    }

    /// The modes at every step given every reading, `x₀` first.
    ///
    /// Each mode is smoothed back through its own prediction. What that adds to the mixture it
    /// started from is then treated as a reading, which updates and weighs each earlier mode. Like
    /// the filter, it is exact only if the modes never switch or do not differ.
    ///
    /// # Errors
    /// If a result overflows or the form cannot hold it, in an [`Error::AtStep`].
    pub fn smooth(&self) -> Result<Vec<Imm<T, X, F>>, Error> {
        let mut smoothed = alloc::vec![self.current.clone()];
        for (k, (filtered, tracks)) in self.past.iter().enumerate().rev() {
            let modes = self.step_back(filtered, tracks, &smoothed[smoothed.len() - 1].modes);
            smoothed.push(self.current.with_modes(modes.map_err(|error| error.at_step(k))?));
        }
        smoothed.reverse();
        Ok(smoothed)
    }

    fn step_back(
        &self,
        filtered: &Modes<T, X, F>,
        tracks: &[Trajectory<T, X, F>],
        next: &Modes<T, X, F>,
    ) -> Result<Modes<T, X, F>, Error> {
        let count = next.beliefs.len();
        check::size("the list of modes", count, tracks.len())?;
        // For each pair of modes, by the later and then the earlier: a log-probability and a belief.
        let mut pairs = Vec::new();
        for (to, track) in tracks.iter().enumerate() {
            let mut track = track.clone();
            *track.belief_mut() = next.beliefs[to].clone();
            let hindsight = Hindsight::new(&track[0], &track.smooth()?[0])?;
            let mut column = filtered
                .beliefs
                .iter()
                .map(|belief| hindsight.update(belief))
                .collect::<Result<Vec<_>, _>>()?;
            for (from, (weight, _)) in column.iter_mut().enumerate() {
                *weight +=
                    filtered.log_probabilities[from] + self.current.log_transition[(from, to)];
            }
            let total = log_sum(column.iter().map(|pair| pair.0));
            column
                .iter_mut()
                .filter(|_| total.is_finite())
                .for_each(|pair| pair.0 += next.log_probabilities[to] - total);
            pairs.push(column);
        }

        let mut modes = filtered.clone();
        for from in 0..count {
            let (weights, beliefs): (Vec<_>, Vec<_>) =
                pairs.iter().map(|column| column[from].clone()).unzip();
            let total = log_sum(weights.iter().copied());
            modes.log_probabilities[from] = total;
            if total.is_finite() {
                modes.beliefs[from] = merge(&beliefs, |to| weights[to] - total)?;
            }
        }
        Ok(modes)
    }
}

/// The reading, with independent components, that would turn one belief into a narrower one.
struct Hindsight<'a, T: Float, X: Space, F: Form> {
    before: &'a Belief<T, X, F>,
    slope: Scratch<T, X::Dim, X::Dim>,
    noise: Noise<T, X::Dim>,
    reading: Observation<T, X::Dim>,
}

impl<'a, T: Float, X: Space, F: Form> Hindsight<'a, T, X, F> {
    /// In coordinates where `before` is standard and `after` has variances `λ` and mean `d`, it reads
    /// `d / (1 - λ)` with noise `λ / (1 - λ)`. Directions that did not narrow are left out.
    fn new(before: &'a Belief<T, X, F>, after: &Belief<T, X, F>) -> Result<Self, Error> {
        let (size, n, mut root) =
            (before.size(), before.spread().nrows(), Pooled(before.factor()?));
        kernel::tidy(&mut root);
        let whiten = kernel::divide_by_root(&diagonal(size, |_| T::one()), &root);
        let narrowed =
            kernel::gram(Shared, None, &kernel::product(Shared, &whiten, plain(&after.factor()?)));
        check::finite_matrix("the smoothed covariance", &narrowed)?;
        let axes = DMatrix::from_column_slice(n, n, narrowed.as_slice())
            .try_symmetric_eigen(T::of(T::EPSILON), 100 * n);
        let axes =
            axes.ok_or(Error::Indefinite { quantity: "the smoothed covariance", component: 0 })?;
        let slope = kernel::product(
            Shared,
            &tabulate(size, size, |i, j| axes.eigenvectors[(j, i)]),
            plain(&whiten),
        );

        let mut reading = Observation::<T, X::Dim> {
            value: kernel::product(Shared, &slope, plain(&before.error(after.mean())?)),
            observed: None,
        };
        let mut variances = zeros(size, U1);
        for (i, &left) in axes.eigenvalues.iter().enumerate() {
            if left < T::one() - kernel::negligible(100 * n)
                && slope.row(i).iter().any(|entry| !entry.is_zero())
            {
                reading.value[i] /= T::one() - left;
                variances[i] = left.max(T::zero()) / (T::one() - left);
            } else {
                reading.hide(i);
            }
        }
        Ok(Self { before, slope, noise: Noise::from_variances(variances.0.clone())?, reading })
    }

    /// The log-likelihood of the reading under `belief`, and the belief after it.
    fn update(&self, belief: &Belief<T, X, F>) -> Result<(T, Belief<T, X, F>), Error> {
        let expected =
            kernel::product(Shared, &self.slope, plain(&self.before.error(belief.mean())?));
        let joint = Joint { noise: Some(&self.noise), ..Joint::linear(&self.slope) };
        let (draft, innovation) =
            belief.observed(Shared, &expected.0, joint, &self.reading, &Angles::NONE)?;
        Ok((innovation.log_likelihood(), belief.adopt(draft)))
    }
}

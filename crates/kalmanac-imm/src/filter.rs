//! The IMM filter: mixing the modes, predicting them, and updating their probabilities.

use alloc::vec::Vec;

use kalmanac_core::backend::mixture::{log_sum, merge, weigh};
use kalmanac_core::backend::{BeliefParts, InnovationParts, check, check_layout};
use kalmanac_core::nalgebra::DMatrix;
use kalmanac_core::{Belief, Error, Float, Form, Innovation, IntoVector, Matrix, Size, Space};

/// The interacting multiple model (IMM) filter, which holds a belief and a probability for each
/// mode. A step that fails in any mode changes none of them.
#[derive(Clone, Debug)]
pub struct Imm<T: Float, X: Space, F: Form> {
    pub(crate) log_transition: DMatrix<T>,
    pub(crate) modes: Modes<T, X, F>,
    /// Where a step writes until it has succeeded.
    spare: Modes<T, X, F>,
}

#[derive(Clone, Debug)]
pub(crate) struct Modes<T: Float, X: Space, F: Form> {
    pub beliefs: Vec<Belief<T, X, F>>,
    pub log_probabilities: Vec<T>,
}

impl<T: Float, X: Space, F: Form> Imm<T, X, F> {
    /// Creates a filter in which every mode starts at `prior`, with these mode `probabilities`.
    /// `transition[(i, j)]` is the probability of going from mode `i` to mode `j` in one
    /// prediction.
    ///
    /// # Errors
    /// If the sizes disagree, a probability is negative, or `probabilities` or a row of
    /// `transition` does not sum to one.
    pub fn new<K: Size>(
        prior: &Belief<T, X, F>,
        transition: &Matrix<T, K, K>,
        probabilities: impl IntoVector<T, K>,
    ) -> Result<Self, Error> {
        let probabilities = probabilities.into_vector();
        let priors = core::iter::repeat_n(prior, probabilities.nrows()).cloned();
        Self::of(priors.collect(), transition, probabilities.as_slice())
    }

    /// Creates a filter with a separate prior for each mode. `transition[(i, j)]` is the
    /// probability of going from mode `i` to mode `j` in one prediction.
    ///
    /// # Errors
    /// As [`new`](Self::new), or if the priors differ in their size or their angles.
    pub fn with_priors<K: Size>(
        priors: impl IntoIterator<Item = Belief<T, X, F>>,
        transition: &Matrix<T, K, K>,
        probabilities: impl IntoVector<T, K>,
    ) -> Result<Self, Error> {
        Self::of(priors.into_iter().collect(), transition, probabilities.into_vector().as_slice())
    }

    pub(crate) fn of<K: Size>(
        beliefs: Vec<Belief<T, X, F>>,
        transition: &Matrix<T, K, K>,
        probabilities: &[T],
    ) -> Result<Self, Error> {
        check::size("the list of priors", probabilities.len(), beliefs.len())?;
        let log_transition = log_transition(transition, beliefs.len())?;
        let log_probabilities =
            logarithms("the sum of the mode probabilities", probabilities.iter())?;
        check_alike(&beliefs)?;
        Ok(Self::from_parts(log_transition, Modes { beliefs, log_probabilities }))
    }

    /// Sets the mode transition matrix for later predictions, as when steps differ in length. An
    /// [`ImmTrajectory`](crate::ImmTrajectory) records the matrix that each step used.
    ///
    /// # Errors
    /// As [`new`](Self::new). The old matrix is then kept.
    pub fn set_transition<K: Size>(&mut self, transition: &Matrix<T, K, K>) -> Result<(), Error> {
        self.log_transition = log_transition(transition, self.modes.beliefs.len())?;
        Ok(())
    }

    /// Mixes the modes, and then calls `predict(mode, belief)` for each. The closure may predict
    /// only chosen components, with [`predict_on`](kalmanac_core::FilterExt::predict_on).
    ///
    /// # Errors
    /// The first error that `predict` returns, or if the modes come to differ in their size or
    /// angles.
    pub fn predict(
        &mut self,
        mut predict: impl FnMut(usize, &mut Belief<T, X, F>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Modes { beliefs, log_probabilities } = &self.modes;
        for to in 0..beliefs.len() {
            let flow = |from: usize| log_probabilities[from] + self.log_transition[(from, to)];
            let total = log_sum((0..beliefs.len()).map(flow));
            // A mode that nothing leads to keeps its own belief.
            self.spare.beliefs[to] = if total.is_finite() {
                merge(beliefs, |from| flow(from) - total)?
            } else {
                beliefs[to].clone()
            };
            self.spare.log_probabilities[to] = total;
            predict(to, &mut self.spare.beliefs[to])?;
        }
        check_alike(&self.spare.beliefs)?;
        // Renormalise, or rounding would move the sum of the probabilities over a long run with no
        // reading.
        let sum = log_sum(self.spare.log_probabilities.iter().copied());
        self.spare.log_probabilities.iter_mut().for_each(|log| *log -= sum);
        core::mem::swap(&mut self.modes, &mut self.spare);
        Ok(())
    }

    /// Calls `update(mode, belief)` for each mode, and updates the mode probabilities from the
    /// innovations that it returns. Returns the log-likelihood of the reading.
    ///
    /// Modes are compared on the same components of the reading. A component that every possible
    /// mode's gate rejects counts as missing. If only some modes reject it, its full likelihood
    /// counts against those modes.
    ///
    /// # Errors
    /// The first error that `update` returns, or [`Error::Impossible`].
    pub fn update<M: Size>(
        &mut self,
        mut update: impl FnMut(usize, &mut Belief<T, X, F>) -> Result<Innovation<T, M>, Error>,
    ) -> Result<T, Error> {
        let Modes { beliefs, log_probabilities } = &mut self.spare;
        let mut gated = Vec::new();
        for mode in 0..beliefs.len() {
            beliefs[mode] = self.modes.beliefs[mode].clone();
            let innovation = update(mode, &mut beliefs[mode])?;
            if innovation.is_rejected() {
                gated.push((mode, innovation));
            } else {
                log_probabilities[mode] = innovation.counted_log_likelihood();
            }
        }
        let is_possible = |mode: &usize| self.modes.log_probabilities[*mode].is_finite();
        let is_gap = |component: usize| {
            let rejects = |mode: usize| {
                gated.iter().any(|(m, gate)| *m == mode && gate.rejected().any(|i| i == component))
            };
            (0..beliefs.len()).filter(is_possible).all(rejects)
        };
        for (mode, innovation) in &gated {
            log_probabilities[*mode] = match innovation.rejected().all(is_gap) {
                true => innovation.counted_log_likelihood(),
                false => innovation.marginal(|component| !is_gap(component)).log_likelihood(),
            };
        }
        self.commit_weighed()
    }

    /// Calls `update(mode, belief)` for each mode, and updates the mode probabilities from the
    /// log-likelihoods that it returns. Returns the log-likelihood of the reading.
    ///
    /// Use it in place of [`update`](Self::update) for a step that returns its own log-likelihood,
    /// as an update in [`Clutter`](kalmanac_core::Clutter) does. A mode's log-likelihood may be
    /// minus infinity.
    ///
    /// # Errors
    /// The first error that `update` returns; or if a log-likelihood is NaN or plus infinity, or
    /// all are minus infinity.
    pub fn weigh(
        &mut self,
        mut update: impl FnMut(usize, &mut Belief<T, X, F>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let Modes { beliefs, log_probabilities } = &mut self.spare;
        for mode in 0..beliefs.len() {
            beliefs[mode] = self.modes.beliefs[mode].clone();
            log_probabilities[mode] = update(mode, &mut beliefs[mode])?;
            if log_probabilities[mode].to_f64() != f64::NEG_INFINITY {
                let log = log_probabilities[mode].to_f64();
                check::range("a mode's log-likelihood", log, true, "finite or minus infinity")?;
            }
        }
        self.commit_weighed()
    }

    /// Calls `change(mode, belief)` for each mode, without mixing the modes or changing their
    /// probabilities. Use it to add, drop or reset states. Returns the closure's result for the
    /// first mode.
    ///
    /// # Errors
    /// The first error that `change` returns, or if the modes come to differ in their size or
    /// angles.
    pub fn apply<R>(
        &mut self,
        mut change: impl FnMut(usize, &mut Belief<T, X, F>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let beliefs = &mut self.spare.beliefs;
        beliefs.clone_from(&self.modes.beliefs);
        let first = change(0, &mut beliefs[0])?;
        (1..beliefs.len()).try_for_each(|mode| change(mode, &mut beliefs[mode]).map(drop))?;
        check_alike(beliefs)?;
        core::mem::swap(&mut self.modes.beliefs, beliefs);
        Ok(first)
    }

    /// Makes the spare modes current, by Bayes' rule. On entry their `log_probabilities` hold the
    /// log-likelihoods.
    fn commit_weighed(&mut self) -> Result<T, Error> {
        check_alike(&self.spare.beliefs)?;
        let prior = |mode: usize| self.modes.log_probabilities[mode];
        let total = weigh(&mut self.spare.log_probabilities, prior)?;
        core::mem::swap(&mut self.modes, &mut self.spare);
        Ok(total)
    }

    /// The combined estimate: one Gaussian with the mean and covariance of the mixture of modes.
    ///
    /// # Errors
    /// If its covariance overflows, or the form cannot hold it.
    pub fn belief(&self) -> Result<Belief<T, X, F>, Error> {
        merge(&self.modes.beliefs, |mode| self.modes.log_probabilities[mode])
    }

    /// The belief under each mode.
    pub fn mode_beliefs(&self) -> &[Belief<T, X, F>] {
        &self.modes.beliefs
    }

    /// The probability of each mode.
    pub fn probabilities(&self) -> Vec<T> {
        self.modes.log_probabilities.iter().map(|value| value.exp()).collect()
    }

    pub(crate) fn from_parts(log_transition: DMatrix<T>, modes: Modes<T, X, F>) -> Self {
        Self { log_transition, spare: modes.clone(), modes }
    }
}

/// Requires that the modes can be mixed.
fn check_alike<T: Float, X: Space, F: Form>(beliefs: &[Belief<T, X, F>]) -> Result<(), Error> {
    for (mode, belief) in beliefs.iter().enumerate().skip(1) {
        check_layout::<T, X>("a mode's belief", beliefs[0].mean(), belief.mean())?;
        let reason = "a mode must have the same angles as the first; declare them in every mode";
        check::supported_at(mode, belief.angles() == beliefs[0].angles(), reason)?;
    }
    Ok(())
}

fn log_transition<T: Float, K: Size>(
    transition: &Matrix<T, K, K>,
    count: usize,
) -> Result<DMatrix<T>, Error> {
    check::size("a column of the mode transition matrix", count, transition.nrows())?;
    check::size("a row of the mode transition matrix", count, transition.ncols())?;
    let mut logs = DMatrix::zeros(count, count);
    for (i, row) in transition.row_iter().enumerate() {
        let row = logarithms(
            "the sum of a row of the mode transition matrix, where a row is the mode left,",
            row.iter(),
        )?;
        logs.row_mut(i).copy_from_slice(&row);
    }
    Ok(logs)
}

fn logarithms<'a, T: Float>(
    quantity: &'static str,
    probabilities: impl Iterator<Item = &'a T> + Clone,
) -> Result<Vec<T>, Error> {
    probabilities
        .clone()
        .try_for_each(|&value| check::non_negative("a mode's probability", value))?;
    let sum = probabilities.clone().fold(T::zero(), |sum, &value| sum + value);
    check::range(quantity, sum.to_f64(), (sum - T::one()).abs() <= T::of(T::EPSILON).sqrt(), "1")?;
    Ok(probabilities
        .map(|&value| if value.is_zero() { T::of(f64::NEG_INFINITY) } else { (value / sum).ln() })
        .collect())
}

//! The forward recursion.

use alloc::vec::Vec;

use kalmanac_core::backend::mixture::{log_sum, merge, weigh};
use kalmanac_core::backend::{BeliefParts, InnovationParts, check, check_layout};
use kalmanac_core::nalgebra::DMatrix;
use kalmanac_core::{Belief, Error, Float, Form, Innovation, IntoVector, Matrix, Size, Space};

/// A belief and a probability for each mode. A step that fails in any mode changes none of them.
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
    /// Every mode starts at `prior`, with these `probabilities`. `transition[(i, j)]` is the
    /// probability of going from mode `i` to mode `j` in one prediction.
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

    /// As `new`, with a prior for each mode.
    ///
    /// # Errors
    /// Also if the priors differ in their size or their angles.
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

    /// Sets the transition matrix for the predictions from here on, as when steps differ in length.
    /// An [`ImmTrajectory`](crate::ImmTrajectory) notes the one that each step used.
    ///
    /// # Errors
    /// As [`new`](Self::new). The old one then stays.
    pub fn set_transition<K: Size>(&mut self, transition: &Matrix<T, K, K>) -> Result<(), Error> {
        self.log_transition = log_transition(transition, self.modes.beliefs.len())?;
        Ok(())
    }

    /// Mixes the modes, then calls `predict(mode, belief)` for each. That may move chosen
    /// components, by [`predict_on`](kalmanac_core::FilterExt::predict_on).
    ///
    /// # Errors
    /// The first that `predict` returns, or if the modes come to differ in their size or angles.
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
        // Over a long run with no reading, rounding would move their sum.
        let sum = log_sum(self.spare.log_probabilities.iter().copied());
        self.spare.log_probabilities.iter_mut().for_each(|log| *log -= sum);
        core::mem::swap(&mut self.modes, &mut self.spare);
        Ok(())
    }

    /// Calls `update(mode, belief)` for each mode, and weighs it by the innovation that returns.
    /// Returns the log-likelihood of the reading.
    ///
    /// Modes are compared on the same components. One that every mode's gate rejects is a gap; one
    /// that only some reject counts against those in full.
    ///
    /// # Errors
    /// The first that `update` returns, or [`Error::Impossible`].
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

    /// As [`update`](Self::update), for one that returns its own log-likelihood, as an update in
    /// [`Clutter`](kalmanac_core::Clutter) does. It may be minus infinity.
    ///
    /// # Errors
    /// The first that `update` returns; or if a log-likelihood is NaN or plus infinity, or all are
    /// minus infinity.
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

    /// Calls `change(mode, belief)` for each mode, and neither mixes nor weighs them. Use it to
    /// add, drop or reset states. Returns what it returns for the first mode.
    ///
    /// # Errors
    /// The first that `change` returns, or if the modes come to differ in their size or angles.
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

    /// Becomes the spare modes, which hold their log-likelihoods.
    fn commit_weighed(&mut self) -> Result<T, Error> {
        check_alike(&self.spare.beliefs)?;
        let prior = |mode: usize| self.modes.log_probabilities[mode];
        let total = weigh(&mut self.spare.log_probabilities, prior)?;
        core::mem::swap(&mut self.modes, &mut self.spare);
        Ok(total)
    }

    /// The modes merged into one belief.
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
        let reason = "a mode must have the same angles as the first";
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

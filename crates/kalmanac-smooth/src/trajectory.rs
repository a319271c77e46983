//! The record of a forward pass, and the smoother on it.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::Deref;

use kalmanac_core::backend::{BeliefParts, Edit, Holder};
use kalmanac_core::{
    Belief, DimOf, Error, Float, Form, Function, GaussianFilter, Matrix, Motion, Size, Space,
};

use crate::record::Record;
use crate::{Link, Way};

/// The filtered beliefs of a run, with what a smoother needs of each prediction. It derefs to the
/// slice of them, the prior first.
///
/// Predict through it, and update its [`belief_mut`](Self::belief_mut) with any sensors in any way.
/// It also takes [models on chosen components](kalmanac_core::FilterExt), and its state can
/// [grow and shrink](kalmanac_core::Changeable).
///
/// Singular predictions are smoothed exactly, since the belief then notes how it is updated. So
/// does a clone of it, or an [`Expectation`](kalmanac_core::Expectation)'s posterior. A belief that
/// is built anew and put in its place has no such note, and half its digits can be lost there.
///
/// ```
/// use kalmanac_core::prelude::*;
/// use kalmanac_kf::Kf;
/// use kalmanac_smooth::Trajectory;
///
/// let walk = Motion::linear(matrix![1.0], Noise::from_variances([1.0])?)?;
/// let sensor = Sensor::linear(matrix![1.0], Noise::from_variances([2.0])?)?;
///
/// let mut track = Trajectory::new(Gaussian::new(vector![0.0], matrix![1.0])?);
/// track.predict(&Kf, &walk)?;
/// Kf.update(track.belief_mut(), &sensor, &2.0)?;
/// Kf.update(track.belief_mut(), &sensor, &4.0)?;
/// assert_eq!(track.smooth()?[0].to_string(), "[1.000 ± 0.816]");
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Trajectory<T: Float, X: Space, F: Form> {
    /// Never empty.
    beliefs: Vec<Belief<T, X, F>>,
    /// Link `k` leads back from `k + 1` to `k`.
    pub(crate) links: Record<T, X>,
}

impl<T: Float, X: Space, F: Form> Trajectory<T, X, F> {
    /// A record that starts at `prior`.
    pub fn new(prior: Belief<T, X, F>) -> Self {
        Self { beliefs: alloc::vec![prior], links: Record::new() }
    }

    /// Closes the current step and opens the next with `filter`'s prediction.
    ///
    /// # Errors
    /// As [`FilterExt::predict`](kalmanac_core::FilterExt::predict), in an [`Error::AtStep`]. The
    /// record is then unchanged.
    #[inline]
    pub fn predict<G: Function<T, Input = X, Output = X>>(
        &mut self,
        filter: &impl GaussianFilter<T, G>,
        motion: &Motion<T, G>,
    ) -> Result<(), Error> {
        let k = self.links.len();
        let outcome = self.links.predict(filter, &mut self.beliefs, motion);
        outcome.map_err(|error| error.at_step(k + 1))?;
        // The link has its own copy.
        self.beliefs[k].carry(None);
        Ok(())
    }

    /// The current belief.
    #[inline]
    pub fn belief(&self) -> &Belief<T, X, F> {
        &self.beliefs[self.links.len()]
    }

    /// The current belief, to update. The smoother takes what happens there for a reading, so
    /// predict, and add, drop or reset states, on the recorder itself.
    #[inline]
    pub fn belief_mut(&mut self) -> &mut Belief<T, X, F> {
        &mut self.beliefs[self.links.len()]
    }

    /// Every state given every reading, `x₀` first. A square-root belief is smoothed in square-root
    /// form.
    ///
    /// # Errors
    /// If a result overflows or the form cannot hold it, or a change was [`Error::Unrecorded`], in
    /// an [`Error::AtStep`].
    pub fn smooth(&self) -> Result<Vec<Belief<T, X, F>>, Error> {
        let mut smoothed = VecDeque::with_capacity(self.len());
        smoothed.push_front(self.belief().bare());
        self.links.backwards(self, |sweep, link, k| {
            let belief = sweep.step(link, &self[k], &smoothed[0]);
            smoothed.push_front(belief.map_err(|error| error.at_step(k))?);
            Ok(())
        })?;
        Ok(smoothed.into())
    }

    /// For each `k`, the covariance of `x_k` (rows) with `x_{k+1}` (columns) given every reading.
    /// `smoothed` is the result of [`smooth`](Self::smooth).
    ///
    /// # Errors
    /// If `smoothed` has another length or size.
    pub fn lag_one_covariances(
        &self,
        smoothed: &[Belief<T, X, F>],
    ) -> Result<Vec<Matrix<T, DimOf<X>, DimOf<X>>>, Error> {
        kalmanac_core::backend::check::size("the smoothed series", self.len(), smoothed.len())?;
        let mut crosses = Vec::with_capacity(self.len());
        self.links.backwards(self, |sweep, link, k| {
            crosses.push(sweep.lag_one(link, &self[k], &smoothed[k + 1])?.0.clone());
            Ok(())
        })?;
        crosses.reverse();
        Ok(crosses)
    }

    #[doc(hidden)]
    #[inline]
    pub fn push(&mut self, belief: Belief<T, X, F>, link: Link<T, X>) {
        // The link has its own copy.
        self.belief_mut().carry(None);
        self.beliefs.push(belief.recorded());
        self.links.push(link);
    }

    /// Takes back a prediction that was just made.
    pub(crate) fn pop(&mut self) {
        let link = self.links.pop();
        self.beliefs.truncate(self.links.len() + 1);
        if let Some(Link { way: Way::Coordinates { filtered, .. }, .. }) = link {
            self.belief_mut().carry(Some(filtered));
        }
    }

    pub(crate) fn reserve(&mut self, steps: usize) {
        // A length that cannot be reserved is a hint too large to act on, such as an endless
        // iterator's.
        if self.beliefs.try_reserve_exact(steps).is_ok() {
            self.links.reserve(steps);
        }
    }
}

impl<T: Float, X: Space, F: Form> Holder<T, X, F> for Trajectory<T, X, F> {
    fn current(&mut self) -> &mut Belief<T, X, F> {
        self.belief_mut()
    }

    fn edit<'a, K: Size, M: Size>(
        &mut self,
        plan: impl FnOnce(&Belief<T, X, F>) -> Result<Edit<'a, T, X, K, M>, Error>,
    ) -> Result<(), Error> {
        let step = plan(self.belief()).and_then(|edit| Link::of_edit(self.belief(), &edit));
        let (next, link) = step.map_err(|error| error.at_step(self.len()))?;
        self.push(next, link);
        Ok(())
    }
}

impl<T: Float, X: Space, F: Form> Deref for Trajectory<T, X, F> {
    type Target = [Belief<T, X, F>];

    fn deref(&self) -> &Self::Target {
        &self.beliefs
    }
}

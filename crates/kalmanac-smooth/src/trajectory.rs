//! The record of a filter's forward pass, from which the states are smoothed.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Deref;

use kalmanac_core::backend::{Edit, Editor, Holder, Joint, LinearReading, Listener, Rest, check};
use kalmanac_core::nalgebra::Dim;
use kalmanac_core::{
    Belief, DimOf, Error, Float, Form, Function, GaussianFilter, Matrix, Motion, Size, Space,
};

use crate::augmented::Augmented;
use crate::coordinates::Coordinates;
use crate::link::Link;
use crate::record::Record;
use crate::tape::is_taped;

/// The record of a filter's run, which can be smoothed. It derefs to the slice of filtered beliefs,
/// the prior first.
///
/// Predict through it, and give it to any update in place of a belief. It also takes
/// [constraints](kalmanac_core::Constrain) and [models on chosen
/// components](kalmanac_core::FilterExt), and its state can [grow and
/// shrink](kalmanac_core::Changeable). Since it sees every one of these steps, it smooths a linear
/// model exactly, even where a predicted covariance is singular.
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
/// Kf.update(&mut track, &sensor, &2.0)?;
/// Kf.update(&mut track, &sensor, &4.0)?;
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

    /// Predicts the next state with `filter` and `motion`, and records it as a new step.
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
        outcome.map_err(|error| error.at_step(k + 1))
    }

    /// The current belief.
    #[inline]
    pub fn belief(&self) -> &Belief<T, X, F> {
        &self.beliefs[self.links.len()]
    }

    /// Smooths the run: returns the belief in every state given every reading, `x₀` first. A
    /// square-root belief is smoothed in square-root form.
    ///
    /// # Errors
    /// If a result overflows or the form cannot hold it, in an [`Error::AtStep`].
    pub fn smooth(&self) -> Result<Vec<Belief<T, X, F>>, Error> {
        self.links.smooth(self)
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
        check::size("the smoothed series", self.len(), smoothed.len())?;
        for (own, given) in self.iter().zip(smoothed) {
            check::size("a smoothed belief", own.size().value(), given.size().value())?;
        }
        let mut crosses = Vec::with_capacity(self.len());
        self.links.way_back(self)?.each(|sweep, link, k| {
            crosses.push(sweep.lag_one(link, &self[k], &smoothed[k + 1])?.0.clone());
            Ok(())
        })?;
        crosses.reverse();
        Ok(crosses)
    }

    /// Takes back a prediction that was just made.
    pub(crate) fn pop(&mut self) {
        self.links.pop();
        self.beliefs.truncate(self.links.len() + 1);
    }

    pub(crate) fn reserve(&mut self, steps: usize) {
        // A length that cannot be reserved is a hint too large to act on, such as an endless
        // iterator's.
        if self.beliefs.try_reserve_exact(steps).is_ok() {
            self.links.reserve(steps);
        }
    }
}

/// How other crates add steps that they have taken themselves.
pub trait TrajectoryParts<T: Float, X: Space, F: Form> {
    /// Adds a step whose belief has the coordinates `followed`.
    fn push(&mut self, belief: Belief<T, X, F>, link: Link<T, X>, followed: Coordinates<T>);

    /// The beliefs, with no copy.
    fn into_beliefs(self) -> Vec<Belief<T, X, F>>;

    /// Every state but the last given every reading, in coordinates about its belief's mean. They
    /// must have been followed throughout, as they are while a direction is undetermined.
    ///
    /// # Errors
    /// If they were not, or a result overflows.
    fn smooth_in_coordinates(&self) -> Result<Vec<Augmented<T>>, Error>;

    /// Whether this trajectory records its motions on a tape from the first step.
    fn is_taped(&self) -> bool;

    /// Adds to the tape a step of the diffuse filter, from the coordinates `start` to `belief`.
    /// `line` is its reading, linearised about `origin`.
    fn push_diffuse<M: Size>(
        &mut self,
        start_and_belief: (&Augmented<T>, Belief<T, X, F>),
        motion: (&X::Point<T>, Joint<'_, T, X::Dim, X::Dim>),
        origin_and_line: (&X::Point<T>, Option<LinearReading<'_, T, X::Dim, M>>),
    );
}

impl<T: Float, X: Space, F: Form> TrajectoryParts<T, X, F> for Trajectory<T, X, F> {
    #[inline]
    fn push(&mut self, belief: Belief<T, X, F>, link: Link<T, X>, followed: Coordinates<T>) {
        self.beliefs.push(belief);
        self.links.push(link);
        self.links.followed = followed;
    }

    fn into_beliefs(self) -> Vec<Belief<T, X, F>> {
        self.beliefs
    }

    fn smooth_in_coordinates(&self) -> Result<Vec<Augmented<T>>, Error> {
        let (mut smoothed, reason) = (Vec::new(), "the run has no coordinates here");
        self.links.way_back(self)?.each(|sweep, link, k| {
            let own = sweep.step_in_coordinates(link, self[k].size().value());
            let own = own.unwrap_or(Err(Error::Unsupported { reason, index: None }));
            smoothed.push(own.map_err(|error| error.at_step(k))?);
            Ok(())
        })?;
        smoothed.reverse();
        Ok(smoothed)
    }

    fn is_taped(&self) -> bool {
        is_taped::<T, X>(self[0].size().value())
    }

    fn push_diffuse<M: Size>(
        &mut self,
        (start, belief): (&Augmented<T>, Belief<T, X, F>),
        motion: (&X::Point<T>, Joint<'_, T, X::Dim, X::Dim>),
        (origin, line): (&X::Point<T>, Option<LinearReading<'_, T, X::Dim, M>>),
    ) {
        if self.links.len() == 0 {
            self.links.followed.0 = Some(Box::new(start.clone()));
        }
        self.links.start_tape().push_diffuse(motion, [origin, belief.mean()], line);
        self.beliefs.push(belief);
    }
}

impl<T: Float, X: Space, F: Form> Holder<T, X, F> for Trajectory<T, X, F> {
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
        let belief = &mut self.beliefs[self.links.len()];
        self.links.revise(belief, update, account)
    }
}

impl<T: Float, X: Space, F: Form> Editor<T, X, F> for Trajectory<T, X, F> {
    fn edit<'a, K: Size, M: Size>(
        &mut self,
        plan: impl FnOnce(&Belief<T, X, F>) -> Result<Edit<'a, T, X, K, M>, Error>,
    ) -> Result<(), Error> {
        let belief = &self.beliefs[self.links.len()];
        let next = plan(belief).and_then(|edit| self.links.edit(belief, edit));
        self.beliefs.push(next.map_err(|error| error.at_step(self.beliefs.len()))?);
        Ok(())
    }
}

impl<T: Float, X: Space, F: Form> Deref for Trajectory<T, X, F> {
    type Target = [Belief<T, X, F>];

    fn deref(&self) -> &Self::Target {
        &self.beliefs
    }
}

//! The state that a tracker lends to a step, whether it runs, replays or smooths that step.

use alloc::vec::Vec;
use core::ops::Range;

use kalmanac_core::backend::{Edit, Editor, Holder, LinearReading, Listener, Rest, Steps, check};
use kalmanac_core::nalgebra::Dim;
use kalmanac_core::{
    Belief, Error, FilterExt, Float, Form, Function, GaussianFilter, Motion, Size, Space,
};
use kalmanac_math::kernel::{self, Shared};

use super::labels::{Birth, Labels};
use crate::Trajectory;

/// The state of a [`Tracker`](crate::Tracker) at the time of a step. Give it to any update in place
/// of a belief. It also takes [models on chosen components](FilterExt),
/// [changes](kalmanac_core::Changeable) and [constraints](kalmanac_core::Constrain).
#[derive(Debug)]
pub struct Tracked<'a, T: Float, X: Space, F: Form> {
    held: Held<'a, T, X, F>,
    labels: &'a mut Labels,
    /// The last component that the step added. A prediction has none, and may add none.
    last_added: Option<Birth>,
    /// The sum of the normalised innovations squared, and their degrees of freedom, if wanted.
    pub(super) misfit: Option<(f64, usize)>,
}

/// What a step changes: a belief when it is run or replayed, and a record when it is smoothed.
#[derive(Debug)]
pub(super) enum Held<'a, T: Float, X: Space, F: Form> {
    Belief(&'a mut Belief<T, X, F>),
    Record(&'a mut Trajectory<T, X, F>),
}

const IN_A_PREDICTION: &str = "a tracker's prediction cannot add, drop or label states, since a \
                               late reading splits it in two; do that in `apply`";

impl<'a, T: Float, X: Space, F: Form> Tracked<'a, T, X, F> {
    /// The state for the `step` of this number, or else for a prediction.
    #[inline(always)]
    pub(super) fn new(held: Held<'a, T, X, F>, labels: &'a mut Labels, step: Option<u64>) -> Self {
        Self { held, labels, last_added: step.map(|step| Birth { step, count: 0 }), misfit: None }
    }

    /// The belief, as the step has left it so far.
    #[inline(always)]
    pub fn belief(&self) -> &Belief<T, X, F> {
        match &self.held {
            Held::Belief(belief) => belief,
            Held::Record(track) => track.belief(),
        }
    }

    /// Moves the whole state forward.
    ///
    /// # Errors
    /// As [`FilterExt::predict`].
    #[inline(always)]
    pub fn predict<G: Function<T, Input = X, Output = X>>(
        &mut self,
        filter: &impl GaussianFilter<T, G>,
        motion: &Motion<T, G>,
    ) -> Result<(), Error> {
        match &mut self.held {
            Held::Belief(belief) => filter.predict(belief, motion),
            Held::Record(track) => kernel::outlined(|| track.predict(filter, motion)),
        }
    }

    /// Gives these components a label, by which later steps find them wherever they have moved. It
    /// lasts until they are dropped.
    ///
    /// # Errors
    /// If there are no such components, they lie in two lists of a growing state, or they or the
    /// label are taken.
    pub fn label(
        &mut self,
        components: Range<usize>,
        kind: &'static str,
        id: u64,
    ) -> Result<(), Error> {
        let (layout, size) = (X::layout(self.belief().mean()), self.belief().size().value());
        check::supported(self.last_added.is_some(), IN_A_PREDICTION)?;
        check::count("the number of components with a label", components.len(), usize::MAX)?;
        let (first, last) = (components.start, components.end - 1);
        if last >= size {
            return Err(Error::NoSuchComponent { index: last, size });
        }
        let reason = "the components with one label must lie in one list; label each separately";
        check::supported(layout.list_of(first) == layout.list_of(last), reason)?;
        self.labels.add((components, size), (kind, id))
    }

    /// Where the labelled components are now.
    pub fn labels(&self) -> &Labels {
        self.labels
    }
}

impl<T: Float, X: Space, F: Form> Holder<T, X, F> for Tracked<'_, T, X, F> {
    const RECORDS: bool = true;

    #[inline(always)]
    fn held(&self) -> &Belief<T, X, F> {
        self.belief()
    }

    #[inline]
    fn revise<R, M: Size>(
        &mut self,
        update: impl FnOnce(&mut Belief<T, X, F>) -> Result<R, Error>,
        account: impl Fn(&R, Listener<'_, T, X, F, M>) -> Result<Rest<T, X::Dim>, Error>,
    ) -> Result<R, Error> {
        let belief = match &mut self.held {
            Held::Belief(belief) => belief,
            Held::Record(track) => return track.revise(update, account),
        };
        let trial = self.misfit.as_mut().map(|misfit| (misfit, belief.clone()));
        let outcome = update(belief)?;
        if let Some(((nis, count), before)) = trial {
            let hear =
                &mut |LinearReading { joint, mask, residual }: LinearReading<'_, _, _, _>| {
                    let (_, covariance) = before.conditioned(Shared, joint, mask, residual)?;
                    *nis += covariance.distance_squared(residual).to_f64();
                    *count += covariance.rank();
                    Ok(())
                };
            account(&outcome, Listener { before: &before, after: belief, hear })?;
        }
        Ok(outcome)
    }
}

impl<T: Float, X: Space, F: Form> Editor<T, X, F> for Tracked<'_, T, X, F> {
    fn edit<'a, K: Size, M: Size>(
        &mut self,
        plan: impl FnOnce(&Belief<T, X, F>) -> Result<Edit<'a, T, X, K, M>, Error>,
    ) -> Result<(), Error> {
        let (edit, old) = (plan(self.belief())?, self.belief().size().value());
        let places = || (0..edit.size().value()).map(|i| edit.origin(i, old));
        let moves = !places().eq((0..old).map(Some));
        check::supported(!moves || self.last_added.is_some(), IN_A_PREDICTION)?;
        let places = moves.then(|| Vec::from_iter(places()));
        match &mut self.held {
            Held::Belief(belief) => belief.edit(|_| Ok(edit))?,
            Held::Record(track) => track.edit(|_| Ok(edit))?,
        }
        if let Some((places, last_added)) = places.zip(self.last_added.as_mut()) {
            *self.labels = self.labels.moved(places.into_iter(), last_added);
        }
        Ok(())
    }
}

//! Runs the augmented filter beside a recorded one, through steps where the Rauch-Tung-Striebel
//! smoother would fail. The state is then said to be *followed* in coordinates.
//!
//! That is needed after a prediction that is singular, or so wide in an angle that it may be
//! corrected by half a turn. The recorder then runs the [`Augmented`] filter on the linearised
//! motions and readings that it is told of.
//!
//! The coordinates are a square root, and so have more digits than a covariance. The belief
//! therefore becomes a copy of them after each step. Only an information form, which may have no
//! covariance, steps by itself and is followed.

use alloc::boxed::Box;

use kalmanac_core::backend::{
    Angles, BeliefParts, Change, Draft, Joint, LinearReading, Listener, Remainder, Rest, Steps,
    can_be_reversed, check_finite, coordinates, reset,
};
use kalmanac_core::{Belief, Error, Float, Form, Size, Space};
use kalmanac_math::kernel::{self, Shared};

use crate::augmented::Augmented;

/// The coordinates of the current state, with those of the one before, while they are followed.
#[derive(Clone, Debug)]
pub struct Coordinates<T: Float>(pub Option<Box<Augmented<T>>>);

impl<T: Float> Coordinates<T> {
    /// [`Holder::revise`](kalmanac_core::backend::Holder::revise), for a recorder of `belief`.
    #[inline(always)]
    pub fn revise<X: Space, F: Form, R, M: Size>(
        &mut self,
        belief: &mut Belief<T, X, F>,
        update: impl FnOnce(&mut Belief<T, X, F>) -> Result<R, Error>,
        account: impl FnOnce(&R, Listener<'_, T, X, F, M>) -> Result<Rest<T, X::Dim>, Error>,
    ) -> Result<R, Error> {
        let before = self.0.as_ref().map(|_| kernel::outlined(|| Box::new(belief.clone())));
        let outcome = update(belief);
        if let (Ok(outcome), Some(before)) = (&outcome, before) {
            kernel::outlined(|| {
                let followed = self.follow(&before, belief, |listener| account(outcome, listener));
                followed.inspect_err(|_| *belief = *before)
            })?;
        }
        outcome
    }

    /// Repeats in coordinates the update from `before` to `after`. `account` reports the linearised
    /// readings that the update used.
    fn follow<X: Space, F: Form, M: Size>(
        &mut self,
        before: &Belief<T, X, F>,
        after: &mut Belief<T, X, F>,
        account: impl FnOnce(Listener<'_, T, X, F, M>) -> Result<Rest<T, X::Dim>, Error>,
    ) -> Result<(), Error> {
        let (Some(prior), mut updated) = (self.0.as_deref(), None) else { return Ok(()) };
        let hear = &mut |LinearReading { joint, mask, residual }: LinearReading<'_, _, _, _>| {
            updated =
                Some(updated.as_ref().unwrap_or(prior).measurement_updated(joint, mask, residual)?);
            Ok(())
        };
        let next = match (account(Listener { before, after, hear })?, updated) {
            (Rest::Nothing, None) => return Ok(()),
            (Rest::Unexplained, _) => None,
            (Rest::Nothing, Some(mut next)) if F::HAS_COVARIANCE => {
                after.commit(next.hand_over(before, before.mean())?);
                Some(next)
            }
            (rest, updated) => {
                let mut next = updated.unwrap_or_else(|| prior.clone());
                next.keep_up::<X, F>(after.angles(), [before.mean(), after.mean()]);
                if let Rest::Projection(projection) = rest {
                    next.transport(&projection);
                }
                Some(next)
            }
        };
        self.0 = next.map(Box::new);
        Ok(())
    }
}

impl<T: Float> Augmented<T> {
    /// The draft that makes `belief` a copy of these coordinates, which are measured from `origin`.
    /// They are measured from its mean afterwards.
    fn hand_over<X: Space, F: Form>(
        &mut self,
        belief: &Belief<T, X, F>,
        origin: &X::Point<T>,
    ) -> Result<Draft<T, X, F>, Error> {
        let uncertainty = F::store(Remainder { matrix: self.factor(), factored: true })?;
        let shift = self.take_offset::<X::Dim>();
        if !X::FLAT {
            self.transport(&reset::<T, X>(origin, shift.as_slice()));
        }
        belief.placed(Shared, origin, Change { shift: Some(shift), ..Change::to(uncertainty) })
    }

    /// Moves the point that the coordinates are measured from, from `origin` to `mean`. Both are
    /// means of beliefs in the form `F`.
    pub(crate) fn keep_up<X: Space, F: Form>(
        &mut self,
        angles: &Angles<X::Dim>,
        [origin, mean]: [&X::Point<T>; 2],
    ) {
        // An information form moves to its estimate of unknown states, and no other form does.
        let guess = if F::HAS_COVARIANCE { self.offset() } else { self.guess() };
        let shift = angles.minus_near::<T, X>((mean, origin), &guess.0);
        self.follow(shift.as_slice());
        if !X::FLAT && shift.iter().any(|it| !(it.is_zero() && it.is_constant())) {
            self.transport(&reset::<T, X>(origin, shift.as_slice()));
        }
    }
}

/// A prediction in coordinates.
pub struct Predicted<T: Float, X: Space, F: Form> {
    pub belief: Belief<T, X, F>,
    /// The next state's coordinates about the model's output, with those of the state before.
    pub predicted: Augmented<T>,
    /// The coordinates about the mean of `belief`. There are none if the ordinary smoother can
    /// safely subtract its means and divide by its covariance.
    pub onward: Coordinates<T>,
}

/// Predicts `belief`, whose coordinates are `filtered`, to the `mean` and through the `joint` that
/// a filter gave. `line` is that joint with a Jacobian for its slope, so that it is valid for any
/// square root of the covariance.
pub fn predict<T: Float, X: Space, F: Form>(
    belief: &Belief<T, X, F>,
    filtered: &Augmented<T>,
    mean: &X::Point<T>,
    [joint, line]: [Joint<'_, T, X::Dim, X::Dim>; 2],
) -> Result<Predicted<T, X, F>, Error> {
    check_finite::<T, X>("the model's output", mean)?;
    let predicted = filtered.time_updated(line, true)?;
    let mut onward = predicted.clone();
    let (belief, is_followed) = if F::HAS_COVARIANCE {
        let next = belief.adopt(onward.hand_over(belief, mean)?);
        let (covariance, scales) = (
            kernel::as_ldl(Shared, &predicted.factor()),
            line.scales_by_root(Shared, &filtered.factor()),
        );
        let is_divisible = covariance.rank() == next.uncertainty().nrows()
            && can_be_reversed::<F, _, _>(&covariance, &scales, &coordinates::<T, X>(mean));
        let is_followed = !is_divisible || next.may_slip_a_turn(next.mean(), next.uncertainty());
        (next, is_followed)
    } else {
        let next = belief.adopt(belief.time_updated(Shared, mean, joint)?);
        onward.keep_up::<X, F>(next.angles(), [mean, next.mean()]);
        (next, true)
    };
    Ok(Predicted { belief, predicted, onward: Coordinates(is_followed.then(|| Box::new(onward))) })
}

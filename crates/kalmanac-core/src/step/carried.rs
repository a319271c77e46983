//! Beliefs that carry their coordinates, so that a smoother can see how they were updated.
//!
//! A covariance or a square root is then a copy of what the coordinates say. An information form
//! steps by itself, since it may not be determined, and the coordinates follow it.

use alloc::boxed::Box;

use kalmanac_math::kernel::{self, Ldl, Mask, Shared};
use kalmanac_math::{Float, Size, Vector};

use crate::belief::{Augmented, Belief, BeliefParts, Change, Dispatch, Form, can_be_reversed};
use crate::error::{Error, OUTPUT};
use crate::integral::Joint;
use crate::model::Remainder;
use crate::space::{Space, check_finite, coordinates};
use crate::step::Draft;

impl<T: Float> Augmented<T> {
    /// The step that a belief makes to stay a copy of this.
    fn hand_over<N: Size, F: Form>(&mut self) -> Result<Change<T, N, F>, Error> {
        let uncertainty = F::store(Remainder { matrix: self.factor(), factored: true })?;
        Ok(Change { shift: Some(self.take_offset()), ..Change::to(uncertainty) })
    }

    /// Follows a belief that has made `change` by itself.
    fn keep_up<N: Size, F: Form>(&mut self, change: &Change<T, N, F>) {
        change.shift.iter().for_each(|shift| self.follow(shift.as_slice()));
    }
}

/// [`time_updated`](super::Steps::time_updated) from the coordinates `filtered`, and the predicted
/// coordinates. The draft carries those too, unless a smoother could as well subtract its
/// means and divide by its covariance.
pub fn time_updated_carrying<T: Float, X: Space, F: Form>(
    belief: &Belief<T, X, F>,
    filtered: &Augmented<T>,
    mean: &X::Point<T>,
    joint: Joint<'_, T, X::Dim, X::Dim>,
) -> Result<(Draft<T, X, F>, Augmented<T>), Error> {
    check_finite::<T, X>(OUTPUT, mean)?;
    let (slope, place) = (F::INVERSE.then(|| joint.jacobian()), coordinates::<T, X>(mean));
    let line = slope.as_ref().map_or(joint, |slope| joint.along(slope));
    let mut predicted = filtered.time_updated(line, true)?;
    predicted.stamp(place.as_slice());

    let (change, carried) = if F::INVERSE {
        let change = F::dispatch_time_update(Shared, &belief.uncertainty, &belief.aside, joint)?;
        let mut carried = predicted.clone();
        carried.keep_up(&change);
        (change, Some(carried))
    } else {
        let outcome = kernel::as_ldl(Shared, &predicted.factor());
        let divisible = outcome.rank() == place.nrows()
            && can_be_reversed::<F, _, _>(
                &outcome,
                &joint.scales_by_root(Shared, &filtered.factor()),
                &place,
            );
        let change = Change { shift: None, ..predicted.hand_over()? };
        let carries = !divisible || belief.may_slip_a_turn(&change.uncertainty);
        (change, carries.then(|| predicted.clone()))
    };
    Ok((belief.placed_with(mean, change, carried.map(Box::new))?, predicted))
}

/// [`conditioned`](super::Steps::conditioned), for a belief that carries the coordinates `prior`.
#[cold]
pub fn conditioned<T: Float, X: Space, F: Form, M: Size>(
    belief: &Belief<T, X, F>,
    prior: &Augmented<T>,
    joint: Joint<'_, T, X::Dim, M>,
    mask: Mask<'_>,
    residual: &Vector<T, M>,
) -> Result<(Draft<T, X, F>, Ldl<T, M>), Error> {
    let (next, change, outcome) = if F::INVERSE {
        let (change, outcome) = F::dispatch_measurement_update(
            Shared,
            &belief.uncertainty,
            &belief.aside,
            joint,
            mask,
            residual,
        )?;
        belief.check_return(&change)?;
        let (mut next, _) =
            prior.measurement_updated(joint.along(&joint.jacobian()), mask, residual)?;
        next.keep_up(&change);
        (next, change, outcome)
    } else {
        let (mut next, outcome) = prior.measurement_updated(joint, mask, residual)?;
        let change = next.hand_over()?;
        (next, change, outcome)
    };
    Ok((belief.placed_with(&belief.mean, change, Some(Box::new(next)))?, outcome))
}

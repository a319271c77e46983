//! The error-state view of a belief, which lets wrappers update it several times in one tangent
//! space before the mean moves.

use kalmanac_math::kernel::Shared;
use kalmanac_math::{Float, pool};

use crate::belief::{Belief, Change, Form};
use crate::error::Error;
use crate::space::{Angles, Carry, Space, coordinates};
use crate::step::Draft;

impl<T: Float, X: Space, F: Form> Belief<T, X, F> {
    /// The belief about the error `x ⊖ m`: a plain vector with mean zero and the same covariance.
    /// It can be updated repeatedly in the one tangent space.
    pub(crate) fn errors(&self) -> Belief<T, X::Dim, F> {
        Belief {
            mean: pool::zeros(self.size(), nalgebra::U1),
            uncertainty: self.uncertainty.clone(),
            angles: Angles::NONE,
            aside: self.aside.clone(),
        }
    }

    /// Folds updated [`errors`](Self::errors) back into the belief, and returns the result as a
    /// draft.
    ///
    /// `carry` takes the covariance to the new mean. After an update that was linearised at the old
    /// mean it is [`Space::reset`]. What an iterated one learnt holds in the tangent space at the
    /// new mean, so it needs [`Space::transport`], also on a group.
    pub(crate) fn with_errors(
        &self,
        errors: Belief<T, X::Dim, F>,
        carry: impl Carry<T, X>,
    ) -> Result<Draft<T, X, F>, Error> {
        let Belief { mean: shift, uncertainty, aside, .. } = errors;
        let change = Change { shift: Some(shift), uncertainty, aside };
        F::check_change(|| coordinates::<T, X>(&self.mean), &change)?;
        self.placed_by(Shared, &self.mean, change, carry)
    }
}

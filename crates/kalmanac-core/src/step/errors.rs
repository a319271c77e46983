//! A belief as one about its own errors, so that wrappers can update it many times on one tangent.

use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::{Float, pool};

use crate::belief::{Belief, BeliefParts, Carried, Change, Form};
use crate::error::Error;
use crate::space::{Angles, Space, coordinates};
use crate::step::{Draft, Steps};
use crate::tolerance::{RETURN_ERROR, RETURNED_MEAN};

impl<T: Float, X: Space, F: Form> Belief<T, X, F> {
    /// The belief about `x ⊖ m`, a plain vector. It can be updated again and again on one tangent.
    pub(crate) fn errors(&self) -> Belief<T, X::Dim, F> {
        let zero = pool::zeros(self.size(), nalgebra::U1);
        let mut errors = Belief::from_parts(zero, self.uncertainty.clone(), Angles::NONE);
        errors.aside = self.aside.clone();
        errors.carried = Clone::clone(&self.carried);
        errors
    }

    /// The draft that these [`errors`](Self::errors) make of the belief, after an update that was
    /// linearised at the mean.
    pub(crate) fn with_errors(
        &self,
        errors: Belief<T, X::Dim, F>,
    ) -> Result<Draft<T, X, F>, Error> {
        let (change, carried) = self.change_by(errors)?;
        self.placed_with(&self.mean, change, carried)
    }

    /// The draft that these `errors` make of the belief, after an update that was linearised at the
    /// new mean. What it learnt holds in the tangent space there, so the covariance needs the true
    /// transport, also on a group.
    pub(crate) fn with_iterated_errors(
        &self,
        errors: Belief<T, X::Dim, F>,
    ) -> Result<Draft<T, X, F>, Error> {
        #[allow(unused_mut)]
        let (change, mut carried) = self.change_by(errors)?;
        #[cfg(feature = "alloc")]
        if let (Some(augmented), Some(shift), false) = (&mut carried, &change.shift, X::FLAT) {
            use crate::space::{reset, transport};
            let matrix = transport::<T, X>(&self.mean, shift.as_slice());
            // A smoother undoes a reset, so coordinates that went another way would mislead it.
            match matrix == reset::<T, X>(&self.mean, shift.as_slice()) {
                true => augmented.transport(&matrix),
                false => carried = None,
            }
        }
        Ok(Draft { carried, ..self.placed_by(Shared, &self.mean, change, X::transport)? })
    }

    fn change_by(
        &self,
        errors: Belief<T, X::Dim, F>,
    ) -> Result<(Change<T, X::Dim, F>, Carried<T>), Error> {
        let Belief { mean: shift, uncertainty, aside, carried, .. } = errors;
        let change = Change { shift: Some(shift), uncertainty, aside };
        if F::INVERSE {
            self.check_return(&change)?;
        }
        Ok((change, carried))
    }

    /// [`placed`](Steps::placed), for a belief that goes on carrying its coordinates.
    pub(crate) fn placed_with(
        &self,
        origin: &X::Point<T>,
        change: Change<T, X::Dim, F>,
        #[allow(unused_mut)] mut carried: Carried<T>,
    ) -> Result<Draft<T, X, F>, Error> {
        #[cfg(feature = "alloc")]
        if let (Some(augmented), Some(shift), false) = (&mut carried, &change.shift, X::FLAT) {
            augmented.transport(&crate::space::reset::<T, X>(origin, shift.as_slice()));
        }
        Ok(Draft { carried, ..self.placed(Shared, origin, change)? })
    }

    /// Requires that a mean which an update brings back from afar has kept its digits. An
    /// information form's goes far out if it takes rounding error in a model for a reading of an
    /// unknown state.
    pub(crate) fn check_return(&self, change: &Change<T, X::Dim, F>) -> Result<(), Error> {
        let old = coordinates::<T, X>(&self.mean);
        let information = kernel::row_squares(&change.uncertainty);
        for (i, shift) in change.shift.iter().flat_map(|shift| shift.iter().enumerate()) {
            let deviations = (old[i].abs() * information[i].sqrt()).to_f64();
            let stays = (old[i] + *shift).abs() > old[i].abs() * RETURNED_MEAN.get();
            let error = deviations * T::EPSILON;
            if !(error.is_finite() && (stays || error < RETURN_ERROR.get::<T>().to_f64())) {
                return Err(Error::LostDigits { component: i });
            }
        }
        Ok(())
    }
}

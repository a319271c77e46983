//! Fuses another estimate of the same state, by treating it as a reading.

use kalmanac_math::kernel::{self, Shared, plain};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Matrix};

use crate::belief::{Belief, Form};
use crate::error::Error;
use crate::integral::Linearization;
use crate::iteration::Iterations;
use crate::model::{Noise, Observation, Remainder};
use crate::space::{Angles, Space, transport_back};
use crate::step::Bare;
use crate::update::{Reader, iterate, take};

/// Conditions `belief` on `reading = rows (x ⊖ centre) + w`, where the covariance of `w` has the
/// lower-triangular `root`.
///
/// On a curved space that is not linear in the belief's error, so the update is iterated to the
/// mode. The result is then the same whichever of the two estimates is taken for the reading.
///
/// # Errors
/// As an update. The belief is then unchanged.
pub fn fuse<T: Float, X: Space, F: Form>(
    belief: &mut Belief<T, X, F>,
    (rows, centre): (&Matrix<T, X::Dim, X::Dim>, &X::Point<T>),
    root: Scratch<T, X::Dim, X::Dim>,
    reading: &Observation<T, X::Dim>,
) -> Result<(), Error> {
    let (noise, remainder) =
        (Noise::zero(belief.size()), Remainder { matrix: root, factored: true });
    let fit = &|about: &Belief<T, X, F>| {
        let offset = about.angles.minus::<T, X>(&about.mean, centre);
        let jacobian = match X::FLAT {
            true => pool::copy(rows),
            false => {
                let back = transport_back::<T, X>(centre, offset.as_slice());
                kernel::product(Shared, rows, plain(&back))
            }
        };
        let (mean, remainder) =
            (kernel::product(Shared, rows, plain(&offset)), Some(remainder.clone()));
        Ok(Linearization::<T, X, X::Dim> { mean, jacobian, remainder })
    };
    let reader = Reader { fit, noise: &noise, angles: &Angles::NONE, observation: reading };
    match const { X::FLAT } || reading.is_empty() {
        true => take(&Bare, belief, &reader).map(drop),
        false => iterate(&Bare, Iterations::thorough::<T>(), belief, &reader).map(drop),
    }
}

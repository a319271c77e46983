//! A joint distribution that is kept for later.

use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Size, kernel};

use super::Joint;
use crate::model::{Noise, Remainder};

/// A [`Joint`] that owns its parts, and whose slope is a Jacobian with respect to the state.
#[derive(Clone, Debug)]
pub struct OwnedJoint<T: Float, N: Size, M: Size> {
    pub(crate) jacobian: Scratch<T, M, N>,
    pub(crate) remainder: Option<Remainder<T, M>>,
    pub(crate) noise: Option<Noise<T, M>>,
}

impl<T: Float, N: Size, M: Size> OwnedJoint<T, N, M> {
    /// A copy of `joint`, whose slope must be by the state.
    pub fn of(joint: Joint<'_, T, N, M>) -> Self {
        let (remainder, noise) = (joint.remainder.cloned(), joint.noise.cloned());
        Self { jacobian: pool::copy(joint.slope.coefficients()), remainder, noise }
    }

    /// Whether it is a copy of `joint`, and that has no remainder.
    pub fn equals(&self, joint: Joint<'_, T, N, M>) -> bool {
        let (own, other) = (&self.jacobian, joint.slope.coefficients());
        self.remainder.is_none()
            && joint.remainder.is_none()
            && own.shape() == other.shape()
            && kernel::are_equal(own.as_slice(), other.as_slice())
            && self.noise.as_ref().zip(joint.noise).is_some_and(|(own, other)| own.equals(other))
    }

    /// The joint distribution.
    pub fn joint(&self) -> Joint<'_, T, N, M> {
        let (remainder, noise) = (self.remainder.as_ref(), self.noise.as_ref());
        Joint { remainder, noise, ..Joint::linear(&self.jacobian) }
    }
}

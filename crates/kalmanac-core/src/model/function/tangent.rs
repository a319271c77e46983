//! What linearising a function gives.

use kalmanac_math::Float;
use kalmanac_math::kernel::Pattern;
use kalmanac_math::pool::Pooled;

use crate::model::Remainder;
use crate::space::{DimOf, Space};

/// `g(x) = value + A (x - m) + e`, near the point `m`.
///
/// `A` is the Jacobian, owned or borrowed. `E` is an array that holds `e` if the function has noise
/// inside it, and is empty otherwise, so that the usual tangent carries nothing that it does not
/// use.
#[derive(Debug)]
pub struct Tangent<T: Float, Y: Space, A, E = [Remainder<T, DimOf<Y>>; 0]> {
    /// `g(m)`.
    pub value: Pooled<Y::Point<T>>,
    /// `A`.
    pub jacobian: A,
    /// What is known of the shape of `A`.
    pub pattern: Pattern,
    /// `e`.
    pub remainder: E,
}

impl<T: Float, Y: Space, A> Tangent<T, Y, A> {
    /// The tangent with this Jacobian, of no known shape.
    #[inline(always)]
    pub fn new(value: Pooled<Y::Point<T>>, jacobian: A) -> Self {
        Self { value, jacobian, pattern: Pattern::Dense, remainder: [] }
    }
}

//! What a rule adds up.

use kalmanac_core::rule::{Scratch, Squares};
use kalmanac_core::{DimOf, Float, Function};

/// The line through the points, in standard coordinates: `y - g(m) = shift + slope z + remainder`.
pub struct Sums<T: Float, G: Function<T>> {
    pub shift: Scratch<T, DimOf<G::Output>>,
    pub slope: Scratch<T, DimOf<G::Output>, DimOf<G::Input>>,
    pub remainder: Squares<T, DimOf<G::Output>>,
}

//! The statistical linearisation that a sigma-point rule computes.

use kalmanac_core::rule::{Scratch, Squares};
use kalmanac_core::{DimOf, Float, Function};

/// The linear fit through the points, `y - g(m) = shift + slope z + remainder`, where `z` is the
/// whitened state. `remainder` holds the covariance of the fit's residuals.
pub struct Sums<T: Float, G: Function<T>> {
    pub shift: Scratch<T, DimOf<G::Output>>,
    pub slope: Scratch<T, DimOf<G::Output>, DimOf<G::Input>>,
    pub remainder: Squares<T, DimOf<G::Output>>,
}

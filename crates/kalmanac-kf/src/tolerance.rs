//! The thresholds of the information form and the Riccati equation. What a *scale* is, and the
//! thresholds that all crates share, are in [`kalmanac_math::tolerance`].

use kalmanac_math::tolerance::Tolerance;

/// If an update shrinks a component of the mean below this fraction of its old size, the component
/// is checked for lost digits.
pub const RETURNED_MEAN: Tolerance = Tolerance::both(1e-3);

/// The largest rounding error allowed in such a component, in its new standard deviations.
pub const RETURN_ERROR: Tolerance = Tolerance::new(1e-4, 1e-1);

/// A belief is *established* once every pivot has reached this fraction of its scale.
pub const ESTABLISHED: Tolerance = Tolerance::new(1e-6, 1e-2);

/// The smallest fraction of its scale that a pivot of an established belief may fall to. It leaves
/// about one digit more than a result needs.
pub const SOUND: Tolerance = Tolerance::new(1e-9, 2e-4);

/// The fraction of its scale that each pivot of a square root must keep to be inverted. It is a
/// tenth of what a determined direction keeps, so that a determined belief can be converted to a
/// covariance and back.
pub const INVERTIBLE: Tolerance = Tolerance::new(1e-11, 2e-6);

/// The Riccati iteration has converged when each standard deviation changes by less than this
/// fraction of itself, plus its rounding error.
pub const SETTLED_DEVIATION: f64 = 1e-7;

/// The rounding error assumed in one filter step of that test, as a fraction of the scale.
pub const SETTLED_SCALE: f64 = 1e-14;

/// A steady-state innovation is singular if its standard deviation is below this fraction of its
/// scale. The equation is solved in `f64`, but an `f32` model has been rounded already.
pub const SINGULAR_STEADY_READING: Tolerance = Tolerance::new(1e-10, 16.0 * f32::EPSILON as f64);

/// If a filter needs more than two to this power of steps to forget its initial state, then the
/// rounding of `F` decides whether it is stable, and the model is refused.
pub const SLOWEST_STEADY_FILTER: Tolerance = Tolerance::new(40.0, 25.0);

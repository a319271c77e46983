//! The thresholds of the information form and the Riccati equation. What a *scale* is, and the
//! thresholds that all crates share, are in [`kalmanac_math::tolerance`].

use kalmanac_math::tolerance::Tolerance;

/// A mean that an update leaves with less than this share of its size has come back from afar.
pub const RETURNED_MEAN: Tolerance = Tolerance::both(1e-3);

/// The rounding that such a mean may bring with it, in its new deviations.
pub const RETURN_ERROR: Tolerance = Tolerance::new(1e-4, 1e-1);

/// The share of their scale that the pivots of an established belief have reached.
pub const ESTABLISHED: Tolerance = Tolerance::new(1e-6, 1e-2);

/// The least share that they may fall to after that: a digit more than a result needs.
pub const SOUND: Tolerance = Tolerance::new(1e-9, 2e-4);

/// The share of its scale that each pivot of a root must keep to be inverted. It is a tenth of what
/// a determined direction keeps, so that no determined belief is refused on its way back.
pub const INVERTIBLE: Tolerance = Tolerance::new(1e-11, 2e-6);

/// A steady standard deviation has settled when it changes by less than this share of itself.
pub const SETTLED_DEVIATION: f64 = 1e-7;

/// It has also settled when it changes by less than this share of its scale.
pub const SETTLED_SCALE: f64 = 1e-14;

/// A steady reading whose deviation keeps less than this share of its scale has no variance. The
/// equation is solved in `f64`, but an `f32` model has been rounded already.
pub const SINGULAR_STEADY_READING: Tolerance = Tolerance::new(1e-10, 16.0 * f32::EPSILON as f64);

/// If a filter needs more doublings of its steps than this to forget, the rounding of `F` decides
/// whether it is stable.
pub const SLOWEST_STEADY_FILTER: Tolerance = Tolerance::new(40.0, 25.0);

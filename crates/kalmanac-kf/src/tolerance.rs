//! The thresholds of the information form and the Riccati equation. What a *scale* is, and the
//! thresholds that all crates share, are in [`kalmanac_math::tolerance`].

use kalmanac_math::tolerance::Tolerance;

/// A mean that an update leaves with less than this share of its size has come back from afar.
pub const RETURNED_MEAN: Tolerance = Tolerance::both(1e-3);

/// The rounding that such a mean may bring with it, in its new deviations.
pub const RETURN_ERROR: Tolerance = Tolerance::new(1e-4, 1e-1);

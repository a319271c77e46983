//! The thresholds of the analysis. Those that all crates share are in
//! [`kalmanac_math::tolerance`].

/// Up to this norm of the information matrix `C`, an analysis through it keeps ten digits.
pub const WELL_CONDITIONED: f64 = 1e5;

/// A weight below this counts as zero, since a variance divided by it could overflow.
pub const FAINTEST_WEIGHT: f64 = 1e-100;

/// The iteration for an inverse square root ends once its least eigenvalue is this near to one, a
/// few roundings in `f64`.
pub const SETTLED_ROOT: f64 = 1e-15;

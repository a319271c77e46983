//! The thresholds of the smoother. Those that all crates share are in
//! [`kalmanac_math::tolerance`].

/// The most doubt that counts as noise, as a share of the reading's variance. With none, modes are
/// told apart too sharply. With a third, a jump in a long gap begins to overshoot.
pub const ABSORBED: f64 = 0.125;

/// A deviation is taken for rounding below `ε` to this power of its scale, where a root is stored.
/// That rounding comes from every step before, so the margin is wide. A covariance has half the
/// power.
pub const ROOT_DIGITS: f64 = 0.7;

/// It is also rounding below this many `ε` of the coordinates that it combines.
pub const MEAN_ROUNDINGS: f64 = 16.0;

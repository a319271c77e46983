//! The thresholds of the smoother. Those that all crates share are in
//! [`kalmanac_math::tolerance`].

/// The most uncertainty about later modes that is treated as noise, as a fraction of the equivalent
/// reading's variance. With none, modes are told apart too sharply. With a third, a jump in a long
/// gap begins to overshoot.
pub const ABSORBED: f64 = 0.125;

/// In a factored form, a standard deviation counts as rounding error below `ε` to this power times
/// its scale. That error accumulates over all earlier steps, so the margin is wide. The covariance
/// form uses half this power.
pub const ROOT_DIGITS: f64 = 0.7;

/// A standard deviation also counts as rounding error below this many `ε` times the coordinates of
/// the mean that it combines.
pub const MEAN_ROUNDINGS: f64 = 16.0;

//! The thresholds of the time-series fits.

/// What is left of a sum is rounding error if it is no more than this share of its terms.
pub const ROUNDING: f64 = 256.0 * f64::EPSILON;

/// A regressor repeats those before it if they leave only this share of it. It is above the share
/// at which least squares gives a coefficient up, and above the rounding of ten printed digits.
pub const REPEATED_REGRESSOR: f64 = 1e-9;

/// Numbers that are this many times their range from zero are measured from the first of them.
pub const FAR_ORIGIN: f64 = 1e3;

/// A derivative of the reported values is taken over this many standard errors. They bend on the
/// scale of one, and are good to some ten digits.
pub const REPORTING_STEP: f64 = 1e-4;

/// A search starts with no partial autocorrelation nearer ±1, where its coordinate is flat.
pub const LARGEST_START: f64 = 0.98;

/// A partial autocorrelation that is nearer zero than this starts here instead. With no two
/// readings in a row, zero is a saddle between two equal maxima, and the positive one is the usual.
pub const SMALLEST_START: f64 = 0.01;

/// A least-squares start need only be within this many standard errors of its optimum.
pub const ROUGH_START: f64 = 0.1;

/// Starts whose partial autocorrelations all differ by less than this lead to one maximum.
pub const SAME_START: f64 = 0.1;

/// A start that is this far below the best in log-likelihood seldom leads higher.
pub const HOPELESS_START: f64 = 3.0;

/// A partial autocorrelation beyond this puts a root near the unit circle.
pub const NEAR_A_UNIT_ROOT: f64 = 0.9;

/// A partial autocorrelation with a larger standard error than this is poorly determined, as it is
/// when polynomials nearly cancel.
pub const VAGUE_PARTIAL: f64 = 0.1;

/// In a quiet start, a component has this share of the variance that the noise has.
pub const QUIET_START: f64 = 0.01;

/// Factors and errors start with this autocorrelation. With no two readings in a row, EM could not
/// leave zero.
pub const FIRST_MEMORY: f64 = 0.3;

/// An error starts with at least this share of its series' variance, since EM cannot leave zero.
pub const LEAST_FIRST_ERROR: f64 = 0.05;

/// An error with this share of its series' variance has collapsed: factors explain it exactly.
pub const COLLAPSED_ERROR: f64 = 1e-12;

/// The powers of an autoregression must fade within this many steps for it to count as stationary.
pub const LONGEST_MEMORY: f64 = 1e10;

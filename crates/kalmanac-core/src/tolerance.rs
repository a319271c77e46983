//! The thresholds by which this crate's steps judge rounding. Those that the kernels share, and
//! what a *scale* is, are in [`kalmanac_math::tolerance`].

use kalmanac_math::tolerance::Tolerance;

// Updates.

/// How far rounding may move a mean, in its own deviations, before it counts as an error.
pub const NEGLIGIBLE_DEVIATIONS: Tolerance = Tolerance::new(1e-8, 1e-3);

/// A reading whose pivot is below this share of its scale all but repeats the readings before it.
pub const REPEATED_READING: Tolerance = Tolerance::new(1e-4, 1e-2);

/// When such readings are reconciled, the directions with more than this share of their scale are
/// taken first.
pub const DISTINCT_READING: Tolerance = Tolerance::new(1e-2, 1e-1);

// Smoothers.

/// The share of its scale that each pivot of a predicted covariance must keep for a smoother to
/// divide by it. It is `ε /` [`NEGLIGIBLE_DEVIATIONS`] to the power of two thirds.
pub const REVERSIBLE_COVARIANCE: Tolerance = Tolerance::new(8e-6, 2.4e-3);

/// How far above that a prediction must be for its line to be left to the backward pass, which
/// rounds otherwise.
pub const REVERSIBLE_MARGIN: Tolerance = Tolerance::both(1.25);

// Sample points.

/// States whose pivots all keep this share of their deviations are so far from dependent that
/// nothing cancels in an output.
pub const INDEPENDENT_STATES: Tolerance = Tolerance::new(1e-4, 1e-2);

/// The least deviation, as a share of its mean, whose points round by no more than a result may be
/// off: 10⁻⁶ of it in `f64`, and 10⁻² in `f32`.
pub const RESOLVED_DEVIATION: Tolerance = Tolerance::new(2e-10, 1e-5);

/// How many times that share a secant spans. It then has two more digits than a result needs, or
/// one in `f32`.
pub const SECANT_SPAN: Tolerance = Tolerance::new(1e2, 1e1);

/// The least share of each variance that an iterated update's points keep in every direction, so
/// that they find a slope there.
pub const PROBING_VARIANCE: Tolerance = Tolerance::new(1e-8, 1e-3);

/// The share of its squared mean that is added to such a variance first, so that the points keep
/// half the digits of the mean.
pub const PROBING_MEAN: Tolerance = Tolerance::new(1e-8, 2e-3);

/// The most that this adds, in prior variances. The points then stay where the model is straight.
pub const WIDEST_PROBING: Tolerance = Tolerance::new(1e4, 1.0);

// Constraints.

/// By how many times its accumulated rounding a number may miss what it is certain of.
pub const CERTAIN_VALUE_SLACK: Tolerance = Tolerance::new(10.0, 4.0);

/// By how many times the least deviation that can be divided by it may have drifted too.
pub const CERTAIN_DRIFT_SLACK: Tolerance = Tolerance::both(10.0);

/// A component is straight if a step of 0.1 in every state changes its row of the reset by less.
pub const STRAIGHT_COMPONENT: Tolerance = Tolerance::both(1e-3);

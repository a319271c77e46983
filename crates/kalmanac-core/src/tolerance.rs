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

/// A mean that an update leaves with less than this share of its size has come back from afar.
pub const RETURNED_MEAN: Tolerance = Tolerance::both(1e-3);

/// The rounding that such a mean may bring with it, in its new deviations.
pub const RETURN_ERROR: Tolerance = Tolerance::new(1e-4, 1e-1);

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

/// Those of the augmented filter, and of the coefficients of a start with no prior.
#[cfg(feature = "alloc")]
pub mod augmented {
    use super::Tolerance;

    /// Coefficients whose pivots all keep this share of their scale are well enough determined to
    /// join the covariance.
    pub const DETERMINED_COEFFICIENT: Tolerance = Tolerance::new(1e-3, 1e-1);

    /// The share of what they would add to a reading's variance that the reading must have already.
    /// The covariance then has the digits for the next such reading.
    pub const AFFORDABLE_COEFFICIENT: Tolerance = Tolerance::new(1e-4, 1e-2);

    /// A coefficient that is this many deviations from zero is counted from its estimate when the
    /// coefficients are standardised.
    pub const FAR_COEFFICIENT: Tolerance = Tolerance::both(1e3);

    /// One that is this many would cost an update half its digits, so the update is done again from
    /// nearer.
    pub const VERY_FAR_COEFFICIENT: Tolerance = Tolerance::new(1e7, 1e3);

    /// The terms of an equation may be this many times what is known of a coefficient before their
    /// rounding is looked at.
    pub const HARMLESS_TERMS: Tolerance = Tolerance::both(1e2);

    /// That rounding shows if, times a reading's misfit, it is this share of what is known of the
    /// coefficient.
    pub const ROUNDING_BY_MISFIT: Tolerance = Tolerance::new(1e-7, 1e-3);

    /// It also shows if, times the coefficient, it is this many deviations of the reading.
    pub const ROUNDING_BY_COEFFICIENT: Tolerance = Tolerance::new(1e-6, 1e-2);

    /// Where whitening magnifies a variance's rounding by more than this, a change within that
    /// rounding is no news of the state.
    pub const MAGNIFIED_ROUNDING: Tolerance = Tolerance::both(1e3);
}

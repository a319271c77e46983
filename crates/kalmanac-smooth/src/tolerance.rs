//! The thresholds of the smoothers and the augmented filter. What a *scale* is, and the thresholds
//! that all crates share, are in [`kalmanac_math::tolerance`].

use kalmanac_math::tolerance::Tolerance;

// The augmented filter, and the coefficients of a start with no prior.

/// Coefficients whose pivots all keep this share of their scale are well enough determined to
/// join the covariance.
pub const DETERMINED_COEFFICIENT: Tolerance = Tolerance::new(1e-3, 1e-1);

/// The coefficients join the covariance only if a reading's variance without them is at least this
/// share of what they would add to it. The covariance then has the digits for the next such
/// reading.
pub const AFFORDABLE_COEFFICIENT: Tolerance = Tolerance::new(1e-4, 1e-2);

/// A coefficient that is this many standard deviations from zero is recentred on its estimate when
/// the coefficients are standardised.
pub const FAR_COEFFICIENT: Tolerance = Tolerance::both(1e3);

/// A coefficient that is this many standard deviations from zero would cost an update half its
/// digits, so it is recentred and the update is repeated.
pub const VERY_FAR_COEFFICIENT: Tolerance = Tolerance::new(1e7, 1e3);

/// The rounding of an equation is checked only if its terms are more than this many times the
/// coefficient's weight in the evidence.
pub const HARMLESS_TERMS: Tolerance = Tolerance::both(1e2);

/// An equation's rounding is too large if, times the reading's misfit, it exceeds this share of the
/// coefficient's weight in the evidence.
pub const ROUNDING_BY_MISFIT: Tolerance = Tolerance::new(1e-7, 1e-3);

/// An equation's rounding is too large if, times the coefficient, it exceeds this many standard
/// deviations of the reading.
pub const ROUNDING_BY_COEFFICIENT: Tolerance = Tolerance::new(1e-6, 1e-2);

/// Where whitening magnifies a variance's rounding by more than this, a change within that
/// rounding is no news of the state.
pub const MAGNIFIED_ROUNDING: Tolerance = Tolerance::both(1e3);

/// A variance can be off by this many times its rounding there. Factoring it drops a pivot as
/// large as that rounding, and a belief has been factored by its update and again by the smoother.
/// A dropped pivot would otherwise pass for an exact reading.
pub const DROPPED_PIVOT: Tolerance = Tolerance::both(4.0);

/// An update is *calm* if its noise is at least this share of the deviation of its prediction. The
/// coefficients then add little to that deviation.
pub const CALM_UPDATE: Tolerance = Tolerance::both(0.1);

/// Evidence that grows by more than this factor in a step shows an unstable filter. The evidence on
/// a trend soon grows by less.
pub const STEADY_GROWTH: f64 = 1.1;

/// One step counts for no more growth than this, since a single leap is only a new regressor.
pub const LARGEST_LEAP: f64 = 30.0;

/// The logarithm of the growth at which the coefficients are standardised. It has then cost four
/// digits.
pub const MOST_GROWTH: f64 = 9.0;

// The adjoint.

/// The largest relative error that `P - P N P` may leave in a smoothed variance. It is a tenth of
/// the error allowed in a result.
pub const ADJOINT_ERROR: Tolerance = Tolerance::new(1e-7, 1e-3);

/// The largest relative error in a smoothed variance where the adjoint hands over to links, which
/// magnify it.
pub const ADJOINT_HANDOVER: Tolerance = Tolerance::new(1e-11, 1e-5);

// The iterated smoother.

/// The noise that the plain smoother implies is a start for the search if it is within this many
/// deviations.
pub const PLAUSIBLE_NOISE: f64 = 4.0;

/// The slope of the merit is measured across this share of a standard deviation.
pub const TILT_STEP: f64 = 0.01;

/// The search starts again if its noise is larger than a right answer's would be with this
/// probability.
pub const RESTART_PROBABILITY: f64 = 0.99;

// Wild timestamps.

/// A time step is a *jump*, whose timestamp may be wrong, if it is longer than this many usual
/// steps. A wrong timestamp that is nearer loses no more than this many readings.
pub const USUAL_STEPS: f64 = 10.0;

/// A jump is also longer than this, in seconds, since sensors are commonly late by less.
pub const LEAST_JUMP: f64 = 1.0;

/// A reading this improbable at its timestamp was taken at another time. It is six deviations off.
pub const IMPLAUSIBLE: f64 = 1e-9;

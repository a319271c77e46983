//! The thresholds of the searches and of the gradient.
//!
//! A *gain* is a change in log-likelihood. Steps are in the coordinates of a chart, where one unit
//! is about a standard error or a factor of `e`.

use kalmanac_math::tolerance::Tolerance;

// When a fit ends.

/// The least share of the readings' information that a gate must leave. Below it, what passes is
/// nearly uniform, and fits almost any variance. For one component, that is a gate probability
/// under about 0.8.
pub const LEAST_EFFICIENCY: f64 = 0.1;

/// A parameter this small may have collapsed: its higher powers leave the range of `f64`.
pub const COLLAPSED_PARAMETER: f64 = 1e-50;

/// A variance has collapsed if raising it still costs this much. For readings that fit exactly,
/// doubling it costs 0.35 each.
pub const COLLAPSE_GAIN: f64 = 0.1;

/// A step or a deviation of this many `ε` of a number stands well clear of its rounding.
pub const CLEAR_OF_ROUNDING: f64 = 1e3;

/// A predicted gain this large cannot be rounding error.
pub const BEYOND_ROUNDING: f64 = 1e-3;

/// A gain of this many `ε` of the log-likelihood is lost in the rounding of its sum.
pub const SUM_ROUNDINGS: f64 = 16.0;

/// What a search along a loose direction must gain beyond the tolerance, which may be zero.
pub const LEAST_EXPLORED_GAIN: f64 = 1e-8;

/// The gain that is worth a step while a gate makes cliffs in the likelihood.
pub const LEAST_ROUGH_GAIN: f64 = 0.1;

/// The least step, a fiftieth and a hundredth of which show how far the likelihood is rounded.
pub const LEVEL_STEP: f64 = 0.05;

/// A gain that differs from its promise by this much over so short a step is a jump, and no
/// rounding.
pub const LEAST_JUMP: f64 = 1e-4;

/// A point is level if what is still promised is within this many times that rounding.
pub const LEVEL_ROUNDINGS: f64 = 4.0;

// The trust region.

/// The first trust radius of each iteration, in the charts' coordinates.
pub const FIRST_RADIUS: f64 = 2.0;

/// A step is taken unless it promised this many times what it gained.
pub const MOST_OVERPROMISE: f64 = 10.0;

/// A step that gains this many times its promise is tried longer.
pub const UNDERPROMISE: f64 = 1.2;

/// A standard error from its top, a quadratic has fallen by a half. These falls are near enough.
pub const FORETOLD_FALL: std::ops::Range<f64> = 0.35..0.7;

/// A curvature below this leaves a coordinate loose: ten units of it are within a standard error.
pub const LOOSE: f64 = 1e-2;

/// A search starts this far beside the given point, where dual numbers lose no derivative.
pub const OFF_THE_START: f64 = 1e-8;

/// A coordinate that curves this sharply would drown the eigenvalues of the rest, so the charts are
/// scaled again.
pub const SHARP_CURVATURE: f64 = 1e6;

/// The share of the largest eigenvalue by which every other is rounded.
pub const EIGENVALUE_ROUNDING: f64 = 1e-14;

/// A step may exceed the trust radius by this share of it.
pub const STEP_LENGTH_ERROR: f64 = 1e-3;

/// An eigenvector with a component this near to one is an axis, and is searched as that.
pub const ALONG_AN_AXIS: f64 = 1e-6;

/// A bounded number that curves less than this has run to the edge of its range.
pub const EDGE_CURVATURE: f64 = 1e-6;

/// Correlations may inflate a variance this far before one-sided differences lose its digits.
pub const ONE_SIDED_INFLATION: f64 = 1e2;

/// Correlations may inflate a variance this far before central differences lose its digits, and the
/// direction counts as flat.
pub const CENTRAL_INFLATION: f64 = 1e7;

// Charts and searches along a line.

/// A free number is tried at this share of itself below zero, to see whether it can be negative.
pub const BELOW_ZERO: f64 = 1e-3;

/// The step for a difference of gradients, in a free number.
pub const LINEAR_NUDGE: f64 = 1e-4;

/// The step for such a difference in a logarithm or in log-odds, which curve more.
pub const LOGARITHMIC_NUDGE: f64 = 1e-5;

/// The step for a second difference of the likelihood, which divides its rounding by the square.
pub const BENDING_STEP: f64 = 1e-3;

/// A chart's unit changes the log-likelihood by at most one, and this share of its size.
pub const FELT_BY_A_CHART: f64 = 1e-3;

/// A plateau ends where the likelihood has fallen this far below the best so far.
pub const PLATEAU_EDGE: f64 = 1e-3;

/// A gain this small on a plateau is rounding.
pub const PLATEAU_ROUNDING: f64 = 1e-11;

// The gradient at the edge of a model.

/// The least gain that counts as *felt*: far above rounding, but too small for curvature to matter
/// much.
pub const FELT_GAIN: f64 = 1e-3;

/// A felt gain has this share of the log-likelihood too.
pub const FELT_SHARE: f64 = 1e-5;

/// A gain this many times less than a felt one may be only rounding.
pub const UNFELT: f64 = 4096.0;

/// A parameter may be at zero if doubling it gains this many times less than is felt.
pub const ALL_BUT_ZERO: f64 = 10.0;

/// The share of each parameter by which a central difference checks the gradient. It is about `∛ε`.
pub const CHECKING_STEP: f64 = 1e-5;

/// The central difference that checks the gradient may miss by this share of its terms.
pub const CHECKING_SLACK: f64 = 1e-8;

/// A one-sided difference, which checks the adjoint's slopes at zero, may miss by this share.
pub const ONE_SIDED_SLACK: f64 = 1e-6;

/// Either check may also miss by this many `ε` of the log-likelihood.
pub const CHECKING_ROUNDINGS: f64 = 64.0;

/// A gain shrinks smoothly if the logarithms of its ratios over two halvings of the step differ by
/// less.
pub const SMOOTH_DECAY: f64 = 0.5;

/// A step of this many times its parameter must shrink smoothly, or its gain may be only rounding.
pub const VAST_STEP: f64 = 1e6;

/// A parameter is idle if a step this many times shorter gains almost nothing.
pub const IDLE_SHORTENING: f64 = 1024.0;

/// An idle parameter's shortened step gains less than this share of the whole step's gain: a
/// hundredth of what a constant slope would give.
pub const IDLE_GAIN: f64 = 1e-5;

/// The extrapolation of gradients ends once its error is this share of their size.
pub const EXACT_LIMIT: f64 = 1e-11;

/// A limit has settled if its error, over its step, is this share of the largest gain.
pub const SETTLED_LIMIT: f64 = 1e-5;

/// A limit whose error is within this share of the largest gain can still confirm the derivative
/// computed at the edge itself.
pub const ROUGH_LIMIT: f64 = 1e-2;

/// A derivative may lie this many times an extrapolation's own error from it.
pub const TABLE_ERRORS: f64 = 30.0;

/// A derivative may also differ from finite differences of the likelihood by this share of their
/// size.
pub const DIFFERENCE_SLACK: f64 = 3e-7;

/// Differences with this relative error are as exact as the gradient is promised to be.
pub const SETTLED_DIFFERENCES: f64 = 1e-6;

/// A filter's decision on the rank of a covariance can distort finite differences by up to this
/// share of their size.
pub const BENT_BY_A_RANK: f64 = 1e-3;

/// A limit that differs from the finite differences by this many times their size is rounding
/// error.
pub const LIMIT_IS_ROUNDING: f64 = 10.0;

/// Unsettled differences contradict a limit that is this many times their error away.
pub const CONTRADICTING_ERRORS: f64 = 1e3;

/// To be contradicted, the limit must also be this share of the differences' size further away.
pub const CONTRADICTING_SHARE: f64 = 1e-2;

// Disturbances.

/// The share of a noise's variance that the readings must explain for its standardised residual to
/// have digits.
pub const EXPLAINED_NOISE: Tolerance = Tolerance::new(1e-9, 2e-4);

// The adjoint of a linear model.

/// The most that the adjoint's subtractions may magnify rounding. The gradient then has half its
/// digits.
pub const MOST_MAGNIFICATION: f64 = 1e8;

/// The most that the residuals of a drafted diffuse start may exceed what its unknown states leave
/// of them. The likelihood then has ten digits.
pub const MOST_DRAFT_MAGNIFICATION: f64 = 1e6;

/// The share of its scale that each pivot of the evidence on unknown states must keep. Its square
/// is what the gradient of their determinant magnifies rounding by.
pub const SEPARATE_COEFFICIENT: f64 = 1e-5;

/// An unknown state whose effect on the mean has faded to this has none. Its square would soon be
/// subnormal, and slow.
pub const FADED_COEFFICIENT: f64 = 1e-140;

// EM.

/// An iteration of EM that gains less than this has slowed to a crawl. It is a five-hundredth of
/// what one standard error is worth.
pub const CRAWL: f64 = 1e-3;

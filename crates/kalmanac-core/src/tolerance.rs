//! The thresholds by which this crate's steps judge rounding and convergence.
//!
//! A *share* is a fraction, a *deviation* is a standard deviation, and `ε` is the machine epsilon.
//! The *scale* of a number is the size of the terms that it was summed from. A *pivot* is an entry
//! of `D` in `L D Lᵀ`: the variance of a component given those before it. The thresholds that the
//! kernels share are in [`kalmanac_math::tolerance`].

use kalmanac_math::tolerance::Tolerance;

// Updates.

/// How far rounding may move a mean, in its own deviations, before it counts as an error.
pub const NEGLIGIBLE_DEVIATIONS: Tolerance = Tolerance::new(1e-8, 1e-3);

/// A state whose diagonal entry in the transition matrix is larger than this integrates its input
/// from the other states.
pub const INTEGRATING_STATE: f64 = 0.5;

/// A variance that is less than this many steps' worth of process noise may consist of that noise
/// alone.
pub const LONG_MEMORY: f64 = 3e4;

/// If each step's process noise is at least this share of every variance, rounding error is
/// forgotten long before it can accumulate.
pub const MASKING_NOISE: f64 = 1e-4;

/// A component of a reading whose pivot is below this share of its scale measures almost the same
/// quantity as those before it.
pub const REPEATED_READING: Tolerance = Tolerance::new(1e-4, 1e-2);

/// When such components are combined by least squares, the directions with more than this share of
/// their scale are taken first.
pub const DISTINCT_READING: Tolerance = Tolerance::new(1e-2, 1e-1);

// Smoothers.

/// The share of its scale that each pivot of a predicted covariance must keep for a smoother to
/// divide by it. It is `ε /` [`NEGLIGIBLE_DEVIATIONS`] to the power of two thirds.
pub const REVERSIBLE_COVARIANCE: Tolerance = Tolerance::new(8e-6, 2.4e-3);

/// The factor by which a prediction must clear that threshold for the smoother's gain to be left to
/// the backward pass, whose rounding is different.
pub const REVERSIBLE_MARGIN: Tolerance = Tolerance::both(1.25);

// Sample points.

/// If every diagonal entry of the Cholesky factor keeps this share of its state's deviation, the
/// states are far enough from linearly dependent that nothing cancels in an output.
pub const INDEPENDENT_STATES: Tolerance = Tolerance::new(1e-4, 1e-2);

/// The smallest deviation, as a share of the mean, that sample points resolve. They are then
/// rounded by about 10⁻⁶ of the deviation in `f64`, and 10⁻² in `f32`.
pub const RESOLVED_DEVIATION: Tolerance = Tolerance::new(2e-10, 1e-5);

/// The step of the finite difference that replaces such points, in multiples of that smallest
/// deviation. It gives two more digits than a result needs, or one in `f32`.
pub const SECANT_SPAN: Tolerance = Tolerance::new(1e2, 1e1);

/// The least share of each variance that an iterated update's sample points keep in every
/// direction, so that they can measure a slope there.
pub const PROBING_VARIANCE: Tolerance = Tolerance::new(1e-8, 1e-3);

/// The share of its squared mean that is added to such a variance first, so that the points keep
/// half the digits of the mean.
pub const PROBING_MEAN: Tolerance = Tolerance::new(1e-8, 2e-3);

/// The limit on that addition, in prior variances. It keeps the points where the model is linear.
pub const WIDEST_PROBING: Tolerance = Tolerance::new(1e4, 1.0);

// Constraints.

/// A value that a belief is certain of may be missed by this many times its accumulated rounding
/// error.
pub const CERTAIN_VALUE_SLACK: Tolerance = Tolerance::new(10.0, 4.0);

/// It may also have drifted by this many times the smallest deviation that is safe to divide by.
pub const CERTAIN_DRIFT_SLACK: Tolerance = Tolerance::both(10.0);

/// A component counts as a plain coordinate, which can be truncated, if a step of 0.1 in every
/// state changes its row of the reset matrix by less than this.
pub const STRAIGHT_COMPONENT: Tolerance = Tolerance::both(1e-3);

// Sample points that round onto the mean.

/// The most that a model may curve over one deviation, as a share of its linear change, and still
/// count as linear.
pub const STRAIGHT_MODEL: f64 = 0.01;

/// Sample points cannot resolve a state whose deviation is below this many `ε` of its mean.
pub const FEWEST_STEPS: f64 = 8.0;

// Sample points that may wrap round an angle.

/// How far the probe point is from the mean, as a share of the distance to the sample points. It is
/// irrational, so that no multiple of it is a whole number of turns.
pub const PROBE: f64 = 0.1 / core::f64::consts::PI;

/// How far the output at the probe may be from the linear fit, as a share of half a turn: `PROBE²`
/// radians. A whole turn that the points have missed puts it further off, whether the output grows
/// with the distance or with its square.
pub const ON_LINE: f64 = PROBE * PROBE / core::f64::consts::PI;

/// How far points may go once they are moved nearer to the mean, as a share of half a turn: a
/// quarter of a radian.
pub const DRAWN_IN: f64 = 0.25 / core::f64::consts::PI;

/// How far a stride along a path may land from where it was aimed, as a share of half a turn.
pub const ON_COURSE: f64 = 0.08;

/// A stride that lands this close shows a straight path, and the next may be far longer.
pub const STRAIGHT_PATH: f64 = 3e-5;

/// A stride of this many roundings of its place along the path covers no distance.
pub const SHORTEST_STRIDE: f64 = 64.0;

/// An offset of this share of half a turn could have gone either way round.
pub const ALL_BUT_HALF_A_TURN: f64 = 0.99;

/// Up to this share of half a turn, the end of a path has not wrapped, even if its last stride was
/// off course.
pub const WELL_WITHIN_HALF_A_TURN: f64 = 0.9;

/// From this many half turns on, `⊕` is too near its singularity at a whole turn for a curved path
/// to be followed.
pub const NEAR_A_WHOLE_TURN: f64 = 1.8;

/// A stride that misses by this many `ε` of half a turn has only been rounded.
pub const ROUNDED_MISS: f64 = 1024.0;

// Angles.

/// If this many deviations of an angle fit in half a turn, no correction will move it that far.
pub const DEVIATIONS_IN_HALF_A_TURN: f64 = 20.0;

/// A mean of angles has settled once its step is within this many `ε` of a radian.
pub const SETTLED_MEAN: f64 = 16.0;

/// Below this squared angle, the closed forms of a rotation cancel, and their series take over.
pub const SERIES_ANGLE: f64 = 0.1;

/// Below this squared angle, the later terms of those series change no digit.
pub const SHORT_SERIES_ANGLE: f64 = 1e-5;

/// Below this squared tangent of half its angle, the logarithm of a rotation takes the series of
/// the arctangent, whose seven terms then give every digit.
pub const SERIES_TANGENT: f64 = 1e-3;

// Bounds.

/// A normal density this many deviations out is below rounding.
pub const VANISHED_TAIL: f64 = 9.0;

/// A bound this many deviations from the mode cuts off nothing, however far in a tail the mode is.
pub const FARTHEST_BOUND: f64 = 100.0;

/// The weight of a covariance intersection is bisected to within this many `ε`.
pub const SETTLED_WEIGHT: f64 = 4.0;

// Iterations and losses.

/// A cost that rises by this many `ε` of itself has only been rounded.
pub const ROUNDED_COST: f64 = 1024.0;

/// For a residual `r` of this size or more, `1 + r²` is taken as `r²`. Computing the square could
/// overflow in `f32`.
pub const HUGE_RESIDUAL: f64 = 1e15;

/// With more degrees of freedom than this, the peak density of Student's t comes from one term of a
/// series. That is more accurate than the gamma functions, which cancel.
pub const ALL_BUT_NORMAL: f64 = 1e4;

// The limit of a derivative at a cut-off, which is a special case in a model, such as a test for
// zero.

/// The search for the edge of a cut-off goes at most this share of the way to where the model tests
/// for zero. If the input shows no effect on the cut-off, it stops at this share of `max(|x|, 1)`.
#[cfg(feature = "autodiff")]
pub const BLIND_SEARCH: f64 = 0.125;

/// That search goes this many times `max(|x|, 1)` if the input does affect a cut-off, but too
/// weakly to measure.
#[cfg(feature = "autodiff")]
pub const FAINT_SEARCH: f64 = 1e6;

/// How many roundings two samples of one slope may differ by.
#[cfg(feature = "autodiff")]
pub const SLOPE_ROUNDINGS: f64 = 64.0;

// Checks of a Jacobian, and of a part of a space.

/// A finite difference can judge an entry of a Jacobian if it is this many times its own
/// uncertainty.
pub const SHARP_DIFFERENCE: f64 = 20.0;

/// Any finite difference can judge an entry that is this many times that uncertainty.
pub const FAR_ENTRY: f64 = 1000.0;

/// An entry may differ from a finite difference by this many times the estimated error of that
/// difference.
pub const DIFFERENCE_ERRORS: f64 = 4.0;

/// How much longer the steps get before an output is held not to move at all.
pub const LONGER_STEPS: f64 = 1e10;

/// An entry may be off by this many `ε` of what its whole row does to the output.
pub const ROW_ROUNDINGS: f64 = 16.0;

/// The trial step that tests whether chosen components make a point of a space. Its square and its
/// rounding error are both far below it.
pub const TRIAL_STEP: f64 = 1e-6;

/// The components pass if that point reproduces the step to within this share of it.
pub const TRIAL_MISS: f64 = 1e-4;

/// A sensor cannot observe a rotation of the world if a radian of it changes no output by more than
/// this share of the noise's deviation, beyond rounding.
pub const UNSEEN_TURN: f64 = 0.01;

/// Rounding in such a rotation moves a vector by at most this many `ε` of its largest component.
pub const TURN_ROUNDINGS: f64 = 16.0;

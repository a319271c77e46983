//! The thresholds by which this crate's steps judge rounding and convergence. Those that the
//! kernels share, and what a *scale* is, are in [`kalmanac_math::tolerance`].

use kalmanac_math::tolerance::Tolerance;

// Updates.

/// How far rounding may move a mean, in its own deviations, before it counts as an error.
pub const NEGLIGIBLE_DEVIATIONS: Tolerance = Tolerance::new(1e-8, 1e-3);

/// A state that keeps more than this share of its value in a step adds up what drives it.
pub const INTEGRATING_STATE: f64 = 0.5;

/// A variance that is less than this many steps' noise may be only what that noise keeps up.
pub const LONG_MEMORY: f64 = 3e4;

/// Where each step's noise is this share of every variance, a filter forgets its rounding long
/// before that adds up.
pub const MASKING_NOISE: f64 = 1e-4;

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

// Sample points that round onto the mean.

/// The most that a model may bend over one deviation, as a share of its slope, to count as a line.
pub const STRAIGHT_MODEL: f64 = 0.01;

/// A state's points have lost it if its deviation is under this many steps of its mean.
pub const FEWEST_STEPS: f64 = 8.0;

// Sample points that may wrap round an angle.

/// How far out a probe is, as a share of the way to the points. No whole multiple of it is whole.
pub const PROBE: f64 = 0.1 / core::f64::consts::PI;

/// How far a probe may be from the line, as a share of half a turn: `PROBE²` radians. A turn that
/// the points hide puts it further, whether it grows with the distance or with its square.
pub const ON_LINE: f64 = PROBE * PROBE / core::f64::consts::PI;

/// How far points go once they are drawn in, as a share of half a turn: a quarter of a radian.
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

/// From this many half turns on, `⊕` is too near its singularity at a whole turn to follow a bend.
pub const NEAR_A_WHOLE_TURN: f64 = 1.8;

/// A stride that misses by this many `ε` of half a turn has only been rounded.
pub const ROUNDED_MISS: f64 = 1024.0;

// Angles.

/// How many deviations of an angle must fit in half a turn for no correction to go that far.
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

/// From this size on, one is nothing beside the square of a residual, which could overflow in
/// `f32`.
pub const HUGE_RESIDUAL: f64 = 1e15;

/// With more degrees of freedom than this, one term gives the peak of Student's t to more digits
/// than its gamma functions, which cancel.
pub const ALL_BUT_NORMAL: f64 = 1e4;

// The limit of a derivative at a cut-off.

/// The search for the edge of a cut-off goes at most this share of the way to where the model tests
/// for zero, and with no sign of a way out, this share of `max(|x|, 1)`.
#[cfg(feature = "autodiff")]
pub const BLIND_SEARCH: f64 = 0.125;

/// That search goes this many times `max(|x|, 1)` if a cut-off moves, but by too little to tell.
#[cfg(feature = "autodiff")]
pub const FAINT_SEARCH: f64 = 1e6;

/// How many roundings two samples of one slope may differ by.
#[cfg(feature = "autodiff")]
pub const SLOPE_ROUNDINGS: f64 = 64.0;

// Checks of a Jacobian, and of a part of a space.

/// A difference can judge an entry of a Jacobian if it is this many times its own doubt.
pub const SHARP_DIFFERENCE: f64 = 20.0;

/// Any difference can judge an entry that is this many times that doubt.
pub const FAR_ENTRY: f64 = 1000.0;

/// An entry may be this many times its estimated error from a difference.
pub const DIFFERENCE_ERRORS: f64 = 4.0;

/// How much longer the steps get before an output is held not to move at all.
pub const LONGER_STEPS: f64 = 1e10;

/// An entry may be off by this many `ε` of what its whole row does to the output.
pub const ROW_ROUNDINGS: f64 = 16.0;

/// The step by which gathered components are tried. Its square and its rounding are both far below
/// it.
pub const TRIAL_STEP: f64 = 1e-6;

/// They make a part if they miss that step by less than this share of it.
pub const TRIAL_MISS: f64 = 1e-4;

/// A sensor is blind to a turn of the world if a radian of it changes no output by more than this
/// share of its noise's deviation, beyond rounding.
pub const UNSEEN_TURN: f64 = 0.01;

/// Such a turn moves a vector by at most this many roundings of its largest component.
pub const TURN_ROUNDINGS: f64 = 16.0;

//! The thresholds of the catalogue's models.

#[cfg(feature = "alloc")]
use kalmanac_math::tolerance::Tolerance;

/// Below this squared angle the closed forms of an arc cancel, and the series take over.
pub const SERIES_ARC: f64 = 4.0;

/// Noise in the direction of travel moves a state along an arc, and a Gaussian only along its
/// tangent. So a draw cuts the step into one piece for every such angle of that noise's deviation.
pub const RADIANS_PER_PIECE: f64 = 0.02;

/// While a heading gains a deviation of less than this many radians, first order is enough for
/// every filter: along the path, the mean then falls short, and the position spreads, by under a
/// tenth of its deviation across the path.
pub const STRAIGHT_ENOUGH: f64 = 0.2;

/// The exact moments of a step that turns far approximate its arc by chords of about this many
/// radians.
pub const RADIANS_PER_CHORD: f64 = 0.25;

/// The most radians that a chord may span, once their number is at its limit. Near a whole turn a
/// chord would have no length, and lose the variance. Beyond this the first-order noise is used,
/// which is wider.
pub const WIDEST_CHORD: f64 = 1.0;

/// A step is halved until the norm of its drift is below this, where a short series gives every
/// digit.
pub const SERIES_DRIFT: f64 = 0.25;

/// The largest variance of a stationary autoregression with unit shocks. Beyond it, a shock is lost
/// in the rounding of that variance.
#[cfg(feature = "alloc")]
pub const MOST_STATIONARY_VARIANCE: Tolerance = Tolerance::new(1e12, 1e5);

/// After this many time constants, what is left of a state is rounding error.
#[cfg(feature = "alloc")]
pub const FADED_TIME_CONSTANTS: f64 = 64.0;

/// A feature whose depth has a larger deviation than this share of it is left out. The slopes of
/// its pixels by the positions are as uncertain, and would teach the filter a false speed.
#[cfg(feature = "alloc")]
pub const MOST_DEPTH_ERROR: f64 = 0.2;

/// A triangulation has settled once its next step is this many deviations.
#[cfg(feature = "alloc")]
pub const TRIANGULATED: f64 = 1e-3;

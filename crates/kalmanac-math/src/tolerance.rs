//! The thresholds by which kernels and their callers judge rounding, with a value for each scalar.
//!
//! A computed number is off by a few `ε` of its *scale*: the size of the terms that it was summed
//! from. So its *share* of that scale, the ratio of the two, says how many digits it has left. That
//! ratio depends neither on units nor on how the axes are turned. Comparing a number with the rest
//! of its row would not do, since a whole row can be rounding error.
//!
//! | Share of its scale | Digits left in `f64` | The number is |
//! | --- | --- | --- |
//! | up to [`negligible`] | none | zero |
//! | up to [`ACCUMULATED_ROUNDING`] | fewer than three | zero, unless noise is known to be in it |
//! | up to [`DIVISIBLE`] | fewer than six | carried along, but never divided by |
//! | above that | six or more | what it seems |
//!
//! The tests check these thresholds against exact arithmetic, in both scalars.

use crate::Float;
use crate::scalar::of_count;

/// A threshold with one value for `f64`, and another for `f32`, which has fewer digits to spare.
#[derive(Clone, Copy, Debug)]
pub struct Tolerance {
    double: f64,
    single: f64,
}

impl Tolerance {
    /// The threshold with these values.
    pub const fn new(double: f64, single: f64) -> Self {
        Self { double, single }
    }

    /// A threshold that is the same in both scalars.
    pub const fn both(value: f64) -> Self {
        Self::new(value, value)
    }

    /// Its value in the scalar `T`.
    #[inline(always)]
    pub fn get<T: Float>(self) -> T {
        T::of(if T::EPSILON < f32::EPSILON as f64 { self.double } else { self.single })
    }
}

/// The rounding error of a sum of `size` terms, as a share of their scale.
#[inline(always)]
pub fn negligible<T: Float>(size: usize) -> T {
    of_count::<T>(4 + size) * T::of(T::EPSILON)
}

/// The share of its scale that a number's rounding can reach over many steps: some 500 `ε` in
/// `f64`, and 8 in `f32`.
pub const ACCUMULATED_ROUNDING: Tolerance = Tolerance::new(1e-13, 1e-6);

/// The share of an unknown direction that a motion must leave for it to be still unknown. It is ten
/// times [`ACCUMULATED_ROUNDING`].
pub const STILL_UNKNOWN: Tolerance = Tolerance::new(1e-12, 1e-5);

/// The share of its scale above which a number is safe to divide by. It then has six digits in
/// `f64`, or two in `f32`.
pub const DIVISIBLE: Tolerance = Tolerance::new(1e-10, 2e-5);

/// The share of its scale that each pivot of the innovation covariance must keep for an update to
/// use `P - K S Kᵀ`. The gain then has half its digits.
pub const SUBTRACTABLE_PIVOT: Tolerance = Tolerance::new(1e-8, 1e-4);

/// A pivot that is this many times the smallest one allowed has digits to spare. A pivot below that
/// is *strained*.
pub const UNSTRAINED: Tolerance = Tolerance::new(1e4, 1e1);

/// The fraction of its prior value that a variance must keep in `P - K S Kᵀ`. It is about `∛ε`, so
/// with less, a third of its digits have cancelled.
pub const LEAST_KEPT_VARIANCE: Tolerance = Tolerance::new(6e-6, 5e-3);

/// What [`LEAST_KEPT_VARIANCE`] gains for each unit of strain, since what is then subtracted has
/// fewer digits to lose.
pub const STRAIN_PENALTY: Tolerance = Tolerance::new(10.0, 0.1);

/// The largest NIS, times the squared strain, for which an update uses `P - K S Kᵀ`. With a pivot
/// that only just passes, that is a reading ten standard deviations off.
pub const MOST_STRAINED_NIS: Tolerance = Tolerance::both(1e2);

/// The share of its scale that an innovation variance must keep, if the reading explains all of
/// some state's variance. That state then keeps six digits in `f64`, or two in `f32`.
pub const TRUSTED_INNOVATION: Tolerance = Tolerance::new(1e-9, 2e-5);

/// The largest share of its scale that an innovation variance is ever required to keep, however far
/// off the reading is.
pub const ALWAYS_TRUSTED_INNOVATION: Tolerance = Tolerance::new(5e-8, 1e-4);

/// If all the pivots of a transition matrix keep this share of their scale, it clearly has full
/// rank, and the pivoted QR that would find its null space is skipped.
pub const PLAINLY_FULL_RANK: Tolerance = Tolerance::new(1e-6, 1e-2);

/// How many times more an unknown must count in another constraint for it to be solved from that
/// one.
pub const STEADIER_CONSTRAINT: f64 = 1e6;

/// Jacobi's rotations treat a column as zero if its squared norm is below this, in a matrix whose
/// norm is near 1. The product of two such squares is still far from underflow in `f64`.
pub const ZERO_COLUMN: f64 = 1e-60;

/// A pivoted factorisation may take any candidate that keeps this fraction of what the best one
/// does. Among those, a QR takes the one with the largest weight, and Cholesky's method the next in
/// order.
pub const CLOSE_PIVOT: f64 = 0.25;

/// By how many radians an output may gain or lose on an angle in a fifth of a turn, and still be a
/// reading of it. It admits the deviation of a real compass.
pub const COMPASS_SLACK: f64 = 0.15;

/// An output that is more turns than this from zero is no angle. A heading, a bearing and a bias
/// have a turn each.
pub const MOST_TURNS_READ: f64 = 3.0;

/// An output is no angle if another state moves it by a whole turn within this many of its
/// deviations. With less, a residual of half a turn is five deviations, and more likely a wrap than
/// a real error.
pub const DEVIATIONS_IN_A_TURN: f64 = 10.0;

/// The deviation that stands in for that of a state which is still unknown.
pub const UNKNOWN_DEVIATION: f64 = 1e6;

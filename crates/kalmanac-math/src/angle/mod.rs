//! Angles, which are known only up to whole turns.

mod followers;

use crate::kernel::rolled;
use crate::{Number, apart};
pub use followers::Search;

/// The equivalent angle in `[-π, π)`. An angle already there is returned exactly.
///
/// It can be used inside a model, where it leaves derivatives unchanged.
///
/// ```
/// # use kalmanac_math::angle::wrap_angle;
/// assert!((wrap_angle(7.0) - (7.0 - std::f64::consts::TAU)).abs() < 1e-15);
/// ```
#[inline]
pub fn wrap_angle<S: Number>(angle: S) -> S {
    if -S::pi() <= angle && angle < S::pi() {
        return angle;
    }
    wrap_far(angle)
}

/// Subtracts whole turns by long division in base two. Each subtraction is exact. `%` would be
/// exact too, but it links a large routine on a microcontroller.
#[cold]
#[inline(never)]
fn wrap_far<S: Number>(angle: S) -> S {
    if !angle.is_finite() {
        // An infinite angle has no equivalent, and this is NaN.
        return angle * S::zero();
    }
    let (turn, half) = (S::two_pi(), S::of(0.5));
    let (mut rest, mut turns) = (angle.abs(), turn);
    while turns < rest * half {
        turns += turns;
    }
    while turns >= turn {
        if rest >= turns {
            rest -= turns;
        }
        turns *= half;
    }
    let rest = if angle < S::zero() { -rest } else { rest };
    if rest >= S::pi() || rest < -S::pi() { rest - turn.copysign(rest) } else { rest }
}

/// Wraps those of the `values` that are flagged.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn wrap_flagged<S: Number>(values: &mut [S], flags: &[bool]) {
    apart!({
        for i in rolled(0..values.len().min(flags.len())) {
            if flags[i] {
                values[i] = wrap_angle(values[i]);
            }
        }
    })
}

/// Builds the two steps that wrap a point's angles. `away` comes as the step from the point to
/// zero, and keeps only its flagged components. `back` comes as zeros, and gets the step from zero
/// to their wrapped values.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn there_and_back<S: Number>(away: &mut [S], back: &mut [S], flags: &[bool]) {
    for i in rolled(0..away.len()) {
        if flags[i] {
            back[i] = wrap_angle(-away[i]);
        } else {
            away[i] = S::zero();
        }
    }
}

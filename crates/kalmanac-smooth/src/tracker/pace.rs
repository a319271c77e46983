//! Estimates the usual interval between timestamps, to detect a *jump*: a step so long that its
//! timestamp may be wrong.

use core::time::Duration;

use crate::tolerance::{LEAST_JUMP, USUAL_STEPS};

/// The factor by which the usual step decays at each step, so that an hour's silence is forgotten
/// in a hundred steps.
const MEMORY: f64 = 0.9;

/// The factor by which the longest step decays at each step. It is small, so that silences between
/// short bursts of readings do not pass for the usual step.
const MEMORY_OF_ONE: f64 = 0.5;

/// The lengths of the recent steps, in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pace {
    longest: f64,
    /// The second longest. One silence does not change it, and two in a row are a slower rate.
    usual: f64,
}

impl Pace {
    /// A step that is longer than this is a jump.
    #[inline(always)]
    pub fn jump(self) -> f64 {
        larger(USUAL_STEPS * self.usual, LEAST_JUMP)
    }

    /// The pace after one more `step`. Equal timestamps say nothing of it.
    #[inline(always)]
    pub fn after(self, step: f64) -> Self {
        let (longest, usual) = (MEMORY_OF_ONE * self.longest, MEMORY * self.usual);
        match step {
            0.0 => self,
            _ if step > longest => Self { longest: step, usual: larger(longest, usual) },
            _ => Self { longest, usual: larger(step, usual) },
        }
    }
}

/// The seconds from one time to another, or zero if that is earlier.
#[inline(always)]
pub fn seconds(from: Duration, to: Duration) -> f64 {
    to.saturating_sub(from).as_secs_f64()
}

/// The larger of two numbers. It is cheaper than `f64::max`, which also provides for NaN.
#[inline(always)]
fn larger(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

//! Differences over steps of many lengths, and what they say of one entry of a Jacobian.
//!
//! Each step gives a central difference. Its error is bounded from the rounding of the output, and
//! from how far the next two steps disagree with it. An entry is wrong if some step is accurate
//! enough to contradict it, unless another accurate step supports the entry and rules out the slope
//! of the best such step.

use kalmanac_math::Size;
use kalmanac_math::pool::Scratch;
use nalgebra::Const;

use crate::tolerance::{DIFFERENCE_ERRORS, FAR_ENTRY, SHARP_DIFFERENCE};

/// The steps span eleven orders of magnitude.
pub const STEPS: usize = 40;

/// The ratio of one step to the next. At exactly two, the rounding error of one would often repeat
/// in the next.
pub const RATIO: f64 = 1.9;

/// The steps of one input, forwards and backwards, longest first.
pub struct Ladder<M: Size> {
    /// As they were taken, after rounding.
    pub steps: [[f64; STEPS]; 2],
    /// How each changed each output.
    pub changes: [Scratch<f64, M, Const<STEPS>>; 2],
}

impl<M: Size> Ladder<M> {
    /// The least that an output moved, if it did. Large terms that cancel inside the model show
    /// only in this.
    pub fn jump(&self, row: usize) -> f64 {
        let all = self.changes.iter().flat_map(|side| (0..STEPS).map(|k| side[(row, k)].abs()));
        all.filter(|&change| change > 0.0).reduce(f64::min).unwrap_or(0.0)
    }

    /// What each step says of an output with this `rounding` error.
    pub fn estimates(&self, row: usize, rounding: f64) -> [Estimate; STEPS - 2] {
        let slope = |side: usize, k: usize| self.changes[side][(row, k)] / self.steps[side][k];
        let central = |k: usize| (slope(0, k) + slope(1, k)) / 2.0;
        let noise = rounding + self.jump(row);
        core::array::from_fn(|k| {
            let drift = (central(k) - central(k + 1)).abs() + (central(k) - central(k + 2)).abs();
            let error = drift + noise / self.steps[0][k].abs();
            Estimate { slope: central(k), error, doubt: error + (slope(0, k) - central(k)).abs() }
        })
    }
}

/// What one step says of one entry. It is NaN where the model is.
pub struct Estimate {
    slope: f64,
    /// A bound on the error of `slope`.
    error: f64,
    /// `error`, plus the gap between the one-sided and central differences. It is large at a kink.
    doubt: f64,
}

impl Estimate {
    /// Whether it is sharp enough to judge `given`. A slope that cannot be told from zero may be a
    /// step too long for the model, so it counts only against an entry that is very far from it.
    pub fn tells(&self, given: f64) -> bool {
        self.doubt.is_finite()
            && self.doubt <= (self.slope.abs() / SHARP_DIFFERENCE).max(given.abs() / FAR_ENTRY)
    }

    /// Whether the true slope could be `slope`, to half the digits of a scalar with this `epsilon`.
    pub fn allows(&self, slope: f64, epsilon: f64) -> bool {
        (self.slope - slope).abs()
            <= DIFFERENCE_ERRORS * self.error + libm::sqrt(epsilon) * slope.abs()
    }
}

/// The slope that `estimates` give, if it is not `given`.
pub fn contradiction(estimates: &[Estimate], given: f64, epsilon: f64) -> Option<f64> {
    let by_doubt = |a: &&Estimate, b: &&Estimate| a.doubt.total_cmp(&b.doubt);
    if !given.is_finite() {
        let best = estimates.iter().filter(|it| it.doubt.is_finite()).min_by(by_doubt);
        return Some(best.map_or(f64::NAN, |best| best.slope));
    }
    let mut telling = estimates.iter().filter(|it| it.tells(given));
    let best = telling.clone().filter(|it| !it.allows(given, epsilon)).min_by(by_doubt)?;
    // A model can have one slope over short steps and another over long ones. Either will do.
    let overruled = telling.any(|it| it.allows(given, epsilon) && !it.allows(best.slope, epsilon));
    (!overruled).then_some(best.slope)
}

//! Reparameterises each number to fit. A *chart* is the coordinate in which the search moves that
//! number, and has no bounds and no unit.

use kalmanac_core::nalgebra::DVector;

use super::{Point, Search, line};
use crate::parameter::Range;
use crate::tolerance::{
    BELOW_ZERO, CLEAR_OF_ROUNDING, FELT_BY_A_CHART, LINEAR_NUDGE, LOGARITHMIC_NUDGE,
};

/// A coordinate that is zero at `value`. It is `scale` times the change in the number itself if
/// that is free, in its logarithm if positive, and in its log-odds if bounded.
#[derive(Clone, Copy, Debug)]
pub struct Chart {
    range: Range,
    value: f64,
    scale: f64,
}

impl Chart {
    /// The chart of number `i` at `point`. A free number that makes no model below zero, such as a
    /// variance, is charted as positive. The scale is [measured](Self::measured), starting from
    /// that of `last`, unless the number is positive: a logarithm seldom needs one.
    pub fn new(search: &Search, point: &Point, i: usize, last: Option<&Self>) -> Self {
        let (range, value) = (search.ranges[i], point.values[i]);
        let ends_at_zero =
            || value > 0.0 && search.point(point.with(i, -BELOW_ZERO * value)).is_none();
        if range == Range::Positive || range == Range::Free && ends_at_zero() {
            return Self { range: Range::Positive, value, scale: 1.0 };
        }
        let scale = last.filter(|last| last.range == range).map_or(1.0, |last| last.scale);
        Self { range, value, scale }.measured(search, point, i)
    }

    /// This chart, rescaled so that a unit step is about a standard error.
    pub fn measured(self, search: &Search, point: &Point, i: usize) -> Self {
        let is_gentle = |scale: f64| {
            let gain = |side: f64| {
                let there = search.point(point.with(i, Self { scale, ..self }.at(side).0))?;
                // A gate's jump says nothing of the scale.
                let is_smooth = there.likelihood.rejected() == point.likelihood.rejected();
                search.gain(point, &there).filter(|_| is_smooth)
            };
            let mut gains = [1.0, -1.0].into_iter().filter_map(gain).peekable();
            (scale <= 1.0 || self.is_linear())
                && gains.peek().is_some()
                && gains.all(|gain| gain.abs() <= point.felt())
        };
        Self { scale: line::reach(self.scale, is_gentle).unwrap_or(self.scale), ..self }
    }

    /// The number at `coordinate`, strictly within its range, and its derivative by that.
    pub fn at(&self, coordinate: f64) -> (f64, f64) {
        let change = self.scale * coordinate;
        // A small change keeps its digits, and a huge one overflows only if the result does.
        let grown = |size: f64| match change {
            -1.0..1.0 => size + size * change.exp_m1(),
            _ => (size.ln() + change).exp(),
        };
        let (value, derivative) = match self.range {
            Range::Free | Range::Fixed => (self.value + change, 1.0),
            Range::Positive => {
                let value = grown(self.value).clamp(f64::MIN_POSITIVE, f64::MAX);
                (value, value)
            }
            Range::Between(low, high) => {
                let (below, above) = (self.value - low, high - self.value);
                let odds = grown(below) / above;
                let (share, rest) = ((1.0 + odds.recip()).recip(), (1.0 + odds).recip());
                // From whichever is nearest, so as to lose no digits.
                let value = match change {
                    -1.0..1.0 => self.value + below * rest * change.exp_m1(),
                    _ if share < rest => low + (high - low) * share,
                    _ => high - (high - low) * rest,
                };
                (value.max(low.next_up()).min(high.next_down()), (high - low) * share * rest)
            }
        };
        (value, self.scale * derivative)
    }

    /// The same coordinate, but zero where this one is at `coordinate`.
    pub fn moved(&self, coordinate: f64) -> Self {
        self.about(self.at(coordinate).0)
    }

    /// The same coordinate, but zero at `value`.
    pub fn about(&self, value: f64) -> Self {
        Self { value, ..*self }
    }

    /// The numbers after a step in all their coordinates.
    pub fn values(charts: &[Self], step: &DVector<f64>) -> Vec<f64> {
        charts.iter().zip(step).map(|(chart, &coordinate)| chart.at(coordinate).0).collect()
    }

    /// The number halfway to `other`.
    pub fn halfway(&self, other: f64) -> f64 {
        match self.range {
            Range::Positive => self.value.sqrt() * other.sqrt(),
            _ => self.value.midpoint(other),
        }
    }

    /// The step for a difference of gradients: short, but far above the rounding of the number.
    pub fn nudge(&self) -> f64 {
        let least = if self.is_linear() { LINEAR_NUDGE } else { LOGARITHMIC_NUDGE };
        (CLEAR_OF_ROUNDING * f64::EPSILON * self.value.abs() / self.at(0.0).1).max(least).min(1.0)
    }

    /// Whether the range has no edge.
    pub fn is_linear(&self) -> bool {
        self.range == Range::Free
    }
}

impl Point {
    /// The values, with another for number `i`.
    pub fn with(&self, i: usize, value: f64) -> Vec<f64> {
        let mut values = self.values.clone();
        values[i] = value;
        values
    }

    /// A change in the log-likelihood that stands well clear of its rounding: 1, unless it is huge.
    pub(super) fn felt(&self) -> f64 {
        1.0 + FELT_BY_A_CHART * self.likelihood.log_with(super::Outliers::Tails).abs()
    }
}

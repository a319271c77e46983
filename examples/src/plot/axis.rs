//! The range of an axis, for finite values of any size.
//!
//! plotters never finishes its search for ticks if a range overflows, or is lost in the rounding of
//! its ends. So it is only given ranges of a moderate span, in units of a power of ten.

use std::ops::{Range, RangeInclusive};

/// Half spans of these powers of ten have short labels as they stand.
const UNSCALED: RangeInclusive<i32> = -3..=4;

/// The least half span, as a fraction of the centre. It leaves thousands of floats between ticks.
const RESOLUTION: f64 = 1e-12;

/// The half span around a constant is this fraction of it, or else 1.
const AROUND_A_CONSTANT: f64 = 1e-3;

/// The range is this much wider than the values, so that none lies on the frame.
const MARGIN: f64 = 1.04;

#[derive(Clone, Copy, Debug)]
pub struct Axis {
    centre: f64,
    half_span: f64,
}

impl Axis {
    /// The axis that holds these finite values.
    pub fn around(values: impl Iterator<Item = f64>) -> Self {
        let ends = values.map(|x| (x, x)).reduce(|(low, high), (x, _)| (low.min(x), high.max(x)));
        let (low, high) = ends.unwrap_or_default();
        let axis = Self { centre: low.midpoint(high), half_span: high.midpoint(-low) };
        match axis.half_span > (RESOLUTION * axis.centre.abs()).max(f64::MIN_POSITIVE) {
            true => axis,
            false => axis.at_least((AROUND_A_CONSTANT * axis.centre.abs()).max(1.0)),
        }
    }

    pub fn half_span(self) -> f64 {
        self.half_span
    }

    /// This axis, widened to a half span if it is narrower.
    pub fn at_least(self, half_span: f64) -> Self {
        Self { half_span: half_span.clamp(self.half_span, f64::MAX), ..self }
    }

    /// The power of ten in which the axis is drawn.
    fn exponent(self) -> i32 {
        let exponent = self.half_span.log10().floor() as i32;
        if UNSCALED.contains(&exponent) { 0 } else { exponent }
    }

    /// Where a value lies in [`range`](Self::range).
    pub fn scaled(self, value: f64) -> f64 {
        value / 10f64.powi(self.exponent())
    }

    /// The range to draw, in the axis's power of ten.
    pub fn range(self) -> Range<f64> {
        let (centre, half_span) = (self.scaled(self.centre), MARGIN * self.scaled(self.half_span));
        centre - half_span..centre + half_span
    }

    /// The label, with the power of ten if there is one.
    pub fn caption(self, label: &str) -> String {
        match self.exponent() {
            0 => label.to_owned(),
            exponent => format!("{label} (× 1e{exponent})"),
        }
    }
}

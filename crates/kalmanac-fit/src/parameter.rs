//! Parameters, and the coordinates in which they have no bounds.

use kalmanac_core::{Error, check};

/// A named parameter, with its starting value and its range.
#[derive(Clone, Debug, PartialEq)]
pub struct Parameter {
    pub(crate) name: String,
    pub(crate) start: f64,
    range: Range,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Range {
    Free,
    Positive,
    Between(f64, f64),
    Fixed,
}

impl Parameter {
    /// Any number. The search takes its scale from `start`, or 1 if that is zero.
    pub fn free(name: impl Into<String>, start: f64) -> Self {
        Self { name: name.into(), start, range: Range::Free }
    }

    /// A number above zero, such as a variance. It is searched for by its logarithm.
    pub fn positive(name: impl Into<String>, start: f64) -> Self {
        Self { range: Range::Positive, ..Self::free(name, start) }
    }

    /// A number strictly between `low` and `high`.
    pub fn bounded(name: impl Into<String>, start: f64, low: f64, high: f64) -> Self {
        Self { range: Range::Between(low, high), ..Self::free(name, start) }
    }

    /// A number that is held at `value`.
    pub fn fixed(name: impl Into<String>, value: f64) -> Self {
        Self { range: Range::Fixed, ..Self::free(name, value) }
    }

    pub(crate) fn is_fixed(&self) -> bool {
        self.range == Range::Fixed
    }

    /// The coordinate of the start.
    pub(crate) fn origin(&self) -> Result<f64, Error> {
        let (coordinate, requirement) = match self.range {
            Range::Free | Range::Fixed => (self.start * 0.0, "finite"),
            Range::Positive => (self.start.ln(), "finite and positive"),
            Range::Between(low, high) if low < high => (
                ((self.start - low) / (high - self.start)).ln(),
                "strictly between its finite bounds",
            ),
            Range::Between(..) => (f64::NAN, "between a lower bound and a higher one"),
        };
        check::range("the start of a parameter", self.start, coordinate.is_finite(), requirement)?;
        Ok(coordinate)
    }

    /// The value at `coordinate`, and its derivative by that.
    pub(crate) fn at(&self, coordinate: f64) -> (f64, f64) {
        match self.range {
            Range::Free | Range::Fixed => {
                let scale = if self.start == 0.0 { 1.0 } else { self.start.abs() };
                (self.start + scale * coordinate, scale)
            }
            Range::Positive => (coordinate.exp(), coordinate.exp()),
            Range::Between(low, high) => {
                let (share, rest) =
                    ((1.0 + (-coordinate).exp()).recip(), (1.0 + coordinate.exp()).recip());
                (low * rest + high * share, (high - low) * share * rest)
            }
        }
    }
}

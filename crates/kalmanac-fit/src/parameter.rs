//! Parameters and their ranges.

use kalmanac_core::Error;
use kalmanac_core::backend::check;

/// A named parameter, with its starting value and its range.
#[derive(Clone, Debug, PartialEq)]
pub struct Parameter {
    pub(crate) name: String,
    pub(crate) start: f64,
    pub(crate) range: Range,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Range {
    Free,
    Positive,
    Between(f64, f64),
    Fixed,
}

impl Parameter {
    /// Any number. The search takes its scale from the likelihood, so zero is a fair start.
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

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its starting value.
    pub fn start(&self) -> f64 {
        self.start
    }

    /// Whether it is held at that.
    pub fn is_fixed(&self) -> bool {
        self.range == Range::Fixed
    }

    /// Requires that the start is in the range.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let (holds, requirement) = match self.range {
            Range::Free | Range::Fixed => (true, "finite"),
            Range::Positive => (self.start > 0.0, "finite and positive"),
            Range::Between(low, high) if low < high => (
                low < self.start && self.start < high && (high - low).is_finite(),
                "strictly between its finite bounds",
            ),
            Range::Between(..) => (false, "between a lower bound and a higher one"),
        };
        check::range("the start of a parameter", self.start, holds, requirement)
    }
}

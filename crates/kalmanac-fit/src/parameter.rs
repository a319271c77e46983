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
    /// A parameter that can be any number. The search takes its scale from the likelihood, so zero
    /// is a fair start.
    pub fn free(name: impl Into<String>, start: f64) -> Self {
        Self { name: name.into(), start, range: Range::Free }
    }

    /// A parameter above zero, such as a variance. The search runs over its logarithm.
    pub fn positive(name: impl Into<String>, start: f64) -> Self {
        Self { range: Range::Positive, ..Self::free(name, start) }
    }

    /// A parameter strictly between `low` and `high`.
    pub fn bounded(name: impl Into<String>, start: f64, low: f64, high: f64) -> Self {
        Self { range: Range::Between(low, high), ..Self::free(name, start) }
    }

    /// A parameter that is held at `value`, and not fitted.
    pub fn fixed(name: impl Into<String>, value: f64) -> Self {
        Self { range: Range::Fixed, ..Self::free(name, value) }
    }

    /// The parameter's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The parameter's starting value.
    pub fn start(&self) -> f64 {
        self.start
    }

    /// Whether the parameter is held at its starting value.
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

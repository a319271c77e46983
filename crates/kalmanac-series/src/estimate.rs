//! A scalar estimate with its standard deviation.

use std::collections::BTreeMap;
use std::fmt;

use kalmanac_core::Error;
use kalmanac_core::backend::check;
use kalmanac_math::chi_square;

/// A forecast, or the value of a component at one step. It prints as `mean ± std_dev`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    /// The best value.
    pub mean: f64,
    /// The standard deviation of its error.
    pub std_dev: f64,
}

/// For each name, an estimate at each step. It is `None` where the readings do not determine it.
pub type Estimates = BTreeMap<String, Vec<Option<Estimate>>>;

impl Estimate {
    /// The two ends of the central interval that holds the truth with this `probability`.
    ///
    /// # Errors
    /// If `probability` is not between 0 and 1.
    pub fn interval(&self, probability: f64) -> Result<[f64; 2], Error> {
        check::probability("the probability of an interval", probability)?;
        let reach = self.std_dev * chi_square::quantile(probability, 1).sqrt();
        Ok([self.mean - reach, self.mean + reach])
    }

    pub(crate) fn plus(self, known: f64) -> Self {
        Self { mean: self.mean + known, ..self }
    }
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = f.precision().unwrap_or(3);
        write!(f, "{:.digits$} ± {:.digits$}", self.mean, self.std_dev)
    }
}

//! The result of a maximum-likelihood fit.

use std::fmt;

use kalmanac_core::Convergence;

use crate::{Likelihood, Parameter};

/// Estimates and how far to trust them. It prints as a table.
#[derive(Clone, Debug, PartialEq)]
pub struct Fit {
    pub(crate) parameters: Vec<Parameter>,
    pub(crate) values: Vec<f64>,
    pub(crate) standard_errors: Vec<Option<f64>>,
    pub(crate) likelihood: Likelihood<f64>,
    pub(crate) convergence: Convergence,
}

impl Fit {
    /// The best parameters found, fixed ones included, in the order given.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// The estimate of the parameter with this name, if there is one.
    pub fn value(&self, name: &str) -> Option<f64> {
        self.parameters.iter().position(|parameter| parameter.name == name).map(|i| self.values[i])
    }

    /// From the curvature of the log-likelihood. `None` for a parameter that is fixed or has run to
    /// the edge of its range, and for all if the data do not determine the rest.
    pub fn standard_errors(&self) -> &[Option<f64>] {
        &self.standard_errors
    }

    /// The log-likelihood at [`values`](Self::values).
    pub fn log_likelihood(&self) -> f64 {
        self.likelihood.log()
    }

    /// Akaike's criterion, `2 k - 2 ln L`, for `k` fitted parameters.
    ///
    /// From a diffuse start it compares only models with the same unknown states, in the same
    /// units. So does [`bic`](Self::bic).
    pub fn aic(&self) -> f64 {
        2.0 * (self.fitted() - self.log_likelihood())
    }

    /// Schwarz's criterion, `k ln n - 2 ln L`, for `n` numbers read.
    pub fn bic(&self) -> f64 {
        self.fitted() * (self.likelihood.readings() as f64).ln() - 2.0 * self.log_likelihood()
    }

    /// Why the search stopped.
    pub fn convergence(&self) -> Convergence {
        self.convergence
    }

    fn fitted(&self) -> f64 {
        self.parameters.iter().filter(|parameter| !parameter.is_fixed()).count() as f64
    }
}

/// With `digits` significant digits.
fn number(value: f64, digits: usize) -> String {
    match value.abs().log10().floor() {
        magnitude @ -4.0..7.0 => {
            format!("{value:.*}", (digits as f64 - 1.0 - magnitude).max(0.0) as usize)
        }
        _ => format!("{value:.*e}", digits - 1),
    }
}

impl fmt::Display for Fit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self
            .parameters
            .iter()
            .map(|parameter| parameter.name.chars().count())
            .fold(9, usize::max);
        writeln!(f, "{:<width$} {:>13} {:>15}", "parameter", "estimate", "standard error")?;
        for ((parameter, &value), error) in
            self.parameters.iter().zip(&self.values).zip(&self.standard_errors)
        {
            let error = error.map_or_else(
                || if parameter.is_fixed() { "fixed" } else { "undetermined" }.to_owned(),
                |error| number(error, 3),
            );
            writeln!(f, "{:<width$} {:>13} {error:>15}", parameter.name, number(value, 6))?;
        }
        writeln!(
            f,
            "Log-likelihood {:.3} on {} readings, AIC {:.3}, BIC {:.3}.",
            self.log_likelihood(),
            self.likelihood.readings(),
            self.aic(),
            self.bic()
        )?;
        if self.likelihood.rejected() > 0 {
            writeln!(f, "The gate rejected {} more.", self.likelihood.rejected())?;
        }
        write!(f, "The search {}.", self.convergence)
    }
}

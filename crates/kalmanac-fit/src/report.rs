//! The result of a maximum-likelihood fit.

use std::fmt;

use kalmanac_core::Convergence;
use kalmanac_core::nalgebra::DMatrix;
use kalmanac_math::chi_square;

use crate::parameter::Range;
use crate::{Likelihood, Parameter};

/// The result of a maximum-likelihood fit: the estimates and their standard errors. It prints as a
/// table, and `{:#}` adds a test of each free parameter against zero.
#[derive(Clone, Debug, PartialEq)]
pub struct Fit {
    parameters: Vec<Parameter>,
    values: Vec<f64>,
    /// A square root of the estimates' covariance, whose own entries might overflow or underflow.
    root: DMatrix<f64>,
    standard_errors: Vec<Option<f64>>,
    likelihood: Likelihood<f64>,
    convergence: Convergence,
}

impl Fit {
    /// The name of each parameter, in the order of [`values`](Self::values).
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.parameters.iter().map(Parameter::name)
    }

    /// The best parameters found, fixed ones included, in the order given.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// The estimate of the parameter with this name, if there is one.
    pub fn value(&self, name: &str) -> Option<f64> {
        self.names().position(|own| own == name).map(|i| self.values[i])
    }

    /// The standard error of the parameter with this name, if it has one.
    pub fn standard_error(&self, name: &str) -> Option<f64> {
        self.standard_errors[self.names().position(|own| own == name)?]
    }

    /// The standard error of each parameter, from the curvature of the log-likelihood. It is `None`
    /// for a parameter that is fixed or has run to the edge of its range, and for all if the data
    /// do not determine the rest.
    pub fn standard_errors(&self) -> &[Option<f64>] {
        &self.standard_errors
    }

    /// The covariance of the estimates. One with no standard error has a row and column of zeros.
    pub fn covariance(&self) -> DMatrix<f64> {
        &self.root * self.root.transpose()
    }

    /// The log-likelihood at [`values`](Self::values).
    pub fn log_likelihood(&self) -> f64 {
        self.likelihood.log()
    }

    /// Akaike's criterion, `2 k - 2 ln L`, for `k` fitted parameters.
    ///
    /// Each state that starts unknown counts in `k` too, as in statsmodels. The likelihood then
    /// depends on the units of those states. Both points also hold for [`bic`](Self::bic).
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
        let free = self.parameters.iter().filter(|parameter| !parameter.is_fixed());
        (free.count() + self.likelihood.unknown_states()) as f64
    }
}

/// How other crates restate a fit in other parameters.
pub trait FitParts {
    /// A fit with these values, and this root of their covariance.
    fn from_parts(
        parameters: Vec<Parameter>,
        values_and_root: (Vec<f64>, DMatrix<f64>),
        likelihood: Likelihood<f64>,
        convergence: Convergence,
    ) -> Self;

    /// The root of the estimates' covariance, and the likelihood.
    fn parts(&self) -> (&DMatrix<f64>, Likelihood<f64>);

    /// Prints the likelihood, the criteria and how the search ended.
    ///
    /// # Errors
    /// The formatter's.
    fn write_scores(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result;
}

impl FitParts for Fit {
    fn from_parts(
        parameters: Vec<Parameter>,
        (values, root): (Vec<f64>, DMatrix<f64>),
        likelihood: Likelihood<f64>,
        convergence: Convergence,
    ) -> Self {
        let lengths = root.row_iter().map(|row| row.iter().fold(0.0, |sum: f64, &x| sum.hypot(x)));
        let standard_errors = lengths.map(|length| (length > 0.0).then_some(length)).collect();
        Self { parameters, values, root, standard_errors, likelihood, convergence }
    }

    fn parts(&self) -> (&DMatrix<f64>, Likelihood<f64>) {
        (&self.root, self.likelihood)
    }

    fn write_scores(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "Log-likelihood {:.4} on {} readings, AIC {:.3}, BIC {:.3}.",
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

/// `value` with `digits` significant digits.
pub fn number(value: f64, digits: usize) -> String {
    match value.abs().log10().floor() {
        _ if value == 0.0 => "0".to_owned(),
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
        // A test against zero means nothing for a parameter that cannot be zero.
        let has_tests = f.alternate();
        let score = |i: usize| match self.parameters[i].range {
            Range::Free if has_tests => self.standard_errors[i].map(|error| self.values[i] / error),
            _ => None,
        };
        write!(f, "{:<width$} {:>13} {:>15}", "parameter", "estimate", "standard error")?;
        if (0..self.values.len()).any(|i| score(i).is_some()) {
            write!(f, " {:>9} {:>7}", "z", "P>|z|")?;
        }
        for (i, parameter) in self.parameters.iter().enumerate() {
            let error = self.standard_errors[i].map_or_else(
                || if parameter.is_fixed() { "fixed" } else { "undetermined" }.to_owned(),
                |error| number(error, 3),
            );
            let value = number(self.values[i], 6);
            write!(f, "\n{:<width$} {value:>13} {error:>15}", parameter.name)?;
            if let Some(z) = score(i) {
                write!(f, " {z:>9.2} {:>7.3}", 1.0 - chi_square::cdf(z * z, 1))?;
            }
        }
        writeln!(f)?;
        self.write_scores(f)
    }
}

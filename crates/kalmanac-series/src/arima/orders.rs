//! The orders of an ARIMA model, and its coefficients as partial autocorrelations.
//!
//! A polynomial is stationary, or invertible, exactly if its partial autocorrelations are all
//! between -1 and 1 (Barndorff-Nielsen and Schou, 1973). So the search runs over those.

use std::fmt;

use kalmanac_core::backend::check;
use kalmanac_core::{Error, Float};
use kalmanac_fit::Parameter;
use kalmanac_models::{Arima, Structural};

/// The most coefficients. Each iteration of the search costs a gradient for each.
const MOST_COEFFICIENTS: usize = 100;

/// `(p, d, q)(P, D, Q)` and the period.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Orders {
    pub plain: [usize; 3],
    pub seasonal: [usize; 3],
    pub period: usize,
}

impl Orders {
    pub fn plain(plain: [usize; 3]) -> Self {
        Self { plain, seasonal: [0; 3], period: 1 }
    }

    pub fn check(&self) -> Result<(), Error> {
        let is_a_season = self.period >= 2 || self.seasonal == [0; 3];
        check::range("the period", self.period as f64, is_a_season, "at least 2")?;
        check::at_most("the number of coefficients", self.coefficients(), MOST_COEFFICIENTS)?;
        let states = self.lags(0).max(self.lags(2).saturating_add(1)).saturating_add(self.lags(1));
        check::at_most("the number of states", states, Structural::<f64>::MAX_STATES)
    }

    /// How far back the autoregression (0), the differences (1) or the moving average (2) reach.
    pub fn lags(&self, part: usize) -> usize {
        self.seasonal[part].saturating_mul(self.period).saturating_add(self.plain[part])
    }

    /// The name and the order of each polynomial, as R lists them.
    fn polynomials(&self) -> [(&'static str, usize); 4] {
        let Self { plain: [p, _, q], seasonal: [sp, _, sq], .. } = *self;
        [("ar", p), ("ma", q), ("sar", sp), ("sma", sq)]
    }

    pub fn coefficients(&self) -> usize {
        self.polynomials().iter().fold(0, |sum, own| own.1.saturating_add(sum))
    }

    /// Whether a moving average has an autoregression to cancel, or more than one root.
    pub fn may_have_several_maxima(&self) -> bool {
        [self.plain, self.seasonal].iter().any(|&[p, _, q]| q > 0 && p + q > 1)
    }

    /// These orders with no differences.
    pub fn stationary(mut self) -> Self {
        (self.plain[1], self.seasonal[1]) = (0, 0);
        self
    }

    /// The partial autocorrelations, with the names of the coefficients after `prefix`.
    pub fn partials(&self, prefix: &str, starts: &[f64]) -> Vec<Parameter> {
        let names = self
            .polynomials()
            .into_iter()
            .flat_map(|(name, order)| (1..=order).map(move |lag| format!("{prefix}{name}{lag}")));
        names.zip(starts).map(|(name, &start)| Parameter::bounded(name, start, -1.0, 1.0)).collect()
    }

    /// The partial autocorrelations, and then the variance of the shocks.
    pub fn parameters(&self, prefix: &str, starts: &[f64], variance: f64) -> Vec<Parameter> {
        let mut parameters = self.partials(prefix, starts);
        parameters.push(Parameter::positive(format!("{prefix}variance"), variance));
        parameters
    }

    /// The coefficients of `ar`, `ma`, `sar` and `sma`, from their `partials`.
    pub fn split<T: Float>(&self, mut partials: &[T]) -> [Vec<T>; 4] {
        self.polynomials().map(|(name, order)| {
            let own = autoregression(partials.split_off(..order).unwrap_or_default());
            if name.ends_with("ma") { own.into_iter().map(|it| -it).collect() } else { own }
        })
    }

    /// The coefficients and the variance.
    pub fn reported(&self, parameters: &[f64]) -> impl Iterator<Item = f64> {
        self.split(parameters).into_iter().flatten().chain(parameters.last().copied())
    }

    pub fn build<T: Float>(&self, parameters: &[T]) -> Result<Structural<T>, Error> {
        let [ar, ma, seasonal_ar, seasonal_ma] = &self.split(parameters);
        Structural::seasonal_arima(
            Arima { ar, differences: self.plain[1], ma },
            Arima { ar: seasonal_ar, differences: self.seasonal[1], ma: seasonal_ma },
            if self.seasonal == [0; 3] { 1 } else { self.period },
            parameters[self.coefficients()],
        )
    }
}

/// The autoregression with these partial autocorrelations, by the recursion of Levinson and Durbin.
fn autoregression<T: Float>(partials: &[T]) -> Vec<T> {
    partials.iter().fold(Vec::new(), |lower: Vec<T>, &partial| {
        let corrected = lower.iter().zip(lower.iter().rev()).map(|(&a, &b)| a - partial * b);
        corrected.chain([partial]).collect()
    })
}

impl fmt::Display for Orders {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { plain: [p, d, q], seasonal: seasonal @ [sp, sd, sq], period } = *self;
        write!(f, "ARIMA({p},{d},{q})")?;
        if seasonal == [0; 3] { Ok(()) } else { write!(f, "({sp},{sd},{sq})[{period}]") }
    }
}

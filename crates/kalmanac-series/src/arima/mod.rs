//! Regression with seasonal ARIMA errors.

mod orders;
mod start;

use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::DMatrix;
use kalmanac_core::{Error, Iterations};
use kalmanac_fit::backend::{FitParts, likelihood};
use kalmanac_fit::{Family, Parameter};

use crate::component::{Component, Kind};
use crate::fitted::{Fitted, SeriesFit, names};
use crate::input;
use crate::profile::Profile;
use crate::regressors::{self, Regressor, Values};
use crate::tolerance::{HOPELESS_START, ROUNDING, SMALLEST_START};
pub use orders::Orders;

/// The search runs from at most this many of the least-squares starting values.
const MOST_CLIMBS: usize = 2;

/// A regression with seasonal ARIMA errors, to fit by exact maximum likelihood.
///
/// The estimates, the likelihood and the AIC are those of R's `arima`: the likelihood is that of
/// the differenced series, and the coefficients of regressors are parameters. The fit is stationary
/// and invertible. Its parameters are named `ar1`, `ma1`, `sar1`, `sma1` and so on, and `variance`.
/// A model with no differences has a `mean` too.
#[derive(Clone, Debug)]
#[doc(alias("ARIMA", "SARIMA", "SARIMAX"))]
pub struct SeasonalArima {
    orders: Orders,
    regressors: Vec<Regressor>,
    has_mean: bool,
    settings: Option<Iterations>,
}

impl SeasonalArima {
    /// A model of the orders `[p, d, q]`: autoregression, differences and moving average.
    pub fn new(orders: [usize; 3]) -> Self {
        Self {
            orders: Orders::plain(orders),
            regressors: Vec::new(),
            has_mean: true,
            settings: None,
        }
    }

    /// Adds the seasonal orders `[P, D, Q]`, whose lags are multiples of `period` steps.
    #[must_use]
    pub fn with_season(self, orders: [usize; 3], period: usize) -> Self {
        Self { orders: Orders { seasonal: orders, period, ..self.orders }, ..self }
    }

    /// Adds a regressor, with a value for each step of the series, gaps included.
    #[must_use]
    pub fn with_regressor(mut self, name: &str, values: &[f64]) -> Self {
        self.regressors.push(Regressor::new(name, Values::Given(values.to_vec())));
        self
    }

    /// Adds a regressor named `drift`, by which the series gains a constant amount at every step.
    #[must_use]
    pub fn with_drift(mut self) -> Self {
        self.regressors.push(Regressor::new("drift", Values::Step));
        self
    }

    /// Holds the mean at zero.
    #[must_use]
    pub fn without_mean(self) -> Self {
        Self { has_mean: false, ..self }
    }

    /// Sets when each search stops, as for [`MaximumLikelihood`](kalmanac_fit::MaximumLikelihood).
    #[must_use]
    pub fn with_iterations(self, settings: Iterations) -> Self {
        Self { settings: Some(settings), ..self }
    }

    /// Fits a `series` of `f64`, or of `Option<f64>` with `None` for a gap.
    ///
    /// # Errors
    /// If the series is constant, too short for the orders or not finite, a regressor has another
    /// length or is not finite, a name comes twice, or a season's period is below 2. The limits are
    /// 100 coefficients and 4,096 states.
    pub fn fit(&self, series: &[impl Copy + Into<Option<f64>>]) -> Result<SeriesFit, Error> {
        self.fit_readings(&input::readings(series)?)
    }

    fn fit_readings(&self, readings: &[Option<f64>]) -> Result<SeriesFit, Error> {
        let (orders, mut regressors) = (self.orders, self.regressors.clone());
        orders.check()?;
        // The mean comes last, so that it is the one dropped if other regressors make a constant.
        let has_mean = self.has_mean && orders.lags(1) == 0;
        regressors.extend(has_mean.then(|| Regressor::new("mean", Values::Constant)));
        let whole = [Component::new("arima", Kind::Arima(orders))];
        let plain = orders.parameters(
            "",
            &vec![SMALLEST_START; orders.coefficients()],
            input::roughness(readings),
        );
        let taken = names(&whole, &regressors);
        input::distinct(taken.iter().map(String::as_str).chain(plain.iter().map(Parameter::name)))?;
        let (read, past) = regressors::trimmed(&regressors, readings)?;
        input::enough(
            input::count(readings),
            orders.lags(1) + orders.lags(0).max(orders.lags(2)).max(plain.len() + regressors.len()),
            "more than the differences take, by more than the parameters and the longest lag",
        )?;

        let (changes, moves) = differenced(orders, read, &past);
        let starts = starts(orders, (&changes, moves.clone()), input::largest(readings))?;
        // A gap would spoil several differences, so those of such a series stay in the model.
        let has_gaps = orders.lags(1) > 0 && read.contains(&None);
        let stationary = [Component::new("arima", Kind::Arima(orders.stationary()))];
        let profile = match has_gaps {
            true => Profile::new(&whole, (read, past), &values(&plain))?,
            false => Profile::new(&stationary, (&changes, moves), &values(&plain))?,
        };
        let mut best = profile.climb(promising(&profile, starts, plain), self.settings)?;
        let variance = best.1.values()[orders.coefficients()];
        let further = start::further(orders, &best.1, changes.len()).into_iter();
        let further =
            profile.climb(further.map(|it| orders.parameters("", &it, variance)), self.settings);
        if let Some(higher) =
            further.ok().filter(|it| it.1.log_likelihood() > best.1.log_likelihood())
        {
            best = higher;
        }

        let mut fit = profile.restated(&best, &regressors, best.1.parts().1)?;
        let model = Fitted::new((&whole, best.1.values()), (regressors.clone(), &fit), readings)?;
        if has_gaps {
            let (log, count) = model.run.conditional_likelihood()?;
            fit = profile.restated(&best, &regressors, likelihood(log, count))?;
        }
        let title = if self.regressors.is_empty() { "" } else { "Regression with errors of " };
        Ok(SeriesFit::new(format!("{title}{orders}"), fit, model))
    }
}

fn values(parameters: &[Parameter]) -> Vec<f64> {
    parameters.iter().map(Parameter::start).collect()
}

/// The differences of the readings, and of the `regressors`. What cancels to rounding is zero.
fn differenced(
    orders: Orders,
    readings: &[Option<f64>],
    regressors: &DMatrix<f64>,
) -> (Vec<Option<f64>>, DMatrix<f64>) {
    let lags = [vec![1; orders.plain[1]], vec![orders.period; orders.seasonal[1]]].concat();
    let difference = |series: Vec<Option<f64>>| {
        lags.iter().fold(series, |series, &lag| {
            series.iter().zip(&series[lag..]).map(|(a, b)| Some((*b)? - (*a)?)).collect()
        })
    };
    let changes = difference(readings.to_vec());
    let mut moves = DMatrix::zeros(regressors.nrows(), changes.len());
    for (own, mut row) in regressors.row_iter().zip(moves.row_iter_mut()) {
        let changes = difference(own.iter().copied().map(Some).collect());
        if input::largest(&changes) > ROUNDING * own.amax() {
            row.iter_mut()
                .zip(changes.iter().flatten())
                .for_each(|(entry, change)| *entry = *change);
        }
    }
    (changes, moves)
}

/// The starts for a differenced series and its regressors, whose readings were of this `size`.
fn starts(
    orders: Orders,
    (changes, moves): (&[Option<f64>], DMatrix<f64>),
    size: f64,
) -> Result<Vec<Vec<Parameter>>, Error> {
    // Gaps can leave too few differences to start from.
    if input::count(changes) <= orders.coefficients() + moves.nrows() + 1 {
        return Ok(Vec::new());
    }
    let white = [Component::new("arima", Kind::Arima(Orders::plain([0; 3])))];
    let ordinary = Profile::new(&white, (changes, moves), &[1.0])?;
    let mut errors = ordinary.unexplained(&[1.0])?;
    check::supported(
        input::spread(&errors) > ROUNDING * size,
        "the series is constant once it is differenced and its regression is taken off, so there is \
         nothing to fit; use fewer differences or regressors, or a series that varies",
    )?;
    if ordinary.coefficients() > 0 {
        // Ordinary least squares can leave errors far from the best, which a first model corrects.
        let first = [start::nearest(orders, &errors, 0)?.0, vec![1.0]].concat();
        let model = [Component::new("arima", Kind::Arima(orders.stationary()))];
        errors = ordinary.under(&model).unexplained(&first).unwrap_or(errors);
    }
    let starts = start::all(orders, &errors)?.into_iter();
    Ok(starts.map(|(partials, variance)| orders.parameters("", &partials, variance)).collect())
}

/// The few of the `starts` that have the highest likelihood, or else the `last_resort`.
fn promising(
    profile: &Profile<'_>,
    starts: Vec<Vec<Parameter>>,
    last_resort: Vec<Parameter>,
) -> Vec<Vec<Parameter>> {
    let score = |start: Vec<Parameter>| {
        let log = profile.likelihood(&values(&start), &()).ok()?.log();
        log.is_finite().then_some((log, start))
    };
    let mut scored = Vec::from_iter(starts.into_iter().filter_map(score));
    scored.sort_by(|a, b| b.0.total_cmp(&a.0));
    let Some(&(best, _)) = scored.first() else { return vec![last_resort] };
    let hopeful = scored.into_iter().take_while(|(log, _)| *log >= best - HOPELESS_START);
    hopeful.take(MOST_CLIMBS).map(|(_, start)| start).collect()
}

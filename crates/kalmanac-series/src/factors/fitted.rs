//! The result of fitting a panel.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Deref;

use kalmanac_core::nalgebra::{DMatrix, DVector};
use kalmanac_core::{Convergence, Error, Gaussian, Motion, Noise, Sensor, TuningReport};
use kalmanac_fit::backend::{FitParts, likelihood, number};
use kalmanac_fit::{Fit, Parameter};

use super::Column;
use super::autoregression::Autoregression;
use super::em::{Model, Panel, not_stationary};
use crate::state_space::{Paths, Rows, Run, StateSpace, check_horizon, row};
use crate::{Estimates, input};

/// A fitted [`FactorModel`](super::FactorModel). It prints as a summary.
///
/// It has the methods of a [`Fit`], but no standard errors. A series `x` has the parameters
/// `x loading 1`, …, `x ar1` and `x variance`. The coefficient of `factor 2` on the first lag of
/// `factor 1` is `factor 2 on factor 1 lag 1`.
///
/// The likelihood cannot tell factors from linear combinations of them. To identify them, each has
/// independent shocks of variance 1, and series `i` has a positive loading on factor `i` and none
/// on later ones.
#[derive(Clone, Debug)]
pub struct PanelFit {
    fit: Fit,
    columns: Vec<Column>,
    model: Model,
    /// Its readings are less their means.
    run: Run,
}

fn factor_name(j: usize) -> String {
    format!("factor {}", j + 1)
}

/// The names of the estimates: the series, their errors, and the factors.
pub(super) fn names(columns: &[Column], factors: usize) -> Vec<String> {
    let errors = columns.iter().map(|it| format!("{} error", it.name));
    let series = columns.iter().map(|it| it.name.clone());
    series.chain(errors).chain((0..factors).map(factor_name)).collect()
}

/// The same model in the series' own units, and with the factors that [`PanelFit`] describes.
fn identified(model: &Model, columns: &[Column]) -> Result<Model, Error> {
    let (r, root) = (model.loadings.ncols(), Noise::new(model.factors.noise.clone())?.factor());
    let qr = (model.loadings.rows(0, r) * &root).transpose().qr();
    let signs = DMatrix::from_diagonal(&qr.r().diagonal().map(f64::signum));
    // The old factors by the new ones.
    let mixing = root * qr.q() * signs;
    let singular =
        Error::Singular { quantity: "the factors' covariance, with so many,", component: r - 1 };
    let mut coefficients =
        mixing.clone().lu().solve(&model.factors.coefficients).ok_or(singular)?;
    for lag in (0..coefficients.ncols()).step_by(r) {
        let own = coefficients.columns(lag, r) * &mixing;
        coefficients.columns_mut(lag, r).copy_from(&own);
    }
    let loadings = (&model.loadings * mixing)
        .map_with_location(|i, j, it| if j <= i { it * columns[i].deviation } else { 0.0 });
    let scaled = |(error, column): (&Autoregression, &Column)| Autoregression {
        noise: &error.noise * column.deviation.powi(2),
        ..error.clone()
    };
    let factors = Autoregression { coefficients, noise: DMatrix::identity(r, r) };
    Ok(Model { factors, loadings, errors: model.errors.iter().zip(columns).map(scaled).collect() })
}

/// The model whose states are the factors, their lags and then the errors.
fn state_space(model: &Model) -> Result<StateSpace, Error> {
    let (m, lags) = (model.errors.len(), model.factors.coefficients.ncols());
    let widened = |matrix: DMatrix<f64>| matrix.resize(lags + m, lags + m, 0.0);
    let [mut transition, mut noise] = model.factors.companion(lags).map(widened);
    let mut prior = widened(model.factors.stationary(lags).ok_or_else(not_stationary)?);
    let mut observation = model.loadings.clone().resize_horizontally(lags + m, 0.0);
    for (i, own) in (0..m).map(|i| (i, (lags + i, lags + i))) {
        (transition[own], noise[own], prior[own]) =
            (model.memory(i), model.shock(i), model.variance(i));
        observation[(i, lags + i)] = 1.0;
    }
    StateSpace::new(
        (Gaussian::new(DVector::zeros(lags + m), prior)?, Vec::new()),
        Motion::linear(transition, Noise::from_variances(noise.diagonal())?)?,
        Sensor::linear(observation, Noise::from_variances(vec![0.0; m])?)?,
    )
}

fn parameters(model: &Model, columns: &[Column]) -> Vec<Parameter> {
    let (r, mut all) = (model.loadings.ncols(), Vec::new());
    for (i, Column { name, .. }) in columns.iter().enumerate() {
        all.extend((0..r).map(|j| {
            let kind = if j <= i { Parameter::free } else { Parameter::fixed };
            kind(format!("{name} loading {}", j + 1), model.loadings[(i, j)])
        }));
        all.push(Parameter::free(format!("{name} ar1"), model.memory(i)));
        all.push(Parameter::positive(format!("{name} variance"), model.shock(i)));
    }
    for (i, row) in model.factors.coefficients.row_iter().enumerate() {
        let name =
            |j: usize| format!("{} on {} lag {}", factor_name(i), factor_name(j % r), j / r + 1);
        all.extend(row.iter().enumerate().map(|(j, &value)| Parameter::free(name(j), value)));
    }
    all
}

impl PanelFit {
    /// From the `model` of a standardised `panel`, and its log-likelihood.
    pub(super) fn new(
        (panel, columns): (&Panel, Vec<Column>),
        (model, mut log): (Model, f64),
        convergence: Convergence,
    ) -> Result<Self, Error> {
        let (model, both) = (identified(&model, &columns)?, panel.series.iter().zip(&columns));
        let step = |k: usize| {
            both.clone().map(move |(it, column)| Some(it.readings[k]? * column.deviation))
        };
        let run = Run {
            model: state_space(&model)?,
            readings: (0..panel.steps).flat_map(step).collect(),
        };
        for (series, column) in both {
            log -= input::count(&series.readings) as f64 * column.deviation.ln();
        }
        let parameters = parameters(&model, &columns);
        let values = Vec::from_iter(parameters.iter().map(Parameter::start));
        let (root, total) =
            (DMatrix::zeros(values.len(), 0), likelihood(log, input::count(&run.readings)));
        let fit = Fit::from_parts(parameters, (values, root), total, convergence);
        Ok(Self { fit, columns, model, run })
    }

    /// The filtered estimates at each step, given the readings up to it. Each series is under its
    /// name, the error of a series `x` under `x error`, and the factors under `factor 1` and so on.
    ///
    /// # Errors
    /// If the filter fails.
    pub fn filtered(&self) -> Result<Estimates, Error> {
        Ok(self.by_name(self.run.filtered(&self.rows()?)?))
    }

    /// The smoothed estimates at each step, given every reading, named as in
    /// [`filtered`](Self::filtered). They fill the gaps, and the ends of series that stop early.
    ///
    /// # Errors
    /// If the smoother fails.
    pub fn smoothed(&self) -> Result<Estimates, Error> {
        Ok(self.by_name(self.run.smoothed(&self.rows()?)?))
    }

    /// Forecasts for `ahead` steps after the panel's last, named as in
    /// [`filtered`](Self::filtered).
    ///
    /// # Errors
    /// If `ahead` is over a million.
    pub fn forecast(&self, ahead: usize) -> Result<Estimates, Error> {
        check_horizon(ahead)?;
        Ok(self.by_name(self.run.forecast(&self.rows()?, ahead)?))
    }

    /// The standardised residuals of each series. Each is conditional on the earlier steps, and on
    /// the earlier series at its own step, so they are all independent under the model.
    ///
    /// # Errors
    /// If the filter fails.
    pub fn residuals(&self) -> Result<BTreeMap<String, Vec<Option<f64>>>, Error> {
        Ok(self.columns.iter().map(|it| it.name.clone()).zip(self.run.residuals()?).collect())
    }

    /// Tests that the residuals are uncorrelated, normal and of constant variance, over all the
    /// series.
    ///
    /// # Errors
    /// If the filter fails.
    pub fn tuning(&self) -> Result<TuningReport, Error> {
        self.run.tuning()
    }

    /// The model as matrices. Its states are the factors, their lags, and then the errors.
    pub fn state_space(&self) -> &StateSpace {
        &self.run.model
    }

    /// A row for each of the [`names`].
    fn rows(&self) -> Result<Vec<Rows>, Error> {
        let observation = self.run.model.sensor.function().matrix();
        let ((m, n), r) = (observation.shape(), self.model.loadings.ncols());
        let state = |own: usize| DMatrix::from_fn(1, n, |_, j| f64::from(j == own));
        let series = (0..m).map(|i| observation.rows(i, 1).into_owned());
        series.chain((n - m..n).chain(0..r).map(state)).map(|weights| row(weights, 0.0)).collect()
    }

    fn by_name(&self, Paths { mut paths, .. }: Paths<'_>) -> Estimates {
        for (path, column) in paths.iter_mut().zip(&self.columns) {
            path.iter_mut().flatten().for_each(|estimate| estimate.mean += column.mean);
        }
        names(&self.columns, self.model.loadings.ncols()).into_iter().zip(paths).collect()
    }
}

impl Deref for PanelFit {
    type Target = Fit;

    fn deref(&self) -> &Fit {
        &self.fit
    }
}

impl fmt::Display for PanelFit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (model, r) = (&self.model, self.model.loadings.ncols());
        let width = self.columns.iter().map(|it| it.name.chars().count()).fold(10, usize::max);
        let line =
            |f: &mut fmt::Formatter<'_>, name: &str, cells: &mut dyn Iterator<Item = String>| {
                write!(f, "{name:<width$}")?;
                for cell in cells {
                    write!(f, " {cell:>14}")?;
                }
                writeln!(f)
            };
        writeln!(f, "Factor model of {} series, each with an AR(1) error\n", self.columns.len())?;
        let header = (1..=r)
            .map(|j| format!("loading {j}"))
            .chain(["ar1", "variance", "mean"].map(String::from));
        line(f, "series", &mut header.into_iter())?;
        for (i, column) in self.columns.iter().enumerate() {
            let own = [model.memory(i), model.shock(i), column.mean];
            let values = (0..r).map(|j| model.loadings[(i, j)]).chain(own);
            line(f, &column.name, &mut values.map(|value| number(value, 4)))?;
        }
        let lag = |j: usize| format!("{} lag {}", factor_name(j % r), j / r + 1);
        line(f, "", &mut (0..model.factors.coefficients.ncols()).map(lag))?;
        for (i, row) in model.factors.coefficients.row_iter().enumerate() {
            line(f, &factor_name(i), &mut row.iter().map(|&value| number(value, 4)))?;
        }
        self.fit.write_scores(f)?;
        self.run.write_tests(f)
    }
}

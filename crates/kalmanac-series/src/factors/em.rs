//! EM for a factor model, in time that is linear in the number of series.
//!
//! With `y = λᵀf + e` and `e = ρ e₋₁ + ε`, the quasi-difference `y - ρ y₋₁ = λᵀ(f - ρ f₋₁) + ε` has
//! independent noise. So the filter needs only the factors and their lags as states, and a series
//! may begin and end where it likes. One with a gap inside has no such differences there, and holds
//! `y` and `y₋₁` as two more states (Jungbacker, Koopman and van der Wel, 2011).

use std::ops::RangeInclusive;

use kalmanac_core::nalgebra::{DMatrix, DVector, Dyn, RowDVector};
use kalmanac_core::{
    Error, FilterExt, Gaussian, LinearMotion, LinearSensor, Motion, Noise, Sensor,
};
use kalmanac_kf::Kf;
use kalmanac_smooth::Trajectory;

use super::autoregression::{Autoregression, Moments};
use crate::tolerance::{FIRST_MEMORY, LEAST_FIRST_ERROR};

/// One series, standardised to zero mean and unit variance.
pub struct Series {
    pub readings: Vec<Option<f64>>,
    /// From its first reading to its last.
    span: RangeInclusive<usize>,
    /// If the series has a gap inside that span, its index among the series that do.
    slot: Option<usize>,
}

pub struct Panel {
    pub series: Vec<Series>,
    pub steps: usize,
}

/// The parameters.
#[derive(Clone, Debug)]
pub struct Model {
    pub factors: Autoregression,
    /// A row for each series.
    pub loadings: DMatrix<f64>,
    pub errors: Vec<Autoregression>,
}

/// The result of the E step. The moments of a series are of `[y; f]`, and of that with its lag.
pub struct Expected {
    pub log_likelihood: f64,
    factors: Moments,
    series: Vec<Moments>,
}

/// An entry of the vector whose moments are summed: a known reading, or the index of a state.
#[derive(Clone, Copy)]
enum Source {
    Known(f64),
    State(usize),
}

/// Adds `E[z zᵀ]` to `sum`, where `z` has these `sources`.
fn add_products(
    sum: &mut DMatrix<f64>,
    sources: &[Source],
    (mean, covariance): (&[f64], &DMatrix<f64>),
) {
    for (j, &b) in sources.iter().enumerate() {
        for (i, &a) in sources.iter().enumerate() {
            sum[(i, j)] += match (a, b) {
                (Source::Known(a), Source::Known(b)) => a * b,
                (Source::Known(a), Source::State(b)) | (Source::State(b), Source::Known(a)) => {
                    a * mean[b]
                }
                (Source::State(a), Source::State(b)) => mean[a] * mean[b] + covariance[(a, b)],
            };
        }
    }
}

pub fn not_stationary() -> Error {
    Error::Unsupported {
        reason: "the factors are not stationary; difference the series",
        index: None,
    }
}

impl Panel {
    /// The panel of these standardised `columns`, of which each has a reading.
    pub fn new(columns: Vec<Vec<Option<f64>>>) -> Self {
        let (steps, mut slots) = (columns[0].len(), 0..);
        let series = |readings: Vec<Option<f64>>| {
            let first = readings.iter().position(Option::is_some).unwrap_or(0);
            let span = first..=readings.iter().rposition(Option::is_some).unwrap_or(0);
            let slot = readings[span.clone()].contains(&None).then(|| slots.next()).flatten();
            Series { readings, span, slot }
        };
        Self { series: columns.into_iter().map(series).collect(), steps }
    }

    /// A start from the principal components, with each gap at the mean.
    pub fn start(&self, factors: usize, order: usize) -> Model {
        let (m, read) = (self.series.len(), |k: usize, i: usize| self.series[i].readings[k]);
        let table = DMatrix::from_fn(self.steps, m, |k, i| read(k, i).unwrap_or(0.0));
        let eigen = (table.tr_mul(&table) / self.steps as f64).symmetric_eigen();
        let mut largest = Vec::from_iter(0..m);
        largest.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
        let loadings = DMatrix::from_fn(m, factors, |i, j| {
            eigen.eigenvectors[(i, largest[j])] * eigen.eigenvalues[largest[j]].max(0.0).sqrt()
        });
        let first = |variance: DMatrix<f64>, order: usize| Autoregression {
            coefficients: DMatrix::identity(variance.nrows(), variance.nrows() * order)
                * FIRST_MEMORY,
            noise: variance * (1.0 - FIRST_MEMORY * FIRST_MEMORY),
        };
        let left = |i: usize| (1.0 - loadings.row(i).norm_squared()).max(LEAST_FIRST_ERROR);
        let errors = (0..m).map(|i| first(DMatrix::from_element(1, 1, left(i)), 1)).collect();
        Model { factors: first(DMatrix::identity(factors, factors), order), loadings, errors }
    }

    /// The E step.
    pub fn expect(&self, model: &Model) -> Result<Expected, Error> {
        let (prior, motion) = model.dynamics(self)?;
        let (mut track, mut log_likelihood) = (Trajectory::new(prior), 0.0);
        let (mut sensor, mut reading) = (model.sensor(self, 0)?, Vec::new());
        for k in 0..self.steps {
            if k > 0 && self.series.iter().any(|it| (k - 1..=k).contains(it.span.start())) {
                sensor = model.sensor(self, k)?;
            }
            reading.clear();
            reading.extend(self.series.iter().enumerate().map(|(i, series)| {
                let is_differenced = series.slot.is_none() && k > *series.span.start();
                let before = if is_differenced { series.readings[k - 1]? } else { 0.0 };
                Some(series.readings[k]? - model.memory(i) * before)
            }));
            track.predict(&Kf, &motion)?;
            let innovation = Kf.update(&mut track, &sensor, &reading[..]);
            log_likelihood += innovation.map_err(|error| error.at_step(k + 1))?.log_likelihood();
        }

        let (r, lags) = (model.loadings.ncols(), model.lags());
        let none = |first: usize, pairs: usize, steps: usize| Moments {
            first: DMatrix::zeros(first, first),
            pairs: DMatrix::zeros(pairs, pairs),
            steps: steps as f64,
        };
        let mut factors = none(lags - r, lags, self.steps);
        let own = |it: &Series| none(r + 1, 2 * r + 2, it.span.end() - it.span.start());
        let (mut all, mut sources) = (Vec::from_iter(self.series.iter().map(own)), Vec::new());
        let states = Vec::from_iter((0..lags).map(Source::State));
        for (k, belief) in track.smooth()?[1..].iter().enumerate() {
            let belief = (belief.mean().as_slice(), &belief.covariance());
            add_products(&mut factors.pairs, &states, belief);
            if k == 0 {
                add_products(&mut factors.first, &states[r..], belief);
            }
            for (series, sums) in
                self.series.iter().zip(&mut all).filter(|it| it.0.span.contains(&k))
            {
                let is_first = k == *series.span.start();
                sources.clear();
                for lag in 0..if is_first { 1 } else { 2 } {
                    sources.push(match (series.readings[k - lag], series.slot) {
                        (Some(reading), _) => Source::Known(reading),
                        (None, slot) => Source::State(lags + 2 * slot.unwrap_or(0) + lag),
                    });
                    sources.extend(&states[lag * r..][..r]);
                }
                add_products(
                    if is_first { &mut sums.first } else { &mut sums.pairs },
                    &sources,
                    belief,
                );
            }
        }
        Ok(Expected { log_likelihood, factors, series: all })
    }
}

impl Model {
    /// The number of states that hold the factors and their lags.
    fn lags(&self) -> usize {
        self.factors.coefficients.ncols() + self.loadings.ncols()
    }

    fn size(&self, panel: &Panel) -> usize {
        self.lags() + 2 * panel.series.iter().filter(|it| it.slot.is_some()).count()
    }

    /// `ρ`, the AR(1) coefficient of the error of series `i`.
    pub fn memory(&self, i: usize) -> f64 {
        self.errors[i].coefficients[0]
    }

    /// The variance of the shock `ε` of series `i`.
    pub fn shock(&self, i: usize) -> f64 {
        self.errors[i].noise[0]
    }

    /// The stationary variance of the error of series `i`.
    pub fn variance(&self, i: usize) -> f64 {
        self.shock(i) / (1.0 - self.memory(i).powi(2))
    }

    /// The prior and the motion. They are those of the factors and the errors, with each `y` that
    /// is a state made of them.
    fn dynamics(
        &self,
        panel: &Panel,
    ) -> Result<(Gaussian<f64, Dyn>, LinearMotion<f64, Dyn>), Error> {
        let (r, lags, n) = (self.loadings.ncols(), self.lags(), self.size(panel));
        let widened = |matrix: DMatrix<f64>| matrix.resize(n, n, 0.0);
        let [mut transition, mut noise] = self.factors.companion(lags).map(widened);
        let mut prior = widened(self.factors.stationary(lags).ok_or_else(not_stationary)?);
        let mut mixing = DMatrix::identity(n, n);
        for (i, slot) in panel.series.iter().enumerate().filter_map(|(i, it)| Some((i, it.slot?))) {
            let (y, loadings, memory) = (lags + 2 * slot, self.loadings.row(i), self.memory(i));
            let mut row = loadings * transition.rows(0, r);
            row.columns_mut(0, r).zip_apply(&loadings, |entry, loading| *entry -= memory * loading);
            transition.set_row(y, &row);
            (transition[(y, y)], transition[(y + 1, y)]) = (memory, 1.0);
            (noise[(y, y)], prior[(y, y)]) = (self.shock(i), self.variance(i));
            mixing.view_mut((y, 0), (1, r)).copy_from(&loadings);
        }
        let mixed = |own: DMatrix<f64>| Noise::from_factor(&mixing * Noise::new(own)?.factor());
        Ok((
            Gaussian::around(DVector::zeros(n), &mixed(prior)?)?,
            Motion::linear(transition, mixed(noise)?)?,
        ))
    }

    /// The sensor of step `k`.
    fn sensor(&self, panel: &Panel, k: usize) -> Result<LinearSensor<f64, Dyn, Dyn>, Error> {
        let (m, r) = self.loadings.shape();
        let (mut rows, mut variances) = (DMatrix::zeros(m, self.size(panel)), vec![0.0; m]);
        for (i, series) in panel.series.iter().enumerate() {
            if let Some(slot) = series.slot {
                rows[(i, self.lags() + 2 * slot)] = 1.0;
                continue;
            }
            let (memory, variance) = match k == *series.span.start() {
                true => (0.0, self.variance(i)),
                false => (self.memory(i), self.shock(i)),
            };
            rows.view_mut((i, 0), (1, r)).copy_from(&self.loadings.row(i));
            rows.view_mut((i, r), (1, r)).copy_from(&(self.loadings.row(i) * -memory));
            variances[i] = variance;
        }
        Sensor::linear(rows, Noise::from_variances(variances)?)
    }

    /// The M step. For each series it finds the loadings given the error's memory, and then the
    /// error given the loadings.
    pub fn maximized(&self, expected: &Expected) -> Self {
        let (r, mut next) = (self.loadings.ncols(), self.clone());
        next.factors = self.factors.improved(&expected.factors);
        for (i, Moments { first, pairs, steps }) in expected.series.iter().enumerate() {
            let block = |a: usize, b: usize| pairs.view((a * (r + 1), b * (r + 1)), (r + 1, r + 1));
            let memory = self.memory(i);
            let squares = block(0, 0) - (block(0, 1) + block(1, 0)) * memory
                + block(1, 1) * memory.powi(2)
                + first * (1.0 - memory.powi(2));
            if let Some(factor) = squares.view((1, 1), (r, r)).into_owned().cholesky() {
                next.loadings
                    .set_row(i, &factor.solve(&squares.view((1, 0), (r, 1))).column(0).transpose());
            }
            let error =
                RowDVector::from_fn(
                    r + 1,
                    |_, j| if j == 0 { 1.0 } else { -next.loadings[(i, j - 1)] },
                );
            let moments = Moments {
                first: DMatrix::from_element(1, 1, (&error * first).dot(&error)),
                pairs: DMatrix::from_fn(2, 2, |a, b| (&error * block(a, b)).dot(&error)),
                steps: *steps,
            };
            next.errors[i] = self.errors[i].improved(&moments);
        }
        next
    }

    /// `Σ weight × model` over these `terms`, with the errors' variances by their logarithms.
    pub fn combination(terms: [(f64, &Self); 3]) -> Self {
        let sum = |part: &dyn Fn(&Self) -> DMatrix<f64>| {
            terms.iter().map(|(by, it)| part(it) * *by).sum::<DMatrix<f64>>()
        };
        let error = |i: usize| Autoregression {
            coefficients: sum(&|it| it.errors[i].coefficients.clone()),
            noise: sum(&|it| it.errors[i].noise.map(f64::ln)).map(f64::exp),
        };
        let factors = Autoregression {
            coefficients: sum(&|it| it.factors.coefficients.clone()),
            noise: sum(&|it| it.factors.noise.clone()),
        };
        let errors = (0..terms[0].1.errors.len()).map(error).collect();
        Self { factors, loadings: sum(&|it| it.loadings.clone()), errors }
    }

    /// The Euclidean norm of all the parameters, with the errors' variances by their logarithms.
    pub fn norm(&self) -> f64 {
        let errors =
            (0..self.errors.len()).map(|i| self.memory(i).powi(2) + self.shock(i).ln().powi(2));
        let others = [&self.factors.coefficients, &self.factors.noise, &self.loadings];
        (errors.sum::<f64>() + others.iter().map(|it| it.norm_squared()).sum::<f64>()).sqrt()
    }
}

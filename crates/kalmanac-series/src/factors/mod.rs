//! Dynamic factor models of a panel.

mod autoregression;
mod em;
mod fitted;

use kalmanac_core::backend::{check, stopped};
use kalmanac_core::{Convergence, Error, Iterations, Stop};
use kalmanac_models::Structural;

use crate::input;
use crate::tolerance::COLLAPSED_ERROR;
use em::{Expected, Model, Panel};
pub use fitted::PanelFit;

/// A SQUAREM extrapolation that does not gain is tried at most this often, shorter each time.
const RETREATS: usize = 3;

/// A panel of series that load on a few common factors, to fit by maximum likelihood.
///
/// The factors are a stationary vector autoregression, and each series has an AR(1) error of its
/// own, about its sample mean. Series may start late, end early and have gaps.
///
/// ```
/// use kalmanac_series::FactorModel;
///
/// let wave = |k: usize| (0.3 * k as f64).sin() + 0.3 * (k as f64).powi(3).sin();
/// let series = |own: usize, length: usize| {
///     let reading = |k: usize| wave(k) + 0.2 * ((own * k * k) as f64).sin();
///     Vec::from_iter((0..60).map(|k| (k < length).then(|| reading(k))))
/// };
/// let panel = [("orders", series(1, 60)), ("jobs", series(2, 60)), ("output", series(3, 58))];
/// let fit = FactorModel::new(1).fit(&panel)?;
///
/// // The last two readings of the output are not in yet, and the others say what they will be.
/// assert!(fit.smoothed()?["output"][59].is_some_and(|now| (now.mean - wave(59)).abs() < 0.3));
/// # Ok::<(), kalmanac_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct FactorModel {
    factors: usize,
    order: usize,
    settings: Option<Iterations>,
}

/// The name of a series, and the mean and the deviation of its readings.
#[derive(Clone, Debug)]
struct Column {
    name: String,
    mean: f64,
    deviation: f64,
}

impl FactorModel {
    /// A model with this many `factors`, whose autoregression has one lag.
    pub fn new(factors: usize) -> Self {
        Self { factors, order: 1, settings: None }
    }

    /// Sets the number of lags in the factors' autoregression.
    #[must_use]
    pub fn with_order(self, order: usize) -> Self {
        Self { order, ..self }
    }

    /// Sets the limit on iterations, and the tolerance, which is the log-likelihood that seems left
    /// to gain. An iteration is three steps of EM and an extrapolation (SQUAREM). The default is
    /// 200 iterations and a tolerance of 10⁻⁴.
    #[must_use]
    pub fn with_iterations(self, settings: Iterations) -> Self {
        Self { settings: Some(settings), ..self }
    }

    /// Fits a `panel`: the name and the readings of each series, with `None` for a gap.
    ///
    /// # Errors
    /// If there are not more series than factors, a name comes twice, or a series has another
    /// length than the first, is constant, is not finite or has too few readings.
    pub fn fit<R: Copy + Into<Option<f64>>>(
        &self,
        panel: &[(impl AsRef<str>, impl AsRef<[R]>)],
    ) -> Result<PanelFit, Error> {
        let mut series = Vec::new();
        for (name, readings) in panel.iter().map(|it| (it.0.as_ref(), it.1.as_ref())) {
            series.push((
                name,
                input::readings(readings).map_err(|cause| input::named(name, cause))?,
            ));
        }
        self.fit_readings(&series)
    }

    fn fit_readings(&self, series: &[(&str, Vec<Option<f64>>)]) -> Result<PanelFit, Error> {
        let (m, most) = (series.len(), Structural::<f64>::MAX_STATES);
        check::count("the number of factors", self.factors, most)?;
        check::count("the order of the factors", self.order, most)?;
        check::range("the number of series", m as f64, m > self.factors, "more than the factors")?;
        check::at_most("the number of states", self.factors * self.order + m, most)?;
        let steps = series[0].1.len();
        let requirement = "more than the factors times one more than their order";
        check::range(
            "the number of steps",
            steps as f64,
            steps > self.factors * (self.order + 1),
            requirement,
        )?;

        let (mut columns, mut standard) = (Vec::new(), Vec::new());
        for (name, readings) in series {
            let count = input::count(readings);
            check::size("the series", steps, readings.len())
                .and(input::enough(count, self.factors + 3, "more than its loadings, by four"))
                .map_err(|cause| input::named(name, cause))?;
            let all = readings.iter().flatten();
            let mean = all.clone().sum::<f64>() / count as f64;
            let deviation = (all.map(|it| (it - mean).powi(2)).sum::<f64>() / count as f64).sqrt();
            standard.push(readings.iter().map(|it| Some(((*it)? - mean) / deviation)).collect());
            columns.push(Column { name: (*name).to_owned(), mean, deviation });
        }
        input::distinct(fitted::names(&columns, self.factors).iter().map(String::as_str))?;

        let panel = Panel::new(standard);
        let settings = self.settings.map_or_else(|| Iterations::new(200, 1e-4), Ok)?;
        let (best, convergence) = climb(&panel, panel.start(self.factors, self.order), settings)?;
        PanelFit::new((&panel, columns), (best.model, best.expected.log_likelihood), convergence)
    }
}

/// A model and its E step.
struct Point {
    model: Model,
    expected: Expected,
}

impl Point {
    fn at(panel: &Panel, model: Model) -> Result<Self, Error> {
        let expected = panel.expect(&model)?;
        check::log_likelihood(expected.log_likelihood)?;
        Ok(Self { model, expected })
    }

    fn next(&self, panel: &Panel) -> Result<Self, Error> {
        Self::at(panel, self.model.maximized(&self.expected))
    }

    /// Two steps of EM, and then a leap along the curve through them if that gains (Varadhan and
    /// Roland's SQUAREM, 2008).
    fn leap(&self, panel: &Panel) -> Result<Self, Error> {
        let first = self.next(panel)?;
        let second = first.model.maximized(&first.expected);
        let mix = |[a, b, c]: [f64; 3]| {
            Model::combination([(a, &self.model), (b, &first.model), (c, &second)])
        };
        let mut length = mix([-1.0, 1.0, 0.0]).norm() / mix([1.0, -2.0, 1.0]).norm();
        for _ in 0..RETREATS {
            let leap =
                mix([(1.0 - length).powi(2), 2.0 * length * (1.0 - length), length * length]);
            let landed = (length > 1.0).then(|| Self::at(panel, leap)?.next(panel));
            match landed {
                Some(Ok(it)) if it.expected.log_likelihood >= first.expected.log_likelihood => {
                    return Ok(it);
                }
                _ => length = length.sqrt(),
            }
        }
        Self::at(panel, second)
    }
}

/// Maximises the likelihood from `start`. EM's gains shrink by a steady ratio, which says how much
/// is left. Extrapolation makes that ratio uneven, and a crawl has none, so it is taken between the
/// last two quarters of the run.
fn climb(panel: &Panel, start: Model, settings: Iterations) -> Result<(Point, Convergence), Error> {
    const FEW: usize = 2;
    let mut best = Point::at(panel, start)?;
    let mut logs = vec![best.expected.log_likelihood];
    let stop = loop {
        let done = logs.len() - 1;
        let quarter = FEW.max(done / 4);
        if done >= 2 * quarter {
            let gain = |until: usize| logs[until] - logs[until - quarter];
            let (before, now) = (gain(done - quarter), gain(done));
            if now < settings.tolerance() && now * now <= settings.tolerance() * (before - now) {
                break Stop::Converged;
            }
        }
        if done == settings.limit() {
            break Stop::Limit;
        }
        let Ok(next) = best.leap(panel) else { break Stop::Stalled };
        if (0..panel.series.len()).any(|i| next.model.variance(i) < COLLAPSED_ERROR) {
            break Stop::Collapsed;
        } else if next.expected.log_likelihood < logs[done] - settings.tolerance() {
            break Stop::Stalled;
        } else if next.expected.log_likelihood > logs[done] {
            best = next;
        }
        logs.push(best.expected.log_likelihood);
    };
    Ok((best, stopped(logs.len() - 1, stop)))
}

//! Maximum likelihood.

use std::cell::Cell;
use std::fmt;
use std::ops::ControlFlow;

use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::DMatrix;
use kalmanac_core::{Convergence, Error, Iterations, Stop};

use crate::likelihood::{Outliers, partials, rough_value};
use crate::linear::Route;
use crate::report::FitParts;
use crate::search::{Point, Search, Sloped, Summit, Surface};
use crate::tolerance::{COLLAPSE_GAIN, COLLAPSED_PARAMETER, LEAST_EFFICIENCY};
use crate::{Family, Fit, Likelihood, Parameter};

/// Finds the parameters of a [`Family`] that make the data most likely.
///
/// It takes Newton steps within a trust region, with the exact gradient and a Hessian from its
/// differences. The region shrinks when a step is no improvement, or lands where the filter fails.
/// It finds a local maximum, and before it says [`Stop::Converged`] it searches every flat
/// direction to its end.
///
/// Under a gate, the estimates are the most likely for the readings that the gate passes at those
/// same estimates, allowing for the tails that it cuts off good noise.
pub struct MaximumLikelihood<'a> {
    parameters: Vec<Parameter>,
    settings: Option<Iterations>,
    progress: Box<dyn FnMut(Progress<'_>) -> ControlFlow<()> + Send + 'a>,
}

/// The state of a fit after an iteration, as a progress callback receives it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// How many iterations have run; 0 at the start.
    pub iteration: usize,
    /// The best log-likelihood so far. Under a gate it can fall, as the readings in it change, and
    /// is minus infinity while most are rejected.
    pub log_likelihood: f64,
    /// The parameters at that log-likelihood. It is empty under [`Em`](crate::Em).
    pub values: &'a [f64],
}

impl<'a> MaximumLikelihood<'a> {
    /// A fit of these parameters, in the order in which the family takes them.
    pub fn new(parameters: impl IntoIterator<Item = Parameter>) -> Self {
        Self {
            parameters: parameters.into_iter().collect(),
            settings: None,
            progress: Box::new(|_| ControlFlow::Continue(())),
        }
    }

    /// Sets the limit on iterations, and the tolerance, which is the distance left to the maximum
    /// in standard errors. The default is 200 iterations and a tolerance of 10⁻⁵.
    #[must_use]
    pub fn with_iterations(self, settings: Iterations) -> Self {
        Self { settings: Some(settings), ..self }
    }

    /// Calls `report` at the start and after each iteration. `Break` ends the fit with
    /// [`Stop::Cancelled`].
    #[must_use]
    pub fn with_progress(
        self,
        report: impl FnMut(Progress<'_>) -> ControlFlow<()> + Send + 'a,
    ) -> Self {
        Self { progress: Box::new(report), ..self }
    }

    /// Fits `family` to independent `series`, which are filtered in parallel: `[&one]` or `&many`.
    ///
    /// # Errors
    /// If a start is out of its range, the filter fails there, there are no more readings than
    /// parameters to fit, or a gate is too narrow to show a variance or rejects most readings at
    /// the end. If the gradient fails and a shorter step does not help, [`Error::FitStopped`] has
    /// the cause and the best point. Not converging is no error: see [`Fit::convergence`].
    pub fn fit<'s, A: Family<Series: 's>>(
        &mut self,
        family: &A,
        series: impl IntoIterator<Item = &'s A::Series>,
    ) -> Result<Fit, Error> {
        let series = &Vec::from_iter(series);
        let settings = self.settings.map_or_else(|| Iterations::new(200, 1e-5), Ok)?;
        self.parameters.iter().try_for_each(Parameter::check)?;
        let parameters = &self.parameters;
        let free: Vec<_> = (0..parameters.len()).filter(|&i| !parameters[i].is_fixed()).collect();
        let (values, ranges): (Vec<_>, Vec<_>) =
            free.iter().map(|&i| (parameters[i].start, parameters[i].range)).unzip();
        let surface =
            &Objective { family, series, parameters, free: &free, route: Cell::new(None) };
        let start = Point { likelihood: surface.likelihood(&values)?, values };
        let readings = start.likelihood.readings() + start.likelihood.rejected();
        check::range(
            "the number of readings",
            readings as f64,
            readings > free.len(),
            "more than the number of parameters to fit",
        )?;

        // The gain left is half the squared distance in standard errors.
        let (tolerance, limit) = (settings.tolerance().powi(2) / 2.0, settings.limit());
        let search =
            Search { surface, ranges: &ranges, outliers: Outliers::Tails, tolerance, limit };
        let (search, Summit { best, shape, mut convergence }) =
            climb(search, start, &mut |iteration, best| {
                let (log_likelihood, values) = (best.likelihood.log(), &surface.all(&best.values));
                (self.progress)(Progress { iteration, log_likelihood, values })
            });

        let (values, likelihood) = (surface.all(&best.values), best.likelihood);
        if convergence.stop == Stop::Stalled && has_collapsed(&search, &best) {
            convergence.stop = Stop::Collapsed;
        } else if let Err(cause) = shape {
            return Err(Error::FitStopped { best: values.into(), cause: Box::new(cause) });
        }
        // The curvature holds fixed which readings pass, though that depends on the estimates too.
        let is_trimmed = search.outliers == Outliers::Trimmed;
        let efficiency = if is_trimmed { likelihood.efficiency() } else { 1.0 };
        if !matches!(convergence.stop, Stop::Cancelled | Stop::Limit) {
            likelihood.check_rejections()?;
            check::supported(
                efficiency >= LEAST_EFFICIENCY,
                "the gate rejects so much good noise that the fit has under a tenth of its efficiency; \
                 widen the gate, or use `Robust`",
            )?;
        }
        let root = shape.ok().and_then(|shape| shape.covariance_root(&search)).unwrap_or_default();
        let root = DMatrix::from_fn(values.len(), root.ncols(), |i, j| {
            free.binary_search(&i).map_or(0.0, |row| root[(row, j)] / efficiency.sqrt())
        });
        Ok(Fit::from_parts(parameters.clone(), (values, root), likelihood, convergence))
    }
}

impl fmt::Debug for MaximumLikelihood<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MaximumLikelihood")
            .field("parameters", &self.parameters)
            .finish_non_exhaustive()
    }
}

/// Maximises with [`Outliers::Tails`], and if a gate affects the result, goes on from there with
/// [`Outliers::Trimmed`]. Returns the last search, and where it ended.
fn climb<'a>(
    search: Search<'a>,
    start: Point,
    progress: &mut dyn FnMut(usize, &Point) -> ControlFlow<()>,
) -> (Search<'a>, Summit) {
    let near = search.climb(start, progress);
    let Convergence { iterations: done, stop, .. } = near.convergence;
    // Tails can stall at the edge where a gate would begin to reject.
    let is_at_edge = stop == Stop::Stalled && near.best.likelihood.efficiency() < 1.0;
    let is_gated = near.best.likelihood.rejected() > 0 || is_at_edge;
    if !is_gated || stop == Stop::Cancelled || near.shape.is_err() {
        return (search, near);
    }
    let search = Search { outliers: Outliers::Trimmed, limit: search.limit - done, ..search };
    let mut summit = search.climb(near.best, &mut |iteration, best| match iteration {
        0 => ControlFlow::Continue(()),
        _ => progress(done + iteration, best),
    });
    summit.convergence.iterations += done;
    (search, summit)
}

/// Whether a number has run to where its powers leave the range of `f64`, with the likelihood
/// still rising as steeply as it does for readings that fit exactly.
fn has_collapsed(search: &Search, best: &Point) -> bool {
    let is_steep = |i: usize| {
        let doubled = search.surface.likelihood(&best.with(i, 2.0 * best.values[i]));
        let log = |likelihood: Likelihood<f64>| likelihood.log_with(Outliers::Gaps);
        doubled.is_ok_and(|doubled| log(doubled) < log(best.likelihood) - COLLAPSE_GAIN)
    };
    (0..best.values.len()).any(|i| best.values[i].abs() < COLLAPSED_PARAMETER && is_steep(i))
}

/// A family's likelihood, over the parameters that are not fixed.
struct Objective<'a, A: Family> {
    family: &'a A,
    series: &'a [&'a A::Series],
    parameters: &'a [Parameter],
    free: &'a [usize],
    /// How the last gradient was computed.
    route: Cell<Option<Route>>,
}

impl<A: Family> Objective<'_, A> {
    /// All the parameters, given the `values` of the free ones.
    fn all(&self, values: &[f64]) -> Vec<f64> {
        let mut all: Vec<_> = self.parameters.iter().map(|parameter| parameter.start).collect();
        self.free.iter().zip(values).for_each(|(&i, &value)| all[i] = value);
        all
    }
}

impl<A: Family> Surface for Objective<'_, A> {
    fn likelihood(&self, values: &[f64]) -> Result<Likelihood<f64>, Error> {
        rough_value(self.family, &self.all(values), self.series)
    }

    fn gradient(&self, values: &[f64], outliers: Outliers) -> Result<Sloped, Error> {
        let Self { family, series, free, route, .. } = self;
        let (sloped, taken) =
            partials(*family, &self.all(values), free, series, outliers, route.get())?;
        route.set(taken);
        Ok(sloped)
    }

    fn has_cheap_gradient(&self) -> bool {
        self.route.get() == Some(Route::Adjoint)
    }
}

//! Maximum likelihood, by argmin's trust-region Newton method.

use std::fmt;
use std::ops::ControlFlow;

use argmin::core::{CostFunction, Gradient, Hessian, IterState, Problem, Solver, State};
use argmin::solver::trustregion::{Steihaug, TrustRegion};
use kalmanac_core::nalgebra::{DMatrix, DVector};
use kalmanac_core::{Convergence, Error, Iterations, Stop, check};

use crate::likelihood::{partials, value};
use crate::{Family, Fit, Parameter};

/// Finds the parameters of a [`Family`] that make the data most likely.
///
/// Steps are Newton's within a trust region, on the exact gradient and its differences. The region
/// shrinks when a step is no improvement, or lands where the filter fails. It finds a local maximum.
pub struct MaximumLikelihood<'a> {
    parameters: Vec<Parameter>,
    settings: Option<Iterations>,
    progress: Box<dyn FnMut(Progress<'_>) -> ControlFlow<()> + Send + 'a>,
}

/// Where a fit has got to.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// How many iterations have run; 0 at the start.
    pub iteration: usize,
    /// The best log-likelihood so far.
    pub log_likelihood: f64,
    /// The parameters there.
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

    /// Sets when to stop. The tolerance is the distance left to the maximum, in standard errors.
    /// The default is 200 iterations, or 10⁻⁵.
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
    /// If a start is out of its range, the filter fails there, or there are no more readings than
    /// parameters to fit. Not converging is no error: see [`Fit::convergence`].
    pub fn fit<'s, A: Family<Series: 's>>(
        &mut self,
        family: &A,
        series: impl IntoIterator<Item = &'s A::Series>,
    ) -> Result<Fit, Error> {
        let series = &Vec::from_iter(series);
        let settings = self.settings.map_or_else(|| Iterations::new(200, 1e-5), Ok)?;
        let origins =
            self.parameters.iter().map(Parameter::origin).collect::<Result<Vec<_>, _>>()?;
        let free: Vec<_> = (0..origins.len()).filter(|&i| !self.parameters[i].is_fixed()).collect();
        let (objective, start): (_, Vec<_>) = (
            Objective { family, series, parameters: &self.parameters, free: &free },
            free.iter().map(|&i| origins[i]).collect(),
        );
        let readings = partials(family, &objective.values(&start), &free, series)?.0.readings();
        check::range(
            "the number of readings",
            readings as f64,
            readings > free.len(),
            "more than the number of parameters to fit",
        )?;

        let (best, convergence) = objective.minimize(start, settings, &mut self.progress);
        let values = objective.values(&best);
        let mut errors = vec![None; values.len()];
        if let Some(covariance) = objective.curvature(&best, None).ok().and_then(invert) {
            free.iter().enumerate().for_each(|(j, &i)| {
                errors[i] = Some(covariance[(j, j)].sqrt() * self.parameters[i].at(best[j]).1)
            });
        }
        Ok(Fit {
            parameters: self.parameters.clone(),
            likelihood: value(family, &values, series)?,
            values,
            standard_errors: errors,
            convergence,
        })
    }
}

impl fmt::Debug for MaximumLikelihood<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MaximumLikelihood")
            .field("parameters", &self.parameters)
            .finish_non_exhaustive()
    }
}

/// The inverse of a curvature, unless some direction is flat to the accuracy of differences.
fn invert(curvature: DMatrix<f64>) -> Option<DMatrix<f64>> {
    let covariance = curvature.clone().cholesky()?.inverse();
    (0..curvature.nrows())
        .all(|i| covariance[(i, i)] * curvature[(i, i)] < 1e7)
        .then_some(covariance)
}

/// Minus the log-likelihood, over the coordinates of the free parameters.
struct Objective<'a, A: Family> {
    family: &'a A,
    series: &'a [&'a A::Series],
    parameters: &'a [Parameter],
    free: &'a [usize],
}

impl<A: Family> Objective<'_, A> {
    fn values(&self, point: &[f64]) -> Vec<f64> {
        let mut values: Vec<_> = self.parameters.iter().map(|parameter| parameter.start).collect();
        self.free
            .iter()
            .zip(point)
            .for_each(|(&i, &coordinate)| values[i] = self.parameters[i].at(coordinate).0);
        values
    }

    fn slope(&self, point: &[f64]) -> Result<DVector<f64>, Error> {
        let slopes = partials(self.family, &self.values(point), self.free, self.series)?.1;
        Ok(DVector::from_fn(point.len(), |j, _| {
            -slopes[j] * self.parameters[self.free[j]].at(point[j]).1
        }))
    }

    /// By central differences; or, given the `slope` at the point, by whichever side works.
    fn curvature(
        &self,
        point: &[f64],
        slope: Option<&DVector<f64>>,
    ) -> Result<DMatrix<f64>, Error> {
        let mut matrix = DMatrix::zeros(point.len(), point.len());
        for j in 0..point.len() {
            let nudged = |by: f64| {
                self.slope(
                    &point
                        .iter()
                        .enumerate()
                        .map(|(i, x)| if i == j { x + by } else { *x })
                        .collect::<Vec<_>>(),
                )
            };
            let column = match slope {
                Some(here) => nudged(1e-6)
                    .map(|there| (there - here) / 1e-6)
                    .or_else(|_| nudged(-1e-6).map(|there| (here - there) / 1e-6))?,
                None => (nudged(1e-5)? - nudged(-1e-5)?) / 2e-5,
            };
            matrix.set_column(j, &column);
        }
        Ok(matrix.symmetric_part())
    }

    /// Steps argmin's solver by hand, to keep the best point whatever becomes of the search.
    fn minimize(
        &self,
        start: Vec<f64>,
        settings: Iterations,
        progress: &mut dyn FnMut(Progress<'_>) -> ControlFlow<()>,
    ) -> (Vec<f64>, Convergence) {
        /// After this many refused steps in a row, the region has shrunk by 10¹².
        const PATIENCE: usize = 20;
        let (mut best, mut iterations, mut refused) = (start.clone(), 0, 0);
        let mut search = || -> Result<Stop, argmin::core::Error> {
            let mut solver =
                TrustRegion::new(Steihaug::new().with_max_iters(4 * start.len() as u64 + 4))
                    .with_max_radius(8.0)?;
            let mut problem = Problem::new(Cached { objective: self, last: Default::default() });
            let mut state = solver.init(&mut problem, IterState::new().param(start.clone()))?.0;
            loop {
                let moved = state.get_param().filter(|point| **point != best);
                refused = if moved.is_some() { 0 } else { refused + 1 };
                best = moved.unwrap_or(&best).clone();
                if progress(Progress {
                    iteration: iterations,
                    log_likelihood: -state.get_cost(),
                    values: &self.values(&best),
                })
                .is_break()
                {
                    return Ok(Stop::Cancelled);
                }
                // The gain that Newton's step promises is half the squared distance in standard errors.
                let left = distance_squared(&problem.gradient(&best)?, &problem.hessian(&best)?);
                match () {
                    () if left
                        <= settings.tolerance().powi(2)
                            + 32.0 * f64::EPSILON * state.get_cost().abs() =>
                    {
                        return Ok(Stop::Converged);
                    }
                    () if refused > PATIENCE => return Ok(Stop::Stalled),
                    () if iterations == settings.limit() => return Ok(Stop::Limit),
                    () => {
                        (state, iterations) =
                            (solver.next_iter(&mut problem, state)?.0, iterations + 1)
                    }
                }
            }
        };
        let stop = search().unwrap_or(Stop::Stalled);
        (best, Convergence::new(iterations, stop))
    }
}

/// `gᵀ H⁻¹ g`, or infinity where the curvature shows that this is no minimum.
fn distance_squared(slope: &[f64], curvature: &[Vec<f64>]) -> f64 {
    let n = slope.len();
    // A direction that is flat, in slope and in curvature, has nothing left to gain.
    let padded = DMatrix::from_fn(n, n, |i, j| {
        curvature[i][j] + if i == j { 1e-5 * curvature[i][i].abs() + 1e-12 } else { 0.0 }
    });
    padded.cholesky().map_or(f64::INFINITY, |factor| {
        DVector::from(slope.to_vec()).dot(&factor.solve(&DVector::from(slope.to_vec())))
    })
}

/// The objective as argmin takes it. It asks for the slope and the curvature apart, and often twice.
struct Cached<'a, A: Family> {
    objective: &'a Objective<'a, A>,
    last: std::cell::RefCell<Option<(Vec<f64>, DVector<f64>, DMatrix<f64>)>>,
}

impl<A: Family> Cached<'_, A> {
    fn at(&self, point: &[f64]) -> Result<(DVector<f64>, DMatrix<f64>), Error> {
        if let Some((_, slope, curvature)) =
            self.last.borrow().as_ref().filter(|last| last.0 == point)
        {
            return Ok((slope.clone(), curvature.clone()));
        }
        let slope = self.objective.slope(point)?;
        let curvature = self.objective.curvature(point, Some(&slope))?;
        self.last.replace(Some((point.to_vec(), slope.clone(), curvature.clone())));
        Ok((slope, curvature))
    }
}

impl<A: Family> CostFunction for Cached<'_, A> {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, point: &Vec<f64>) -> Result<f64, argmin::core::Error> {
        let Objective { family, series, .. } = *self.objective;
        Ok(value(family, &self.objective.values(point), series)
            .map_or(f64::INFINITY, |likelihood| -likelihood.log()))
    }
}

impl<A: Family> Gradient for Cached<'_, A> {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, point: &Vec<f64>) -> Result<Vec<f64>, argmin::core::Error> {
        Ok(self.at(point)?.0.as_slice().to_vec())
    }
}

impl<A: Family> Hessian for Cached<'_, A> {
    type Param = Vec<f64>;
    type Hessian = Vec<Vec<f64>>;

    fn hessian(&self, point: &Vec<f64>) -> Result<Vec<Vec<f64>>, argmin::core::Error> {
        Ok(self.at(point)?.1.row_iter().map(|row| row.iter().copied().collect()).collect())
    }
}

//! The log-likelihood about one point, to second order: `ln L + gᵀs - sᵀHs / 2` after a step `s`.

use kalmanac_core::Error;
use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::{DMatrix, DVector, Dyn, SymmetricEigen};

use super::{Chart, Point, Search};
use crate::tolerance::{
    ALONG_AN_AXIS, BENDING_STEP, BEYOND_ROUNDING, CENTRAL_INFLATION, EDGE_CURVATURE,
    EIGENVALUE_ROUNDING, LOOSE, OFF_THE_START, ONE_SIDED_INFLATION, SHARP_CURVATURE,
    STEP_LENGTH_ERROR,
};

/// With up to this many numbers, a likelihood for each pair of them costs no more than two
/// gradients do on dual numbers.
const FEW_NUMBERS: usize = 8;

/// A quadratic model of the log-likelihood. The gradient `g` is exact, and the negated Hessian `H`
/// is from its differences, both in the coordinates of the `charts`.
///
/// Steps take each eigenvalue of `H` by its size, so that they go uphill where the likelihood bends
/// the wrong way too (Nocedal and Wright, *Numerical Optimization*, section 3.4).
pub struct Quadratic {
    pub(super) point: Point,
    pub(super) charts: Vec<Chart>,
    slope: DVector<f64>,
    curvature: DMatrix<f64>,
    eigen: SymmetricEigen<f64, Dyn>,
}

impl Quadratic {
    /// The quadratic about a point very near `start`. People start at round numbers such as zero,
    /// where dual numbers can lose a derivative.
    pub(super) fn beside(search: &Search, start: &Point) -> Result<Self, Error> {
        let (mut point, mut charts) = (start.clone(), Vec::new());
        for i in 0..start.values.len() {
            charts.push(Chart::new(search, &point, i, None));
            let aside = |side: f64| search.point(point.with(i, charts[i].at(side).0));
            point = aside(OFF_THE_START).or_else(|| aside(-OFF_THE_START)).unwrap_or(point);
        }
        let charts = charts.iter().zip(&point.values).map(|(chart, &value)| chart.about(value));
        let charts = charts.collect();
        Self::in_charts(search, point, charts)
    }

    /// About `point`, given the charts of the `last` one.
    pub(super) fn at(search: &Search, point: Point, last: &[Chart]) -> Result<Self, Error> {
        let charts = (0..last.len()).map(|i| Chart::new(search, &point, i, last.get(i))).collect();
        Self::in_charts(search, point, charts)
    }

    fn in_charts(search: &Search, point: Point, mut charts: Vec<Chart>) -> Result<Self, Error> {
        let n = charts.len();
        let (mut slope, mut curvature) = differentiate(search, &point, &charts)?;
        // One very sharp coordinate would drown the eigenvalues of the rest.
        if curvature.diagonal().amax() > SHARP_CURVATURE * point.felt() {
            (0..n).for_each(|i| charts[i] = charts[i].measured(search, &point, i));
            (slope, curvature) = differentiate(search, &point, &charts)?;
        }
        let eigen = match n {
            0 => SymmetricEigen { eigenvectors: curvature.clone(), eigenvalues: slope.clone() },
            _ => curvature.clone().symmetric_eigen(),
        };
        Ok(Self { point, charts, slope, curvature, eigen })
    }

    /// The quadratic about the `point` that `step` leads to, for the price of one gradient or two.
    /// Its curvature is good enough to step by, but not to test for a maximum.
    pub(super) fn after(&self, search: &Search, step: &DVector<f64>, point: Point) -> Option<Self> {
        let slope = slope_after(search, &self.charts, step).ok()?.0;
        let charts =
            Vec::from_iter(self.charts.iter().zip(step).map(|(chart, &by)| chart.moved(by)));
        let curvature = match charts.len() {
            ..=FEW_NUMBERS if !search.surface.has_cheap_gradient() => {
                second_differences(search, &point, &charts, &slope)
            }
            _ => self.secant_curvature(step, &slope),
        };
        let curvature = curvature.filter(|all| all.iter().all(|entry| entry.is_finite()))?;
        Some(Self { point, charts, slope, eigen: curvature.clone().symmetric_eigen(), curvature })
    }

    /// `H` corrected by the formula of Broyden, Fletcher, Goldfarb and Shanno, given the `slope`
    /// after a `step`. It is `None` unless the step bent down.
    fn secant_curvature(&self, step: &DVector<f64>, slope: &DVector<f64>) -> Option<DMatrix<f64>> {
        let (axes, fall) = (&self.eigen.eigenvectors, &self.slope - slope);
        let curvature = axes * DMatrix::from_diagonal(&self.spectrum().1) * axes.transpose();
        let foretold = &curvature * step;
        (fall.dot(step) > 0.0).then(|| {
            curvature + &fall * fall.transpose() / fall.dot(step)
                - &foretold * foretold.transpose() / foretold.dot(step)
        })
    }

    /// `g` and the eigenvalues' sizes, along the eigenvectors. No size is below its rounding.
    fn spectrum(&self) -> (DVector<f64>, DVector<f64>) {
        let rounding =
            EIGENVALUE_ROUNDING * self.eigen.eigenvalues.amax().max(self.slope.amax()).max(1.0);
        (
            self.eigen.eigenvectors.tr_mul(&self.slope),
            self.eigen.eigenvalues.abs().add_scalar(rounding),
        )
    }

    /// What Newton's step promises, `gᵀH⁻¹g / 2`: half its squared length in standard errors.
    /// Curvatures count as at least `least`.
    pub(super) fn gain_left(&self, least: f64) -> f64 {
        let (slope, sizes) = self.spectrum();
        slope.component_div(&sizes.map(|size| size.max(least))).dot(&slope) / 2.0
    }

    /// The length of Newton's step in the charts.
    pub(super) fn newton_length(&self) -> f64 {
        let (slope, sizes) = self.spectrum();
        slope.component_div(&sizes).norm()
    }

    /// The best step of this `length`, `(H + μ)⁻¹ g`, with `μ` by the iteration of Moré and
    /// Sorensen. If Newton's own step is shorter, it is stretched.
    pub(super) fn step(&self, length: f64) -> DVector<f64> {
        let (slope, mut sizes) = self.spectrum();
        let mut step = slope.component_div(&sizes);
        for _ in 0..50 {
            let excess = step.norm() / length - 1.0;
            if excess < STEP_LENGTH_ERROR {
                break;
            }
            sizes.add_scalar_mut(
                excess * step.norm_squared() / step.component_div(&sizes).dot(&step),
            );
            step = slope.component_div(&sizes);
        }
        &self.eigen.eigenvectors * step.normalize() * length
    }

    /// The gain that `step` promises.
    pub(super) fn promise(&self, step: &DVector<f64>) -> f64 {
        let ((slope, sizes), step) = (self.spectrum(), self.eigen.eigenvectors.tr_mul(step));
        (slope - sizes.component_mul(&step) / 2.0).dot(&step)
    }

    /// The gain of `step` by the trapezoid rule, which leaves out the jumps that a gate makes.
    pub(super) fn gain_by_slopes(&self, search: &Search, step: &DVector<f64>) -> Option<f64> {
        Some((&self.slope + slope_after(search, &self.charts, step).ok()?.0).dot(step) / 2.0)
    }

    /// The axes and eigenvectors along which the likelihood does not clearly bend down.
    pub(super) fn loose_directions(&self, every_axis: bool) -> impl Iterator<Item = DVector<f64>> {
        let n = self.charts.len();
        let axes = (0..n).filter(move |&i| every_axis || self.curvature[(i, i)] < LOOSE);
        let oblique = (0..n)
            .filter(|&k| self.eigen.eigenvalues[k] < LOOSE)
            .map(|k| self.eigen.eigenvectors.column(k).into_owned())
            .filter(|direction| direction.amax() < 1.0 - ALONG_AN_AXIS);
        axes.map(move |i| along(n, i, 1.0)).chain(oblique)
    }

    /// The step along a unit `direction` that is one standard error long, if that bends down.
    pub(super) fn standard_error_along(&self, direction: &DVector<f64>) -> Option<DVector<f64>> {
        let curvature = (&self.curvature * direction).dot(direction);
        (curvature > EDGE_CURVATURE).then(|| direction / curvature.sqrt())
    }

    /// `H` by central differences. On a ridge, any slope that is left across it shows up as
    /// curvature along it. So near the maximum the differences are taken one Newton step further
    /// on.
    fn central_curvature(&self, search: &Search) -> Option<DMatrix<f64>> {
        let (slope, sizes) = self.spectrum();
        let is_near = self.gain_left(LOOSE) < BEYOND_ROUNDING;
        let firm = slope.zip_map(
            &sizes,
            |slope, size| if is_near && size > LOOSE { slope / size } else { 0.0 },
        );
        let step = &self.eigen.eigenvectors * firm;
        let charts =
            Vec::from_iter(self.charts.iter().zip(&step).map(|(chart, &by)| chart.moved(by)));
        let (slope, ahead) = differentiate(search, &self.point, &charts).ok()?;
        Some((ahead + differences(search, &self.point, &charts, &slope, -1.0).ok()?) / 2.0)
    }

    /// A root of the covariance of the numbers, `H⁻¹`, unless some direction is flat. One that has
    /// run to the edge of its range has a row of zeros, and is held for the others.
    pub fn covariance_root(&self, search: &Search) -> Option<DMatrix<f64>> {
        let n = self.charts.len();
        let inside: Vec<_> = (0..n)
            .filter(|&i| {
                self.charts[i].is_linear() || self.curvature[(i, i)].abs() > EDGE_CURVATURE
            })
            .collect();
        let root = |curvature: &DMatrix<f64>, most: f64| {
            let block = curvature.select_rows(&inside).select_columns(&inside);
            let identity = DMatrix::identity(inside.len(), inside.len());
            let root = block.clone().cholesky()?.l().tr_solve_lower_triangular(&identity)?;
            let inflation = |i: usize| root.row(i).norm_squared() * block[(i, i)];
            (0..inside.len()).all(|i| inflation(i) < most).then_some(root)
        };
        // Strong correlations magnify the error of one-sided differences, so they get central ones.
        let root = root(&self.curvature, ONE_SIDED_INFLATION)
            .or_else(|| root(&self.central_curvature(search)?, CENTRAL_INFLATION))?;
        Some(DMatrix::from_fn(n, inside.len(), |i, j| {
            inside.binary_search(&i).map_or(0.0, |row| root[(row, j)] * self.charts[i].at(0.0).1)
        }))
    }
}

fn along(size: usize, axis: usize, length: f64) -> DVector<f64> {
    DVector::from_fn(size, |i, _| if i == axis { length } else { 0.0 })
}

/// `g` after `step`, and how many numbers a gate rejects there.
fn slope_after(
    search: &Search,
    charts: &[Chart],
    step: &DVector<f64>,
) -> Result<(DVector<f64>, usize), Error> {
    let (likelihood, gradient) =
        search.surface.gradient(&Chart::values(charts, step), search.outliers)?;
    Ok((step.map_with_location(|i, _, by| gradient[i] * charts[i].at(by).1), likelihood.rejected()))
}

/// `H`, from how far the likelihood falls short of its `slope` along each axis and each pair.
fn second_differences(
    search: &Search,
    point: &Point,
    charts: &[Chart],
    slope: &DVector<f64>,
) -> Option<DMatrix<f64>> {
    let n = charts.len();
    let bend = |step: DVector<f64>| {
        let gain = search.gain(point, &search.point(Chart::values(charts, &step))?)?;
        Some(2.0 * (slope.dot(&step) - gain) / (BENDING_STEP * BENDING_STEP))
    };
    let mut curvature = DMatrix::zeros(n, n);
    for i in 0..n {
        curvature[(i, i)] = bend(along(n, i, BENDING_STEP))?;
        for j in 0..i {
            let both = bend(along(n, i, BENDING_STEP) + along(n, j, BENDING_STEP))?;
            curvature[(i, j)] = (both - curvature[(i, i)] - curvature[(j, j)]) / 2.0;
            curvature[(j, i)] = curvature[(i, j)];
        }
    }
    Some(curvature)
}

/// `g` and `H`.
fn differentiate(
    search: &Search,
    point: &Point,
    charts: &[Chart],
) -> Result<(DVector<f64>, DMatrix<f64>), Error> {
    let slope = slope_after(search, charts, &DVector::zeros(charts.len()))?.0;
    differences(search, point, charts, &slope, 1.0).map(|curvature| (slope, curvature))
}

/// `H`, by differences to one `side`, or to the other where the model ends or a gate changes its
/// mind.
fn differences(
    search: &Search,
    point: &Point,
    charts: &[Chart],
    slope: &DVector<f64>,
    side: f64,
) -> Result<DMatrix<f64>, Error> {
    let n = charts.len();
    let mut curvature = DMatrix::zeros(n, n);
    for (i, chart) in charts.iter().enumerate() {
        let column = |by: f64| {
            let (there, rejected) = slope_after(search, charts, &along(n, i, by))?;
            Ok::<_, Error>(((slope - there) / by, rejected))
        };
        let column = match column(side * chart.nudge()) {
            Ok((column, rejected)) if rejected == point.likelihood.rejected() => column,
            _ => column(-side * chart.nudge())?.0,
        };
        curvature.set_column(i, &column);
    }
    let curvature = curvature.symmetric_part();
    check::finite_matrix("the curvature of the log-likelihood", &curvature)?;
    Ok(curvature)
}

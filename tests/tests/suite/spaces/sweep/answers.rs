//! The independent answers: least squares by differences, and Monte Carlo. They use a space's `⊕`
//! and `⊖`, and none of its derivatives.

use kalmanac::prelude::*;
use kalmanac::{PointOf, Space};
use kalmanac_tests::{Random, plain};

use super::scenes::Scene;

/// A mean and a covariance.
#[derive(Clone, Debug)]
pub struct Normal<X: Space> {
    pub mean: PointOf<f64, X>,
    pub covariance: DMatrix<f64>,
}

pub fn plus<X: Space>(x: &PointOf<f64, X>, step: &[f64]) -> PointOf<f64, X> {
    let mut x = x.clone();
    X::plus(&mut x, step);
    x
}

pub fn minus<X: Scene>(to: &PointOf<f64, X>, from: &PointOf<f64, X>) -> DVector<f64> {
    let mut step = DVector::zeros(X::SIZE);
    X::minus(to, from, step.as_mut_slice());
    X::MARKS.iter().for_each(|&i| step[i] = wrap_angle(step[i]));
    step
}

/// The derivative of `function` at zero, by central differences.
pub fn differences(size: usize, function: impl Fn(&[f64]) -> DVector<f64>) -> DMatrix<f64> {
    let at = |j: usize, by: f64| {
        function(&Vec::from_iter((0..size).map(|i| if i == j { by } else { 0.0 })))
    };
    DMatrix::from_columns(&Vec::from_iter((0..size).map(|j| (at(j, 1e-5) - at(j, -1e-5)) / 2e-5)))
}

/// The points near `start` with the least sum of squared `residuals`, and Laplace's covariance of
/// each.
pub fn least_squares<X: Scene>(
    start: &[PointOf<f64, X>],
    residuals: impl Fn(&[PointOf<f64, X>]) -> Vec<DVector<f64>>,
) -> Vec<Normal<X>> {
    let (mut points, n) = (start.to_vec(), X::SIZE);
    let moved = |points: &[PointOf<f64, X>], step: &[f64]| {
        Vec::from_iter(points.iter().zip(step.chunks(n)).map(|(x, step)| plus::<X>(x, step)))
    };
    let stacked = |points: &[PointOf<f64, X>]| {
        DVector::from_vec(residuals(points).iter().flatten().copied().collect())
    };
    for _ in 0..200 {
        let jacobian = differences(n * points.len(), |step| stacked(&moved(&points, step)));
        let covariance = jacobian.tr_mul(&jacobian).try_inverse().unwrap();
        let step = -&covariance * jacobian.tr_mul(&stacked(&points));
        points = moved(&points, step.as_slice());
        if (jacobian * step).norm() < 1e-6 {
            let block = |k: usize| covariance.view((n * k, n * k), (n, n)).into_owned();
            return Vec::from_iter(
                points.into_iter().zip(0..).map(|(mean, k)| Normal { mean, covariance: block(k) }),
            );
        }
    }
    panic!("the reference did not converge");
}

impl<X: Scene> Normal<X> {
    pub fn of<F: Form>(belief: &Belief<f64, X, F>) -> Self {
        Self { mean: belief.mean().clone(), covariance: plain(&belief.covariance()) }
    }

    pub fn noise(&self) -> Noise<f64, X::Dim> {
        let size = X::dim(&self.mean);
        Noise::new(size.matrix(size, |i, j| self.covariance[(i.max(j), i.min(j))])).unwrap()
    }

    pub fn belief<F: Form>(&self) -> Belief<f64, X, F> {
        let belief = Belief::around(self.mean.clone(), &self.noise()).unwrap();
        X::MARKS.iter().fold(belief, |belief, &i| belief.with_angle(i).unwrap())
    }

    fn root(&self) -> DMatrix<f64> {
        self.covariance.clone().cholesky().unwrap().l()
    }

    /// The function that gives the error of a point, in standard coordinates.
    pub fn whitener(&self) -> impl Fn(&PointOf<f64, X>, &PointOf<f64, X>) -> DVector<f64> + use<X> {
        let inverse = self.root().try_inverse().unwrap();
        move |x, mean| &inverse * minus::<X>(x, mean)
    }

    /// `count` pairs of draws, on opposite sides of the mean.
    pub fn draws(&self, count: usize, random: &mut Random) -> Vec<PointOf<f64, X>> {
        let steps = self.root() * random.matrix(X::SIZE, count);
        let pair = |step: DVector<f64>| {
            [1.0, -1.0].map(|side| plus::<X>(&self.mean, (&step * side).as_slice()))
        };
        steps.column_iter().flat_map(|step| pair(step.into_owned())).collect()
    }

    /// The same belief about the same body, after the `world` has moved.
    pub fn moved(&self, world: &Vector6<f64>) -> Self {
        let carry = |x: &PointOf<f64, X>| X::moved(x, world, &Vector6::zeros());
        let mean = carry(&self.mean);
        let slope =
            differences(X::SIZE, |step| minus::<X>(&carry(&plus::<X>(&self.mean, step)), &mean));
        Self { covariance: &slope * &self.covariance * slope.transpose(), mean }
    }

    /// Requires the same mean and covariance, in the standard coordinates of `right`.
    #[track_caller]
    pub fn assert_is(&self, right: &Self, tolerance: f64) {
        let inverse = right.root().try_inverse().unwrap();
        let covariance = &inverse * &self.covariance * inverse.transpose();
        assert_standard(&right.whitener()(&self.mean, &right.mean), &covariance, tolerance);
    }

    /// Requires the mean and covariance of these points.
    #[track_caller]
    pub fn assert_describes(&self, points: &[PointOf<f64, X>], tolerance: f64) {
        let whiten = self.whitener();
        assert_standard_draws(points.iter().map(|x| whiten(x, &self.mean)).collect(), tolerance);
    }
}

#[track_caller]
pub fn assert_standard_draws(draws: Vec<DVector<f64>>, tolerance: f64) {
    let errors = DMatrix::from_columns(&draws);
    let covariance = &errors * errors.transpose() / draws.len() as f64;
    assert_standard(&errors.column_mean(), &covariance, tolerance);
}

#[track_caller]
fn assert_standard(mean: &DVector<f64>, covariance: &DMatrix<f64>, tolerance: f64) {
    let excess = covariance - DMatrix::identity(mean.len(), mean.len());
    let (mean, covariance) = (mean.amax(), excess.amax());
    assert!(
        mean <= tolerance && covariance <= tolerance,
        "the mean is off by {mean:.2e}, and the covariance by {covariance:.2e}"
    );
}

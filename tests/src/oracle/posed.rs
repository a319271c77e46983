//! A problem in the library's types.

use kalmanac::fit::Diffuse;
use kalmanac::prelude::*;
use kalmanac::{Covariance, Joseph, Matrix, Vector};

use super::case::Case;
use super::problem::{Model, Problem};

/// A reading, with NaN for its gaps.
pub type Gappy<T, M> = NanAsMissing<Vector<T, M>>;

/// A matrix in any scalar and size.
pub fn sized<T: Float, R: Size, C: Size>(matrix: &DMatrix<f64>) -> Matrix<T, R, C> {
    let (rows, columns) = (R::from_usize(matrix.nrows()), C::from_usize(matrix.ncols()));
    rows.matrix(columns, |i, j| T::of(matrix[(i, j)]))
}

/// A vector in any scalar and size.
pub fn listed<T: Float, N: Size>(vector: &DVector<f64>) -> Vector<T, N> {
    sized(&DMatrix::from_column_slice(vector.len(), 1, vector.as_slice()))
}

fn noise<T: Float, N: Size>(factor: &DMatrix<f64>, by_factor: bool) -> Result<Noise<T, N>, Error> {
    match by_factor {
        true => Noise::from_factor(sized::<T, N, Dyn>(factor)),
        false => Noise::new(sized::<T, N, N>(&(factor * factor.transpose()))),
    }
}

/// The models of a case, for `N` states and `M` readings in the scalar `T`.
pub struct Posed<'a, T: Float, N: Size, M: Size> {
    pub problem: &'a Problem,
    pub models: Vec<(LinearMotion<T, N>, LinearSensor<T, M, N>)>,
}

impl<'a, T: Float, N: Size, M: Size> Posed<'a, T, N, M> {
    pub fn new(case: &'a Case) -> Result<Self, Error> {
        Self::of(&case.posed)
    }

    pub fn of(problem: &'a Problem) -> Result<Self, Error> {
        let [_, process, sensor] = problem.frame.by_factor;
        let pose = |model: &Model| {
            let moves = LinearMap::new(sized::<T, N, N>(&model.transition))?;
            let reads = LinearMap::new(sized::<T, M, N>(&model.observation))?;
            Ok((
                Motion::new(
                    moves.with_offset(listed(&model.push))?,
                    noise(&model.process, process)?,
                ),
                Sensor::new(reads.with_offset(listed(&model.bias))?, noise(&model.sensor, sensor)?),
            ))
        };
        Ok(Self { problem, models: problem.models.iter().map(pose).collect::<Result<_, Error>>()? })
    }

    /// The steps, with their readings in the scalar `S`.
    pub fn steps_in<S: Float>(
        &self,
    ) -> Vec<(&LinearMotion<T, N>, &LinearSensor<T, M, N>, Gappy<S, M>)> {
        let steps = self.models.iter().cycle().zip(&self.problem.readings);
        steps.map(|((motion, sensor), y)| (motion, sensor, NanAsMissing(listed(y)))).collect()
    }

    pub fn steps(&self) -> Vec<(&LinearMotion<T, N>, &LinearSensor<T, M, N>, Gappy<T, M>)> {
        self.steps_in()
    }

    pub fn prior<F: Start>(&self) -> Result<Belief<T, N, F>, Error> {
        F::start(self.problem)
    }

    pub fn diffuse(&self) -> Result<Diffuse<T, N>, Error> {
        Diffuse::partly(finite(self.problem)?, 0..self.problem.diffuse)
    }
}

/// The prior, but for its diffuse part.
fn finite<T: Float, N: Size, F: Form>(problem: &Problem) -> Result<Belief<T, N, F>, Error> {
    let (mean, factor) = (listed::<T, N>(&problem.mean), &problem.prior);
    match problem.frame.by_factor[0] {
        true => Belief::around(mean, &noise(factor, true)?),
        false => Belief::new(mean, sized::<T, N, N>(&(factor * factor.transpose()))),
    }
}

/// A form, and how it starts.
pub trait Start: Form {
    /// Whether it stores an inverse: it can then be diffuse, and cannot be certain.
    const INVERTS: bool = false;

    fn start<T: Float, N: Size>(problem: &Problem) -> Result<Belief<T, N, Self>, Error> {
        finite(problem)
    }
}

impl Start for Covariance {}
impl Start for Joseph {}
impl Start for SquareRoot {}

impl Start for Ud {}

impl Start for Information {
    const INVERTS: bool = true;

    fn start<T: Float, N: Size>(problem: &Problem) -> Result<Belief<T, N, Self>, Error> {
        let (n, unknown, mean) =
            (problem.mean.len(), problem.diffuse, listed::<T, N>(&problem.mean));
        if unknown == 0 {
            return finite(problem);
        } else if unknown == n {
            return Belief::uninformed(mean);
        }
        // The known part is inverted as correlations, which have no units.
        let known = problem.prior.rows(unknown, n - unknown);
        let covariance = known * known.transpose();
        let widths = covariance.diagonal().map(f64::sqrt);
        let scales = &widths * widths.transpose();
        let inverse = covariance.component_div(&scales).cholesky().map(|factor| factor.inverse());
        let inverse = inverse.filter(|inverse| inverse.amax() < 1e6).ok_or(NO_INVERSE)?;
        let information = inverse.component_div(&scales);
        let information = information.insert_rows(0, unknown, 0.0).insert_columns(0, unknown, 0.0);
        Belief::from_information(mean, sized::<T, N, N>(&information))
    }
}

/// A partly diffuse prior has no information matrix to give the library.
pub const NO_INVERSE: Error =
    Error::Singular { quantity: "the known part of the prior", component: 0 };

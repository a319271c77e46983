//! Models on chosen components, states that come and go, constraints and intersection give what the
//! whole matrices do. The oracle has the singular cases.

mod bounds;
mod considered;
mod constraints;
mod intersection;
mod lists;
mod on_manifolds;
mod parts;
mod reshaping;

use kalmanac::prelude::*;
use kalmanac_tests::Random;

/// A correlated belief, with its mean and covariance.
fn random<F: Form>(seed: u64, n: usize) -> (Belief<f64, Dyn, F>, DVector<f64>, DMatrix<f64>) {
    let mut random = Random::new(seed);
    let (mean, covariance) = (random.vector(n), random.covariance(n));
    (Belief::new(mean.clone(), &covariance).unwrap(), mean, covariance)
}

/// The matrix that picks these components of `n`.
fn picks(components: &[usize], n: usize) -> DMatrix<f64> {
    DMatrix::from_fn(components.len(), n, |i, j| f64::from(components[i] == j))
}

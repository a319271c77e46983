//! Seeded linear problems, awkward on purpose, and their exact answers.

use kalmanac::prelude::*;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use crate::AnyFilter;

/// A seeded source of matrices.
#[derive(Clone, Debug)]
pub struct Random(pub Xoshiro256PlusPlus);

impl Random {
    /// The source for this seed.
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    /// A standard normal number.
    pub fn normal(&mut self) -> f64 {
        self.0.sample(StandardNormal)
    }

    /// A whole number below `count`.
    pub fn below(&mut self, count: usize) -> usize {
        self.0.random_range(0..count)
    }

    /// A vector of standard normal numbers.
    pub fn vector(&mut self, size: usize) -> DVector<f64> {
        DVector::from_fn(size, |_, _| self.normal())
    }

    /// A matrix of standard normal numbers.
    pub fn matrix(&mut self, rows: usize, columns: usize) -> DMatrix<f64> {
        DMatrix::from_fn(rows, columns, |_, _| self.normal())
    }

    /// A correlated, well-conditioned covariance.
    pub fn covariance(&mut self, size: usize) -> DMatrix<f64> {
        let root = self.matrix(size, size);
        &root * root.transpose() / size as f64 + DMatrix::identity(size, size) * 0.2
    }
}

/// One prediction and one update.
#[derive(Clone, Debug)]
pub struct Step {
    /// With a control input.
    pub motion: LinearMotion<f64, Dyn>,
    /// With an offset.
    pub sensor: LinearSensor<f64, Dyn, Dyn>,
    /// Whole, partial or empty.
    pub reading: Vec<Option<f64>>,
}

/// A prior and steps whose every matrix is full and differs from step to step.
#[derive(Clone, Debug)]
pub struct Problem {
    /// The belief about `x₀`.
    pub prior: Gaussian<f64, Dyn>,
    /// The steps.
    pub steps: Vec<Step>,
}

impl Problem {
    /// A problem with `n` states and `m` readings. Its third reading is wholly missing.
    pub fn new(seed: u64, n: usize, m: usize, steps: usize) -> Self {
        let mut random = Random::new(seed);
        let prior = Gaussian::new(random.vector(n), random.covariance(n)).unwrap();
        let step = |k: usize| {
            let transition =
                random.matrix(n, n) * (0.5 / (n as f64).sqrt()) + DMatrix::identity(n, n) * 0.6;
            let motion =
                Motion::linear(transition, Noise::new(random.covariance(n)).unwrap()).unwrap();
            let observation =
                LinearMap::new(random.matrix(m, n)).unwrap().with_offset(random.vector(m)).unwrap();
            Step {
                motion: motion.controlled(&random.matrix(n, 2), &random.vector(2)).unwrap(),
                sensor: Sensor::new(observation, Noise::new(random.covariance(m)).unwrap()),
                reading: (0..m)
                    .map(|_| (k != 2 && random.below(5) > 0).then(|| 3.0 * random.normal()))
                    .collect(),
            }
        };
        Self { prior, steps: (0..steps).map(step).collect() }
    }

    /// The steps, as the series functions take them.
    pub fn series(
        &self,
    ) -> impl Iterator<
        Item = (&LinearMotion<f64, Dyn>, &LinearSensor<f64, Dyn, Dyn>, &Vec<Option<f64>>),
    > + Clone {
        self.steps.iter().map(|step| (&step.motion, &step.sensor, &step.reading))
    }

    /// The belief after each step, and the log-likelihood, from a plain loop.
    pub fn filter<F: Form>(&self, filter: &impl AnyFilter) -> (Vec<Belief<f64, Dyn, F>>, f64) {
        let (mut belief, mut total) = (self.prior.convert::<F>().unwrap(), 0.0);
        let step = |step: &Step| {
            filter.predict(&mut belief, &step.motion).unwrap();
            total +=
                filter.update(&mut belief, &step.sensor, &step.reading).unwrap().log_likelihood();
            belief.clone()
        };
        (self.steps.iter().map(step).collect(), total)
    }

    /// The mean and covariance of `x₀` to `x_T` stacked, given the first `seen` readings, and the
    /// log-likelihood of those: one dense Gaussian, conditioned with nalgebra alone.
    pub fn dense(&self, seen: usize) -> (DVector<f64>, DMatrix<f64>, f64) {
        let n = self.prior.mean().len();
        let size = n * (self.steps.len() + 1);
        let (mut mean, mut covariance) = (DVector::zeros(size), DMatrix::zeros(size, size));
        mean.rows_mut(0, n).copy_from(self.prior.mean());
        covariance.view_mut((0, 0), (n, n)).copy_from(&self.prior.covariance());
        for (k, Step { motion, .. }) in self.steps.iter().enumerate() {
            let mut lift = DMatrix::identity(size, size);
            lift.view_mut((n * (k + 1), n * k), (n, n)).copy_from(motion.function().matrix());
            mean.rows_mut(n * (k + 1), n).copy_from(motion.function().offset());
            covariance
                .view_mut((n * (k + 1), n * (k + 1)), (n, n))
                .copy_from(&motion.noise().covariance());
            (mean, covariance) = (&lift * mean, &lift * covariance * lift.transpose());
        }

        let components = |(k, step): (usize, &Step)| -> Vec<_> {
            step.reading.iter().enumerate().filter_map(|(i, y)| Some((k, i, (*y)?))).collect()
        };
        let read: Vec<_> = self.steps[..seen].iter().enumerate().flat_map(components).collect();
        let (mut observation, mut noise) =
            (DMatrix::zeros(read.len(), size), DMatrix::zeros(read.len(), read.len()));
        let mut residual = DVector::zeros(read.len());
        for (row, &(k, i, y)) in read.iter().enumerate() {
            let sensor = &self.steps[k].sensor;
            observation
                .view_mut((row, n * (k + 1)), (1, n))
                .copy_from(&sensor.function().matrix().row(i));
            residual[row] = y - sensor.function().offset()[i];
            for (column, &(_, j, _)) in read.iter().enumerate().filter(|(_, other)| other.0 == k) {
                noise[(row, column)] = sensor.noise().covariance()[(i, j)];
            }
        }
        residual -= &observation * &mean;
        let cross = &covariance * observation.transpose();
        let total = (&observation * &cross + noise).cholesky().unwrap();
        let constant = read.len() as f64 * std::f64::consts::TAU.ln();
        let log_likelihood =
            -0.5 * (constant + total.ln_determinant() + residual.dot(&total.solve(&residual)));
        (
            mean + &cross * total.solve(&residual),
            covariance - &cross * total.solve(&cross.transpose()),
            log_likelihood,
        )
    }

    /// The belief about `x_k` given the first `seen` readings, from [`dense`](Self::dense).
    pub fn exact(&self, k: usize, seen: usize) -> Gaussian<f64, Dyn> {
        let (n, (mean, covariance, _)) = (self.prior.mean().len(), self.dense(seen));
        Gaussian::new(
            mean.rows(n * k, n).into_owned(),
            covariance.view((n * k, n * k), (n, n)).into_owned(),
        )
        .unwrap()
    }
}

//! Seeded models and data.

use std::hint::black_box;

use kalmanac::prelude::*;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

/// A source of standard normal numbers.
pub fn normals(seed: u64) -> impl FnMut() -> f64 {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    move || rng.sample(StandardNormal)
}

/// A linear model and its readings. The prior is standard normal.
#[derive(Clone, Debug)]
pub struct Linear {
    pub(crate) transition: DMatrix<f64>,
    pub(crate) process_noise: DMatrix<f64>,
    pub(crate) observation: DMatrix<f64>,
    pub(crate) sensor_noise: DMatrix<f64>,
    pub(crate) readings: Vec<DVector<f64>>,
}

impl Linear {
    /// Every matrix is dense. The transition is stable, so that peers which let their covariance
    /// drift from symmetry stay correct at their fastest setting.
    pub fn dense(n: usize, m: usize, steps: usize) -> Self {
        let mut normal = normals(n as u64);
        let mut random = |rows, columns| {
            DMatrix::from_fn(rows, columns, |_, _| normal() / (columns as f64).sqrt())
        };
        let mut covariance = |size| {
            let root = random(size, size);
            (&root * root.transpose() + DMatrix::identity(size, size)).symmetric_part()
        };
        let (process_noise, sensor_noise) = (covariance(n) * 0.1, covariance(m));
        let (transition, observation) = (random(n, n).qr().q() * 0.95, random(m, n));
        let readings = (0..steps).map(|_| random(m, 1).column(0).into()).collect();
        black_box(Self { transition, process_noise, observation, sensor_noise, readings })
    }

    /// These models, with these readings.
    pub fn of<N: Size, M: Size>(
        (motion, sensor): &(LinearMotion<f64, N>, LinearSensor<f64, M, N>),
        readings: Vec<DVector<f64>>,
    ) -> Self {
        let (m, n) = sensor.function().matrix().shape();
        black_box(Self {
            transition: DMatrix::from_column_slice(n, n, motion.function().matrix().as_slice()),
            process_noise: DMatrix::from_column_slice(n, n, motion.noise().covariance().as_slice()),
            observation: DMatrix::from_column_slice(m, n, sensor.function().matrix().as_slice()),
            sensor_noise: DMatrix::from_column_slice(m, m, sensor.noise().covariance().as_slice()),
            readings,
        })
    }

    /// `(F, Q, H, R)` at fixed sizes.
    pub fn fixed<T: Float, const N: usize, const M: usize>(
        &self,
    ) -> (SMatrix<T, N, N>, SMatrix<T, N, N>, SMatrix<T, M, N>, SMatrix<T, M, M>) {
        (
            fixed(self.transition.as_slice()),
            fixed(self.process_noise.as_slice()),
            fixed(self.observation.as_slice()),
            fixed(self.sensor_noise.as_slice()),
        )
    }

    /// The readings at a fixed size.
    pub fn fixed_readings<T: Float, const M: usize>(&self) -> Vec<SVector<T, M>> {
        self.readings.iter().map(|reading| fixed(reading.as_slice())).collect()
    }

    /// Our models at fixed sizes.
    pub fn models<T: Float, const N: usize, const M: usize>(
        &self,
    ) -> (LinearMotion<T, Const<N>>, LinearSensor<T, Const<M>, Const<N>>) {
        let (f, q, h, r) = self.fixed::<T, N, M>();
        (
            Motion::linear(f, Noise::new(q).unwrap()).unwrap(),
            Sensor::linear(h, Noise::new(r).unwrap()).unwrap(),
        )
    }
}

fn fixed<T: Float, const R: usize, const C: usize>(values: &[f64]) -> SMatrix<T, R, C> {
    SMatrix::from_iterator(values.iter().map(|&x| T::of(x)))
}

/// A final mean and covariance as one list, for comparing.
pub fn answer<T: Float>(mean: &[T], covariance: &[T]) -> Vec<f64> {
    mean.iter().chain(covariance).map(|x| x.to_f64()).collect()
}

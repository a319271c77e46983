//! The linear filter at compile-time sizes.

use kalmanac::prelude::*;
use kfilter::measurement::{LinearMeasurement, Measurement};
use kfilter::{KalmanFilter as _, KalmanLinearNoInput, KalmanPredict, KalmanUpdate};
use multicalc::estimation::{CovarianceUpdate, KalmanFilter, KalmanModel};
use nalgebra::DimMin;

use super::foreign::{Matrices, for_kfilter, for_multicalc, smelly_linear};
use super::ours;
use crate::workload::{Linear, answer};
use crate::{Contender, Contest};

pub const STEPS: usize = 1000;

/// A scalar that every peer takes.
pub trait Common: Float + multicalc::Numeric + nalgebra_kfilter::RealField {}

impl Common for f32 {}
impl Common for f64 {}

pub fn dense<T: Common, const N: usize, const M: usize>() -> Contest
where
    Const<M>: DimMin<Const<M>, Output = Const<M>>,
{
    let model = Linear::dense(N, M, STEPS);
    let ours = ours(
        "kalmanac",
        Kf,
        standard::<T, N, kalmanac::Covariance>(),
        model.models::<T, N, M>(),
        model.fixed_readings(),
    );
    Contest {
        steps: STEPS,
        tolerance: if size_of::<T>() == 4 { 1e-4 } else { 1e-10 },
        ours,
        rivals: peers::<T, N, M>(&model),
    }
}

pub fn standard<T: Float, const N: usize, F: Form>() -> Belief<T, Const<N>, F> {
    Belief::new(SVector::<T, N>::zeros(), SMatrix::identity()).unwrap()
}

pub fn peers<T: Common, const N: usize, const M: usize>(model: &Linear) -> Vec<Contender>
where
    Const<M>: DimMin<Const<M>, Output = Const<M>>,
{
    let (matrices, readings) = (model.fixed::<T, N, M>(), model.fixed_readings::<T, M>());
    vec![
        smelly_linear!(smelly::SKalmanFilter::<T, N, M>::new(), matrices, readings.clone()),
        kfilter::<T, N, M>(model),
        Matrices::<T, Const<N>, Const<M>>::new(matrices).adskalman(readings.clone()),
        Matrices::<T, Const<N>, Const<M>>::new(matrices).bayes_estimate(readings),
        multicalc::<T, N, M>(model),
    ]
}

fn kfilter<T: Common, const N: usize, const M: usize>(model: &Linear) -> Contender {
    let (f, q, h, r) = model.fixed::<T, N, M>();
    let readings: Vec<_> = model.fixed_readings::<T, M>().iter().map(for_kfilter).collect();
    Contender::new("kfilter", move || {
        let (mean, covariance) =
            (for_kfilter(&SVector::<T, N>::zeros()), for_kfilter(&SMatrix::<T, N, N>::identity()));
        let mut filter =
            KalmanLinearNoInput::new(for_kfilter(&f), for_kfilter(&q), mean, covariance);
        let mut sensor = LinearMeasurement::new(for_kfilter(&h), for_kfilter(&r), readings[0]);
        for reading in &readings {
            filter.predict().unwrap();
            sensor.set_measurement(*reading);
            filter.update(&sensor).unwrap();
        }
        answer(filter.state().as_slice(), filter.covariance().as_slice())
    })
}

/// With its short update, which is faster than its default.
fn multicalc<T: Common, const N: usize, const M: usize>(model: &Linear) -> Contender {
    let (f, q, h, r) = model.fixed::<T, N, M>();
    let readings: Vec<_> = model
        .fixed_readings::<T, M>()
        .iter()
        .map(|reading| multicalc::Vector::new(reading.data.0[0]))
        .collect();
    Contender::new("multicalc", move || {
        let model = KalmanModel {
            state_transition: for_multicalc(&f),
            measurement_model: for_multicalc(&h),
            process_noise: for_multicalc(&q),
            measurement_noise: for_multicalc(&r),
        };
        let mut filter = KalmanFilter::new(
            multicalc::Vector::zeros(),
            for_multicalc(&SMatrix::<T, N, N>::identity()),
            model,
        )
        .with_covariance_update(CovarianceUpdate::Naive);
        for reading in &readings {
            filter.predict();
            filter.update(*reading).unwrap();
        }
        answer(filter.state().as_array(), filter.covariance().into_array().as_flattened())
    })
}

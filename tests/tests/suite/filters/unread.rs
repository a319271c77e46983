//! A model need not be defined in the components that were not read.

use kalmanac::prelude::*;
use kalmanac_tests::*;

use crate::models::autodiff::model;

model!(Assay: U2 => U2, |x| vector![x[0], x[1].sqrt()]);

#[test]
fn a_model_may_be_nan_where_nothing_was_read() {
    let sensor = Sensor::new(Assay, Noise::new(matrix![1.0, 0.5; 0.5, 1.0]).unwrap());
    let prior = Gaussian::new(vector![0.0, -1.0], matrix![1.0, 0.5; 0.5, 1.0]).unwrap();
    let (reading, mean, covariance) = ([Some(2.0), None], [1.0, -0.5], [0.5, 0.25, 0.25, 0.875]);
    let stack = Iterated::new(Sequential::new(Ekf), Iterations::default());
    let (gated, stack) = (Gated::new(Ekf, 0.99).unwrap(), Gated::new(stack, 0.99).unwrap());
    each_filter!([Ekf, Ukf::default(), gated, stack], |filter| {
        let (mut whole, mut part) = (prior.clone(), prior.clone());
        assert_says(filter.update(&mut whole, &sensor, &[2.0, 1.0]), &["model's", "NaN"]);
        filter.update(&mut whole, &sensor, &reading).unwrap();
        filter.update_on(&mut part, 0..2, &sensor, &reading).unwrap();
        assert_belief(&whole, &mean, &covariance, 1e-12);
        assert_belief(&part, &mean, &covariance, 1e-12);
    });
    let still = Motion::linear(Matrix2::identity(), Noise::zero(U2)).unwrap();
    each_filter!([Ekf, Ukf::default()], |filter| {
        let steps = [(&still, &sensor, reading)];
        let (smoothed, _) =
            smooth_iterated(&filter, prior.clone(), steps, Iterations::default()).unwrap();
        assert_belief(&smoothed[0], &mean, &covariance, 1e-9);
    });
}

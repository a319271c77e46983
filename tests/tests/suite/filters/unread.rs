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

#[test]
fn an_expectation_serves_the_components_in_which_the_model_is_finite() {
    let sensor = Sensor::new(Assay, Noise::new(matrix![1.0, 0.5; 0.5, 1.0]).unwrap());
    let prior = Gaussian::new(vector![0.0, -1.0], matrix![1.0, 0.5; 0.5, 1.0]).unwrap();
    each_filter!([Ekf, Ukf::default()], |filter| {
        let expected = filter.expect(&prior, &sensor).unwrap();
        assert_close(&[expected.innovation(&[Some(2.0), None]).unwrap().nis()], &[2.0], 1e-12);
        let posterior = expected.posterior(&[Some(2.0), None]).unwrap();
        assert_belief(&posterior, &[1.0, -0.5], &[0.5, 0.25, 0.25, 0.875], 1e-12);
        assert_says(expected.innovation(&[2.0, 1.0]), &["model's", "NaN", "component 1"]);
        assert_says(expected.posterior(&[None, Some(1.0)]), &["model's", "NaN", "component 1"]);
        assert_says(expected.reading(), &["model's", "NaN", "component 1"]);
    });
}

#[test]
fn noise_inside_a_model_may_be_nan_where_nothing_was_read() {
    struct Noisy;
    impl Parametric for Noisy {
        type Input = U2;
        type Parameters = U1;
        type Output = U2;

        fn eval<S: Real>(&self, x: &Vector2<S>, error: &Vector1<S>) -> Vector2<S> {
            vector![x[1].sqrt() * (error[0] + 1.0), x[0] + error[0]]
        }
    }
    let half = Noise::from_variances([0.5]).unwrap();
    let sensor = Sensor::new(Noisy.with_noise(half), Noise::from_variances([0.5; 2]).unwrap());
    let prior = Gaussian::new(vector![0.0, -1.0], matrix![1.0, 0.5; 0.5, 1.0]).unwrap();
    let (reading, mean, covariance) = ([None, Some(2.0)], [1.0, -0.5], [0.5, 0.25, 0.25, 0.875]);
    let still = Motion::linear(Matrix2::identity(), Noise::zero(U2)).unwrap();
    each_filter!([Ekf, Ukf::default()], |filter| {
        let mut belief = prior.clone();
        assert_says(filter.update(&mut belief, &sensor, &[1.0, 2.0]), &["model's", "NaN"]);
        filter.update(&mut belief, &sensor, &reading).unwrap();
        assert_belief(&belief, &mean, &covariance, 1e-12);
        let steps = [(&still, &sensor, reading)];
        let (smoothed, _) =
            smooth_iterated(&filter, prior.clone(), steps, Iterations::default()).unwrap();
        assert_belief(&smoothed[0], &mean, &covariance, 1e-9);
    });
}

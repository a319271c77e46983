//! The suite's tests of autodiff, on plain arrays and with no `std` in the library. `.ci/run`
//! builds this package alone, so that no other turns `std` on. It runs them one at a time, and
//! skips the one that takes Jacobians on many threads at once.

extern crate self as kalmanac_tests;

#[path = "../src/support.rs"]
#[allow(dead_code, reason = "these tests use only some of it")]
mod support;
#[path = "../tests/suite/models"]
mod models {
    pub mod autodiff;
    mod cutoffs;
    mod derivatives;
}

use kalmanac::prelude::*;
use support::*;

#[test]
fn a_task_that_interrupts_another_in_a_special_case_is_refused_only_if_it_has_one_too() {
    use models::autodiff::model;
    model!(Turned: U3 => U3, |v| UnitQuaternion::new(*v) * Vector3::x());
    let sensor = Sensor::new(Turned, Noise::from_variances([1.0; 3]).unwrap());
    let update = |mean: Vector3<f32>| {
        Ekf.update(&mut UdGaussian::new(mean, Matrix3::identity())?, &sensor, &[0.0; 3])
    };
    use kalmanac_math::scalar::cutoffs::{Purpose, Watch};
    let interrupted = Watch::start(Purpose::<f32>::Derivatives).unwrap();
    assert!(update(Vector3::z()).is_ok());
    assert_says(update(Vector3::zeros()), &["at a time"]);
    drop(interrupted);
    assert_close(
        update(Vector3::zeros()).unwrap().covariance().diagonal().as_slice(),
        &[1.0, 2.0, 2.0],
        1e-6,
    );
}

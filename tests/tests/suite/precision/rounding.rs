//! The guards against rounding and underflow, each on an input that needs it.

use kalmanac::prelude::*;
use kalmanac::{Covariance, Joseph};
use kalmanac_tests::*;

#[test]
fn an_exact_reading_leaves_no_variance() {
    let mut random = Random::new(1);
    each_form!([Covariance, Joseph], |F| for _ in 0..20 {
        let mut belief = belief::<f64, F>(&[0.0; 2], random.covariance(2).as_slice());
        let exact = sensor(&[random.normal(), 0.0], &[0.0]);
        Kf.update(&mut belief, &exact, &[1.0]).unwrap();
        assert_eq!(belief.covariance()[(0, 0)], 0.0);
        assert_says(Kf.update(&mut belief, &exact, &[2.0]), &["singular"]);
    });
}

#[test]
fn a_prediction_along_no_variance_is_not_negative() {
    let mut random = Random::new(2);
    for _ in 0..20 {
        let (a, b, c) = (random.normal(), random.normal(), random.normal());
        let mut belief = belief::<f64, Covariance>(&[0.0; 2], &[a * a, a * b, a * b, b * b]);
        Kf.predict(&mut belief, &motion(&[b * c, -a * c, 0.0, 1.0], &[0.0; 4])).unwrap();
        assert!((0.0..1e-13).contains(&belief.covariance()[(0, 0)]), "{belief:?}");
    }
}

#[test]
fn squares_that_underflow_do_not_spoil_the_square_root() {
    let prior = belief::<f64, SquareRoot>(&[0.0; 2], &[1.0, 0.0, 0.0, 1.0]);
    let (mut moved, mut read) = (prior.clone(), prior);
    Kf.predict(&mut moved, &motion(&[3e-161, 7e-161, 1.0, 2.0], &[0.0; 4])).unwrap();
    assert_belief(&moved, &[0.0; 2], &[0.0, 0.0, 0.0, 5.0], 1e-14);
    Kf.update(&mut read, &sensor(&[1.0, 3e-161], &[0.0]), &[2.0]).unwrap();
    assert_belief(&read, &[2.0, 0.0], &[0.0, 0.0, 0.0, 1.0], 1e-14);
}

#[test]
fn a_line_is_fitted_through_a_root_with_a_dependent_row() {
    let mut exact = belief::<f64, SquareRoot>(&[1.0; 3], Random::new(3).covariance(3).as_slice());
    // The second state is three times the first, so its pivot is rounding error.
    Kf.predict(&mut exact, &motion(&[0.1, 0.7, 0.3, 0.3, 2.1, 0.9, 1.0, 0.0, 1.0], &[0.0; 9]))
        .unwrap();
    let mut fitted = exact.clone();
    let noisy = sensor(&[1.0, 2.0, -1.0], &[0.5]);
    Kf.update(&mut exact, &noisy, &[3.0]).unwrap();
    Iterated::new(Ukf::default(), Iterations::default())
        .update(&mut fitted, &noisy, &[3.0])
        .unwrap();
    assert_belief(&fitted, exact.mean().as_slice(), exact.covariance().as_slice(), 1e-10);
}

/// A clock at Unix time moves in steps of 240 ns.
#[test]
fn sigma_points_keep_a_deviation_that_rounds_onto_the_mean() {
    let (motion, now) = (motion::<f64>(&CV, &[0.0; 4]), 1.8e9);
    each_form!([Covariance, SquareRoot], |F| each_filter!(
        [Ukf::default(), GaussHermite::new(3).unwrap()],
        |filter| {
            for deviation in [1e-12, 1e-7, 1e-5, 1e-2] {
                let p: f64 = deviation * deviation;
                let mut clock = belief::<f64, F>(&[now, 0.0], &[p, 0.0, 0.0, p]);
                filter.predict(&mut clock, &motion).unwrap();
                assert_close(clock.covariance().as_slice(), &[2.0 * p, p, p, p], 1e-6);

                // The large number can be in the state, or in what is read.
                for (mean, offset) in [(now, -now), (0.0, now)] {
                    let stamp = LinearMap::new(dmatrix![1.0])
                        .unwrap()
                        .with_offset(dvector![offset])
                        .unwrap();
                    let sensor = Sensor::new(stamp, Noise::from_variances(vec![p]).unwrap());
                    let mut clock = belief::<f64, F>(&[mean], &[p]);
                    filter.update(&mut clock, &sensor, &[mean + offset]).unwrap();
                    assert_close(clock.covariance().as_slice(), &[p / 2.0], 1e-6);
                }
            }
        }
    ));
    let mut east = belief::<f32, SquareRoot>(&[1e6], &[1e-4]);
    Ukf::default().predict(&mut east, &kalmanac_tests::motion(&[1.0], &[0.0])).unwrap();
    assert_close(east.std_devs().as_slice(), &[0.01], 1e-2);
}

#[test]
fn sigma_points_name_a_state_that_they_lose_in_a_model_that_curves() {
    let ticks = from_fn(|x: &Vector2<f64>| vector![(x[0] - 1.8e9) * 1e7 + x[1].cos()]);
    let belief = Gaussian::new(vector![1.8e9, 0.0], matrix![1e-14, 0.0; 0.0, 1.0]).unwrap();
    let outcome = Ukf::default().transform(&belief, &Sensor::new(ticks, Noise::zero(U1)));
    assert_says(outcome, &["component 0", "subtract an origin"]);
}

#[test]
fn sigma_points_name_a_state_that_a_bearing_sees_in_two_steps() {
    // In `f32`, 5e6 moves in steps of a half.
    let bearing = from_fn(|x: &Vector1<f32>| vector![(x[0] - 5e6).atan2(100.0)]);
    let sensor = Sensor::new(bearing, Noise::from_std_devs([0.01]).unwrap());
    let mut belief = Gaussian::new(vector![5e6], matrix![0.6]).unwrap();
    assert_says(Ukf::default().update(&mut belief, &sensor, &0.0), &["subtract an origin"]);
}

#[test]
fn sigma_points_keep_noise_inside_a_model_far_from_the_origin() {
    each_form!([Covariance, SquareRoot], |F| {
        for (origin, deviation, density) in [(1e3, 5e-3, 1e-4), (1e4, 0.02, 0.01), (1e5, 0.3, 0.1)]
        {
            let doubt = Noise::from_std_devs([deviation, deviation, 1e-4_f32]).unwrap();
            let mut pose = Belief::<_, _, F>::around(vector![origin, origin, 0.0], &doubt).unwrap();
            let drive = kalmanac::models::Unicycle::new(density, 1e-8).unwrap();
            let motion = drive.over(0.1, 1.0, 0.0).unwrap();
            (0..100).try_for_each(|_| Ukf::default().predict(&mut pose, &motion)).unwrap();
            let right = f64::from(deviation * deviation + 10.0 * density).sqrt();
            assert_close(&[pose.std_devs()[0]], &[right], 1e-2);
        }
    });
}

//! Declared angles stay in range, and their differences go the short way round.

use kalmanac::Covariance;
use kalmanac::prelude::*;
use kalmanac_tests::*;

use crate::models::autodiff::model;

#[test]
fn angle_residuals_go_the_short_way() {
    each!(|filter, F| {
        let mut belief = belief::<f64, F>(&[3.1], &[0.01]).with_angle(0).unwrap();
        let innovation = filter
            .update(&mut belief, &sensor(&[1.0], &[0.01]).with_angle(0).unwrap(), &[-3.0])
            .unwrap();
        assert_close(&[innovation.residual()[0], innovation.nis()], &[0.183185, 1.677843], 1e-6);
        assert_belief(&belief, &[-3.091593], &[0.005], 1e-6);
    });
    let half_turn = std::f64::consts::PI;
    assert!((-half_turn..half_turn).contains(&wrap_angle(1e20)));
    assert_eq!([wrap_angle(half_turn), wrap_angle(-half_turn)], [-half_turn; 2]);
}

#[test]
fn a_wide_heading_keeps_its_mean() {
    each_form!(|F| {
        let mut belief = belief::<f64, F>(&[0.5], &[2.25]).with_angle(0).unwrap();
        Ukf::new(1e-3, 2.0, 0.0).unwrap().predict(&mut belief, &motion(&[1.0], &[0.0])).unwrap();
        assert_belief(&belief, &[0.5], &[2.25], 1e-9);
    });
}

#[test]
fn a_model_may_wrap_its_own_angles() {
    model!(Spin: U1 => U1, |x| vector![wrap_angle(x[0] + 0.1)]);
    each_filter!([Ekf, Ukf::default(), GaussHermite::new(5).unwrap()], |filter| {
        let mut belief = Gaussian::new(vector![3.1], matrix![0.04]).unwrap().with_angle(0).unwrap();
        filter.predict(&mut belief, &Motion::new(Spin, Noise::zero(U1))).unwrap();
        assert_belief(&belief, &[3.2 - std::f64::consts::TAU], &[0.04], 1e-13);
    });
}

#[test]
fn an_expected_angle_is_wrapped() {
    let compass = sensor::<f64>(&[1.0], &[0.01]).with_angle(0).unwrap();
    let expected = Kf.expect(&belief::<f64, SquareRoot>(&[4.0], &[0.03]), &compass).unwrap();
    assert_belief(&expected.reading().unwrap(), &[4.0 - std::f64::consts::TAU], &[0.04], 1e-14);
}

/// The short way from a heading of 3.1 to a reading of -3.1.
const ACROSS: f64 = std::f64::consts::TAU - 6.2;

#[test]
fn a_sensor_that_reads_a_marked_angle_is_an_angle_sensor() {
    // A compass with a bias that turns the other way, and a gauge that the heading does not move.
    let prior =
        belief::<f64, Covariance>(&[3.1, 0.0], &[0.01, 0.0, 0.0, 0.01]).with_angle(0).unwrap();
    let sensor = sensor::<f64>(&[-1.0, 1.0, 0.0, 0.0], &[0.02, 0.0, 0.0, 1.0]);
    let (reading, right) = ([3.1, 10.0], [3.1 + ACROSS / 4.0, -ACROSS / 4.0]);
    let iterated = Iterated::new(Kf, Iterations::default());
    let gated = Gated::per_component(Sequential::new(Kf), 0.999).unwrap();
    each_filter!([Kf, Ukf::default(), iterated, gated], |filter| {
        let (mut whole, mut part) = (prior.clone(), prior.clone());
        filter.update(&mut whole, &sensor, &reading).unwrap();
        filter.update_on(&mut part, 0..2, &sensor, &reading).unwrap();
        let expected = filter.expect(&prior, &sensor).unwrap();
        for belief in [whole, part, expected.posterior(&reading).unwrap()] {
            assert_close(belief.mean().as_slice(), &right, 1e-12);
        }
        let residual =
            *expected.innovation(&reading).unwrap().residual().as_slice().last().unwrap();
        assert_close(&[residual], &[10.0], 1e-14);
    });

    let still = motion(&IDENTITY, &[0.0; 4]);
    let (smoothed, _) =
        smooth_iterated(&Kf, prior.clone(), [(&still, &sensor, reading)], Iterations::default())
            .unwrap();
    assert_close(smoothed[0].mean().as_slice(), &right, 1e-9);
    let carried = Kf.transform(&prior, &sensor).unwrap();
    assert_close(carried.error(&dvector![3.1, 10.0]).unwrap().as_slice(), &[-ACROSS, 10.0], 1e-12);
}

#[test]
fn a_sensor_that_reads_the_heading_of_a_pose_is_an_angle_sensor() {
    struct Compass;
    impl Differentiable for Compass {
        type Input = Se2;
        type Output = U1;
        fn eval<S: Real>(&self, pose: &Isometry2<S>) -> Vector1<S> {
            vector![pose.rotation.angle()]
        }
    }
    let compass = Sensor::new(Compass, Noise::from_variances([0.01_f32]).unwrap());
    each_filter!([Ekf, Ukf::default()], |filter| {
        let mut pose = Gaussian::new(Isometry2::rotation(3.1), Matrix3::identity() * 0.01).unwrap();
        filter.update(&mut pose, &compass, &-3.1).unwrap();
        assert_close(
            &[pose.mean().rotation.angle().abs(), pose.std_devs()[2]],
            &[std::f64::consts::PI, 0.005_f64.sqrt()],
            1e-5,
        );
    });
}

#[test]
fn an_output_that_only_swings_with_an_angle_is_no_angle() {
    // The tip of an arm has the slope of a compass at zero, and is 5 m from where it is expected.
    model!(Tip: U2 => U1, |x| vector![x[1] + x[0].sin()]);
    let mut arm = Gaussian::new(vector![0.0, 0.0], matrix![0.0, 0.0; 0.0, 9.0])
        .unwrap()
        .with_angle(0)
        .unwrap();
    Ekf.update(&mut arm, &Sensor::new(Tip, Noise::from_variances([1.0]).unwrap()), &5.0).unwrap();
    assert_close(arm.mean().as_slice(), &[0.0, 4.5], 1e-14);
}

#[test]
fn the_tip_of_a_pole_on_a_cart_is_no_angle() {
    let tip = Sensor::linear(matrix![1.0, 1.0], Noise::from_variances([0.01]).unwrap()).unwrap();
    let cart = |place: f64, variance: f64| {
        let belief = Gaussian::new(vector![place, 0.0], matrix![variance, 0.0; 0.0, 1e-4]);
        belief.unwrap().with_angle(1).unwrap()
    };
    let mut lost = cart(0.0, 100.0);
    let mut members = kalmanac::ensemble::Ensemble::from_belief(&lost, 50, 1).unwrap();
    let mut cloud = Particles::from_belief(&lost, 5000, 1).unwrap();
    Kf.update(&mut lost, &tip, &5.0).unwrap();
    assert_close(&[lost.mean()[0]], &[5.0 * 100.0 / 100.0101], 1e-12);
    members.update(&tip, &5.0).unwrap();
    cloud.update(&tip, &5.0).unwrap();
    for belief in [members.belief::<Covariance>(), cloud.belief::<Covariance>()] {
        assert_close(&[belief.unwrap().mean()[0]], &[5.0], 0.02);
    }
    assert_eq!(Kf.transform(&cart(100.0, 0.01), &tip).unwrap().mean()[0], 100.0);
}

#[test]
fn a_correlated_compass_needs_no_mark_of_its_own() {
    let (motion, compass) = (motion::<f64>(&[1.0], &[0.01]), sensor::<f64>(&[1.0], &[0.01]));
    let model = kalmanac::models::Correlated::after_reading(motion, compass, &dmatrix![0.005]);
    let mut heading = belief::<f64, Covariance>(&[3.1], &[0.01]).with_angle(0).unwrap();
    let (_, motion) = model.unwrap().update(&Kf, &mut heading, &[-3.1]).unwrap();
    Kf.predict(&mut heading, &motion).unwrap();
    // The update takes half of the residual, and the motion half of what is left.
    assert_close(&[heading.mean()[0]], &[wrap_angle(3.1 + 0.75 * ACROSS)], 1e-12);
}

#[test]
fn a_rotation_in_space_is_smoothed_past_half_a_turn() {
    manifold! { struct Shaft { attitude: So3, rate: U1, } }
    struct Spin;
    impl Differentiable for Spin {
        type Input = Shaft;
        type Output = Shaft;
        fn eval<S: Real>(&self, x: &Shaft<S>) -> Shaft<S> {
            Shaft { attitude: x.attitude * So3::exp(&(Vector3::z() * x.rate[0])), ..*x }
        }
    }
    let (p, q, r, y) = (0.01, 1e-5, 1e-6, 0.1);
    let noise = |rate: f64| Noise::from_variances([1e-4, 1e-4, 1e-4, rate]).unwrap();
    let start = Shaft { attitude: UnitQuaternion::identity(), rate: vector![0.0] };
    let mut track = Trajectory::new(Gaussian::around(start, &noise(p)).unwrap());
    (0..40).try_for_each(|_| track.predict(&Ekf, &Motion::new(Spin, noise(q)))).unwrap();
    let tachometer = Sensor::linear(matrix![1.0], Noise::from_variances([r]).unwrap()).unwrap();
    Kf.update_on(&mut track, [3], &tachometer, &y).unwrap();

    let rate = |k: usize| y * (p + k as f64 * q) / (p + 40.0 * q + r);
    for (k, smoothed) in track.smooth().unwrap().iter().enumerate() {
        let attitude = So3::exp(&vector![0.0, 0.0, (0..k).map(rate).sum()]);
        let error = smoothed.error(&Shaft { attitude, rate: vector![rate(k)] }).unwrap();
        assert!(error.amax() < 1e-9, "{k}");
    }
}

/// A shaft coasts, and a tachometer then reads its rate. No angle is read, so the mark only wraps.
#[test]
fn smoothing_and_drawing_go_past_half_a_turn() {
    let (p, q, r) = (0.01, 1e-5, 1e-6);
    let (motion, tachometer) =
        (motion::<f64>(&CV, &[1e-4, 0.0, 0.0, q]), sensor::<f64>(&[0.0, 1.0], &[r]));
    all_forms!(|F| for y in [0.1, -0.9] {
        let prior = belief::<f64, F>(&[0.0, 0.0], &[1e-4, 0.0, 0.0, p]).with_angle(0).unwrap();
        let (mut track, mut lag) =
            (Trajectory::new(prior.clone()), FixedLag::new(prior, 41).unwrap());
        for _ in 0..40 {
            track.predict(&Kf, &motion).and(lag.predict(&Kf, &motion)).unwrap();
        }
        Kf.update(&mut track, &tachometer, &[y])
            .and(Kf.update(&mut lag, &tachometer, &[y]))
            .unwrap();

        // By conditioning on the one reading; the angle is the sum of the rates before it.
        let rate = |k: usize| y * (p + k as f64 * q) / (p + 40.0 * q + r);
        let right = |k: usize| dvector![(0..k).map(rate).sum(), rate(k)];
        for smoothed in [track.smooth().unwrap(), lag.pending().unwrap()] {
            (0..=40)
                .for_each(|k| assert!(smoothed[k].error(&right(k)).unwrap().amax() < 1e-9, "{k}"));
        }
        let mut random = Random::new(1);
        for path in (0..10).map(|_| track.draw(|| 3.0 * random.normal()).unwrap()) {
            for pair in path.windows(2) {
                let (slip, change) =
                    (wrap_angle(pair[1][0] - pair[0][0] - pair[0][1]), pair[1][1] - pair[0][1]);
                assert!(slip.abs() < 15.0 * 1e-2 && change.abs() < 15.0 * q.sqrt(), "{pair:?}");
            }
        }
    });
}

/// The shaft again. Its modes differ only in the noise of the angle, which no reading tells apart.
#[test]
fn a_mixture_of_modes_is_smoothed_past_half_a_turn() {
    let (p, q, r) = (0.01, 1e-5, 1e-6);
    let tachometer = sensor::<f64>(&[0.0, 1.0], &[r]);
    for (y, slips) in [(0.1, [1e-4, 1e-4]), (0.1, [1e-4, 1e-3]), (-0.3, [1e-4, 1e-3])] {
        let motions = slips.map(|slip| motion::<f64>(&CV, &[slip, 0.0, 0.0, q]));
        let prior = belief::<f64, Covariance>(&[0.0, 0.0], &[1e-4, 0.0, 0.0, p]);
        let modes = Imm::new(&prior.with_angle(0).unwrap(), &matrix![0.9, 0.1; 0.1, 0.9], [0.5; 2]);
        let mut record = kalmanac::imm::ImmTrajectory::new(modes.unwrap());
        (0..40).for_each(|_| record.predict(|i, track| track.predict(&Kf, &motions[i])).unwrap());
        record.current_mut().update(|_, state| Kf.update(state, &tachometer, &[y])).unwrap();

        let rate = |k: usize| y * (p + k as f64 * q) / (p + 40.0 * q + r);
        for (k, smoothed) in record.smooth().unwrap().iter().enumerate() {
            let right = dvector![(0..k).map(rate).sum(), rate(k)];
            let error = smoothed.belief().unwrap().error(&right).unwrap();
            assert!(error.amax() < 1e-3, "{y} {slips:?} {k}: {error}");
        }
    }
}

#[test]
fn wrapping_takes_off_whole_turns_exactly() {
    use std::f64::consts::{PI, TAU};
    for size in [PI, 3.5, TAU, 7.0, 3.0 * PI, 4.0 * PI, 1e3, 1.234e17, 1e300, f64::MAX] {
        for angle in [size, -size] {
            let rest = angle % TAU;
            let expected = rest
                - if rest >= PI {
                    TAU
                } else if rest < -PI {
                    -TAU
                } else {
                    0.0
                };
            assert_eq!(wrap_angle(angle), expected, "{angle}");
        }
    }
    assert!(
        [f64::INFINITY, f64::NEG_INFINITY, f64::NAN].map(wrap_angle).iter().all(|it| it.is_nan())
    );
}

//! Covariance intersection.

use std::f64::consts::PI;

use kalmanac::prelude::*;
use kalmanac_tests::*;

use super::random;

#[test]
fn the_weight_makes_the_determinant_least_in_any_units() {
    all_forms!(|F| {
        let ((a, m, p), (b, n, q)) = (random::<F>(1, 4), random::<F>(2, 4));
        let [of_a, of_b] = [&p, &q].map(|covariance| covariance.clone().try_inverse().unwrap());
        let information = |weight: f64| &of_a * weight + &of_b * (1.0 - weight);
        let (both, weight) = a.intersection(&b).unwrap();
        let covariance = information(weight).try_inverse().unwrap();
        let mean = &covariance * (&of_a * &m * weight + &of_b * &n * (1.0 - weight));
        assert_belief(&both, mean.as_slice(), covariance.as_slice(), 1e-12);
        assert!(
            (0.01..0.99).contains(&weight) && (covariance * (&of_a - &of_b)).trace().abs() < 1e-11
        );
        assert_same(&b.intersection_at(&a, 1.0 - weight).unwrap(), &both, 1e-12);

        let units = DMatrix::from_diagonal(&dvector![1e-9, 1.0, 1e9, 3.0]);
        let scaled = |m, p| Belief::<f64, Dyn, F>::new(&units * m, &units * p * &units).unwrap();
        assert_close(&[scaled(&m, &p).intersection(&scaled(&n, &q)).unwrap().1], &[weight], 1e-10);
    });
}

#[test]
fn an_echo_adds_nothing_and_a_wider_estimate_is_ignored() {
    each_form!(|F| {
        let (a, m, p) = random::<F>(1, 3);
        let (same, weight) = a.intersection(&a).unwrap();
        assert_belief(&same, m.as_slice(), p.as_slice(), 1e-13);
        let wider = Belief::new(m.add_scalar(1.0), p * 1.5).unwrap();
        assert_eq!(weight, 0.5);
        assert_eq!(
            (a.intersection(&wider), wider.intersection(&a)),
            (Ok((a.clone(), 1.0)), Ok((a.clone(), 0.0)))
        );
        assert_says(a.intersection_at(&wider, 1.5), &["weight is 1.5"]);
        assert_says(a.intersection(&random::<F>(1, 2).0), &["other belief has size 2"]);
    });
}

#[test]
fn certainty_is_kept_and_must_agree() {
    each_form!(|F| for angle in [0.0, 0.4, PI / 2.0] {
        let turn = nalgebra::Rotation3::from_euler_angles(angle, 0.0, angle).into_inner();
        let of = |mean: Vector3<f64>, std_devs: Vector3<f64>| {
            let root = Noise::from_factor(turn * Matrix3::from_diagonal(&std_devs)).unwrap();
            Belief::<f64, U3, F>::around(turn * mean, &root).unwrap()
        };
        let a = of(vector![0.0, 0.0, 7.0], vector![1.0, 2.0, 0.0]);
        let (both, weight) =
            a.intersection(&of(vector![1.0, 1.0, 7.0], vector![2.0, 1.0, 0.0])).unwrap();
        assert_same(
            &both,
            &of(vector![0.2, 0.8, 7.0], vector![1.0, 1.0, 0.0] * 1.6_f64.sqrt()),
            1e-9,
        );
        assert_close(&[weight], &[0.5], 1e-9);
        // Only one is certain here.
        let fused =
            a.intersection_at(&of(vector![0.0, 0.0, 9.0], vector![1.0, 2.0, 1.0]), 0.5).unwrap();
        assert_same(&fused, &a, 1e-9);
        assert_says(
            a.intersection(&of(vector![0.0, 0.0, 7.001], vector![2.0, 3.0, 0.0])),
            &["contradicts"],
        );
    });
}

#[test]
fn headings_and_rotations_meet_the_short_way() {
    let heading = |angle: f64| Gaussian::new(vector![angle], matrix![0.01]).unwrap();
    let both = heading(3.1).intersection(&heading(-3.0).with_angle(0).unwrap()).unwrap().0;
    assert_belief(&both, &[0.05 - PI], &[0.01], 1e-14);

    let facing = |yaw: f64| {
        Gaussian::new(So3::exp(&vector![0.0, 0.0, yaw]), Matrix3::identity() * 0.01).unwrap()
    };
    let both = facing(3.1).intersection_at(&facing(-3.0), 0.5).unwrap();
    assert!(both.mean().angle_to(facing(0.05 - PI).mean()) < 1e-7);
    assert_close(both.covariance().as_slice(), (Matrix3::identity() * 0.01).as_slice(), 2e-3);
}

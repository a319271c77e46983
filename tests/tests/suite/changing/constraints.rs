//! Equalities and bounds.

use std::f64::consts::TAU;

use kalmanac::prelude::*;
use kalmanac_tests::*;

use super::random;

#[test]
fn equalities_project_the_belief_and_may_repeat() {
    let (d, values) = (dmatrix![1.0, 1.0, 0.0, 2.0; 0.0, 3.0, -1.0, 0.0], dvector![1.0, -2.0]);
    let mix = dmatrix![1.0, 0.0; 0.1, 0.0; 0.0, 1.0; 0.3, 0.7; 0.0, 0.0];
    each_form!(|F| {
        let (mut belief, m, p) = random::<F>(1, 4);
        let gain = &p * d.transpose() * (&d * &p * d.transpose()).try_inverse().unwrap();
        let (m, p) = (&m + &gain * (&values - &d * &m), &p - gain * &d * &p);
        for _ in 0..3 {
            belief.constrain(&(&mix * &d), &mix * &values).unwrap();
            assert_belief(&belief, m.as_slice(), p.as_slice(), 1e-13);
        }
        let before = belief.clone();
        assert_eq!(
            belief.constrain(&d, dvector![1.0, -2.000_001]),
            Err(Error::Contradiction { index: 1 })
        );
        assert_says(belief.constrain(&d, dvector![1.0]), &["values of the constraint has size 1"]);
        assert_says(belief.constrain(&d, dvector![1.0, f64::NAN]), &["NaN"]);
        assert_eq!(belief, before);
    });
    assert_says(random::<Information>(1, 4).0.constrain(&d, values), &["singular"]);
}

#[test]
fn a_constraint_can_follow_every_step_while_the_variances_shrink() {
    // Three shares sum to one. On the plane that they span, it is a filter of two states.
    let (basis, sum) = (matrix![1.0, 0.3; -0.7, 0.4; -0.3, -0.7], matrix![1.0, 1.0, 1.0]);
    let (row, centre) =
        (|k: i32| matrix![f64::from(k).sin(), 1.0, 0.2], Vector3::repeat(1.0 / 3.0));
    each_form!(|F| {
        let mut shares = Belief::<f64, U3, F>::new(centre, basis * basis.transpose()).unwrap();
        let mut plane = SqrtGaussian::new(Vector2::zeros(), Matrix2::identity()).unwrap();
        for k in 0..60 {
            let noise = Noise::from_variances([0.5_f64.powi(k)]).unwrap();
            let y = (row(k) * vector![0.5, 0.3, 0.2])[0];
            Kf.update(&mut shares, &Sensor::linear(row(k), noise.clone()).unwrap(), &y).unwrap();
            shares.constrain(&sum, [1.0]).unwrap();
            let on_plane = Sensor::linear(row(k) * basis, noise).unwrap();
            Kf.update(&mut plane, &on_plane, &(y - (row(k) * centre)[0])).unwrap();
        }
        let expected = basis * plane.covariance() * basis.transpose();
        assert_belief(
            &shares,
            (centre + basis * plane.mean()).as_slice(),
            expected.as_slice(),
            1e-9,
        );
    });
}

#[test]
fn a_constraint_on_angles_holds_up_to_whole_turns() {
    let start = Gaussian::new(vector![3.0, -3.1], Matrix2::identity() * 0.01).unwrap();
    let mut belief = start.with_angle(0).unwrap().with_angle(1).unwrap();
    belief.constrain(&matrix![1.0, -1.0], [0.0]).unwrap();
    assert_close(belief.mean().as_slice(), &[(TAU - 0.1) / 2.0; 2], 1e-14);
}

/// Bounds on a standard normal, with its mean and variance between them by the closed form in
/// 120-digit arithmetic.
const CUTS: [(f64, f64, f64, f64); 9] = [
    (0.0, f64::INFINITY, 0.797_884_560_802_865_4, 0.363_380_227_632_418_7),
    (-1.0, 2.0, 0.229_637_179_091_328_97, 0.519_762_539_211_533_9),
    (f64::NEG_INFINITY, -3.0, -3.283_098_654_930_436_4, 0.070_559_186_785_268_11),
    (5.0, 6.0, 5.183_147_090_477_173, 0.029_452_430_768_483_057),
    (40.0, f64::INFINITY, 40.024_968_847_207_26, 6.226_683_785_913_888e-4),
    (1e6, f64::INFINITY, 1_000_000.000_001, 9.999_999_999_94e-13),
    (2.0, 2.000_000_000_931_322_6, 2.000_000_000_465_661_3, 7.228_014_483_236_696e-20),
    (-6.0, f64::INFINITY, 6.075_882_855_817_676e-9, 0.999_999_963_544_702_8),
    (-30.0, -29.5, -29.533_820_673_925_01, 1.141_162_531_060_978_2e-3),
];

#[test]
fn truncation_keeps_the_exact_moments_in_any_tail_and_unit() {
    each_form!(|F| for (low, high, mean, variance) in CUTS {
        for unit in [2_f64.powi(-300), 1.0, 2_f64.powi(300)] {
            let covariance = matrix![2.0, 0.5 * unit; 0.5 * unit, unit * unit];
            let mut belief = Belief::<f64, U2, F>::new(Vector2::zeros(), covariance).unwrap();
            belief.truncate(1, low * unit..=high * unit).unwrap();
            let (m, p) = (belief.mean(), belief.covariance());
            assert_close(&[m[1] / unit + 1.0, m[0] + 1.0], &[mean + 1.0, 0.5 * mean + 1.0], 1e-13);
            assert_close(&[p[(1, 1)] / unit / unit], &[variance], 1e-9);
            assert_close(&[p[(0, 0)]], &[1.75 + 0.25 * variance], 1e-13);
        }
    });
    let mut single = InformationGaussian::new(vector![0.0_f32], matrix![1.0]).unwrap();
    single.truncate(0, -1.0..2.0).unwrap();
    assert_belief(&single, &[CUTS[1].2], &[CUTS[1].3], 1e-5);
}

#[test]
fn bounds_that_are_far_equal_or_across_pi_do_what_they_say() {
    let start = Gaussian::new(vector![-3.1], matrix![0.01]).unwrap();
    let mut belief = start.clone();
    belief.truncate(0, -9.0..9.0).unwrap();
    belief.truncate(0, ..).unwrap();
    assert_eq!(belief, start);
    belief.truncate(0, -3.0..=-3.0).unwrap();
    assert_belief(&belief, &[-3.0], &[0.0], 1e-15);
    belief.truncate(0, -3.0..).unwrap();
    assert_eq!(belief.truncate(0, 0.0..), Err(Error::Contradiction { index: 0 }));

    let mut heading = start.with_angle(0).unwrap();
    assert_says(heading.truncate(0, 0.0..), &["bounds on an angle"]);
    assert_says(heading.truncate(0, 1.0..=0.0), &["upper bound is 0"]);
    assert_says(heading.truncate(0, f64::NAN..), &["lower bound is NaN"]);
    assert_says(heading.truncate(1, ..), &["no component 1"]);
    heading.truncate(0, TAU - 3.2..TAU - 2.9).unwrap();
    assert_belief(&heading, &[0.1 * CUTS[1].2 - 3.1], &[0.01 * CUTS[1].3], 1e-12);
}

#[test]
fn a_bound_is_smoothed_back_through_a_clone() {
    each_form!(|F| {
        let mut track =
            Trajectory::new(Belief::<f64, Dyn, F>::new(dvector![0.0], dmatrix![1.0]).unwrap());
        track.clone_states([0]).unwrap();
        track.truncate(1, 0.0..).unwrap();
        assert_belief(&track.smooth().unwrap()[0], &[CUTS[0].2], &[CUTS[0].3], 1e-13);
    });
}

#[test]
fn a_bound_on_an_angle_counts_what_comes_the_long_way_round() {
    for (mean, deviation, bound) in
        [(3.13, 0.1, 3.1), (3.0, 0.5, 3.0), (3.0, 0.5, 1.0), (1.0, 4.0, 0.5), (1.0, 50.0, 0.5)]
    {
        // The angle and a state that follows it, by the midpoint rule on each turn.
        let (mut sums, centre) = (Matrix3::zeros(), if bound > 2.0 { mean } else { 0.0 });
        for (turn, k) in (-80..=80).flat_map(|turn| (0..2000).map(move |k| (turn, k))) {
            let angle = bound * ((f64::from(k) + 0.5) / 1000.0 - 1.0);
            let standard = (angle + TAU * f64::from(turn) - mean) / deviation;
            let point = vector![wrap_angle(angle - centre), 0.6 * standard, 1.0];
            sums += point * point.transpose() * f64::exp(-0.5 * standard * standard);
        }
        let moments = sums / sums.m33;
        let means = moments.fixed_view::<2, 1>(0, 2);
        let spread = moments.fixed_view::<2, 2>(0, 0) - means * means.transpose();

        let prior = matrix![deviation * deviation, 0.6 * deviation; 0.6 * deviation, 1.0];
        let spread = spread + matrix![0.0, 0.0; 0.0, 0.64];
        each_form!(|F| {
            let belief = Belief::<f64, U2, F>::new(vector![mean, 0.0], prior).unwrap();
            let mut belief = belief.with_angle(0).unwrap();
            let before = belief.clone();
            belief.truncate(0, -TAU / 2.0..=TAU / 2.0).unwrap();
            assert_eq!(belief, before);
            belief.truncate(0, -bound..=bound).unwrap();
            assert!(
                belief.error(&(means + vector![centre, 0.0])).unwrap().amax() < 1e-4,
                "{belief}"
            );
            assert_close(belief.covariance().as_slice(), spread.as_slice(), 1e-4);
        });
    }
}

#[test]
fn a_state_that_is_constrained_to_zero_is_exactly_there() {
    let mut random = Random::new(8);
    each_form!(|F| for _ in 0..200 {
        // The sum of the rows is the first state.
        let mut rows = random.matrix(2, 3).map(|entry| (entry * 10.0).round() / 10.0 + 0.05);
        (rows[(0, 0)], rows[(1, 0)]) = (0.4, 0.6);
        (1..3).for_each(|j| rows[(1, j)] = -rows[(0, j)]);
        let [a, b] = [(); 2].map(|()| {
            let mut belief =
                Belief::<f64, Dyn, F>::new(random.vector(3), random.covariance(3)).unwrap();
            (0..2).for_each(|_| belief.constrain(&rows, vec![0.0; 2]).unwrap());
            belief.truncate(0, 0.0..).unwrap();
            belief
        });
        assert_eq!(a.intersection_at(&b, 0.5).unwrap().mean()[0], 0.0);
    });
}

#[test]
fn a_constraint_that_a_wrap_would_undo_is_refused() {
    let start = |mean| Gaussian::new(mean, Matrix2::identity()).unwrap().with_angle(0).unwrap();
    let (mut near, mut across) = (start(vector![1.1, 1.3]), start(vector![3.1, 3.3]));
    near.constrain(&matrix![1.0, -1.0], [0.0]).unwrap();
    assert_close(near.mean().as_slice(), &[1.2, 1.2], 1e-14);
    assert_says(across.constrain(&matrix![1.0, -1.0], [0.0]), &["across π"]);
    assert_eq!(across, start(vector![3.1, 3.3]));
}

#[test]
fn rows_that_come_one_at_a_time_leave_the_states_that_they_fix_certain() {
    let mut random = Random::new(9);
    each_form!(|F| for n in (0..240).map(|k| 3 + k % 10) {
        let whole = |_, j| if j < n { random.below(11) as f64 - 5.0 } else { 0.0 };
        let rows = DMatrix::from_fn(n, n + 1, whole);
        if rows.columns(0, n).determinant().abs() < 0.5 {
            continue;
        }
        let prior = DMatrix::from_fn(n + 1, n + 1, |i, j| if i == j { 1.0 } else { 0.5 });
        let mut belief = Belief::<f64, Dyn, F>::new(DVector::repeat(n + 1, 1.0), prior).unwrap();
        for i in 0..n {
            belief.constrain(&rows.rows(i, 1).into_owned(), vec![rows.row(i).sum()]).unwrap();
        }

        let first = DMatrix::identity(1, n + 1);
        let exact = Sensor::linear(&first, Noise::zero(Dyn(1))).unwrap();
        assert_eq!(belief.constrain(&first, vec![1.5]), Err(Error::Contradiction { index: 0 }));
        assert_eq!(belief.truncate(0, 1.5..), Err(Error::Contradiction { index: 0 }), "{rows}");
        assert!(Kf.update(&mut belief, &exact, &[1.5]).is_err(), "{rows}");
        belief.truncate(0, 1.0..).unwrap();
        let left = 1.0 - 0.5 * n as f64 / (n as f64 + 1.0);
        assert_close(&[belief.mean()[n], belief.covariance()[(n, n)]], &[1.0, left], 1e-9);
    });
}

#[test]
fn tying_a_vague_state_to_a_known_one_gives_it_that_variance() {
    each_form!(|F| {
        let doubt = Noise::from_std_devs([1e9, 1.0]).unwrap();
        let mut belief = Belief::<f64, U2, F>::around(vector![0.0, 3.0], &doubt).unwrap();
        belief.constrain(&matrix![1.0, -1.0], [0.0]).unwrap();
        assert_belief(&belief, &[3.0, 3.0], &[1.0; 4], 1e-6);
    });
}

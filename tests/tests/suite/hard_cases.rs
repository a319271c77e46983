//! Small inputs of the kinds that break filters, with values from exact arithmetic.
//!
//! The first reading updates the prior with no prediction before it.

use kalmanac::prelude::*;
use kalmanac_tests::*;

use crate::autodiff::model;

pub const CV: [f64; 4] = [1.0, 1.0, 0.0, 1.0];
pub const IDENTITY: [f64; 4] = [1.0, 0.0, 0.0, 1.0];

fn run<T: Float, F: Form>(
    filter: &impl AnyFilter<T>,
    mut belief: Belief<T, Dyn, F>,
    motion: &LinearMotion<T, Dyn>,
    sensor: &LinearSensor<T, Dyn, Dyn>,
    readings: &[f64],
) -> Belief<T, Dyn, F> {
    for (k, &reading) in readings.iter().enumerate() {
        if k > 0 {
            filter.predict(&mut belief, motion).unwrap();
        }
        filter.update(&mut belief, sensor, &[T::of(reading)]).unwrap();
    }
    belief
}

#[test]
fn variance_does_not_collapse_in_f32() {
    each!(|filter, F| {
        let result = run::<f32, F>(
            &filter,
            belief(&[0.0], &[1e6]),
            &motion(&[1.0], &[0.0]),
            &sensor(&[1.0], &[0.01]),
            &[1.0, 3.0],
        );
        assert_belief(&result, &[2.0], &[0.005], 1e-4);
    });
}

#[test]
fn square_root_holds_in_f32_where_joseph_does_not() {
    each_filter!(|filter| {
        let prior = belief(&[0.0, 0.0], &[1e6, 0.0, 0.0, 1e6]);
        let result = run::<f32, SquareRoot>(
            &filter,
            prior,
            &motion(&CV, &[0.0; 4]),
            &sensor(&[1.0, 0.0], &[0.01]),
            &[0.0, 1.0, 3.0],
        );
        assert_belief(&result, &[17.0 / 6.0, 1.5], &[1.0 / 120.0, 0.005, 0.005, 0.005], 1e-3);
    });
}

#[test]
fn asymmetry_does_not_grow() {
    each!(|filter, F| {
        let unstable = motion(&[1.1, 0.3, -0.2, 1.05], &[0.1, 0.0, 0.0, 0.1]);
        let result = run::<f64, F>(
            &filter,
            belief(&[0.0, 0.0], &IDENTITY),
            &unstable,
            &sensor(&[1.0, 0.0], &[1.0]),
            &[1.0; 400],
        );
        assert_close(
            result.covariance().as_slice(),
            &[0.4842005816, 0.2468403629, 0.2468403629, 0.9993420769],
            1e-10,
        );
        assert_eq!(result.covariance(), result.covariance().transpose());
    });
}

#[test]
fn asymmetry_does_not_grow_at_fixed_size() {
    let unstable =
        Motion::linear(matrix![1.1, 0.3; -0.2, 1.05], Noise::from_variances([0.1; 2]).unwrap())
            .unwrap();
    let sensor = Sensor::linear(matrix![1.0, 0.0], Noise::from_variances([1.0]).unwrap()).unwrap();
    let prior = Gaussian::new(Vector2::zeros(), Matrix2::identity()).unwrap();
    let covariance = filter_stream(&Kf, prior, [(&unstable, &sensor, 1.0); 400])
        .last()
        .unwrap()
        .unwrap()
        .belief
        .covariance();
    assert_close(
        covariance.as_slice(),
        &[0.4842005816, 0.2468403629, 0.2468403629, 0.9993420769],
        1e-10,
    );
    assert_eq!(covariance, covariance.transpose());
}

#[test]
fn tiny_units_are_ordinary() {
    each!(|filter, F| {
        let mut belief = belief::<f64, F>(&[0.0], &[1e-12]);
        filter.update(&mut belief, &sensor(&[1.0], &[1e-12]), &[2e-6]).unwrap();
        assert_belief(&belief, &[1e-6], &[5e-13], 1e-14);
    });
}

#[test]
fn determinant_does_not_underflow() {
    each!(|filter, F| {
        let half = DMatrix::<f64>::identity(6, 6) * 5e-9;
        let mut belief = belief::<f32, F>(&[0.0; 6], half.as_slice());
        let sensor = sensor(DMatrix::identity(6, 6).as_slice(), half.as_slice());
        assert_close(
            &[filter.update(&mut belief, &sensor, &[0.0; 6]).unwrap().log_likelihood()],
            &[49.748411],
            1e-6,
        );
    });
}

#[test]
fn textbook_singular_noise_is_accepted_and_indefinite_noise_is_not() {
    let dt: f64 = 0.1;
    let rank_one = [dt.powi(4) / 4.0, dt.powi(3) / 2.0, dt.powi(3) / 2.0, dt * dt];
    each!(|filter, F| {
        let mut belief = belief::<f64, F>(&[0.0, 1.0], &IDENTITY);
        filter.predict(&mut belief, &motion(&[1.0, dt, 0.0, 1.0], &rank_one)).unwrap();
        assert_belief(&belief, &[0.1, 1.0], &[1.010025, 0.1005, 0.1005, 1.01], 1e-14);
    });
    assert_says(
        Noise::new(matrix![1.0, 2.0; 2.0, 1.0]),
        &["noise covariance", "not positive semidefinite"],
    );
}

#[test]
fn an_exact_reading_leaves_a_singular_belief_that_predicts() {
    each!(|filter, F| {
        let mut belief = belief::<f64, F>(&[0.0, 0.0], &[4.0, 2.0, 2.0, 3.0]);
        filter.update(&mut belief, &sensor(&[1.0, 0.0], &[0.0]), &[2.0]).unwrap();
        assert_belief(&belief, &[2.0, 1.0], &[0.0, 0.0, 0.0, 2.0], 1e-14);
        filter.predict(&mut belief, &motion(&CV, &[0.0; 4])).unwrap();
        assert_belief(&belief, &[3.0, 1.0], &[2.0; 4], 1e-14);
    });
}

#[test]
fn nothing_to_condition_on_is_an_error() {
    each!(|filter, F| {
        let result =
            filter.update(&mut belief::<f64, F>(&[0.0], &[0.0]), &sensor(&[1.0], &[0.0]), &[1.0]);
        assert_eq!(result.unwrap_err(), Error::SingularInnovation { component: 0 });
        let twice = sensor(&[0.7, 0.3, 2.1, 0.9], &[0.0; 4]);
        let result = filter.update(
            &mut belief::<f64, F>(&[0.0, 0.0], &[4.0, 2.0, 2.0, 3.0]),
            &twice,
            &[1.0, 2.0],
        );
        assert_eq!(result.unwrap_err(), Error::SingularInnovation { component: 1 });
    });
}

#[test]
fn the_factor_is_not_transposed() {
    each!(|filter, F| {
        let mut belief = belief::<f64, F>(&[0.0, 0.0], &[4.0, 2.0, 2.0, 10.0]);
        assert_eq!(belief.factor().unwrap(), dmatrix![2.0, 0.0; 1.0, 3.0]);
        filter.update(&mut belief, &sensor(&[1.0, 0.0], &[1.0]), &[5.0]).unwrap();
        assert_belief(&belief, &[4.0, 2.0], &[0.8, 0.4, 0.4, 9.2], 1e-14);
    });
}

#[test]
fn unscented_variance_is_never_negative() {
    let squares =
        Sensor::new(from_fn(|x: &DVector<f64>| dvector![x.norm_squared()]), Noise::zero(Dyn(1)));
    each_form!(|F| {
        let belief = belief::<f64, F>(&[0.0; 5], DMatrix::identity(5, 5).as_slice());
        assert_belief(
            &Ukf::default().expect(&belief, &squares).unwrap().reading().unwrap(),
            &[5.0],
            &[50.0],
            1e-14,
        );
        assert_says(
            Ukf::new(1.0, 0.0, -2.0).unwrap().expect(&belief, &squares),
            &["alpha = 1", "beta = 0", "kappa = -2"],
        );
    });
}

#[test]
fn sigma_points_are_never_stale() {
    each!(|filter, F| {
        let mut belief = belief::<f64, F>(&[0.0], &[1.0]);
        filter.predict(&mut belief, &motion(&[1.0], &[1.0])).unwrap();
        for (mean, variance) in [(2.0, 2.0 / 3.0), (2.4, 0.4)] {
            filter.update(&mut belief, &sensor(&[1.0], &[1.0]), &[3.0]).unwrap();
            assert_belief(&belief, &[mean], &[variance], 1e-14);
        }
    });
}

#[test]
fn large_coordinates_do_not_drift() {
    let identity = DMatrix::<f64>::identity(3, 3);
    each_form!(|F| each_filter!(
        [Ekf, Ukf::default(), Ukf::new(1e-3, 2.0, 0.0).unwrap(), GaussHermite::new(3).unwrap()]
            | filter
            | {
                let mut belief =
                    belief::<f64, F>(&[6378137.3, 0.0, 0.0], (&identity * 1e-4).as_slice());
                filter.predict(&mut belief, &motion(identity.as_slice(), &[0.0; 9])).unwrap();
                assert_eq!(belief.mean()[0], 6378137.3);
                assert!(belief.mean().rows(1, 2).amax() < 1e-17);
            }
    ));
}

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
    each_filter!(
        [Ekf, Ukf::default(), GaussHermite::new(5).unwrap()] | filter | {
            let mut belief =
                Gaussian::new(vector![3.1], matrix![0.04]).unwrap().with_angle(0).unwrap();
            filter.predict(&mut belief, &Motion::new(Spin, Noise::zero(U1))).unwrap();
            assert_belief(&belief, &[3.2 - std::f64::consts::TAU], &[0.04], 1e-13);
        }
    );
}

#[test]
fn jacobians_are_taken_at_the_right_points() {
    model!(Square: U1 => U1, |x| x * x);
    each_form!(|F| {
        let mut belief = Belief::<f64, U1, F>::new(vector![2.0], matrix![0.1]).unwrap();
        Ekf.predict(&mut belief, &Motion::new(Square, Noise::zero(U1))).unwrap();
        assert_belief(&belief, &[4.0], &[1.6], 1e-14);
        Ekf.update(&mut belief, &Sensor::new(Square, Noise::from_variances([1.0]).unwrap()), &17.0)
            .unwrap();
        assert_belief(&belief, &[4.1237911], &[0.0154739], 1e-6);
    });
}

#[test]
fn nan_does_not_poison_the_filter() {
    each!(|filter, F| {
        let (mut belief, sensor) = (belief::<f64, F>(&[0.0], &[1.0]), sensor(&[1.0], &[1.0]));
        for bad in [f64::NAN, f64::INFINITY] {
            assert_says(filter.update(&mut belief, &sensor, &[bad]), &["reading", "component 0"]);
        }
        filter.update(&mut belief, &sensor, &[2.0]).unwrap();
        assert_belief(&belief, &[1.0], &[0.5], 1e-14);
    });
}

#[test]
fn a_partly_missing_reading_uses_its_block_of_the_noise() {
    each!(|filter, F| {
        let prior = belief::<f64, F>(&[0.0, 0.0], &[2.0, 1.0, 1.0, 2.0]);
        let (mut belief, sensor) = (prior.clone(), sensor(&IDENTITY, &[1.0, 0.5, 0.5, 1.0]));
        let nothing = [
            filter.update(&mut belief, &sensor, &[None, None]).unwrap(),
            filter.update(&mut belief, &sensor, &None::<[f64; 2]>).unwrap(),
        ];
        assert!(
            belief == prior
                && nothing
                    .iter()
                    .all(|none| none.degrees_of_freedom() == 0 && none.log_likelihood() == 0.0)
        );

        let innovation = filter.update(&mut belief, &sensor, &[Some(3.0), None]).unwrap();
        assert_belief(&belief, &[2.0, 1.0], &[2.0 / 3.0, 1.0 / 3.0, 1.0 / 3.0, 5.0 / 3.0], 1e-14);
        assert_close(&[innovation.log_likelihood()], &[-2.9682447], 1e-7);
        assert_eq!(innovation.degrees_of_freedom(), 1);

        let mut adapted = prior.clone();
        filter.update(&mut adapted, &sensor, &NanAsMissing([3.0, f64::NAN])).unwrap();
        assert_eq!(adapted, belief);
    });
}

#[test]
fn predictions_repeat() {
    each!(|filter, F| {
        let mut belief = belief::<f64, F>(&[1.0], &[1.0]);
        (0..3).for_each(|_| filter.predict(&mut belief, &motion(&[1.0], &[1.0])).unwrap());
        assert_belief(&belief, &[1.0], &[4.0], 1e-14);
    });
}

#[test]
fn three_hundred_states_fit_a_small_stack() {
    let task = || {
        let identity = DMatrix::<f64>::identity(300, 300);
        let noise = Noise::from_variances(vec![1.0; 300]).unwrap();
        each_form!(
            [kalmanac::Covariance, SquareRoot] | F | {
                let mut belief =
                    Belief::<f64, Dyn, F>::around(DVector::zeros(300), &noise).unwrap();
                Kf.predict(&mut belief, &Motion::linear(&identity, noise.clone()).unwrap())
                    .unwrap();
                Kf.update(
                    &mut belief,
                    &Sensor::linear(&identity, noise.clone()).unwrap(),
                    &vec![3.0; 300],
                )
                .unwrap();
                assert_belief(&belief, &[2.0; 300], (&identity * (2.0 / 3.0)).as_slice(), 1e-14);
            }
        );
    };
    std::thread::Builder::new().stack_size(2 << 20).spawn(task).unwrap().join().unwrap();
}

#[test]
fn an_expected_angle_is_wrapped() {
    let compass = sensor::<f64>(&[1.0], &[0.01]).with_angle(0).unwrap();
    let expected = Kf.expect(&belief::<f64, SquareRoot>(&[4.0], &[0.03]), &compass).unwrap();
    assert_belief(&expected.reading().unwrap(), &[4.0 - std::f64::consts::TAU], &[0.04], 1e-14);
}

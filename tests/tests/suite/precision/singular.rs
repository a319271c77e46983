//! Smoothing and updating where a covariance is singular, or nearly.

use kalmanac::prelude::*;
use kalmanac::{Covariance, Joseph, models::Unicycle};
use kalmanac_tests::*;

/// The rounding that a smoother may magnify to before it turns to coordinates.
const PROMISED: f64 = 1e-8;

/// `x ← F x + G e` from `N(0, I)`, with `H x` read exactly.
struct Exact {
    f: DMatrix<f64>,
    g: DMatrix<f64>,
    h: DMatrix<f64>,
    readings: Vec<f64>,
}

impl Exact {
    fn arima() -> Self {
        Self {
            f: dmatrix![1.0, 1.0, 0.0; 0.0, 0.6, 1.0; 0.0, 0.0, 0.0],
            g: dmatrix![0.0; 1.0; 0.7],
            h: dmatrix![1.0, 1.0, 0.0],
            readings: vec![1.3, 2.1, 1.7, 3.2, 4.4, 3.9],
        }
    }

    /// What it has not read of its first state dies away as `θᵏ`, through every size.
    fn arma(phi: f64, theta: f64) -> Self {
        Self {
            f: dmatrix![phi, 1.0; 0.0, 0.0],
            g: dmatrix![1.0; theta],
            h: dmatrix![1.0, 0.0],
            readings: (1..=60).map(|k| f64::from(k * 7919 % 13) / 4.0 - 1.5).collect(),
        }
    }

    fn all() -> [Self; 4] {
        [Self::arima(), Self::arma(0.5, 0.6), Self::arma(0.8, -0.4), Self::arma(0.0, 0.8)]
    }

    fn prior<F: Form>(&self) -> Belief<f64, Dyn, F> {
        let n = self.f.nrows();
        Belief::new(DVector::zeros(n), DMatrix::identity(n, n)).unwrap()
    }

    fn models(&self) -> (LinearMotion<f64, Dyn>, LinearSensor<f64, Dyn, Dyn>) {
        let motion = Motion::linear(&self.f, Noise::from_factor(&self.g).unwrap()).unwrap();
        (motion, Sensor::linear(&self.h, Noise::zero(Dyn(1))).unwrap())
    }

    /// Conditions the first state and all the shocks on all the readings at once.
    #[track_caller]
    fn assert_smoothed<F: Form>(&self, track: &Trajectory<f64, Dyn, F>, tolerance: f64) {
        let (n, count) = (self.f.nrows(), self.readings.len());
        let (mut maps, mut reads) =
            (vec![DMatrix::identity(n, n + count)], DMatrix::zeros(count, n + count));
        for k in 0..count {
            let mut map = &self.f * &maps[k];
            map.set_column(n + k, &self.g.column(0));
            reads.set_row(k, &(&self.h * &map).row(0));
            maps.push(map);
        }
        let gain = reads.transpose() * (&reads * reads.transpose()).try_inverse().unwrap();
        let mean = &gain * DVector::from_row_slice(&self.readings);
        let covariance = DMatrix::identity(n + count, n + count) - gain * reads;

        let smoothed = track.smooth().unwrap();
        let crosses = track.lag_one_covariances(&smoothed).unwrap();
        for (k, (belief, map)) in smoothed.iter().zip(&maps).enumerate() {
            let mut error = (belief.mean() - map * &mean).amax();
            error = error.max((belief.covariance() - map * &covariance * map.transpose()).amax());
            if let Some(cross) = crosses.get(k) {
                error = error.max((cross - map * &covariance * maps[k + 1].transpose()).amax());
            }
            assert!(error < tolerance, "step {k} is off by {error:e}");
        }
    }

    fn record<F: Form>(
        &self,
        update: impl Fn(&mut Trajectory<f64, Dyn, F>, &LinearSensor<f64, Dyn, Dyn>, [f64; 1]),
    ) -> Trajectory<f64, Dyn, F> {
        let ((motion, sensor), mut track) = (self.models(), Trajectory::new(self.prior()));
        for &reading in &self.readings {
            track.predict(&Kf, &motion).unwrap();
            update(&mut track, &sensor, [reading]);
        }
        track
    }
}

#[test]
fn exactly_read_time_series_smooth_as_dense_conditioning_does() {
    for series in Exact::all() {
        let (motion, sensor) = series.models();
        let stacked = Robust::huber(Iterated::new(Ukf::default(), Iterations::default()), 2.0);
        let stacked = Sequential::new(stacked.unwrap());
        each_form!(|F| each_filter!([Kf, Ukf::default(), stacked], |filter| {
            let steps = series.readings.iter().map(|&y| (&motion, &sensor, [y]));
            let run = filter_series(&filter, series.prior::<F>(), steps).unwrap();
            series.assert_smoothed(run.trajectory(), PROMISED);
        }));
    }
}

#[test]
fn an_expectation_tells_a_singular_record_of_its_reading() {
    for series in Exact::all() {
        let track = series.record::<Covariance>(|track, sensor, reading| {
            Kf.expect(track.belief(), sensor).unwrap().update(track, &reading).unwrap();
        });
        series.assert_smoothed(&track, PROMISED);
    }
}

#[test]
fn a_belief_built_anew_is_smoothed_to_half_the_digits() {
    for series in Exact::all() {
        each_form!(|F| {
            let track = series.record::<F>(|track, sensor, reading| {
                let mut belief = track.belief().clone();
                Kf.update(&mut belief, sensor, &reading).unwrap();
                let root = Noise::from_factor(belief.factor().unwrap()).unwrap();
                track.update_to(Belief::around(belief.mean().clone(), &root).unwrap()).unwrap();
            });
            series.assert_smoothed(&track, 1e-6);
        });
    }
}

#[test]
fn a_belief_from_another_step_is_not_taken_for_this_one() {
    // The second state never moves or varies, so every prediction has the same singular root.
    let drift = LinearMap::new(DMatrix::identity(2, 2)).unwrap().with_offset(dvector![1.0, 0.0]);
    let drift = Motion::new(drift.unwrap(), Noise::zero(Dyn(2)));
    let mut track = Trajectory::new(belief::<f64, Covariance>(&[0.0; 2], &[1.0, 0.0, 0.0, 0.0]));
    track.predict(&Kf, &drift).unwrap();
    let earlier = track.belief().clone();
    track.predict(&Kf, &drift).unwrap();
    track.update_to(earlier).unwrap();
    // The last state is now 1 where 2 was predicted, so the first was -1.
    assert_belief(&track.smooth().unwrap()[0], &[-1.0, 0.0], &[1.0, 0.0, 0.0, 0.0], 1e-14);
}

#[test]
fn a_failed_update_leaves_a_singular_record_whole() {
    let mut series = Exact::arma(0.5, 0.6);
    let (motion, sensor) = series.models();
    series.readings[40] = f64::NAN;
    let steps = series.readings.iter().map(|&y| (&motion, &sensor, [y]));
    let partial = filter_series(&Kf, series.prior::<Covariance>(), steps).unwrap_err().partial;
    series.readings.truncate(40);
    series.assert_smoothed(partial.trajectory(), PROMISED);
}

#[test]
fn a_fixed_lag_and_many_series_smooth_singular_models_too() {
    let series = Exact::arma(0.5, 0.6);
    let (motion, sensor) = series.models();
    let whole = series.record::<Covariance>(|belief, sensor, reading| {
        Kf.update(belief, sensor, &reading).unwrap();
    });
    let expected = whole.smooth().unwrap();
    let mut smoother = FixedLag::new(series.prior::<Covariance>(), 55).unwrap();
    for &reading in &series.readings {
        smoother.predict(&Kf, &motion).unwrap();
        Kf.update(&mut smoother, &sensor, &[reading]).unwrap();
    }
    assert_same(&smoother.lagged().unwrap().unwrap(), &expected[5], 1e-12);

    let noise = Noise::from_factor(vector![1.0, 0.6]).unwrap();
    let many = kalmanac::bank::smooth_many(
        &Gaussian::new(Vector2::zeros(), Matrix2::identity()).unwrap(),
        &Motion::linear(matrix![0.5, 1.0; 0.0, 0.0], noise).unwrap(),
        &Sensor::linear(matrix![1.0, 0.0], Noise::zero(U1)).unwrap(),
        &[&series.readings],
    );
    let first = many.unwrap().remove(0).unwrap();
    let (mean, covariance) = (first.smoothed_means()[0], first.smoothed_covariances()[0]);
    assert_belief(&expected[0], mean.as_slice(), covariance.as_slice(), 1e-12);
}

#[test]
fn a_robot_smooths_alike_whichever_way_it_faces() {
    let motion = Unicycle::<f64>::new(1.0, 1e-4).unwrap().over(1.0, 0.0, 0.0).unwrap();
    let fix = sensors::position(U3, [0, 1], Noise::from_variances([1.0, 1.0]).unwrap()).unwrap();
    for heading in [0.0, 0.3, std::f64::consts::FRAC_PI_2, -std::f64::consts::PI] {
        // Along its heading it is a scalar walk, read at 0 and then at 5.
        let ahead = |by: f64| [5.0 + by * heading.cos(), 5.0 + by * heading.sin()];
        each_form!(|F| {
            let prior = Belief::<f64, U3, F>::new(vector![5.0, 5.0, heading], Matrix3::zeros());
            let steps = [0.0, 5.0].map(|by| (&motion, &fix, ahead(by)));
            let run = filter_series(&Ekf, prior.unwrap().with_angle(2).unwrap(), steps).unwrap();
            let first = run.trajectory().smooth().unwrap().remove(1);
            assert_close(&first.mean().as_slice()[..2], &ahead(1.0), 1e-12);
            assert_close(&[first.covariance()[(0, 0)] + first.covariance()[(1, 1)]], &[0.4], 1e-12);
        });
    }
}

#[test]
fn a_long_step_forgets_a_state_in_every_form() {
    let sensor = sensor::<f64>(&[1.0, 1.0], &[1.0]);
    for dt in [10.0_f64, 25.0, 35.0, 36.0, 40.0, 60.0, 800.0] {
        let fade = (-dt).exp();
        let motion = motion(&[1.0, 0.0, 0.0, fade], &[0.0, 0.0, 0.0, 1.0 - fade * fade]);
        all_forms!(|F| {
            let prior = belief::<f64, F>(&[0.0; 2], &[1.0, 0.0, 0.0, 1.0]);
            let run = filter_series(&Kf, prior, [(&motion, &sensor, [3.0])]).unwrap();
            let covariance = [2.0 / 3.0, -fade / 3.0, -fade / 3.0, 1.0 - fade * fade / 3.0];
            assert_belief(&run.trajectory().smooth().unwrap()[0], &[1.0, fade], &covariance, 1e-14);
        });
    }
}

#[test]
fn a_state_that_shrinks_below_the_rounding_of_its_mean_smooths() {
    // x ← x / 2 + 10⁶, so the first state is read through each reading at a falling weight.
    let map = LinearMap::new(dmatrix![0.5]).unwrap().with_offset(dvector![1e6]).unwrap();
    let (motion, sensor) = (Motion::new(map, Noise::zero(Dyn(1))), sensor(&[1.0], &[1.0]));
    let noise = |k: i32| f64::from(k % 3) - 0.7;
    let information = (1..=60).fold(1.0, |sum, k| sum + 0.25_f64.powi(k));
    let mean = (1..=60).map(|k| 0.5_f64.powi(k) * noise(k)).sum::<f64>() / information;
    all_forms!(|F| {
        let steps = (1..=60).map(|k| (&motion, &sensor, [2e6 + noise(k)]));
        let run = filter_series(&Kf, belief::<f64, F>(&[2e6], &[1.0]), steps).unwrap();
        let first = run.trajectory().smooth().unwrap().remove(0);
        assert_close(
            &[first.mean()[0] - 2e6, first.covariance()[0]],
            &[mean, 1.0 / information],
            1e-7,
        );
    });
}

#[test]
fn a_series_takes_a_prior_too_vague_for_a_covariance() {
    let (line, sensor) = (motion(&CV, &[0.0; 4]), sensor(&[1.0, 0.0], &[0.01]));
    all_forms!(|F| {
        let prior = belief::<f64, F>(&[0.0; 2], &[1e16, 0.0, 0.0, 1e16]);
        let run =
            filter_series(&Kf, prior, [0.0, 1.0, 3.0].map(|y| (&line, &sensor, [y]))).unwrap();
        let covariance = [1.0 / 120.0, -0.005, -0.005, 0.005];
        assert_belief(
            &run.trajectory().smooth().unwrap()[1],
            &[-1.0 / 6.0, 1.5],
            &covariance,
            1e-6,
        );
    });
}

#[test]
fn a_rotation_smooths_through_a_singular_prediction_as_through_a_regular_one() {
    manifold! {
        struct Body {
            attitude: So3,
            rate: U1,
        }
    }
    struct Spin;
    impl Differentiable for Spin {
        type Input = Body;
        type Output = Body;

        fn eval<S: Real>(&self, x: &Body<S>) -> Body<S> {
            let turn = So3::exp(&vector![x.rate[0], S::of(0.2), S::of(0.0)]);
            Body { attitude: x.attitude * turn, rate: x.rate }
        }
    }
    let smooth = |least: f64, anew: bool| {
        let motion = Motion::new(Spin, Noise::from_variances([0.01, least, least, least]).unwrap());
        let sensor = from_fn(|x: &Body<f64>| x.attitude).with_jacobian(|_| SMatrix::identity());
        let sensor = Sensor::new(sensor, Noise::from_std_devs([0.1; 3]).unwrap());
        let start = Body { attitude: UnitQuaternion::identity(), rate: vector![0.3] };
        let spread = Noise::from_variances([least, least, least, 0.04]).unwrap();
        let mut track = Trajectory::new(Gaussian::around(start, &spread).unwrap());
        for angle in [0.5, 0.9, 1.6] {
            track.predict(&Ekf, &motion).unwrap();
            let reading = UnitQuaternion::from_euler_angles(angle, 0.3, 0.1);
            Ekf.update(&mut track, &sensor, &reading).unwrap();
            if anew {
                track.update_to(track.belief().convert().unwrap()).unwrap();
            }
        }
        let smoothed = track.smooth().unwrap();
        (track.lag_one_covariances(&smoothed).unwrap(), smoothed)
    };
    // The rounding of a regular run is as large as what its little noise changes.
    let (expected_crosses, expected) = smooth(1e-8, false);
    for anew in [false, true] {
        let (crosses, smoothed) = smooth(0.0, anew);
        for k in 0..3 {
            assert!(smoothed[k].error(expected[k].mean()).unwrap().amax() < 2e-3);
            assert!((smoothed[k].covariance() - expected[k].covariance()).amax() < 2e-4);
            assert!((crosses[k] - expected_crosses[k]).amax() < 2e-4);
        }
    }
}

#[test]
fn what_was_read_exactly_cannot_be_read_exactly_again() {
    let mut random = Random::new(4);
    let iterated = Iterated::new(Ukf::default(), Iterations::default());
    for size in [1, 2, 2, 3].into_iter().cycle().take(40) {
        let rows = random.matrix(size, 3);
        let first = Sensor::linear(&rows, Noise::zero(Dyn(size))).unwrap();
        let again = Sensor::linear(random.matrix(1, size) * &rows, Noise::zero(Dyn(1))).unwrap();
        let (mean, covariance) = (random.vector(3), random.covariance(3));
        each_form!(|F| each_filter!(
            [Kf, Ukf::default(), Sequential::new(Kf), iterated],
            |filter| {
                let mut belief = belief::<f64, F>(mean.as_slice(), covariance.as_slice());
                filter.update(&mut belief, &first, &vec![1.0; size]).unwrap();
                let before = belief.clone();
                let outcome = filter.update(&mut belief, &again, &[5.0]);
                assert_eq!(outcome, Err(Error::SingularInnovation { component: 0 }));
                assert_eq!(belief, before);
            }
        ));
    }
}

#[test]
fn a_state_that_a_motion_makes_certain_cannot_be_read_exactly() {
    let mut random = Random::new(5);
    for _ in 0..40 {
        let (a, b, c) = (random.normal(), random.normal(), random.normal());
        each_form!(|F| {
            let along = Noise::from_factor(dvector![a, b]).unwrap();
            let mut belief = Belief::<f64, Dyn, F>::around(dvector![0.0, 0.0], &along).unwrap();
            Kf.predict(&mut belief, &motion(&[b * c, -a * c, 0.0, 1.0], &[0.0; 4])).unwrap();
            assert_says(
                Kf.update(&mut belief, &sensor(&[1.0, 0.0], &[0.0]), &[1.0]),
                &["singular"],
            );
        });
    }
}

#[test]
fn nearly_redundant_readings_are_as_right_on_the_covariance_as_on_its_root() {
    for d in [1e-5, 1e-7, 1e-8] {
        let sensor = sensor(&[1.0, 1.0, 1.0, 1.0, 1.0, 1.0 + d], &[d * d, 0.0, 0.0, d * d]);
        each_form!([Covariance, Joseph], |F| {
            let mut belief = belief::<f64, F>(&[0.0; 3], DMatrix::identity(3, 3).as_slice());
            Kf.update(&mut belief, &sensor, &[0.0, 0.0]).unwrap();
            // The limit as d vanishes, which is off by d.
            let limit = [0.625, -0.375, -0.25, -0.375, 0.625, -0.25, -0.25, -0.25, 0.5];
            assert_close(belief.covariance().as_slice(), &limit, d + 1e-7);
        });
    }
}

#[test]
fn a_covariance_that_cannot_hold_a_reading_names_the_form_that_can() {
    // The sum is known to 10⁻⁸ of either part, which is 10⁻¹⁶ of their variances.
    let root = Noise::from_factor(dmatrix![1.0, 0.0; -1.0, 1e-8]).unwrap();
    let sum = sensor(&[1.0, 1.0], &[1e-16]);
    let mut plain = Gaussian::around(dvector![0.0, 0.0], &root).unwrap();
    assert_says(Kf.update(&mut plain, &sum, &[1e-8]), &["square-root form"]);
    let mut rooted = SqrtGaussian::around(dvector![0.0, 0.0], &root).unwrap();
    assert_close(&[Kf.update(&mut rooted, &sum, &[1e-8]).unwrap().nis()], &[0.5], 1e-7);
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

//! Long runs in `f32`, and the range of the `U D Uᵀ` form.

use kalmanac::Covariance;
use kalmanac::prelude::*;
use kalmanac_tests::*;

/// One axis of a parked navigator, `[velocity, tilt, accelerometer bias, drift]`. The drift
/// moves the tilt and the bias together, so the readings leave them to grow.
/// Returns the deviations after so many `seconds` at this `rate`.
fn parked<T: Float, F: Form>(rate: usize, seconds: usize) -> Result<Vec<f64>, Error> {
    let dt = 1.0 / rate as f64;
    let transition = matrix![
        1.0, 9.8 * dt, -dt, 0.0;
        0.0, 1.0, 0.0, dt;
        0.0, 0.0, 1.0, 9.8 * dt;
        0.0, 0.0, 0.0, 1.0
    ];
    let walks = Noise::from_variances([1e-4, 1e-7, 1e-9, 1e-12].map(|it| T::of(it * dt)))?;
    let motion = Motion::linear(transition.map(T::of), walks)?;
    let speed = Sensor::linear(
        matrix![1.0, 0.0, 0.0, 0.0].map(T::of),
        Noise::from_std_devs([T::of(0.03)])?,
    )?;
    let spread = Noise::from_std_devs([0.5, 0.1, 0.2, 0.001].map(T::of))?;
    let mut belief = Belief::<T, U4, F>::around(Vector4::zeros(), &spread)?;
    for _ in 0..5 * seconds {
        (0..rate / 5).try_for_each(|_| Kf.predict(&mut belief, &motion))?;
        Kf.update(&mut belief, &speed, &[T::zero()])?;
    }
    Ok(belief.std_devs().iter().map(|it| it.to_f64()).collect())
}

#[test]
fn a_parked_navigator_is_right_on_factors_and_refused_on_a_covariance() {
    for rate in [100, 400] {
        let right = parked::<f64, Covariance>(rate, 300).unwrap();
        for (got, right) in parked::<f32, Ud>(rate, 300).unwrap().iter().zip(&right) {
            assert!((got / right - 1.0).abs() < 0.01, "{got}, {right}");
        }
        assert_says(parked::<f32, Covariance>(rate, 300), &["index 0", "`UdGaussian`"]);
    }
    let early = parked::<f32, Covariance>(100, 10).unwrap();
    assert_close(&early, &parked::<f64, Covariance>(100, 10).unwrap(), 1e-3);
}

#[test]
fn a_covariance_is_not_refused_for_states_that_are_exactly_alike() {
    // The last two states are one, or keep a ratio of three, and their difference drives the first.
    for ratio in [1.0_f32, 3.0] {
        let transition = matrix![1.0, 0.01 * ratio, -0.01; 0.0, 1.0, 0.0; 0.0, 0.0, 1.0];
        let walks = matrix![1e-3, 0.0; 0.0, 1e-3; 0.0, 1e-3 * ratio];
        let motion = Motion::linear(transition, Noise::from_factor(walks).unwrap()).unwrap();
        let prior = Noise::from_factor(matrix![1.0, 0.0; 0.0, 0.7; 0.0, 0.7 * ratio]).unwrap();
        let mut belief = Gaussian::around(Vector3::zeros(), &prior).unwrap();
        (0..500).for_each(|_| Kf.predict(&mut belief, &motion).unwrap());
        let variances = [1.0005, 0.4905, 0.4905 * f64::from(ratio * ratio)];
        assert_close(belief.covariance().diagonal().as_slice(), &variances, 1e-2);
    }
}

#[test]
fn a_unit_factor_keeps_the_variance_that_hangs_on_a_pivot_which_underflows() {
    // The first state ends as a faint multiple of the second, which the reading hardly touches.
    let sensor = Sensor::linear(matrix![1e6_f32, 1e-15], Noise::zero(U1)).unwrap();
    let mut belief = UdGaussian::new(Vector2::zeros(), Matrix2::identity()).unwrap();
    Kf.update(&mut belief, &sensor, &2e6).unwrap();
    assert_belief(&belief, &[2.0, 0.0], &[0.0, 0.0, 0.0, 1.0], 1e-6);
}

#[test]
fn a_unit_factor_takes_repeated_readings_unless_their_rounding_would_show() {
    let update = |row: [f32; 2], reading: [f32; 2]| {
        let noise = Noise::from_variances([1e-8; 2]).unwrap();
        let sensor = Sensor::linear(matrix![row[0], row[1]; row[0], row[1]], noise).unwrap();
        let mut belief = UdGaussian::new(Vector2::zeros(), Matrix2::identity()).unwrap();
        Kf.update(&mut belief, &sensor, &reading).map(|_| *belief.mean())
    };
    assert_close(update([1.0, 0.0], [1.0, 3.0]).unwrap().as_slice(), &[2.0, 0.0], 1e-6);
    assert_close(update([0.6, 0.8], [2.0, 2.0]).unwrap().as_slice(), &[1.2, 1.6], 1e-3);
    assert_says(update([0.6, 0.8], [1.0, 3.0]), &["component 1", "square-root form"]);
}

#[test]
fn a_clone_that_drifts_from_its_source_is_right_or_refused_by_whether_its_noise_shows() {
    fn deviation<T: Float>(prior: f64) -> Result<f64, Error> {
        let mut state = belief::<T, Covariance>(&[0.0; 2], &[1.0, 0.0, 0.0, prior * prior]);
        state.clone_states([1])?;
        let noise = [1e-4, 0.0, 0.0, 0.0, 1e-4, 0.0, 0.0, 0.0, 0.0];
        let drift = motion::<T>(&[1.0, 0.1, -0.1, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0], &noise);
        for _ in 0..300 {
            Kf.predict(&mut state, &drift)?;
            Kf.update(&mut state, &sensor(&[1.0, 0.0, 0.0], &[0.01]), &[T::zero()][..])?;
        }
        Ok(state.std_devs()[0].to_f64())
    }
    for prior in [1.0, 10.0] {
        assert_close(
            &[deviation::<f32>(prior).unwrap()],
            &[deviation::<f64>(prior).unwrap()],
            1e-2,
        );
    }
    assert_says(deviation::<f32>(100.0), &["square-root form"]);
}

#[test]
fn a_vague_prior_does_not_make_a_reading_exact() {
    each_form!(|F| for variance in [1e13, 1e16, 1e24] {
        let (mut state, direct) = (belief::<f32, F>(&[0.0], &[variance]), sensor(&[1.0], &[1.0]));
        [1.0, 3.0].chunks(1).for_each(|y| _ = Kf.update(&mut state, &direct, y).unwrap());
        assert_belief(&state, &[2.0], &[0.5], 1e-5);
    });
}

#[test]
fn a_unit_factor_takes_the_priors_that_a_covariance_does_and_refuses_an_overflow() {
    let pasted = matrix![0.7626_f32, 0.1283, 0.7773; 0.1283, 0.0217, 0.13; 0.7773, 0.13, 0.797];
    let mut belief = UdGaussian::new(Vector3::zeros(), pasted).unwrap();
    assert_belief(&belief, &[0.0; 3], pasted.cast().as_slice(), 1e-3);
    let vast = matrix![1.0, 0.0, 0.0; 1e25, 1.0, 0.0; 0.0, 0.0, 1.0];
    assert_says(
        Kf.predict(&mut belief, &Motion::linear(vast, Noise::zero(U3)).unwrap()),
        &["row 1"],
    );
}

//! The built-in models.

use kalmanac::models::{ContinuousLinear, Rk4, Singer, Structural, Unicycle};
use kalmanac::prelude::*;
use kalmanac_tests::*;

use crate::models::autodiff::model;

fn assert_is<N: Size>(
    got: Result<LinearMotion<f64, N>, Error>,
    expected: Result<LinearMotion<f64, impl Size>, Error>,
) {
    let (got, expected) = (got.unwrap(), expected.unwrap());
    assert_close(
        got.function().matrix().as_slice(),
        expected.function().matrix().as_slice(),
        1e-14,
    );
    assert_close(
        got.noise().covariance().as_slice(),
        expected.noise().covariance().as_slice(),
        1e-14,
    );
    assert_close(got.noise().factor().as_slice(), expected.noise().factor().as_slice(), 1e-12);
}

#[test]
fn kinematic_models_are_the_discretised_integrators() {
    let chain = |axes: usize, order: usize, dt| {
        let n = axes * order;
        let drift = DMatrix::from_fn(n, n, |i, j| f64::from(j == i + 1 && j % order != 0));
        let density: Vec<_> =
            (0..n).map(|i| if i % order == order - 1 { 0.7 } else { 0.0 }).collect();
        ContinuousLinear::new(drift, &Noise::from_variances(density)?)?.over(dt)
    };
    for dt in [0.0, 0.3, 11.0] {
        assert_is(RandomWalk::line(0.7).unwrap().over(dt), chain(1, 1, dt));
        assert_is(RandomWalk::spatial(0.7).unwrap().over(dt), chain(3, 1, dt));
        assert_is(ConstantVelocity::planar(0.7).unwrap().over(dt), chain(2, 2, dt));
        assert_is(ConstantAcceleration::spatial(0.7).unwrap().over(dt), chain(3, 3, dt));
    }
    for bad in [-0.1, f64::NAN, f64::INFINITY, 1e200] {
        assert_says(ConstantVelocity::line(1.0).unwrap().over(bad), &["time step"]);
    }
}

#[test]
fn singer_matches_its_closed_form_over_any_step() {
    for dt in [1e-3, 2.0, 1e5] {
        let step = Singer::planar(3.0, 4.0).unwrap().over(dt).unwrap();
        let fade = -f64::exp_m1(-dt / 4.0);
        let column = [4.0 * dt - 16.0 * fade, 4.0 * fade, 1.0 - fade];
        assert_close(
            step.function().matrix().fixed_view::<3, 1>(3, 5).into_owned().as_slice(),
            &column,
            1e-13,
        );
        assert_close(&[step.noise().variances()[5]], &[9.0 * fade * (2.0 - fade)], 1e-13);
    }
}

#[test]
fn the_turn_is_right_at_rate_zero() {
    let turn = CoordinatedTurn::new(0.1, 0.01).unwrap().over(1.0).unwrap();
    for rate in [0.0, 1e-300, 1e-12, 1e-8] {
        assert_close(
            &[turn.function().jacobian(&vector![0.0, 10.0, 0.0, 0.0, rate])[(2, 4)]],
            &[5.0],
            1e-14,
        );
    }
    let quarter = std::f64::consts::FRAC_PI_2;
    assert_close(
        turn.function().eval(&vector![0.0, quarter, 0.0, 0.0, quarter]).as_slice(),
        &[1.0, 0.0, 1.0, quarter, quarter],
        1e-15,
    );
    assert_close(
        turn.noise().variances().as_slice(),
        &[0.1 / 3.0, 0.1, 0.1 / 3.0, 0.1, 0.01],
        1e-15,
    );
}

#[test]
fn the_unicycle_drives_an_arc_with_noise_along_its_heading() {
    let (unicycle, quarter) = (Unicycle::new(0.04, 0.0).unwrap(), std::f64::consts::FRAC_PI_2);
    assert_close(
        unicycle
            .over(2.0, quarter / 2.0, quarter / 2.0)
            .unwrap()
            .function()
            .apply(&Vector3::zeros())
            .as_slice(),
        &[1.0, 1.0, quarter],
        1e-15,
    );
    each_filter!([Ekf, Ukf::default()], |filter| {
        let mut belief = Gaussian::new(vector![0.0, 0.0, quarter], Matrix3::zeros()).unwrap();
        filter.predict(&mut belief, &unicycle.over(0.5, 2.0, 0.0).unwrap()).unwrap();
        assert_belief(
            &belief,
            &[0.0, 1.0, quarter],
            Matrix3::from_diagonal(&vector![0.0, 0.02, 0.0]).as_slice(),
            1e-14,
        );
    });
}

#[test]
fn sensors_read_what_they_say() {
    let (x, one) = (vector![4.0, 1.0, 6.0, -2.0], || Noise::from_variances([1.0]).unwrap());
    let (axes, station, bearing) = ([0, 2], [1.0, 2.0], f64::atan2(4.0, 3.0));
    assert_eq!(
        sensors::position(U4, axes, Noise::zero(U2)).unwrap().function().apply(&x),
        vector![4.0, 6.0]
    );
    assert_eq!(sensors::range(U4, axes, station, one()).unwrap().function().eval(&x), vector![5.0]);
    assert_eq!(
        sensors::bearing(U4, axes, station, one()).unwrap().function().eval(&x),
        vector![bearing]
    );
    assert_eq!(
        sensors::range_rate(U4, axes, [1, 3], station, one()).unwrap().function().eval(&x),
        vector![-1.0]
    );

    let radar =
        sensors::range_bearing(Dyn(4), axes, station, Noise::from_variances([1.0, 1.0]).unwrap())
            .unwrap();
    let mut sure = belief::<f64, SquareRoot>(x.as_slice(), &[0.0; 16]);
    assert!(
        Ekf.update(&mut sure, &radar, &[5.0, bearing - std::f64::consts::TAU]).unwrap().nis()
            < 1e-28
    );
    assert_says(
        Ekf.update(&mut belief::<f64, SquareRoot>(&[0.0], &[1.0]), &radar, &[5.0, 0.0]),
        &["state", "size 4"],
    );
    assert_says(sensors::range(U4, [0, 4], station, one()), &["index", "4"]);
}

#[test]
fn stacked_components_are_the_co2_reference_model() {
    let case: serde_json::Value =
        serde_json::from_str(include_str!("../../../reference/cases/02_co2_trend_seasonal.json"))
            .unwrap();
    let listed = |name: &str| {
        serde_json::from_value::<Vec<Vec<f64>>>(case["model"]["params"][name].clone())
            .unwrap()
            .concat()
    };
    let q = listed("Q");
    let series = Structural::trend(q[0], q[7])
        .unwrap()
        .stack(Structural::seasonal(365.25 / 7.0, &[q[14], q[28]]).unwrap());
    let (motion, sensor) = series.models::<Dyn>(0.09).unwrap();
    assert_close(motion.function().matrix().transpose().as_slice(), &listed("F"), 1e-14);
    assert_eq!(
        (motion.noise().covariance().as_slice(), sensor.function().matrix().as_slice()),
        (&q[..], &listed("H")[..])
    );
    assert_says(series.models::<U5>(0.09), &["size 5", "size 6"]);
}

#[test]
fn seasons_repeat_and_autoregressions_shift() {
    let (quarters, _) = Structural::seasonal(4.0, &[0.0; 2]).unwrap().models::<U3>(1.0).unwrap();
    assert_close(
        quarters.function().matrix().pow(4).as_slice(),
        Matrix3::identity().as_slice(),
        1e-15,
    );
    let (motion, sensor) = Structural::level(2.0)
        .unwrap()
        .stack(Structural::autoregressive(&[0.5, -0.25], 3.0).unwrap())
        .models::<U3>(0.0)
        .unwrap();
    assert_eq!(motion.function().apply(&vector![1.0, 4.0, 2.0]), vector![1.0, 1.5, 4.0]);
    assert_eq!(
        (motion.noise().variances(), sensor.function().matrix()),
        (&vector![2.0, 3.0, 0.0], &matrix![1.0, 1.0, 0.0])
    );
    assert_says(Structural::seasonal(4.0, &[0.0; 3]), &["period"]);
}

#[test]
fn runge_kutta_is_fourth_order_and_differentiates() {
    model!(Logistic: U1 => U1, |x| vector![x[0] * (-x[0] + 1.0)]);
    let exact = 1.0 / (1.0 + 9.0 * f64::exp(-1.0));
    let error =
        |substeps| Rk4::new(Logistic, 1.0, substeps).unwrap().eval(&vector![0.1])[0] - exact;
    assert!((error(16) / error(32) - 16.0).abs() < 0.5);
    assert_close(
        Rk4::new(Logistic, 1.0, 64).unwrap().jacobian(&vector![0.1]).as_slice(),
        &[exact * (1.0 - exact) / 0.09],
        1e-9,
    );
}

/// The variance of `component` after ten units of time from a known `start`, in 1 step and in 200.
fn variances_by_cut<const N: usize, G: Jacobian<f64, Input = Const<N>, Output = Const<N>>>(
    start: SVector<f64, N>,
    component: usize,
    over: impl Fn(f64) -> Result<Motion<f64, G>, Error>,
) -> [f64; 2] {
    [1, 200].map(|steps| {
        let motion = over(10.0 / f64::from(steps)).unwrap();
        let mut belief = Gaussian::new(start, SMatrix::zeros()).unwrap();
        (0..steps).for_each(|_| Ekf.predict(&mut belief, &motion).unwrap());
        belief.covariance()[(component, component)]
    })
}

#[test]
fn the_motions_do_not_depend_on_how_a_span_is_cut() {
    for [whole, cut] in [
        variances_by_cut(Vector1::zeros(), 0, |dt| RandomWalk::line(0.1)?.over(dt)),
        variances_by_cut(Vector2::zeros(), 0, |dt| ConstantVelocity::line(0.1)?.over(dt)),
        variances_by_cut(Vector3::zeros(), 0, |dt| ConstantAcceleration::line(0.1)?.over(dt)),
        variances_by_cut(Vector3::zeros(), 0, |dt| Singer::line(3.0, 4.0)?.over(dt)),
    ] {
        assert_close(&[whole], &[cut], 1e-12);
    }
    // Across the track, the continuous turn has q t³ / 3 + r v² t⁵ / 20, and the unicycle r v² t³ /
    // 3.
    let flying = vector![0.0, 10.0, 0.0, 0.0, 0.0];
    let turning = |dt| CoordinatedTurn::new(0.1, 0.01)?.over(dt);
    assert_close(&variances_by_cut(flying, 2, turning), &[100.0 / 3.0 + 5000.0; 2], 1e-12);
    let driven = |dt| Unicycle::new(0.0, 0.03)?.over(dt, 1.0, 0.0);
    assert_close(&variances_by_cut(Vector3::zeros(), 1, driven), &[10.0; 2], 1e-12);
}

#[test]
fn an_imu_at_rest_stays_so_under_any_gravity_while_its_biases_walk() {
    use kalmanac::models::{Imu, ImuSample, Navigation};

    let imu = Imu::new(0.0, 0.0).unwrap().with_bias_walk(3e-4, 5e-6).unwrap();
    let sample = ImuSample::new(vector![0.0, 0.0, -1.62], Vector3::zeros());
    let motion = imu.with_gravity(-sample.accel()).unwrap().over(0.5, &sample).unwrap();
    let rest = <<Navigation<f64> as kalmanac::Point>::Space as kalmanac::Space>::origin::<f64>(
        Const::<15>,
    );
    let mut belief = Gaussian::new(rest, SMatrix::<f64, 15, 15>::zeros()).unwrap();
    Ekf.predict(&mut belief, &motion).unwrap();
    assert_eq!(belief.error(&rest).unwrap().norm(), 0.0);
    let variances = belief.covariance().diagonal();
    assert_close(&[variances[9], variances[14]], &[1.5e-4, 2.5e-6], 1e-14);
}

#[test]
fn the_inertial_jacobian_is_the_one_that_autodiff_finds() {
    use kalmanac::models::{Imu, ImuSample, Navigation, Strapdown};

    struct ByAutodiff(Strapdown);

    impl Differentiable for ByAutodiff {
        type Input = Navigation;
        type Output = Navigation;

        fn eval<S: Real>(&self, x: &Navigation<S>) -> Navigation<S> {
            self.0.eval(x)
        }
    }

    let mut world = Simulator::new(3);
    // At rest, in a short step, and through nearly a whole turn.
    for (dt, size) in [(0.0, 1.0), (0.01, 0.0), (0.005, 1.0), (0.3, 1.0), (2.0, 1.0)] {
        let mut random = || Vector3::from_fn(|_, _| size * world.normal());
        let x = Navigation {
            position: random() * 1e3,
            velocity: random() * 30.0,
            attitude: So3::exp(&random()),
            accel_bias: random(),
            gyro_bias: random(),
        };
        let sample = ImuSample::new(random() * 10.0, random());
        let step = *Imu::new(1e-3, 1e-5).unwrap().over(dt, &sample).unwrap().function();
        let expected = Jacobian::<f64>::jacobian(&ByAutodiff(step), &x);
        assert_close(Jacobian::<f64>::jacobian(&step, &x).as_slice(), expected.as_slice(), 1e-13);
    }
}

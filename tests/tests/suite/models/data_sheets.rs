//! Noise for each axis, biases that decay and the Earth's turning, against their differential
//! equation.

use kalmanac::models::{
    DataSheet, Imu, ImuSample, Inertial, InvariantNavigation, Navigation, WorldNavigation,
};
use kalmanac::prelude::*;
use kalmanac_tests::*;

use super::inertial::flying;
use super::long_steps::{assert_covariance, integrated, numbers};

type Matrix15 = SMatrix<f64, 15, 15>;

const LATITUDE: f64 = 0.9;

/// East, north and up.
fn earth() -> Vector3<f64> {
    vector![0.0, LATITUDE.cos(), LATITUDE.sin()] * 7.292_115e-5
}

/// The position, the velocity, the rotation matrix and the biases, and the covariance, after
/// `span`.
fn solved(
    (densities, rates, earth): ([f64; 12], [f64; 2], Vector3<f64>),
    (covariance, sample): (&Matrix15, &ImuSample),
    span: f64,
) -> (DMatrix<f64>, DMatrix<f64>) {
    let biases = [flying().accel_bias, flying().gyro_bias];
    let start =
        [numbers(&flying()).as_slice(), biases[0].as_slice(), biases[1].as_slice()].concat();
    integrated((rows(21, &start), plain(covariance)), span, |x| {
        let [v, accel_bias, gyro_bias] =
            [3, 15, 18].map(|at| Vector3::from_column_slice(&x[at..at + 3]));
        let (rotation, force) =
            (Matrix3::from_column_slice(&x[6..15]), sample.accel() - accel_bias);
        let (spin, one) = ((sample.gyro() - gyro_bias).cross_matrix(), Matrix3::identity());
        let (mut a, mut g) = (DMatrix::zeros(15, 15), DMatrix::identity(15, 15));
        let mut set = |i, j, block: Matrix3<f64>| a.view_mut((i, j), (3, 3)).copy_from(&block);
        set(0, 3, one);
        set(3, 3, earth.cross_matrix() * -2.0);
        set(3, 6, -rotation * force.cross_matrix());
        set(3, 9, -rotation);
        set(6, 6, -spin);
        set(6, 12, -one);
        set(9, 9, one * -rates[0]);
        set(12, 12, one * -rates[1]);
        g.view_mut((3, 3), (3, 3)).copy_from(&rotation);
        let w = DMatrix::from_diagonal(&column(&[&[0.0; 3], &densities[..]].concat()));
        let acceleration = rotation * force - Vector3::z() * 9.80665 - earth.cross(&v) * 2.0;
        let turning = rotation * spin - earth.cross_matrix() * rotation;
        let decay = [accel_bias * -rates[0], gyro_bias * -rates[1]];
        let parts = [
            &x[3..6],
            acceleration.as_slice(),
            turning.as_slice(),
            decay[0].as_slice(),
            decay[1].as_slice(),
        ];
        (parts.concat(), a, &g * w * g.transpose())
    })
}

/// The prediction of `covariance` on each of the three spaces, in the errors of `Navigation`.
fn predicted(
    imu: &Imu<f64>,
    (covariance, sample): (&Matrix15, &ImuSample),
    span: f64,
) -> Vec<(Navigation, Matrix15)> {
    let blocks = |firsts: &[usize], rotation: UnitQuaternion<f64>| {
        let (mut turn, block) = (Matrix15::identity(), rotation.to_rotation_matrix().into_inner());
        firsts.iter().for_each(|&at| turn.fixed_view_mut::<3, 3>(at, at).copy_from(&block));
        turn
    };
    macro_rules! on {
        ($space:ident, $over:ident, $into:expr) => {{
            let (turn, motion) = ($into(flying().attitude), imu.$over(span, sample).unwrap());
            let prior: Matrix15 = turn * covariance * turn.transpose();
            let mut belief = Gaussian::new($space::from(flying()), prior).unwrap();
            motion
                .check_jacobian(
                    &Gaussian::new(*belief.mean(), Matrix15::identity() * 1e-4).unwrap(),
                )
                .unwrap();
            Ekf.predict(&mut belief, &motion).unwrap();
            let mean = $space::navigation(belief.mean());
            (mean, $into(mean.attitude).transpose() * belief.covariance() * $into(mean.attitude))
        }};
    }
    vec![
        on!(Navigation, over, |q| blocks(&[], q)),
        on!(WorldNavigation, world_over, |q| blocks(&[6], q)),
        on!(InvariantNavigation, invariant_over, |q: UnitQuaternion<f64>| blocks(
            &[0, 3],
            q.inverse()
        )),
    ]
}

fn sample() -> ImuSample {
    ImuSample::new(vector![1.0, -2.0, 9.0], vector![0.2, -0.3, 0.4])
}

#[test]
fn a_data_sheet_gives_the_roots_of_what_new_takes() {
    let sheet = |noise, walk| DataSheet::noise_density(noise).with_bias_walk(walk);
    let squares = Imu::new(0.25, 4.0).unwrap().with_bias_walk(9.0, 0.0625).unwrap();
    assert_eq!(Imu::from_data_sheet(sheet(0.5, 3.0), sheet(2.0, 0.25)), Ok(squares));
}

#[test]
fn noise_for_each_axis_turns_with_the_body_in_a_step_of_any_length() {
    let each = [[0.1, 0.3, 0.02], [1e-3, 4e-3, 2e-4], [1e-3, 0.0, 5e-3], [1e-4, 1e-5, 3e-4]];
    let sheet = |k: usize| DataSheet::noise_density(each[k]).with_bias_walk(each[k + 2]);
    let imu = Imu::from_data_sheet(sheet(0), sheet(1)).unwrap();
    let densities = std::array::from_fn(|i| each[i / 3][i % 3] * each[i / 3][i % 3]);
    for span in [0.005, 2.0] {
        let start = (&Matrix15::zeros(), &sample());
        let (_, right) = solved((densities, [0.0; 2], Vector3::zeros()), start, span);
        predicted(&imu, start, span)
            .iter()
            .for_each(|(_, got)| assert_covariance(got, &right, 1e-6));
    }
}

#[test]
fn decaying_biases_on_a_turning_earth_solve_their_equation() {
    let accel = DataSheet::noise_density(0.02).with_decaying_bias(0.05, 4.0);
    let gyro = DataSheet::noise_density(0.002).with_decaying_bias(0.01, 1.5);
    let imu =
        Imu::from_data_sheet(accel, gyro).unwrap().with_earth_rate(LATITUDE, Vector3::y()).unwrap();
    let densities =
        std::array::from_fn(|i| [4e-4, 4e-6, 2.0 * 25e-4 / 4.0, 2.0 * 1e-4 / 1.5][i / 3]);
    let spread = Random::new(1).covariance(15).fixed_view::<15, 15>(0, 0) * 1e-4;
    for (covariance, span) in [(spread, 0.01), (spread, 3.0), (Matrix15::zeros(), 3.0)] {
        let (start, rates) = ((&covariance, &sample()), [1.0 / 4.0, 1.0 / 1.5]);
        let (x, right) = solved((densities, rates, earth()), start, span);
        for (mean, covariance) in predicted(&imu, start, span) {
            assert_close(numbers(&mean).as_slice(), &x.as_slice()[..15], 1e-6);
            assert_close(&[mean.accel_bias.x, mean.gyro_bias.x], &[x[15], x[18]], 1e-8);
            assert_covariance(&covariance, &right, 0.01);
        }
    }
}

#[test]
fn a_moving_unit_feels_the_coriolis_force() {
    let imu = Imu::new(0.0, 0.0).unwrap().with_earth_rate(LATITUDE, Vector3::y()).unwrap();
    let start = (&Matrix15::identity(), &sample());
    let (x, right) = solved(([0.0; 12], [0.0; 2], earth()), start, 2.0);
    for (mean, covariance) in predicted(&imu, start, 2.0) {
        // The Earth's turning moves it by 10⁻⁵ of its largest number.
        assert_close(numbers(&mean).as_slice(), &x.as_slice()[..15], 2e-9);
        assert_covariance(&covariance, &right, 1e-7);
    }
}

#[test]
fn a_perfect_unit_at_rest_stays_there_whichever_way_is_up() {
    let imu = Imu::new(0.0_f64, 1e-8).unwrap();
    let (up, down) = (Vector3::z() * -9.80665, Vector3::z() * 9.8);
    let rate_down = vector![earth().y, 0.0, -earth().z];
    for (imu, gravity, rate) in [
        (imu.with_earth_rate(LATITUDE, Vector3::y()).unwrap(), up, earth()),
        (
            imu.with_earth_rate(LATITUDE, Vector3::x()).unwrap().with_gravity(down).unwrap(),
            down,
            rate_down,
        ),
    ] {
        let start = Navigation { velocity: Vector3::zeros(), ..flying() };
        let body = start.attitude.inverse();
        let sample =
            ImuSample::new(body * -gravity + start.accel_bias, body * rate + start.gyro_bias);
        for (dt, steps) in [(0.1, 600), (600.0, 1)] {
            let function = *imu.over(dt, &sample).unwrap().function();
            let end = (0..steps).fold(start, |x, _| function.eval(&x));
            assert!((end.position - start.position).norm() < 1e-8, "{end:?}");
        }
        let read = imu.gyro_at_rest::<Navigation>(0.5).unwrap();
        assert_close(read.function().eval(&start).as_slice(), sample.gyro().as_slice(), 1e-15);
        assert_eq!(read.noise().variances(), &Vector3::repeat(2e-8));
    }
}

#[test]
fn settings_that_make_no_unit_are_refused() {
    let (good, imu) = (DataSheet::noise_density(1.0), Imu::new(1.0, 1.0).unwrap());
    assert_says(
        Imu::from_data_sheet(good, DataSheet::noise_density([1.0, -1.0, 1.0])),
        &["data sheet"],
    );
    assert_says(Imu::from_data_sheet(good.with_decaying_bias(1.0, 0.0), good), &["time constant"]);
    assert_says(Imu::from_data_sheet(good.with_bias_walk(1e200), good), &["noise density"]);
    assert_says(imu.with_earth_rate(52.0, Vector3::y()), &["latitude", "radians"]);
    assert_says(imu.with_earth_rate(0.5, Vector3::z()), &["level"]);
    assert_says(imu.with_earth_rate(0.5, Vector3::zeros()), &["level"]);
    assert_says(imu.gyro_at_rest::<Navigation>(0.0), &["time at rest"]);
    let fading = Imu::from_data_sheet(good.with_decaying_bias(1.0, 2.0), good).unwrap();
    assert_says(fading.over(100.0, &sample()), &["40 time constants"]);
}

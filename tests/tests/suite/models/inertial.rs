//! The invariant navigator, and the sensors that aid either kind.

use kalmanac::PointOf;
use kalmanac::models::{
    Gnss, Heading, Height, Imu, ImuSample, InvariantNavigation, Navigation, NavigationPosition,
    NoSideslip, Strapdown, ZeroVelocity,
};
use kalmanac::prelude::*;
use kalmanac_tests::*;

pub fn flying() -> Navigation {
    Navigation {
        position: vector![100.0, -20.0, 5.0],
        velocity: vector![3.0, 4.0, -1.0],
        attitude: So3::exp(&vector![0.4, -1.0, 2.0]),
        accel_bias: vector![0.1, 0.0, -0.2],
        gyro_bias: vector![0.01, 0.02, -0.03],
    }
}

/// The catalogue's model as a user's own, which has only autodiff.
struct Own(Strapdown);

impl Differentiable for Own {
    type Input = Navigation;
    type Output = Navigation;

    fn eval<S: Real>(&self, x: &Navigation<S>) -> Navigation<S> {
        self.0.eval(x)
    }
}

#[test]
fn the_sparse_prediction_and_the_one_by_autodiff_are_the_dense_product() {
    let imu = Imu::new(0.3, 0.1).unwrap().with_bias_walk(0.01, 0.02).unwrap();
    let motion =
        imu.over(0.2, &ImuSample::new(vector![1.0, -2.0, 9.0], vector![0.5, -1.0, 2.0])).unwrap();
    let mut known = Gaussian::new(flying(), SMatrix::zeros()).unwrap();
    Ekf.predict(&mut known, &motion).unwrap();
    let own = Motion::new(Own(*motion.function()), Noise::new(known.covariance()).unwrap());
    let covariance = Random::new(2).covariance(15).fixed_view::<15, 15>(0, 0).into_owned();
    let mut sparse = Gaussian::new(flying(), covariance).unwrap();
    let mut by_autodiff = sparse.clone();
    own.check_jacobian(&sparse).unwrap();
    Ekf.predict(&mut sparse, &motion).unwrap();
    Ekf.predict(&mut by_autodiff, &own).unwrap();

    let slope = own.function().jacobian(&flying());
    let dense = slope * covariance * slope.transpose() + known.covariance();
    assert_eq!(sparse.mean(), by_autodiff.mean());
    assert_close(sparse.covariance().as_slice(), dense.as_slice(), 1e-13);
    assert_close(by_autodiff.covariance().as_slice(), dense.as_slice(), 1e-13);
}

#[test]
fn the_invariant_prediction_is_the_plain_one_in_the_frame_of_the_body() {
    let into_the_body = |x: &Navigation| {
        let (mut turn, back) =
            (SMatrix::<f64, 15, 15>::identity(), x.attitude.inverse().to_rotation_matrix());
        [0, 3]
            .into_iter()
            .for_each(|at| turn.fixed_view_mut::<3, 3>(at, at).copy_from(back.matrix()));
        turn
    };
    let imu = Imu::new(0.3, 0.1).unwrap().with_bias_walk(0.01, 0.02).unwrap();
    let covariance = Random::new(1).covariance(15).fixed_view::<15, 15>(0, 0).into_owned();
    for gyro in [flying().gyro_bias, vector![0.5, -1.0, 2.0]] {
        let (sample, before) =
            (ImuSample::new(vector![1.0, -2.0, 9.0], gyro), into_the_body(&flying()));
        let mut plain = Gaussian::new(flying(), covariance).unwrap();
        let mut invariant = Gaussian::new(
            InvariantNavigation::from(flying()),
            before * covariance * before.transpose(),
        )
        .unwrap();
        let motion = imu.invariant_over(0.2, &sample).unwrap();
        motion.check_jacobian(&invariant).unwrap();
        Ekf.predict(&mut plain, &imu.over(0.2, &sample).unwrap()).unwrap();
        Ekf.predict(&mut invariant, &motion).unwrap();
        let after = into_the_body(plain.mean());
        assert_eq!(invariant.mean(), &(*plain.mean()).into());
        assert_close(
            invariant.covariance().as_slice(),
            (after * plain.covariance() * after.transpose()).as_slice(),
            1e-13,
        );
    }
}

#[test]
fn an_antenna_moves_as_its_position_does() {
    let (x, arm, gyro, dt) = (flying(), vector![1.0, -0.5, 0.3], vector![0.5, -1.0, 2.0], 1e-6);
    let at = |t: f64| {
        x.position + x.velocity * t + x.attitude * So3::exp(&((gyro - x.gyro_bias) * t)) * arm
    };
    let read = Gnss::<Navigation>::new(arm, gyro).with_age(dt).eval(&x);
    assert_close(read.xyz().as_slice(), at(-dt).as_slice(), 1e-13);
    assert_close(&read.as_slice()[3..], ((at(dt) - at(-dt)) / (2.0 * dt)).as_slice(), 1e-8);
    assert_eq!(
        Gnss::<InvariantNavigation>::new(arm, gyro)
            .with_age(dt)
            .eval(&InvariantNavigation::from(x)),
        read
    );
}

#[test]
fn wheels_and_standing_still_read_the_velocity() {
    // It faces along y, so its own y is along minus x.
    let x = Navigation {
        attitude: So3::exp(&(Vector3::z() * std::f64::consts::FRAC_PI_2)),
        ..flying()
    };
    assert_close(NoSideslip::<Navigation>::default().eval(&x).as_slice(), &[-3.0, -1.0], 1e-15);
    let mut belief =
        Gaussian::new(InvariantNavigation::from(x), SMatrix::<f64, 15, 15>::identity()).unwrap();
    let still = Sensor::new(ZeroVelocity::new(), Noise::from_variances([1.0; 3]).unwrap());
    Ekf.update(&mut belief, &still, &[0.0; 3]).unwrap();
    assert_close(belief.mean().pose.velocity.as_slice(), (x.velocity / 2.0).as_slice(), 1e-15);
}

#[test]
fn the_known_jacobians_of_the_sensors_are_those_by_autodiff() {
    struct ByAutodiff<G>(G);

    impl<G: Differentiable> Differentiable for ByAutodiff<G> {
        type Input = G::Input;
        type Output = G::Output;

        fn eval<S: Real>(&self, x: &PointOf<S, G::Input>) -> PointOf<S, G::Output> {
            self.0.eval(x)
        }
    }

    macro_rules! check {
        ($($sensor:expr),*) => {$(
            let expected = ByAutodiff($sensor).jacobian(&flying());
            assert_close($sensor.jacobian(&flying()).as_slice(), expected.as_slice(), 1e-14);
        )*};
    }
    check!(
        NavigationPosition::new(vector![0.3, -1.0, 2.0]),
        Height::<Navigation>::new(),
        Heading::<Navigation>::new()
    );
    let yaw = flying().attitude.euler_angles().2;
    assert_close(Heading::<Navigation>::new().eval(&flying()).as_slice(), &[yaw], 1e-14);
}

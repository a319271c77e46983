//! States and readings with rotations in them.

use kalmanac::models::{Imu, ImuSample, Navigation, NavigationPosition};
use kalmanac::prelude::*;
use kalmanac::{Covariance, Number, Space, impl_point};
use kalmanac_math::scalar::Dual;
use kalmanac_tests::*;

use crate::models::autodiff::model;

manifold! {
    pub struct Body {
        pub attitude: So3,
        pub rate: U3,
    }
}

struct Tumble;

impl Differentiable for Tumble {
    type Input = Body;
    type Output = Body;

    fn eval<S: Real>(&self, x: &Body<S>) -> Body<S> {
        Body { attitude: x.attitude * So3::exp(&x.rate), rate: x.rate }
    }
}

struct StarTracker;

impl Differentiable for StarTracker {
    type Input = Body;
    type Output = So3;

    fn eval<S: Real>(&self, x: &Body<S>) -> UnitQuaternion<S> {
        x.attitude
    }
}

#[test]
fn exp_and_log_match_nalgebra_and_differentiate_at_zero() {
    for angle in [0.0, 1e-9, 0.06, 0.07, 0.62, 0.64, 3.1] {
        let vector = vector![2.0, -1.0, 2.0] * (angle / 3.0);
        assert!(
            (So3::exp(&vector).coords - UnitQuaternion::from_scaled_axis(vector).coords).norm()
                < 3e-16
        );
        assert_close(
            So3::log(&UnitQuaternion::new_unchecked(-*So3::exp(&vector))).as_slice(),
            vector.as_slice(),
            1e-15,
        );
    }
    model!(RoundTrip: U3 => U3, |x| So3::log(&So3::exp(x)));
    assert_eq!(RoundTrip.jacobian(&Vector3::<f64>::zeros()), Matrix3::identity());
    let still = Body { attitude: UnitQuaternion::identity(), rate: Vector3::<f64>::zeros() };
    assert_eq!(Tumble.jacobian(&still), Matrix6::from_fn(|i, j| f64::from(i == j || j == i + 3)));
}

/// The rotations again, as a user would add them, with the transport left to autodiff.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Mine<S: Number = f64>(UnitQuaternion<S>);

impl_point!(Mine);

impl Space for Mine {
    type Dim = U3;
    type Point<S: Number> = Mine<S>;

    fn dim<S: Number>(_: &Mine<S>) -> U3 {
        U3
    }
    fn origin<S: Number>(_: U3) -> Mine<S> {
        Mine(UnitQuaternion::identity())
    }
    fn plus<S: Number>(point: &mut Mine<S>, step: &[S]) {
        So3::plus(&mut point.0, step)
    }
    fn minus<S: Number>(to: &Mine<S>, from: &Mine<S>, step: &mut [S]) {
        So3::minus(&to.0, &from.0, step)
    }
    fn cast<A: Number, B: Number>(
        from: &Mine<A>,
        to: &mut Mine<B>,
        convert: impl Fn(A) -> B + Copy,
    ) {
        So3::cast(&from.0, &mut to.0, convert)
    }
}

#[test]
fn first_order_steps_on_rotations_give_the_derivatives_of_whole_ones() {
    struct Twist;
    struct MyTwist;

    impl Differentiable for Twist {
        type Input = So3;
        type Output = So3;

        fn eval<S: Real>(&self, q: &UnitQuaternion<S>) -> UnitQuaternion<S> {
            q * So3::exp(&(q * vector![0.3, -1.0, 0.5].cast::<S>())) * q
        }
    }

    impl Differentiable for MyTwist {
        type Input = Mine;
        type Output = Mine;

        fn eval<S: Real>(&self, q: &Mine<S>) -> Mine<S> {
            Mine(Twist.eval(&q.0))
        }
    }

    // As in a fit, where the Jacobian is itself differentiated.
    for angle in [0.0, 1e-9, 1.0, std::f64::consts::PI, 5.0] {
        let axis = vector![2.0, -1.0, 2.0].map(|part| Dual::<f64, 1>::constant(part / 3.0));
        let q = So3::exp(&(axis * Dual::seeded(angle, |_| 1.0)));
        let (quick, whole) = (Twist.jacobian(&q), MyTwist.jacobian(&Mine(q)));
        for part in [Dual::primal, |entry: Dual<f64, 1>| entry.partials()[0]] {
            assert_close(quick.map(part).as_slice(), whole.map(part).as_slice(), 1e-14);
        }
    }
}

#[test]
fn the_covariance_is_transported_after_a_correction() {
    let (start, reading) = (So3::exp(&vector![0.3, -1.0, 2.0]), So3::exp(&vector![0.5, -0.2, 1.7]));
    let (prior, noise) =
        (matrix![0.3, 0.1, 0.0; 0.1, 0.05, 0.02; 0.0, 0.02, 0.2], Matrix3::identity() * 0.1);
    let gain = prior * (prior + noise).try_inverse().unwrap();
    let step = gain * (start.inverse() * reading).scaled_axis();
    let nudged = |j, by| {
        (UnitQuaternion::new(step).inverse() * UnitQuaternion::new(step + Vector3::ith(j, by)))
            .scaled_axis()
    };
    let transport = Matrix3::from_fn(|i, j| (nudged(j, 1e-5) - nudged(j, -1e-5))[i] / 2e-5);
    let expected = transport * (prior - gain * prior) * transport.transpose();
    assert!((expected - (prior - gain * prior)).amax() > 0.005);

    all_forms!(|F| {
        let mut ours = Belief::<f64, So3, F>::new(start, prior).unwrap();
        let same = from_fn(|q: &UnitQuaternion<f64>| *q).with_jacobian(|_| Matrix3::identity());
        Ekf.update(&mut ours, &Sensor::new(same, Noise::new(noise).unwrap()), &reading).unwrap();
        let mut mine = Belief::<f64, Mine, F>::new(Mine(start), prior).unwrap();
        Ukf::default()
            .update(
                &mut mine,
                &Sensor::new(from_fn(|q: &Mine| q.0), Noise::new(noise).unwrap()),
                &reading,
            )
            .unwrap();
        for (mean, covariance) in
            [(*ours.mean(), ours.covariance()), (mine.mean().0, mine.covariance())]
        {
            assert!(So3::log(&(mean.inverse() * start * So3::exp(&step))).norm() < 1e-14);
            assert_close(covariance.as_slice(), expected.as_slice(), 1e-9);
        }
    });
}

#[test]
fn a_planar_rotation_is_an_angle() {
    manifold! {
        struct Heading {
            turn: So2,
            rate: U1,
        }
    }
    let (covariance, process) =
        (matrix![0.02, 0.01; 0.01, 0.04], Noise::from_variances([0.01, 0.001]).unwrap());
    let noise = Noise::from_variances([0.01]).unwrap();
    let (spin, compass) = (
        Motion::linear(matrix![1.0, 1.0; 0.0, 1.0], process.clone()).unwrap(),
        Sensor::linear(matrix![1.0, 0.0], noise.clone()).unwrap().with_angle(0).unwrap(),
    );
    let readings = [3.0, -2.9, -2.3];
    let angle = Gaussian::new(vector![2.5, 0.4], covariance).unwrap().with_angle(0).unwrap();
    let expected = filter_series(&Kf, angle, readings.map(|y| (&spin, &compass, y)))
        .unwrap()
        .trajectory()
        .smooth()
        .unwrap();

    let spin = Motion::new(
        from_fn(|x: &Heading| Heading { turn: x.turn * UnitComplex::new(x.rate[0]), ..*x }),
        process,
    );
    let compass = Sensor::new(from_fn(|x: &Heading| x.turn), noise);
    let prior =
        SqrtGaussian::new(Heading { turn: UnitComplex::new(2.5), rate: vector![0.4] }, covariance)
            .unwrap();
    let filtered = filter_series(
        &Ukf::default(),
        prior,
        readings.map(|y| (&spin, &compass, UnitComplex::new(y))),
    )
    .unwrap();
    for (got, expected) in filtered.trajectory().smooth().unwrap().iter().zip(&expected) {
        assert_belief(
            expected,
            &[got.mean().turn.angle(), got.mean().rate[0]],
            got.covariance().as_slice(),
            1e-12,
        );
    }
}

#[test]
fn a_tumbling_body_is_filtered_and_smoothed_consistently() {
    let motion =
        Motion::new(Tumble, Noise::from_std_devs([0.01, 0.01, 0.01, 0.02, 0.02, 0.02]).unwrap());
    let sensor = Sensor::new(StarTracker, Noise::from_std_devs([0.05, 0.1, 0.2]).unwrap());
    let start = Body { attitude: So3::exp(&vector![0.0, 3.0, 0.0]), rate: vector![0.5, 0.3, -0.4] };
    let prior = Gaussian::around(start, &Noise::from_std_devs([0.1; 6]).unwrap()).unwrap();
    each_form!([Covariance, SquareRoot], |F| each_filter!(
        [Ekf, Ukf::default(), Iterated::new(Ekf, Iterations::default())],
        |filter| {
            let (mut world, mut tunings) =
                (Simulator::new(1), [(); 3].map(|()| Tuning::<U3>::new()));
            for _ in 0..20 {
                let mut truth = vec![world.draw(&prior).unwrap()];
                (0..6).for_each(|k| truth.push(world.step(&truth[k], &motion).unwrap()));
                let steps: Vec<_> = truth[1..]
                    .iter()
                    .map(|x| (&motion, &sensor, world.read(x, &sensor).unwrap()))
                    .collect();
                let filtered =
                    filter_series(&filter, prior.convert::<F>().unwrap(), steps.clone()).unwrap();
                let smoothed = filtered.trajectory().smooth().unwrap();
                let (iterated, _) = smooth_iterated(
                    &filter,
                    prior.convert::<F>().unwrap(),
                    steps,
                    Iterations::new(3, 1e-3).unwrap(),
                )
                .unwrap();
                tunings[0].add_error(&filtered.trajectory()[6], &truth[6]).unwrap();
                tunings[1].add_error(&smoothed[2], &truth[2]).unwrap();
                tunings[2].add_error(&iterated[2], &truth[2]).unwrap();
                assert!(
                    smoothed[2].covariance().trace()
                        < 0.6 * filtered.trajectory()[2].covariance().trace()
                );
            }
            tunings
                .iter()
                .map(Tuning::report)
                .for_each(|report| assert!(report.nees.unwrap().passes(), "{report}"));
        }
    ));
}

#[test]
fn particles_and_modes_average_on_the_manifold() {
    let prior = Gaussian::new(
        So3::exp(&vector![0.0, 3.1, 0.0]),
        Matrix3::from_diagonal(&vector![0.01, 0.04, 0.02]),
    )
    .unwrap();
    let cloud = Particles::from_belief(&prior, 3000, 1).unwrap().belief::<Covariance>().unwrap();
    assert!(prior.nees(cloud.mean()).unwrap() < 0.005);
    assert_close(cloud.covariance().as_slice(), prior.covariance().as_slice(), 0.08);

    let mut imm = Imm::new(&prior, &Matrix2::identity(), [0.25, 0.75]).unwrap();
    let turn = |angle: f64| {
        Motion::new(
            from_fn(move |q: &UnitQuaternion<f64>| q * So3::exp(&vector![0.0, angle, 0.0])),
            Noise::zero(U3),
        )
    };
    imm.predict(|mode, belief| Ukf::default().predict(belief, &turn(0.4 * mode as f64))).unwrap();
    let merged = imm.belief().unwrap();
    assert_close(prior.error(merged.mean()).unwrap().as_slice(), &[0.0, 0.3, 0.0], 1e-13);
    assert_close(&[merged.covariance()[(1, 1)]], &[0.07], 1e-13);
}

#[test]
fn an_inertial_unit_at_rest_stays_put_and_its_biases_matter() {
    let (tilt, imu) = (So3::exp(&vector![0.3, -0.2, 1.0]), Imu::new(1e-4, 1e-6).unwrap());
    let start = Navigation { attitude: tilt, ..<Navigation as Space>::origin(Const) };
    let motion = imu
        .over(0.01, &ImuSample::new(tilt.inverse() * Vector3::z() * 9.80665, Vector3::zeros()))
        .unwrap();
    let mut belief = Gaussian::new(start, SMatrix::identity()).unwrap();
    Ekf.predict(&mut belief, &motion).unwrap();
    assert!(belief.error(&start).unwrap().amax() < 1e-15);
    assert_close(
        &[belief.covariance()[(6, 12)], belief.covariance()[(6, 6)]],
        &[-0.01, 1.0 + 1e-4 + 1e-8],
        1e-14,
    );
    assert_close(
        NavigationPosition::new(Vector3::x()).apply(&start).as_slice(),
        (tilt * Vector3::x()).as_slice(),
        1e-15,
    );

    // A level turn at 0.5 rad/s and 2 m/s closes its circle.
    let lap = imu
        .over(
            std::f64::consts::TAU / 500.0,
            &ImuSample::new(vector![0.0, 1.0, 9.80665], vector![0.0, 0.0, 0.5]),
        )
        .unwrap();
    let start =
        Navigation { velocity: vector![2.0, 0.0, 0.0], ..<Navigation as Space>::origin(Const) };
    let end = (0..1000).fold(start, |state, _| lap.function().eval(&state));
    assert!(end.position.norm() < 1e-4 && end.attitude.angle() < 1e-7);
}

#[test]
fn iterating_finds_the_most_probable_rotation_and_smoothing_carries_it_back() {
    let (start, covariance) =
        (So3::exp(&vector![0.3, -1.0, 2.0]), Matrix3::from_diagonal(&vector![0.5, 0.1, 0.3]));
    let seen = |q: &UnitQuaternion<f64>| q * Vector3::x();
    let sight =
        from_fn(seen).with_jacobian(|q| -(q.to_rotation_matrix() * Vector3::x().cross_matrix()));
    let sensor = Sensor::new(sight, Noise::from_variances([0.01; 3]).unwrap());
    let reading = seen(&(start * So3::exp(&vector![0.4, 0.5, -0.6])));
    let still = from_fn(|q: &UnitQuaternion<f64>| *q).with_jacobian(|_| Matrix3::identity());

    let mut track = Trajectory::new(Gaussian::new(start, covariance).unwrap());
    track.predict(&Ekf, &Motion::new(still, Noise::zero(U3))).unwrap();
    Iterated::new(Ekf, Iterations::new(100, 1e-8).unwrap())
        .update(&mut track, &sensor, &reading)
        .unwrap();
    let cost = |step: Vector3<f64>| {
        step.dot(&step.component_div(&covariance.diagonal()))
            + (reading - seen(&(start * So3::exp(&step)))).norm_squared() / 0.01
    };
    let best = So3::log(&(start.inverse() * track[1].mean()));
    for nudge in [0, 1, 2].map(|j| Vector3::ith(j, 1e-5)) {
        assert!((cost(best + nudge) - cost(best - nudge)).abs() / 2e-5 < 1e-5);
    }
    // Nothing moved, so the past is known just as the present is.
    assert_close(
        track.smooth().unwrap()[0].covariance().as_slice(),
        track[1].covariance().as_slice(),
        1e-12,
    );
}

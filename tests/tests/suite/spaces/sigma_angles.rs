//! Sigma points on angles and rotations so wide that they would wrap round.

use std::f64::consts::{PI, TAU};

use kalmanac::models::Navigation;
use kalmanac::prelude::*;
use kalmanac::{Context, Integrand, Moments};
use kalmanac_tests::*;

/// The cubature rule, written from outside.
struct Outside;

impl<G, const N: usize, const M: usize> GaussianFilter<f64, G> for Outside
where
    G: Function<
            f64,
            Input: kalmanac::Space<Dim = Const<N>>,
            Output: kalmanac::Space<Dim = Const<M>>,
        >,
{
    fn moments(&self, g: &Integrand<f64, G, impl Context>) -> Result<impl Moments<f64, G>, Error> {
        let (sampler, n) = (g.sampler()?, g.dimension() as f64);
        let mut mean = SVector::<f64, M>::zeros();
        let (mut squares, mut cross) =
            (SMatrix::<f64, M, M>::zeros(), SMatrix::<f64, N, M>::zeros());
        for point in 0..2 * g.dimension() {
            let reach = if point % 2 == 0 { n.sqrt() } else { -n.sqrt() };
            let sample = sampler.sample(|i| if i == point / 2 { reach } else { 0.0 })?;
            let weighted = sample.output() / (2.0 * n);
            mean += weighted;
            squares += sample.output() * weighted.transpose();
            cross += sample.input() * weighted.transpose();
        }
        sampler.moments(&mean, &(squares - mean * mean.transpose()), &cross)
    }
}

macro_rules! each_rule {
    (|$filter:ident| $body:expr) => {
        each_filter!(
            [
                Ukf::default(),
                Ukf::new(1.0, 0.0, -0.5).unwrap(),
                GaussHermite::new(3).unwrap(),
                GaussHermite::new(6).unwrap(),
                Outside
            ],
            |$filter| $body
        )
    };
}

/// Deviations from narrow to vague, with some that put a point exactly whole turns away.
fn widths() -> [f64; 10] {
    let (two, three) = (2_f64.sqrt(), 3_f64.sqrt());
    [0.1, 1.9, 2.5, 4.0, PI / two, TAU / two, TAU / three, 32.0 * TAU / two, 1e3, 1e5]
}

#[test]
fn a_linear_model_on_a_wide_angle_or_rate_gives_the_exact_answer() {
    let motion = Motion::linear(matrix![1.0, 1.0; 0.0, 1.0], Noise::zero(U2)).unwrap();
    let noise = Noise::from_variances([0.3]).unwrap();
    let compass = Sensor::linear(matrix![1.0, 0.0], noise).unwrap().with_angle(0).unwrap();
    // The same motion, from a model that wraps its own output.
    let wrapping = from_fn(|x: &Vector2<f64>| vector![wrap_angle(x[0] + x[1]), x[1]]);
    let wrapping = Motion::new(wrapping, Noise::zero(U2));
    for deviations in widths().into_iter().flat_map(|width| [[width, 0.1], [0.1, width]]) {
        let spread = Noise::from_std_devs(deviations).unwrap();
        let prior =
            SqrtGaussian::around(vector![3.0, 0.4], &spread).unwrap().with_angle(0).unwrap();
        let mut predicted = prior.clone();
        Kf.predict(&mut predicted, &motion).unwrap();
        let mut updated = predicted.clone();
        Kf.update(&mut updated, &compass, &2.0).unwrap();
        each_rule!(|filter| {
            let (mut belief, mut other) =
                (prior.clone(), prior.convert::<kalmanac::Covariance>().unwrap());
            filter.predict(&mut belief, &motion).unwrap();
            filter.predict(&mut other, &wrapping).unwrap();
            assert_same(&belief, &predicted, 1e-9);
            assert_same(&other, &predicted, 1e-9);
            belief = predicted.clone();
            filter.update(&mut belief, &compass, &2.0).unwrap();
            assert_close(belief.mean().as_slice(), updated.mean().as_slice(), 1e-9);
        });
    }
}

#[test]
fn a_wide_angle_is_exact_in_single_precision_far_from_the_origin() {
    let motion = Motion::linear(matrix![1.0_f32, 0.0; 0.5, 1.0], Noise::zero(U2)).unwrap();
    let prior = Gaussian::new(vector![1.0, 300.0], matrix![900.0, 30.0; 30.0, 4.0]).unwrap();
    each_filter!([Ukf::default(), GaussHermite::new(3).unwrap()], |filter| {
        let mut belief = prior.clone().with_angle(0).unwrap();
        filter.predict(&mut belief, &motion).unwrap();
        assert_belief(&belief, &[1.0, 300.5], &[900.0, 480.0, 480.0, 259.0], 1e-5);
    });
}

/// A heading, turned by `w + bend w²`.
struct Kicked {
    bend: f64,
}

impl Parametric for Kicked {
    type Input = So2;
    type Parameters = U1;
    type Output = So2;

    fn eval<S: Real>(&self, x: &UnitComplex<S>, w: &Vector1<S>) -> UnitComplex<S> {
        x * UnitComplex::new(w[0] + w[0] * w[0] * self.bend)
    }
}

#[test]
fn wide_inner_noise_turns_a_planar_rotation_in_full() {
    for width in widths() {
        each_rule!(|filter| {
            let model = Kicked { bend: 0.0 }.with_noise(Noise::from_std_devs([width]).unwrap());
            let mut belief = Gaussian::new(UnitComplex::new(3.0), matrix![0.01]).unwrap();
            filter.predict(&mut belief, &Motion::new(model, Noise::zero(U1))).unwrap();
            assert_close(&[belief.mean().angle()], &[3.0], 1e-9);
            assert_close(belief.covariance().as_slice(), &[0.01 + width * width], 1e-9);
        });
    }
}

#[test]
fn a_turn_that_grows_with_the_square_is_not_hidden() {
    // With π and 2π/3, the curve alone takes some rule's points exactly a turn away.
    for bend in [PI, TAU / 3.0, 2.8, 40.0] {
        each_rule!(|filter| {
            let model = Kicked { bend }.with_noise(Noise::from_std_devs([1.0]).unwrap());
            let mut belief = Gaussian::new(UnitComplex::new(0.5), matrix![0.01]).unwrap();
            filter.predict(&mut belief, &Motion::new(model, Noise::zero(U1))).unwrap();
            assert!(wrap_angle(belief.mean().angle() - 0.5 - bend).abs() < 1e-9, "{bend} {belief}");
        });
    }
}

fn navigator(yaw: f64) -> Gaussian<f64, Navigation> {
    let (zero, attitude) = (Vector3::zeros(), UnitQuaternion::identity());
    let mean =
        Navigation { position: zero, velocity: zero, attitude, accel_bias: zero, gyro_bias: zero };
    let deviations = SVector::<f64, 15>::from_fn(|i, _| if i == 8 { yaw } else { 0.02 });
    Gaussian::around(mean, &Noise::from_std_devs(deviations).unwrap()).unwrap()
}

#[test]
fn a_navigator_with_a_wide_yaw_reads_its_attitude() {
    let noise = Noise::from_std_devs([0.05; 3]).unwrap();
    let attitude = Sensor::new(from_fn(|x: &Navigation| x.attitude), noise.clone());
    let north = Sensor::new(from_fn(|x: &Navigation| x.attitude.inverse() * Vector3::x()), noise);
    let truth = UnitQuaternion::from_euler_angles(0.0, 0.0, 0.3);
    for yaw in [0.9, TAU / 15_f64.sqrt(), 3.0] {
        let expected = 0.3 * yaw * yaw / (yaw * yaw + 0.0025);
        each_filter!([Ukf::default(), Outside], |filter| {
            let mut belief = navigator(yaw);
            filter.update(&mut belief, &attitude, &truth).unwrap();
            assert_close(&[belief.mean().attitude.euler_angles().2], &[expected], 1e-10);
        });
        // Here nothing in the output wraps, and yet the points would.
        let mut belief = navigator(yaw);
        Ukf::default().update(&mut belief, &north, &(truth.inverse() * Vector3::x())).unwrap();
        assert_close(&[belief.mean().attitude.euler_angles().2], &[expected], 0.03);
    }
}

#[test]
fn a_wide_rotation_is_carried_through_a_turn_of_the_body() {
    let turn = So3::exp(&vector![0.3, -1.0, 0.5]);
    let motion = Motion::new(from_fn(|q: &UnitQuaternion<f64>| q * turn), Noise::zero(U3));
    for scale in [0.1, 1.0, 9.0] {
        let p = matrix![2.0, 0.5, 0.1; 0.5, 1.0, -0.4; 0.1, -0.4, 4.0] * scale;
        let back = turn.inverse().to_rotation_matrix().into_inner();
        each_rule!(|filter| {
            let mut belief = Gaussian::new(So3::exp(&vector![1.0, 0.2, 0.0]), p).unwrap();
            let expected = belief.mean() * turn;
            filter.predict(&mut belief, &motion).unwrap();
            assert!(So3::log(&(expected.inverse() * belief.mean())).norm() < 1e-9);
            assert_close(
                belief.covariance().as_slice(),
                (back * p * back.transpose()).as_slice(),
                1e-9,
            );
        });
    }
}

#[test]
fn a_curved_path_is_followed_past_half_a_turn_but_not_through_a_whole_one() {
    let curve = from_fn(|x: &Vector1<f64>| So3::exp(&vector![x[0], 0.1 * x[0] * x[0], 0.0]));
    let sensor = Sensor::new(curve, Noise::zero(U3));
    let expect = |deviation: f64| {
        let belief = Gaussian::new(vector![0.0], matrix![deviation * deviation]).unwrap();
        GaussHermite::new(3).unwrap().expect(&belief, &sensor)?.reading()
    };
    // The variance of 0.1 x² is 0.02 σ⁴.
    let expected = Matrix3::from_diagonal(&vector![6.25, 0.02 * 6.25 * 6.25, 0.0]);
    assert_close(expect(2.5).unwrap().covariance().as_slice(), expected.as_slice(), 1e-10);
    assert_says(expect(4.0), &["half a turn"]);
}

#[test]
fn a_fine_grid_integrates_round_the_circle() {
    let sine = Sensor::new(from_fn(|x: &UnitComplex<f64>| vector![x.im]), Noise::zero(U1));
    let belief = Gaussian::new(UnitComplex::new(1.0), matrix![2.25]).unwrap();
    let reading = GaussHermite::new(24).unwrap().expect(&belief, &sine).unwrap().reading().unwrap();
    assert_close(reading.mean().as_slice(), &[1_f64.sin() * (-1.125_f64).exp()], 1e-10);
}

#[test]
fn a_bearing_never_jumps_across_its_sensor() {
    let bearing = from_fn(|x: &Vector2<f64>| vector![x.norm(), x.y.atan2(x.x)]);
    let bearing = Sensor::new(bearing, Noise::zero(U2)).with_angle(1).unwrap();
    let at = |x: f64| Gaussian::new(vector![x, 0.0], Matrix2::identity()).unwrap();
    // By symmetry the bearing is zero. A point behind the sensor would read half a turn.
    let seen = Ukf::default().expect(&at(1.0), &bearing).unwrap().reading().unwrap();
    assert!(seen.mean()[1].abs() < 1e-14);
    let seen =
        GaussHermite::new(15).unwrap().expect(&at(6.0), &bearing).unwrap().reading().unwrap();
    assert!(seen.mean()[1].abs() < 1e-8);

    let phrases = ["component 1", "half a turn", "particles"];
    assert_says(Ukf::default().expect(&at(0.0), &bearing), &phrases);
    assert_says(GaussHermite::new(3).unwrap().expect(&at(1.0), &bearing), &phrases);
    assert_says(Outside.expect(&at(1.0), &bearing), &phrases);
}

#[test]
fn declaring_an_angle_changes_nothing_where_no_point_wraps() {
    let stepped = |x: f64| x + 0.3 * x * x + if x > 0.5 { 0.6 } else { 0.0 };
    let sensor = Sensor::new(from_fn(|x: &Vector1<f64>| x.map(stepped)), Noise::zero(U1));
    let angular = sensor.clone().with_angle(0).unwrap();
    for variance in [1e-4, 0.1, 0.3] {
        let belief = Gaussian::new(vector![0.0], matrix![variance]).unwrap();
        each_filter!(
            [Ukf::default(), Ukf::new(1.0, 0.0, 5.0).unwrap(), GaussHermite::new(3).unwrap()],
            |filter| {
                let [plain, declared] = [&sensor, &angular]
                    .map(|sensor| filter.expect(&belief, sensor).unwrap().reading().unwrap());
                assert_same(&declared, &plain, 0.0);
            }
        );
    }
}

#[test]
fn an_angle_that_keeps_jumping_is_refused() {
    let stairs = from_fn(|x: &Vector1<f64>| x.map(|x| (x * 1000.0).round()));
    let stairs = Sensor::new(stairs, Noise::zero(U1)).with_angle(0).unwrap();
    let belief = Gaussian::new(vector![0.0], matrix![1.0]).unwrap();
    assert_says(Outside.expect(&belief, &stairs), &["component 0", "half a turn"]);
}

#[test]
fn points_are_not_drawn_in_to_hide_where_a_model_fails() {
    // It is defined near the mean and at the points, a whole turn away, but not between them.
    let bounded = from_fn(|x: &Vector1<f64>| x.map(|x| (x.cos() - 0.5).sqrt()));
    let sensor = Sensor::new(bounded, Noise::zero(U1)).with_angle(0).unwrap();
    let belief = Gaussian::new(vector![0.0], matrix![TAU * TAU]).unwrap().with_angle(0).unwrap();
    assert_says(Ukf::new(1.0, 0.0, 0.0).unwrap().expect(&belief, &sensor), &["sample point"]);
}

//! Jacobians where a model has a special case for zero, or takes the root of zero.

use kalmanac::prelude::*;
use kalmanac_math::scalar::Dual;
use kalmanac_tests::*;
use nalgebra::{
    Isometry3, Quaternion, Rotation2, Rotation3, Unit, UnitDualQuaternion, UnitQuaternion as Q,
};

use crate::models::autodiff::model;

fn up<S: Real>() -> Vector3<S> {
    vector![0.36, -0.48, 0.8].cast()
}

fn askew<S: Real>() -> Q<S> {
    So3::exp(&vector![0.3, -1.0, 0.7].cast())
}

/// Part of the way to the rotation `v`.
fn partly<S: Real>(v: &Vector3<S>) -> Q<S> {
    So3::exp(&(v * S::of(0.3)))
}

fn between<S: Real>(a: Vector3<S>, b: Vector3<S>) -> Q<S> {
    Q::new_normalize(Quaternion::from_parts(a.norm() * b.norm() + a.dot(&b), a.cross(&b)))
}

/// One of the `FORMS` or its smooth twin, for a state whose unit is `unit`.
#[derive(Clone, Copy)]
struct Form {
    name: &'static str,
    smooth: bool,
    unit: f64,
}

macro_rules! forms {
    (|$v:ident| $($name:literal: $form:expr => $smooth:expr;)*) => {
        const FORMS: &[&str] = &[$($name),*];

        impl Differentiable for Form {
            type Input = U3;
            type Output = U3;

            fn eval<S: Real>(&self, x: &Vector3<S>) -> Vector3<S> {
                let $v = &(x * S::of(self.unit));
                match self.name {
                    $($name => if self.smooth { $smooth } else { $form },)*
                    _ => unreachable!(),
                }
            }
        }
    };
}

forms! { |v|
    "quaternion": Q::new(askew::<S>() * v) * up() => So3::exp(&(askew::<S>() * v)) * up();
    "matrix": Rotation3::new(*v) * up() => So3::exp(v) * up();
    "isometry": Isometry3::new(up(), *v) * up::<S>() => So3::exp(v) * up();
    "homogeneous": Matrix4::new_rotation(*v).transform_vector(&up()) => So3::exp(v) * up();
    "one axis": Rotation3::from_axis_angle(&Vector3::x_axis(), v[0]) * up()
        => Q::from_axis_angle(&Vector3::x_axis(), v[0]) * up();
    "exp": Quaternion::from_imag(*v).exp().imag() => So3::exp(&(v + v)).imag();
    "log": (askew::<S>().inverse() * (askew::<S>() * So3::exp(v))).scaled_axis() => *v;
    "log of a matrix": So3::exp(v).to_rotation_matrix().scaled_axis() => *v;
    "axis and angle": So3::exp(v).axis_angle().map_or(Vector3::zeros(), |(u, t)| *u * t) => *v;
    "power": So3::exp(v).powf(S::of(0.3)) * up() => partly(v) * up();
    "slerp": Q::identity().slerp(&So3::exp(v), S::of(0.3)) * up() => partly(v) * up();
    "lerp_slerp": Isometry3::identity()
        .lerp_slerp(&Isometry3::from_parts(up().into(), So3::exp(v)), S::of(0.3)) * up::<S>()
        => partly(v) * up();
    "sclerp": UnitDualQuaternion::identity()
        .sclerp(&UnitDualQuaternion::from_rotation(So3::exp(v)), S::of(0.3)).rotation() * up()
        => partly(v) * up();
    "between": Q::rotation_between(&up(), &(up() + v)).unwrap() * Vector3::x()
        => between(up(), up() + v) * Vector3::x();
    // A long step along the axis would turn the vector round, and this would panic.
    "between, on an axis": Q::rotation_between(&Vector3::z(), &(Vector3::z() + v)).unwrap() * up()
        => between(Vector3::z(), Vector3::z() + v) * up();
    "from_matrix": Q::from_matrix(So3::exp(v).to_rotation_matrix().matrix()) * up()
        => So3::exp(v) * up();
    "planar from_matrix": up() * Rotation2::from_matrix(Rotation2::new(v[0]).matrix()).angle()
        => up() * v[0];
    "axpy": up().lerp(&Vector3::x(), v[0] + 1.0) => Vector3::x() * (v[0] + 1.0) - up() * v[0];
    "two in a row": Q::new(So3::exp(v).scaled_axis() * S::of(0.3)) * up() => partly(v) * up();
    "two scales, and none": Q::new(*v) * Q::new(v * S::of(0.01)) * Q::new(v * S::zero()) * up()
        => So3::exp(&(v * S::of(1.01))) * up();
    "squared length": v + up() * v.norm().powi(2) => v + up() * v.norm_squared();
    "squared angle": v + up() * So3::exp(v).angle().powi(2) => v + up() * v.norm_squared();
    "drag": v - v * v.norm() => v - v * (v.norm_squared() + 1e-36).sqrt();
    "drag in a wind": (v + up() - up()) * ((v + up() - up()).norm() + 1.0)
        => v * ((v.norm_squared() + 1e-36).sqrt() + 1.0);
}

#[test]
fn nalgebras_forms_have_their_jacobian_at_and_near_zero_in_any_units() {
    fn run<T: Float>(form: Form, x: Vector3<f64>) {
        let got = form.jacobian(&x.map(T::of)).map(T::to_f64);
        let expected = Form { smooth: true, ..form }.jacobian(&x);
        // The forms that go through `acos` keep only half the digits.
        let is_close = (got - expected).norm() <= 16.0 * T::EPSILON.sqrt() * form.unit;
        assert!(is_close, "{} at {x:?} in units of {}: {got} {expected}", form.name, form.unit);
    }
    for &name in FORMS {
        let cases = [(1.0, 0.0), (1.0, 1e-30), (1e-6, 0.0), (1e6, 1e-17), (1e6, 1e-4)];
        for (unit, size) in cases {
            let form = Form { name, smooth: false, unit };
            run::<f64>(form, vector![0.6, -0.3, 0.74] * size / unit);
            run::<f32>(form, vector![0.6, -0.3, 0.74] * size / unit);
        }
    }
}

#[test]
fn an_update_at_zero_has_the_models_very_value_and_allocates_nothing() {
    let prior = Gaussian::new(Vector3::zeros(), Matrix3::identity() * 0.01).unwrap();
    let noise = Noise::from_std_devs([0.1; 3]).unwrap();
    for &name in FORMS {
        let [form, smooth] = [false, true].map(|smooth| Form { name, smooth, unit: 1.0 });
        let sensor = Sensor::new(form, noise.clone());
        let expected = Ekf.expect(&prior, &sensor).unwrap().reading().unwrap();
        assert_eq!(expected.mean(), &form.eval(prior.mean()));

        let (mut got, mut right, reading) = (prior.clone(), prior.clone(), [0.3, -0.4, 0.7]);
        let step = || drop(Ekf.update(&mut got, &sensor, &reading).unwrap());
        assert_eq!(allocation_counter::measure(step).count_total, 0);
        Ekf.update(&mut right, &Sensor::new(smooth, noise.clone()), &reading).unwrap();
        assert_same(&right, &got, 1e-6);
    }
}

#[test]
fn a_tilt_that_starts_at_zero_is_learnt() {
    model!(Tilt: U3 => U3, |turn| Q::from_scaled_axis(*turn) * Vector3::z());
    let mut belief = Gaussian::new(Vector3::zeros(), Matrix3::identity() * 0.01).unwrap();
    let sensor = Sensor::new(Tilt, Noise::from_std_devs([0.01; 3]).unwrap());
    for _ in 0..100 {
        Ekf.update(&mut belief, &sensor, &[0.0, -0.05_f64.sin(), 0.05_f64.cos()]).unwrap();
    }
    assert_close(&[belief.mean()[0]], &[0.05], 1e-3);
}

#[test]
fn noise_inside_a_rotation_reaches_the_covariance_on_a_manifold() {
    /// Turns 30% of the way to `askew`, and is shaken.
    struct Homing;
    impl Parametric for Homing {
        type Input = So3;
        type Parameters = U3;
        type Output = So3;
        fn eval<S: Real>(&self, attitude: &Q<S>, shake: &Vector3<S>) -> Q<S> {
            attitude * (attitude.inverse() * askew()).powf(S::of(0.3)) * Q::new(*shake)
        }
    }
    let shake = Noise::from_variances([0.1, 0.2, 0.3]).unwrap();
    let mut belief = Gaussian::new(askew::<f64>(), Matrix3::identity()).unwrap();
    Ekf.predict(&mut belief, &Motion::new(Homing.with_noise(shake), Noise::zero(U3))).unwrap();
    let expected = Matrix3::from_diagonal(&vector![0.59, 0.69, 0.79]);
    assert_close(belief.covariance().as_slice(), expected.as_slice(), 1e-12);
}

#[test]
fn drag_at_rest_spoils_no_column_at_a_run_time_size() {
    model!(Falling: Dyn => Dyn, |x| {
        let speed = x[9].hypot(x[10]);
        x.map_with_location(|i, _, part| if i < 9 { part * 2.0 } else { part - part * speed })
    });
    let x = DVector::from_fn(11, |i, _| if i < 9 { 1.0 } else { 0.0 });
    let expected = DMatrix::from_diagonal(&x.add_scalar(1.0));
    assert_close(Falling.jacobian(&x).as_slice(), expected.as_slice(), 1e-15);
}

#[test]
fn nested_duals_keep_the_derivatives_of_the_value_and_the_jacobian() {
    let x = vector![0.6, -0.3, 0.74].map(|rate| Dual::<f64, 1>::seeded(0.0, |_| rate));
    let belief = Gaussian::new(x, Matrix3::identity()).unwrap();
    for name in ["quaternion", "matrix", "power", "slerp", "squared length"] {
        let [got, expected] = [false, true].map(|smooth| {
            let form = Form { name, smooth, unit: 1.0 };
            let sensor = Sensor::new(form, Noise::new(Matrix3::identity()).unwrap());
            let reading = Ekf.expect(&belief, &sensor).unwrap().reading().unwrap();
            let jacobian = form.jacobian(&x);
            let all = jacobian.iter().chain(reading.mean());
            Vec::from_iter(all.flat_map(|it| [it.primal(), it.partial(0)]))
        });
        println!("{name}");
        assert_close(&got, &expected, 1e-4);
    }
}

#[test]
fn what_has_no_derivative_stays_undefined_beside_what_has_one() {
    model!(Pointed: U3 => U7, |v| {
        let (length, turned) = (v.norm(), (Q::new(*v) * Vector3::z()).y);
        let angle = So3::exp(v).to_rotation_matrix().angle();
        vector![turned, length, length * 0.1 + turned, length.sqrt(), v.x.sqrt(), v.y.atan2(v.x), angle]
    });
    fn run<T: Float>() {
        let jacobian = Pointed.jacobian(&Vector3::<T>::zeros());
        assert_close(jacobian.row(0).transpose().as_slice(), &[-1.0, 0.0, 0.0], 1e-6);
        assert!((1..7).all(|i| !jacobian[(i, 0)].is_finite()), "{jacobian}");
    }
    run::<f64>();
    run::<f32>();
}

#[test]
fn honest_branches_keep_the_slope_of_their_own_side_in_any_units() {
    struct Kinked(f64);
    impl Differentiable for Kinked {
        type Input = U2;
        type Output = Const<12>;
        fn eval<S: Real>(&self, x: &Vector2<S>) -> SVector<S, 12> {
            let (a, width, zero) = (x[0], S::of(self.0), S::zero());
            let (length, turned) = (x.norm(), Q::new(Vector3::x() * a) * Vector3::y());
            vector![
                if a > 0.0 { a * 2.0 } else { a * 3.0 },
                if a == 0.0 { zero } else { a.abs() },
                a.max(zero),
                a.clamp(-width, width),
                if a.abs() > width { a } else { zero },
                if length > width { a - a / length * width } else { zero },
                x.cap_magnitude(width)[0],
                if length > 0.0 { length } else { zero },
                x.try_normalize(zero).map_or(zero, |way| way[0]),
                a + a.powf(S::of(1.5)),
                if a + 1.0 > 1.0 { a * 2.0 } else { a * 3.0 },
                a.powf(S::of(2.5)) + turned.z
            ]
        }
    }
    let expected = [3.0, 0.0, 1.0, 1.0, 0.0, 0.0, 1.0, 0.0, 0.0, 1.0, 3.0, 1.0];
    for width in [1e6, 1.0, 1e-2] {
        assert_close(
            Kinked(width).jacobian(&Vector2::<f64>::zeros()).column(0).as_slice(),
            &expected,
            1e-6,
        );
        assert_close(
            Kinked(width).jacobian(&Vector2::<f32>::zeros()).column(0).as_slice(),
            &expected,
            1e-3,
        );
    }
}

#[test]
fn a_tiny_guard_of_a_models_own_is_told_from_a_tiny_dead_zone_or_limit() {
    model!(Tiny: U3 => U4, |v| {
        let (length, width) = (v.norm(), S::of(1e-9));
        let turn = Unit::try_new_and_get(*v, width).map(|(u, t)| Q::from_axis_angle(&u, t));
        vector![
            turn.map_or(S::zero(), |turn| (turn * Vector3::y()).z),
            if length < width { S::zero() } else { v.x / length * length.sin() },
            if length < width { S::zero() } else { v.x - v.x / length * width },
            v.cap_magnitude(width).x
        ]
    });
    let expected = [1.0, 1.0, 0.0, 1.0];
    assert_close(Tiny.jacobian(&Vector3::<f64>::zeros()).column(0).as_slice(), &expected, 1e-12);
    assert_close(Tiny.jacobian(&Vector3::<f32>::zeros()).column(0).as_slice(), &expected, 1e-6);
}

#[test]
fn a_model_may_take_a_jacobian_itself_and_on_many_threads() {
    model!(Outer: U3 => U3, |v| {
        let turned = Q::new(*v) * up();
        let inner = Form { name: "drag", smooth: false, unit: 1.0 };
        inner.jacobian(&Vector3::<f64>::zeros()).cast::<S>() * turned
    });
    let expected = -up::<f64>().cross_matrix();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let jacobian = Outer.jacobian(&Vector3::<f64>::zeros());
                assert_close(jacobian.as_slice(), expected.as_slice(), 1e-12);
            });
        }
    });
}

#[test]
fn a_length_that_is_rounding_error_is_inside_a_guard_too() {
    model!(Tilted: U3 => U3, |v| {
        let turn = Unit::try_new_and_get(*v, S::of(1e-9));
        turn.map_or(Q::identity(), |(axis, angle)| Q::from_axis_angle(&axis, angle)) * up()
    });
    for length in [0.1 + 0.2 - 0.3, 1e-12, 5e-10] {
        let jacobian = Jacobian::<f64>::jacobian(&Tilted, &vector![length, 0.0, 0.0]);
        assert!((jacobian + up::<f64>().cross_matrix()).amax() < 1e-7, "{length}: {jacobian}");
    }
}

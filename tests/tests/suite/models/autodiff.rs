//! Derivatives of ordinary model code.

use kalmanac::prelude::*;
use kalmanac_tests::*;
use nalgebra::UnitQuaternion;

macro_rules! model {
    ($name:ident: $n:ty => $m:ty, |$x:ident| $body:expr) => {
        pub struct $name;
        impl Differentiable for $name {
            type Input = $n;
            type Output = $m;
            fn eval<S: Real>(&self, $x: &kalmanac::Vector<S, $n>) -> kalmanac::Vector<S, $m> {
                $body
            }
        }
    };
}
pub(crate) use model;

model!(Radar: U2 => U2, |x| vector![x[0].hypot(x[1]), x[1].atan2(x[0])]);

#[test]
fn range_and_bearing_differentiate_on_the_axes() {
    assert_eq!(Radar.jacobian(&vector![0.0, 2.0]), matrix![0.0, 1.0; -0.5, 0.0]);
    assert_eq!(Radar.jacobian(&vector![-2.0_f32, 0.0]), matrix![-1.0, 0.0; 0.0, -0.5]);
    assert_close(
        Radar.jacobian(&vector![3e200, 4e200]).row(1).transpose().as_slice(),
        &[-0.16e-200, 0.12e-200],
        1e-15,
    );
}

#[test]
fn a_derivative_that_does_not_exist_names_its_row_and_column() {
    each_form!(|F| {
        let mut belief = Belief::<f64, U2, F>::new(vector![0.0, 0.0], Matrix2::identity()).unwrap();
        let radar = Sensor::new(Radar, Noise::from_variances([1.0, 1.0]).unwrap());
        assert_says(Ekf.update(&mut belief, &radar, &[1.0, 0.0]), &["Jacobian", "row 0, column 0"]);
    });
}

#[test]
fn rounding_and_remainders_do_not_panic() {
    model!(Steps: U2 => U8, |x| {
        let (a, b) = (x[0], x[1]);
        vector![a.floor(), a.ceil(), a.round(), a.trunc(), a.fract(), a % 2.0, a % b, wrap_angle(a)]
    });
    let expected =
        matrix![0.0, 0.0; 0.0, 0.0; 0.0, 0.0; 0.0, 0.0; 1.0, 0.0; 1.0, 0.0; 1.0, -2.0; 1.0, 0.0];
    assert_eq!(Steps.jacobian(&vector![7.3, 3.0]), expected);
}

#[test]
fn powers_and_sinc_differentiate_at_zero() {
    model!(AtZero: U1 => U4, |x| {
        vector![x[0].powf(S::of(1.5)), x[0].powi(3), x[0].sinc(), x[0].powf(S::of(0.0))]
    });
    assert_eq!(AtZero.apply(&vector![0.0]), vector![0.0, 0.0, 1.0, 1.0]);
    assert_eq!(AtZero.jacobian(&vector![0.0]), Vector4::zeros());
}

#[test]
fn a_zeroth_power_is_constant() {
    model!(Zeroth: U1 => U1, |x| vector![x[0].powi(0)]);
    for x in [0.0, -3.0, 1e300] {
        assert_eq!((Zeroth.apply(&vector![x]).x, Zeroth.jacobian(&vector![x]).x), (1.0, 0.0));
    }
}

model!(Everything: U3 => Const<12>, |x| {
    let (a, b, c) = (x[0], x[1], x[2]);
    let turned = UnitQuaternion::from_euler_angles(a, b, c) * vector![1.0, 2.0, 3.0].cast::<S>();
    let mut sum = (x * x.transpose() * x).norm();
    sum *= 0.5;
    sum += 1.0;
    vector![
        turned.x, turned.y, turned.z, sum,
        if a > 0.1 { a * b } else { -c },
        a.powf(b) + b.log(c + 2.0) + c.cbrt(),
        a.exp() + b.exp2() + c.exp_m1() + a.ln() + b.ln_1p() + c.log2() + a.log10(),
        a.tan() + b.asin() + c.acos() + a.atan(),
        a.sinh() + b.cosh() + c.tanh() + a.asinh() + (b + 1.0).acosh() + c.atanh(),
        a.max(b) + a.min(c) * (-b).abs() + c.clamp(a, b) + a.copysign(-b),
        (a * 0.5).sinc() + b.sinc() + c.recip() + a.mul_add(b, c),
        (a * 2.0).sin() / (b - 3.0).powi(-2)
    ]
});

#[test]
fn ordinary_code_matches_central_differences() {
    let x = vector![0.3, 0.7, 0.45];
    let step = |j: usize| Vector3::ith(j, 1e-6);
    let numeric = SMatrix::<f64, 12, 3>::from_fn(|i, j| {
        (Everything.eval(&(x + step(j))) - Everything.eval(&(x - step(j))))[i] / 2e-6
    });
    assert_close(Everything.jacobian(&x).as_slice(), numeric.as_slice(), 1e-9);
    assert_close(Everything.jacobian(&x.cast::<f32>()).as_slice(), numeric.as_slice(), 1e-6);
    assert_close(
        Everything.apply(&x.cast::<f32>()).as_slice(),
        Everything.eval(&x).as_slice(),
        1e-6,
    );
}

#[test]
fn run_time_sizes_take_several_passes() {
    model!(Products: Dyn => Dyn, |x| DVector::from_fn(x.len() - 1, |i, _| x[i] * x[i + 1]));
    let x = DVector::from_fn(19, |i, _| i as f64);
    let expected = DMatrix::from_fn(18, 19, |i, j| {
        if j == i {
            x[i + 1]
        } else if j == i + 1 {
            x[i]
        } else {
            0.0
        }
    });
    assert_eq!(Products.jacobian(&x), expected);
}

#[test]
fn a_hand_jacobian_gives_the_same_update() {
    let by_hand = from_fn(|x: &Vector2<f64>| Radar.eval(x)).with_jacobian(|x| {
        let (length, squared) = (x.norm(), x.norm_squared());
        matrix![x.x / length, x.y / length; -x.y / squared, x.x / squared]
    });
    let noise = Noise::from_std_devs([0.2, 0.1]).unwrap();
    let mut automatic = Gaussian::new(vector![3.0, 1.0], matrix![2.0, 0.6; 0.6, 1.5]).unwrap();
    let mut manual = automatic.clone();
    Ekf.update(&mut automatic, &Sensor::new(Radar, noise.clone()), &[2.4, 1.1]).unwrap();
    Ekf.update(&mut manual, &Sensor::new(by_hand, noise), &[2.4, 1.1]).unwrap();
    assert_same(&manual, &automatic, 1e-14);
}

#[test]
fn a_slope_that_underflows_does_not_change_a_models_branch() {
    model!(Guarded: U1 => U1, |x| {
        let y = x[0] + (-x[0] * x[0]).exp();
        vector![if y.is_finite() { y } else { S::zero() }]
    });
    let mut belief = Gaussian::new(vector![26.8], matrix![2.0]).unwrap();
    Ekf.predict(&mut belief, &Motion::new(Guarded, Noise::zero(U1))).unwrap();
    assert_eq!((belief.mean()[0], belief.covariance()[0]), (26.8, 2.0));
}

//! Each elementary function on dual numbers, across the whole range.

use kalmanac::prelude::*;
use kalmanac_math::scalar::Dual;
use kalmanac_tests::*;

use crate::models::autodiff::model;

/// Declares `call`, which applies the function of that name, and `SLOPES`: each name with the
/// textbook's derivative, which in `f64` has range and digits to spare for any `f32`.
macro_rules! functions {
    (|$x:ident| $($name:literal: $value:expr => $slope:expr;)*) => {
        pub fn call<S: kalmanac::Number>(name: &str, $x: S) -> S {
            match name {
                $($name => $value,)*
                _ => unreachable!(),
            }
        }
        pub const SLOPES: &[(&str, fn(f64) -> f64)] = &[$(($name, |$x| $slope)),*];
    };
}

functions! { |x|
    "recip": x.recip() => -1.0 / (x * x);
    "sqrt": x.sqrt() => 0.5 / x.sqrt();
    "cbrt": x.cbrt() => x.cbrt() / (3.0 * x);
    "exp": x.exp() => x.exp();
    "exp2": x.exp2() => x.exp2() * 2f64.ln();
    "exp_m1": x.exp_m1() => x.exp();
    "ln": x.ln() => 1.0 / x;
    "ln_1p": x.ln_1p() => 1.0 / (1.0 + x);
    "log2": x.log2() => 1.0 / (x * 2f64.ln());
    "log10": x.log10() => 1.0 / (x * 10f64.ln());
    "log": x.log(S::of(3.0)) => 1.0 / (x * 3f64.ln());
    "log_of": S::of(3.0).log(x) => -3f64.ln() / (x * x.ln().powi(2));
    "sin": x.sin() => x.cos();
    "cos": x.cos() => -x.sin();
    "tan": x.tan() => x.cos().powi(-2);
    "asin": x.asin() => 1.0 / (1.0 - x * x).sqrt();
    "acos": x.acos() => -1.0 / (1.0 - x * x).sqrt();
    "atan": x.atan() => 1.0 / (1.0 + x * x);
    "sinh": x.sinh() => x.cosh();
    "cosh": x.cosh() => x.sinh();
    "tanh": x.tanh() => x.cosh().powi(-2);
    "asinh": x.asinh() => 1.0 / (x * x + 1.0).sqrt();
    "acosh": x.acosh() => 1.0 / (x * x - 1.0).sqrt();
    "atanh": x.atanh() => 1.0 / (1.0 - x * x);
    "sinc": x.sinc() => if x.abs() < 1e-3 { -x / 3.0 } else { (x * x.cos() - x.sin()) / (x * x) };
    "sinhc": x.sinhc() =>
        if x.abs() < 1e-3 { x / 3.0 } else { (x * x.cosh() - x.sinh()) / (x * x) };
    "square": x.powi(2) => 2.0 * x;
    "powi": x.powi(5) => 5.0 * x.powi(4);
    "powi_negative": x.powi(-3) => -3.0 * x.powi(-4);
    "powf": x.powf(S::of(1.5)) => 1.5 * x.sqrt();
    "powf_small": x.powf(S::of(0.125)) => 0.125 * x.powf(-0.875);
    "powf_negative": x.powf(S::of(-2.5)) => -2.5 * x.powf(-3.5);
    "powf_of": S::of(3.0).powf(x) => 3f64.powf(x) * 3f64.ln();
    "over": S::of(3.0) / x => -3.0 / (x * x);
    "hypot": x.hypot(S::of(3.0)) => x / (x * x + 9.0).sqrt();
    "atan2": x.atan2(S::of(-3.0)) => -3.0 / (x * x + 9.0);
    "atan2_of": S::of(3.0).atan2(x) => -3.0 / (x * x + 9.0);
    "mul_add": x.mul_add(x, S::of(-1.0)) => 2.0 * x;
    "abs": x.abs() => x.signum();
    "fract": x.fract() => x.powi(0);
}

/// Zero, numbers of every size up to `2^±limit`, and those next to one, with both signs.
pub fn arguments(limit: i32) -> impl Iterator<Item = f64> {
    let sizes = (-limit..=limit).step_by(1 + limit as usize / 100);
    let sizes = sizes.map(|power| 1.37 * 2f64.powi(power / 2) * 2f64.powi(power - power / 2));
    let others = [0.0, 0.49, 0.51, 0.9997, 1.0 - 1e-7, 1.0, 1.0 + 1e-7, 30.0, 88.0, 700.0];
    sizes.chain(others).flat_map(|x| [x, -x])
}

#[test]
fn autodiff_changes_no_bit_of_any_value() {
    fn check<T: Float>(name: &str, x: T) {
        let single = Dual::<T, 1>::seeded(x, |_| T::one());
        let nested = Dual::<_, 1>::seeded(single, |_| single);
        let model = T::from_model(call(name, x.to_model()));
        let expected = call(name, x).to_f64();
        for got in [model.to_f64(), call(name, single).to_f64(), call(name, nested).to_f64()] {
            let same = got.to_bits() == expected.to_bits() || got.is_nan() && expected.is_nan();
            assert!(same, "{name}({x:?}) is {got:e}, not {expected:e}");
        }
    }
    for (name, _) in SLOPES {
        arguments(1070).for_each(|x| check(name, x));
        arguments(149).for_each(|x| check(name, x as f32));
    }
}

/// Whether the derivative `got` beside this `value` is right, unless either is out of `f32`'s range.
fn is_in_range_and_right(value: f64, got: f64, expected: f64) -> Option<bool> {
    // A value that has underflowed may take its derivative with it.
    let floor = if value == 0.0 { expected.abs() } else { 1e-37 };
    (value.is_finite() && expected.abs() <= 1e37)
        .then(|| (got - expected).abs() <= 1e-5 * expected.abs() + floor)
}

#[test]
fn a_derivative_is_right_wherever_it_is_in_range() {
    for (name, slope) in SLOPES {
        for x in arguments(149).map(|x| x as f32).filter(|x| x.is_finite()) {
            // The second seed is that of an argument whose size comes from its units.
            for seed in [1.0, x] {
                let y = call(name, Dual::<f32, 1>::seeded(x, |_| seed));
                let (got, expected) = (y.partial::<f64>(0), slope(x.into()) * f64::from(seed));
                let is_right = is_in_range_and_right(y.to_f64(), got, expected) != Some(false);
                assert!(is_right, "{name}'({x:e}) {seed:e} is {got:e}, not {expected:e}");
            }
        }
    }
}

/// The range tests above, on num-dual's own functions. A function that passes is theirs to supply,
/// and one that fails keeps a rule of ours.
#[test]
fn num_dual_supplies_each_function_that_it_gets_right() {
    use num_dual::{Dual32, DualNum};

    macro_rules! theirs {
        ($($name:ident)*) => { [$((stringify!($name), (|x| DualNum::$name(&x)) as fn(_) -> _)),*] };
    }
    let simple: [(_, fn(Dual32) -> Dual32); 22] = theirs!(
        recip sqrt cbrt exp exp2 exp_m1 ln ln_1p log2 log10
        sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh
    );
    let others: [(_, fn(Dual32) -> Dual32); 10] = [
        ("square", |x| DualNum::powi(&x, 2)),
        ("powi", |x| DualNum::powi(&x, 5)),
        ("powi_negative", |x| DualNum::powi(&x, -3)),
        ("powf", |x| DualNum::powf(&x, 1.5)),
        ("log", |x| DualNum::log(&x, 3.0)),
        ("over", |x| Dual32::from(3.0) / x),
        ("atan2", |x| DualNum::atan2(&x, Dual32::from(-3.0))),
        ("mul_add", |x| DualNum::mul_add(&x, x, Dual32::from(-1.0))),
        ("sinc", |x| x.sph_j0()),
        ("powf_of", |x| Dual32::from(3.0).powd(x)),
    ];
    let is_right = |&(name, function): &(&str, fn(Dual32) -> Dual32)| {
        let slope = SLOPES.iter().find(|it| it.0 == name).unwrap().1;
        let at = |x: f32, seed: f32| {
            let (y, plain) = (function(Dual32::new(x, seed)), call(name, x));
            let has_value = y.re == plain || y.re.is_nan() && plain.is_nan();
            let expected = match (x.is_finite(), seed) {
                // An argument that has overflowed leaves a function that has levelled off level,
                (false, _) => 0.0,
                // and an infinite slope spoils no input that the argument does not depend on.
                (true, 0.0) => 0.0,
                _ => slope(x.into()) * f64::from(seed),
            };
            has_value && is_in_range_and_right(y.re.into(), y.eps.into(), expected) != Some(false)
        };
        arguments(149).map(|x| x as f32).all(|x| match x.is_finite() {
            true => [1.0, x, 0.0].into_iter().all(|seed| at(x, seed)),
            false => at(x, x),
        })
    };
    let right = Vec::from_iter(simple.into_iter().chain(others).filter(is_right).map(|it| it.0));
    assert_eq!(right, ["ln_1p", "sin", "cos", "sinh", "cosh", "square"]);
}

#[test]
fn nested_duals_give_second_derivatives() {
    for (name, slope) in SLOPES {
        for x in [-40.3, -0.3, 0.6, 1.7, 25.2] {
            let inner = Dual::<f64, 1>::seeded(x, |_| 1.0);
            let y = call(name, Dual::<_, 1>::seeded(inner, |_| Dual::constant(1.0)));
            let got: f64 = y.partial::<Dual<f64, 1>>(0).partial(0);
            let expected = (slope(x + 1e-5) - slope(x - 1e-5)) / 2e-5;
            let close = (got - expected).abs() <= 1e-7 * (expected.abs() + slope(x).abs());
            assert!(close || y.to_f64().is_nan(), "{name}''({x}) is {got:e}, not {expected:e}");
        }
    }
}

#[test]
fn gravity_in_single_precision_keeps_its_value_and_slope() {
    model!(Gravity: U1 => U3, |r| {
        let r = r[0];
        vector![r.powi(-3), (r * r * r).recip(), r.powf(S::of(-3.0))] * S::of(3.986e14) * r
    });
    for r in [7e6, 3.8e8, 1.5e11] {
        let (pull, at) = (3.986e14 / (r * r), vector![r as f32]);
        assert_close(Gravity.apply(&at).as_slice(), &[pull; 3], 1e-6);
        if r < 1e9 {
            assert_close(Gravity.jacobian(&at).as_slice(), &[-2.0 * pull / r; 3], 1e-5);
        }
    }
}

#[test]
fn a_saturated_switch_is_level() {
    model!(Friction: U2 => U3, |v| {
        let sharp = v[0] / 0.001;
        let logistic = ((-sharp).exp() + 1.0).recip();
        vector![sharp.tanh(), logistic, (-sharp.exp()).exp()].map(|force| v[0] + v[1] - force * 0.1)
    });
    assert_eq!(Friction.apply(&vector![1.0, 0.0]), vector![0.9, 0.9, 1.0]);
    for v in [1.0, -1.0] {
        assert_eq!(Friction.jacobian(&vector![v, 0.0]), SMatrix::<f64, 3, 2>::repeat(1.0));
        assert_eq!(Friction.jacobian(&vector![v as f32, 0.0]), SMatrix::<f32, 3, 2>::repeat(1.0));
    }
}

#[test]
fn an_infinite_slope_spoils_only_its_own_column_and_never_vanishes() {
    model!(Edges: U2 => U7, |x| {
        let (a, b) = (x[0], x[1]);
        let unknown = [b.recip().recip(), b.powf(S::of(-1.0)).recip()];
        let (arc, power) = ((b + 1.0).asin(), b.powf(S::of(0.7)));
        vector![b.sqrt(), b.cbrt(), arc, b.hypot(b), power, unknown[0], unknown[1]]
            .add_scalar(a)
    });
    let jacobian = Edges.jacobian(&vector![2.0_f64, 0.0]);
    assert!(jacobian.row_iter().all(|row| row[0] == 1.0 && !row[1].is_finite()), "{jacobian}");

    model!(Hidden: U1 => U1, |x| vector![x[0].powi(3).cbrt()]);
    assert!(Hidden.jacobian(&vector![0.0_f64])[0].is_nan());
}

#[test]
fn a_remainder_counts_the_divisors_that_it_took() {
    model!(Rest: U2 => U1, |x| vector![x[0] % x[1]]);
    assert_eq!(Rest.jacobian(&vector![1.0, 0.1]), matrix![1.0, -9.0]);
}

#[test]
fn the_ekf_evaluates_a_rotation_at_the_very_mean() {
    struct Up;
    impl Differentiable for Up {
        type Input = So3;
        type Output = U3;
        fn eval<S: Real>(&self, attitude: &UnitQuaternion<S>) -> Vector3<S> {
            attitude * Vector3::z()
        }
    }
    let sensor = Sensor::new(Up, Noise::from_variances([1.0; 3]).unwrap());
    for k in 0..50 {
        let attitude = So3::exp(&vector![0.3, -1.0, 0.1 * f64::from(k)]);
        let belief = Gaussian::new(attitude, Matrix3::identity()).unwrap();
        let expected = Ekf.expect(&belief, &sensor).unwrap().reading().unwrap();
        assert_eq!(expected.mean(), &Up.apply(&attitude));
    }
}

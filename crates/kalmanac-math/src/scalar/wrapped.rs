//! A newtype that makes `f32` and dual numbers into a [`Real`].
//!
//! `f32` lacks arithmetic with `f64` constants, and num-dual's numbers are no `RealField` when
//! they nest. [`Inner`] is the mathematics, and the rest of this file is the traits that nalgebra
//! asks of a scalar.

use core::cmp::Ordering;
use core::f64::consts;
use core::fmt;
use core::ops::{
    Add, AddAssign, Div, DivAssign, Mul, MulAssign, Neg, Rem, RemAssign, Sub, SubAssign,
};

use approx::{AbsDiffEq, RelativeEq, UlpsEq};
use nalgebra::{ComplexField, Field, RealField, SimdValue};
use num_traits::{FromPrimitive, Num, One, Signed, Zero};
use simba::scalar::{SubsetOf, SupersetOf};

use super::{Arithmetic, Float, Number, Real, single};
use crate::kernel::COMPACT;

/// A number that models are evaluated on. Comparisons look at its value alone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Wrapped<X>(pub(super) X);

/// Passes the names of the functions of one argument to the macro `$each`.
macro_rules! elementary {
    ($each:ident) => {
        $each!(
            recip sqrt cbrt exp exp2 exp_m1 ln ln_1p log2 log10
            sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh sinc sinhc
        );
    };
}

macro_rules! declare {
    ($($name:ident)*) => { $(fn $name(self) -> Self;)* };
}

/// What [`Wrapped`] needs of the number inside.
pub trait Inner:
    Copy + PartialOrd + Neg<Output = Self> + fmt::Debug + Send + Sync + 'static
{
    /// The number without its derivatives.
    type Value: Float;

    fn constant(value: Self::Value) -> Self;
    fn value(self) -> Self::Value;
    fn is_finite(self) -> bool;
    fn is_zero(self) -> bool;
    /// Lets a dual number see a test of whether it is within `tolerance` of `other`.
    fn note_distance(self, other: Self, tolerance: Self);
    fn plus(self, other: Self) -> Self;
    fn minus(self, other: Self) -> Self;
    fn times(self, other: Self) -> Self;
    fn mul_add(self, factor: Self, term: Self) -> Self;
    fn over(self, other: Self) -> Self;
    fn rem(self, divisor: Self) -> Self;
    fn hypot(self, other: Self) -> Self;
    fn atan2(self, x: Self) -> Self;
    fn log(self, base: Self) -> Self;
    fn powi(self, exponent: i32) -> Self;
    fn powf(self, exponent: Self) -> Self;
    fn sin_cos(self) -> (Self, Self);
    elementary!(declare);
}

macro_rules! forward_to_f32 {
    ($($name:ident)*) => {$(
        #[inline(always)]
        fn $name(self) -> Self {
            ComplexField::$name(self)
        }
    )*};
}

/// Those that libm computes in `f64`.
macro_rules! forward_or_single {
    ($($name:ident($($argument:ident)?))*) => {$(
        #[inline(always)]
        fn $name(self $(, $argument: Self)?) -> Self {
            if COMPACT { single::$name(self $(, $argument)?) } else { ComplexField::$name(self $(, $argument)?) }
        }
    )*};
}

#[rustfmt::skip]
impl Inner for f32 {
    type Value = f32;

    #[inline(always)] fn constant(value: f32) -> Self { value }
    #[inline(always)] fn value(self) -> f32 { self }
    #[inline(always)] fn is_finite(self) -> bool { f32::is_finite(self) }
    #[inline(always)] fn is_zero(self) -> bool { self == 0.0 }
    #[inline(always)] fn note_distance(self, _: Self, _: Self) {}
    #[inline(always)] fn plus(self, other: Self) -> Self { self + other }
    #[inline(always)] fn minus(self, other: Self) -> Self { self - other }
    #[inline(always)] fn times(self, other: Self) -> Self { self * other }
    #[inline(always)] fn mul_add(self, factor: Self, term: Self) -> Self {
        if COMPACT { self * factor + term } else { ComplexField::mul_add(self, factor, term) }
    }
    #[inline(always)] fn over(self, other: Self) -> Self { self / other }
    #[inline(always)] fn rem(self, divisor: Self) -> Self { self % divisor }
    #[inline(always)] fn atan2(self, x: Self) -> Self { RealField::atan2(self, x) }
    #[inline(always)] fn log(self, base: Self) -> Self { ComplexField::log(self, base) }
    #[inline(always)] fn powi(self, exponent: i32) -> Self { ComplexField::powi(self, exponent) }
    #[inline(always)] fn powf(self, exponent: Self) -> Self { ComplexField::powf(self, exponent) }
    #[inline(always)] fn sin_cos(self) -> (Self, Self) { super::sin_cos(self) }
    forward_or_single!(cbrt() exp2() sin() cos() tan() asin() sinc() hypot(other));
    forward_to_f32!(
        recip sqrt exp exp_m1 ln ln_1p log2 log10 acos atan sinh cosh tanh asinh acosh atanh sinhc
    );
}

impl<X: Inner> Wrapped<X> {
    /// The plain value, for a comparison that only makes a kink, as in `max`, and so need not be
    /// noted as a cut-off.
    #[inline(always)]
    fn plain(self) -> <X::Value as Arithmetic>::Bare {
        self.0.value().bare()
    }
}

impl<X: Inner> Real for Wrapped<X> {}

impl<X: Inner> From<f64> for Wrapped<X> {
    #[inline(always)]
    fn from(constant: f64) -> Self {
        Self(X::constant(Number::of(constant)))
    }
}

impl<X: Inner> fmt::Display for Wrapped<X> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0.value(), f)
    }
}

macro_rules! operators {
    ($($op:ident $method:ident $assign_op:ident $assign:ident $inner:path;)*) => {$(
        impl<X: Inner> $op for Wrapped<X> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self { Self($inner(self.0, other.0)) }
        }
        impl<X: Inner> $op<f64> for Wrapped<X> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: f64) -> Self { self.$method(Self::from(other)) }
        }
        impl<X: Inner> $assign_op for Wrapped<X> {
            #[inline(always)]
            fn $assign(&mut self, other: Self) { *self = (*self).$method(other) }
        }
        impl<X: Inner> $assign_op<f64> for Wrapped<X> {
            #[inline(always)]
            fn $assign(&mut self, other: f64) { *self = (*self).$method(other) }
        }
    )*};
}

operators! {
    Add add AddAssign add_assign Inner::plus;
    Sub sub SubAssign sub_assign Inner::minus;
    Mul mul MulAssign mul_assign Inner::times;
    Div div DivAssign div_assign Inner::over;
    Rem rem RemAssign rem_assign Inner::rem;
}

/// Implements a trait whose methods are one line each, and inlines them.
macro_rules! implement {
    ($($name:ident$(<$argument:ty>)? {
        $(type $alias:ident = $aliased:ty;)*
        $(fn $method:ident $parameters:tt $(-> $output:ty)? $body:block)*
    })*) => {$(
        impl<X: Inner> $name$(<$argument>)? for Wrapped<X> {
            $(type $alias = $aliased;)*
            $(#[inline(always)] fn $method $parameters $(-> $output)? $body)*
        }
    )*};
}

implement! {
    Neg {
        type Output = Self;
        fn neg(self) -> Self { Self(-self.0) }
    }
    PartialEq<f64> {
        fn eq(&self, other: &f64) -> bool { *self == Self::from(*other) }
    }
    PartialOrd {
        fn partial_cmp(&self, other: &Self) -> Option<Ordering> { self.0.partial_cmp(&other.0) }
        fn lt(&self, other: &Self) -> bool { self.0.lt(&other.0) }
        fn le(&self, other: &Self) -> bool { self.0.le(&other.0) }
        fn gt(&self, other: &Self) -> bool { other.0.lt(&self.0) }
        fn ge(&self, other: &Self) -> bool { other.0.le(&self.0) }
    }
    PartialOrd<f64> {
        fn partial_cmp(&self, other: &f64) -> Option<Ordering> {
            self.partial_cmp(&Self::from(*other))
        }
    }
    Zero {
        fn zero() -> Self { Self::from(0.0) }
        fn is_zero(&self) -> bool { self.0.is_zero() }
    }
    One {
        fn one() -> Self { Self::from(1.0) }
    }
    Num {
        type FromStrRadixErr = <f64 as Num>::FromStrRadixErr;
        fn from_str_radix(text: &str, radix: u32) -> Result<Self, Self::FromStrRadixErr> {
            f64::from_str_radix(text, radix).map(Self::from)
        }
    }
    Signed {
        fn abs(&self) -> Self { if RealField::is_sign_negative(self) { -*self } else { *self } }
        fn abs_sub(&self, other: &Self) -> Self {
            if *self <= *other { Self::zero() } else { *self - *other }
        }
        fn signum(&self) -> Self { Self(X::constant(Signed::signum(&self.0.value()))) }
        fn is_positive(&self) -> bool { Signed::is_positive(&self.0.value()) }
        fn is_negative(&self) -> bool { Signed::is_negative(&self.0.value()) }
    }
    FromPrimitive {
        fn from_i64(n: i64) -> Option<Self> {
            X::Value::from_i64(n).map(|value| Self(X::constant(value)))
        }
        fn from_u64(n: u64) -> Option<Self> {
            X::Value::from_u64(n).map(|value| Self(X::constant(value)))
        }
        fn from_f64(n: f64) -> Option<Self> { Some(Self::from(n)) }
    }
    SubsetOf<Self> {
        fn to_superset(&self) -> Self { *self }
        fn from_superset_unchecked(element: &Self) -> Self { *element }
        fn is_in_subset(_: &Self) -> bool { true }
    }
    SupersetOf<f64> {
        fn is_in_subset(&self) -> bool { true }
        fn to_subset_unchecked(&self) -> f64 { self.0.value().to_f64() }
        fn from_subset(element: &f64) -> Self { Self::from(*element) }
    }
    SupersetOf<f32> {
        fn is_in_subset(&self) -> bool { true }
        fn to_subset_unchecked(&self) -> f32 { self.0.value().to_f64() as f32 }
        fn from_subset(element: &f32) -> Self { Self(X::constant(nalgebra::convert(*element))) }
    }
    AbsDiffEq {
        type Epsilon = Self;
        fn default_epsilon() -> Self { Self::from(X::Value::EPSILON) }
        fn abs_diff_eq(&self, other: &Self, epsilon: Self) -> bool {
            self.0.note_distance(other.0, epsilon.0);
            self.0.value().abs_diff_eq(&other.0.value(), epsilon.0.value())
        }
    }
    RelativeEq {
        fn default_max_relative() -> Self { Self::default_epsilon() }
        fn relative_eq(&self, other: &Self, epsilon: Self, max_relative: Self) -> bool {
            self.0.note_distance(other.0, epsilon.0);
            self.0.value().relative_eq(&other.0.value(), epsilon.0.value(), max_relative.0.value())
        }
    }
    UlpsEq {
        fn default_max_ulps() -> u32 { X::Value::default_max_ulps() }
        fn ulps_eq(&self, other: &Self, epsilon: Self, max_ulps: u32) -> bool {
            self.0.value().ulps_eq(&other.0.value(), epsilon.0.value(), max_ulps)
        }
    }
    Field {}
}

#[rustfmt::skip]
#[expect(unsafe_code, reason = "the trait declares two methods unsafe; their bodies here are safe")]
impl<X: Inner> SimdValue for Wrapped<X> {
    const LANES: usize = 1;
    type Element = Self;
    type SimdBool = bool;

    fn splat(value: Self) -> Self { value }
    fn extract(&self, _: usize) -> Self { *self }
    unsafe fn extract_unchecked(&self, _: usize) -> Self { *self }
    fn replace(&mut self, _: usize, value: Self) { *self = value }
    unsafe fn replace_unchecked(&mut self, _: usize, value: Self) { *self = value }
    fn select(self, condition: bool, other: Self) -> Self { if condition { self } else { other } }
}

macro_rules! forward_to_inner {
    ($($name:ident)*) => {$(
        #[inline(always)]
        fn $name(self) -> Self {
            Self(Inner::$name(self.0))
        }
    )*};
}

/// Step functions, whose derivative is zero wherever it exists.
macro_rules! steps {
    ($($name:ident)*) => {$(
        #[inline]
        fn $name(self) -> Self {
            Self(X::constant(self.0.value().$name()))
        }
    )*};
}

#[rustfmt::skip]
impl<X: Inner> ComplexField for Wrapped<X> {
    type RealField = Self;

    elementary!(forward_to_inner);
    steps!(floor ceil round trunc signum argument);

    #[inline] fn from_real(value: Self) -> Self { value }
    #[inline] fn real(self) -> Self { self }
    #[inline] fn imaginary(self) -> Self { Self::zero() }
    #[inline] fn conjugate(self) -> Self { self }
    #[inline] fn abs(self) -> Self { Signed::abs(&self) }
    #[inline] fn modulus(self) -> Self { self.abs() }
    #[inline] fn norm1(self) -> Self { self.abs() }
    #[inline] fn modulus_squared(self) -> Self { self * self }
    #[inline] fn to_exp(self) -> (Self, Self) {
        if self >= 0.0 { (self, Self::one()) } else { (-self, -Self::one()) }
    }
    #[inline] fn scale(self, factor: Self) -> Self { self * factor }
    #[inline] fn unscale(self, factor: Self) -> Self { self / factor }
    #[inline] fn fract(self) -> Self { self - self.trunc() }
    #[inline] fn mul_add(self, a: Self, b: Self) -> Self { Self(self.0.mul_add(a.0, b.0)) }
    #[inline] fn log(self, base: Self) -> Self { Self(self.0.log(base.0)) }
    #[inline] fn powc(self, exponent: Self) -> Self { self.powf(exponent) }
    #[inline] fn try_sqrt(self) -> Option<Self> { (self >= 0.0).then(|| self.sqrt()) }
    #[inline(always)] fn hypot(self, other: Self) -> Self { Self(self.0.hypot(other.0)) }
    #[inline(always)] fn powi(self, exponent: i32) -> Self { Self(self.0.powi(exponent)) }
    #[inline(always)] fn powf(self, exponent: Self) -> Self { Self(self.0.powf(exponent.0)) }
    #[inline(always)] fn is_finite(&self) -> bool { self.0.is_finite() }

    #[inline(always)]
    fn sin_cos(self) -> (Self, Self) {
        let (sin, cos) = self.0.sin_cos();
        (Self(sin), Self(cos))
    }
}

macro_rules! constants {
    ($($name:ident $value:ident)*) => {$(
        #[inline]
        fn $name() -> Self {
            Self::from(consts::$value)
        }
    )*};
}

#[rustfmt::skip]
impl<X: Inner> RealField for Wrapped<X> {
    constants! {
        pi PI  two_pi TAU  frac_pi_2 FRAC_PI_2  frac_pi_3 FRAC_PI_3  frac_pi_4 FRAC_PI_4
        frac_pi_6 FRAC_PI_6  frac_pi_8 FRAC_PI_8  frac_1_pi FRAC_1_PI  frac_2_pi FRAC_2_PI
        frac_2_sqrt_pi FRAC_2_SQRT_PI  e E  log2_e LOG2_E  log10_e LOG10_E  ln_2 LN_2  ln_10 LN_10
    }

    #[inline] fn is_sign_positive(&self) -> bool { self.0.value().is_sign_positive() }
    #[inline] fn is_sign_negative(&self) -> bool { self.0.value().is_sign_negative() }
    #[inline] fn copysign(self, sign: Self) -> Self {
        if sign.is_sign_negative() { -self.abs() } else { self.abs() }
    }
    #[inline] fn max(self, other: Self) -> Self {
        if other.plain() > self.plain() || super::is_nan(self.0.value()) { other } else { self }
    }
    #[inline] fn min(self, other: Self) -> Self { -RealField::max(-self, -other) }
    #[inline] fn clamp(self, low: Self, high: Self) -> Self {
        let value = self.plain();
        if value < low.plain() { low } else if value > high.plain() { high } else { self }
    }
    #[inline] fn min_value() -> Option<Self> {
        X::Value::min_value().map(|value| Self(X::constant(value)))
    }
    #[inline] fn max_value() -> Option<Self> {
        X::Value::max_value().map(|value| Self(X::constant(value)))
    }
    #[inline(always)] fn atan2(self, x: Self) -> Self { Self(self.0.atan2(x.0)) }
}

//! The derivative of each elementary function.
//!
//! Every value must equal the plain scalar's, and no intermediate result of a derivative may
//! overflow, underflow or cancel. num-dual supplies each function for which it meets those
//! conditions. For the others it changes the value, or loses a derivative that is in range, as its
//! `tanh` and `powi` do long before the function leaves the range. The test
//! `num_dual_supplies_each_function_that_it_gets_right` checks the two lists.

use core::f64::consts::{LN_2, LOG2_E, LOG10_E};

use nalgebra::{ComplexField, RealField};

use super::dual::Jet;
use super::store::Operation;
use super::wrapped::Inner;
use super::{Float, cutoffs, of_count, sin_cos};

/// Functions of `x` with the value `y`, each by its slope as `(rise, run)`.
macro_rules! slopes {
    ($($name:ident: |$x:pat_param, $y:pat_param| $fraction:expr;)*) => {$(
        #[inline(always)]
        fn $name(self) -> Self {
            let value = T::from_model(self.value().to_model().$name());
            self.chain(value, #[inline(always)] || {
                let ($x, $y) = (self.value(), value);
                $fraction
            })
        }
    )*};
}

/// Functions that num-dual supplies, with the slopes that serve in its absence.
macro_rules! theirs {
    ($($name:ident: |$x:pat_param, $y:pat_param| $fraction:expr;)*) => {$(
        #[cfg(feature = "num-dual")]
        #[inline(always)]
        fn $name(self) -> Self {
            Self(num_dual::DualNum::$name(&self.0))
        }

        #[cfg(not(feature = "num-dual"))]
        slopes!($name: |$x, $y| $fraction;);
    )*};
}

impl<T: Float, const W: usize, const QUICK: bool> Inner for Jet<T, W, QUICK> {
    type Value = T;

    theirs! {
        sin: |x, _| (sin_cos(x).1, T::one());
        cos: |x, _| (-sin_cos(x).0, T::one());
        sinh: |x, _| (x.cosh(), T::one());
        cosh: |x, _| (x.sinh(), T::one());
        ln_1p: |x, _| (T::one(), x + T::one());
    }

    slopes! {
        recip: |x, y| (-y, x);
        cbrt: |_, y| (T::of(1.0 / 3.0), y * y);
        exp: |_, y| (y, T::one());
        exp2: |_, y| (y * T::of(LN_2), T::one());
        exp_m1: |x, _| (x.exp(), T::one());
        ln: |x, _| (T::one(), x);
        log2: |x, _| (T::of(LOG2_E), x);
        log10: |x, _| (T::of(LOG10_E), x);
        tan: |_, y| (y * y + T::one(), T::one());
        asin: |x, _| (T::one(), one_minus_square(x).sqrt());
        atan: |x, _| match x.abs() > T::one() {
            true => (x.recip(), x + x.recip()),
            false => (T::one(), x * x + T::one()),
        };
        tanh: |x, y| match x.abs() > T::one() {
            true => (sech(x).powi(2), T::one()),
            false => (T::one() - y * y, T::one()),
        };
        asinh: |x, _| (T::one(), hypot(x, T::one()));
        acosh: |x, _| (T::one(), (x - T::one()).sqrt() * (x + T::one()).sqrt());
        atanh: |x, _| (T::one(), one_minus_square(x));
        sinc: |x, y| match x.abs() < T::of(0.5) {
            true => (-x * cardinal_series(-x * x), T::one()),
            false => (sin_cos(x).1 - y, x),
        };
        sinhc: |x, y| match x.abs() < T::of(0.5) {
            true => (x * cardinal_series(x * x), T::one()),
            false => (x.cosh() - y, x),
        };
    }

    #[inline(always)]
    fn constant(value: T) -> Self {
        Self::new(value, None)
    }

    #[inline(always)]
    fn value(self) -> T {
        Jet::value(self)
    }

    #[inline]
    fn is_finite(self) -> bool {
        // A quick number's NaN derivatives must not show here, or the model would take another
        // branch.
        let partials = self.partials().filter(|_| !QUICK);
        self.value().is_finite() && partials.is_none_or(|all| all.iter().all(T::is_finite))
    }

    #[inline(always)]
    fn is_zero(self) -> bool {
        let is_zero = self.value().bare() == 0.0;
        // Callers use this test to skip a term, as `axpy` does. That loses nothing if the
        // derivatives are zero too.
        if is_zero && self.rate() != 0.0 {
            cutoffs::inside::<T, QUICK>(|| self.rate());
        }
        is_zero
    }

    #[inline(always)]
    fn note_distance(self, other: Self, tolerance: Self) {
        self.minus(other).note_order(tolerance);
    }

    #[inline(always)]
    fn sqrt(self) -> Self {
        let y = self.value().sqrt();
        self.root(
            self.value(),
            y,
            #[inline(always)]
            || (T::of(0.5), y),
        )
    }

    #[inline(always)]
    fn acos(self) -> Self {
        let (x, y) = (self.value(), self.value().acos());
        if self.varies() && cutoffs::cosine::<T, QUICK>(x.bare(), || self.rate()) {
            return self.map(y, |_| T::zero());
        }
        self.chain(
            y,
            #[inline(always)]
            || (-T::one(), one_minus_square(x).sqrt()),
        )
    }

    #[inline(always)]
    fn plus(self, other: Self) -> Self {
        Self::sum(self.value() + other.value(), self, other)
    }

    #[inline(always)]
    fn minus(self, other: Self) -> Self {
        Self::arithmetic(
            self.value() - other.value(),
            Operation::Difference,
            (self, |d| d),
            (other, |d: T| -d),
        )
    }

    #[inline(always)]
    fn times(self, other: Self) -> Self {
        let (x, y) = (self.value(), other.value());
        Self::arithmetic(x * y, Operation::Product, (self, |d| d * y), (other, |d| d * x))
    }

    #[inline]
    fn mul_add(self, factor: Self, term: Self) -> Self {
        Self::sum(
            T::from_model(
                self.value().to_model().mul_add(factor.value().to_model(), term.value().to_model()),
            ),
            self.times(factor),
            term,
        )
    }

    #[inline(always)]
    fn over(self, other: Self) -> Self {
        let (y, b) = (self.value() / other.value(), other.value());
        Self::sum(y, self.chain(y, || (T::one(), b)), other.chain(y, || (-y, b)))
    }

    #[inline]
    fn rem(self, divisor: Self) -> Self {
        let y = self.value() % divisor.value();
        // `a / b` itself may round up to the next whole number.
        let count = || ((self.value() - y) / divisor.value()).round();
        Self::sum(y, self, divisor.chain(y, || (-count(), T::one())))
    }

    #[inline(always)]
    fn hypot(self, other: Self) -> Self {
        let y = hypot(self.value(), other.value());
        let by = |side: Self| side.root(y, y, || (side.value() / y, T::one()));
        Self::sum(y, by(self), by(other))
    }

    #[inline(always)]
    fn atan2(self, x: Self) -> Self {
        let angle = self.value().atan2(x.value());
        let (mut up, mut along) = (self.value(), x.value());
        let squares = (up * up + along * along).bare();
        if !(squares >= T::MIN_POSITIVE / T::EPSILON
            && squares < T::EPSILON / T::MIN_POSITIVE
            && T::NATIVE)
        {
            // Dividing by the longer side first keeps the squares in range.
            let longer = T::from_bare(up.bare().abs().max(along.bare().abs()));
            (up, along) = (up / longer, along / longer);
        }
        let run = up * self.value() + along * x.value();
        Self::sum(angle, self.chain(angle, || (along, run)), x.chain(angle, || (-up, run)))
    }

    #[inline]
    fn log(self, base: Self) -> Self {
        let (x, b) = (self.value(), base.value());
        let y = x.log(b);
        Self::sum(y, self.chain(y, || (b.ln().recip(), x)), base.chain(y, || (-y / b.ln(), b)))
    }

    #[inline(always)]
    fn powi(self, exponent: i32) -> Self {
        let (x, size) = (self.value(), of_count::<T>(exponent.unsigned_abs() as usize));
        let y = x.powi(exponent);
        match exponent {
            0 => Self::constant(y),
            1 => self,
            2 => self.times(self),
            3.. => self.chain(y, || (size * x.powi(exponent - 1), T::one())),
            ..0 => self.chain(y, || (-size * y, x)),
        }
    }

    #[inline]
    fn powf(self, exponent: Self) -> Self {
        let (x, p, y) = (self.value(), exponent.value(), self.value().powf(exponent.value()));
        let by_base = match p.bare() {
            power if power == 0.0 && p.is_constant() => Self::constant(y),
            power if power == 0.5 => self.root(x, y, || (p * x.powf(p - T::one()), T::one())),
            // From here up `p - 1` is exact.
            power if power > 0.5 => self.chain(y, || (p * x.powf(p - T::one()), T::one())),
            _ => self.chain(y, || (p * y, x)),
        };
        let by_exponent = || (if y.is_zero() { T::zero() } else { y * x.ln() }, T::one());
        Self::sum(y, by_base, exponent.chain(y, by_exponent))
    }

    #[cfg(feature = "num-dual")]
    #[inline(always)]
    fn sin_cos(self) -> (Self, Self) {
        let (sin, cos) = num_dual::DualNum::sin_cos(&self.0);
        (Self(sin), Self(cos))
    }

    #[cfg(not(feature = "num-dual"))]
    #[inline(always)]
    fn sin_cos(self) -> (Self, Self) {
        let (sin, cos) = sin_cos(self.value());
        (self.map(sin, |d| d * cos), self.map(cos, |d| d * -sin))
    }
}

/// `√(a² + b²)`, as a model computes it.
#[inline(always)]
fn hypot<T: Float>(a: T, b: T) -> T {
    T::from_model(a.to_model().hypot(b.to_model()))
}

/// `1 - x²`, with all its digits near `±1`, and those of its derivative near zero.
#[inline]
fn one_minus_square<T: Float>(x: T) -> T {
    if x.abs() < T::of(0.5) { T::one() - x * x } else { (T::one() - x) * (T::one() + x) }
}

/// `1 / cosh x`, with no overflow.
#[inline]
fn sech<T: Float>(x: T) -> T {
    let fade = (-x.abs()).exp();
    (fade + fade) / (fade * fade + T::one())
}

/// `Σ 2k uᵏ⁻¹ / (2k + 1)!` from `k = 1`, for `|u| < ¼`. It is the slope of `sinh(x) / x` over `x`
/// at `u = x²`, and of `sin(x) / x` over `-x` at `u = -x²`, where the quotient rule cancels.
#[inline(always)]
fn cardinal_series<T: Float>(u: T) -> T {
    let ratios = [180.0, 130.0, 88.0, 54.0, 28.0, 10.0];
    let sum = ratios.iter().fold(T::one(), |sum, ratio| T::one() + sum * (u * T::of(1.0 / ratio)));
    sum * T::of(1.0 / 3.0)
}

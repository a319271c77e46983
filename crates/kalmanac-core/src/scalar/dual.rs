//! num-dual's numbers, mended.
//!
//! num-dual 0.16 differentiates `atan2(y, x)` as `atan(y / x)`, which is NaN on the y axis; its
//! `powf` is NaN at zero for exponents below three; `%` and the rounding functions panic. The
//! replacements are here and in [`Wrapped`]. They recurse, so they hold for nested duals too.

use nalgebra::{ComplexField, Const, RealField, SVector, U1};
use num_dual::{Derivative, DualNum, DualSVec};
use num_traits::Zero;

use super::Float;
use super::wrapped::{Inner, Wrapped, elementary};

/// A `T` with `W` partial derivatives. It is a [`Float`] itself, so filters can run on it.
pub type Dual<T, const W: usize> = Wrapped<DualSVec<<T as Float>::Raw, W>>;

/// A float or a dual number, as num-dual knows it.
pub trait Raw: DualNum + Copy + Send + Sync {
    /// The float underneath.
    type Base: Float;

    fn lift(value: Self::Base) -> Self;
    fn base(self) -> Self::Base;
    fn finite(self) -> bool;
    fn is_constant(self) -> bool;
    fn remainder(self, divisor: Self) -> Self;
    fn length(self, other: Self) -> Self;
    fn angle(self, x: Self) -> Self;
    fn power(self, exponent: Self) -> Self;
}

macro_rules! raw_float {
    ($($float:ty)*) => {$(
        impl Raw for $float {
            type Base = Self;
            #[inline(always)] fn lift(value: Self) -> Self { value }
            #[inline(always)] fn base(self) -> Self { self }
            #[inline(always)] fn finite(self) -> bool { self.is_finite() }
            #[inline(always)] fn is_constant(self) -> bool { true }
            #[inline(always)] fn remainder(self, divisor: Self) -> Self { self % divisor }
            #[inline(always)] fn length(self, other: Self) -> Self { ComplexField::hypot(self, other) }
            #[inline(always)] fn angle(self, x: Self) -> Self { RealField::atan2(self, x) }
            #[inline(always)] fn power(self, exponent: Self) -> Self { ComplexField::powf(self, exponent) }
        }
    )*};
}

raw_float!(f32 f64);

/// The chain rule for a function of two arguments, given its value and both partial derivatives.
#[inline(always)]
fn chain<R: Raw, const W: usize>(
    value: R,
    (a, by_a): (DualSVec<R, W>, R),
    (b, by_b): (DualSVec<R, W>, R),
) -> DualSVec<R, W> {
    combine(value, (a, |da| da * by_a), (b, |db| db * by_b))
}

/// `value`, with the sum of each argument's contribution to each partial derivative. num-dual's own
/// operators do the same, in calls that are not inlined across crates.
#[inline(always)]
fn combine<R: Raw, const W: usize>(
    value: R,
    (a, from_a): (DualSVec<R, W>, impl Fn(R) -> R),
    (b, from_b): (DualSVec<R, W>, impl Fn(R) -> R),
) -> DualSVec<R, W> {
    let mut sum = SVector::<R, W>::from([R::zero(); W]);
    match (&a.eps.0, &b.eps.0) {
        (Some(da), Some(db)) => (0..W).for_each(|i| sum[i] = from_a(da[i]) + from_b(db[i])),
        (Some(da), None) => (0..W).for_each(|i| sum[i] = from_a(da[i])),
        (None, Some(db)) => (0..W).for_each(|i| sum[i] = from_b(db[i])),
        (None, None) => return DualSVec::from_re(value),
    }
    DualSVec::new(value, Derivative::some(sum))
}

impl<R: Raw, const W: usize> Raw for DualSVec<R, W> {
    type Base = R::Base;

    #[inline(always)]
    fn lift(value: R::Base) -> Self {
        Self::from_re(R::lift(value))
    }

    #[inline(always)]
    fn base(self) -> R::Base {
        self.re.base()
    }

    #[inline]
    fn finite(self) -> bool {
        self.re.finite() && self.eps.0.is_none_or(|eps| eps.as_slice().iter().all(|x| x.finite()))
    }

    #[inline(always)]
    fn is_constant(self) -> bool {
        self.re.is_constant() && self.eps.0.is_none()
    }

    #[inline]
    fn remainder(self, divisor: Self) -> Self {
        let quotient = R::lift((self.base() / divisor.base()).trunc());
        chain(self.re.remainder(divisor.re), (self, R::one()), (divisor, -quotient))
    }

    #[inline(always)]
    fn length(self, other: Self) -> Self {
        let length = self.re.length(other.re);
        chain(length, (self, self.re / length), (other, other.re / length))
    }

    #[inline(always)]
    fn angle(self, x: Self) -> Self {
        // Dividing by the longer side first keeps the squares in range.
        let longer = R::lift(self.base().abs().max(x.base().abs()));
        let (rise, run) = (self.re / longer, x.re / longer);
        let scale = (rise * self.re + run * x.re).recip();
        chain(self.re.angle(x.re), (self, run * scale), (x, -rise * scale))
    }

    #[inline]
    fn power(self, exponent: Self) -> Self {
        if exponent.is_constant() && exponent.base().is_zero() {
            return Self::lift(super::Number::of(1.0));
        }
        let value = self.re.power(exponent.re);
        let by_base = exponent.re * self.re.power(exponent.re - R::one());
        let flat = exponent.eps.0.is_none() || value.base().is_zero();
        let by_exponent = if flat { R::zero() } else { value * self.re.ln() };
        chain(value, (self, by_base), (exponent, by_exponent))
    }
}

macro_rules! forward_to_num_dual {
    ($($name:ident)*) => { $(#[inline(always)] fn $name(self) -> Self { DualNum::$name(&self) })* };
}

#[rustfmt::skip]
impl<R: Raw, const W: usize> Inner for DualSVec<R, W> {
    type Value = R::Base;

    #[inline(always)] fn constant(value: R::Base) -> Self { Self::lift(value) }
    #[inline(always)] fn value(self) -> R::Base { self.base() }
    #[inline(always)] fn is_finite(self) -> bool { self.finite() }
    #[inline(always)] fn plus(self, other: Self) -> Self { combine(self.re + other.re, (self, |d| d), (other, |d| d)) }
    #[inline(always)] fn minus(self, other: Self) -> Self { combine(self.re - other.re, (self, |d| d), (other, |d: R| -d)) }
    #[inline(always)] fn times(self, other: Self) -> Self { chain(self.re * other.re, (self, other.re), (other, self.re)) }
    #[inline(always)] fn over(self, other: Self) -> Self {
        let (quotient, inverse) = (self.re / other.re, other.re.recip());
        chain(quotient, (self, inverse), (other, -quotient * inverse))
    }
    #[inline(always)] fn rem(self, divisor: Self) -> Self { self.remainder(divisor) }
    #[inline(always)] fn hypot(self, other: Self) -> Self { self.length(other) }
    #[inline(always)] fn atan2(self, x: Self) -> Self { self.angle(x) }
    #[inline(always)] fn powi(self, exponent: i32) -> Self { DualNum::powi(&self, exponent) }
    #[inline(always)] fn powf(self, exponent: Self) -> Self { self.power(exponent) }
    #[inline(always)] fn sin_cos(self) -> (Self, Self) { DualNum::sin_cos(&self) }
    elementary!(forward_to_num_dual);
}

impl<R: Raw, const W: usize> Wrapped<DualSVec<R, W>> {
    /// A constant.
    #[inline(always)]
    pub fn constant<T: Float<Raw = R>>(value: T) -> Self {
        Self(DualSVec::from_re(value.to_raw()))
    }

    /// A number with the partial derivatives `partial(0)`, `partial(1)`, ….
    #[inline(always)]
    pub fn seeded<T: Float<Raw = R>>(value: T, partial: impl Fn(usize) -> T) -> Self {
        let partials = SVector::from(core::array::from_fn::<R, W, _>(|i| partial(i).to_raw()));
        Self(DualSVec::new(value.to_raw(), Derivative::<R, Const<W>, U1>::some(partials)))
    }

    /// The number without its derivatives.
    #[inline(always)]
    pub fn primal<T: Float<Raw = R>>(self) -> T {
        T::from_raw(self.0.re)
    }

    /// One partial derivative.
    #[inline(always)]
    pub fn partial<T: Float<Raw = R>>(&self, index: usize) -> T {
        self.0.eps.0.as_ref().map_or(T::zero(), |partials| T::from_raw(partials[index]))
    }
}

#[rustfmt::skip]
impl<R: Raw, const W: usize> Float for Wrapped<DualSVec<R, W>> {
    const EPSILON: f64 = R::Base::EPSILON;
    const MIN_POSITIVE: f64 = R::Base::MIN_POSITIVE;
    type Model = Self;
    type Raw = DualSVec<R, W>;

    #[inline] fn to_f64(self) -> f64 { self.0.base().to_f64() }
    #[inline] fn to_model(self) -> Self { self }
    #[inline] fn from_model(value: Self) -> Self { value }
    #[inline] fn to_raw(self) -> Self::Raw { self.0 }
    #[inline] fn from_raw(raw: Self::Raw) -> Self { Self(raw) }
}

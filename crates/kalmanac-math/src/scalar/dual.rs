//! Dual numbers, and the chain rule on them. A dual number is a [`Float`], so duals nest.

use core::cmp::Ordering;
use core::ops::Neg;

use nalgebra::{ComplexField, RealField};

use super::store::{self, Operation, Store};
use super::wrapped::Wrapped;
use super::{Arithmetic, Float, Number, cutoffs};

/// A `T` with `W` partial derivatives. It is a [`Float`] itself, so filters can run on it.
///
/// A `QUICK` one is for a step that is run again if it fails. It gives NaN at once where a
/// derivative is out of range. With no rare branch in the way, the compiler can propagate the
/// constant zeros and ones of the seeds.
pub type Dual<T, const W: usize, const QUICK: bool = false> = Wrapped<Jet<T, W, QUICK>>;

/// A value and its partial derivatives. A constant has none, and costs no work on them.
#[derive(Clone, Copy, Debug)]
pub struct Jet<T: Float, const W: usize, const QUICK: bool>(pub(super) Store<T, W>);

impl<T: Float, const W: usize, const QUICK: bool> Jet<T, W, QUICK> {
    #[inline(always)]
    pub(super) fn new(value: T, partials: Option<[T; W]>) -> Self {
        Self(store::new(value, partials))
    }

    #[inline(always)]
    pub(super) fn value(self) -> T {
        store::value::<T, W>(&self.0)
    }

    #[inline(always)]
    pub(super) fn partials(self) -> Option<[T; W]> {
        let (stored, mut partials) = (store::partials::<T, W>(&self.0)?, [T::zero(); W]);
        for i in 0..W {
            partials[i] = stored(i);
        }
        Some(partials)
    }

    /// The `operation` on `a` and `b`, which has this `value`. `from_a` and `from_b` serve where
    /// only that argument varies.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn arithmetic(
        value: T,
        operation: Operation,
        (a, from_a): (Self, impl Fn(T) -> T),
        (b, from_b): (Self, impl Fn(T) -> T),
    ) -> Self {
        let mut partials = [T::zero(); W];
        match (store::partials::<T, W>(&a.0), store::partials::<T, W>(&b.0)) {
            (Some(da), Some(db)) => {
                for i in 0..W {
                    partials[i] =
                        store::derivative(operation, (a.value(), da(i)), (b.value(), db(i)));
                }
            }
            (Some(da), None) => {
                for i in 0..W {
                    partials[i] = from_a(da(i));
                }
            }
            (None, Some(db)) => {
                for i in 0..W {
                    partials[i] = from_b(db(i));
                }
            }
            (None, None) => return Self::new(value, None),
        }
        Self::new(value, Some(partials))
    }

    /// `value`, with the sum of the partial derivatives of `a` and `b`.
    #[inline(always)]
    pub(super) fn sum(value: T, a: Self, b: Self) -> Self {
        Self::arithmetic(value, Operation::Sum, (a, |d| d), (b, |d| d))
    }

    /// `value`, with `each` of this number's partial derivatives.
    #[inline(always)]
    pub(super) fn map(self, value: T, each: impl Fn(T) -> T) -> Self {
        let Some(mut partials) = self.partials() else { return Self::new(value, None) };
        for i in 0..W {
            partials[i] = each(partials[i]);
        }
        Self::new(value, Some(partials))
    }

    /// The chain rule for a function of this number that has `value`, and the slope `rise / run`.
    ///
    /// The slope comes as a fraction because it may leave the range while its product with a
    /// partial derivative does not: in `f32`, that of `1 / r³` by `r³` does at `r = 10⁸`.
    #[inline(always)]
    pub(super) fn chain(self, value: T, fraction: impl FnOnce() -> (T, T)) -> Self {
        let Some(partials) = self.partials() else { return Self::new(value, None) };
        let (rise, run) = fraction();
        let slope = rise * run.recip();
        let level = || is_zero(rise) && is_zero(slope) && self.value().bare().is_finite();
        if QUICK {
            let slope = if is_normal(slope) || level() { slope } else { out_of_range() };
            return self.map(value, |d| d * slope);
        }
        if is_normal(slope) || level() {
            return self.map(value, |d| d * slope);
        }
        let varies = partials.iter().any(|&d| !is_zero(d));
        let saturated = self.value().bare().abs() == f64::INFINITY && value.bare().is_finite();
        self.map(value, |d| extreme_partial(d, rise, run, varies, saturated))
    }

    /// The chain rule for a root of `argument`, which has no slope at zero.
    #[inline(always)]
    pub(super) fn root(self, argument: T, value: T, fraction: impl FnOnce() -> (T, T)) -> Self {
        if !QUICK && self.varies() && cutoffs::root::<T>(argument.bare(), || self.rate()) {
            return self.map(value, |_| T::zero());
        }
        self.chain(value, fraction)
    }

    /// Whether it was computed from an input, even if its derivatives are zero here.
    #[inline(always)]
    pub(super) fn varies(&self) -> bool {
        store::partials::<T, W>(&self.0).is_some()
    }

    /// The sum of the sizes of its derivatives, with the sign of the first.
    #[inline(always)]
    pub(super) fn rate(self) -> T::Bare {
        let (zero, Some(all)) = (T::Bare::of(0.0), self.partials()) else {
            return T::Bare::of(0.0);
        };
        let size = all.iter().fold(zero, |sum, d| sum + d.bare().abs());
        all.first().map_or(zero, |first| size.copysign(first.bare()))
    }

    /// Notes an inequality between this number and `bound`, if this number varies and `bound` does
    /// not.
    #[inline(always)]
    pub(super) fn note_order(self, bound: Self) {
        if self.varies() && !bound.varies() {
            let (value, bound) = (self.value().bare(), bound.value().bare());
            cutoffs::ordered::<T, QUICK>(
                value,
                bound,
                #[inline(always)]
                || self.rate(),
            );
        }
    }
}

/// Tests the plain value for zero, so that a nested dual number does not note the test as a
/// cut-off.
#[inline(always)]
fn is_zero<T: Float>(number: T) -> bool {
    number.bare() == 0.0
}

#[inline(always)]
fn is_normal<T: Float>(number: T) -> bool {
    number.bare().abs() >= T::MIN_POSITIVE && number.bare().abs() < f64::INFINITY
}

/// NaN, behind a real branch, so that using a slope need not wait for the test of its range.
#[inline(always)]
fn out_of_range<T: Float>() -> T {
    crate::kernel::seldom();
    core::hint::black_box(T::of(f64::NAN))
}

/// `d rise / run`, where the slope is out of range.
#[cold]
#[inline(never)]
fn extreme_partial<T: Float>(d: T, rise: T, run: T, varies: bool, saturated: bool) -> T {
    if varies && is_zero(d) && d.is_constant() {
        // The argument does not depend on this input, so an infinite slope is due to another input.
        // If all its partials are zero, `0 ∞` stays NaN: `∛(x³)` and `∛(x⁴)` look alike at zero.
        T::zero()
    } else if saturated && !super::is_nan(d) {
        // The argument overflowed and the function has levelled off, as in `1 / (1 + eˣ)`.
        T::zero()
    } else if is_zero(run) {
        // A pole, which must not pass for an overflow: `1 / (1 / x)` is not level at zero.
        T::of(f64::NAN)
    } else if is_normal(rise / run) {
        d * (rise / run)
    } else {
        d / run * rise
    }
}

impl<T: Float, const W: usize, const QUICK: bool> Neg for Jet<T, W, QUICK> {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        self.map(-self.value(), |d| -d)
    }
}

impl<T: Float, const W: usize, const QUICK: bool> PartialEq for Jet<T, W, QUICK> {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        let equal = self.value().bare() == other.value().bare();
        if equal && self.varies() != other.varies() {
            cutoffs::inside::<T, QUICK>(|| self.rate() + other.rate());
        }
        equal
    }
}

impl<T: Float, const W: usize, const QUICK: bool> PartialOrd for Jet<T, W, QUICK> {
    #[inline(always)]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.note_order(*other);
        other.note_order(*self);
        self.value().bare().partial_cmp(&other.value().bare())
    }

    #[inline(always)]
    fn lt(&self, other: &Self) -> bool {
        self.partial_cmp(other) == Some(Ordering::Less)
    }

    #[inline(always)]
    fn le(&self, other: &Self) -> bool {
        self.partial_cmp(other).is_some_and(Ordering::is_le)
    }
}

impl<T: Float, const W: usize, const QUICK: bool> Dual<T, W, QUICK> {
    /// A constant.
    #[inline(always)]
    pub fn constant(value: T) -> Self {
        Self(Jet::new(value, None))
    }

    /// A number with the partial derivatives `partial(0)`, `partial(1)`, ….
    #[inline(always)]
    pub fn seeded(value: T, partial: impl Fn(usize) -> T) -> Self {
        Self(Jet::new(value, Some(core::array::from_fn(partial))))
    }

    /// The number without its derivatives.
    #[inline(always)]
    pub fn primal(self) -> T {
        self.0.value()
    }

    /// These derivatives on another number.
    #[inline(always)]
    pub fn with_primal(self, value: T) -> Self {
        Self(Jet::new(value, self.0.partials()))
    }

    /// The partial derivatives.
    #[inline(always)]
    pub fn partials(&self) -> [T; W] {
        self.0.partials().unwrap_or([T::zero(); W])
    }

    /// One partial derivative.
    #[inline(always)]
    pub fn partial<U: From<T>>(&self, index: usize) -> U {
        self.0.partials().as_ref().map_or(T::zero(), |partials| partials[index]).into()
    }
}

#[rustfmt::skip]
impl<T: Float, const W: usize, const QUICK: bool> Arithmetic for Dual<T, W, QUICK> {
    const EPSILON: f64 = T::EPSILON;
    const MIN_POSITIVE: f64 = T::MIN_POSITIVE;
    type Model = Self;
    type Bare = T::Bare;
    #[cfg(feature = "num-dual")]
    type Raw = Store<T, W>;

    #[inline] fn to_model(self) -> Self { self }
    #[inline] fn from_model(value: Self) -> Self { value }
    #[inline(always)] fn bare(self) -> T::Bare { self.0.value().bare() }
    #[inline(always)] fn from_bare(value: T::Bare) -> Self { Self::constant(T::from_bare(value)) }
    #[cfg(feature = "num-dual")]
    #[inline(always)] fn to_raw(self) -> Self::Raw { self.0.0 }
    #[cfg(feature = "num-dual")]
    #[inline(always)] fn from_raw(raw: Self::Raw) -> Self { Self(Jet(raw)) }

    const PLANES: usize = if T::NATIVE && size_of::<T>() == size_of::<f64>() { 1 + W } else { 0 };

    #[inline(always)]
    fn split(self, mut each: impl FnMut(usize, f64)) -> bool {
        each(0, self.to_f64());
        let partials = self.partials();
        for j in 0..W {
            each(j + 1, partials[j].to_f64());
        }
        self.0.varies()
    }

    #[inline(always)]
    fn joined(varies: bool, plane: impl Fn(usize) -> f64) -> Self {
        let mut partials = [T::zero(); W];
        for j in 0..W {
            partials[j] = T::of(plane(j + 1));
        }
        Self(Jet::new(T::of(plane(0)), varies.then_some(partials)))
    }

    #[inline]
    fn is_constant(self) -> bool {
        let vanishes = |d: &T| is_zero(*d) && d.is_constant();
        self.0.value().is_constant() && self.0.partials().is_none_or(|all| all.iter().all(vanishes))
    }
}

impl<T: Float, const W: usize, const QUICK: bool> Float for Dual<T, W, QUICK> {
    #[inline(always)]
    fn to_f64(self) -> f64 {
        self.0.value().to_f64()
    }
}

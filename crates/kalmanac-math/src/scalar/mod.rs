//! Number types: those that filters compute in, and those that models are evaluated on.

#[cfg(feature = "autodiff")]
pub mod cutoffs;
#[cfg(feature = "autodiff")]
mod dual;
#[cfg(feature = "autodiff")]
mod notes;
#[cfg(feature = "autodiff")]
mod rules;
pub mod setting;
mod single;
#[cfg(feature = "autodiff")]
mod store;
mod wrapped;

use core::any::Any;
use core::ops::{Add, AddAssign, Div, DivAssign, Mul, MulAssign, Rem, Sub, SubAssign};

use nalgebra::RealField;

use crate::kernel::{COMPACT, Vectorize};
#[cfg(feature = "autodiff")]
pub use dual::Dual;
pub use wrapped::Wrapped;

/// Any real number that nalgebra can compute with. Every [`Float`] and every [`Real`] is one.
pub trait Number: RealField + Copy {
    /// Converts an `f64` constant to the nearest value of this type.
    #[inline(always)]
    fn of(constant: f64) -> Self {
        match as_single(Self::zero()) {
            Some(_) => nalgebra::convert(single::narrow(constant)),
            None => nalgebra::convert(constant),
        }
    }
}

/// `number` as an `f32`, if it is one and the target has no operating system. There it must not go
/// through `f64`, which may be done in software.
#[inline(always)]
pub(crate) fn as_single<S: Number>(number: S) -> Option<f32> {
    if const { COMPACT && size_of::<S>() == size_of::<f32>() } {
        let number: &dyn Any = &number;
        return number
            .downcast_ref()
            .copied()
            .or(number.downcast_ref::<Wrapped<f32>>().map(|it| it.0));
    }
    None
}

/// The sine and the cosine. Unlike the method, it does not compute an `f32` in `f64` on a
/// microcontroller.
#[inline(always)]
pub fn sin_cos<S: Number>(angle: S) -> (S, S) {
    match as_single(angle).map(single::sin_cos) {
        Some((sin, cos)) => (nalgebra::convert(sin), nalgebra::convert(cos)),
        None => angle.sin_cos(),
    }
}

/// Whether the value of `number` is NaN.
#[inline(always)]
pub fn is_nan<T: Float>(number: T) -> bool {
    number.bare().partial_cmp(&number.bare()).is_none()
}

/// Converts a count to a scalar. Unlike a cast to `f64`, it links no software floating-point
/// routine on a microcontroller.
#[inline(always)]
pub fn of_count<S: Number>(count: usize) -> S {
    if const { !COMPACT } {
        return S::of(count as f64);
    }
    // Each part is exact.
    let [high, low] =
        [count & !0xfff, count & 0xfff].map(|part| nalgebra::convert::<_, S>(part as f32));
    high + low
}

impl<T: RealField + Copy> Number for T {}

/// The scalar type of a generic model, such as a `Differentiable` one, which is written once and
/// evaluated on both plain and dual numbers.
///
/// It has the methods of nalgebra's `RealField`, and mixes with `f64` on the right of an operator
/// or a comparison: `x * 0.5`, `x + self.dt`, `x > 0.0`. `S::of(0.5)` makes a constant, and
/// `matrix.cast::<S>()` a constant matrix. Constants are `f64` whatever the filter's scalar is,
/// and are rounded to it before use.
pub trait Real:
    Number
    + From<f64>
    + PartialOrd<f64>
    + Add<f64, Output = Self>
    + Sub<f64, Output = Self>
    + Mul<f64, Output = Self>
    + Div<f64, Output = Self>
    + Rem<f64, Output = Self>
    + AddAssign<f64>
    + SubAssign<f64>
    + MulAssign<f64>
    + DivAssign<f64>
    + sealed::Sealed
{
}

impl Real for f64 {}

/// The scalar type of a filter: `f32`, `f64`, or a dual number during a parameter fit. The trait is
/// sealed.
///
/// Generic code writes each constant as [`T::of(0.5)`](Number::of).
#[diagnostic::on_unimplemented(message = "filters compute in `f32` or `f64`, not `{Self}`")]
pub trait Float: Number + Arithmetic {
    /// Converts the value to an `f64`. In a fit this drops the derivatives, so do not use it inside
    /// a model.
    ///
    /// On a target with no operating system, it converts an `f32` by its bits, because a cast would
    /// link a software routine.
    fn to_f64(self) -> f64;
}

/// What the library itself needs of a [`Float`]. It is internal.
pub trait Arithmetic: Vectorize + sealed::Sealed {
    /// The distance from 1 to the next number.
    const EPSILON: f64;

    /// The smallest number with full precision.
    const MIN_POSITIVE: f64;

    /// This number as models see it.
    type Model: Real;

    /// Converts it to the scalar of a model.
    fn to_model(self) -> Self::Model;

    /// Converts the scalar of a model to it.
    fn from_model(value: Self::Model) -> Self;

    /// The plain number of the same precision, which mixes with constants.
    type Bare: Real;

    /// Its value with no derivatives, in its own precision.
    fn bare(self) -> Self::Bare;

    /// That value as a constant.
    fn from_bare(value: Self::Bare) -> Self;

    /// This number as num-dual knows it.
    #[cfg(feature = "num-dual")]
    type Raw: num_dual::DualNum + Copy + Send + Sync;

    /// Converts it to num-dual's number.
    #[cfg(feature = "num-dual")]
    fn to_raw(self) -> Self::Raw;

    /// Converts num-dual's number to it.
    #[cfg(feature = "num-dual")]
    fn from_raw(raw: Self::Raw) -> Self;

    /// For a dual number of `f64`, the number of `f64` that it holds: its value and its
    /// derivatives. It is zero for any other type.
    const PLANES: usize = 0;

    /// Calls `each(index, number)` on the value and then on each derivative. Returns whether the
    /// number carries derivatives.
    #[inline(always)]
    fn split(self, _each: impl FnMut(usize, f64)) -> bool {
        false
    }

    /// Builds a number from the value `plane(0)` and, if it `varies`, the derivatives `plane(1)`
    /// onwards.
    #[inline(always)]
    fn joined(_varies: bool, plane: impl Fn(usize) -> f64) -> Self {
        Self::of(plane(0))
    }

    /// Whether every derivative that this number carries is zero.
    #[inline(always)]
    fn is_constant(self) -> bool {
        true
    }
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for f32 {}
    impl Sealed for f64 {}
    impl<X> Sealed for super::Wrapped<X> {}
}

macro_rules! float {
    ($float:ty, $model:ty, |$a:ident| $to_model:expr, |$b:ident| $from_model:expr) => {
        impl Float for $float {
            #[inline(always)]
            fn to_f64(self) -> f64 {
                as_single(self).map_or(self.into(), single::widen)
            }
        }

        impl Arithmetic for $float {
            const EPSILON: f64 = <$float>::EPSILON as f64;
            const MIN_POSITIVE: f64 = <$float>::MIN_POSITIVE as f64;
            type Model = $model;
            type Bare = $model;
            #[cfg(feature = "num-dual")]
            type Raw = Self;

            #[cfg(feature = "num-dual")]
            #[inline(always)]
            fn to_raw(self) -> Self {
                self
            }

            #[cfg(feature = "num-dual")]
            #[inline(always)]
            fn from_raw(raw: Self) -> Self {
                raw
            }

            #[inline(always)]
            fn bare(self) -> $model {
                self.to_model()
            }

            #[inline(always)]
            fn from_bare(value: $model) -> Self {
                Self::from_model(value)
            }

            #[inline(always)]
            fn to_model(self) -> $model {
                let $a = self;
                $to_model
            }

            #[inline(always)]
            fn from_model($b: $model) -> Self {
                $from_model
            }
        }
    };
}

float!(f32, Wrapped<f32>, |x| Wrapped(x), |x| x.0);
float!(f64, f64, |x| x, |x| x);

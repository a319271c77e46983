//! Readings, whole, partly missing or absent.

use kalmanac_math::kernel::{self, Isa, Mask};
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::scalar::is_nan;
use kalmanac_math::{Float, Size};
use nalgebra::{Const, Dim, U1};

use crate::check;
use crate::error::{Error, Failure, OUTPUT, READING};
use crate::space::{Angles, Point, Space, check_finite, clear_unread};

/// A measurement from a sensor with outputs in `Y`, in any of the types that an update accepts.
///
/// | Type | Meaning |
/// | --- | --- |
/// | a vector, an array, a slice, a `Vec`, a point of a manifold | every component was read |
/// | `f32` or `f64` | the one component was read |
/// | an array, slice or `Vec` of `Option`s | `None` is a missing component |
/// | `Option` of any of these | `None` is a missing reading |
/// | [`NanAsMissing`] of any of these | NaN is a missing component |
///
/// Elsewhere NaN is an error. The trait's method is internal.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a reading for this sensor",
    label = "expected a reading in `{T}` of size `{Y}`",
    note = "give a vector or an array with one value for each output, using `Option` for gaps"
)]
#[doc(alias("measurement", "observation"))]
pub trait Reading<T: Float, Y: Space> {
    /// The values and which of them are there. They may still be NaN.
    #[doc(hidden)]
    fn observation(&self, size: Y::Dim) -> Result<Observation<T, Y>, Error>;
}

/// Wraps a reading so that NaN marks a missing component. Infinities are still errors.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NanAsMissing<R>(pub R);

/// Any [`Reading`], owned and in one shape.
#[derive(Clone, Debug)]
pub struct Observation<T: Float, Y: Space> {
    /// The values. Missing ones are zero.
    pub value: Pooled<Y::Point<T>>,
    /// Which components are there; `None` if all are.
    pub observed: Option<Scratch<bool, Y::Dim>>,
}

impl<T: Float, Y: Space> Observation<T, Y> {
    /// The checked reading.
    #[inline(always)]
    pub fn new(reading: &(impl Reading<T, Y> + ?Sized), size: Y::Dim) -> Result<Self, Error> {
        let observation = reading.observation(size)?;
        check_finite::<T, Y>(READING, &observation.value)?;
        Ok(observation)
    }

    /// Whether `component` was read.
    #[inline(always)]
    pub fn has(&self, component: usize) -> bool {
        self.observed.as_ref().is_none_or(|observed| observed[component])
    }

    /// Whether nothing was read.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.observed.as_ref().is_some_and(|observed| !observed.as_slice().contains(&true))
    }

    /// Marks `component` as missing.
    #[inline]
    pub fn hide(&mut self, component: usize) {
        let size = Y::dim(&self.value.0);
        self.observed.get_or_insert_with(|| pool::filled(size, U1, true))[component] = false;
    }

    /// Which components to condition on.
    #[inline(always)]
    pub fn mask(&self) -> Mask<'_> {
        self.observed
            .as_ref()
            .map_or(Mask::Required, |observed| Mask::Observed(observed.as_slice()))
    }

    /// The reading minus `expected`, with zeros where it is missing. An inlined step does not check
    /// here that it is finite, since the check of the corrected mean covers that.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn residual<K: Isa>(
        &self,
        _: K,
        expected: &Y::Point<T>,
        angles: &Angles<Y::Dim>,
    ) -> Result<Scratch<T, Y::Dim>, Failure<K>> {
        let mut residual = angles.minus::<T, Y>(&self.value, expected);
        for i in 0..residual.nrows() {
            if !self.has(i) {
                residual[i] = T::zero();
            }
        }
        if !K::INLINE && !kernel::all_finite(residual.as_slice()) {
            let mut expected = pool::copy(expected);
            clear_unread::<T, Y>(&mut expected.0, self.mask());
            check_finite::<T, Y>(OUTPUT, &expected)?;
            check::finite("the innovation", residual.as_slice())?;
        }
        Ok(residual)
    }
}

#[diagnostic::do_not_recommend]
impl<T: Float, Y: Space> Reading<T, Y> for Observation<T, Y> {
    #[inline]
    fn observation(&self, size: Y::Dim) -> Result<Self, Error> {
        check::size(READING, size.value(), Y::dim(&self.value.0).value())?;
        Ok(self.clone())
    }
}

#[diagnostic::do_not_recommend]
impl<T: Float, Y: Space, P: Point<Scalar = T, Space = Y>> Reading<T, Y> for P {
    #[inline(always)]
    fn observation(&self, size: Y::Dim) -> Result<Observation<T, Y>, Error> {
        check::size(READING, size.value(), Y::dim::<T>(self.in_space()).value())?;
        Ok(Observation { value: pool::copy(self.in_space()), observed: None })
    }
}

impl<T: Float, Y: Space, R: Reading<T, Y>> Reading<T, Y> for Option<R> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn observation(&self, size: Y::Dim) -> Result<Observation<T, Y>, Error> {
        match self {
            Some(reading) => reading.observation(size),
            None => Ok(Observation {
                value: Pooled(Y::origin(size)),
                observed: Some(pool::filled(size, U1, false)),
            }),
        }
    }
}

impl<T: Float, M: Size, R: Reading<T, M>> Reading<T, M> for NanAsMissing<R> {
    #[inline]
    fn observation(&self, size: M) -> Result<Observation<T, M>, Error> {
        let mut observation = self.0.observation(size)?;
        for i in 0..size.value() {
            if is_nan(observation.value[i]) {
                observation.value[i] = T::zero();
                observation.hide(i);
            }
        }
        Ok(observation)
    }
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn components<T: Float, M: Size, C: Copy + Into<Option<T>>>(
    values: &[C],
    size: M,
) -> Result<Observation<T, M>, Error> {
    check::size(READING, size.value(), values.len())?;
    let mut observation = Observation::<T, M> { value: pool::zeros(size, U1), observed: None };
    for (i, value) in values.iter().enumerate() {
        match (*value).into() {
            Some(value) => observation.value[i] = value,
            None => observation.hide(i),
        }
    }
    Ok(observation)
}

macro_rules! listed {
    ($([$($generics:tt)*] $scalar:ty, $size:ty: $list:ty, |$this:ident| $values:expr;)*) => {$(
        impl<$($generics)*> Reading<$scalar, $size> for $list {
            #[inline(always)]
            fn observation(&self, size: $size) -> Result<Observation<$scalar, $size>, Error> {
                let $this = self;
                components::<$scalar, $size, _>($values, size)
            }
        }
        borrowed!([$($generics)*] $scalar, $size: $list);
    )*};
}

/// References are readings too, so that a series can be iterated over in place.
macro_rules! borrowed {
    ([$($generics:tt)*] $scalar:ty, $space:ty: $reading:ty) => {
        #[diagnostic::do_not_recommend]
        impl<$($generics)*> Reading<$scalar, $space> for &$reading
        where
            $reading: Reading<$scalar, $space>,
        {
            #[inline(always)]
            fn observation(
                &self,
                size: <$space as Space>::Dim,
            ) -> Result<Observation<$scalar, $space>, Error> {
                (**self).observation(size)
            }
        }
    };
}

borrowed!([T: Float, Y: Space, R] T, Y: Option<R>);
borrowed!([T: Float, Y: Space, R] T, Y: NanAsMissing<R>);
borrowed!([T: Float, Y: Space] T, Y: Observation<T, Y>);
borrowed!([T: Float, M: Size, S] T, M: nalgebra::Matrix<T, M, U1, S>);

listed! {
    [] f32, U1: f32, |value| &[*value];
    [] f64, U1: f64, |value| &[*value];
    [T: Float, const M: usize] T, Const<M>: [T; M], |values| values;
    [T: Float, const M: usize] T, Const<M>: [Option<T>; M], |values| values;
    [T: Float, M: Size] T, M: [T], |values| values;
    [T: Float, M: Size] T, M: [Option<T>], |values| values;
}

#[cfg(feature = "alloc")]
listed! {
    [T: Float, const M: usize] T, nalgebra::Dyn: [T; M], |values| values;
    [T: Float, const M: usize] T, nalgebra::Dyn: [Option<T>; M], |values| values;
    [T: Float, M: Size] T, M: alloc::vec::Vec<T>, |values| values;
    [T: Float, M: Size] T, M: alloc::vec::Vec<Option<T>>, |values| values;
}

/// `slope`, with zeros in the rows that were not `read`.
pub fn read_rows<T: Float, M: Size, N: Size>(
    mut slope: Scratch<T, M, N>,
    read: Mask<'_>,
) -> Scratch<T, M, N> {
    for i in (0..slope.nrows()).filter(|&i| read.skips(i)) {
        slope.row_mut(i).fill(T::zero());
    }
    slope
}

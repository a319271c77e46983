//! SIMD vectors of each width, and how a column is tiled with them. To *cover* some rows is to run
//! an operation over such a tiling.
//!
//! Columns are not padded. One of 15 `f64` is covered by vectors of 8, 4, 2 and 1, always the same
//! way, so that each load finds its data in one earlier store.

use fearless_simd::{
    Select, Simd, SimdBase, SimdFloat, SimdMask, f32x4, f32x8, f32x16, f64x2, f64x4, f64x8,
};
use nalgebra::Dim;

use super::{Isa, rolled};
use crate::{Float, Number};

/// A few consecutive rows of a column, in registers.
pub trait Lanes<T>: Copy {
    /// Proof that the instructions exist.
    type Token: Copy;
    /// The number of rows.
    const LEN: usize;

    /// `value` in every lane.
    fn splat(token: Self::Token, value: T) -> Self;
    /// `data[at..at + LEN]`.
    fn load(token: Self::Token, data: &[T], at: usize) -> Self;
    /// Writes `data[at..at + LEN]`.
    fn store(self, data: &mut [T], at: usize);
    /// `self + other`.
    fn plus(self, other: Self) -> Self;
    /// `self * other`.
    fn times(self, other: Self) -> Self;
    /// `self + a * b`.
    fn plus_product(self, a: Self, b: Self) -> Self;
    /// `-self`.
    fn negated(self) -> Self;
    /// `self / other`.
    fn over(self, other: Self) -> Self;
    /// A bit for each lane in which `self >= other`, which NaN never is.
    fn at_least(self, other: Self) -> u64;
    /// A bit for each lane in which `self == other`, which NaN never is.
    fn equals(self, other: Self) -> u64;
    /// `self` with zero in its first `count` lanes, which are fewer than all.
    fn cleared(self, token: Self::Token, count: usize) -> Self;
}

/// Work on a band of rows, the same for every width.
pub trait RowOp<T> {
    /// Whether doing a row twice is harmless, so that a last vector may overlap the one before.
    const IDEMPOTENT: bool = false;

    /// The largest vector to use, in bytes. An operation with many live values should use vectors
    /// that fit one register.
    const WIDEST: usize = 64;

    /// Whether a row is so much work that even a tail of two rows is worth an overlapping vector.
    #[inline(always)]
    fn is_long(&self) -> bool {
        false
    }

    /// Does rows `row..row + V::LEN`.
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize);
}

/// The rows to cover. Those before `first` may be covered too.
#[derive(Clone, Copy, Debug)]
pub struct Rows<R> {
    /// The first row that matters.
    pub first: usize,
    /// The length of the column.
    pub len: R,
}

/// A slice of a type that the processor and faer know.
#[derive(Debug)]
pub enum Native<Single, Double> {
    /// `f32`.
    F32(Single),
    /// `f64`.
    F64(Double),
}

/// A scalar's access to vector instructions.
pub trait Vectorize: Number {
    /// Whether it has any.
    const NATIVE: bool = false;

    /// Runs `op` over `rows`, with the widest vectors that fit.
    #[inline(always)]
    fn cover<K: Isa, R: Dim>(_: K, rows: Rows<R>, op: &mut impl RowOp<Self>) {
        cover_scalars::<_, _, false>(rows, op);
    }

    /// The slice as its concrete type.
    fn native(_: &[Self]) -> Option<Native<&[f32], &[f64]>> {
        None
    }

    /// The mutable slice as its concrete type.
    fn native_mut(_: &mut [Self]) -> Option<Native<&mut [f32], &mut [f64]>> {
        None
    }
}

#[cfg(feature = "autodiff")]
impl<X> Vectorize for crate::scalar::Wrapped<X> where Self: Number {}

/// One row.
#[derive(Clone, Copy)]
struct Single<T, const FUSED: bool>(T);

#[rustfmt::skip]
impl<T: Number, const FUSED: bool> Lanes<T> for Single<T, FUSED> {
    type Token = ();
    const LEN: usize = 1;

    #[inline(always)] fn splat((): (), value: T) -> Self { Self(value) }
    #[inline(always)] fn load((): (), data: &[T], at: usize) -> Self { Self(data[at]) }
    #[inline(always)] fn store(self, data: &mut [T], at: usize) { data[at] = self.0 }
    #[inline(always)] fn plus(self, other: Self) -> Self { Self(self.0 + other.0) }
    #[inline(always)] fn times(self, other: Self) -> Self { Self(self.0 * other.0) }
    #[inline(always)] fn negated(self) -> Self { Self(-self.0) }
    #[inline(always)] fn over(self, other: Self) -> Self { Self(self.0 / other.0) }
    #[inline(always)] fn at_least(self, other: Self) -> u64 { u64::from(self.0 >= other.0) }
    #[inline(always)] fn equals(self, other: Self) -> u64 { u64::from(self.0 == other.0) }
    #[inline(always)] fn cleared(self, (): (), _: usize) -> Self { self }
    #[inline(always)] fn plus_product(self, a: Self, b: Self) -> Self {
        Self(if FUSED { a.0.mul_add(b.0, self.0) } else { self.0 + a.0 * b.0 })
    }
}

/// Two rows of `f32`, for which fearless_simd has no vector. The compiler joins them.
#[derive(Clone, Copy)]
struct Pair<V>([V; 2]);

#[rustfmt::skip]
impl<T: Number, V: Lanes<T>> Lanes<T> for Pair<V> {
    type Token = V::Token;
    const LEN: usize = 2;

    #[inline(always)] fn splat(token: V::Token, value: T) -> Self { Self([V::splat(token, value); 2]) }
    #[inline(always)] fn load(token: V::Token, data: &[T], at: usize) -> Self {
        let two = &data[at..at + 2];
        Self([V::load(token, two, 0), V::load(token, two, 1)])
    }
    #[inline(always)] fn store(self, data: &mut [T], at: usize) {
        let two = &mut data[at..at + 2];
        self.0[0].store(two, 0);
        self.0[1].store(two, 1);
    }
    #[inline(always)] fn plus(self, o: Self) -> Self { Self([self.0[0].plus(o.0[0]), self.0[1].plus(o.0[1])]) }
    #[inline(always)] fn times(self, o: Self) -> Self { Self([self.0[0].times(o.0[0]), self.0[1].times(o.0[1])]) }
    #[inline(always)] fn over(self, o: Self) -> Self { Self([self.0[0].over(o.0[0]), self.0[1].over(o.0[1])]) }
    #[inline(always)] fn negated(self) -> Self { Self([self.0[0].negated(), self.0[1].negated()]) }
    #[inline(always)] fn at_least(self, o: Self) -> u64 { self.0[0].at_least(o.0[0]) | self.0[1].at_least(o.0[1]) << 1 }
    #[inline(always)] fn equals(self, o: Self) -> u64 { self.0[0].equals(o.0[0]) | self.0[1].equals(o.0[1]) << 1 }
    #[inline(always)] fn cleared(self, token: V::Token, count: usize) -> Self {
        Self([if count > 0 { V::splat(token, T::zero()) } else { self.0[0] }, self.0[1]])
    }
    #[inline(always)] fn plus_product(self, a: Self, b: Self) -> Self {
        Self([self.0[0].plus_product(a.0[0], b.0[0]), self.0[1].plus_product(a.0[1], b.0[1])])
    }
}

/// Covers `rows` one at a time.
#[inline(always)]
pub fn cover_scalars<T: Number, R: Dim, const FUSED: bool>(rows: Rows<R>, op: &mut impl RowOp<T>) {
    for row in rows.first..rows.len.value() {
        op.run::<Single<T, FUSED>>((), row);
    }
}

/// As `cover_scalars`, by a loop that is not unrolled.
#[inline(always)]
pub fn cover_rolled<T: Number, R: Dim>(rows: Rows<R>, op: &mut impl RowOp<T>) {
    for row in rolled(rows.first..rows.len.value()) {
        op.run::<Single<T, false>>((), row);
    }
}

/// Covers `rows` with the widest vectors at the bottom of the column. That suits a lower triangle,
/// where the narrow vectors are then needed only for the first few columns.
#[inline(always)]
pub fn cover_upwards<K: Isa, T: Float, R: Dim>(isa: K, rows: Rows<R>, op: &mut impl RowOp<T>) {
    struct Upwards<'a, R, Op>(Rows<R>, &'a mut Op);

    impl<T, R: Dim, Op: RowOp<T>> RowOp<T> for Upwards<'_, R, Op> {
        #[inline(always)]
        fn run<V: Lanes<T>>(&mut self, token: V::Token, from_foot: usize) {
            let end = self.0.len.value() - from_foot;
            if end > self.0.first {
                self.1.run::<V>(token, end - V::LEN);
            }
        }
    }

    T::cover(isa, Rows { first: 0, ..rows }, &mut Upwards(rows, op));
}

/// Covers what is left from `*row` on with vectors `V`, as far as they fit.
#[inline(always)]
fn advance<T, V: Lanes<T>, R: Dim, Op: RowOp<T>>(
    token: V::Token,
    rows: Rows<R>,
    row: &mut usize,
    op: &mut Op,
) {
    if const { V::LEN > 1 && V::LEN * size_of::<T>() > Op::WIDEST } {
        return;
    }
    let len = rows.len.value();
    while *row + V::LEN <= len {
        if *row + V::LEN > rows.first {
            op.run::<V>(token, *row);
        }
        *row += V::LEN;
    }
    // Cover a tail that would take several narrower vectors with one overlapping vector. A load
    // that follows soon then stalls, so a short fixed column of `f64` is better off without it.
    let is_short = R::try_to_usize().is_some() && len < 8 && size_of::<T>() == 8;
    let is_ragged = V::LEN > 2 && len > V::LEN && len - *row > V::LEN / 2 + V::LEN / 8;
    // Two rows of `f32` have no vector of their own.
    let is_pair = size_of::<T>() == 4 && V::LEN == 4 && len > 4 && len - *row == 2;
    if Op::IDEMPOTENT && (is_ragged && !is_short || is_pair && op.is_long()) {
        op.run::<V>(token, len - V::LEN);
        *row = len;
    }
}

macro_rules! vectors {
    ($float:ident, $native:ident, $cover:ident, $($vector:ident $len:literal)*) => {
        $(#[rustfmt::skip]
        impl<S: Simd> Lanes<$float> for $vector<S> {
            type Token = S;
            const LEN: usize = $len;

            #[inline(always)] fn splat(simd: S, value: $float) -> Self {
                SimdBase::splat(simd, value)
            }
            #[inline(always)] fn load(simd: S, data: &[$float], at: usize) -> Self {
                Self::from_slice(simd, &data[at..at + $len])
            }
            #[inline(always)] fn store(self, data: &mut [$float], at: usize) {
                self.store_slice(&mut data[at..at + $len])
            }
            #[inline(always)] fn plus(self, other: Self) -> Self { self + other }
            #[inline(always)] fn times(self, other: Self) -> Self { self * other }
            #[inline(always)] fn plus_product(self, a: Self, b: Self) -> Self { a.mul_add(b, self) }
            #[inline(always)] fn negated(self) -> Self { -self }
            #[inline(always)] fn over(self, other: Self) -> Self { self / other }
            #[inline(always)] fn at_least(self, other: Self) -> u64 {
                self.simd_ge(other).to_bitmask()
            }
            #[inline(always)] fn equals(self, other: Self) -> u64 {
                self.simd_eq(other).to_bitmask()
            }
            #[inline(always)] fn cleared(self, simd: S, count: usize) -> Self {
                const STEP: [$float; 2 * $len] = {
                    let mut step = [1.0; _];
                    *step.first_chunk_mut().unwrap() = [0.0; $len];
                    step
                };
                let zero: Self = SimdBase::splat(simd, 0.0);
                Self::load(simd, &STEP, $len - count % $len).simd_gt(zero).select(self, zero)
            }
        })*

        /// Covers `rows` with the vectors of `simd`, widest first.
        #[allow(dead_code, reason = "some targets have no vectors")]
        #[inline(always)]
        pub fn $cover<S: Simd, R: Dim, const FUSED: bool>(
            simd: S,
            rows: Rows<R>,
            op: &mut impl RowOp<$float>,
        ) {
            let mut row = 0;
            $(advance::<_, $vector<S>, _, _>(simd, rows, &mut row, op);)*
            if const { size_of::<$float>() == 4 } && R::try_to_usize().is_some() {
                advance::<_, Pair<Single<$float, FUSED>>, _, _>((), rows, &mut row, op);
            }
            advance::<_, Single<$float, FUSED>, _, _>((), rows, &mut row, op);
        }

        impl Vectorize for $float {
            const NATIVE: bool = true;

            #[inline(always)]
            fn cover<K: Isa, R: Dim>(isa: K, rows: Rows<R>, op: &mut impl RowOp<Self>) {
                isa.$cover(rows, op);
            }

            fn native(data: &[Self]) -> Option<Native<&[f32], &[f64]>> {
                Some(Native::$native(data))
            }

            fn native_mut(data: &mut [Self]) -> Option<Native<&mut [f32], &mut [f64]>> {
                Some(Native::$native(data))
            }
        }
    };
}

vectors!(f32, F32, cover_f32, f32x16 16 f32x8 8 f32x4 4);
vectors!(f64, F64, cover_f64, f64x8 8 f64x4 4 f64x2 2);

//! Temporaries that cost no allocation.
//!
//! At fixed sizes a [`Pooled`] value is just the value. At run-time sizes its memory comes from a
//! small per-thread pool and goes back when it drops, so a loop allocates only on its first pass.
//! That keeps scratch arguments out of every signature, and beliefs and filters plain values.

#[cfg(feature = "std")]
mod heap;
#[cfg(feature = "std")]
mod lent;
mod resize;

use core::fmt;
use core::ops::{Deref, DerefMut};

use nalgebra::Dim;

use crate::kernel::{SMALL, rolled_if};
use crate::size::{Buffer, Element};
use crate::{Matrix, Number, Size, Vector};
#[cfg(feature = "std")]
pub use heap::{give, take};
#[cfg(feature = "std")]
pub use lent::{Lent, lend};
#[cfg(feature = "alloc")]
pub use resize::{column, dynamic};
pub use resize::{corner, resized};

/// The most stack that a step lends. It is enough for some 60 states in `f64`, and leaves most of a
/// thread's 2 MB free. A larger step is compiled for its own sizes, and holds only what its path
/// needs. Lending needs thread-local storage, so without `std` every step is compiled that way.
pub const MOST_LENT: usize = if cfg!(feature = "std") { 640 << 10 } else { 0 };

/// As much memory as `A` matrices of `N × N`, `B` of `N × M` and `C` of `M × M`, and some vectors.
pub type Room<T, N, M, const A: usize, const B: usize, const C: usize> = (
    [Matrix<T, N, N>; A],
    [Matrix<T, N, M>; B],
    [Matrix<T, M, M>; C],
    [(Vector<T, N>, Vector<T, M>); 16],
);

/// Evaluates `$lent` with `$size` as [`Lent`] and a `$room` to work in, if the step `$isa` is not
/// inlined, its scalar `$t` is `f32` or `f64`, and its sizes are fixed. Otherwise evaluates `$own`.
#[macro_export]
macro_rules! lending {
    ($isa:ty, $t:ty, $n:ty, $m:ty, $room:ty, |$size:ident| $lent:block, $own:expr) => {
        if const {
            !<$isa as $crate::kernel::Isa>::INLINE
                && <$t as $crate::kernel::Vectorize>::NATIVE
                && <$n as $crate::Size>::FIXED.is_some()
                && <$m as $crate::Size>::FIXED.is_some()
                && size_of::<$room>() < $crate::pool::MOST_LENT
        } {
            type $size = $crate::pool::Lent;
            $crate::pool::lend::<$room, _>(|| $lent)
        } else {
            $own
        }
    };
}

/// With no `std` nothing is lent, so no code is compiled at this size.
#[cfg(not(feature = "std"))]
pub type Lent = nalgebra::U0;

/// Runs `task`, and lends it nothing.
#[cfg(not(feature = "std"))]
pub fn lend<Room, R>(task: impl FnOnce() -> R) -> R {
    task()
}

/// A value whose heap memory, if it has any, can be reused.
pub trait Recycle: Clone {
    /// A copy, in recycled memory where there is some.
    #[inline(always)]
    fn duplicate(&self) -> Self {
        self.clone()
    }

    /// Hands heap memory to the pool, leaving a value that is only fit to be dropped.
    #[inline(always)]
    fn recycle(&mut self) {}
}

impl<T: Element, R: Dim, C: Dim, S: Buffer<T, R, C>> Recycle for nalgebra::Matrix<T, R, C, S> {
    #[inline(always)]
    fn duplicate(&self) -> Self {
        Self::from_data(self.data.duplicate())
    }

    #[inline(always)]
    fn recycle(&mut self) {
        self.data.recycle();
    }
}

impl<S: Number> Recycle for nalgebra::UnitComplex<S> {}

impl<S: Number> Recycle for nalgebra::UnitQuaternion<S> {}

impl<S: Number> Recycle for nalgebra::Isometry2<S> {}

impl<S: Number> Recycle for nalgebra::Isometry3<S> {}

/// A value that is recycled when it drops.
#[derive(PartialEq)]
pub struct Pooled<V: Recycle>(pub V);

/// A temporary matrix, which derefs to nalgebra's. It is on the stack at fixed sizes. At run-time
/// sizes its memory returns to a per-thread pool when it drops.
pub type Scratch<T, R, C = nalgebra::U1> = Pooled<Matrix<T, R, C>>;

impl<V: Recycle> Drop for Pooled<V> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.recycle();
    }
}

impl<V: Recycle> Clone for Pooled<V> {
    #[inline(always)]
    fn clone(&self) -> Self {
        Self(self.0.duplicate())
    }
}

impl<V: Recycle> Deref for Pooled<V> {
    type Target = V;

    #[inline(always)]
    fn deref(&self) -> &V {
        &self.0
    }
}

impl<V: Recycle> DerefMut for Pooled<V> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut V {
        &mut self.0
    }
}

impl<V: Recycle> core::borrow::Borrow<V> for Pooled<V> {
    #[inline(always)]
    fn borrow(&self) -> &V {
        &self.0
    }
}

impl<V: Recycle + fmt::Debug> fmt::Debug for Pooled<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A matrix with `value` in every entry.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn filled<T: Element, R: Size, C: Size>(rows: R, columns: C, value: T) -> Scratch<T, R, C> {
    Pooled(nalgebra::Matrix::from_data(Buffer::filled(rows, columns, value)))
}

/// A matrix of zeros.
#[inline(always)]
pub fn zeros<T: Element + num_traits::Zero, R: Size, C: Size>(
    rows: R,
    columns: C,
) -> Scratch<T, R, C> {
    filled(rows, columns, T::zero())
}

/// A matrix for the caller to overwrite. Its entries may be old values from recycled memory.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn stale<T: Element + num_traits::Zero, R: Size, C: Size>(
    rows: R,
    columns: C,
) -> Scratch<T, R, C> {
    Pooled(nalgebra::Matrix::from_data(Buffer::stale(rows, columns, T::zero())))
}

/// A matrix with `entry(row, column)` in every entry.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn tabulate<T: Element + num_traits::Zero, R: Size, C: Size>(
    rows: R,
    columns: C,
    mut entry: impl FnMut(usize, usize) -> T,
) -> Scratch<T, R, C> {
    let mut matrix = zeros(rows, columns);
    let is_large = rows.value().max(columns.value()) > SMALL;
    for j in rolled_if(is_large, 0..columns.value()) {
        for i in rolled_if(is_large, 0..rows.value()) {
            matrix[(i, j)] = entry(i, j);
        }
    }
    matrix
}

/// A square matrix with `entry(i)` on its diagonal.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn diagonal<T: Element + num_traits::Zero, N: Size>(
    n: N,
    mut entry: impl FnMut(usize) -> T,
) -> Scratch<T, N, N> {
    let mut matrix = zeros(n, n);
    for i in rolled_if(n.value() > SMALL, 0..n.value()) {
        matrix[(i, i)] = entry(i);
    }
    matrix
}

/// A pooled copy.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn copy<V: Recycle>(value: &V) -> Pooled<V> {
    Pooled(value.duplicate())
}

/// There is never a buffer to reuse.
#[cfg(all(feature = "alloc", not(feature = "std")))]
pub fn take<T>(_: usize) -> Option<alloc::boxed::Box<[T]>> {
    None
}

/// Frees a vector. Without `std` there is no thread-local storage for a pool, so nothing is kept.
#[cfg(all(feature = "alloc", not(feature = "std")))]
pub fn give<T>(_: alloc::vec::Vec<T>) {}

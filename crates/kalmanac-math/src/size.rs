//! Compile-time and run-time sizes behind one trait, with no allocator bounds.

use core::fmt::Debug;

use nalgebra::{ArrayStorage, Const, Dim, IsContiguous, RawStorageMut, Storage, U1};
#[cfg(feature = "alloc")]
use nalgebra::{Dyn, VecStorage};

use crate::Number;

/// A matrix of any [`Size`]. At concrete sizes it is nalgebra's `SMatrix` or `DMatrix`.
pub type Matrix<T, R, C> = nalgebra::Matrix<T, R, C, <R as Size>::Storage<T, C>>;

/// A column vector of any [`Size`]. At concrete sizes it is nalgebra's `SVector` or `DVector`.
pub type Vector<T, N> = Matrix<T, N, U1>;

/// The size of a vector or of one side of a matrix: nalgebra's `Const<N>` (`U1`, `U2`, …) for
/// storage on the stack, or `Dyn` for storage on the heap.
///
/// The trait is sealed. Code that is generic over it can step beliefs, index their vectors and
/// matrices and build new ones, with no `where` clause. For nalgebra's arithmetic, be generic over
/// `const N: usize` and use `Const<N>`, or use `Dyn`.
///
/// ```
/// # use kalmanac_math::{Matrix, Size};
/// # use nalgebra::{Dyn, U2};
/// fn identity<N: Size>(size: N) -> Matrix<f64, N, N> {
///     size.matrix(size, |i, j| f64::from(i == j))
/// }
/// assert_eq!(identity(U2), identity(Dyn(2)));
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a size",
    note = "use `U1`, `U2`, … or `Const<N>`; `Dyn` needs the `alloc` feature"
)]
pub trait Size: Dim + sealed::Sealed {
    /// Builds a vector of this size whose entry `i` is `component(i)`.
    fn vector<T: Number>(self, mut component: impl FnMut(usize) -> T) -> Vector<T, Self> {
        self.matrix(U1, |i, _| component(i))
    }

    /// Builds a matrix with this many rows and the given `columns`, whose entries are
    /// `entry(row, column)`.
    fn matrix<T: Number, C: Size>(
        self,
        columns: C,
        entry: impl FnMut(usize, usize) -> T,
    ) -> Matrix<T, Self, C> {
        crate::pool::tabulate(self, columns, entry).0.clone()
    }

    /// The size, if it is known at compile time.
    const FIXED: Option<usize>;

    /// Storage with `Self` rows. A fixed row count leaves the choice to the columns.
    #[doc(hidden)]
    type Storage<T: Element, C: Size>: Buffer<T, Self, C>;

    /// Storage with `R` rows and `Self` columns.
    #[doc(hidden)]
    type Columns<T: Element, const R: usize>: Buffer<T, Const<R>, Self>;

    /// A count of columns that only a run-time size has room for: `Dyn`, or else zero.
    #[doc(hidden)]
    type Spare: Size;

    /// Runs `task` with the number of partial derivatives that one pass should carry.
    #[doc(hidden)]
    fn with_width<Task: WithWidth>(task: Task) -> Task::Output;
}

/// A computation that is generic over a constant.
pub trait WithWidth {
    /// Its result.
    type Output;
    /// Runs it.
    fn run<const WIDTH: usize>(self) -> Self::Output;
}

mod sealed {
    pub trait Sealed {}
    impl<const N: usize> Sealed for super::Const<N> {}
    #[cfg(feature = "alloc")]
    impl Sealed for super::Dyn {}
    #[cfg(feature = "std")]
    impl Sealed for crate::pool::Lent {}
}

impl<const N: usize> Size for Const<N> {
    const FIXED: Option<usize> = Some(N);
    type Storage<T: Element, C: Size> = C::Columns<T, N>;
    type Columns<T: Element, const R: usize> = ArrayStorage<T, R, N>;
    type Spare = Const<0>;

    #[inline(always)]
    fn with_width<Task: WithWidth>(task: Task) -> Task::Output {
        // Wider dual numbers are copied by calls, which costs more than a second pass.
        if const { N > 14 } { task.run::<8>() } else { task.run::<N>() }
    }
}

#[cfg(feature = "alloc")]
impl Size for Dyn {
    const FIXED: Option<usize> = None;
    type Storage<T: Element, C: Size> = VecStorage<T, Dyn, C>;
    type Columns<T: Element, const R: usize> = VecStorage<T, Const<R>, Dyn>;
    type Spare = Dyn;

    fn with_width<Task: WithWidth>(task: Task) -> Task::Output {
        task.run::<8>()
    }
}

/// What a matrix can hold.
pub trait Element: Copy + Debug + PartialEq + Send + Sync + 'static {}

impl<T: Copy + Debug + PartialEq + Send + Sync + 'static> Element for T {}

/// Owned, column-major storage.
pub trait Buffer<T: Element, R: Dim, C: Dim>:
    Storage<T, R, C> + RawStorageMut<T, R, C> + IsContiguous + Clone + Debug + Send + Sync + 'static
{
    /// Storage with `value` in every entry.
    fn filled(rows: R, columns: C, value: T) -> Self;

    /// Storage to be overwritten. New memory is filled with `value`, and recycled memory keeps what
    /// it held.
    #[inline(always)]
    fn stale(rows: R, columns: C, value: T) -> Self {
        Self::filled(rows, columns, value)
    }

    /// A copy, in recycled memory where there is some.
    fn duplicate(&self) -> Self;

    /// Hands heap memory to the pool, leaving storage that is only fit to be dropped.
    #[inline(always)]
    fn recycle(&mut self) {}
}

impl<T: Element, const R: usize, const C: usize> Buffer<T, Const<R>, Const<C>>
    for ArrayStorage<T, R, C>
{
    #[inline(always)]
    fn filled(_: Const<R>, _: Const<C>, value: T) -> Self {
        Self([[value; R]; C])
    }

    #[inline(always)]
    fn duplicate(&self) -> Self {
        *self
    }
}

#[cfg(feature = "alloc")]
#[cold]
#[inline(never)]
fn fresh<T: Element>(len: usize, value: T) -> alloc::boxed::Box<[T]> {
    alloc::vec![value; len].into_boxed_slice()
}

#[cfg(feature = "alloc")]
macro_rules! heap_buffer {
    ([$($generics:tt)*] $rows:ty, $columns:ty, |$r:pat_param, $c:pat_param| $empty:expr) => {
        impl<T: Element, $($generics)*> Buffer<T, $rows, $columns>
            for VecStorage<T, $rows, $columns>
        {
            #[cfg_attr(not(debug_assertions), inline(always))]
            fn filled(rows: $rows, columns: $columns, value: T) -> Self {
                let mut storage = Self::stale(rows, columns, value);
                storage.as_mut_slice().fill(value);
                storage
            }

            #[cfg_attr(not(debug_assertions), inline(always))]
            fn stale(rows: $rows, columns: $columns, value: T) -> Self {
                let len = rows.value() * columns.value();
                let data = match len {
                    0 => Default::default(),
                    _ => crate::pool::take(len).unwrap_or_else(|| fresh(len, value)),
                };
                Self::new(rows, columns, data.into_vec())
            }

            #[cfg_attr(not(debug_assertions), inline(always))]
            fn duplicate(&self) -> Self {
                let (rows, columns) = nalgebra::RawStorage::shape(self);
                let Some(&first) = self.as_slice().first() else { return self.clone() };
                let mut copy = Self::stale(rows, columns, first);
                copy.as_mut_slice().copy_from_slice(self.as_slice());
                copy
            }

            #[cfg_attr(not(debug_assertions), inline(always))]
            fn recycle(&mut self) {
                let ($r, $c) = nalgebra::RawStorage::shape(self);
                let (rows, columns) = $empty;
                let empty = Self::new(rows, columns, alloc::vec::Vec::new());
                crate::pool::give::<T>(core::mem::replace(self, empty).into());
            }
        }
    };
}

#[cfg(feature = "alloc")]
heap_buffer!([C: Dim] Dyn, C, |_, columns| (Dyn(0), columns));
#[cfg(feature = "alloc")]
heap_buffer!([const R: usize] Const<R>, Dyn, |rows, _| (rows, Dyn(0)));

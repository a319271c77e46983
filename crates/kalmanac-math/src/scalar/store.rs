//! Where a dual number keeps its value and its partial derivatives.
//!
//! With the `num-dual` feature that is num-dual's number, which then adds, subtracts and
//! multiplies, and supplies the functions that `rules.rs` lists. num-dual needs `std`, so without
//! the feature it is a plain array, and those go by the same chain rule as all the others.

use super::Float;

/// An operation on two numbers that both vary.
#[derive(Clone, Copy)]
pub enum Operation {
    Sum,
    Difference,
    Product,
}

#[cfg(feature = "num-dual")]
mod chosen {
    use num_dual::{Derivative, Dual, DualSVec};

    use super::super::Arithmetic;
    use super::{Float, Operation};

    pub type Store<T, const W: usize> = DualSVec<<T as Arithmetic>::Raw, W>;

    #[inline(always)]
    pub fn new<T: Float, const W: usize>(value: T, partials: Option<[T; W]>) -> Store<T, W> {
        let Some(partials) = partials else { return DualSVec::from_re(value.to_raw()) };
        let mut raw = [value.to_raw(); W];
        for i in 0..W {
            raw[i] = partials[i].to_raw();
        }
        DualSVec::new(value.to_raw(), Derivative::some(raw.into()))
    }

    #[inline(always)]
    pub fn value<T: Float, const W: usize>(store: &Store<T, W>) -> T {
        T::from_raw(store.re)
    }

    #[inline(always)]
    pub fn partials<T: Float, const W: usize>(store: &Store<T, W>) -> Option<impl Fn(usize) -> T> {
        let all = store.eps.0.as_ref()?;
        Some(
            #[inline(always)]
            |i: usize| T::from_raw(all.data.0[0][i]),
        )
    }

    /// The derivative of one operation, for one partial at a time. num-dual's operations on whole
    /// vectors are not inlined, which slows a step.
    #[inline(always)]
    pub fn derivative<T: Float>(operation: Operation, (a, da): (T, T), (b, db): (T, T)) -> T {
        let (a, b) = (Dual::new(a.to_raw(), da.to_raw()), Dual::new(b.to_raw(), db.to_raw()));
        T::from_raw(match operation {
            Operation::Sum => (a + b).eps,
            Operation::Difference => (a - b).eps,
            Operation::Product => (a * b).eps,
        })
    }
}

#[cfg(not(feature = "num-dual"))]
mod chosen {
    use super::{Float, Operation};

    pub type Store<T, const W: usize> = (T, Option<[T; W]>);

    #[inline(always)]
    pub fn new<T: Float, const W: usize>(value: T, partials: Option<[T; W]>) -> Store<T, W> {
        (value, partials)
    }

    #[inline(always)]
    pub fn value<T: Float, const W: usize>(store: &Store<T, W>) -> T {
        store.0
    }

    #[inline(always)]
    pub fn partials<T: Float, const W: usize>(store: &Store<T, W>) -> Option<impl Fn(usize) -> T> {
        let all = store.1.as_ref()?;
        Some(
            #[inline(always)]
            |i: usize| all[i],
        )
    }

    #[inline(always)]
    pub fn derivative<T: Float>(operation: Operation, (a, da): (T, T), (b, db): (T, T)) -> T {
        match operation {
            Operation::Sum => da + db,
            Operation::Difference => da - db,
            Operation::Product => da * b + db * a,
        }
    }
}

pub use chosen::{Store, derivative, new, partials, value};

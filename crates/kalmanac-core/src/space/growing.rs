//! A manifold whose size is known only at run time.

use alloc::vec::Vec;
use core::fmt;

use kalmanac_math::pool::{self, Recycle};
use kalmanac_math::{Float, Number};
use nalgebra::{DimName, Dyn};

use super::{Point, Space, write_part};

/// A head in the space `X`, and then any number of items in the space `E`, both of fixed size.
///
/// It lets a state with rotations [grow and shrink](crate::Changeable), by whole items: a navigator
/// with landmarks is a `Growing<Navigation, U3>`, and one with past poses a `Growing<Se3, Se3>`.
/// That names the space, and a point of it with `f64` scalars.
#[derive(Clone, Debug)]
pub struct Growing<X: Space, E: Space, S: Number = f64> {
    /// The first components.
    pub head: X::Point<S>,
    /// Those after it.
    pub items: Vec<E::Point<S>>,
}

impl<X: Space, E: Space, S: Number> PartialEq for Growing<X, E, S> {
    fn eq(&self, other: &Self) -> bool {
        self.head == other.head && self.items == other.items
    }
}

/// `len` values that are to be overwritten, in recycled memory where there is some.
fn stale<V: Clone + 'static>(len: usize, filler: &V) -> Vec<V> {
    pool::take(len).map_or_else(|| alloc::vec![filler.clone(); len], Vec::from)
}

impl<X: Space, E: Space, S: Number> Recycle for Growing<X, E, S> {
    fn duplicate(&self) -> Self {
        let mut items = self.items.first().map_or(Vec::new(), |it| stale(self.items.len(), it));
        items.clone_from_slice(&self.items);
        Self { head: self.head.clone(), items }
    }

    fn recycle(&mut self) {
        pool::give(core::mem::take(&mut self.items));
    }
}

impl<X: Space<Dim: DimName>, E: Space<Dim: DimName>, S: Number> Point for Growing<X, E, S> {
    type Scalar = S;
    type Space = Growing<X, E>;
}

impl<X: Space<Dim: DimName>, E: Space<Dim: DimName>> Growing<X, E> {
    const HEAD: usize = X::Dim::DIM;
    const ITEM: usize = {
        assert!(E::Dim::DIM > 0, "an item needs a component");
        E::Dim::DIM
    };
}

/// A method of [`Space`] that reports a matrix, block by block.
macro_rules! blocks {
    ($method:ident) => {
        fn $method<T: Float>(
            point: &Self::Point<T>,
            step: &[T],
            entry: &mut dyn FnMut(usize, usize, T),
        ) {
            X::$method(&point.head, &step[..Self::HEAD], entry);
            for (item, at) in point.items.iter().zip((Self::HEAD..).step_by(Self::ITEM)) {
                let mut block = |i, j, value| entry(at + i, at + j, value);
                E::$method(item, &step[at..][..Self::ITEM], &mut block);
            }
        }
    };
}

impl<X: Space<Dim: DimName>, E: Space<Dim: DimName>> Space for Growing<X, E> {
    type Dim = Dyn;
    type Point<S: Number> = Growing<X, E, S>;
    const FLAT: bool = X::FLAT && E::FLAT;
    const ITEMS: Option<(usize, usize)> = Some((Self::HEAD, Self::ITEM));

    fn dim<S: Number>(point: &Self::Point<S>) -> Dyn {
        Dyn(Self::HEAD + Self::ITEM * point.items.len())
    }

    fn origin<S: Number>(dim: Dyn) -> Self::Point<S> {
        let item = E::origin(DimName::name());
        let mut items = stale(dim.0.saturating_sub(Self::HEAD) / Self::ITEM, &item);
        items.fill(item);
        Growing { head: X::origin(DimName::name()), items }
    }

    fn plus<S: Number>(point: &mut Self::Point<S>, step: &[S]) {
        X::plus(&mut point.head, &step[..Self::HEAD]);
        let steps = step[Self::HEAD..].chunks_exact(Self::ITEM);
        point.items.iter_mut().zip(steps).for_each(|(item, step)| E::plus(item, step));
    }

    fn minus<S: Number>(to: &Self::Point<S>, from: &Self::Point<S>, step: &mut [S]) {
        X::minus(&to.head, &from.head, &mut step[..Self::HEAD]);
        let steps = step[Self::HEAD..].chunks_exact_mut(Self::ITEM);
        for ((to, from), step) in to.items.iter().zip(&from.items).zip(steps) {
            E::minus(to, from, step);
        }
    }

    fn cast<A: Number, B: Number>(
        from: &Self::Point<A>,
        to: &mut Self::Point<B>,
        convert: impl Fn(A) -> B + Copy,
    ) {
        X::cast(&from.head, &mut to.head, convert);
        from.items.iter().zip(&mut to.items).for_each(|(from, to)| E::cast(from, to, convert));
    }

    fn to_chart<S: Number>(point: &Self::Point<S>, numbers: &mut [S]) {
        let (head, items) = numbers.split_at_mut(Self::HEAD);
        X::to_chart(&point.head, head);
        let parts = items.chunks_exact_mut(Self::ITEM);
        point.items.iter().zip(parts).for_each(|(item, part)| E::to_chart(item, part));
    }

    fn from_chart<S: Number>(dim: Dyn, numbers: &[S]) -> Self::Point<S> {
        let (mut point, (head, items)) = (Self::origin(dim), numbers.split_at(Self::HEAD));
        point.head = X::from_chart(DimName::name(), head);
        for (item, part) in point.items.iter_mut().zip(items.chunks_exact(Self::ITEM)) {
            *item = E::from_chart(DimName::name(), part);
        }
        point
    }

    fn keep_parts<S: Number>(
        from: &Self::Point<S>,
        to: &mut Self::Point<S>,
        stay: &dyn Fn(usize) -> bool,
    ) {
        X::keep_parts(&from.head, &mut to.head, stay);
        let items = from.items.iter().zip(&mut to.items);
        for ((from, to), at) in items.zip((Self::HEAD..).step_by(Self::ITEM)) {
            E::keep_parts(from, to, &|i| stay(at + i));
        }
    }

    fn write_name(to: &mut dyn fmt::Write) -> fmt::Result {
        to.write_str("Growing<")?;
        write_part::<X>(to)?;
        to.write_str(", ")?;
        write_part::<E>(to)?;
        to.write_str(">")
    }

    blocks!(transport);
    blocks!(reset);
    blocks!(chart_jacobian);

    #[inline(always)]
    fn is_angle(component: usize) -> bool {
        match component.checked_sub(Self::HEAD) {
            Some(beyond) => E::is_angle(beyond % Self::ITEM),
            None => X::is_angle(component),
        }
    }

    #[inline(always)]
    fn is_rotation(component: usize) -> bool {
        match component.checked_sub(Self::HEAD) {
            Some(beyond) => E::is_rotation(beyond % Self::ITEM),
            None => X::is_rotation(component),
        }
    }
}

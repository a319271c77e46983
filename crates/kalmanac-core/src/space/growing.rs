//! A manifold whose size is known only at run time.

use alloc::vec::Vec;
use core::any::TypeId;
use core::fmt;
use core::ops::Range;

use kalmanac_math::pool::{self, Pooled, Recycle};
use kalmanac_math::{Float, Number, Size};
use nalgebra::{Dim, DimName, Dyn, U6};

use super::aligned::triple;
use super::layout::{List, MOST_LISTS};
use super::pose::{swept, unswept};
use super::{Aligned, Alignment, Carry, Layout, Point, Se3, Space, WorldAligned, write_part};

/// A state of run-time size, made of a head in the space `X` and then any number of items in the
/// space `E`, which has a fixed size.
///
/// It lets a state with rotations [grow and shrink](crate::Changeable), by whole items: a pose with
/// past poses is a `Growing<Se3, Se3>`. That names the space, and a point of it with `f64` scalars.
///
/// The head may itself be a `Growing`, up to eight lists in all. A pose with past poses and clock
/// biases is a `Growing<Growing<Se3, Se3>, U1>`. New states go to the end of the list whose items
/// are in their space, or else of the only list that they fit.
#[derive(Clone, Debug)]
pub struct Growing<X: Space, E: Space, S: Number = f64> {
    /// The part of the state that comes before the items.
    pub head: X::Point<S>,
    /// The items, which follow the head in the state.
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
        Self { head: self.head.duplicate(), items }
    }

    fn recycle(&mut self) {
        self.head.recycle();
        pool::give(core::mem::take(&mut self.items));
    }
}

impl<X: Space, E: Space<Dim: DimName>, S: Number> Point for Growing<X, E, S> {
    type Scalar = S;
    type Space = Growing<X, E>;
}

impl<X: Space, E: Space<Dim: DimName>, S: Number> Growing<X, E, S> {
    const ITEM: usize = {
        assert!(E::Dim::DIM > 0, "an item needs a component");
        assert!(X::Dim::FIXED.is_some() || X::LISTS > 0, "a head has a fixed size, or has items");
        assert!(X::LISTS < MOST_LISTS, "a state has at most eight lists");
        E::Dim::DIM
    };

    /// Where the head's rotation starts, if the items are landmarks that turn with it.
    const TURN: Option<usize> = match (X::ALIGNMENT, E::ALIGNMENT) {
        (Alignment::Turn(first), Alignment::Place) => Some(first),
        _ => None,
    };

    /// The components of the state that item `index` takes up.
    pub fn components(&self, index: usize) -> Range<usize> {
        let first = self.start().saturating_add(index.saturating_mul(Self::ITEM));
        first..first.saturating_add(Self::ITEM)
    }

    /// The first component of the items.
    #[inline(always)]
    fn start(&self) -> usize {
        X::dim(&self.head).value()
    }

    /// Each item, with its first component.
    fn placed_items(&self) -> impl Iterator<Item = (&E::Point<S>, usize)> {
        self.items.iter().zip((self.start()..).step_by(Self::ITEM))
    }

    /// The item that has `component` and the place in it, unless the head has it.
    #[inline(always)]
    fn locate(&self, component: usize) -> Option<(&E::Point<S>, usize)> {
        let beyond = component.checked_sub(self.start())?;
        Some((self.items.get(beyond / Self::ITEM)?, beyond % Self::ITEM))
    }

    /// `len` items at their origin.
    fn blank_items(len: usize) -> Vec<E::Point<S>> {
        let item = E::origin(DimName::name());
        let mut items = stale(len, &item);
        items.fill(item);
        items
    }
}

impl<X: Space, E: Space<Dim: DimName>, T: Float> Growing<X, E, T> {
    /// Reports the rows of the items in a matrix that is made block by block.
    fn item_blocks(
        &self,
        step: &[T],
        entry: &mut dyn FnMut(usize, usize, T),
        of_item: impl Carry<T, E>,
    ) {
        for (item, at) in self.placed_items() {
            of_item(item, &step[at..][..Self::ITEM], &mut |i, j, v| entry(at + i, at + j, v));
        }
    }

    /// Reports their rows if they are landmarks. Each has those of the position of
    /// a pose whose rotation starts at the component `turn`.
    fn landmark_rows(
        &self,
        step: &[T],
        turn: usize,
        entry: &mut dyn FnMut(usize, usize, T),
        of_pose: impl Carry<T, WorldAligned<Se3>>,
    ) {
        for (_, at) in self.placed_items() {
            let component = |i: usize| if i < 3 { at + i } else { turn + i - 3 };
            let twist: [T; 6] = core::array::from_fn(|i| step[component(i)]);
            of_pose(&WorldAligned::<Se3>::origin(U6), &twist, &mut |i, j, value| {
                if i < 3 {
                    entry(at + i, component(j), value);
                }
            });
        }
    }
}

/// A method of [`Space`] that carries a covariance.
macro_rules! carry {
    ($method:ident) => {
        fn $method<T: Float>(
            point: &Self::Point<T>,
            step: &[T],
            entry: &mut dyn FnMut(usize, usize, T),
        ) {
            X::$method(&point.head, &step[..point.start()], entry);
            match Self::TURN {
                Some(turn) => point.landmark_rows(step, turn, entry, WorldAligned::<Se3>::$method),
                None => point.item_blocks(step, entry, E::$method),
            }
        }
    };
}

impl<X: Space, E: Space<Dim: DimName>> Space for Growing<X, E> {
    type Dim = Dyn;
    type Point<S: Number> = Growing<X, E, S>;
    const FLAT: bool = X::FLAT && E::FLAT;
    const LISTS: usize = X::LISTS + 1;
    const ALIGNMENT: Alignment = X::ALIGNMENT.with_items(E::ALIGNMENT);

    fn dim<S: Number>(point: &Self::Point<S>) -> Dyn {
        Dyn(point.start() + Self::ITEM * point.items.len())
    }

    /// If several points have this size, it is the one with the most items in its last list.
    fn origin<S: Number>(dim: Dyn) -> Self::Point<S> {
        let head = |size| X::origin::<S>(X::Dim::from_usize(X::Dim::FIXED.unwrap_or(size)));
        let size_of_head = |size| X::dim(&Pooled(head(size)).0).value();
        let most = dim.0.saturating_sub(size_of_head(0)) / Self::ITEM;
        let rest = |len: usize| dim.0 - len * Self::ITEM;
        let fits = |&len: &usize| X::LISTS == 0 || size_of_head(rest(len)) == rest(len);
        let len = (0..=most).rev().find(fits).unwrap_or(most);
        Growing { head: head(rest(len)), items: Growing::<X, E, S>::blank_items(len) }
    }

    fn layout<S: Number>(point: &Self::Point<S>) -> Layout {
        let space = Some(TypeId::of::<E>());
        X::layout(&point.head).followed_by(List { item: Self::ITEM, len: point.items.len(), space })
    }

    fn plus<S: Number>(point: &mut Self::Point<S>, step: &[S]) {
        let (head, items) = step.split_at(point.start());
        X::plus(&mut point.head, head);
        let along = Self::TURN.map(|turn| swept(triple(step, turn)));
        for (item, step) in point.items.iter_mut().zip(items.chunks_exact(Self::ITEM)) {
            match &along {
                Some(along) => E::plus(item, along(triple(step, 0)).as_slice()),
                None => E::plus(item, step),
            }
        }
    }

    /// Points whose lists differ in length have no difference, and it is NaN.
    fn minus<S: Number>(to: &Self::Point<S>, from: &Self::Point<S>, step: &mut [S]) {
        if (to.start(), to.items.len()) != (from.start(), from.items.len()) {
            return step.fill(S::of(f64::NAN));
        }
        let (head, items) = step.split_at_mut(from.start());
        X::minus(&to.head, &from.head, head);
        let back = Self::TURN.map(|turn| unswept(triple(head, turn)));
        let steps = items.chunks_exact_mut(Self::ITEM);
        for ((to, from), step) in to.items.iter().zip(&from.items).zip(steps) {
            E::minus(to, from, step);
            if let Some(back) = &back {
                step.copy_from_slice(back(triple(step, 0)).as_slice());
            }
        }
    }

    /// `to` takes the lengths of the lists of `from`.
    fn cast<A: Number, B: Number>(
        from: &Self::Point<A>,
        to: &mut Self::Point<B>,
        convert: impl Fn(A) -> B + Copy,
    ) {
        if to.start() != from.start() {
            to.head.recycle();
            to.head = X::origin(X::dim(&from.head));
        }
        if to.items.len() != from.items.len() {
            let blank = Growing::<X, E, B>::blank_items(from.items.len());
            pool::give(core::mem::replace(&mut to.items, blank));
        }
        X::cast(&from.head, &mut to.head, convert);
        from.items.iter().zip(&mut to.items).for_each(|(from, to)| E::cast(from, to, convert));
    }

    fn to_chart<S: Number>(point: &Self::Point<S>, numbers: &mut [S]) {
        let (head, items) = numbers.split_at_mut(point.start());
        X::to_chart(&point.head, head);
        let parts = items.chunks_exact_mut(Self::ITEM);
        point.items.iter().zip(parts).for_each(|(item, part)| E::to_chart(item, part));
    }

    fn from_chart<S: Number>(dim: Dyn, numbers: &[S]) -> Self::Point<S> {
        Self::from_layout(&Self::layout::<S>(&Pooled(Self::origin(dim)).0), numbers)
    }

    fn from_layout<S: Number>(layout: &Layout, numbers: &[S]) -> Self::Point<S> {
        let (of_head, len) = layout.split_last();
        let (head, numbers) = numbers.split_at(of_head.size());
        let mut items = Growing::<X, E, S>::blank_items(len);
        for (item, part) in items.iter_mut().zip(numbers.chunks_exact(Self::ITEM)) {
            *item = E::from_chart(DimName::name(), part);
        }
        Growing { head: X::from_layout(&of_head, head), items }
    }

    fn keep_parts<S: Number>(
        from: &Self::Point<S>,
        to: &mut Self::Point<S>,
        stay: &dyn Fn(usize) -> bool,
    ) {
        X::keep_parts(&from.head, &mut to.head, stay);
        if from.start() == to.start() {
            for ((from, at), to) in from.placed_items().zip(&mut to.items) {
                E::keep_parts(from, to, &|i| stay(at + i));
            }
        }
    }

    fn write_name(to: &mut dyn fmt::Write) -> fmt::Result {
        to.write_str("Growing<")?;
        write_part::<X>(to)?;
        to.write_str(", ")?;
        write_part::<E>(to)?;
        to.write_str(">")
    }

    carry!(transport);
    carry!(reset);

    fn aligned_vectors<S: Number>(point: &Self::Point<S>, each: &mut dyn FnMut(Aligned)) {
        X::aligned_vectors(&point.head, each);
        for (item, at) in point.placed_items() {
            match Self::TURN {
                Some(turn) => each(Aligned { first: at, turn, is_place: true }),
                None => E::aligned_vectors(item, &mut |vector| each(vector.after(at))),
            }
        }
    }

    fn chart_jacobian<T: Float>(
        point: &Self::Point<T>,
        numbers: &[T],
        entry: &mut dyn FnMut(usize, usize, T),
    ) {
        X::chart_jacobian(&point.head, &numbers[..point.start()], entry);
        point.item_blocks(numbers, entry, E::chart_jacobian);
    }

    #[inline(always)]
    fn is_angle<S: Number>(point: &Self::Point<S>, component: usize) -> bool {
        match point.locate(component) {
            Some((item, place)) => E::is_angle(item, place),
            None => X::is_angle(&point.head, component),
        }
    }

    #[inline(always)]
    fn is_rotation<S: Number>(point: &Self::Point<S>, component: usize) -> bool {
        match point.locate(component) {
            Some((item, place)) => E::is_rotation(item, place),
            None => X::is_rotation(&point.head, component),
        }
    }
}

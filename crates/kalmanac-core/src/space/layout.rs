//! How the components of a growing state divide into a head and lists of items.

use core::any::TypeId;
use core::ops::Range;

use kalmanac_math::Number;
use kalmanac_math::pool::{self, Pooled};
use nalgebra::U1;

use super::Space;
use crate::check;
use crate::error::Error;

/// The most lists that one state can have.
pub const MOST_LISTS: usize = 8;

/// A head, and then lists of items. Two states with several lists can have one size and still
/// differ in this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    head: usize,
    lists: [List; MOST_LISTS],
    count: usize,
}

/// One list of a [`Layout`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct List {
    /// The number of components in an item.
    pub item: usize,
    /// The number of items.
    pub len: usize,
    /// The space of an item, if it has one of its own.
    pub space: Option<TypeId>,
}

impl Layout {
    /// A head of this size, with no list.
    pub fn new(head: usize) -> Self {
        Self { head, lists: [List::default(); MOST_LISTS], count: 0 }
    }

    /// This, and then `list`.
    pub fn followed_by(mut self, list: List) -> Self {
        self.lists[self.count] = list;
        Self { count: self.count + 1, ..self }
    }

    /// All that comes before the last list, and the length of that list.
    pub fn split_last(mut self) -> (Self, usize) {
        self.count = self.count.saturating_sub(1);
        let last = core::mem::take(&mut self.lists[self.count]);
        (self, last.len)
    }

    /// The same lists with other lengths. `len` is given the index of each.
    pub fn with_lengths(mut self, mut len: impl FnMut(usize) -> usize) -> Self {
        self.lists[..self.count].iter_mut().zip(0..).for_each(|(list, k)| list.len = len(k));
        self
    }

    /// The lists, in order.
    pub fn lists(&self) -> &[List] {
        &self.lists[..self.count]
    }

    /// The number of components in the head.
    pub fn head(&self) -> usize {
        self.head
    }

    /// The number of components.
    pub fn size(&self) -> usize {
        self.start(self.count)
    }

    fn start(&self, list: usize) -> usize {
        self.lists[..list].iter().fold(self.head, |at, list| at + list.item * list.len)
    }

    /// The components of one list.
    pub fn components(&self, list: usize) -> Range<usize> {
        self.start(list)..self.start(list + 1)
    }

    /// The list that has `component`, unless the head has it.
    pub fn list_of(&self, component: usize) -> Option<usize> {
        (0..self.count).find(|&list| self.components(list).contains(&component))
    }

    /// The components of the item that has `component`, or else of the head.
    pub fn part_of(&self, component: usize) -> Range<usize> {
        let Some(list) = self.list_of(component) else { return 0..self.head };
        let item = self.lists[list].item;
        let first = component - (component - self.start(list)) % item;
        first..first + item
    }
}

/// The point of `X` with this layout whose chart is zero.
pub fn origin_of<S: Number, X: Space>(layout: &Layout) -> Pooled<X::Point<S>> {
    let size = <X::Dim as nalgebra::Dim>::from_usize(layout.size());
    Pooled(match X::LISTS {
        0 | 1 => X::origin(size),
        _ => X::from_layout(layout, pool::zeros(size, U1).as_slice()),
    })
}

/// The origin that `point` can be measured from.
#[inline(always)]
pub fn origin_like<S: Number, X: Space>(point: &X::Point<S>) -> Pooled<X::Point<S>> {
    if const { X::LISTS > 1 } {
        origin_of::<S, X>(&X::layout(point))
    } else {
        Pooled(X::origin(X::dim(point)))
    }
}

/// Requires that `point` has the size of `like`, and as many items in each list.
#[inline(always)]
pub fn check_layout<S: Number, X: Space>(
    quantity: &'static str,
    like: &X::Point<S>,
    point: &X::Point<S>,
) -> Result<(), Error> {
    use nalgebra::Dim;
    check::size(quantity, X::dim(like).value(), X::dim(point).value())?;
    if const { X::LISTS > 1 } {
        let (wanted, found) = (X::layout(like), X::layout(point));
        for (wanted, found) in wanted.lists().iter().zip(found.lists()) {
            check::size("a list of items", wanted.len, found.len)?;
        }
    }
    Ok(())
}

//! Labels that identify the components of a tracker's state, as components are added and dropped.
//!
//! A late step that adds or drops states moves the components of every later step. A label follows
//! its components through that. Those with no label are known only by their index, so a replay must
//! leave them where they were.

use alloc::vec::Vec;
use core::ops::Range;

use kalmanac_core::Error;
use kalmanac_core::backend::check;

/// The labels of a [`Tracker`](crate::Tracker)'s components at one time. Each is a kind and a
/// number, such as `"satellite", 7`.
#[derive(Clone, Debug, Default)]
pub struct Labels {
    /// One for each component, or none while they are those of the prior.
    slots: Vec<Slot>,
}

#[derive(Clone, Copy, Debug)]
struct Slot {
    birth: Birth,
    label: Option<(&'static str, u64)>,
}

/// The identity of a component, whatever its index: the `count`th that a `step` added. The prior is
/// step 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Birth {
    pub step: u64,
    pub count: usize,
}

impl Labels {
    /// The components that have this label.
    ///
    /// # Errors
    /// [`Error::NoSuchLabel`] if none has.
    pub fn find(&self, kind: &'static str, id: u64) -> Result<Range<usize>, Error> {
        let found = self.runs().find(|(label, _)| *label == (kind, id));
        found.map(|(_, components)| components).ok_or(Error::NoSuchLabel { kind, id })
    }

    /// The number and the components of each label of this kind, in the order of the state.
    pub fn all(&self, kind: &str) -> Vec<(u64, Range<usize>)> {
        let of_kind = self.runs().filter(|(label, _)| label.0 == kind);
        of_kind.map(|(label, components)| (label.1, components)).collect()
    }

    fn runs(&self) -> impl Iterator<Item = ((&'static str, u64), Range<usize>)> {
        let mut end = 0;
        self.slots.chunk_by(|a, b| a.label == b.label).filter_map(move |run| {
            end += run.len();
            Some((run[0].label?, end - run.len()..end))
        })
    }

    fn slot(&self, component: usize) -> Slot {
        let of_prior = Slot { birth: Birth { step: 0, count: component }, label: None };
        self.slots.get(component).copied().unwrap_or(of_prior)
    }

    /// Labels these `components` of a state of this `size`.
    pub(crate) fn add(
        &mut self,
        (components, size): (Range<usize>, usize),
        (kind, id): (&'static str, u64),
    ) -> Result<(), Error> {
        check::supported(
            self.find(kind, id).is_err(),
            "other components have this label already; choose another kind or number",
        )?;
        for i in components.clone() {
            check::supported_at(
                i,
                self.slot(i).label.is_none(),
                "this has a label already; label each component only once",
            )?;
        }
        self.slots = Vec::from_iter((0..size).map(|i| self.slot(i)));
        self.slots[components].iter_mut().for_each(|slot| slot.label = Some((kind, id)));
        Ok(())
    }

    /// The labels of a new state, whose components have these old places or are new. The new ones
    /// count on from `next`.
    pub(crate) fn moved(
        &self,
        places: impl Iterator<Item = Option<usize>>,
        next: &mut Birth,
    ) -> Self {
        let slot = |place: Option<usize>| match place {
            Some(old) => self.slot(old),
            None => {
                next.count += 1;
                Slot { birth: *next, label: None }
            }
        };
        Self { slots: places.map(slot).collect() }
    }

    /// Requires that the first `size` components are the same states in `replayed`. If the step
    /// that uses them `reads_labels`, those that have one may move.
    pub(crate) fn check_places(
        &self,
        replayed: &Self,
        size: usize,
        reads_labels: bool,
    ) -> Result<(), Error> {
        let has_moved = |&i: &usize| {
            let old = self.slot(i);
            old.birth != replayed.slot(i).birth && !(reads_labels && old.label.is_some())
        };
        let moved = (0..size.min(self.slots.len().max(replayed.slots.len()))).find(has_moved);
        moved.map_or(Ok(()), |component| Err(Error::Displaced { component }))
    }
}

//! Stable ids for tracks whose positions in memory change. An id is a slot and a generation, and
//! the slot records the track's current position, its *place*.

/// Identifies one track of a [`Bank`](crate::Bank) until the track is removed. A bank never reuses
/// an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TrackId {
    pub(crate) slot: u32,
    pub(crate) generation: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Handles {
    /// The id of the track at each place.
    pub ids: Vec<TrackId>,
    /// The place of the track in each slot. It is stale once that track has been removed.
    pub places: Vec<u32>,
    /// The next id for each empty slot.
    pub free: Vec<TrackId>,
}

impl Handles {
    /// Issues an id for a new track at the last place.
    pub fn push(&mut self) -> TrackId {
        let id = self.free.pop().unwrap_or_else(|| {
            self.places.push(0);
            TrackId { slot: self.places.len() as u32 - 1, generation: 0 }
        });
        self.places[id.slot as usize] = self.ids.len() as u32;
        self.ids.push(id);
        id
    }

    pub fn place(&self, id: TrackId) -> Option<usize> {
        let place = *self.places.get(id.slot as usize)? as usize;
        (self.ids.get(place) == Some(&id)).then_some(place)
    }

    /// Forgets the track at `place`, which the last one takes.
    pub fn swap_remove(&mut self, place: usize) {
        let id = self.ids.swap_remove(place);
        self.free
            .extend(id.generation.checked_add(1).map(|generation| TrackId { generation, ..id }));
        if let Some(moved) = self.ids.get(place) {
            self.places[moved.slot as usize] = place as u32;
        }
    }
}

//! Stable names for tracks that move about in memory.

/// Names one track of one [`Bank`](crate::Bank), for as long as it is there. It is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TrackId {
    pub(crate) slot: u32,
    pub(crate) generation: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Handles {
    /// By place.
    pub ids: Vec<TrackId>,
    /// By slot: the place of its track, which is stale once that has gone.
    pub places: Vec<u32>,
    /// The next name for each empty slot.
    pub free: Vec<TrackId>,
}

impl Handles {
    /// Names a track at the last place.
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

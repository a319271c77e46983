//! A bank through serde. `docs/checkpoints.md` describes the format.

use kalmanac_core::backend::check;
use kalmanac_core::backend::checkpoint::{Format, invalid, same, scalar_name};
use kalmanac_core::nalgebra::{SMatrix, SVector};
use kalmanac_core::{Error, Float, Gaussian, Noise};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::handles::Handles;
use crate::{Bank, MAX_TRACKS, TrackId};

const FORMAT: Format = Format { kind: "bank", version: 1 };

/// A slot retires after 2³² tracks, so no real bank has more of those than this.
const MOST_RETIRED: usize = 1 << 20;

/// As one number, so that it can be the key of a map.
impl Serialize for TrackId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (u64::from(self.generation) << 32 | u64::from(self.slot)).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for TrackId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = u64::deserialize(deserializer)?;
        Ok(Self { slot: number as u32, generation: (number >> 32) as u32 })
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    scalar: String,
    size: usize,
    tracks: Vec<Track>,
    free: Vec<TrackId>,
    retired: usize,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Track {
    id: TrackId,
    mean: Vec<f64>,
    covariance: Vec<f64>,
    /// Empty if it has none of its own.
    noise: Vec<f64>,
}

/// The lower triangle, by rows.
fn packed<T: Float, const N: usize>(matrix: SMatrix<T, N, N>) -> Vec<f64> {
    (0..N).flat_map(|i| (0..=i).map(move |j| matrix[(i, j)].to_f64())).collect()
}

fn unpacked<T: Float, const N: usize>(numbers: &[f64]) -> Result<SMatrix<T, N, N>, Error> {
    check::size("the triangle of a covariance", N * (N + 1) / 2, numbers.len())?;
    Ok(SMatrix::from_fn(|i, j| T::of(numbers[i.max(j) * (i.max(j) + 1) / 2 + i.min(j)])))
}

impl<T: Float, const N: usize> Serialize for Bank<T, N> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let track = |(place, &id): (usize, &TrackId)| {
            let belief = self.at(place);
            Track {
                id,
                mean: belief.mean().iter().map(|number| number.to_f64()).collect(),
                covariance: packed(belief.covariance()),
                noise: self.noise_at(place).map(packed).unwrap_or_default(),
            }
        };
        let Handles { ids, places, free } = &self.handles;
        let stored = Stored {
            scalar: scalar_name::<T>().into(),
            size: N,
            tracks: ids.iter().enumerate().map(track).collect(),
            free: free.clone(),
            retired: places.len() - ids.len() - free.len(),
        };
        FORMAT.save(&stored, serializer)
    }
}

impl<'de, T: Float, const N: usize> Deserialize<'de> for Bank<T, N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let stored: Stored = FORMAT.load(deserializer)?;
        same("scalar", &stored.scalar, scalar_name::<T>())?;
        stored.restore().map_err(invalid)
    }
}

impl Stored {
    fn restore<T: Float, const N: usize>(self) -> Result<Bank<T, N>, Error> {
        check::size("the state", N, self.size)?;
        let mut bank = Bank::new();
        for (place, Track { mean, covariance, noise, .. }) in self.tracks.iter().enumerate() {
            check::size("the mean", N, mean.len())?;
            let mean = SVector::<T, N>::from_fn(|i, _| T::of(mean[i]));
            bank.insert(&Gaussian::new(mean, unpacked::<T, N>(covariance)?)?)?;
            if !noise.is_empty() {
                bank.set_noise(place, Some(Noise::new(unpacked::<T, N>(noise)?)?.covariance()));
            }
        }
        bank.handles = self.handles()?;
        Ok(bank)
    }

    fn handles(self) -> Result<Handles, Error> {
        let ids = Vec::from_iter(self.tracks.iter().map(|track| track.id));
        check::at_most("the number of retired slots", self.retired, MOST_RETIRED)?;
        check::at_most("the number of slots", ids.len() + self.free.len(), MAX_TRACKS)?;
        let mut places = vec![u32::MAX; ids.len() + self.free.len() + self.retired];
        for (id, place) in ids.iter().chain(&self.free).zip(0..) {
            let slot = places.get_mut(id.slot as usize).filter(|place| **place == u32::MAX);
            check::range(
                "the slot of a track's id",
                id.slot.into(),
                slot.map(|slot| *slot = place).is_some(),
                "one that the bank has, and that no other id has",
            )?;
        }
        Ok(Handles { ids, places, free: self.free })
    }
}

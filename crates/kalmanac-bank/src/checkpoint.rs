//! Saving and loading a bank with serde. `docs/checkpoints.md` describes the format.

use kalmanac_core::backend::checkpoint::{Format, Source, State, invalid, same, scalar_name};
use kalmanac_core::backend::{BeliefParts, check};
use kalmanac_core::nalgebra::{Const, SMatrix, SVector};
use kalmanac_core::{Error, Float, Gaussian};
use kalmanac_math::pool::Pooled;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::handles::Handles;
use crate::{Bank, MAX_TRACKS, TrackId};

const KIND: &str = "bank";

/// The most retired slots that a checkpoint may claim. A slot retires only after 2³² tracks have
/// used it, so no real bank has more.
const MOST_RETIRED: usize = 1 << 20;

/// An id is saved as one number, so that it can be the key of a map.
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
    /// The track's own process noise, or empty if it has none.
    noise: Vec<f64>,
}

impl State for Stored {
    fn numbers(&self) -> impl Iterator<Item = f64> {
        self.tracks.iter().flat_map(|track| track.covariance.iter().chain(&track.noise)).copied()
    }
}

/// The lower triangle, by rows.
fn packed<T: Float, const N: usize>(matrix: SMatrix<T, N, N>) -> Vec<f64> {
    (0..N).flat_map(|i| (0..=i).map(move |j| matrix[(i, j)].to_f64())).collect()
}

/// The covariance with this [`packed`] triangle.
fn unpacked<T: Float, const N: usize>(
    quantity: &'static str,
    numbers: &[f64],
    source: Source,
) -> Result<SMatrix<T, N, N>, Error> {
    check::size("the triangle of a covariance", N * (N + 1) / 2, numbers.len())?;
    let matrix = SMatrix::from_fn(|i, j| T::of(numbers[i.max(j) * (i.max(j) + 1) / 2 + i.min(j)]));
    check::finite_matrix::<T, Const<N>, Const<N>>(quantity, &matrix)?;
    source.check(|| check::covariance::<T, Const<N>>(quantity, &matrix).map(drop))?;
    Ok(matrix)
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
        Format::of::<Const<N>>(KIND).save(&stored, serializer)
    }
}

impl<'de, T: Float, const N: usize> Deserialize<'de> for Bank<T, N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (stored, source): (Stored, _) = Format::of::<Const<N>>(KIND).load(deserializer)?;
        same("scalar", &stored.scalar, scalar_name::<T>())?;
        stored.restore(source).map_err(invalid)
    }
}

impl Stored {
    fn restore<T: Float, const N: usize>(self, source: Source) -> Result<Bank<T, N>, Error> {
        check::size("the state", N, self.size)?;
        let mut bank = Bank::new();
        for (place, Track { mean, covariance, noise, .. }) in self.tracks.iter().enumerate() {
            check::size("the mean", N, mean.len())?;
            let mean = SVector::<T, N>::from_fn(|i, _| T::of(mean[i]));
            let covariance = unpacked::<T, N>("the covariance", covariance, source)?;
            bank.insert(&Gaussian::checked(mean, Pooled(covariance))?)?;
            if !noise.is_empty() {
                bank.set_noise(place, Some(unpacked("the noise covariance", noise, source)?));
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

//! Saving and loading an ensemble with serde. `docs/checkpoints.md` describes the format.

use kalmanac_core::backend::check;
use kalmanac_core::backend::checkpoint::{
    Format, Source, State, invalid, numbers, point, same, scalar_name,
};
use kalmanac_core::nalgebra::Dim;
use kalmanac_core::{Error, Float, Space};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Ensemble;

const KIND: &str = "ensemble";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    scalar: String,
    size: usize,
    members: Vec<Vec<f64>>,
    angles: Vec<usize>,
    seed: u64,
    round: u64,
}

impl State for Stored {
    fn numbers(&self) -> impl Iterator<Item = f64> {
        self.members.iter().flatten().copied()
    }
}

impl<T: Float, X: Space> Serialize for Ensemble<T, X> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let stored = Stored {
            scalar: scalar_name::<T>().into(),
            size: self.size().value(),
            members: self.members.iter().map(numbers::<T, X>).collect(),
            angles: self.angles.components().collect(),
            seed: self.seed,
            round: self.round,
        };
        Format::of::<X>(KIND).save(&stored, serializer)
    }
}

impl<'de, T: Float, X: Space> Deserialize<'de> for Ensemble<T, X> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (stored, source): (Stored, _) = Format::of::<X>(KIND).load(deserializer)?;
        same("scalar", &stored.scalar, scalar_name::<T>())?;
        stored.restore(source).map_err(invalid)
    }
}

impl Stored {
    fn restore<T: Float, X: Space>(self, source: Source) -> Result<Ensemble<T, X>, Error> {
        let Self { size, members, angles, seed, round, .. } = self;
        check::range("the round", round as f64, (1..1 << 63).contains(&round), "from 1 to 2⁶³")?;
        let members =
            members.into_iter().map(|stored| point::<T, X>("a member", size, &stored, source));
        let mut ensemble = Ensemble::new(members.collect::<Result<Vec<_>, _>>()?, seed)?;
        for component in angles {
            ensemble.angles.insert(ensemble.size(), component)?;
        }
        Ok(Ensemble { round, ..ensemble })
    }
}

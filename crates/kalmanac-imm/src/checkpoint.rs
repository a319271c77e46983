//! Saving and loading the IMM with serde. `docs/checkpoints.md` describes the format.

use alloc::vec::Vec;

use kalmanac_core::backend::check;
use kalmanac_core::backend::checkpoint::{Format, State, invalid, loaded_log, stored_log};
use kalmanac_core::nalgebra::{DMatrix, Dyn};
use kalmanac_core::{Belief, Error, Float, Form, Space};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Imm;
use crate::filter::Modes;

const KIND: &str = "imm";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored<B> {
    beliefs: B,
    log_probabilities: Vec<Option<f64>>,
    log_transition: Vec<Vec<Option<f64>>>,
}

/// The beliefs are left out, because each is saved with a fingerprint of its own.
impl<B> State for Stored<B> {
    fn numbers(&self) -> impl Iterator<Item = f64> {
        self.log_probabilities.iter().copied().map(loaded_log)
    }
}

impl<T: Float, X: Space, F: Form> Serialize for Imm<T, X, F> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (store, rows) = (|log: &T| stored_log(log.to_f64()), self.log_transition.row_iter());
        let stored = Stored {
            beliefs: &self.modes.beliefs,
            log_probabilities: self.modes.log_probabilities.iter().map(store).collect(),
            log_transition: rows.map(|row| row.iter().map(store).collect()).collect(),
        };
        Format::of::<X>(KIND).save(&stored, serializer)
    }
}

impl<'de, T: Float, X: Space, F: Form> Deserialize<'de> for Imm<T, X, F> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (stored, _) = Format::of::<X>(KIND).load(deserializer)?;
        restore(stored).map_err(invalid)
    }
}

fn restore<T: Float, X: Space, F: Form>(
    stored: Stored<Vec<Belief<T, X, F>>>,
) -> Result<Imm<T, X, F>, Error> {
    let (rows, load) = (&stored.log_transition, |log: &Option<f64>| T::of(loaded_log(*log)));
    for row in rows {
        check::size("a row of the mode transition matrix", rows.len(), row.len())?;
    }
    let log_transition = DMatrix::from_fn(rows.len(), rows.len(), |i, j| load(&rows[i][j]));
    let log_probabilities = Vec::from_iter(stored.log_probabilities.iter().map(load));

    // Validate it as a new filter, but keep the stored logarithms, so that it is restored bit for
    // bit.
    let probabilities = Vec::from_iter(log_probabilities.iter().map(|log| log.exp()));
    let checked = Imm::of::<Dyn>(stored.beliefs, &log_transition.map(T::exp), &probabilities)?;
    Ok(Imm::from_parts(log_transition, Modes { log_probabilities, ..checked.modes }))
}

//! Running any Gaussian filter on many beliefs in parallel.

use kalmanac_core::backend::check;
use kalmanac_core::{
    Belief, DimOf, Error, FilterExt, Float, Form, Function, GaussianFilter, Innovation, Motion,
    Reading, Sensor, Space,
};
use rayon::prelude::*;

use crate::parallel::in_runs;

/// Predicts every belief, in parallel. Returns the index and the error of each that failed.
#[must_use = "a track that failed has not moved"]
pub fn predict_each<T: Float, X: Space, F: Form, G: Function<T, Input = X, Output = X> + Sync>(
    filter: &(impl GaussianFilter<T, G> + Sync),
    beliefs: &mut [Belief<T, X, F>],
    motion: &Motion<T, G>,
) -> Vec<(usize, Error)> {
    in_runs(beliefs, 64, |first, beliefs, failures| {
        failures.extend(
            beliefs
                .iter_mut()
                .zip(first..)
                .filter_map(|(belief, i)| Some((i, filter.predict(belief, motion).err()?))),
        );
    })
}

/// Updates each belief with its reading, in parallel. Returns each update's innovation or error.
///
/// # Errors
/// If there is not one reading for each belief.
pub fn update_each<T: Float, F: Form, H: Function<T> + Sync>(
    filter: &(impl GaussianFilter<T, H> + Sync),
    beliefs: &mut [Belief<T, H::Input, F>],
    sensor: &Sensor<T, H>,
    readings: &[impl Reading<T, H::Output> + Sync],
) -> Result<Vec<Result<Innovation<T, DimOf<H::Output>>, Error>>, Error> {
    check::size("the list of readings", beliefs.len(), readings.len())?;
    Ok(beliefs
        .par_iter_mut()
        .zip(readings)
        .with_min_len(64)
        .map(|(belief, reading)| filter.update(belief, sensor, reading))
        .collect())
}

//! Forecasts of the state and the reading, several steps ahead.

use kalmanac_core::{
    Belief, Error, FilterExt, Float, Form, Function, GaussianFilter, Motion, Sensor, Space,
};

/// The predicted state and reading at one future step, as [`forecast`] yields them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Forecast<T: Float, X: Space, Y: Space, F: Form> {
    /// The state.
    pub state: Belief<T, X, F>,
    /// The reading, sensor noise included.
    pub reading: Belief<T, Y, F>,
}

/// Forecasts the state and the reading 1, 2, … `horizon` steps after `belief`, lazily.
///
/// It ends after its first error, an [`Error::AtStep`] that counts the steps ahead. If the model
/// varies, loop over [`predict`](kalmanac_core::FilterExt::predict) and
/// [`expect`](kalmanac_core::FilterExt::expect).
pub fn forecast<T: Float, X: Space, F: Form, G, H>(
    filter: &(impl GaussianFilter<T, G> + GaussianFilter<T, H>),
    belief: &Belief<T, X, F>,
    motion: &Motion<T, G>,
    sensor: &Sensor<T, H>,
    horizon: usize,
) -> impl Iterator<Item = Result<Forecast<T, X, H::Output, F>, Error>>
where
    G: Function<T, Input = X, Output = X>,
    H: Function<T, Input = X>,
{
    (1..=horizon).scan(Some(belief.clone()), move |current, k| {
        let mut state = current.take()?;
        let reading = filter
            .predict(&mut state, motion)
            .and_then(|()| filter.expect(&state, sensor)?.reading());
        *current = reading.is_ok().then(|| state.clone());
        Some(reading.map(|reading| Forecast { state, reading }).map_err(|error| error.at_step(k)))
    })
}

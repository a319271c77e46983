//! Checks of what a fit is given.

use std::collections::BTreeSet;

use kalmanac_core::Error;
use kalmanac_core::backend::check;

use crate::tolerance::ROUNDING;

/// Within these, a search can take a variance far down before its powers leave the range of `f64`.
const DEVIATIONS: std::ops::Range<f64> = 1e-50..1e50;

/// The readings of a series, which are finite and vary.
pub fn readings(series: &[impl Copy + Into<Option<f64>>]) -> Result<Vec<Option<f64>>, Error> {
    let readings = Vec::from_iter(series.iter().map(|&reading| reading.into()));
    if let Some(row) = readings.iter().position(|it| it.is_some_and(|it| !it.is_finite())) {
        let quantity = "the series, whose gaps must be `None`,";
        return Err(Error::NotFinite { quantity, row, column: None });
    }
    let count = count(&readings);
    check::range("the number of readings", count as f64, count >= 2, "at least 2")?;
    let (spread, size) = (spread(&readings), largest(&readings));
    check::supported(
        spread > ROUNDING * size,
        "the series is constant, so there is nothing to fit; give a series that varies",
    )?;
    let requirement = "from 1e-50 to 1e50; change its unit";
    check::range("the range of the series", spread, DEVIATIONS.contains(&spread), requirement)?;
    Ok(readings)
}

/// How many readings are not gaps.
pub fn count(readings: &[Option<f64>]) -> usize {
    readings.iter().flatten().count()
}

/// The steps from the first reading to the last. Gaps outside them say nothing.
pub fn span(readings: &[Option<f64>]) -> std::ops::Range<usize> {
    let first = readings.iter().position(Option::is_some).unwrap_or(0);
    first..readings.iter().rposition(Option::is_some).map_or(0, |last| last + 1)
}

/// The largest magnitude of any reading.
pub fn largest(readings: &[Option<f64>]) -> f64 {
    readings.iter().flatten().fold(0.0, |most, reading| reading.abs().max(most))
}

/// How far the highest reading is above the lowest.
pub fn spread(readings: &[Option<f64>]) -> f64 {
    let all = || readings.iter().flatten().copied();
    all().fold(f64::NEG_INFINITY, f64::max) - all().fold(f64::INFINITY, f64::min)
}

/// The mean square of the change from each reading to the next: a scale for starting variances.
pub fn roughness(readings: &[Option<f64>]) -> f64 {
    let all = readings.iter().flatten();
    let squares = all.clone().zip(all.skip(1)).map(|(a, b)| (b - a).powi(2));
    squares.sum::<f64>() / (count(readings) - 1) as f64
}

/// Requires more `readings` than there are `unknowns` to spend them on.
pub fn enough(readings: usize, unknowns: usize, requirement: &'static str) -> Result<(), Error> {
    check::range("the number of readings", readings as f64, readings > unknowns, requirement)
}

/// Requires that no name comes twice.
pub fn distinct<'a>(names: impl IntoIterator<Item = &'a str>) -> Result<(), Error> {
    let mut seen = BTreeSet::new();
    match names.into_iter().find(|name| !seen.insert(*name)) {
        Some(name) => Err(refused(name, "two things have this name; give one another")),
        None => Ok(()),
    }
}

/// `cause`, as an error about the thing with this `name`.
pub fn named(name: &str, cause: Error) -> Error {
    Error::Named { name: name.into(), cause: Box::new(cause) }
}

/// The error that the thing with this `name` cannot be taken.
pub fn refused(name: &str, reason: &'static str) -> Error {
    named(name, Error::Unsupported { reason, index: None })
}

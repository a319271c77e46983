//! The regressors of a series, in the past and ahead.

use std::ops::Range;

use kalmanac_core::Error;
use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::DMatrix;

use crate::input::{named, refused};

/// A regressor, and the name of its coefficient.
#[derive(Clone, Debug, PartialEq)]
pub struct Regressor {
    pub name: String,
    pub values: Values,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Values {
    /// One for each reading.
    Given(Vec<f64>),
    /// Ones, for a mean.
    Constant,
    /// The number of the step, from 1, for a drift.
    Step,
}

impl Regressor {
    pub fn new(name: impl Into<String>, values: Values) -> Self {
        Self { name: name.into(), values }
    }
}

/// A row for each regressor, and a column for each of so many `steps`.
pub fn past(regressors: &[Regressor], steps: usize) -> Result<DMatrix<f64>, Error> {
    table(regressors, 0..steps, |_, given| Ok(given))
}

/// The `readings` from the first to the last, and the table of [`past`] for those steps.
pub fn trimmed<'a>(
    regressors: &[Regressor],
    readings: &'a [Option<f64>],
) -> Result<(&'a [Option<f64>], DMatrix<f64>), Error> {
    let (all, span) = (past(regressors, readings.len())?, crate::input::span(readings));
    Ok((&readings[span.clone()], all.columns_range(span).into_owned()))
}

/// The table of regressors for later `steps`. Each regressor that the user gave takes its values
/// from `future`, by name.
pub fn ahead(
    regressors: &[Regressor],
    steps: Range<usize>,
    future: &[(&str, &[f64])],
) -> Result<DMatrix<f64>, Error> {
    crate::input::distinct(future.iter().map(|(name, _)| *name))?;
    let is_given = |name: &str| {
        regressors.iter().any(|it| it.name == name && matches!(it.values, Values::Given(_)))
    };
    if let Some((name, _)) = future.iter().find(|(name, _)| !is_given(name)) {
        return Err(refused(
            name,
            "the fit was given no regressor of this name; check the name, or leave it out",
        ));
    }
    table(regressors, steps, |name, _| {
        let found = future.iter().find(|(own, _)| *own == name).map(|(_, values)| *values);
        found.ok_or_else(|| {
            refused(
                name,
                "a forecast needs the future values of this regressor; give them in `future`",
            )
        })
    })
}

/// The table over `steps`, where `choose` gives the values of a regressor from its name and past.
fn table<'a>(
    regressors: &'a [Regressor],
    steps: Range<usize>,
    choose: impl Fn(&str, &'a [f64]) -> Result<&'a [f64], Error>,
) -> Result<DMatrix<f64>, Error> {
    check::table("the table of regressors", regressors.len().max(1), steps.len().max(1))?;
    let mut table = DMatrix::zeros(regressors.len(), steps.len());
    for (Regressor { name, values }, mut row) in regressors.iter().zip(table.row_iter_mut()) {
        match values {
            Values::Constant => row.fill(1.0),
            Values::Step => {
                row.iter_mut().zip(steps.clone()).for_each(|(x, k)| *x = k as f64 + 1.0)
            }
            Values::Given(past) => {
                let values = choose(name, past)?;
                check::size("the regressor", steps.len(), values.len())
                    .and(check::finite("the regressor", values))
                    .map_err(|cause| named(name, cause))?;
                row.copy_from_slice(values);
            }
        }
    }
    Ok(table)
}

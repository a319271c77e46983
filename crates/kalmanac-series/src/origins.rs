//! Recentres a series or a regressor that is far from zero, such as Unix time, on its first value.
//!
//! Least squares would take such a regressor for a constant. Where the model has a constant, moving
//! the origin changes only that: an unknown state, or the coefficient of a constant regressor.

use kalmanac_core::nalgebra::{DMatrix, DVector};

use crate::input::spread;
use crate::tolerance::FAR_ORIGIN;

/// The origin of a series and those of its regressors. One that is not far is zero.
#[derive(Default)]
pub struct Origins {
    series: f64,
    regressors: Vec<f64>,
    /// The place and the value of the first regressor that is a constant, other than zero.
    pub constant: Option<(usize, f64)>,
}

impl Origins {
    /// The origins for these readings and regressors, or `None` if none is far from zero. Only the
    /// steps with a reading count.
    pub fn of(readings: &[Option<f64>], regressors: &DMatrix<f64>) -> Option<Self> {
        let first_and_spread =
            |own: &[Option<f64>]| Some((*own.iter().flatten().next()?, spread(own)));
        let origin = |&(first, spread): &(f64, f64)| {
            if spread > 0.0 && first.abs() > FAR_ORIGIN * spread { first } else { 0.0 }
        };
        let read = |k: usize| {
            Vec::from_iter(readings.iter().zip(&regressors.row(k)).map(|(y, &x)| y.and(Some(x))))
        };
        let each: Vec<_> =
            (0..regressors.nrows()).map(|k| first_and_spread(&read(k))).collect::<Option<_>>()?;
        let constant = each.iter().position(|&(first, spread)| first != 0.0 && spread == 0.0);
        let origins = Self {
            series: origin(&first_and_spread(readings)?),
            regressors: each.iter().map(origin).collect(),
            constant: constant.map(|k| (k, each[k].0)),
        };
        (origins.series != 0.0 || origins.regressors.iter().any(|&it| it != 0.0)).then_some(origins)
    }

    /// Subtracts the origins from the readings and the regressors.
    pub fn subtract(&self, readings: &mut [Option<f64>], regressors: &mut DMatrix<f64>) {
        readings.iter_mut().flatten().for_each(|reading| *reading -= self.series);
        regressors
            .row_iter_mut()
            .zip(&self.regressors)
            .for_each(|(mut row, it)| row.add_scalar_mut(-it));
    }

    /// Takes the `coefficients` of the regressors that were `kept`, and the `root` of their
    /// covariance, back to the origins that were given.
    pub fn restore(
        &self,
        kept: &[usize],
        coefficients: &mut DVector<f64>,
        root: &mut DMatrix<f64>,
    ) {
        let Some((constant, value)) = self.constant else { return };
        let Ok(place) = kept.binary_search(&constant) else { return };
        let shares = DVector::from_fn(kept.len(), |i, _| self.regressors[kept[i]] / value);
        coefficients[place] += self.series / value - shares.dot(coefficients);
        root.set_row(place, &(root.row(place) - shares.tr_mul(root)));
    }
}

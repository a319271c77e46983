//! The ensemble updates: the ETKF, the stochastic EnKF and the LETKF.

use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::{DMatrix, Dyn};
use kalmanac_core::{Error, Float, Function, Reading, Sensor, Space};
use kalmanac_math::kernel::{self, Shared, plain};
use kalmanac_math::pool::{self, Scratch};

use crate::Ensemble;
use crate::analysis::{Analysis, Method, Problem};
use crate::readings::Readings;
use crate::spread::Spread;
use crate::tolerance::FAINTEST_WEIGHT;

/// The most components of the state, or of a reading with independent noise, in one product.
const BLOCK: usize = 256;

/// The number of local analyses in one parallel task.
const LOCAL_BLOCK: usize = 32;

impl<T: Float, X: Space> Ensemble<T, X> {
    /// Updates the members with a reading, by the ensemble transform Kalman filter (ETKF). Returns
    /// the reading's log-likelihood under the ensemble's mean and covariance.
    ///
    /// With a linear sensor, the new sample mean and covariance are exactly the Kalman update of
    /// the old ones. The update is deterministic, except that it draws any non-additive noise
    /// inside the sensor's function.
    ///
    /// # Errors
    /// If sizes disagree, or if in a component that was read the reading or the model is not
    /// finite, or the innovation variance is only rounding error.
    pub fn update<H: Function<T, Input = X> + Sync>(
        &mut self,
        sensor: &Sensor<T, H>,
        reading: &(impl Reading<T, H::Output> + ?Sized),
    ) -> Result<T, Error> {
        self.update_by(Method::Transform, sensor, reading)
    }

    /// Updates the members by the stochastic EnKF, which gives each member the reading plus its own
    /// draw of the sensor noise. Returns the reading's log-likelihood.
    ///
    /// The new mean is the same as that of `update`, and the covariance is the same on average.
    ///
    /// # Errors
    /// As [`update`](Self::update).
    pub fn update_perturbed<H: Function<T, Input = X> + Sync>(
        &mut self,
        sensor: &Sensor<T, H>,
        reading: &(impl Reading<T, H::Output> + ?Sized),
    ) -> Result<T, Error> {
        self.update_by(Method::Perturbed((self.seed, self.round + 1)), sensor, reading)
    }

    /// Updates the members by the localised ETKF (LETKF), in which each component of the state uses
    /// only the readings near it. That stops a small ensemble's spurious correlations from acting
    /// over a distance.
    ///
    /// `near(component)` lists the nearby readings as `(component of the reading, weight)`. The
    /// weight is from 0 to 1, and the noise variance is divided by it. [`ring`](crate::ring) makes
    /// one such function, and [`gaspari_cohn`](crate::gaspari_cohn) gives the usual weights. A
    /// weight of 10⁻¹⁰⁰ or less counts as zero.
    ///
    /// # Errors
    /// As [`update`](Self::update); or if a list has a weight out of range, or an index that is out
    /// of range or repeated.
    pub fn update_local<H: Function<T, Input = X> + Sync, L: IntoIterator<Item = (usize, f64)>>(
        &mut self,
        sensor: &Sensor<T, H>,
        reading: &(impl Reading<T, H::Output> + ?Sized),
        near: impl Fn(usize) -> L + Sync,
    ) -> Result<(), Error> {
        let Some(readings) = Readings::new(self, sensor, reading)? else { return Ok(()) };
        let mut spread = self.spread();
        spread.change(LOCAL_BLOCK, |first, old| {
            let (mut new, mut local) = (pool::copy(old), Vec::new());
            for i in 0..old.nrows() {
                local.clear();
                local.extend(near(first + i).into_iter().take(readings.len() + 1));
                check_local(&mut local, readings.len())?;
                local
                    .retain(|&(j, weight)| weight > FAINTEST_WEIGHT && readings.observation.has(j));
                if !local.is_empty() {
                    let analysis = analyse(&readings, &local, Method::Transform)?;
                    let row = pool::tabulate(Dyn(1), Dyn(old.ncols()), |_, j| old[(i, j)]);
                    new.row_mut(i).copy_from(&Self::weighed(&row, &analysis).0);
                }
            }
            Ok(new)
        })?;
        drop(readings);
        self.move_to(&spread, 1)
    }

    fn update_by<H: Function<T, Input = X> + Sync>(
        &mut self,
        method: Method,
        sensor: &Sensor<T, H>,
        reading: &(impl Reading<T, H::Output> + ?Sized),
    ) -> Result<T, Error> {
        let Some(readings) = Readings::new(self, sensor, reading)? else { return Ok(T::zero()) };
        let present = (0..readings.len()).filter(|&j| readings.observation.has(j));
        let analysis = analyse(&readings, &Vec::from_iter(present.map(|j| (j, 1.0))), method)?;
        drop(readings);
        let mut spread = self.spread();
        spread.change(BLOCK, |_, old| Ok(Self::weighed(old, &analysis)))?;
        self.move_to(&spread, 2)?;
        Ok(T::of(analysis.log_likelihood))
    }

    /// The new offsets from the old mean.
    fn weighed(old: &DMatrix<f64>, analysis: &Analysis) -> Scratch<f64, Dyn, Dyn> {
        let mut new = kernel::product(Shared, old, plain(&analysis.weights));
        if analysis.is_sharp {
            Spread::<T, X>::leave_no_residue(old, &mut new);
        }
        let shift = kernel::product(Shared, old, plain(&analysis.shift));
        for column in new.as_mut_slice().chunks_mut(old.nrows()) {
            column.iter_mut().zip(shift.as_slice()).for_each(|(offset, shift)| *offset += shift);
        }
        new
    }
}

fn analyse<T: Float, H: Function<T> + Sync>(
    readings: &Readings<'_, T, H>,
    components: &[(usize, f64)],
    method: Method,
) -> Result<Analysis, Error> {
    let length = if readings.is_independent() { BLOCK } else { components.len() };
    Problem { source: readings, blocks: components.chunks(length), method }.solve()
}

/// Sorts the readings of one local analysis. Checks that each index is below `size` and listed
/// once, and that each weight is from 0 to 1.
fn check_local(local: &mut [(usize, f64)], size: usize) -> Result<(), Error> {
    local.sort_by_key(|pair| pair.0);
    let mut last = None;
    for &mut (index, weight) in local {
        let is_new = index < size && last.replace(index) != Some(index);
        check::range(
            "the index of a nearby reading",
            index as f64,
            is_new,
            "less than the size of the reading, and listed once",
        )?;
        let is_share = (0.0..=1.0).contains(&weight);
        check::range("the weight of a nearby reading", weight, is_share, "from 0 to 1")?;
    }
    Ok(())
}

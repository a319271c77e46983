//! The steady-state Kalman filter of a time-invariant linear model.

use kalmanac_core::backend::{
    Angles, Failure, InnovationParts, Observation, SensorParts, check, check_sizes, evaluate,
};
use kalmanac_core::{
    Error, Float, Innovation, LinearMotion, LinearSensor, Matrix, Reading, Size, Vector,
};
use kalmanac_math::dispatch;
use kalmanac_math::kernel::{self, Isa, Shared, plain};

use crate::riccati::{self, Solution};

/// The steady-state Kalman filter: the covariances and gain that the filter converges to on a
/// time-invariant model, and steps that use that fixed gain.
///
/// A step changes only a mean, and takes `O(n²)` time.
///
/// ```
/// use kalmanac_core::prelude::*;
/// use kalmanac_kf::SteadyState;
///
/// let walk = Motion::linear(matrix![1.0], Noise::from_variances([1.0])?)?;
/// let sensor = Sensor::linear(matrix![1.0], Noise::from_variances([2.0])?)?;
/// let steady = SteadyState::new(&walk, &sensor)?;
///
/// let mut mean = vector![0.0_f64];
/// steady.predict(&mut mean)?;
/// steady.update(&mut mean, &4.0)?;
/// assert!((mean[0] - 2.0).abs() < 1e-12); // the gain is one half
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct SteadyState<T: Float, N: Size, M: Size> {
    motion: LinearMotion<T, N>,
    sensor: LinearSensor<T, M, N>,
    limit: Solution<T, N, M>,
}

impl<T: Float, N: Size, M: Size> SteadyState<T, N, M> {
    /// Finds the steady state of a model by solving the discrete algebraic Riccati equation.
    ///
    /// It computes in `f64` even for a filter in `f32`. Either noise may be singular, and the units
    /// do not matter.
    ///
    /// # Errors
    /// [`Error::NoSteadyState`] if no solution makes the filter forget its start within 2⁴⁰ steps
    /// (2²² in `f32`), or rounding leaves it in doubt. Also if the sizes disagree, the innovation
    /// is singular, or the solution is out of the scalar's range.
    pub fn new(motion: &LinearMotion<T, N>, sensor: &LinearSensor<T, M, N>) -> Result<Self, Error> {
        let n = motion.noise().size();
        check_sizes(motion.function(), n.value(), n.value())?;
        check_sizes(sensor.function(), n.value(), sensor.noise().size().value())?;
        let limit = match T::NATIVE {
            true => riccati::solve(motion, sensor, T::to_f64, T::of),
            false => riccati::solve(motion, sensor, |dual| dual, |dual| dual),
        }?;
        Ok(Self { motion: motion.clone(), sensor: sensor.clone(), limit })
    }

    /// The covariance after each prediction.
    pub fn predicted_covariance(&self) -> &Matrix<T, N, N> {
        &self.limit.predicted
    }

    /// The covariance after each update.
    pub fn filtered_covariance(&self) -> &Matrix<T, N, N> {
        &self.limit.filtered
    }

    /// The steady-state Kalman gain `K`.
    pub fn gain(&self) -> Matrix<T, N, M> {
        let mut gain = self.limit.weights.0.clone();
        self.limit.outcome.recombine_columns(Shared, &mut gain);
        gain
    }

    /// Predicts the mean by one step: `mean ← F mean + b`. Add the effect of a control input
    /// afterwards.
    ///
    /// # Errors
    /// If `mean` has the wrong size, or it or the result is not finite. It is then unchanged.
    pub fn predict(&self, mean: &mut Vector<T, N>) -> Result<(), Error> {
        check::size("the mean", self.limit.predicted.nrows(), mean.nrows())?;
        let mut next = evaluate(self.motion.function(), mean, mean.shape_generic().0)?;
        check::finite("the predicted mean", next.as_slice())?;
        core::mem::swap(mean, &mut next.0);
        Ok(())
    }

    /// Corrects the mean with a reading, `mean ← mean + K (y - H mean - d)`, and returns the
    /// innovation.
    ///
    /// A wholly missing reading changes nothing, though the fixed gain is then lower than the
    /// optimal one for a while.
    ///
    /// # Errors
    /// If a size is wrong or a value is not finite. A reading that lacks only some components is
    /// [`Error::PartlyMissing`], since the fixed gain assumes all of them. The mean is then
    /// unchanged.
    pub fn update(
        &self,
        mean: &mut Vector<T, N>,
        reading: &(impl Reading<T, M> + ?Sized),
    ) -> Result<Innovation<T, M>, Error> {
        let m = self.sensor.noise().size();
        check::size("the mean", self.limit.predicted.nrows(), mean.nrows())?;
        let observation = Observation::new(reading, m)?;
        if observation.is_empty() {
            return Ok(Innovation::missing(m));
        }
        if let Some(component) = (0..m.value()).find(|&i| !observation.has(i)) {
            return Err(Error::PartlyMissing { component });
        }
        dispatch!(T, N, M, |isa| self.correct(isa, mean, &observation))
    }

    #[inline(always)]
    fn correct<K: Isa>(
        &self,
        isa: K,
        mean: &mut Vector<T, N>,
        observation: &Observation<T, M>,
    ) -> Result<Innovation<T, M>, Failure<K>> {
        let expected = evaluate(self.sensor.function(), mean, self.sensor.noise().size())?;
        let residual = observation.residual(isa, &expected, self.sensor.angles())?;
        let news = self.limit.outcome.decorrelate(&residual);
        let correction = kernel::product(isa, &self.limit.weights, plain(&news));
        let mut next = Angles::NONE.plus::<T, N>(mean, correction.as_slice());
        check::finite("the corrected mean", next.as_slice())?;
        core::mem::swap(mean, &mut next.0);
        Ok(Innovation::new(residual, self.limit.outcome.clone()))
    }
}

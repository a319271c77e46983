//! Predicts a reading from a diffuse belief. The reading can be determined while the state is not.

use kalmanac_core::backend::{
    BeliefParts, InnovationParts, NoiseParts, Observation, SensorParts, check, check_sizes,
    evaluate, unknown,
};
use kalmanac_core::nalgebra::DMatrix;
use kalmanac_core::{Error, FilterExt, Float, Gaussian, Innovation, LinearSensor, Reading, Size};
use kalmanac_kf::Kf;
use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::{Scratch, dynamic, resized};
use kalmanac_smooth::backend::{Augmented, Outputs};

use super::Diffuse;

impl<T: Float, N: Size> Diffuse<T, N> {
    /// The predicted distribution of this sensor's reading, its noise included. After a
    /// [`predict`](Self::predict), that is a forecast.
    ///
    /// The readings so far need determine only what the sensor reads. A shop that is closed on
    /// Sundays has a forecast for Monday, though its level and its season are never told apart.
    ///
    /// # Errors
    /// [`Error::NoInformation`] if the readings so far do not determine this one. It names an
    /// undetermined state that the sensor reads.
    pub fn expect<M: Size>(&self, sensor: &LinearSensor<T, M, N>) -> Result<Gaussian<T, M>, Error> {
        let Some(start) = &self.start else { return Kf.expect(&self.gaussian, sensor)?.reading() };
        let (mean, root, is_free) = self.outcome(&start.augmented, sensor)?;
        if let Some(row) = is_free.iter().position(|&is_free| is_free) {
            let n = self.gaussian.size().value();
            let states = start.augmented.outputs(&DMatrix::identity(n, n)).is_free;
            let is_read = |j: usize| !sensor.function().matrix()[(row, j)].is_zero();
            let named = (0..n).min_by_key(|&j| (!states[j], !is_read(j)));
            return Err(unknown(named.unwrap_or(0)));
        }
        let covariance = kernel::gram(Shared, None, &root);
        check::finite_matrix("the covariance of the reading", &covariance)?;
        Ok(Gaussian::from_parts(mean, covariance, sensor.angles().clone()))
    }

    /// The innovation of `reading` against this belief, for residuals and for
    /// [`Tuning`](kalmanac_core::Tuning). Call it before the [`update`](Self::update). A component
    /// that is still undetermined has no residual, and counts as missing.
    ///
    /// # Errors
    /// If the sizes disagree, or the reading is not finite.
    pub fn innovation<M: Size>(
        &self,
        sensor: &LinearSensor<T, M, N>,
        reading: &(impl Reading<T, M> + ?Sized),
    ) -> Result<Innovation<T, M>, Error> {
        let Some(start) = &self.start else {
            return Kf.expect(&self.gaussian, sensor)?.innovation(reading);
        };
        let (mean, root, is_free) = self.outcome(&start.augmented, sensor)?;
        let observation = Observation::new(reading, sensor.noise().size())?;
        let residual = observation.residual(Shared, &mean.0, sensor.angles())?;
        let whole = Innovation::new(residual, kernel::as_ldl(Shared, &root));
        Ok(whole.marginal(|i| observation.has(i) && !is_free[i]))
    }

    /// The mean and the root of the reading, and which of its components are undetermined.
    fn outcome<M: Size>(
        &self,
        augmented: &Augmented<T>,
        sensor: &LinearSensor<T, M, N>,
    ) -> Result<(Scratch<T, M>, Scratch<T, M, M>, Vec<bool>), Error> {
        let (origin, m) = (self.gaussian.mean(), sensor.noise().size());
        check_sizes(sensor.function(), origin.nrows(), m.value())?;
        let Outputs { shift, root: own, is_free } =
            augmented.outputs(&dynamic(sensor.function().matrix()));
        let at_origin = evaluate(sensor.function(), origin, m)?;
        let mean = sensor.angles().plus::<T, M>(&at_origin.0, shift.as_slice());
        check::finite("the model's output", mean.as_slice())?;
        let mut root = sensor.noise().root();
        kernel::qr_update(Shared, &mut root, resized::<_, _, _, M, M>(&own));
        Ok((mean, root, is_free.as_slice().to_vec()))
    }
}

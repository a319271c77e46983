//! The steps of a filter that takes the model's tangent, at run-time sizes.
//!
//! A tangent needs only the mean, so a [padded] step can write over the covariance. That spares the
//! buffers of a draft, which cost more than the arithmetic. It writes only once nothing can fail.

use core::any::TypeId;

use kalmanac_math::Float;
use kalmanac_math::kernel::{self, Ldl, Shared};
use nalgebra::Dim;

use super::{Innovation, InnovationParts, Steps, motion_integrand, sensor_integrand};
use crate::belief::{Belief, Covariance, Form, padded};
use crate::error::{Error, OUTPUT};
use crate::integral::{Integrand, Moments};
use crate::model::{Jacobian, Motion, Observation, Reading, Sensor};
use crate::space::{DimOf, Space, check_finite, is_vector, renormalize};

impl<T: Float, X: Space, F: Form> Belief<T, X, F> {
    /// The prediction, on a form that stores the covariance.
    #[inline]
    pub(crate) fn predict_in_place<G: Jacobian<T, Input = X, Output = X>>(
        &mut self,
        motion: &Motion<T, G>,
    ) -> Result<(), Error> {
        let size = motion_integrand(Shared, self, motion)?.size;
        let mut mean = {
            let mut tangent = motion.function().linearize(Shared, &self.mean, size)?;
            renormalize::<T, X>(&mut tangent.value.0);
            let joint = Moments::<T, G>::joint(&tangent, Some(motion.noise()));
            check_finite::<T, X>(OUTPUT, &tangent.value)?;
            if self.carried.is_some()
                || padded::propagate_in_place(&mut self.spread, joint).is_none()
            {
                let next = self.advanced(Shared, &tangent.value, joint)?;
                drop(tangent);
                self.commit(next);
                self.edited = true;
                return Ok(());
            }
            tangent.value
        };
        self.angles.normalize::<T, X>(&mut mean.0);
        (self.mean, self.edited) = (mean, true);
        Ok(())
    }

    /// The update, likewise.
    #[inline]
    pub(crate) fn update_in_place<G: Jacobian<T, Input = X>>(
        &mut self,
        sensor: &Sensor<T, G>,
        reading: &(impl Reading<T, G::Output> + ?Sized),
    ) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
        let Integrand { size, angles, .. } = sensor_integrand(Shared, self, sensor)?;
        let observation = Observation::new(reading, size)?;
        if observation.is_empty() {
            return Ok(Innovation::missing(size));
        }
        let tangent = sensor.function().linearize(Shared, &self.mean, size)?;
        let joint = Moments::<T, G>::joint(&tangent, Some(sensor.noise()));
        let is_short = TypeId::of::<F>() == TypeId::of::<Covariance>() && self.carried.is_none();
        let is_small = self.spread.nrows() <= padded::STATES && size.value() <= padded::READINGS;
        if is_vector::<X>() && is_short && is_small && observation.observed.is_none() {
            let residual = observation.residual(Shared, &tangent.value, &angles)?;
            let mut innovation = Innovation::new(residual, Ldl::stale(size));
            let mut shift = [T::zero(); padded::STATES];
            let target = (&mut self.spread.0, &mut shift);
            if padded::observe_in_place(target, joint, innovation.parts_mut()).is_some() {
                drop(tangent);
                X::plus(&mut self.mean.0, &shift[..self.spread.nrows()]);
                self.angles.normalize::<T, X>(&mut self.mean.0);
                return Ok(innovation);
            }
        }
        kernel::seldom();
        let (next, innovation) =
            self.observed(Shared, &tangent.value.0, joint, &observation, &angles)?;
        drop(tangent);
        self.commit(next);
        Ok(innovation)
    }
}

//! Inertial navigation on SE₂(3). See Barrau and Bonnabel, *The invariant extended Kalman filter as
//! a stable observer*.

use kalmanac_core::backend::Diffusion;
use kalmanac_core::nalgebra::{U3, U15};
use kalmanac_core::{
    Differentiable, Error, ExtendedPose, Float, Motion, Number, Pattern, Real, Se23, Vector,
    manifold,
};
use kalmanac_math::pool::Scratch;

use crate::diffusion::{Carried, Flow};
use crate::{Imu, ImuSample, Inertial, Navigation, Strapdown};

manifold! {
    /// The 15 states of [`Navigation`], in the same order, with the errors of the position and the
    /// velocity in the body's frame.
    ///
    /// `Ekf` on it is the left-invariant EKF. How its errors grow depends on the samples, and not
    /// on the estimated pose, so under satellite fixes it recovers from a heading that is far off.
    pub struct InvariantNavigation {
        /// The position, the velocity and the attitude.
        pub pose: Se23,
        /// What the accelerometer reads in excess.
        pub accel_bias: U3,
        /// What the gyroscope reads in excess.
        pub gyro_bias: U3,
    }
}

impl<S: Number> From<Navigation<S>> for InvariantNavigation<S> {
    #[inline]
    fn from(state: Navigation<S>) -> Self {
        let Navigation { position, velocity, attitude, accel_bias, gyro_bias } = state;
        Self { pose: ExtendedPose { position, velocity, attitude }, accel_bias, gyro_bias }
    }
}

impl Inertial for InvariantNavigation {
    #[inline]
    fn navigation<S: Number>(state: &InvariantNavigation<S>) -> Navigation<S> {
        let InvariantNavigation { pose, accel_bias, gyro_bias } = *state;
        let ExtendedPose { position, velocity, attitude } = pose;
        Navigation { position, velocity, attitude, accel_bias, gyro_bias }
    }
}

impl<T: Float> Imu<T> {
    /// [`over`](Self::over), for an [`InvariantNavigation`] state.
    ///
    /// # Errors
    /// As `over`.
    #[inline]
    pub fn invariant_over(
        &self,
        dt: f64,
        sample: &ImuSample,
    ) -> Result<Motion<T, InvariantStrapdown>, Error> {
        let plain = self.over(dt, sample)?;
        Ok(Motion::new(InvariantStrapdown(*plain.function()), plain.noise().clone()))
    }
}

/// The function of [`Imu::invariant_over`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct InvariantStrapdown(Strapdown);

impl Differentiable for InvariantStrapdown {
    type Input = InvariantNavigation;
    type Output = InvariantNavigation;

    const PATTERN: Pattern = <Strapdown as Differentiable>::PATTERN;

    fn eval<S: Real>(&self, x: &InvariantNavigation<S>) -> InvariantNavigation<S> {
        self.0.eval(&InvariantNavigation::navigation(x)).into()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn known_jacobian<T: Float>(&self, x: &InvariantNavigation<T>) -> Option<Scratch<T, U15, U15>> {
        Some(self.0.jacobian_in_the_body(&InvariantNavigation::navigation(x), T::one()))
    }

    #[inline(always)]
    fn diffusion<T: Float>(&self) -> Option<impl Diffusion<T, Self>> {
        Some(Carried(self))
    }
}

impl Flow<InvariantNavigation> for InvariantStrapdown {
    fn part(&self, share: f64) -> Self {
        Self(self.0.part(share))
    }

    fn gained<T: Float>(
        &self,
        x: &InvariantNavigation<T>,
        walks: &Vector<T, U15>,
    ) -> Scratch<T, U15, U15> {
        self.0.gained_in_the_body(&InvariantNavigation::navigation(x), walks)
    }

    fn wander<T: Float>(&self, walks: &Vector<T, U15>) -> T {
        self.0.wander(walks)
    }

    #[inline(always)]
    fn weight<T: Float>(&self, x: &InvariantNavigation<T>, walks: &Vector<T, U15>) -> Option<T> {
        self.0.weight(&InvariantNavigation::navigation(x), walks)
    }
}

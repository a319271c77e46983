//! The noise of a three-axis accelerometer or gyroscope, in the terms of its data sheet.

use kalmanac_core::backend::check;
use kalmanac_core::{Error, Float};

/// The noise of an accelerometer or a gyroscope, for
/// [`Imu::from_data_sheet`](crate::Imu::from_data_sheet).
///
/// Its numbers are deviations and not variances, as on a data sheet, but in SI units:
///
/// | A data sheet's | Multiply by |
/// | --- | --- |
/// | µg/√Hz | 9.80665 × 10⁻⁶ |
/// | mg | 9.80665 × 10⁻³ |
/// | m/s/√h | 1 / 60 |
/// | °/s/√Hz | π / 180 |
/// | °/√h | π / 180 / 60 |
/// | °/h | π / 180 / 3600 |
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DataSheet<T: Float> {
    noise: Axes<T>,
    /// The density of the bias's walk or, if it has a time constant, its deviation.
    bias: Axes<T>,
    pub(super) time_constant: Option<f64>,
}

/// One number for all three axes, or an array with one for each of the body's.
pub trait PerAxis<T: Float>: Into<Axes<T>> {}

impl<T: Float, A: Into<Axes<T>>> PerAxis<T> for A {}

/// A [`PerAxis`], and whether it was an array.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Axes<T>([T; 3], bool);

impl<T: Float> From<T> for Axes<T> {
    fn from(all: T) -> Self {
        Self([all; 3], false)
    }
}

impl<T: Float> From<[T; 3]> for Axes<T> {
    fn from(each: [T; 3]) -> Self {
        Self(each, true)
    }
}

impl<T: Float> DataSheet<T> {
    /// White noise of this density, in m/s²/√Hz or rad/s/√Hz, and a bias that is constant. The
    /// density is also called the velocity or angle random walk.
    pub fn noise_density(density: impl PerAxis<T>) -> Self {
        Self { noise: density.into(), bias: T::zero().into(), time_constant: None }
    }

    /// Makes the bias a random walk of this density, in m/s³/√Hz or rad/s²/√Hz.
    #[must_use]
    pub fn with_bias_walk(self, density: impl PerAxis<T>) -> Self {
        Self { bias: density.into(), time_constant: None, ..self }
    }

    /// Makes the bias a first-order Gauss-Markov process instead. It decays with this time constant
    /// in seconds, and wanders about zero with this deviation in m/s² or rad/s, such as the in-run
    /// stability. An offset at turn-on decays too, so take that off the samples first.
    #[must_use]
    #[doc(alias("Gauss-Markov", "bias instability"))]
    pub fn with_decaying_bias(self, std_dev: impl PerAxis<T>, time_constant: f64) -> Self {
        Self { bias: std_dev.into(), time_constant: Some(time_constant), ..self }
    }

    pub(super) fn is_per_axis(&self) -> bool {
        self.noise.1 || self.bias.1
    }

    /// The variances that the sensor's integral and its bias gain in a second.
    pub(super) fn variances(&self) -> Result<[[T; 3]; 2], Error> {
        for &value in self.noise.0.iter().chain(&self.bias.0) {
            check::non_negative("a number of a data sheet", value)?;
        }
        let mut rate = T::one();
        if let Some(time) = self.time_constant.map(T::of) {
            check::positive("the time constant of a bias", time)?;
            rate = T::of(2.0) / time;
        }
        Ok([self.noise.0.map(|it| it * it), self.bias.0.map(|it| it * it * rate)])
    }
}

//! What users describe: functions, their noise, the motions and sensors that pair the two, and
//! readings.
//!
//! A model can be evaluated and linearised at a point. It knows of no belief and no filter.

/// The methods that motions and sensors share.
macro_rules! accessors {
    () => {
        /// The model's function, without its noise.
        #[inline(always)]
        pub fn function(&self) -> &G {
            &self.function
        }

        /// Mutable access to the model's function, to change it between steps.
        #[inline(always)]
        pub fn function_mut(&mut self) -> &mut G {
            &mut self.function
        }

        /// The model's additive noise.
        #[inline(always)]
        pub fn noise(&self) -> &Noise<T, DimOf<G::Output>> {
            &self.noise
        }

        /// Mutable access to the model's additive noise, to replace it between steps.
        #[inline(always)]
        pub fn noise_mut(&mut self) -> &mut Noise<T, DimOf<G::Output>> {
            &mut self.noise
        }
    };
}

mod differences;
mod function;
mod motion;
mod noise;
mod reading;
mod remainder;
mod sensor;
mod winding;

pub use differences::Comparison;
pub use function::{
    Closure, Differentiable, Diffusion, Function, Gained, Jacobian, JacobianOf, Linear, LinearMap,
    NoJacobian, Parametric, Pattern, Tangent, WithNoise, WithParameters, check_sizes, evaluate,
    from_fn,
};
pub use motion::{LinearMotion, Motion};
pub use noise::{IntoVector, Noise, NoiseParts};
pub use reading::{NanAsMissing, Observation, Reading, read_rows};
pub use remainder::Remainder;
pub use sensor::{LinearSensor, Sensor, SensorParts};
pub use winding::{mean_squares, reading_angles};

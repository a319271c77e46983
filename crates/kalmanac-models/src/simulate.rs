//! Synthetic truth and readings.

use kalmanac_core::backend::{Angles, SensorParts, check, check_sizes, draw_belief, draw_output};
use kalmanac_core::nalgebra::Dim;
use kalmanac_core::{
    Belief, DimOf, Error, Float, Form, Function, Motion, Noise, PointOf, Sensor, Space,
};
use kalmanac_math::kernel::Shared;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

/// Draws states and readings from the same models that a filter is given. The same seed gives the
/// same run.
///
/// ```
/// use kalmanac_core::prelude::*;
/// use kalmanac_models::{ConstantVelocity, Simulator, sensors};
///
/// let motion = ConstantVelocity::line(0.1)?.over(1.0)?;
/// let sensor = sensors::position(U2, [0], Noise::from_std_devs([0.5])?)?;
/// let mut world = Simulator::new(7);
///
/// let mut truth = world.draw(&Gaussian::new(vector![0.0, 1.0], Matrix2::identity())?)?;
/// truth = world.step(&truth, &motion)?;
/// let reading: Vector1<f64> = world.read(&truth, &sensor)?;
/// assert!((reading[0] - truth[0]).abs() < 2.5);
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Simulator(Xoshiro256PlusPlus);

impl Simulator {
    /// The simulator for this seed.
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    /// A standard normal number.
    pub fn normal(&mut self) -> f64 {
        self.0.sample(StandardNormal)
    }

    /// A uniform number in `[0, 1)`, for dropouts and outliers.
    pub fn uniform(&mut self) -> f64 {
        self.0.random()
    }

    /// A state drawn from `belief`.
    ///
    /// # Errors
    /// If the belief has no finite covariance.
    pub fn draw<T: Float, X: Space>(
        &mut self,
        belief: &Belief<T, X, impl Form>,
    ) -> Result<PointOf<T, X>, Error> {
        Ok(draw_belief(belief, &belief.factor()?, || T::of(self.normal())).0.clone())
    }

    /// The state after `motion`, with its noise. Angles in a vector are not wrapped.
    ///
    /// # Errors
    /// If sizes disagree, or the result is not finite.
    pub fn step<T: Float, X: Space, G: Function<T, Input = X, Output = X>>(
        &mut self,
        state: &PointOf<T, X>,
        motion: &Motion<T, G>,
    ) -> Result<PointOf<T, X>, Error> {
        check::size("the process noise", X::dim(state).value(), motion.noise().size().value())?;
        self.output((motion.function(), motion.noise(), &Angles::NONE), state)
    }

    /// What `sensor` reads of `state`, with its noise.
    ///
    /// # Errors
    /// If sizes disagree, or the result is not finite.
    pub fn read<T: Float, G: Function<T>>(
        &mut self,
        state: &PointOf<T, G::Input>,
        sensor: &Sensor<T, G>,
    ) -> Result<PointOf<T, G::Output>, Error> {
        self.output((sensor.function(), sensor.noise(), sensor.angles()), state)
    }

    fn output<T: Float, G: Function<T>>(
        &mut self,
        model @ (function, noise, angles): (
            &G,
            &Noise<T, DimOf<G::Output>>,
            &Angles<DimOf<G::Output>>,
        ),
        state: &PointOf<T, G::Input>,
    ) -> Result<PointOf<T, G::Output>, Error> {
        check_sizes(function, G::Input::dim(state).value(), noise.size().value())?;
        angles.check(noise.size())?;
        let mut output = G::Output::origin(noise.size());
        draw_output(Shared, model, state, &mut output, || T::of(self.normal()))?;
        Ok(output)
    }
}

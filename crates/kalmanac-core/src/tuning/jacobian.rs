//! The public checks of a model's Jacobian against finite differences.

use kalmanac_math::{Float, pool};
use nalgebra::Dim;

use crate::belief::{Belief, BeliefParts, Form};
use crate::check;
use crate::error::{Error, OUTPUT};
use crate::model::{Comparison, Jacobian, Motion, Sensor, SensorParts, check_sizes, evaluate};
use crate::space::{Angles, Space, check_finite};

impl<T: Float, X: Space, G: Jacobian<T, Input = X, Output = X>> Motion<T, G> {
    /// Checks the motion's Jacobian at the mean of `belief` against finite differences, as
    /// [`Sensor::check_jacobian`] does for a sensor.
    ///
    /// # Errors
    /// As [`Sensor::check_jacobian`].
    pub fn check_jacobian(&self, belief: &Belief<T, X, impl Form>) -> Result<(), Error> {
        check::size("the process noise", belief.size().value(), self.noise().size().value())?;
        check_at(self.function(), belief, belief.size(), belief.angles())
    }
}

impl<T: Float, H: Jacobian<T>> Sensor<T, H> {
    /// Checks the sensor's Jacobian at the mean of `belief` against finite differences. If the
    /// function has noise inside it, the Jacobian with respect to that noise is checked too. It is
    /// meant for tests, and runs the model at least 80 times for each input.
    ///
    /// The steps are fractions of a standard deviation, so units do not matter. An entry passes
    /// where differences cannot judge it: at a kink, or if rounding hides its effect over one
    /// standard deviation.
    ///
    /// ```
    /// use kalmanac_core::prelude::*;
    ///
    /// let area = from_fn(|x: &Vector2<f64>| vector![x[0] * x[1]])
    ///     .with_jacobian(|x| matrix![x[1], x[1]]);
    /// let sensor = Sensor::new(area, Noise::from_std_devs([0.1])?);
    /// let belief = Gaussian::new(vector![2.0, 3.0], Matrix2::identity())?;
    /// let outcome = sensor.check_jacobian(&belief);
    /// assert!(matches!(outcome, Err(Error::WrongJacobian { row: 0, column: 1, given: 3.0, .. })));
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::WrongJacobian`] for the first entry that is wrong or not finite. Otherwise if sizes
    /// disagree, the model's value is not finite, or a variance of the belief is zero or infinite.
    pub fn check_jacobian(&self, belief: &Belief<T, H::Input, impl Form>) -> Result<(), Error> {
        self.angles().check(self.noise().size())?;
        check_at(self.function(), belief, self.noise().size(), self.angles())
    }
}

fn check_at<T: Float, X: Space, Y: Space, G: Jacobian<T, Input = X, Output = Y>>(
    function: &G,
    belief: &Belief<T, X, impl Form>,
    size: Y::Dim,
    angles: &Angles<Y::Dim>,
) -> Result<(), Error> {
    const SCALE: &str = "the covariance, which sets the steps of the differences,";
    let (x, std_devs) = (belief.mean(), belief.std_devs());
    check_sizes(function, std_devs.len(), size.value())?;
    check::finite(SCALE, std_devs.as_slice())?;
    if let Some(component) = std_devs.iter().position(T::is_zero) {
        return Err(Error::Singular { quantity: SCALE, component });
    }
    let value = evaluate(function, x, size)?;
    check_finite::<T, Y>(OUTPUT, &value)?;
    let mut jacobian = pool::zeros(size, belief.size());
    function.jacobian_into(x, &mut jacobian);
    check::size("a column of the Jacobian", size.value(), jacobian.nrows())?;
    check::size("a row of the Jacobian", std_devs.len(), jacobian.ncols())?;

    let comparison = Comparison::<T, X, Y> {
        x,
        std_devs: &std_devs,
        value: &value,
        jacobian: &jacobian,
        angles: (belief.angles(), angles),
        by_noise: false,
    };
    comparison.run(|x| evaluate(function, x, size))?;
    function.check_by_noise(x, &value, angles)
}

//! The linear reading that an update came to, which a larger state or a recorder then takes too.

use kalmanac_math::Float;
use kalmanac_math::kernel::Mask;
use kalmanac_math::pool::Scratch;

use super::widened;
use crate::belief::{Belief, Form};
use crate::integral::{Joint, Linearization};
use crate::iteration::{Convergence, Stop};
use crate::model::Noise;
use crate::space::{Space, reset, transport};
use crate::step::{Innovation, LinearReading, Rest};

/// What an update with wrappers did.
pub struct Revision<T: Float, X: Space, Y: Space> {
    pub innovation: Innovation<T, Y::Dim>,
    /// How the iteration went, if there was one.
    pub convergence: Option<Convergence>,
    /// The linear reading that it came to, unless nothing was left to read.
    pub applied: Option<AppliedReading<T, X, Y>>,
}

/// A linear reading of the prior's errors, which stands for all that the wrappers did.
pub struct AppliedReading<T: Float, X: Space, Y: Space> {
    pub fit: Linearization<T, X, Y>,
    pub residual: Scratch<T, Y::Dim>,
    /// By how much each independent component of the noise was widened.
    pub widths: Scratch<T, Y::Dim>,
    /// What the mean moved beyond that, if an iteration ended on a step that it had cut short.
    pub extra: Option<Scratch<T, X::Dim>>,
}

impl<T: Float, X: Space, Y: Space> AppliedReading<T, X, Y> {
    /// Runs `task` on the reading, given the sensor's noise and the components that were used.
    pub fn with_reading<R>(
        &self,
        (noise, mask): (&Noise<T, Y::Dim>, Mask<'_>),
        task: impl FnOnce(LinearReading<'_, T, X::Dim, Y::Dim>) -> R,
    ) -> R {
        let Self { fit, residual, widths, .. } = self;
        let (mut line, rows, wide) = (
            LinearReading { joint: fit.with_noise(Some(noise)), mask, residual },
            &mut None,
            &mut None,
        );
        if !widths.iter().all(|width| width.is_one() && width.is_constant()) {
            let rows = rows.insert(line.independent());
            let (noise, residual) = wide.insert(widened(rows, widths));
            let joint = Joint { noise: Some(noise), ..Joint::linear(&rows.jacobian) };
            line = LinearReading { joint, mask, residual };
        }
        task(line)
    }
}

impl<T: Float, X: Space, Y: Space> Revision<T, X, Y> {
    /// What took the whole belief from `before` to `after`, beyond the applied reading.
    pub fn rest<Z: Space, F: Form>(
        &self,
        before: &Belief<T, Z, F>,
        after: &Belief<T, Z, F>,
    ) -> Rest<T, Z::Dim> {
        let (Some(convergence), Some(applied)) = (self.convergence, &self.applied) else {
            return Rest::Nothing;
        };
        let is_cut_short = applied.extra.is_some() && convergence.stop != Stop::Converged;
        // A smoother undoes a reset, so a covariance that went another way would mislead it.
        let (mean, step) =
            (&before.mean.0, before.angles.minus::<T, Z>(after.mean(), before.mean()));
        let is_reset = Z::FLAT
            || transport::<T, Z>(mean, step.as_slice()) == reset::<T, Z>(mean, step.as_slice());
        if is_reset && !is_cut_short { Rest::Nothing } else { Rest::Unexplained }
    }
}

//! The outcome of an update with wrappers, as one linearised reading. That reading can then be
//! applied to a larger state, or recorded by a smoother.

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
    /// The linearised reading that was finally applied, or `None` if every component was missing or
    /// rejected.
    pub applied: Option<AppliedReading<T, X, Y>>,
}

/// A linearised reading of the prior's errors, whose ordinary Kalman update reproduces what the
/// wrappers did.
pub struct AppliedReading<T: Float, X: Space, Y: Space> {
    pub fit: Linearization<T, X, Y>,
    pub residual: Scratch<T, Y::Dim>,
    /// The factor by which the standard deviation of each independent component of the noise was
    /// multiplied.
    pub widths: Scratch<T, Y::Dim>,
    /// The further shift of the mean, if the last step of an iteration was shortened.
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
        // A smoother undoes the reset of the covariance, so it would be misled if the covariance
        // was carried to the new mean by a different matrix.
        let (mean, step) =
            (&before.mean.0, before.angles.minus::<T, Z>(after.mean(), before.mean()));
        let is_reset = Z::FLAT
            || transport::<T, Z>(mean, step.as_slice()) == reset::<T, Z>(mean, step.as_slice());
        if is_reset && !is_cut_short { Rest::Nothing } else { Rest::Unexplained }
    }
}

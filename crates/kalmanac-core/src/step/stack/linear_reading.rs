//! A reading together with the linearised model of its sensor. The code calls this a `line`.

use kalmanac_math::kernel::{self, Mask, Shared};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::ACCUMULATED_ROUNDING;
use kalmanac_math::{Float, Size, Vector};

use crate::integral::Joint;

/// A linearised reading, `v = A (x - m) + e + w`: `v` is the residual, `A` the Jacobian, `e` the
/// linearisation error and `w` the sensor noise.
#[derive(Clone, Copy, Debug)]
pub struct LinearReading<'a, T: Float, N: Size, M: Size> {
    /// The right-hand side. Its slope must be a Jacobian with respect to the state.
    pub joint: Joint<'a, T, N, M>,
    /// The components that were read.
    pub mask: Mask<'a>,
    /// `v`.
    pub residual: &'a Vector<T, M>,
}

/// A [`LinearReading`] in components whose noise is independent.
#[derive(Debug)]
pub struct Independent<T: Float, N: Size, M: Size> {
    /// `A`.
    pub jacobian: Scratch<T, M, N>,
    /// `v`.
    pub residual: Scratch<T, M>,
    /// The variances of the noise.
    pub variances: Scratch<T, M>,
}

impl<T: Float, N: Size, M: Size> LinearReading<'_, T, N, M> {
    /// Whether the noise of its components is independent already.
    pub fn is_independent(&self) -> bool {
        self.joint.remainder.is_none() && self.joint.noise.is_some_and(|noise| noise.is_diagonal())
    }

    /// Decorrelates the noise, by subtracting from each component what the noise of those before it
    /// predicts.
    pub fn independent(&self) -> Independent<T, N, M> {
        let Self { joint, mask, residual } = *self;
        if let Some(noise) = joint.noise.filter(|_| self.is_independent()) {
            let (jacobian, variances) = (joint.jacobian(), pool::copy(noise.variances()));
            return Independent { jacobian, residual: pool::copy(residual), variances };
        }
        let noise = joint.unexplained(mask);
        let mut columns = kernel::transpose(&joint.jacobian());
        noise.decorrelate_columns(Shared, &mut columns);
        let mut jacobian = kernel::transpose(&columns);
        // A component that repeats earlier ones, noise and all, must be left with nothing.
        let scales = kernel::magnitudes(&jacobian);
        let scales =
            kernel::product(Shared, &kernel::magnitudes(&noise.lower), kernel::plain(&scales));
        kernel::drop_cancelled(&mut jacobian, &scales, ACCUMULATED_ROUNDING.get());
        Independent { jacobian, residual: noise.decorrelate(residual), variances: noise.pivots }
    }
}

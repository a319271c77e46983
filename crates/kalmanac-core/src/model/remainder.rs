//! The *remainder*: covariance that a step adds besides its additive noise, such as linearisation
//! error.

use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Size};
use nalgebra::U1;

/// A covariance, stored as itself or as its triangular root, such as that of a linearisation error.
#[derive(Clone, Debug, PartialEq)]
pub struct Remainder<T: Float, M: Size> {
    /// Its covariance, or the lower-triangular root of that.
    pub matrix: Scratch<T, M, M>,
    /// Whether `matrix` is the root.
    pub factored: bool,
}

impl<T: Float, M: Size> Remainder<T, M> {
    /// The diagonal of the covariance.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn variances(&self) -> Scratch<T, M> {
        match self.factored {
            true => kernel::row_squares(&self.matrix),
            false => pool::tabulate(self.matrix.shape_generic().0, U1, |i, _| self.matrix[(i, i)]),
        }
    }

    /// Leaves one component no variance.
    pub fn clear(&mut self, component: usize) {
        let clear = |entry: &mut T| *entry = kernel::without_value(*entry);
        self.matrix.row_mut(component).iter_mut().for_each(clear);
        if !self.factored {
            self.matrix.column_mut(component).iter_mut().for_each(clear);
        }
    }

    /// The covariance.
    #[inline]
    pub fn into_covariance(self) -> Scratch<T, M, M> {
        if self.factored { kernel::gram(Shared, None, &self.matrix) } else { self.matrix }
    }

    /// The lower-triangular root.
    #[inline]
    pub fn into_root(self) -> Scratch<T, M, M> {
        if self.factored { self.matrix } else { kernel::cholesky(Shared, &self.matrix) }
    }
}

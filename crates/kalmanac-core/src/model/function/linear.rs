//! `y = A x + b`.

use core::borrow::Borrow;

use kalmanac_math::kernel::{self, Isa, Mask, Pattern, Shared, Unrolled, plain};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Matrix, Size, Vector, apart};
use nalgebra::U1;

use super::{Function, Jacobian, Linear, Tangent};
use crate::check;
use crate::error::Error;
use crate::model::Remainder;

/// The function `A x + b`, from `N` components to `M`.
///
/// [`Motion::linear`](crate::Motion::linear) and [`Sensor::linear`](crate::Sensor::linear) make
/// one with no offset.
#[derive(Clone, Debug, PartialEq)]
pub struct LinearMap<T: Float, M: Size, N: Size> {
    matrix: Scratch<T, M, N>,
    offset: Scratch<T, M>,
    pattern: Pattern,
}

impl<T: Float, M: Size, N: Size> LinearMap<T, M, N> {
    /// The function `A x`.
    ///
    /// # Errors
    /// If the matrix is not finite.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn new(matrix: impl Borrow<Matrix<T, M, N>>) -> Result<Self, Error> {
        Self::check(matrix.borrow())?;
        Ok(Self::trusted(matrix.borrow()))
    }

    /// The check that [`new`](Self::new) makes before it calls `trusted`. Motions and sensors call
    /// the two separately, because a `Result` in between would add a copy.
    #[inline(always)]
    pub(crate) fn check(matrix: &Matrix<T, M, N>) -> Result<(), Error> {
        check::finite_matrix("the model's matrix", matrix)
    }

    #[inline(always)]
    pub(crate) fn trusted(matrix: &Matrix<T, M, N>) -> Self {
        let (offset, pattern) = (pool::zeros(matrix.shape_generic().0, U1), Pattern::of(matrix));
        Self { matrix: pool::copy(matrix), offset, pattern }
    }

    /// Sets the offset `b`.
    ///
    /// # Errors
    /// If it has the wrong size or is not finite.
    #[inline]
    pub fn with_offset(mut self, offset: impl Borrow<Vector<T, M>>) -> Result<Self, Error> {
        let offset = offset.borrow();
        check::size("the offset", self.matrix.nrows(), offset.nrows())?;
        check::finite("the offset", offset.as_slice())?;
        self.offset = pool::copy(offset);
        Ok(self)
    }

    /// The matrix `A` of `A x + b`.
    pub fn matrix(&self) -> &Matrix<T, M, N> {
        &self.matrix
    }

    /// The offset `b` of `A x + b`.
    pub fn offset(&self) -> &Vector<T, M> {
        &self.offset
    }

    /// Adds `B u` to the offset.
    #[inline]
    pub(crate) fn add_control<P: Size>(
        &mut self,
        matrix: &Matrix<T, M, P>,
        input: &Vector<T, P>,
    ) -> Result<(), Error> {
        check::size("a column of the control matrix", self.matrix.nrows(), matrix.nrows())?;
        check::size("the control input", matrix.ncols(), input.nrows())?;
        check::finite("the control input", input.as_slice())?;
        check::finite_matrix("the control matrix", matrix)?;
        self.offset = kernel::add_product(Unrolled, &self.offset, matrix, plain(input));
        check::finite("the effect of the control", self.offset.as_slice())
    }
}

impl<T: Float, M: Size, N: Size> Function<T> for LinearMap<T, M, N> {
    type Input = N;
    type Output = M;

    /// `A x + b`, or NaN if `x` has the wrong run-time size.
    fn apply(&self, x: &Vector<T, N>) -> Vector<T, M> {
        let mut y = self.offset.0.clone();
        self.apply_into(x, &mut y);
        y
    }

    #[inline(always)]
    fn apply_into(&self, x: &Vector<T, N>, y: &mut Vector<T, M>) {
        let mut value = if x.nrows() != self.matrix.ncols() {
            pool::filled(self.matrix.shape_generic().0, U1, T::of(f64::NAN))
        } else if N::FIXED.is_some() && M::FIXED.is_some() {
            apart!({ kernel::add_product(Unrolled, &self.offset, &self.matrix, plain(x)) })
        } else {
            kernel::add_product(Shared, &self.offset, &self.matrix, plain(x))
        };
        core::mem::swap(y, &mut value.0);
    }

    #[inline(always)]
    fn input_size(&self) -> Option<usize> {
        Some(self.matrix.ncols())
    }

    #[inline(always)]
    fn output_size(&self) -> Option<usize> {
        Some(self.matrix.nrows())
    }

    #[inline(always)]
    fn as_linear(&self) -> Option<(&Matrix<T, M, N>, &Vector<T, M>)> {
        Some((&self.matrix, &self.offset))
    }
}

impl<T: Float, M: Size, N: Size> Jacobian<T> for LinearMap<T, M, N> {
    fn jacobian(&self, _: &Vector<T, N>) -> Matrix<T, M, N> {
        self.matrix.0.clone()
    }

    #[inline(always)]
    fn linearize<K: Isa>(
        &self,
        isa: K,
        x: &Vector<T, N>,
        _: M,
        _: Mask<'_>,
    ) -> Result<Tangent<T, M, impl Borrow<Matrix<T, M, N>>, impl Borrow<[Remainder<T, M>]>>, Error>
    {
        let value = kernel::affine(isa, &self.offset, &self.matrix, x);
        let pattern = self.pattern.found::<T, N>();
        Ok(Tangent { pattern, ..Tangent::<T, M, _>::new(value, &self.matrix.0) })
    }
}

impl<T: Float, M: Size, N: Size> Linear<T> for LinearMap<T, M, N> {}

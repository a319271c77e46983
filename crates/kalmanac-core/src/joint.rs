//! The joint distribution of a state and a function of it, as every belief form consumes it.

use crate::kernel::{self, Isa, Ldl, Pattern, Pivots, Right, Shared, outlined};
use crate::pool::{self, Scratch};
use crate::{Error, Float, Matrix, Noise, Size, check};

/// `y - μ = A (x - m) + e + w`, or with a basis `L`, `y - μ = A z + e + w` where `x - m = L z`.
///
/// `z` is standard normal; the remainder `e` and the noise `w` are independent of it.
#[derive(Clone, Copy, Debug)]
pub struct Joint<'a, T: Float, N: Size, M: Size> {
    /// `A`.
    pub slope: &'a Matrix<T, M, N>,
    /// What is known of the shape of `A`.
    pub pattern: Pattern,
    /// `L`, a lower-triangular root of the belief's covariance.
    pub basis: Option<&'a Matrix<T, N, N>>,
    /// `e`.
    pub remainder: Option<&'a Remainder<T, M>>,
    /// `w`.
    pub noise: Option<&'a Noise<T, M>>,
}

/// A covariance in either shape, such as what a straight line leaves unexplained.
#[derive(Clone, Debug, PartialEq)]
pub struct Remainder<T: Float, M: Size> {
    /// Its covariance, or the lower-triangular root of that.
    pub matrix: Scratch<T, M, M>,
    /// Whether `matrix` is the root.
    pub factored: bool,
}

impl<T: Float, M: Size> Remainder<T, M> {
    /// Zero, in the shape that the form `F` prefers.
    #[inline(always)]
    pub fn zero<F: crate::Form>(size: M) -> Self {
        Self { matrix: pool::zeros(size, size), factored: F::FACTORED }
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

    /// Adds `B Bᵀ`.
    #[inline(always)]
    pub fn add<K: Isa, F: crate::Form, C: Size>(&mut self, isa: K, block: Scratch<T, M, C>) {
        if F::FACTORED {
            F::fold(isa, &mut self.matrix, block);
        } else {
            self.matrix = kernel::gram(isa, Some(&self.matrix.0), &block);
        }
    }
}

impl<'a, T: Float, N: Size, M: Size> Joint<'a, T, N, M> {
    /// `y - μ = A (x - m)`.
    #[inline(always)]
    pub fn linear(slope: &'a Matrix<T, M, N>) -> Self {
        Self { slope, pattern: Pattern::Dense, basis: None, remainder: None, noise: None }
    }

    /// `U`, the covariance of `x` with `y`, and `S`, that of `y` with its noise, given that of `x`.
    #[inline(always)]
    pub fn covariances<K: Isa>(
        &self,
        isa: K,
        covariance: &Matrix<T, N, N>,
    ) -> (Scratch<T, N, M>, Scratch<T, M, M>) {
        if let Some(picked) = self.only_noise().and_then(
            #[inline(always)]
            |noise| self.pattern.pick(covariance, noise),
        ) {
            return picked;
        }
        let cross =
            kernel::product(isa, self.basis.unwrap_or(covariance), kernel::transposed(self.slope));
        let right = if self.basis.is_some() {
            kernel::transposed(self.slope)
        } else {
            kernel::plain(&cross)
        };
        let outcome = self.plus_unexplained(isa, self.slope, right);
        (cross, outcome)
    }

    #[inline(always)]
    fn only_noise(&self) -> Option<&Matrix<T, M, M>> {
        self.noise.filter(|_| self.remainder.is_none())?.dense()
    }

    /// `S`, given the covariance of `x`.
    ///
    /// Only the lower triangle of that counts, so asymmetry never carries from step to step.
    #[inline(always)]
    pub fn propagated<K: Isa>(&self, isa: K, covariance: &Matrix<T, N, N>) -> Scratch<T, M, M> {
        if let Some(sheared) = self.only_noise().and_then(
            #[inline(always)]
            |noise| self.pattern.shear(self.slope, covariance, noise),
        ) {
            return sheared;
        }
        let moved;
        let left = match (self.basis, kernel::is_exactly_symmetric::<N>()) {
            (Some(_), _) => self.slope,
            (None, exact) => {
                let mirrored = (!exact).then(|| kernel::symmetrized(covariance));
                moved = kernel::product(
                    isa,
                    self.slope,
                    kernel::plain(mirrored.as_deref().unwrap_or(covariance)),
                );
                &moved
            }
        };
        self.plus_unexplained(isa, left, kernel::transposed(self.slope))
    }

    /// `A B` plus the covariance of `e + w`.
    #[inline(always)]
    fn plus_unexplained<K: Isa>(
        &self,
        isa: K,
        a: &Matrix<T, M, N>,
        b: Right<'_, T, N, M>,
    ) -> Scratch<T, M, M> {
        let dense = self.noise.and_then(Noise::dense);
        let mut sum = kernel::add_symmetric(isa, dense, a, b);
        if let (Some(noise), None) = (self.noise, dense) {
            (0..sum.nrows()).for_each(|i| sum[(i, i)] += noise.variances()[i]);
        }
        match self.remainder {
            Some(Remainder { matrix, factored: true }) => {
                kernel::gram(Shared, Some(&sum.0), matrix)
            }
            Some(Remainder { matrix, factored: false }) => {
                sum.as_mut_slice()
                    .iter_mut()
                    .zip(matrix.as_slice())
                    .for_each(|(sum, extra)| *sum += *extra);
                sum
            }
            None => sum,
        }
    }

    /// `Z`, the slope of `y` against `z`, given the root `L` of the belief's covariance.
    #[inline(always)]
    pub fn whitened<K: Isa>(&self, isa: K, factor: &Matrix<T, N, N>) -> Scratch<T, M, N> {
        match self.basis {
            Some(_) => pool::copy(self.slope),
            None => kernel::product(isa, self.slope, kernel::plain(factor)),
        }
    }

    /// The lower-triangular root of the covariance of `e + w`.
    #[inline(always)]
    pub fn unexplained_root<K: Isa>(&self, isa: K) -> Scratch<T, M, M> {
        let m = self.slope.shape_generic().0;
        match (self.noise, self.remainder) {
            (None, None) => pool::zeros(m, m),
            (Some(noise), None) => noise.root(),
            (None, Some(Remainder { matrix, factored: true })) => matrix.clone(),
            (Some(noise), Some(Remainder { matrix, factored: true })) => {
                let mut root = noise.root();
                kernel::fold(isa, &mut root, matrix.clone());
                root
            }
            (_, Some(Remainder { factored: false, .. })) => outlined(|| {
                let nothing = pool::zeros(m, self.slope.shape_generic().1);
                kernel::cholesky(
                    Shared,
                    &self.plus_unexplained(Shared, &nothing, kernel::transposed(&nothing)),
                )
            }),
        }
    }

    /// The covariance of `e + w` over the components that `pivots` keeps. It may be singular.
    pub fn unexplained(&self, pivots: Pivots<'_>) -> Ldl<T, M> {
        let mut root = self.unexplained_root(Shared);
        for i in 0..root.nrows() {
            if pivots.skips(i) || kernel::is_dependent(&root, i, root[(i, i)]) {
                kernel::clear_column(&mut root, i);
            }
        }
        kernel::as_ldl(Shared, &root)
    }

    /// The slope of `y` against `x` itself, `Z L⁻¹`. It is zero in directions with no variance.
    pub fn jacobian(&self) -> Scratch<T, M, N> {
        let Some(basis) = self.basis else { return pool::copy(self.slope) };
        let mut tidied = pool::copy(basis);
        if !kernel::tidy(&mut tidied) {
            return kernel::divide_by_root(self.slope, basis);
        }
        // The slope goes with the columns as they were, so go by way of Uᵀ = Z Lᵀ.
        kernel::as_ldl(Shared, &tidied)
            .solve_right(Shared, &kernel::product(Shared, self.slope, kernel::transposed(basis)))
    }

    /// The error to report when a step's result is not finite: the model's, if it is to blame.
    #[cold]
    pub fn blame(&self, otherwise: Error) -> Error {
        match self.basis {
            None => {
                check::finite_matrix("the model's Jacobian", self.slope).err().unwrap_or(otherwise)
            }
            Some(_) => otherwise,
        }
    }
}

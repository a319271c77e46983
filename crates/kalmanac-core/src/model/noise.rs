//! Validated noise.

use core::borrow::Borrow;

use kalmanac_math::kernel::{self, Baseline, Isa, Shared, is_diagonal};
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::tolerance::ACCUMULATED_ROUNDING;
use kalmanac_math::{Float, Matrix, Size, Vector, dispatch};
use nalgebra::U1;

use crate::check;
use crate::error::{Error, Failure};

const COVARIANCE: &str = "the noise covariance";

/// Zero-mean Gaussian noise, checked once when it is made.
///
/// Its covariance may be singular: rank-one process noise and exact readings are ordinary.
///
/// ```
/// use kalmanac_core::prelude::*;
///
/// let independent = Noise::from_std_devs([1.0, 0.01])?;
/// let correlated = Noise::new(matrix![4.0, 1.0; 1.0, 2.0])?;
/// let rank_one = Noise::from_factor(vector![0.005, 0.1])?;
/// assert!(Noise::new(matrix![1.0, 2.0; 2.0, 1.0]).is_err());
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Noise<T: Float, N: Size> {
    variances: Scratch<T, N>,
    shape: Shape,
    /// This and `factor` are empty for diagonal noise of run-time size, whose memory is then linear
    /// in its size.
    covariance: Scratch<T, N, N>,
    /// The lower-triangular root.
    factor: Scratch<T, N, N>,
}

/// What is known of a covariance, as flags in one word. Separate bytes would stall the loads that
/// copy a new model.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Shape(usize);

impl Shape {
    const DIAGONAL: usize = 1;
    /// Every component has some variance.
    const REACHES_ALL: usize = 2;
    /// The covariance is positive definite.
    const DEFINITE: usize = 4;
    /// It gives the densities of a [`Diffusion`](super::Diffusion).
    const NOMINAL: usize = 8;

    /// The flags of noise whose component `i` has the variance `own(i)`, given those before it.
    #[inline(always)]
    fn of<T: Float, N: Size>(
        variances: &Vector<T, N>,
        own: impl Fn(usize) -> T,
        diagonal: bool,
    ) -> Self {
        let (mut components, mut directions) = (true, true);
        for i in 0..variances.nrows() {
            components &= variances[i] > T::zero();
            directions &= own(i) > variances[i] * ACCUMULATED_ROUNDING.get();
        }
        let flag = |is_set: bool, flag: usize| if is_set { flag } else { 0 };
        Self(
            flag(diagonal, Self::DIAGONAL)
                | flag(components, Self::REACHES_ALL)
                | flag(components & directions, Self::DEFINITE),
        )
    }

    /// The flags of noise that is known to be positive definite.
    #[inline(always)]
    fn definite(diagonal: bool) -> Self {
        Self(Self::REACHES_ALL | Self::DEFINITE | if diagonal { Self::DIAGONAL } else { 0 })
    }

    #[inline(always)]
    fn has(self, flag: usize) -> bool {
        self.0 & flag != 0
    }
}

#[cold]
#[inline(never)]
fn check_variances<T: Float>(variances: &[T]) -> Result<(), Error> {
    check::finite("the noise variance", variances)?;
    match (0..variances.len()).find(|&i| variances[i] < T::zero()) {
        Some(component) => Err(Error::Indefinite { quantity: COVARIANCE, component }),
        None => Ok(()),
    }
}

impl<T: Float, N: Size> Noise<T, N> {
    /// Noise with a full covariance.
    ///
    /// # Errors
    /// If the matrix is not square, finite, symmetric and positive semidefinite.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn new(covariance: impl Borrow<Matrix<T, N, N>>) -> Result<Self, Error> {
        let covariance = covariance.borrow();
        if const { Self::IS_SMALL } { Self::small(covariance) } else { Self::large(covariance) }
    }

    /// Whether the noise is so small that building it inline is cheaper than copying it back from a
    /// call.
    const IS_SMALL: bool = T::NATIVE && matches!(N::FIXED, Some(0..=6)) && !cfg!(debug_assertions);

    /// Builds small noise inline, so that it can stay in registers. The rare path is taken apart
    /// and rebuilt, since returning a call's result directly would force the usual path into memory
    /// too.
    #[inline(always)]
    fn small(matrix: &Matrix<T, N, N>) -> Result<Self, Error> {
        let (covariance, factor, shape) = match check::definite(Baseline, matrix) {
            Some((covariance, factor)) => {
                (covariance, factor, Shape::definite(is_diagonal(matrix)))
            }
            None => {
                let rare = kernel::outlined(|| Self::of_covariance(Shared, matrix))?;
                (rare.covariance, rare.factor, rare.shape)
            }
        };
        let variances = pool::tabulate(matrix.shape_generic().0, U1, |i, _| covariance[(i, i)]);
        Ok(Self { variances, shape, covariance, factor })
    }

    #[inline]
    fn large(matrix: &Matrix<T, N, N>) -> Result<Self, Error> {
        dispatch!(T, N, N, |isa| Self::of_covariance(isa, matrix))
    }

    #[inline(always)]
    fn of_covariance<K: Isa>(isa: K, covariance: &Matrix<T, N, N>) -> Result<Self, Failure<K>> {
        let (covariance, factor) = check::covariance_by(isa, COVARIANCE, covariance)?;
        Ok(Self::from_parts(covariance, factor))
    }

    /// The noise `G w`, where `w` has independent components of variance one. Its covariance is
    /// `G Gᵀ`, and `G` may have any number of columns.
    ///
    /// # Errors
    /// If `G` or `G Gᵀ` is not finite.
    pub fn from_factor<C: Size>(factor: impl Borrow<Matrix<T, N, C>>) -> Result<Self, Error> {
        let block = pool::copy(factor.borrow());
        check::side("the size of the noise", block.shape_generic().0)?;
        check::finite_matrix("the noise factor", &block)?;
        let covariance = kernel::gram(Shared, None, &block);
        check::finite_matrix(COVARIANCE, &covariance)?;
        Ok(Self::from_parts(covariance, kernel::triangular(block)))
    }

    /// Noise whose components are independent, with these variances, given as an array or a vector.
    ///
    /// # Errors
    /// If one is negative or not finite.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn from_variances(variances: impl IntoVector<T, N>) -> Result<Self, Error> {
        let variances = Pooled(variances.into_vector());
        if !(T::NATIVE && kernel::all_hold(variances.nrows(), |i| variances[i])) {
            check_variances(variances.as_slice())?;
        }
        Ok(Self::independent(variances))
    }

    /// Noise whose components are independent, with these standard deviations, given as an array or
    /// a vector.
    ///
    /// # Errors
    /// If one is negative or not finite.
    #[inline]
    pub fn from_std_devs(std_devs: impl IntoVector<T, N>) -> Result<Self, Error> {
        let mut values = std_devs.into_vector();
        for value in values.as_mut_slice() {
            check::non_negative("a standard deviation", *value)?;
            *value *= *value;
        }
        Self::from_variances(values)
    }

    /// No noise in any of `size` components: `Noise::zero(U2)` or `Noise::zero(Dyn(n))`.
    pub fn zero(size: N) -> Self {
        Self::independent(pool::zeros(size, U1))
    }

    /// This noise with its covariance multiplied by `ratio`, such as a time step.
    ///
    /// # Errors
    /// If `ratio` is negative, or it or the result is not finite.
    #[inline]
    pub fn scaled(&self, ratio: T) -> Result<Self, Error> {
        check::non_negative("the scale of the noise", ratio)?;
        let mut noise = self.clone();
        noise.variances.as_mut_slice().iter_mut().for_each(|variance| *variance *= ratio);
        noise.covariance.as_mut_slice().iter_mut().for_each(|entry| *entry *= ratio);
        let root = kernel::root(ratio);
        noise.factor.as_mut_slice().iter_mut().for_each(|entry| *entry *= root);
        check::finite("the noise variance", noise.variances.as_slice())?;
        if noise.variances.iter().any(|variance| variance.is_zero()) {
            noise.shape.0 &= Shape::DIAGONAL | Shape::NOMINAL;
        }
        Ok(noise)
    }

    /// The number of components.
    #[inline(always)]
    pub fn size(&self) -> N {
        self.variances.shape_generic().0
    }

    /// The diagonal of the covariance.
    pub fn variances(&self) -> &Vector<T, N> {
        &self.variances
    }

    /// The covariance.
    pub fn covariance(&self) -> Matrix<T, N, N> {
        self.whole().0.clone()
    }

    /// The covariance, as a temporary.
    #[inline(always)]
    fn whole(&self) -> Scratch<T, N, N> {
        match self.dense() {
            Some(_) => self.covariance.clone(),
            None => pool::diagonal(self.size(), |i| self.variances[i]),
        }
    }

    /// The Cholesky factor of the covariance: the lower-triangular `L` whose `L Lᵀ` equals it.
    pub fn factor(&self) -> Matrix<T, N, N> {
        self.root().0.clone()
    }

    /// Whether the components are independent.
    #[inline]
    pub fn is_diagonal(&self) -> bool {
        self.shape.has(Shape::DIAGONAL)
    }

    /// Whether every component has some variance.
    #[inline(always)]
    pub(crate) fn reaches_all(&self) -> bool {
        self.shape.has(Shape::REACHES_ALL)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn independent(variances: Scratch<T, N>) -> Self {
        let stored = N::from_usize(N::FIXED.unwrap_or(0));
        let covariance = pool::diagonal(stored, |i| variances[i]);
        let factor = pool::diagonal(stored, |i| kernel::root(variances[i]));
        let shape = Shape::of(&variances, |i| variances[i], true);
        Self { variances, shape, covariance, factor }
    }

    /// Whether it has the same numbers as `other`. It is quicker than `==` on a large one.
    pub(crate) fn equals(&self, other: &Self) -> bool {
        (self.shape, self.size()) == (other.shape, other.size())
            && kernel::are_equal(self.variances.as_slice(), other.variances.as_slice())
            && kernel::are_equal(self.covariance.as_slice(), other.covariance.as_slice())
            && kernel::are_equal(self.factor.as_slice(), other.factor.as_slice())
    }

    /// A copy at a run-time type of the same size.
    pub(crate) fn resized<S: Size>(&self) -> Noise<T, S> {
        let (variances, none) = (pool::resized(&self.variances.0), S::from_usize(0));
        let [covariance, factor] = [&self.covariance.0, &self.factor.0]
            .map(|it| if self.is_diagonal() { pool::zeros(none, none) } else { pool::resized(it) });
        Noise { variances, shape: self.shape, covariance, factor }
    }

    /// The covariance, if it is stored as a matrix. At fixed sizes it always is.
    #[inline(always)]
    pub(crate) fn dense(&self) -> Option<&Matrix<T, N, N>> {
        (N::FIXED.is_some() || !self.is_diagonal()).then_some(&self.covariance.0)
    }
}

/// What the library needs of a [`Noise`].
pub trait NoiseParts<T: Float, N: Size> {
    /// Noise from a covariance and its lower-triangular factor, both trusted.
    fn from_parts(covariance: Scratch<T, N, N>, factor: Scratch<T, N, N>) -> Self;

    /// The covariance and its lower-triangular factor.
    fn parts(&self) -> [Scratch<T, N, N>; 2];

    /// The covariance and its factor with no copy, if they are stored as two matrices.
    fn stored_parts(&self) -> Option<[&Matrix<T, N, N>; 2]>;

    /// Whether every direction has some variance.
    fn is_definite(&self) -> bool;

    /// The nominal noise of a [`Diffusion`](super::Diffusion), from its covariance and its factor.
    fn nominal(covariance: Scratch<T, N, N>, factor: Scratch<T, N, N>) -> Self;

    /// Whether it is a nominal noise, or a multiple of one.
    fn is_nominal(&self) -> bool;

    /// The factor, as a temporary.
    fn root(&self) -> Scratch<T, N, N>;

    /// `L z`: a draw of this noise, if `z` is a draw of the standard normal.
    fn color<K: Isa>(&self, isa: K, standard: &Vector<T, N>) -> Scratch<T, N>;
}

impl<T: Float, N: Size> NoiseParts<T, N> for Noise<T, N> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn from_parts(covariance: Scratch<T, N, N>, factor: Scratch<T, N, N>) -> Self {
        let variances = pool::tabulate(covariance.shape_generic().0, U1, |i, _| covariance[(i, i)]);
        let diagonal = is_diagonal(&covariance);
        if diagonal && N::FIXED.is_none() {
            Self::independent(variances)
        } else {
            let shape = Shape::of(&variances, |i| factor[(i, i)] * factor[(i, i)], diagonal);
            Self { variances, shape, covariance, factor }
        }
    }

    #[inline(always)]
    fn parts(&self) -> [Scratch<T, N, N>; 2] {
        [self.whole(), self.root()]
    }

    #[inline(always)]
    fn stored_parts(&self) -> Option<[&Matrix<T, N, N>; 2]> {
        self.dense().map(|covariance| [covariance, &self.factor.0])
    }

    #[inline(always)]
    fn is_definite(&self) -> bool {
        self.shape.has(Shape::DEFINITE)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn nominal(covariance: Scratch<T, N, N>, factor: Scratch<T, N, N>) -> Self {
        let variances = pool::tabulate(covariance.shape_generic().0, U1, |i, _| covariance[(i, i)]);
        let own = |i| factor[(i, i)] * factor[(i, i)];
        let shape = Shape(Shape::of(&variances, own, is_diagonal(&covariance)).0 | Shape::NOMINAL);
        Self { variances, shape, covariance, factor }
    }

    #[inline(always)]
    fn is_nominal(&self) -> bool {
        self.shape.has(Shape::NOMINAL)
    }

    #[inline(always)]
    fn root(&self) -> Scratch<T, N, N> {
        match self.dense() {
            Some(_) => self.factor.clone(),
            None => pool::diagonal(self.size(), |i| kernel::root(self.variances[i])),
        }
    }

    #[inline(always)]
    fn color<K: Isa>(&self, isa: K, standard: &Vector<T, N>) -> Scratch<T, N> {
        match self.stored_parts() {
            Some([_, factor]) => kernel::product(isa, factor, kernel::plain(standard)),
            None => pool::tabulate(self.size(), U1, |i, _| {
                kernel::root(self.variances[i]) * standard[i]
            }),
        }
    }
}

/// A value that can be given as a vector: an array, a nalgebra vector, or for run-time sizes a
/// `Vec`. The trait's method is internal.
pub trait IntoVector<T: Float, N: Size> {
    #[doc(hidden)]
    fn into_vector(self) -> Vector<T, N>;
}

impl<T: Float, const N: usize> IntoVector<T, nalgebra::Const<N>> for [T; N] {
    #[inline(always)]
    fn into_vector(self) -> nalgebra::SVector<T, N> {
        self.into()
    }
}

impl<T: Float, N: Size<Storage<T, U1> = S>, S> IntoVector<T, N> for nalgebra::Matrix<T, N, U1, S> {
    #[inline(always)]
    fn into_vector(self) -> Self {
        self
    }
}

#[cfg(feature = "alloc")]
impl<T: Float> IntoVector<T, nalgebra::Dyn> for alloc::vec::Vec<T> {
    fn into_vector(self) -> nalgebra::DVector<T> {
        self.into()
    }
}

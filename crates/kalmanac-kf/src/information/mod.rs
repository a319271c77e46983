//! The information form, which stores the inverse of the covariance.
//!
//! It is the square-root information filter of Bierman, *Factorization Methods for Discrete
//! Sequential Estimation*. What is known of the state is a set of linear equations with unit noise,
//! which the prediction and the update transform by rotations. `knowledge.rs` says how the
//! equations are stored, and when they are too weak to solve.

mod knowledge;
mod predict;
mod update;

use core::borrow::Borrow;

use kalmanac_core::backend::{
    BeliefParts, Change, Failure, Joint, Observation, Recursions, Remainder, check, check_layout,
    fuse,
};
use kalmanac_core::nalgebra::U1;
use kalmanac_core::{Belief, DimOf, Error, Float, Form, Matrix, Point, Size, Space, Vector};
use kalmanac_math::evidence::InformationArray;
use kalmanac_math::kernel::{self, Isa, Ldl, Mask, Shared};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::DIVISIBLE;
use knowledge::{Aside, Knowledge, first_unknown, inverse_transpose};

/// A Gaussian belief that stores a mean and an information matrix, the inverse of the covariance.
///
/// Unlike the other forms, it can start with no prior information at all.
///
/// ```
/// use kalmanac_core::prelude::*;
/// use kalmanac_kf::{InformationForm, InformationGaussian, Kf};
///
/// let sensor = |row| Sensor::linear(row, Noise::from_variances([1.0])?);
/// let mut here = InformationGaussian::uninformed(Vector2::zeros())?;
/// let mut there = here.clone();
/// Kf.update(&mut here, &sensor(matrix![1.0, 1.0])?, &5.0)?;
/// Kf.update(&mut there, &sensor(matrix![1.0, -1.0])?, &1.0)?;
/// assert!(!here.is_determined());
///
/// here.fuse(&there)?;
/// let both: Gaussian<f64, U2> = here.convert()?;
/// assert_eq!(both.to_string(), "[3.000 ± 0.707, 2.000 ± 0.707]");
/// # Ok::<(), Error>(())
/// ```
///
/// Until every direction has some information:
///
/// - the mean is one of the many states that fit the readings equally well;
/// - every entry of `covariance()` is infinite, and `convert`, `factor` and sigma points return
///   [`Error::NoInformation`];
/// - an innovation counts only the components of the reading that the belief already determines.
///
/// A direction counts as determined once it can be solved for to about six digits in `f64`. Weaker
/// information is kept, and takes effect when later readings determine that direction.
///
/// It cannot represent a state that is known exactly: a zero variance, or a sensor with no noise,
/// is [`Error::Singular`]. [`Gaussian`](kalmanac_core::Gaussian) and the square-root form can.
pub type InformationGaussian<T, X> = Belief<T, X, Information>;

/// The [`Form`] that stores the information matrix, as its lower-triangular root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Information;

/// The constructors and methods that only an [`InformationGaussian`] has. The trait is sealed.
pub trait InformationForm<T: Float, X: Space>: Sized + sealed::Sealed {
    /// A belief with no information. `guess` gives its size, and is where the EKF first linearises.
    ///
    /// # Errors
    /// If `guess` is empty or not finite.
    fn uninformed(guess: impl Point<Scalar = T, Space = X>) -> Result<Self, Error>;

    /// A belief with this mean and information matrix, which may be singular.
    ///
    /// # Errors
    /// As [`Belief::new`].
    fn from_information(
        mean: impl Point<Scalar = T, Space = X>,
        information: impl Borrow<Matrix<T, DimOf<X>, DimOf<X>>>,
    ) -> Result<Self, Error>;

    /// The information matrix.
    fn information(&self) -> Matrix<T, DimOf<X>, DimOf<X>>;

    /// Whether every direction has some information, so that the covariance is finite.
    fn is_determined(&self) -> bool;

    /// Adds the information of a belief that was formed independently, such as one sensor's
    /// update of an [`uninformed`](Self::uninformed) belief.
    ///
    /// # Errors
    /// If the sizes differ or the result overflows. The belief is then unchanged.
    fn fuse(&mut self, other: &Self) -> Result<(), Error>;
}

mod sealed {
    pub trait Sealed {}
    impl<T: super::Float, X: super::Space> Sealed for super::InformationGaussian<T, X> {}
}

impl<T: Float, X: Space> InformationForm<T, X> for InformationGaussian<T, X> {
    fn uninformed(guess: impl Point<Scalar = T, Space = X>) -> Result<Self, Error> {
        let size = X::dim::<T>(guess.in_space());
        check::side("the number of states", size)?;
        Self::checked(guess.into_space(), pool::zeros(size, size))
    }

    fn from_information(
        mean: impl Point<Scalar = T, Space = X>,
        information: impl Borrow<Matrix<T, DimOf<X>, DimOf<X>>>,
    ) -> Result<Self, Error> {
        Self::checked(
            mean.into_space(),
            check::covariance("the information matrix", information.borrow())?.1,
        )
    }

    fn information(&self) -> Matrix<T, DimOf<X>, DimOf<X>> {
        kernel::gram(Shared, None, self.uncertainty()).0.clone()
    }

    fn is_determined(&self) -> bool {
        first_unknown(self.uncertainty()).is_none()
    }

    fn fuse(&mut self, other: &Self) -> Result<(), Error> {
        check_layout::<T, X>("the other belief", self.mean(), other.mean())?;
        // Treat the other belief as a reading of `Cᵀ (x ⊖ its mean)`, with standard normal noise.
        let theirs = other.evidence().unwrap_or_else(|| InformationArray::none(other.size()));
        let (rows, noise) =
            (kernel::transpose(&theirs.root), pool::diagonal(self.size(), |_| T::one()));
        let reading = Observation { value: theirs.values, observed: None };
        fuse(self, (&rows, other.mean()), noise, &reading)
    }
}

impl Form for Information {}

impl Recursions for Information {
    const FACTORED: bool = true;
    const HAS_COVARIANCE: bool = false;
    const NAME: &'static str = "information";

    type Aside<T: Float, N: Size> = Aside<T, N>;

    fn store<T: Float, N: Size>(covariance: Remainder<T, N>) -> Result<Scratch<T, N, N>, Error> {
        knowledge::invert(covariance.into_root())
    }

    fn covariance<T: Float, N: Size>(root: &Matrix<T, N, N>) -> Scratch<T, N, N> {
        let n = root.shape_generic().0;
        match first_unknown(root) {
            None => kernel::gram(Shared, None, &inverse_transpose(root)),
            Some(_) => pool::filled(n, n, T::of(f64::INFINITY)),
        }
    }

    fn variance<T: Float, N: Size>(root: &Matrix<T, N, N>, i: usize) -> T {
        Self::covariance(root)[(i, i)]
    }

    fn variances<T: Float, N: Size>(root: &Matrix<T, N, N>) -> Scratch<T, N> {
        let covariance = Self::covariance(root);
        pool::tabulate(root.shape_generic().0, U1, |i, _| covariance[(i, i)])
    }

    fn factor<K: Isa, T: Float, N: Size>(
        _: K,
        root: &Matrix<T, N, N>,
    ) -> Result<Scratch<T, N, N>, Error> {
        match first_unknown(root) {
            None => Ok(kernel::triangular(inverse_transpose(root))),
            Some(component) => Err(Error::NoInformation { component }),
        }
    }

    fn time_update<K: Isa, T: Float, N: Size, M: Size>(
        _: K,
        root: &Matrix<T, N, N>,
        aside: &Aside<T, N>,
        joint: Joint<'_, T, N, M>,
    ) -> Result<Change<T, M, Self>, Failure<K>> {
        Ok(predict::time_update(Knowledge { root, aside }, joint)?)
    }

    fn measurement_update<K: Isa, T: Float, N: Size, M: Size>(
        _: K,
        root: &Matrix<T, N, N>,
        aside: &Aside<T, N>,
        joint: Joint<'_, T, N, M>,
        mask: Mask<'_>,
        residual: &Vector<T, M>,
    ) -> Result<(Change<T, N, Self>, Ldl<T, M>), Failure<K>> {
        Ok(update::measurement_update(Knowledge { root, aside }, joint, mask, residual)?)
    }

    fn check_change<T: Float, N: Size>(
        coordinates: impl FnOnce() -> Scratch<T, N>,
        change: &Change<T, N, Self>,
    ) -> Result<(), Error> {
        update::check_return(&coordinates(), change)
    }

    fn faint<T: Float, N: Size>(aside: &Aside<T, N>) -> Option<&InformationArray<T, N>> {
        aside.as_ref()
    }

    fn put_aside<T: Float, N: Size>(faint: InformationArray<T, N>) -> Option<Aside<T, N>> {
        Some(Some(faint))
    }

    fn evidence<T: Float, N: Size>(
        root: &Matrix<T, N, N>,
        aside: &Aside<T, N>,
    ) -> Option<InformationArray<T, N>> {
        Some(Knowledge { root, aside }.evidence())
    }

    fn of_evidence<T: Float, N: Size, M: Size>(
        evidence: &InformationArray<T, N>,
        slope: &Matrix<T, M, N>,
        noise: Scratch<T, M, M>,
    ) -> Result<Change<T, M, Self>, Error> {
        let image = predict::carry_undetermined(evidence.clone(), slope, &noise)?;
        knowledge::settle(image, evidence.root.nrows() - evidence.split(DIVISIBLE.get()).rank)
    }
}

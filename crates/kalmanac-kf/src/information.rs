//! The belief that stores the inverse of its covariance.

use core::borrow::Borrow;

use kalmanac_core::backend::{Conditional, Joint, Remainder, finite};
use kalmanac_core::kernel::{self, Isa, Ldl, Pivots, Shared, plain};
use kalmanac_core::nalgebra::{Dim, U1};
use kalmanac_core::pool::{self, Scratch};
use kalmanac_core::{
    Belief, Covariance, DimOf, Error, Float, Form, Matrix, Point, Size, Space, check,
};

use crate::inverse_root::{
    add, first_unknown, image, inverse_transpose, invert, unknown_directions,
};

/// A mean and an information matrix, the inverse of a covariance. It can know nothing at all.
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
/// - a reading has no prediction, so its innovation has no degrees of freedom.
///
/// It cannot hold certainty: a zero variance, or a sensor with no noise, is [`Error::Singular`].
pub type InformationGaussian<T, X> = Belief<T, X, Information>;

/// The [`Form`] that stores the information matrix, as its lower-triangular root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Information;

/// What only an [`InformationGaussian`] can do. The trait is sealed.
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
        kernel::gram(Shared, None, self.spread()).0.clone()
    }

    fn is_determined(&self) -> bool {
        first_unknown(self.spread()).is_none()
    }

    fn fuse(&mut self, other: &Self) -> Result<(), Error> {
        check::size("the other belief", self.size().value(), other.size().value())?;
        let mut offset = self.angles().minus::<T, X>(other.mean(), self.mean());
        let mut theirs = pool::copy(other.spread());
        if !X::FLAT {
            let transport =
                kalmanac_core::backend::transport::<T, X>(self.mean(), offset.as_slice());
            theirs = kernel::product(Shared, &kernel::transpose(&transport), plain(&theirs));
        }
        // The other belief is the reading `Cᵀ x`, with standard normal noise.
        offset = kernel::product(Shared, &kernel::transpose(&theirs), plain(&offset));
        let (root, gain) = absorb(self.spread(), theirs)?;
        self.commit(self.corrected(
            Shared,
            &kernel::product(Shared, &gain, plain(&offset)),
            root,
        )?);
        Ok(())
    }
}

/// For a reading `Bᵀ x` with standard normal noise: `Λ⁺ = Λ + B Bᵀ`, and the gain `(Λ⁺)⁻¹ B`.
fn absorb<T: Float, N: Size, M: Size>(
    prior: &Matrix<T, N, N>,
    block: Scratch<T, N, M>,
) -> Result<(Scratch<T, N, N>, Scratch<T, N, M>), Error> {
    let mut root = pool::copy(prior);
    add(&mut root, block.clone());
    check::finite_matrix("the new information", &root)?;
    let gain = kernel::transpose(
        &kernel::as_ldl(Shared, &root).solve_right(Shared, &kernel::transpose(&block)),
    );
    Ok((root, gain))
}

/// The root of the covariance of `y`, leaving out the directions of `x` that are unknown.
fn finite_part<T: Float, N: Size, M: Size>(
    root: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
) -> Result<Scratch<T, M, M>, Error> {
    let mut spread = joint.unexplained_root(Shared);
    kernel::fold(Shared, &mut spread, joint.whitened(Shared, &inverse_transpose(root)));
    finite(Shared, spread, joint)
}

impl Form for Information {
    const FACTORED: bool = true;
    const NAME: &'static str = "information";

    fn store<T: Float, N: Size>(covariance: Remainder<T, N>) -> Result<Scratch<T, N, N>, Error> {
        invert(&covariance.into_root(), core::iter::empty())
    }

    fn covariance<T: Float, N: Size>(root: &Matrix<T, N, N>) -> Scratch<T, N, N> {
        let n = root.shape_generic().0;
        match first_unknown(root) {
            None => kernel::gram(Shared, None, &inverse_transpose(root)),
            Some(_) => pool::filled(n, n, T::of(f64::INFINITY)),
        }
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

    fn propagate<K: Isa, T: Float, N: Size, M: Size>(
        _: K,
        root: &Matrix<T, N, N>,
        joint: Joint<'_, T, N, M>,
    ) -> Result<Scratch<T, M, M>, K::Failure> {
        let unknown = unknown_directions(root).map(|direction| image(joint.slope, &direction));
        Ok(finite(Shared, invert(&finite_part(root, joint)?.0, unknown)?, joint)?)
    }

    /// `Λ⁺ = Λ + Hᵀ R⁻¹ H` and `K = (Λ⁺)⁻¹ Hᵀ R⁻¹`.
    fn condition<K: Isa, T: Float, N: Size, M: Size>(
        _: K,
        root: &Matrix<T, N, N>,
        joint: Joint<'_, T, N, M>,
        pivots: Pivots<'_>,
    ) -> Result<Conditional<T, N, M>, K::Failure> {
        let (noise, m) = (joint.unexplained(pivots), joint.slope.shape_generic().0);
        if let Some(component) =
            (0..m.value()).find(|&i| noise.pivots[i].is_zero() && !pivots.skips(i))
        {
            return Err(Error::Singular {
                quantity: "the noise, which the information form inverts,",
                component,
            }
            .into());
        }
        check::finite_matrix("the model's Jacobian", joint.slope)?;
        let per_deviation = |j: usize| kernel::inverse_or_zero(kernel::root(noise.pivots[j]));
        let mut block = kernel::transpose(&joint.jacobian());
        noise.decorrelate_columns(Shared, &mut block);
        let (spread, gain) = absorb(root, kernel::scale_columns(Shared, &block, per_deviation))?;
        let mut gain = kernel::scale_columns(Shared, &gain, per_deviation);
        noise.recombine_columns(Shared, &mut gain);

        let outcome = match first_unknown(root) {
            Some(_) => Ldl { lower: pool::diagonal(m, |_| T::one()), pivots: pool::zeros(m, U1) },
            None => {
                let total = Remainder { matrix: finite_part(root, joint)?, factored: true };
                Joint { remainder: Some(&total), noise: None, ..joint }.unexplained(pivots)
            }
        };
        Ok(Conditional {
            weights: kernel::product(Shared, &gain, plain(&outcome.lower)),
            outcome,
            spread,
        })
    }

    /// The next state is a reading of this one, if the process noise has an inverse. If the
    /// transition has one, the noise can be solved for instead. Failing both, it takes a covariance.
    fn reverse<K: Isa, T: Float, N: Size>(
        _: K,
        root: &Matrix<T, N, N>,
        joint: Joint<'_, T, N, N>,
    ) -> Result<(Scratch<T, N, N>, Remainder<T, N>), K::Failure> {
        if joint.unexplained(Pivots::Required).rank() == root.nrows() {
            let conditional = Self::condition(Shared, root, joint, Pivots::Required)?;
            return Ok((
                conditional.gain(Shared),
                Remainder { matrix: Self::factor(Shared, &conditional.spread)?, factored: true },
            ));
        }
        let (slope, identity) =
            (joint.jacobian(), pool::diagonal(root.shape_generic().0, |_| T::one()));
        let inverse = kernel::solve(slope.clone(), identity.clone());
        let condition =
            kernel::product(Shared, &magnitudes(&inverse), plain(&magnitudes(&slope))).trace();
        if !condition.lt(&T::of(T::EPSILON).sqrt().recip()) {
            Self::factor(Shared, root)?;
            return Ok(Covariance::reverse(Shared, &Self::covariance(root), joint)?);
        }
        // x = A⁻¹ y - B w, so what is known of x is a reading of the standard noise w.
        let entry = kernel::product(Shared, &inverse, plain(&joint.unexplained_root(Shared)));
        let (noise, gain) =
            absorb(&identity, kernel::product(Shared, &kernel::transpose(&entry), plain(root)))?;
        let reading = kernel::product(Shared, &kernel::transpose(root), plain(&inverse));
        let gain = kernel::subtract_product(
            Shared,
            &inverse,
            &kernel::product(Shared, &entry, plain(&gain)),
            plain(&reading),
        );
        let matrix =
            kernel::triangular(kernel::product(Shared, &entry, plain(&inverse_transpose(&noise))));
        Ok((gain, Remainder { matrix, factored: true }))
    }
}

fn magnitudes<T: Float, N: Size>(matrix: &Matrix<T, N, N>) -> Scratch<T, N, N> {
    pool::tabulate(matrix.shape_generic().0, matrix.shape_generic().0, |i, j| matrix[(i, j)].abs())
}

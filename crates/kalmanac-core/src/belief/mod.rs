//! What is known about the state: the [`Belief`], the forms that store it, and its checkpoint.
//!
//! A form does the covariance part of each step: given a [`Joint`](crate::integral::Joint), it
//! computes the new stored matrix. The `step` module moves the mean and commits the result.

#[cfg(feature = "serde")]
pub mod checkpoint;
mod draw;
mod form;
pub mod mixture;
mod parts;

use core::borrow::Borrow;
use core::fmt;

use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{Float, Matrix, Vector};
use nalgebra::{Dim, U1};

use crate::check;
use crate::error::Error;
use crate::model::{Noise, NoiseParts, Remainder};
use crate::space::{Angles, DimOf, Point, Space, chart_jacobian, check_finite, check_layout};
pub use draw::{draw_belief, draw_output};
#[cfg(feature = "std")]
pub use form::compile_recursions;
pub use form::{
    Change, Conditional, Covariance, Dispatch, Downdate, Form, Joseph, Recursions, WorkingRoot,
    can_be_reversed, check_range, covariance, finite, is_plainly_reversible, may_subtract,
    no_variance, repeats, root,
};
pub use parts::{BeliefParts, likeliest_offset};

/// A Gaussian belief about a state in `X`, with scalars `T`, stored in the [`Form`] `F`.
///
/// It is a plain value, independent of any filter or model. Name it through an alias such as
/// [`Gaussian`]; use `Belief` itself in code that is generic over the form.
///
/// ```
/// use kalmanac_core::prelude::*;
///
/// let belief: Gaussian<f64, U2> = Gaussian::new(vector![1.0, 0.5], matrix![4.0, 1.0; 1.0, 9.0])?;
/// assert_eq!(format!("{belief:.1}"), "[1.0 ± 2.0, 0.5 ± 3.0]");
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug)]
#[doc(alias("estimate", "state"))]
pub struct Belief<T: Float, X: Space, F: Form> {
    pub(crate) mean: Pooled<X::Point<T>>,
    pub(crate) uncertainty: Scratch<T, X::Dim, X::Dim>,
    pub(crate) angles: Angles<X::Dim>,
    pub(crate) aside: F::Aside<T, X::Dim>,
}

/// A mean and a covariance: the usual belief.
pub type Gaussian<T, X> = Belief<T, X, Covariance>;

/// A mean and a covariance that is always updated in [`Joseph`] form.
pub type JosephGaussian<T, X> = Belief<T, X, Joseph>;

impl<T: Float, X: Space, F: Form> Belief<T, X, F> {
    /// A belief with this mean and covariance. The covariance may be singular.
    ///
    /// # Errors
    /// If the sizes disagree or are zero, an entry is not finite, or the covariance is not
    /// symmetric and positive semidefinite.
    pub fn new(
        mean: impl Point<Scalar = T, Space = X>,
        covariance: impl Borrow<Matrix<T, DimOf<X>, DimOf<X>>>,
    ) -> Result<Self, Error> {
        Self::checked(mean.into_space(), F::store_checked("the covariance", covariance.borrow())?)
    }

    /// A belief with this mean and the covariance of `noise`, which may be given by standard
    /// deviations or by a square root. A square-root form uses that root directly.
    ///
    /// # Errors
    /// If the sizes disagree or are zero, or the mean is not finite.
    pub fn around(
        mean: impl Point<Scalar = T, Space = X>,
        noise: &Noise<T, DimOf<X>>,
    ) -> Result<Self, Error> {
        check::side("the number of states", noise.size())?;
        let given = Remainder::shaped::<F>(|| Pooled(noise.covariance()), || noise.root());
        Self::checked(mean.into_space(), F::store(given)?)
    }

    /// Declares a component of the state to be an angle in radians. It is kept in `[-π, π)`, and
    /// its differences go the short way round.
    ///
    /// # Errors
    /// If there is no such component.
    pub fn with_angle(mut self, component: usize) -> Result<Self, Error> {
        self.angles.insert(self.size(), component)?;
        self.angles.normalize::<T, X>(&mut self.mean.0);
        Ok(self)
    }

    /// Converts this belief to another form, such as the square-root or information form.
    ///
    /// # Errors
    /// If that form cannot hold it: the information form needs an invertible covariance, and the
    /// other forms need a finite one.
    pub fn convert<G: Form>(&self) -> Result<Belief<T, X, G>, Error> {
        let root = F::factor(Shared, &self.uncertainty)?;
        let factored = F::FACTORED || G::FACTORED;
        let matrix = if factored { root } else { F::covariance(&self.uncertainty) };
        let uncertainty = G::store(Remainder { matrix, factored })?;
        check::finite_matrix("the converted covariance", &uncertainty)?;
        Ok(self.like(self.mean.clone(), uncertainty))
    }

    /// The mean, which is the best estimate of the state.
    #[inline(always)]
    pub fn mean(&self) -> &X::Point<T> {
        &self.mean
    }

    /// The covariance, exactly symmetric. On a manifold it is that of the tangent space at the
    /// mean.
    pub fn covariance(&self) -> Matrix<T, DimOf<X>, DimOf<X>> {
        F::covariance(&self.uncertainty).0.clone()
    }

    /// The Cholesky factor of the covariance: the lower-triangular `L` with `P = L Lᵀ`.
    ///
    /// # Errors
    /// Only in information form, while some direction has no information.
    pub fn factor(&self) -> Result<Matrix<T, DimOf<X>, DimOf<X>>, Error> {
        Ok(F::factor(Shared, &self.uncertainty)?.0.clone())
    }

    /// The standard deviation of each component: on a manifold, of the error about the mean.
    pub fn std_devs(&self) -> Vector<T, DimOf<X>> {
        let variances = self.variances();
        pool::tabulate(self.size(), U1, |i, _| kernel::root(variances[i])).0.clone()
    }

    /// The dimension of the state, which on a manifold is its number of degrees of freedom.
    #[inline(always)]
    pub fn size(&self) -> DimOf<X> {
        self.uncertainty.shape_generic().0
    }

    /// The estimation error, `state` minus the mean. On angles and manifolds the difference goes
    /// the short way round.
    ///
    /// # Errors
    /// If `state` has the wrong size or is not finite.
    pub fn error(&self, state: &X::Point<T>) -> Result<Vector<T, DimOf<X>>, Error> {
        check_layout::<T, X>("the state", &self.mean, state)?;
        check_finite::<T, X>("the state", state)?;
        Ok(self.angles.minus::<T, X>(state, &self.mean).0.clone())
    }

    /// The normalised estimation error squared, `eᵀ P⁻¹ e`, of the true `state`. It averages the
    /// number of states when the filter is well tuned. Directions with no variance are left out.
    ///
    /// # Errors
    /// As [`error`](Self::error) and [`factor`](Self::factor).
    pub fn nees(&self, state: &X::Point<T>) -> Result<T, Error> {
        Ok(self.metric()?.distance_squared(&self.error(state)?))
    }
}

// A belief is a plain value in every form, but code that is generic over the form could not infer
// these auto traits.
impl<T: Float, X: Space, F: Form> Unpin for Belief<T, X, F> {}
impl<T: Float, X: Space, F: Form> core::panic::UnwindSafe for Belief<T, X, F> {}
impl<T: Float, X: Space, F: Form> core::panic::RefUnwindSafe for Belief<T, X, F> {}

impl<T: Float, X: Space, F: Form> PartialEq for Belief<T, X, F> {
    fn eq(&self, other: &Self) -> bool {
        self.mean == other.mean
            && self.uncertainty == other.uncertainty
            && self.angles == other.angles
    }
}

/// Each component as `mean ± standard deviation`, to three decimals unless a precision is given.
/// A pose shows its position in the world and a rotation its logarithm, each with the deviations of
/// those numbers. They differ from [`std_devs`](Belief::std_devs), which are those of the error.
impl<T: Float, X: Space, F: Form> fmt::Display for Belief<T, X, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = f.precision().unwrap_or(3);
        let mut numbers = pool::zeros(self.size(), U1);
        X::to_chart(&self.mean, numbers.as_mut_slice());
        let mut variances = self.variances();
        if let Some(jacobian) = chart_jacobian::<T, X>(&self.mean, numbers.as_slice()) {
            let root = kernel::product(Shared, &jacobian, kernel::plain(&self.finite_root()));
            let (errors, size) = (variances, self.size());
            let is_unknown = |i| {
                (0..size.value()).any(|j| !errors[j].is_finite() && !jacobian[(i, j)].is_zero())
            };
            variances = kernel::row_squares(&root);
            for i in (0..size.value()).filter(|&i| is_unknown(i)) {
                variances[i] = T::of(f64::INFINITY);
            }
        }
        for (i, (mean, &variance)) in numbers.iter().zip(variances.iter()).enumerate() {
            let (lead, std_dev) = (if i == 0 { "[" } else { ", " }, kernel::root(variance));
            write!(f, "{lead}{mean:.digits$} ± {std_dev:.digits$}")?;
        }
        write!(f, "]")
    }
}

/// Makes this crate compile the code that all sizes share, so that a user's crate does not have to.
#[cfg(feature = "std")]
#[expect(dead_code, reason = "it is only compiled")]
static COMPILED: fn() -> [([*const (); 3], *const ()); 2] = || {
    [
        (compile_recursions::<Covariance, f64>(), check::compile_semidefinite::<f64>()),
        (compile_recursions::<Covariance, f32>(), check::compile_semidefinite::<f32>()),
    ]
};

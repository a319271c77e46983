//! What a filter is asked to integrate.

use core::fmt;

use kalmanac_math::kernel::{Isa, Mask, outlined};
use kalmanac_math::pool::Scratch;
use kalmanac_math::{Float, Matrix, Size, Vector};
use nalgebra::Dim;

use crate::error::Error;
use crate::integral::{Moments, Sampler};
use crate::model::{Function, Jacobian, Noise, Remainder};
use crate::space::{Angles, DimOf, Space, renormalize};

/// The belief form and instruction set of one step. A filter passes it along and need not look
/// inside.
pub trait Context: Copy {
    #[doc(hidden)]
    type Isa: Isa;
    #[doc(hidden)]
    type Prior<T: Float, X: Space>: Prior<T, X>;
    #[doc(hidden)]
    fn isa(self) -> Self::Isa;
}

/// All that the integrals may know of a belief.
pub trait Prior<T: Float, X: Space>: fmt::Debug + Send + Sync + 'static {
    /// `m`.
    fn mean(&self) -> &X::Point<T>;

    /// The number of states.
    fn size(&self) -> X::Dim;

    /// The states that are angles.
    fn angles(&self) -> &Angles<X::Dim>;

    /// The lower-triangular root that sample points are drawn from.
    fn basis<K: Isa>(&self, isa: K) -> Result<Scratch<T, X::Dim, X::Dim>, Error>;

    /// The covariance, if the form stores it unfactored. The root that is computed from it then has
    /// only half its digits.
    fn unfactored(&self) -> Option<&Matrix<T, X::Dim, X::Dim>>;

    /// A remainder of zero, in the shape that the belief's form wants.
    fn no_remainder<M: Size>(size: M) -> Remainder<T, M>;

    /// Adds `B Bᵀ` to such a remainder.
    fn widen<K: Isa, M: Size, B: Size>(
        isa: K,
        remainder: &mut Remainder<T, M>,
        block: Scratch<T, M, B>,
    );
}

/// A model function `g` together with the Gaussian belief about its argument: the input of
/// [`GaussianFilter::moments`](crate::GaussianFilter::moments).
///
/// It hides angles, manifolds and the form of the belief, so a filter written against it handles
/// them all.
pub struct Integrand<'a, T: Float, G: Function<T>, C: Context> {
    pub(crate) context: C,
    pub(crate) function: &'a G,
    pub(crate) belief: &'a C::Prior<T, G::Input>,
    pub(crate) size: DimOf<G::Output>,
    /// The outputs that are angles.
    pub(crate) angles: Angles<DimOf<G::Output>>,
    /// The outputs that count. The model need not be defined in the others.
    pub(crate) read: Mask<'a>,
    pub(crate) noise: &'a Noise<T, DimOf<G::Output>>,
    /// The mean of that noise, which only sample points see.
    pub(crate) drift: Option<&'a Vector<T, DimOf<G::Output>>>,
    pub(crate) purpose: Purpose<'a>,
}

/// What the integrals are for, which decides the covariance that must come out semidefinite.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    Prediction,
    /// With the components of the reading that are present.
    Update(Mask<'a>),
}

impl<T: Float, G: Function<T>, C: Context> Integrand<'_, T, G, C> {
    /// The number of standard normal variables to integrate over: the states, then any noise that
    /// enters inside the function.
    #[inline(always)]
    pub fn dimension(&self) -> usize {
        self.belief.size().value() + self.function.noise_size()
    }

    /// The moments of the first-order linearisation of `g` at the mean, as the EKF uses. They are
    /// exact if `g` is linear.
    ///
    /// # Errors
    /// If the model's output or Jacobian has the wrong size.
    #[inline(always)]
    pub fn linearize(&self) -> Result<impl Moments<T, G>, Error>
    where
        G: Jacobian<T>,
    {
        let mut tangent = self.function.linearize(
            self.context.isa(),
            self.belief.mean(),
            self.size,
            self.read,
        )?;
        renormalize::<T, G::Output>(&mut tangent.value.0);
        if const { G::PATTERN.is_stated() } {
            tangent.pattern = G::PATTERN.0;
        }
        Ok(tangent)
    }

    /// Prepares to evaluate `g` at points of the filter's choosing.
    ///
    /// # Errors
    /// If `g` at the mean has the wrong size or is not finite, or the belief has no finite
    /// covariance.
    #[inline(always)]
    pub fn sampler(&self) -> Result<Sampler<'_, T, G, C>, Error> {
        Sampler::new(self)
    }

    /// Runs a `branch` that few steps take, and keeps its code out of the fast path.
    ///
    /// # Errors
    /// Those of the branch. On the inlined fast path this returns an error without running the
    /// branch, and the library then repeats the step on a path that does run it. So always pass the
    /// error on.
    #[inline(always)]
    pub fn seldom<R>(&self, branch: impl FnOnce() -> Result<R, Error>) -> Result<R, Error> {
        if const { C::Isa::INLINE } { Err(Error::Impossible) } else { outlined(branch) }
    }
}

impl<T: Float, G: Function<T>, C: Context> fmt::Debug for Integrand<'_, T, G, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Integrand").field("belief", self.belief).finish_non_exhaustive()
    }
}

/// What the library needs of an [`Integrand`].
pub trait IntegrandParts<'a, T: Float, M: Size> {
    /// The noise that is added to the function.
    fn noise(&self) -> &'a Noise<T, M>;

    /// This update, on only the components that `present` keeps.
    fn observing(self, present: Mask<'a>) -> Self;

    /// As `observing`, for a belief that has already been updated with those components, and so may
    /// predict them with no variance.
    fn observing_again(self, present: Mask<'a>) -> Self;

    /// The outputs that are angles.
    fn angles(&self) -> &Angles<M>;
}

impl<'a, T: Float, G: Function<T>, C: Context> IntegrandParts<'a, T, DimOf<G::Output>>
    for Integrand<'a, T, G, C>
{
    #[inline(always)]
    fn noise(&self) -> &'a Noise<T, DimOf<G::Output>> {
        self.noise
    }

    #[inline(always)]
    fn observing(self, present: Mask<'a>) -> Self {
        Self { purpose: Purpose::Update(present), read: present, ..self }
    }

    fn observing_again(self, present: Mask<'a>) -> Self {
        Self { purpose: Purpose::Update(Mask::Optional), read: present, ..self }
    }

    #[inline(always)]
    fn angles(&self) -> &Angles<DimOf<G::Output>> {
        &self.angles
    }
}

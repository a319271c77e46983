//! The result of the moment integrals.

use core::borrow::Borrow;

use kalmanac_math::Float;
use kalmanac_math::kernel::Mask;
use kalmanac_math::pool::{self, Pooled, Scratch};

use super::sampler::may_be_dependent;
use crate::check;
use crate::error::{Error, OUTPUT};
use crate::integral::{Context, Integrand, Joint, Slope};
use crate::model::{Function, JacobianOf, Noise, Remainder, Tangent, read_rows};
use crate::space::{DimOf, PointOf, Space, check_finite, clear_unread};

/// The mean and covariance of `g(x)` and its covariance with `x`, as a filter found them.
///
/// They are stored as a Jacobian or as square roots, whichever loses less precision. Get them from
/// [`Integrand::linearize`](crate::Integrand::linearize) or
/// [`Sampler::moments`](crate::Sampler::moments). The trait's methods are internal.
pub trait Moments<T: Float, G: Function<T>> {
    /// Whether they come from sample points, which capture the model's curvature.
    #[doc(hidden)]
    const SAMPLED: bool;

    /// `μ`.
    #[doc(hidden)]
    fn mean(&self) -> &PointOf<T, G::Output>;

    /// The rest, with `noise` added.
    #[doc(hidden)]
    fn joint<'a>(
        &'a self,
        noise: Option<&'a Noise<T, DimOf<G::Output>>>,
    ) -> Joint<'a, T, DimOf<G::Input>, DimOf<G::Output>>;

    /// Whether the type shows that they are a Jacobian with no remainder.
    #[doc(hidden)]
    #[inline(always)]
    fn is_always_a_line(&self) -> bool {
        false
    }
}

impl<T: Float, G: Function<T>, A, E> Moments<T, G> for Tangent<T, G::Output, A, E>
where
    A: Borrow<JacobianOf<T, G>>,
    E: Borrow<[Remainder<T, DimOf<G::Output>>]>,
{
    const SAMPLED: bool = false;

    #[inline(always)]
    fn mean(&self) -> &PointOf<T, G::Output> {
        &self.value
    }

    #[inline(always)]
    fn joint<'a>(
        &'a self,
        noise: Option<&'a Noise<T, DimOf<G::Output>>>,
    ) -> Joint<'a, T, DimOf<G::Input>, DimOf<G::Output>> {
        let slope = Slope::ByState { jacobian: self.jacobian.borrow(), pattern: self.pattern };
        Joint { slope, remainder: self.remainder.borrow().first(), noise }
    }

    #[inline(always)]
    fn is_always_a_line(&self) -> bool {
        size_of::<E>() == 0
    }
}

/// The moments that sample points give: `y = μ + Z z + e`, where `x - m = L z`.
#[derive(Clone, Debug)]
pub struct Regression<T: Float, X: Space, Y: Space> {
    /// `μ`.
    pub mean: Pooled<Y::Point<T>>,
    /// `Z`.
    pub whitened: Scratch<T, Y::Dim, X::Dim>,
    /// `L`.
    pub basis: Scratch<T, X::Dim, X::Dim>,
    /// `e`.
    pub remainder: Remainder<T, Y::Dim>,
}

impl<T: Float, G: Function<T>> Moments<T, G> for Regression<T, G::Input, G::Output> {
    const SAMPLED: bool = true;

    #[inline(always)]
    fn mean(&self) -> &PointOf<T, G::Output> {
        &self.mean
    }

    #[inline(always)]
    fn joint<'a>(
        &'a self,
        noise: Option<&'a Noise<T, DimOf<G::Output>>>,
    ) -> Joint<'a, T, DimOf<G::Input>, DimOf<G::Output>> {
        let slope = Slope::ByStandard { whitened: &self.whitened, basis: &self.basis };
        Joint { slope, remainder: Some(&self.remainder), noise }
    }
}

/// A filter's moments as the linear model `y = μ + A (x - m) + e`, which can be applied under other
/// beliefs too.
#[derive(Clone, Debug)]
pub struct Linearization<T: Float, X: Space, Y: Space> {
    /// `μ`.
    pub mean: Pooled<Y::Point<T>>,
    /// `A`.
    pub jacobian: Scratch<T, Y::Dim, X::Dim>,
    /// `e`.
    pub remainder: Option<Remainder<T, Y::Dim>>,
}

impl<T: Float, X: Space, Y: Space> Linearization<T, X, Y> {
    /// The linearisation from the `moments` that a filter found for `integrand`, with zeros for the
    /// outputs that were not read. Sample points give no slope in a direction with no variance, so
    /// there it comes from finite differences of the model.
    ///
    /// # Errors
    /// If it is not finite in the outputs that were read.
    #[inline]
    pub fn of<G: Function<T, Input = X, Output = Y>, M: Moments<T, G>>(
        moments: &M,
        integrand: &Integrand<'_, T, G, impl Context>,
    ) -> Result<Self, Error> {
        let mut line = Self::of_read(moments, integrand.read)?;
        if const { M::SAMPLED } && moments.joint(None).slope.basis().is_some_and(may_be_dependent) {
            integrand.sampler()?.complete(&mut line.jacobian);
        }
        Ok(line)
    }

    /// The linearisation of the outputs that were `read`, with zeros for the others. From sample
    /// points, it holds only in the directions that have variance.
    ///
    /// # Errors
    /// If it is not finite in those.
    #[inline]
    pub fn of_read<G: Function<T, Input = X, Output = Y>>(
        moments: &impl Moments<T, G>,
        read: Mask<'_>,
    ) -> Result<Self, Error> {
        let (joint, mut mean) = (moments.joint(None), pool::copy(moments.mean()));
        clear_unread::<T, Y>(&mut mean.0, read);
        check_finite::<T, Y>(OUTPUT, &mean)?;
        let jacobian = read_rows(joint.jacobian(), read);
        check::finite_matrix("the model's Jacobian", &jacobian)?;
        Ok(Self { mean, jacobian, remainder: joint.remainder.cloned() })
    }

    /// The joint distribution, with `noise` added.
    #[inline(always)]
    pub fn with_noise<'a>(
        &'a self,
        noise: Option<&'a Noise<T, Y::Dim>>,
    ) -> Joint<'a, T, X::Dim, Y::Dim> {
        Joint { remainder: self.remainder.as_ref(), noise, ..Joint::linear(&self.jacobian) }
    }
}

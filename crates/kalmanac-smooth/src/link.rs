//! The backward recursion.

use kalmanac_core::backend::{Draft, Joint, Remainder, transport_back};
use kalmanac_core::kernel::{self, Isa, plain};
use kalmanac_core::pool::{self, Pooled, Scratch};
use kalmanac_core::{
    Belief, Error, Float, Form, Function, GaussianFilter, Integrand, Moments, Motion, Space,
    dispatch,
};

/// How `x_k` depends on `x_{k+1}`, given the readings up to `k`: `x_k = m + G (x_{k+1} - m⁻) + e`.
///
/// It is the update's conditioning, with the next state for a reading. Smoothing is then a
/// prediction through this line, so both halves are the form's own recursions.
#[derive(Clone, Debug)]
pub struct Link<T: Float, X: Space> {
    /// `m⁻`.
    pub predicted: Pooled<X::Point<T>>,
    /// `G`.
    pub gain: Scratch<T, X::Dim, X::Dim>,
    /// `e`.
    pub remainder: Remainder<T, X::Dim>,
}

impl<T: Float, X: Space> Link<T, X> {
    /// The prediction from `belief`, and the link back to it.
    #[inline]
    pub fn predict<G: Function<T, Input = X, Output = X>, F: Form>(
        filter: &impl GaussianFilter<T, G>,
        belief: &Belief<T, X, F>,
        motion: &Motion<T, G>,
    ) -> Result<(Belief<T, X, F>, Self), Error> {
        dispatch!(T, X::Dim, X::Dim, |isa| Self::integrate(isa, filter, belief, motion))
    }

    #[inline(always)]
    fn integrate<K: Isa, G: Function<T, Input = X, Output = X>, F: Form>(
        isa: K,
        filter: &impl GaussianFilter<T, G>,
        belief: &Belief<T, X, F>,
        motion: &Motion<T, G>,
    ) -> Result<(Belief<T, X, F>, Self), K::Failure> {
        let integrand = Integrand::of_motion(isa, belief, motion)?;
        let moments = filter.moments(&integrand)?;
        Self::across(isa, belief, moments.mean(), moments.joint(Some(motion.noise())))
    }

    /// The same, given the moments.
    #[inline(always)]
    pub fn across<K: Isa, F: Form>(
        isa: K,
        belief: &Belief<T, X, F>,
        mean: &X::Point<T>,
        joint: Joint<'_, T, X::Dim, X::Dim>,
    ) -> Result<(Belief<T, X, F>, Self), K::Failure> {
        let next = belief.advanced(isa, mean, joint)?;
        let (gain, remainder) = F::reverse(isa, belief.spread(), joint)?;
        let link = Self { predicted: next.mean.clone(), gain, remainder };
        Ok((belief.adopt(next), link))
    }

    /// The smoothed `x_k`, from the filtered one and the smoothed `x_{k+1}`.
    #[inline]
    pub fn smooth<F: Form>(
        &self,
        filtered: &Belief<T, X, F>,
        next: &Belief<T, X, F>,
    ) -> Result<Belief<T, X, F>, Error> {
        dispatch!(T, X::Dim, X::Dim, |isa| self.backwards(isa, filtered, next))
            .map(|draft| filtered.adopt(draft))
    }

    #[inline(always)]
    fn backwards<K: Isa, F: Form>(
        &self,
        isa: K,
        filtered: &Belief<T, X, F>,
        next: &Belief<T, X, F>,
    ) -> Result<Draft<T, X>, K::Failure> {
        let surprise = filtered.angles().minus::<T, X>(next.mean(), &self.predicted);
        let slope = self.slope(isa, surprise.as_slice());
        let spread = F::propagate(
            isa,
            next.spread(),
            Joint { remainder: Some(&self.remainder), ..Joint::linear(&slope) },
        )?;
        filtered.corrected(isa, &kernel::product(isa, &self.gain, plain(&surprise)), spread)
    }

    /// The gain on errors about `m⁻ ⊕ surprise`.
    #[inline(always)]
    pub(crate) fn slope<K: Isa>(&self, isa: K, surprise: &[T]) -> Scratch<T, X::Dim, X::Dim> {
        if X::FLAT {
            pool::copy(&self.gain.0)
        } else {
            kernel::product(
                isa,
                &self.gain,
                plain(&transport_back::<T, X>(&self.predicted, surprise)),
            )
        }
    }
}

//! The two recursions, given the moments. Every filter, form and smoother goes through them.
//!
//! Each returns a [`Draft`] and leaves the belief alone, so a step that fails loses nothing.

use crate::angle::Angles;
use crate::error::OUTPUT;
use crate::form::Conditional;
use crate::joint::Joint;
use crate::kernel::Isa;
use crate::pool::{self, Pooled, Scratch};
use crate::reading::Observation;
use crate::{Belief, Float, Form, Innovation, Space, Vector, check};

/// The checked result of a step, not yet committed.
#[derive(Debug)]
pub struct Draft<T: Float, X: Space> {
    /// The new mean.
    pub mean: Pooled<X::Point<T>>,
    /// The new spread.
    pub spread: Scratch<T, X::Dim, X::Dim>,
}

#[doc(hidden)]
impl<T: Float, X: Space, F: Form> Belief<T, X, F> {
    /// The distribution of `y`: `m ← μ`, `P ← S`.
    #[inline(always)]
    pub fn advanced<K: Isa>(
        &self,
        isa: K,
        mean: &X::Point<T>,
        joint: Joint<'_, T, X::Dim, X::Dim>,
    ) -> Result<Draft<T, X>, K::Failure> {
        check::finite_point::<T, X>(OUTPUT, mean)?;
        let mut mean = pool::copy(mean);
        self.angles.normalize::<T, X>(&mut mean.0);
        Ok(Draft { mean, spread: F::propagate(isa, &self.spread, joint)? })
    }

    /// The distribution of `x` given a reading of `y`: `m ← m + U S⁻¹ v`, `P ← P - U S⁻¹ Uᵀ`.
    #[inline(always)]
    pub fn observed<K: Isa, Y: Space>(
        &self,
        isa: K,
        expected: &Y::Point<T>,
        joint: Joint<'_, T, X::Dim, Y::Dim>,
        observation: &Observation<T, Y>,
        angles: &Angles<Y::Dim>,
    ) -> Result<(Draft<T, X>, Innovation<T, Y::Dim>), K::Failure> {
        let residual = observation.residual(isa, expected, angles)?;
        let conditional = F::condition(isa, &self.spread, joint, observation.pivots())?;
        let correction = conditional.correction(isa, &residual);
        let Conditional { outcome, spread, .. } = conditional;
        Ok((self.corrected(isa, &correction, spread)?, Innovation::new(residual, outcome)))
    }

    /// The mean moved by `correction`, with a spread that is given at the old mean.
    #[inline(always)]
    pub fn corrected<K: Isa>(
        &self,
        isa: K,
        correction: &Vector<T, X::Dim>,
        spread: Scratch<T, X::Dim, X::Dim>,
    ) -> Result<Draft<T, X>, K::Failure> {
        let mean = self.angles.plus::<T, X>(&self.mean, correction.as_slice());
        check::finite_point::<T, X>("the corrected mean", &mean)?;
        if X::FLAT {
            return Ok(Draft { mean, spread });
        }
        let transport = crate::space::transport::<T, X>(&self.mean, correction.as_slice());
        Ok(Draft { mean, spread: F::propagate(isa, &spread, Joint::linear(&transport))? })
    }

    /// Becomes the draft.
    #[inline(always)]
    pub fn commit(&mut self, draft: Draft<T, X>) {
        (self.mean, self.spread) = (draft.mean, draft.spread);
    }

    /// The same, stored by the vectors that will next load it, so that those loads do not stall.
    #[inline(always)]
    pub fn commit_by<K: Isa>(&mut self, isa: K, draft: Draft<T, X>) {
        if K::INLINE {
            self.mean = draft.mean;
            crate::kernel::assign(isa, &mut self.spread, &draft.spread);
        } else {
            self.commit(draft);
        }
    }

    /// The draft as a belief of its own.
    #[inline(always)]
    pub fn adopt(&self, draft: Draft<T, X>) -> Self {
        self.like(draft.mean, draft.spread)
    }
}

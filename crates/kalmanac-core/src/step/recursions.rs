//! The prediction and the update of a belief, given the moments of the model.
//!
//! Off the inlined path, each is compiled once for all the models and filters of a size.

use kalmanac_math::kernel::{self, Isa, Ldl, Mask, Shared};
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{Float, Size, Vector, apart, rarely};

use crate::belief::{Belief, Change, Dispatch, Form};
use crate::check;
use crate::error::{Error, Failure, OUTPUT, OUTPUTS};
use crate::integral::Joint;
use crate::model::{Observation, read_rows};
use crate::space::{Angles, Carry, Space, assign, coordinates, matrix_of, require_finite};
use crate::step::{Innovation, InnovationParts, LinearReading};

/// Whether the recursions are inlined into their caller.
const fn is_inlined<K: Isa, F: Form>() -> bool {
    K::INLINE || kernel::has_one_copy(F::HAS_RARE_PATHS)
}

/// The checked result of a step, not yet committed.
#[derive(Debug)]
pub struct Draft<T: Float, X: Space, F: Form> {
    /// The new mean.
    pub mean: Pooled<X::Point<T>>,
    /// The new stored matrix.
    pub uncertainty: Scratch<T, X::Dim, X::Dim>,
    pub(crate) aside: F::Aside<T, X::Dim>,
}

/// The time update and the measurement update, given the moments. Every filter, form and smoother
/// goes through them.
///
/// Here `y` includes its noise, so its covariance `S` is that of the filter's integrals plus `Q` or
/// `R`.
///
/// Each returns a [`Draft`] and leaves the belief alone, so a step that fails loses nothing.
pub trait Steps<T: Float, X: Space, F: Form>: Sized {
    /// The distribution of `y`: `m ← μ`, `P ← S`.
    fn time_updated<K: Isa>(
        &self,
        isa: K,
        mean: &X::Point<T>,
        joint: Joint<'_, T, X::Dim, X::Dim>,
    ) -> Result<Draft<T, X, F>, Failure<K>>;

    /// The distribution of `x` given a reading of `y`: `m ← m + U S⁻¹ v`, `P ← P - U S⁻¹ Uᵀ`.
    fn measurement_updated<K: Isa, Y: Space>(
        &self,
        isa: K,
        expected: &Y::Point<T>,
        joint: Joint<'_, T, X::Dim, Y::Dim>,
        observation: &Observation<T, Y>,
        angles: &Angles<Y::Dim>,
    ) -> Result<(Draft<T, X, F>, Innovation<T, Y::Dim>), Failure<K>>;

    /// The distribution of `x` given the residual `v`. Also returns `S`.
    fn conditioned<K: Isa, M: Size>(
        &self,
        isa: K,
        joint: Joint<'_, T, X::Dim, M>,
        mask: Mask<'_>,
        residual: &Vector<T, M>,
    ) -> Result<(Draft<T, X, F>, Ldl<T, M>), Failure<K>>;

    /// The belief that `change` describes in the tangent space at `origin`.
    fn placed<K: Isa>(
        &self,
        isa: K,
        origin: &X::Point<T>,
        change: Change<T, X::Dim, F>,
    ) -> Result<Draft<T, X, F>, Failure<K>>;

    /// Replaces the belief by the draft.
    fn commit(&mut self, draft: Draft<T, X, F>);

    /// Replaces the belief by the draft, writing with the same SIMD width that the next step will
    /// read with, so that those loads do not stall.
    fn commit_by<K: Isa>(&mut self, isa: K, draft: Draft<T, X, F>);

    /// The draft as a belief of its own.
    fn adopt(&self, draft: Draft<T, X, F>) -> Self;
}

impl<T: Float, X: Space, F: Form> Steps<T, X, F> for Belief<T, X, F> {
    #[inline(always)]
    fn time_updated<K: Isa>(
        &self,
        isa: K,
        mean: &X::Point<T>,
        joint: Joint<'_, T, X::Dim, X::Dim>,
    ) -> Result<Draft<T, X, F>, Failure<K>> {
        if const { is_inlined::<K, F>() } {
            self.time_updated_by(isa, mean, joint)
        } else {
            Ok(self.time_updated_shared(mean, joint)?)
        }
    }

    #[inline(always)]
    fn measurement_updated<K: Isa, Y: Space>(
        &self,
        isa: K,
        expected: &Y::Point<T>,
        joint: Joint<'_, T, X::Dim, Y::Dim>,
        observation: &Observation<T, Y>,
        angles: &Angles<Y::Dim>,
    ) -> Result<(Draft<T, X, F>, Innovation<T, Y::Dim>), Failure<K>> {
        let residual = observation.residual(isa, expected, angles)?;
        // The model need not be defined where nothing was read.
        let (mask, slope) = (observation.mask(), joint.slope.coefficients());
        let (defined, mut joint) =
            (observation.observed.is_none() || kernel::all_finite(slope.as_slice()), joint);
        let cleared;
        if !defined {
            rarely!(K);
            cleared = read_rows(pool::copy(slope), mask);
            joint.slope = joint.slope.with_coefficients(&cleared);
        }
        if const { !K::INLINE && Y::Dim::FIXED.is_none() }
            && let Some(step) = self.if_long(LinearReading { joint, mask, residual: &residual })?
        {
            return Ok(step);
        }
        let (draft, outcome) = self.conditioned(isa, joint, mask, &residual)?;
        Ok((draft, Innovation::new(residual, outcome)))
    }

    #[inline(always)]
    fn conditioned<K: Isa, M: Size>(
        &self,
        isa: K,
        joint: Joint<'_, T, X::Dim, M>,
        mask: Mask<'_>,
        residual: &Vector<T, M>,
    ) -> Result<(Draft<T, X, F>, Ldl<T, M>), Failure<K>> {
        if const { is_inlined::<K, F>() } {
            self.conditioned_by(isa, joint, mask, residual)
        } else {
            Ok(self.conditioned_shared(joint, mask, residual)?)
        }
    }

    #[inline(always)]
    fn placed<K: Isa>(
        &self,
        isa: K,
        origin: &X::Point<T>,
        change: Change<T, X::Dim, F>,
    ) -> Result<Draft<T, X, F>, Failure<K>> {
        self.placed_by(isa, origin, change, X::reset)
    }

    #[inline(always)]
    fn commit(&mut self, draft: Draft<T, X, F>) {
        Draft { mean: self.mean, uncertainty: self.uncertainty, aside: self.aside } = draft;
    }

    #[inline(always)]
    fn commit_by<K: Isa>(&mut self, isa: K, draft: Draft<T, X, F>) {
        if const { is_inlined::<K, F>() } {
            let Draft { mean, uncertainty, aside } = draft;
            self.aside = aside;
            assign::<K, T, X>(isa, &mut self.mean, mean);
            kernel::assign(isa, &mut self.uncertainty, &uncertainty);
        } else {
            self.commit(draft);
        }
    }

    #[inline(always)]
    fn adopt(&self, draft: Draft<T, X, F>) -> Self {
        let Draft { mean, uncertainty, aside } = draft;
        Self { mean, uncertainty, angles: self.angles.clone(), aside }
    }
}

impl<T: Float, X: Space, F: Form> Belief<T, X, F> {
    /// The update by `line` and its innovation, if the reading is long enough to be applied in
    /// blocks. Otherwise `None`.
    #[inline(always)]
    pub(crate) fn if_long<M: Size>(
        &self,
        line: LinearReading<'_, T, X::Dim, M>,
    ) -> Result<Option<(Draft<T, X, F>, Innovation<T, M>)>, Error> {
        if const { M::FIXED.is_none() }
            && line.is_long()
            && let Some((errors, innovation)) = self.errors().after_long(line)?
        {
            return Ok(Some((self.with_errors(errors, X::reset)?, innovation)));
        }
        Ok(None)
    }

    /// The update by the linearised reading `line`, as a draft, and its innovation.
    pub(crate) fn after<M: Size>(
        &self,
        line @ LinearReading { joint, mask, residual }: LinearReading<'_, T, X::Dim, M>,
    ) -> Result<(Draft<T, X, F>, Innovation<T, M>), Error> {
        if let Some(step) = self.if_long(line)? {
            return Ok(step);
        }
        let (draft, outcome) = self.conditioned(Shared, joint, mask, residual)?;
        Ok((draft, Innovation::new(pool::copy(residual), outcome)))
    }

    /// [`placed`](Steps::placed), where `carry` takes the covariance to the new mean.
    #[inline(always)]
    pub(crate) fn placed_by<K: Isa>(
        &self,
        isa: K,
        origin: &X::Point<T>,
        Change { shift, uncertainty, aside }: Change<T, X::Dim, F>,
        carry: impl Carry<T, X>,
    ) -> Result<Draft<T, X, F>, Failure<K>> {
        apart!(!K::INLINE && (!X::FLAT || X::Dim::FIXED.is_some() && !is_inlined::<K, F>()), {
            let Some(shift) = shift else {
                let mut mean = pool::copy(origin);
                self.angles.normalize::<T, X>(&mut mean.0);
                return Ok(Draft { mean, uncertainty, aside });
            };
            let mean = self.angles.plus::<T, X>(origin, shift.as_slice());
            require_finite::<K, T, X>(isa, "the corrected mean", &mean)?;
            if X::FLAT {
                return Ok(Draft { mean, uncertainty, aside });
            }
            let entries = |entry: &mut dyn FnMut(_, _, _)| carry(origin, shift.as_slice(), entry);
            if let Some(uncertainty) = F::sparse_transport(&uncertainty, entries) {
                check::finite_matrix("the new covariance", &uncertainty)?;
                return Ok(Draft { mean, uncertainty, aside });
            }
            let matrix = matrix_of::<T, X>(carry, origin, shift.as_slice());
            let Change { uncertainty, aside, .. } =
                F::dispatch_time_update(isa, &uncertainty, &aside, Joint::linear(&matrix))?;
            Ok(Draft { mean, uncertainty, aside })
        })
    }

    #[inline(never)]
    fn time_updated_shared(
        &self,
        mean: &X::Point<T>,
        joint: Joint<'_, T, X::Dim, X::Dim>,
    ) -> Result<Draft<T, X, F>, Error> {
        self.time_updated_by(Shared, mean, joint)
    }

    #[inline(always)]
    fn time_updated_by<K: Isa>(
        &self,
        isa: K,
        mean: &X::Point<T>,
        joint: Joint<'_, T, X::Dim, X::Dim>,
    ) -> Result<Draft<T, X, F>, Failure<K>> {
        require_finite::<K, T, X>(isa, OUTPUT, mean)?;
        F::check_motion(&self.uncertainty, joint)?;
        self.placed(isa, mean, F::dispatch_time_update(isa, &self.uncertainty, &self.aside, joint)?)
    }

    #[inline(never)]
    fn conditioned_shared<M: Size>(
        &self,
        joint: Joint<'_, T, X::Dim, M>,
        mask: Mask<'_>,
        residual: &Vector<T, M>,
    ) -> Result<(Draft<T, X, F>, Ldl<T, M>), Error> {
        check::side(OUTPUTS, joint.outputs())?;
        self.conditioned_by(Shared, joint, mask, residual)
    }

    #[inline(always)]
    fn conditioned_by<K: Isa, M: Size>(
        &self,
        isa: K,
        joint: Joint<'_, T, X::Dim, M>,
        mask: Mask<'_>,
        residual: &Vector<T, M>,
    ) -> Result<(Draft<T, X, F>, Ldl<T, M>), Failure<K>> {
        let (change, outcome) = F::dispatch_measurement_update(
            isa,
            &self.uncertainty,
            &self.aside,
            joint,
            mask,
            residual,
        )?;
        F::check_change(|| coordinates::<T, X>(&self.mean), &change)?;
        Ok((self.placed(isa, &self.mean, change)?, outcome))
    }
}

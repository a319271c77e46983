//! Smoothing a taped run by the [`Adjoint`]: `m + P r` and `P - P N P`.
//!
//! A component that a step left unchanged has the same smoothed estimate before it as after. So a
//! step that moved `k` of `n` states needs only their rows, and costs `k n²`.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use kalmanac_core::backend::{BeliefParts, Change, Steps};
use kalmanac_core::nalgebra::{Dim, Dyn};
use kalmanac_core::{Belief, Float, Form, Space};
use kalmanac_math::kernel::{self, Shared, plain};
use kalmanac_math::pool::{self, Scratch, resized};

use super::{Step, Tape, Transition};
use crate::adjoint::Adjoint;
use crate::tolerance::{ADJOINT_ERROR, ADJOINT_HANDOVER};

/// Whether the adjoint smooths beliefs of this kind. A square root is smoothed as one, and on a
/// curved space each update moves the errors of components that it leaves alone.
pub const fn suits<X: Space, F: Form>() -> bool {
    X::FLAT && F::HAS_COVARIANCE && !F::FACTORED
}

impl<T: Float, X: Space> Tape<T, X> {
    /// Smooths backwards for as long as the adjoint is accurate, pushing each state onto the front
    /// of `smoothed`, which starts as the last of `beliefs`. Returns the adjoint at the earliest
    /// state, or `None` if it added none.
    pub fn smooth<F: Form>(
        &self,
        beliefs: &[Belief<T, X, F>],
        smoothed: &mut VecDeque<Belief<T, X, F>>,
    ) -> Option<Adjoint<T>> {
        let (last, earlier) = beliefs.split_last().filter(|_| suits::<X, F>())?;
        let (mut adjoint, mut turned) = (Adjoint::zero(1, last.size().value()), None);
        // The earliest state that links could go on from, counted from the end, and its adjoint.
        let (mut sound, mut kept) = (1, None);
        for (step, filtered) in self.steps.iter().rev().zip(earlier.iter().rev()) {
            let Some(belief) =
                self.back(step, (&mut adjoint, &mut turned), [filtered, &smoothed[0]])
            else {
                break;
            };
            let share = adjoint.rounding(filtered) / ADJOINT_HANDOVER.get();
            let keeps =
                |i: usize| belief.uncertainty()[(i, i)] >= filtered.uncertainty()[(i, i)] * share;
            if smoothed.len() == earlier.len() || (0..belief.size().value()).all(keeps) {
                (sound, kept) = (smoothed.len() + 1, Some(adjoint.clone()));
            }
            smoothed.push_front(belief);
        }
        smoothed.drain(..smoothed.len() - sound);
        kept
    }

    /// Takes the `adjoint` back through `step`, and smooths the `filtered` belief before it, given
    /// the `next` smoothed one. `turned` keeps the transpose of the last motion.
    fn back<F: Form>(
        &self,
        step: &Step<T, X>,
        (adjoint, turned): (&mut Adjoint<T>, &mut Option<(usize, Scratch<T, Dyn, Dyn>)>),
        [filtered, next]: [&Belief<T, X, F>; 2],
    ) -> Option<Belief<T, X, F>> {
        for update in step.updates.iter().rev() {
            let (gain, news) = update.gain.as_ref()?;
            adjoint.before_reading(gain, news);
        }
        let n = filtered.size().value();
        let places = match &step.motion {
            &Transition::Motion(at) => {
                let jacobian = self.motions[at].joint().slope.coefficients();
                turned.take_if(|(known, _)| *known != at);
                let make = || (at, resized(&kernel::transpose(jacobian).0));
                adjoint.before_motion(&turned.get_or_insert_with(make).1);
                alloc::vec![None; n]
            }
            Transition::Edit(edit) => {
                adjoint.before_motion(&resized::<_, _, _, Dyn, Dyn>(&edit.transposed(Dyn(n)).0));
                edit.places(n)
            }
            Transition::Improper(_) => return None,
        };
        adjoint.smoothed(filtered, (next, &places))
    }
}

impl<T: Float> Adjoint<T> {
    /// The share of each variance of the `filtered` belief by which `P N P` may be off.
    fn rounding<X: Space, F: Form>(&self, filtered: &Belief<T, X, F>) -> T {
        let own = self.size_beside(&F::variances(filtered.uncertainty()));
        (self.magnification.max(own) + T::one()) * T::of(T::EPSILON)
    }

    /// The smoothed form of the `filtered` belief, unless a variance loses its digits. A component
    /// that has one of the `places` in the `next` smoothed belief is taken from there.
    fn smoothed<X: Space, F: Form>(
        &self,
        filtered: &Belief<T, X, F>,
        (next, places): (&Belief<T, X, F>, &[Option<usize>]),
    ) -> Option<Belief<T, X, F>> {
        let (size, prior) = (filtered.size(), filtered.uncertainty());
        let moved = Vec::from_iter((0..size.value()).filter(|&i| places[i].is_none()));
        let (n, k) = (Dyn(size.value()), Dyn(moved.len()));
        let mut own = pool::stale(n, k);
        for (column, &j) in own.as_mut_slice().chunks_exact_mut(n.0).zip(&moved) {
            column.copy_from_slice(&prior.as_slice()[j * n.0..][..n.0]);
        }
        let pulled = kernel::product(Shared, &self.curvature, plain(&own));
        let whole = resized::<_, _, _, Dyn, Dyn>(prior);
        let columns = match k == n {
            true => kernel::subtract_symmetric(Shared, &own, &whole, plain(&pulled)),
            false => kernel::subtract_product(Shared, &own, &whole, plain(&pulled)),
        };

        let share = self.rounding(filtered) / ADJOINT_ERROR.get();
        let has_digits =
            moved.iter().zip(0..).all(|(&i, j)| columns[(i, j)] >= prior[(i, i)] * share);
        if !(has_digits && share < T::one() && kernel::all_finite(columns.as_slice())) {
            return None;
        }

        let covariance = if k == n {
            resized(&columns.0)
        } else {
            let mut covariance = kernel::gathered(next.uncertainty(), places, size);
            for (column, &j) in columns.as_slice().chunks_exact(n.0).zip(&moved) {
                kernel::set_row_and_column(&mut covariance, j, column);
            }
            covariance
        };
        let shift = kernel::product(Shared, &whole, kernel::transposed(&self.gradient));
        let change = Change { shift: Some(resized(&shift.0)), ..Change::to(covariance) };
        Some(filtered.adopt(filtered.placed(Shared, filtered.mean(), change).ok()?))
    }
}

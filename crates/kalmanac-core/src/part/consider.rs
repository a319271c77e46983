//! Consider states, which an update allows for and does not move.
//!
//! Schmidt's gain is Kalman's with the rows of those states set to zero. The other states, and
//! their covariance with the considered ones, are then as after the Kalman update. So that update
//! is made, and the considered states get back what it took from them:
//!
//! ```text
//! m_c ← m_c⁻        P_cc ← P_cc⁻ = P_cc⁺ + K_c S K_cᵀ
//! ```
//!
//! See Zanetti and D'Souza, *Recursive implementations of the Schmidt-Kalman "consider" filter*.

use kalmanac_math::kernel::{self, Shared, plain};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Size, Vector};
use nalgebra::U1;

use super::{Edit, Editor};
use crate::belief::{Belief, BeliefParts, Form, root};
use crate::check;
use crate::error::Error;
use crate::model::Remainder;
use crate::space::Space;
use crate::step::{Holder, LinearReading, Listener, Rest, Steps};

/// A state with consider components, which updates allow for but do not change. It comes from
/// [`Changeable::considering`](crate::Changeable::considering), and any update takes it.
#[derive(Debug)]
#[doc(alias("Schmidt"))]
pub struct Considering<'a, H: ?Sized, N: Size> {
    pub(super) state: &'a mut H,
    pub(super) considered: Scratch<bool, N>,
}

impl<T: Float, X: Space, F: Form, H: Holder<T, X, F> + ?Sized> Holder<T, X, F>
    for Considering<'_, H, X::Dim>
{
    const RECORDS: bool = true;
    const CONSIDERS: bool = true;

    fn held(&self) -> &Belief<T, X, F> {
        self.state.held()
    }

    fn revise<R, M: Size>(
        &mut self,
        update: impl FnOnce(&mut Belief<T, X, F>) -> Result<R, Error>,
        account: impl Fn(&R, Listener<'_, T, X, F, M>) -> Result<Rest<T, X::Dim>, Error>,
    ) -> Result<R, Error> {
        let considered = &self.considered;
        let update = |belief: &mut Belief<T, X, F>| {
            let (mut after, mut schmidt) = (belief.clone(), Schmidt::new(belief, considered));
            let outcome = update(&mut after)?;
            let hear = &mut |line: LinearReading<'_, _, _, _>| schmidt.take(line);
            let rest = account(&outcome, Listener { before: belief, after: &after, hear })?;
            let is_explained = !matches!(rest, Rest::Unexplained);
            let reason = "this update is no linear reading, so it cannot leave states \
                          considered; apply it without `considering`";
            let only_moves = after.uncertainty == belief.uncertainty;
            check::supported(schmidt.has_read || is_explained || only_moves, reason)?;
            if !schmidt.has_read {
                // A world-aligned state may have moved a little further after its reading.
                let mut step = belief.angles.minus::<T, X>(after.mean(), belief.mean());
                (0..step.nrows()).filter(|&i| considered[i]).for_each(|i| step[i] = T::zero());
                if after.mean != belief.mean {
                    after.mean = belief.angles.plus::<T, X>(belief.mean(), step.as_slice());
                }
                belief.clone_from(&after);
                return Ok((outcome, after, rest));
            }
            // An iteration chooses its own step, and its covariance holds at the end of that.
            let draft = if is_explained {
                belief.with_errors(schmidt.restored(belief)?, X::reset)
            } else {
                schmidt.errors.mean = belief.angles.minus::<T, X>(after.mean(), belief.mean());
                belief.with_errors(schmidt.restored(belief)?, X::transport)
            };
            belief.commit(draft?);
            // The smoother's recursion holds for any gain, given the two beliefs.
            Ok((outcome, after, Rest::Unexplained))
        };
        let told =
            self.state.revise(update, |(outcome, after, rest), Listener { before, hear, .. }| {
                account(outcome, Listener { before, after, hear }).map(|_| rest.clone())
            });
        Ok(told?.0)
    }

    fn restore(&mut self, prior: Belief<T, X, F>) -> Result<(), Error> {
        self.state.restore(prior)
    }
}

impl<T: Float, X: Space, F: Form, H: Editor<T, X, F> + ?Sized> Editor<T, X, F>
    for Considering<'_, H, X::Dim>
{
    fn edit<'a, K: Size, M: Size>(
        &mut self,
        plan: impl FnOnce(&Belief<T, X, F>) -> Result<Edit<'a, T, X, K, M>, Error>,
    ) -> Result<(), Error> {
        let (old, mut new) = (&self.considered, None);
        self.state.edit(|belief| {
            let edit = plan(belief)?;
            for (flag, i) in new.insert(pool::filled(edit.size(), U1, false)).iter_mut().zip(0..) {
                *flag = edit.origin(i, old.nrows()).is_some_and(|from| old[from]);
            }
            Ok(edit)
        })?;
        self.considered = new.unwrap_or_else(|| old.clone());
        Ok(())
    }
}

/// The Kalman update of a belief's errors, and what it takes from the considered ones.
struct Schmidt<'a, T: Float, N: Size, F: Form> {
    considered: &'a Vector<bool, N>,
    errors: Belief<T, N, F>,
    /// The root of the sum of `K_c S K_cᵀ`, for a form that cannot copy the block `P_cc⁻`.
    taken: Option<Scratch<T, N, N>>,
    has_read: bool,
}

impl<'a, T: Float, N: Size, F: Form> Schmidt<'a, T, N, F> {
    fn new<X: Space<Dim = N>>(prior: &Belief<T, X, F>, considered: &'a Vector<bool, N>) -> Self {
        let taken = F::FACTORED.then(|| pool::zeros(prior.size(), prior.size()));
        Self { considered, errors: prior.errors(), taken, has_read: false }
    }

    /// Takes one more reading of the prior's errors.
    fn take<M: Size>(&mut self, line: LinearReading<'_, T, N, M>) -> Result<(), Error> {
        let LinearReading { joint, mask, residual } = line;
        if let Some(taken) = &mut self.taken {
            let update = root::condition(Shared, &self.errors.basis(Shared)?.0, joint, mask)?;
            let pivots = &update.output_covariance.pivots;
            let entry = |i: usize, j: usize| match self.considered[i] {
                true => update.weights[(i, j)] * kernel::root(pivots[j]),
                false => T::zero(),
            };
            F::qr_update(Shared, taken, pool::tabulate(self.errors.size(), joint.outputs(), entry));
        }
        let (jacobian, moved) = (joint.slope.coefficients(), plain(self.errors.mean()));
        let mut left = kernel::subtract_product(Shared, residual, jacobian, moved);
        (0..left.nrows()).filter(|&i| mask.skips(i)).for_each(|i| left[i] = T::zero());
        self.errors.commit(self.errors.after(LinearReading { residual: &left, ..line })?.0);
        self.has_read = true;
        Ok(())
    }

    /// The errors, with the considered ones as they are in `prior`.
    fn restored<X: Space<Dim = N>>(
        self,
        prior: &Belief<T, X, F>,
    ) -> Result<Belief<T, N, F>, Error> {
        let Self { considered, mut errors, taken, .. } = self;
        let considered = || (0..considered.nrows()).filter(|&i| considered[i]);
        considered().for_each(|i| errors.mean[i] = T::zero());
        let Some(taken) = taken else {
            for (i, j) in considered().flat_map(|j| considered().map(move |i| (i, j))) {
                errors.uncertainty[(i, j)] = prior.uncertainty[(i, j)];
            }
            return Ok(errors);
        };
        let mut matrix = errors.basis(Shared)?;
        F::qr_update(Shared, &mut matrix, taken);
        Ok(errors.like(errors.mean.clone(), F::store(Remainder { matrix, factored: true })?))
    }
}

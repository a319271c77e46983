//! The target of an update: a belief itself, or a smoother's record that holds one.
//!
//! A record, or *recorder*, needs to know what each update did. The update tells it by an
//! *account*: a callback that replays the update as linearised readings to a `Listener`, and
//! returns as a `Rest` whatever those do not explain.

use core::ops::DerefMut;

use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Matrix, Size, Vector};

use crate::belief::{Belief, Form};
use crate::error::Error;
use crate::space::Space;
use crate::step::LinearReading;

/// Holds the belief that updates change, and may record what each one did.
pub trait Holder<T: Float, X: Space, F: Form> {
    /// Whether it keeps a record of steps.
    const RECORDS: bool;

    /// Whether some of its states are consider states, which updates must not move.
    const CONSIDERS: bool = false;

    /// The current belief.
    fn held(&self) -> &Belief<T, X, F>;

    /// Runs `update` on the belief. A recorder then calls `account`, which reports the linearised
    /// readings that the update applied. If either fails, nothing has changed.
    fn revise<R, M: Size>(
        &mut self,
        update: impl FnOnce(&mut Belief<T, X, F>) -> Result<R, Error>,
        account: impl Fn(&R, Listener<'_, T, X, F, M>) -> Result<Rest<T, X::Dim>, Error>,
    ) -> Result<R, Error>;

    /// Replaces the belief by `posterior`, for a change that no linear reading describes.
    fn replace(&mut self, posterior: Belief<T, X, F>) -> Result<(), Error> {
        self.revise::<_, nalgebra::U1>(
            |belief| Ok(core::mem::replace(belief, posterior)),
            // Dual numbers can be equal and still differ in their derivatives.
            |prior, Listener { after, .. }| {
                Ok(if T::NATIVE && prior == after { Rest::Nothing } else { Rest::Unexplained })
            },
        )
        .map(drop)
    }

    /// Puts back the `prior` of an update whose last part failed.
    fn restore(&mut self, prior: Belief<T, X, F>) -> Result<(), Error> {
        self.replace(prior)
    }
}

/// Receives a recorder's account of one update, as linearised readings of `M` components.
#[expect(missing_debug_implementations, reason = "it holds a closure")]
pub struct Listener<'a, T: Float, X: Space, F: Form, M: Size> {
    /// The belief before the update.
    pub before: &'a Belief<T, X, F>,
    /// The belief after it.
    pub after: &'a Belief<T, X, F>,
    /// Records one linearised reading, whose Jacobian is with respect to the errors about the mean
    /// of `before`.
    pub hear: &'a mut dyn FnMut(LinearReading<'_, T, X::Dim, M>) -> Result<(), Error>,
}

impl<T: Float, X: Space, F: Form, M: Size> Listener<'_, T, X, F, M> {
    /// Records one linearised reading whose Jacobian has columns for the `inputs` alone.
    pub(crate) fn hear_of<K: Size>(
        &mut self,
        inputs: &Vector<usize, K>,
        LinearReading { joint, mask, residual }: LinearReading<'_, T, K, M>,
    ) -> Result<(), Error> {
        let wide = spread_out(joint.slope.coefficients(), inputs, self.before.size());
        (self.hear)(LinearReading { joint: joint.along(&wide), mask, residual })
    }
}

/// What an update did beyond its linear readings.
#[derive(Clone, Debug)]
pub enum Rest<T: Float, N: Size> {
    /// The linear readings explain the whole update.
    Nothing,
    /// It multiplied the errors about the new mean by this matrix: to clear them of rounding, or to
    /// keep a turn of the world unknown.
    Projection(Scratch<T, N, N>),
    /// Something that a smoother can only work out from the two beliefs, as with a mixture.
    Unexplained,
}

impl<T: Float, X: Space, F: Form> Holder<T, X, F> for Belief<T, X, F> {
    const RECORDS: bool = false;

    #[inline(always)]
    fn held(&self) -> &Self {
        self
    }

    #[inline(always)]
    fn revise<R, M: Size>(
        &mut self,
        update: impl FnOnce(&mut Self) -> Result<R, Error>,
        _: impl FnOnce(&R, Listener<'_, T, X, F, M>) -> Result<Rest<T, X::Dim>, Error>,
    ) -> Result<R, Error> {
        update(self)
    }
}

/// A box, a lock's guard or another reference holds what it points to.
impl<T: Float, X: Space, F: Form, P: DerefMut<Target: Holder<T, X, F>>> Holder<T, X, F> for P {
    const RECORDS: bool = P::Target::RECORDS;
    const CONSIDERS: bool = P::Target::CONSIDERS;

    #[inline(always)]
    fn held(&self) -> &Belief<T, X, F> {
        (**self).held()
    }

    #[inline(always)]
    fn revise<R, M: Size>(
        &mut self,
        update: impl FnOnce(&mut Belief<T, X, F>) -> Result<R, Error>,
        account: impl Fn(&R, Listener<'_, T, X, F, M>) -> Result<Rest<T, X::Dim>, Error>,
    ) -> Result<R, Error> {
        (**self).revise(update, account)
    }

    fn restore(&mut self, prior: Belief<T, X, F>) -> Result<(), Error> {
        (**self).restore(prior)
    }
}

/// Widens a `jacobian` with respect to the `inputs` to all the `states`, with columns of zeros for
/// the others.
pub fn spread_out<T: Float, N: Size, K: Size, M: Size>(
    jacobian: &Matrix<T, M, K>,
    inputs: &Vector<usize, K>,
    states: N,
) -> Scratch<T, M, N> {
    let mut wide = pool::zeros(jacobian.shape_generic().0, states);
    for (j, &input) in inputs.iter().enumerate() {
        (0..jacobian.nrows()).for_each(|i| wide[(i, input)] = jacobian[(i, j)]);
    }
    wide
}

//! What holds the belief that an update changes: a belief itself, or a smoother's record.

use core::ops::DerefMut;

use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Matrix, Size, Vector};

use crate::belief::{Belief, Form};
use crate::error::Error;
use crate::space::Space;
use crate::step::LinearReading;

/// Lends its belief to updates, and may ask what each one did.
pub trait Holder<T: Float, X: Space, F: Form> {
    /// Whether it keeps a record of steps.
    const RECORDS: bool;

    /// Whether it only considers some states.
    const CONSIDERS: bool = false;

    /// The current belief.
    fn held(&self) -> &Belief<T, X, F>;

    /// Runs `update` on the belief. A recorder that needs to know calls `account` next, which tells
    /// it the linear readings that the update came to. If either fails, nothing has changed.
    fn revise<R, M: Size>(
        &mut self,
        update: impl FnOnce(&mut Belief<T, X, F>) -> Result<R, Error>,
        account: impl Fn(&R, Listener<'_, T, X, F, M>) -> Result<Rest<T, X::Dim>, Error>,
    ) -> Result<R, Error>;

    /// Takes `posterior`, which comes from news that is no linear reading.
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
}

/// A recorder that is being told of an update, by readings of `M` components.
#[expect(missing_debug_implementations, reason = "it holds a closure")]
pub struct Listener<'a, T: Float, X: Space, F: Form, M: Size> {
    /// The belief before the update.
    pub before: &'a Belief<T, X, F>,
    /// The belief after it.
    pub after: &'a Belief<T, X, F>,
    /// Takes one reading of the errors about the mean of `before`.
    pub hear: &'a mut dyn FnMut(LinearReading<'_, T, X::Dim, M>) -> Result<(), Error>,
}

impl<T: Float, X: Space, F: Form, M: Size> Listener<'_, T, X, F, M> {
    /// Takes one reading whose Jacobian is by the `inputs` alone.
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
    /// They explain all of it.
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
}

/// A `jacobian` by the `inputs`, as one by all the `states`.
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

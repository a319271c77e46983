//! The covariance or factor after an [`Edit`], without multiplying matrices of the whole state's
//! size.
//!
//! Each routine is a form's prediction, with the rows of the identity left out of its Jacobian.
//! Where one does not apply or would lose precision, it declines, and the edit is applied as an
//! ordinary prediction of the whole state.

use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Matrix, Size};
use nalgebra::{Dim, U1};

use super::edit::Edit;
use crate::belief::{Belief, Form, covariance, finite, root};
use crate::error::Error;
use crate::model::Remainder;
use crate::space::Space;
use crate::step::spread_out;

impl<T: Float, Z: Space, K: Size, M: Size> Edit<'_, T, Z, K, M> {
    /// The new stored matrix.
    pub(super) fn quickly<X: Space, F: Form>(
        &self,
        belief: &Belief<T, X, F>,
    ) -> Result<Option<Scratch<T, Z::Dim, Z::Dim>>, Error> {
        match (F::HAS_COVARIANCE, F::FACTORED) {
            (true, false) => Ok(self.covariance(&belief.uncertainty)),
            (true, true) if !self.is_improper(belief) => {
                let matrix = self.root::<_, F>(&F::factor(Shared, &belief.uncertainty)?.0)?;
                F::store(Remainder { matrix, factored: true }).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Whether the new state has more than some of the `n` old components.
    fn brings_outputs(&self, n: usize) -> bool {
        self.sources.as_slice().iter().any(|&source| source >= n)
    }

    /// `U = P[:, inputs] Aᵀ` and `S`.
    fn covariances<N: Size>(
        &self,
        prior: &Matrix<T, N, N>,
    ) -> Option<(Scratch<T, N, M>, Scratch<T, M, M>)> {
        let (joint, own) = (self.joint(), kernel::block_of(prior, &self.inputs));
        let outcome = joint.propagated(Shared, &own);
        let cross = kernel::covariance_with(prior, &self.inputs, joint.slope.coefficients());
        let is_sound = covariance::has_digits(Shared, &own, joint, &outcome);
        (is_sound && kernel::all_finite(cross.as_slice())).then_some((cross, outcome))
    }

    /// The chosen rows and columns of `[P U; Uᵀ S]`.
    fn covariance<N: Size>(&self, prior: &Matrix<T, N, N>) -> Option<Scratch<T, Z::Dim, Z::Dim>> {
        let (n, size) = (prior.nrows(), self.size());
        let fresh = if self.brings_outputs(n) { Some(self.covariances(prior)?) } else { None };
        let mut next = pool::stale(size, size);
        let unmoved = self.sources.iter().zip(0..n).take_while(|&(&from, to)| from == to).count();
        let columns = next.as_mut_slice().chunks_exact_mut(size.value());
        for (column, &j) in columns.zip(self.sources.as_slice()) {
            let copied = if j < n && kernel::is_exactly_symmetric::<N>() { unmoved } else { 0 };
            column[..copied].copy_from_slice(&prior.as_slice()[j.min(n - 1) * n..][..copied]);
            for (entry, &i) in column.iter_mut().zip(self.sources.as_slice()).skip(copied) {
                *entry = match &fresh {
                    Some((_, outcome)) if i.min(j) >= n => outcome[(i - n, j - n)],
                    Some((cross, _)) if i.max(j) >= n => cross[(i.min(j), i.max(j) - n)],
                    _ => kernel::entry_of(prior, i, j),
                };
            }
        }
        Some(next)
    }

    /// Writes the rows and columns of the outputs into `prior`, in time linear in its size, if
    /// every other state keeps its place. Returns whether it did.
    pub(super) fn overwrite(&self, prior: &mut Matrix<T, Z::Dim, Z::Dim>) -> bool {
        let (n, sources) = (prior.nrows(), self.sources.as_slice());
        if sources.len() != n {
            return false;
        }
        let (mut places, mut outputs) = (pool::zeros(self.joint().outputs(), U1), 0);
        for (to, &from) in sources.iter().enumerate().filter(|&(to, &from)| from != to) {
            let Some(output) = from.checked_sub(n) else { return false };
            (places[output], outputs) = (to, outputs + 1);
        }
        if outputs == 0 {
            return true;
        }
        let Some((mut cross, outcome)) = self.covariances(prior) else { return false };
        for (j, column) in cross.as_mut_slice().chunks_exact_mut(n).enumerate() {
            places.iter().zip(0..).for_each(|(&place, i)| column[place] = outcome[(i, j)]);
            kernel::set_row_and_column(prior, places[j], column);
        }
        true
    }

    /// The chosen rows of `[L 0; A L G]`, made triangular.
    ///
    /// A column of `L` that is still zero above its own row stays where it is, and only the others
    /// are folded in. Those are few if the outputs are neighbours, or come last.
    fn root<N: Size, F: Form>(
        &self,
        factor: &Matrix<T, N, N>,
    ) -> Result<Scratch<T, Z::Dim, Z::Dim>, Error> {
        let (states, size, joint) = (factor.shape_generic().0, self.size(), self.joint());
        let (n, wide) =
            (states.value(), spread_out(joint.slope.coefficients(), &self.inputs, states));
        let brings_outputs = self.brings_outputs(n);
        let moved = brings_outputs.then(|| root::moved(Shared, factor, joint.along(&wide)));
        if let Some(moved) = &moved {
            let variances = kernel::row_squares(moved);
            crate::check::finite("the variance of the model's output", variances.as_slice())?;
        }
        let entry = |i: usize, j: usize| match (self.sources[i].checked_sub(n), &moved) {
            (Some(row), Some(moved)) => moved[(row, j)],
            _ => factor[(self.sources[i], j)],
        };

        let (mut next, mut loose) =
            (pool::zeros(size, size), pool::zeros::<usize, _, _>(states, U1));
        let mut count = 0;
        for j in 0..n {
            let is_there = |&i: &usize| !(entry(i, j).is_zero() && entry(i, j).is_constant());
            match (0..size.value()).find(is_there) {
                Some(top) if self.sources[top] == j && entry(top, j) > T::zero() => {
                    (top..size.value()).for_each(|i| next[(i, top)] = entry(i, j));
                }
                Some(_) => (loose[count], count) = (j, count + 1),
                None => {}
            }
        }
        let width = N::from_usize(N::FIXED.unwrap_or(count));
        let block = |i, j: usize| if j < count { entry(i, loose[j]) } else { T::zero() };
        F::qr_update(Shared, &mut next, pool::tabulate(size, width, block));
        if brings_outputs {
            F::qr_update(Shared, &mut next, self.rows_of(n, &joint.unexplained_root(Shared)));
        }
        finite(Shared, next, joint)
    }
}

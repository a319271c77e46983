//! Linear equality constraints, applied as noiseless readings.

use kalmanac_math::kernel::{self, Mask, Shared, plain};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::{ACCUMULATED_ROUNDING, DIVISIBLE, negligible};
use kalmanac_math::{Float, Matrix, Size, Vector};
use nalgebra::U1;

use super::certain::{by_uncertainty, check_agreement, uncertain, uncertain_rows};
use crate::belief::{Belief, Change, Form, root};
use crate::check;
use crate::error::Error;
use crate::integral::Joint;
use crate::model::{IntoVector, Remainder};
use crate::space::wrap_angle;
use crate::step::Steps;
use crate::tolerance::NEGLIGIBLE_DEVIATIONS;

/// What a constraint did: an exact reading, and then a projection.
pub(super) struct Imposed<T: Float, N: Size, M: Size> {
    pub rows: Scratch<T, M, N>,
    /// Which of the `rows` still had variance under the belief.
    pub news: Scratch<bool, M>,
    /// By how much the mean missed them.
    pub misses: Scratch<T, M>,
    pub projection: Scratch<T, N, N>,
}

impl<T: Float, N: Size, F: Form> Belief<T, N, F> {
    /// Conditions the belief on `matrix x = values`.
    ///
    /// The constraint acts as a reading with no noise, except that a row which the belief already
    /// satisfies with certainty is not an error. So rows may be redundant, and the same constraint
    /// can be applied after every step.
    ///
    /// A row that sums whole multiples of angles holds up to whole turns. Any other row applies to
    /// the stored numbers, and is refused if it would take an angle across π.
    ///
    /// ```
    /// use kalmanac_core::prelude::*;
    ///
    /// let mut shares = Gaussian::new(vector![0.5, 0.7], Matrix2::identity() * 0.02)?;
    /// shares.constrain(&matrix![1.0, 1.0], [1.0])?;
    /// assert_eq!(format!("{shares:.1}"), "[0.4 ± 0.1, 0.6 ± 0.1]");
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    /// If sizes disagree or a number is not finite; [`Error::Contradiction`] if a row contradicts
    /// what the belief is certain of; and always in information form. The belief is then unchanged.
    pub fn constrain<M: Size>(
        &mut self,
        matrix: &Matrix<T, M, N>,
        values: impl IntoVector<T, M>,
    ) -> Result<(), Error> {
        self.impose(matrix, &values.into_vector()).map(drop)
    }

    /// [`constrain`](Self::constrain), and what it did.
    pub(super) fn impose<M: Size>(
        &mut self,
        matrix: &Matrix<T, M, N>,
        values: &Vector<T, M>,
    ) -> Result<Imposed<T, N, M>, Error> {
        check::size("a row of the constraint", self.size().value(), matrix.ncols())?;
        check::size("the values of the constraint", matrix.nrows(), values.nrows())?;
        check::finite_matrix("the constraint", matrix)?;
        check::finite("the values of the constraint", values.as_slice())?;
        check::side("the number of constraints", values.shape_generic().0)?;

        let (joint, factor) = (Joint::linear(matrix), self.basis(Shared)?);
        let scales = joint.scales_by_root(Shared, &factor);
        check::finite("the variance of the constraint", scales.as_slice())?;
        let root = kernel::triangular(joint.whitened(Shared, &factor));
        let magnitudes = kernel::magnitudes(matrix);
        let sizes = kernel::product(Shared, &magnitudes, plain(&kernel::magnitudes(&self.mean)));
        let split = by_uncertainty(root, (&scales, &sizes), !F::FACTORED);

        let mut next = self.clone();
        let (rows, news) = (uncertain_rows(&split, matrix), uncertain(&split));
        let misses = uncertain_rows(&split, &self.misses(matrix, values)?.0);
        if split.rank > 0 {
            let mask = Mask::Observed(news.as_slice());
            next.commit(self.conditioned(Shared, Joint::linear(&rows), mask, &misses)?.0);
        }
        self.check_unwrapped(&next, matrix, values)?;
        let reached =
            pool::tabulate(self.size(), U1, |j, _| self.mean[j].abs() + next.mean[j].abs());
        let sizes = kernel::product(Shared, &magnitudes, plain(&reached));
        check_agreement(&split, &next.misses(matrix, values)?.0, (&scales, &sizes))?;
        kernel::drop_cancelled(&mut next.mean.0, &reached, negligible(4));
        let projection;
        (*self, projection) =
            next.restored(matrix, &next.misses(matrix, values)?.0, &self.variances())?;
        Ok(Imposed { rows, news, misses, projection })
    }

    /// Requires that no row is left unmet in `next` because one of its angles has wrapped.
    fn check_unwrapped<M: Size>(
        &self,
        next: &Self,
        matrix: &Matrix<T, M, N>,
        values: &Vector<T, M>,
    ) -> Result<(), Error> {
        let misses = next.misses(matrix, values)?;
        for j in self.angles.components().filter(|&j| next.mean[j] != self.mean[j]) {
            for i in (0..misses.nrows()).filter(|&i| !matrix[(i, j)].is_zero()) {
                check::supported_at(
                    i,
                    misses[i].abs() <= matrix[(i, j)].abs() * T::pi(),
                    "a row of a constraint must take no angle across π, or sum only whole angles; \
                     measure that angle from another zero, so that it stays away from π",
                )?;
            }
        }
        Ok(())
    }

    /// `values - matrix m`.
    fn misses<M: Size>(
        &self,
        matrix: &Matrix<T, M, N>,
        values: &Vector<T, M>,
    ) -> Result<Scratch<T, M>, Error> {
        let mut misses = kernel::subtract_product(Shared, values, matrix, plain(&self.mean));
        check::finite("the value of the constraint at the mean", misses.as_slice())?;
        for i in 0..misses.nrows() {
            let turns_whole =
                |j: usize| self.angles.is_marked(j) && matrix[(i, j)].fract().is_zero();
            let used = || (0..matrix.ncols()).filter(|&j| !matrix[(i, j)].is_zero());
            if used().next().is_some() && used().all(turns_whole) {
                misses[i] = wrap_angle(misses[i]);
            }
        }
        Ok(misses)
    }

    /// Removes the rounding error by which the belief `misses` the constraint, from its mean and
    /// its covariance. Once the other variances are small, that error could be mistaken for real
    /// variance.
    ///
    /// It is the projection `x ← x + G (values - matrix x)`, in which each state gives way in
    /// proportion to its variance `before`, so that no unit matters. Also returns `I - G matrix`.
    fn restored<M: Size>(
        &self,
        matrix: &Matrix<T, M, N>,
        misses: &Vector<T, M>,
        before: &Vector<T, N>,
    ) -> Result<(Self, Scratch<T, N, N>), Error> {
        let widths = pool::diagonal(self.size(), |j| kernel::root(before[j]));
        let mut slope = kernel::product(Shared, matrix, plain(&widths));
        let scales = kernel::row_squares(&slope);
        // Leave out a row that counted as certain only because its value is so large. It still has
        // real variance.
        let factor = self.basis(Shared)?;
        let left = kernel::row_squares(&kernel::product(Shared, matrix, plain(&factor)));
        for i in (0..left.nrows()).filter(|&i| left[i] > scales[i] * DIVISIBLE.get()) {
            slope.row_mut(i).fill(T::zero());
        }
        let split = by_uncertainty(
            kernel::triangular(slope),
            (&scales, &pool::zeros(scales.shape_generic().0, U1)),
            true,
        );
        // A miss that is not far below a deviation is rounding in the mean and not drift, so it is
        // left alone.
        let is_drift =
            |i: usize| misses[i].abs() < kernel::root(scales[i]) * NEGLIGIBLE_DEVIATIONS.get();
        let drift = |i, _| if is_drift(i) { misses[i] } else { T::zero() };
        let misses = uncertain_rows(&split, &pool::tabulate(misses.shape_generic().0, U1, drift).0);
        let rows = uncertain_rows(&split, matrix);
        let mut gain =
            root::condition(Shared, &widths, Joint::linear(&rows), Mask::Optional)?.gain(Shared);
        // Rounding in the gain would let a state that the rows fix take variance from others.
        let usual = |i: usize, j: usize| {
            widths[(i, i)] * kernel::inverse_or_zero(kernel::root(scales[split.order[j]]))
        };
        let usual = pool::tabulate(self.size(), scales.shape_generic().0, usual);
        kernel::drop_cancelled(&mut gain, &usual, ACCUMULATED_ROUNDING.get());

        let identity = pool::diagonal(self.size(), |_| T::one());
        let mut projection = kernel::subtract_product(Shared, &identity, &gain, plain(&rows));
        let scales =
            kernel::product(Shared, &kernel::magnitudes(&gain), plain(&kernel::magnitudes(&rows)));
        kernel::drop_cancelled(&mut projection, &scales, ACCUMULATED_ROUNDING.get());

        // A state can also be fixed by these rows together with earlier ones. It loses its own
        // rounding, and keeps what the rows give it of the others, however little that is.
        let after = kernel::row_squares(&factor);
        for j in (0..after.nrows()).filter(|&j| after[j].sqrt() < widths[(j, j)] * DIVISIBLE.get())
        {
            projection.column_mut(j).fill(T::zero());
        }

        // Products of the covariance would put rounding back into the directions of earlier rows.
        let root = root::propagate::<F, _, _, _, _>(Shared, &factor, Joint::linear(&projection))?;
        let change = Change::to(F::store(Remainder { matrix: root, factored: true })?);
        let shift = Some(kernel::product(Shared, &gain, plain(&misses)));
        let mut next = self.adopt(self.placed(Shared, &self.mean, Change { shift, ..change })?);
        // Clear the rounding error of a state that the rows fix at zero. Later there would be no
        // magnitude to judge it against.
        let means = kernel::magnitudes(&self.mean);
        let mut sizes = kernel::product(Shared, &kernel::magnitudes(&rows), plain(&means));
        sizes.iter_mut().zip(misses.iter()).for_each(|(size, miss)| *size += miss.abs());
        let mut sizes = kernel::product(Shared, &kernel::magnitudes(&gain), plain(&sizes));
        (0..sizes.nrows()).for_each(|j| sizes[j] = sizes[j].min(widths[(j, j)]));
        kernel::drop_cancelled(&mut next.mean.0, &sizes, negligible(4));
        Ok((next, projection))
    }
}

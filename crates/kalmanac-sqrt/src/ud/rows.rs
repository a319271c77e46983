//! The sequential measurement update of the UD form, one row of `Z = A L` at a time. It works on
//! slices, so that models of every size share the code.

use kalmanac_core::backend::{Joint, repeats::spoils_the_mean, root::Digits};
use kalmanac_core::nalgebra::U1;
use kalmanac_math::kernel::{self, Mask, UnitFactors, rolled};
use kalmanac_math::tolerance::ACCUMULATED_ROUNDING;
use kalmanac_math::{Float, Size, Vector, pool};

/// A linearised model: its Jacobian, stored by columns.
#[derive(Clone, Copy)]
pub struct Line<'a, T> {
    coefficients: &'a [T],
    /// The square root `L √D`, if the coefficients come from sigma points. They are then
    /// derivatives with respect to the whitened state, and not the state itself.
    basis: Option<&'a [T]>,
}

impl<'a, T: Float> Line<'a, T> {
    #[inline(always)]
    pub fn of<N: Size, M: Size>(joint: Joint<'a, T, N, M>) -> Self {
        let basis = joint.slope.basis().map(|basis| basis.as_slice());
        Self { coefficients: joint.slope.coefficients().as_slice(), basis }
    }

    /// Writes the rows of `Z`, one after another.
    #[inline(always)]
    pub fn write_rows<N: Size>(self, prior: &UnitFactors<T, N>, rows: &mut [T]) {
        let Some(basis) = self.basis else { return prior.premultiply(self.coefficients, rows) };
        let n = prior.weights.nrows();
        let m = rows.len() / n;
        for (i, j) in rolled(0..m * n).map(|at| (at / n, at % n)) {
            let per_deviation = kernel::inverse_or_zero(basis[j * n + j]);
            rows[i * n + j] = self.coefficients[j * m + i] * per_deviation;
        }
    }

    /// The scale of the variance of row `i`, which is the size of the terms that it is summed from.
    /// `variances` are those of the states.
    #[inline(never)]
    fn scale<N: Size>(self, i: usize, variances: &Vector<T, N>) -> T {
        let (n, m) = (variances.nrows(), self.coefficients.len() / variances.nrows());
        let entries = &self.coefficients[i..][..(n - 1) * m + 1];
        match self.basis {
            None => (0..n)
                .fold(T::zero(), |sum, j| sum + entries[j * m] * variances[j] * entries[j * m]),
            Some(_) => rolled(0..n).fold(T::zero(), |sum, j| sum + entries[j * m] * entries[j * m]),
        }
    }

    /// Zeroes each of the `rows` whose variance has cancelled to rounding error. Unless noise is
    /// added to it, that component is known exactly.
    #[inline(never)]
    pub fn drop_cancelled<N: Size>(self, prior: &UnitFactors<T, N>, rows: &mut [T]) {
        let (variances, n) = (prior.variances(), prior.weights.nrows());
        let rounding = ACCUMULATED_ROUNDING.get::<T>() * ACCUMULATED_ROUNDING.get();
        for i in rolled(0..rows.len() / n) {
            let row = &mut rows[i * n..][..n];
            if prior.variance_of(row) < self.scale(i, &variances) * rounding {
                rolled(0..n).for_each(|j| row[j] = kernel::without_value(row[j]));
            }
        }
    }
}

/// The working state of a sequential update. Each component of the reading is held conditioned on
/// the components that have been processed so far.
pub struct Readings<'a, T> {
    pub line: Line<'a, T>,
    /// The noise's square root `G` on entry. Its columns become those of the unit factor of `S`.
    pub noise: &'a mut [T],
    /// The innovations.
    pub news: &'a mut [T],
    /// The innovation variance of each component that was used, and zero for the others.
    pub pivots: &'a mut [T],
    /// Workspace for two copies of the rows of `Z`: the original ones, and the current ones.
    pub rows: [&'a mut [T]; 2],
    /// Workspace for three numbers per component: the original scale of its variance, the current
    /// scale, and its noise variance.
    pub scales: &'a mut [T],
    pub mask: Mask<'a>,
}

impl<T: Float> Readings<'_, T> {
    /// Updates the packed `factors` with each component in turn, and adds the correction of the
    /// mean to `shift`.
    ///
    /// # Errors
    /// The first component whose variance is lost in rounding or out of range, and that variance.
    #[inline(never)]
    pub fn take<N: Size>(
        self,
        factors: &mut UnitFactors<T, N>,
        shift: &mut Vector<T, N>,
    ) -> Result<(), (usize, T)> {
        let Self { line, noise, news, pivots, rows: [given, rows], scales, mask } = self;
        let (m, n, digits) = (news.len(), shift.nrows(), Digits::<T>::of(news.len()));
        factors.unpack();
        let (variances, (scales, rest)) = (factors.variances(), scales.split_at_mut(m));
        let ((terms, noises), pivots) = (rest[..2 * m].split_at_mut(m), &mut pivots[..m]);
        line.write_rows(factors, rows);
        for i in rolled(0..m) {
            given[i * n..][..n].copy_from_slice(&rows[i * n..][..n]);
            let square = |k: usize| noise[k * m + i] * noise[k * m + i];
            noises[i] = rolled(0..i + 1).fold(T::zero(), |sum, k| sum + square(k));
            scales[i] = line.scale(i, &variances) + noises[i];
            terms[i] = scales[i];
        }

        // The scale of the variance that each state loses, and whether any component was
        // noise-free.
        let (mut explained, mut is_exact) =
            (pool::zeros::<T, _, _>(shift.shape_generic().0, U1), false);
        for i in rolled(0..m) {
            let (row, later) = rows[i * n..].split_at_mut(n);
            let own = noise[i * m + i] * noise[i * m + i];
            let variance = own + factors.variance_of(row);
            let is_noisy = digits.is_noisy(own, scales[i]);
            let is_taken = digits.shows(variance, terms[i], is_noisy) && !mask.skips(i);
            // Whether rounding error in the gain would show in the mean. The row's rounding error
            // is that of its original entries, weighted by the current `D`.
            let is_far = || {
                spoils_the_mean(news[i], variance, scales[i])
                    && spoils_the_mean(news[i], variance, factors.variance_of(&given[i * n..]))
            };
            let is_lost =
                !is_taken && (mask.requires(i) || !(variance.is_finite() || mask.skips(i)));
            if is_lost || is_taken && i > 0 && is_far() {
                return Err((i, variance));
            }
            if !is_taken || own < T::of(T::MIN_POSITIVE) {
                kernel::empty_column(noise, m, i);
            }
            let (deviation, gains) = noise[i * m + i..][..m - i].split_at_mut(1);
            let deviation = core::mem::replace(&mut deviation[0], T::one());
            if !is_taken {
                continue;
            }

            if deviation > T::zero() {
                rolled(0..gains.len()).for_each(|k| gains[k] /= deviation);
            }
            let gain = factors.condition((row, deviation * deviation), (later, gains));
            for j in 0..n {
                shift[j] += gain[j] * news[i];
                explained[j] += gain[j] * terms[i] * gain[j];
            }
            for (k, gain) in rolled(0..gains.len()).map(|k| (i + 1 + k, gains[k])) {
                news[k] -= gain * news[i];
                terms[k] += gain * terms[i] * gain;
            }
            (pivots[i], is_exact) =
                (variance, is_exact || digits.is_exact(own, noises[i], scales[i]));
        }
        // A state that noise-free readings determine gets exactly zero variance, as it does in the
        // square-root form.
        if is_exact {
            let (variances, rounding) = (factors.variances(), Digits::<T>::of(m + n).rounding);
            for i in rolled(0..n).filter(|&i| variances[i] < explained[i] * rounding) {
                let clear =
                    |j| factors.lower[(i, j)] = kernel::without_value(factors.lower[(i, j)]);
                rolled(0..n).for_each(clear);
            }
        }
        if factors.pack() { Ok(()) } else { Err((0, T::of(f64::INFINITY))) }
    }
}

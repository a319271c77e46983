//! Removes rounding error from sigma-point moments, where an output has no noise and that error
//! would be mistaken for real variance.

use kalmanac_math::evidence::InformationArray;
use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::{
    ACCUMULATED_ROUNDING, SUBTRACTABLE_PIVOT, TRUSTED_INNOVATION, negligible,
};
use kalmanac_math::{Float, Matrix, Size};
use nalgebra::{Dim, U1};

use super::Sampler;
use crate::error::Error;
use crate::integral::{Context, Joint, Prior, Purpose, Slope};
use crate::model::{Function, Remainder};
use crate::space::{DimOf, coordinates};
use crate::tolerance::INDEPENDENT_STATES;

/// Whether states whose covariance has this `factor` are so near to dependent that terms may
/// cancel.
pub fn may_be_dependent<T: Float, N: Size>(factor: &Matrix<T, N, N>) -> bool {
    !InformationArray::centred(pool::copy(factor)).is_plainly_above(INDEPENDENT_STATES.get())
}

impl<T: Float, G: Function<T>, C: Context> Sampler<'_, T, G, C> {
    /// Whether some component of the output, or combination of readings, might get no noise.
    #[inline(always)]
    pub(super) fn may_be_exact(&self) -> bool {
        let noise = self.integrand.noise;
        !noise.reaches_all()
            || matches!(self.integrand.purpose, Purpose::Update(_)) && !noise.is_diagonal()
    }

    /// Clears each row of the remainder that is rounding error, and then each such row of the
    /// slope.
    #[inline(never)]
    pub(super) fn drop_rounding(
        &self,
        slope: &mut Matrix<T, DimOf<G::Output>, DimOf<G::Input>>,
        remainder: &mut Remainder<T, DimOf<G::Output>>,
    ) {
        let (explained, left) = (kernel::row_squares(slope), remainder.variances());
        let (sizes, rounding) = (self.magnitudes(), negligible::<T>(4 * slope.ncols()).powi(2));
        let alone = (!self.integrand.noise.reaches_all()).then(|| self.moved_alone()).flatten();
        let of_input = self.scales_of_input(alone.as_deref().unwrap_or(slope));
        let floor = |i: usize| (sizes[i] * sizes[i] + explained[i]) * rounding;
        let is_straight = |i: usize| left[i].abs() <= floor(i) + of_input[i] * rounding;
        (0..left.nrows()).filter(|&i| is_straight(i)).for_each(|i| remainder.clear(i));

        let is_exact = |i: usize| is_straight(i) && self.integrand.noise.variances()[i].is_zero();
        if (0..left.nrows()).any(is_exact) {
            // The root of a covariance has half its digits.
            let has_digits = self.integrand.belief.unfactored().is_none();
            let share = if has_digits {
                ACCUMULATED_ROUNDING.get::<T>().powi(2)
            } else {
                negligible(slope.ncols())
            };
            let scales = alone.as_deref().map(kernel::row_squares);
            kernel::drop_rows(slope, |i| match is_exact(i) {
                true => {
                    floor(i)
                        + scales
                            .as_ref()
                            .map_or(T::zero(), |t| t[i] * share + of_input[i] * rounding)
                }
                false => T::zero(),
            });
        }
    }

    /// The squared size of the terms that the mean of the state contributes to each output, where
    /// `offsets` is the change in the outputs for one deviation of each state. Rounding the points
    /// changes an output by about `ε` of that size.
    #[inline(never)]
    pub(super) fn scales_of_input(
        &self,
        offsets: &Matrix<T, DimOf<G::Output>, DimOf<G::Input>>,
    ) -> Scratch<T, DimOf<G::Output>> {
        let mean = coordinates::<T, G::Input>(self.integrand.belief.mean());
        let variances = kernel::row_squares(&self.factor);
        // The inverse of a variance can overflow, where that of a deviation cannot.
        let far = |j: usize| mean[j] * kernel::inverse_or_zero(kernel::root(variances[j]));
        kernel::row_squares(&kernel::scale_columns(Shared, offsets, far))
    }

    /// Whether this is an update of a covariance in which a state is all but dependent on others.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn may_have_lost_a_reading(&self) -> bool {
        let (Purpose::Update(_), Some(covariance)) =
            (self.integrand.purpose, self.integrand.belief.unfactored())
        else {
            return false;
        };
        let is_close =
            |j: usize| self.factor[(j, j)].powi(2) < covariance[(j, j)] * SUBTRACTABLE_PIVOT.get();
        (1..self.factor.nrows()).fold(false, |any, j| any | is_close(j))
    }

    /// Requires that the rounding error of the stored covariance does not show in the innovation
    /// variance. The covariance form makes the same check when it is given a Jacobian.
    #[cold]
    #[inline(never)]
    pub(super) fn check_digits(&self) -> Result<(), Error> {
        let (noise, Purpose::Update(present)) = (self.integrand.noise, self.integrand.purpose)
        else {
            return Ok(());
        };
        let Some(alone) = self.moved_alone() else { return Ok(()) };
        let (scales, variances) = (kernel::row_squares(&alone), kernel::row_squares(&self.factor));
        let is_at_risk = |&i: &usize| {
            present.requires(i)
                && scales[i] > T::zero()
                && noise.variances()[i] <= scales[i] * TRUSTED_INNOVATION.get()
        };
        for component in (0..scales.nrows()).filter(is_at_risk) {
            // A line through the points one deviation out, and the noise inside, if any.
            let mut slope = pool::zeros::<T, _, _>(self.sizes().0, U1);
            let mut variance = noise.variances()[component];
            for axis in 0..self.integrand.dimension() {
                let offset =
                    self.along(axis, T::one()).map_or(T::zero(), |offset| offset[component]);
                variance += offset * offset;
                slope.get_mut(axis).into_iter().for_each(|slope| *slope = offset);
            }
            let cross = kernel::product(Shared, &self.factor, kernel::plain(&slope));
            let explained = |k: usize| cross[k].powi(2) / variance / variances[k];
            let explained =
                (0..variances.nrows()).filter(|&k| variances[k] > T::zero()).map(explained);
            if kernel::is_lost(variance, noise.variances()[component], scales[component], explained)
            {
                return Err(Error::SingularInnovation { component });
            }
        }
        Ok(())
    }

    /// The change in the outputs when each state alone moves by its deviation. The squares give the
    /// size of the terms that each output's variance is summed from.
    ///
    /// Sigma points cannot measure those, since they do not move in a direction with no variance.
    /// It is `None` where the states are far from dependent, so that nothing cancels.
    #[inline(never)]
    pub(super) fn moved_alone(&self) -> Option<Scratch<T, DimOf<G::Output>, DimOf<G::Input>>> {
        if !may_be_dependent(&self.factor) {
            return None;
        }
        let ((n, m), variances) = (self.sizes(), kernel::row_squares(&self.factor));
        let mut offsets = pool::zeros::<T, _, _>(m, n);
        for j in 0..n.value() {
            let step = |i: usize, _| if i == j { kernel::root(variances[j]) } else { T::zero() };
            // The model need not be defined there.
            if let Ok(offset) = self.offset(&pool::tabulate(n, U1, step), |_| T::zero()) {
                offsets.column_mut(j).copy_from(&offset.0);
            }
        }
        Some(offsets)
    }

    /// Fills in a `slope` that was fitted to sigma points, with finite differences of the model in
    /// the directions where the points did not move.
    ///
    /// Those directions matter: a relative variance of `ε` is too small for the points to resolve,
    /// but its covariance with a state outside the model's input can be `√ε`.
    pub(crate) fn complete(&self, slope: &mut Matrix<T, DimOf<G::Output>, DimOf<G::Input>>) {
        let Some(alone) = self.moved_alone() else { return };
        let variances = kernel::row_squares(&self.factor);
        let per_deviation = |j: usize| kernel::inverse_or_zero(kernel::root(variances[j]));
        let secants = kernel::scale_columns(Shared, &alone, per_deviation);
        let (m, n) = slope.shape_generic();
        let gap = pool::tabulate(m, n, |i, j| slope[(i, j)] - secants[(i, j)]);
        let whitened = &kernel::product(Shared, &gap, kernel::plain(&self.factor)).0;
        let seen = Slope::ByStandard { whitened, basis: &self.factor };
        let fitted = Joint { slope: seen, remainder: None, noise: None }.jacobian();
        let whole = pool::tabulate(m, n, |i, j| secants[(i, j)] + fitted[(i, j)]);
        if kernel::all_finite(whole.as_slice()) {
            slope.copy_from(&whole.0);
        }
    }
}

//! Lets a sigma-point rule accumulate its covariance as a sum of squares, which loses less
//! precision than passing it to [`Sampler::moments`].

use kalmanac_math::kernel::{self, Isa};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::negligible;
use kalmanac_math::{Float, Matrix, Size, Vector};
use nalgebra::{Dim, U1};

use super::Sampler;
use crate::error::Error;
use crate::integral::{Context, Integrand, Moments, Prior, Regression};
use crate::model::{Function, Remainder};
use crate::space::{DimOf, moved};

/// The covariance of the residuals of a linear fit to a model's output, kept as a sum of squares.
/// It comes from [`Sampler::squares`].
#[derive(Clone, Debug)]
pub struct Squares<T: Float, M: Size>(pub(super) Remainder<T, M>);

/// For a rule that keeps its sums as squares. See the [`rule`](crate::rule) module.
impl<T: Float, G: Function<T>, C: Context> Sampler<'_, T, G, C> {
    /// Evaluates `g(x) - g(mean)` at the point with standard normal coordinates `z`. Differences of
    /// angles go the short way round: unlike [`sample`](Self::sample), it does not look for whole
    /// turns.
    ///
    /// # Errors
    /// If the output has the wrong size or is not finite.
    #[inline]
    pub fn at(&self, z: impl Fn(usize) -> T) -> Result<Scratch<T, DimOf<G::Output>>, Error> {
        let input = self.input(&z);
        self.offset(&input, |i| z(input.nrows() + i))
    }

    /// Evaluates `g(x) - g(mean)` at the point `distance` along one standard normal axis. It is a
    /// quicker form of [`at`](Self::at).
    ///
    /// # Errors
    /// If the output has the wrong size or is not finite.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn along(&self, axis: usize, distance: T) -> Result<Scratch<T, DimOf<G::Output>>, Error> {
        let n = self.sizes().0;
        let input = pool::tabulate(n, U1, |i, _| {
            if axis < n.value() { self.factor[(i, axis)] * distance } else { T::zero() }
        });
        let noise = |i| if n.value() + i == axis { distance } else { T::zero() };
        if const { !C::Isa::INLINE } {
            return kernel::called(|| self.offset(&input, noise));
        }
        // An inlined step need not check the output. One that is not finite makes the mean not
        // finite, and the step is then repeated with every check.
        Ok(self.integrand.angles.minus::<T, G::Output>(&self.value(&input, noise)?.0, &self.centre))
    }

    /// An empty sum of squares.
    #[inline(always)]
    pub fn squares(&self) -> Squares<T, DimOf<G::Output>> {
        Squares(C::Prior::<T, G::Input>::no_remainder(self.sizes().1))
    }

    /// Adds `B Bᵀ` to a sum of squares, for a `block` with any number of columns.
    #[inline(always)]
    pub fn widen<B: Size>(
        &self,
        Squares(remainder): &mut Squares<T, DimOf<G::Output>>,
        block: Scratch<T, DimOf<G::Output>, B>,
    ) {
        C::Prior::<T, G::Input>::widen(self.integrand.context.isa(), remainder, block);
    }

    /// Subtracts `weight d dᵀ` from a sum of squares, for a rule with a negative weight.
    ///
    /// `slope` is as in [`finish`](Self::finish). `d` is a linear combination of output offsets,
    /// and `gain` is the sum of the absolute values of its coefficients, which bounds its rounding
    /// error.
    ///
    /// # Errors
    /// If the step's covariance would be indefinite. The error is the index of the output at fault.
    pub fn narrow(
        &self,
        Squares(remainder): Squares<T, DimOf<G::Output>>,
        slope: &Matrix<T, DimOf<G::Output>, DimOf<G::Input>>,
        (weight, d, gain): (T, &Vector<T, DimOf<G::Output>>, T),
    ) -> Result<Squares<T, DimOf<G::Output>>, usize> {
        // An output whose terms cancel still has their rounding.
        let (m, magnitudes, alone) = (self.sizes().1, self.magnitudes(), self.moved_alone());
        let offsets = alone.as_deref().unwrap_or(slope);
        let of_input = self.scales_of_input(offsets);
        let rounding = pool::tabulate(m, U1, |i, _| {
            let spread = offsets.row(i).iter().fold(T::zero(), |sum, z| sum + z.abs());
            let size = magnitudes[i] + kernel::root(of_input[i]);
            // Below this, squares underflow.
            let least = T::of(T::MIN_POSITIVE).sqrt();
            (size * gain + spread * gain.sqrt()) * negligible(0) + least
        });
        // A linear model leaves nothing to subtract, and a square root then keeps its precision.
        if (0..m.value()).all(|i| d[i].abs() <= rounding[i]) {
            return Ok(Squares(remainder));
        }
        let whole = remainder.into_covariance();
        let rest = pool::tabulate(m, m, |i, j| whole[(i, j)] - weight * (d[i] * d[j]));
        self.admitted(slope, rest, |i| {
            let blur = weight * rounding[i] * (rounding[i] + d[i].abs());
            let explained = slope.row(i).iter().fold(T::zero(), |sum, &z| sum + z * z);
            blur + (explained + whole[(i, i)] + weight * d[i] * d[i]) * self.tolerance()
        })
        .map(Squares)
    }

    /// Builds the moments from a rule's linear fit, `g(x) - g(mean) = mean + slope z + e`. Here `z`
    /// are the standard normal coordinates of the state, and the sum of squares is the covariance
    /// of `e`.
    ///
    /// # Errors
    /// [`Error::BelowRounding`] if the points rounded onto the mean, and finite differences cannot
    /// replace them.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn finish(
        self,
        mean: &Vector<T, DimOf<G::Output>>,
        mut slope: Scratch<T, DimOf<G::Output>, DimOf<G::Input>>,
        Squares(mut remainder): Squares<T, DimOf<G::Output>>,
    ) -> Result<impl Moments<T, G> + use<T, G, C>, Error> {
        let mut shift = pool::copy(mean);
        if self.may_be_exact() || self.may_be_rounded() {
            // On copies, so that an inlined step need not keep its own in memory.
            let integrand = &Integrand { angles: self.integrand.angles.clone(), ..*self.integrand };
            let copy =
                Sampler { integrand, factor: self.factor.clone(), centre: self.centre.clone() };
            let mut parts = (shift.clone(), slope.clone(), remainder.clone());
            if copy.may_be_exact() {
                copy.drop_rounding(&mut parts.1, &mut parts.2);
            }
            copy.resolve(&mut parts.0, &mut parts.1, &mut parts.2)?;
            // Only the matrix is copied back, so that `factored` stays a compile-time constant.
            (shift, slope, remainder.matrix) = (parts.0, parts.1, parts.2.matrix);
        }
        if let Some(drift) = self.integrand.drift {
            (0..drift.nrows()).for_each(|i| shift[i] += drift[i]);
        }
        let mean = moved::<T, G::Output>(&self.centre, shift.as_slice());
        Ok(Regression::<T, G::Input, G::Output> {
            mean,
            whitened: slope,
            basis: self.factor,
            remainder,
        })
    }
}

//! Evaluates a model at sigma points, and turns a rule's weighted sums into moments.

mod exact;
mod rounded;
mod rule;
mod turns;
mod unwrapping;

use core::fmt;

use kalmanac_math::kernel::{self, Ldl, Mask, Shared, plain};
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::tolerance::negligible;
use kalmanac_math::{Float, Matrix, Size, Vector};
use nalgebra::{Dim, U1};

use crate::check;
use crate::error::{Error, OUTPUT, OUTPUTS};
use crate::integral::{Context, Integrand, Moments, Prior, Purpose};
use crate::model::{Function, NoiseParts, Remainder, evaluate};
use crate::space::{
    DimOf, PointOf, Space, check_finite, check_output, clear_unread, coordinates, moved,
};
pub use exact::may_be_dependent;
pub use rule::Squares;
pub use unwrapping::Watch;

/// Evaluates the model `g` at sigma points given in standard normal coordinates, and turns a
/// filter's weighted sums into moments.
///
/// Inputs are offsets from the mean, and outputs offsets from `g(mean)`. They are plain vectors
/// even on a manifold, and stay accurate at large coordinates.
pub struct Sampler<'a, T: Float, G: Function<T>, C: Context> {
    integrand: &'a Integrand<'a, T, G, C>,
    factor: Scratch<T, DimOf<G::Input>, DimOf<G::Input>>,
    centre: Pooled<PointOf<T, G::Output>>,
}

/// The input and output of the model at one sigma point, from a [`Sampler`].
#[derive(Clone, Debug)]
pub struct Sample<T: Float, N: Size, M: Size> {
    input: Scratch<T, N>,
    output: Scratch<T, M>,
}

impl<T: Float, N: Size, M: Size> Sample<T, N, M> {
    /// The offset of the point from the mean, `x - mean`.
    #[inline(always)]
    pub fn input(&self) -> &Vector<T, N> {
        &self.input
    }

    /// The offset of the model's output, `g(x) - g(mean)`.
    #[inline(always)]
    pub fn output(&self) -> &Vector<T, M> {
        &self.output
    }
}

impl<'a, T: Float, G: Function<T>, C: Context> Sampler<'a, T, G, C> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn new(integrand: &'a Integrand<'a, T, G, C>) -> Result<Self, Error> {
        let Integrand { context, function, belief, size, read, .. } = *integrand;
        check::side(OUTPUTS, size)?;
        let factor = belief.basis(context.isa())?;
        let mut centre = evaluate(function, belief.mean(), size)?;
        clear_unread::<T, G::Output>(&mut centre.0, read);
        check_finite::<T, G::Output>(OUTPUT, &centre)?;
        let sampler = Self { integrand, factor, centre };
        if sampler.may_have_lost_a_reading() {
            integrand.seldom(|| sampler.check_digits())?;
        }
        Ok(sampler)
    }

    /// The number of states, and of outputs.
    #[inline(always)]
    pub fn sizes(&self) -> (DimOf<G::Input>, DimOf<G::Output>) {
        (self.integrand.belief.size(), self.integrand.size)
    }

    /// Evaluates `g` at `x = mean + L z`, where `L Lᵀ` is the covariance and `z(i)` is coordinate
    /// `i` of [`Integrand::dimension`].
    ///
    /// An output that is an angle or a rotation is unwrapped along the path from the mean, so its
    /// offset may exceed half a turn. That takes at least one more evaluation.
    ///
    /// # Errors
    /// If the output has the wrong size or is not finite, or [`Error::HalfTurn`] if it cannot be
    /// unwrapped.
    #[inline]
    pub fn sample(
        &self,
        z: impl Fn(usize) -> T,
    ) -> Result<Sample<T, DimOf<G::Input>, DimOf<G::Output>>, Error> {
        let input = self.input(&z);
        let output = match self.output_turns().exist() {
            true => self.followed(&input, &z, T::one())?,
            false => self.offset(&input, |i| z(input.nrows() + i))?,
        };
        Ok(Sample { input, output })
    }

    /// Builds the moments from a filter's weighted sums over the offsets `dx` and `dy` of each
    /// [`Sample`]. `mean` is `E[dy]`, `covariance` is that of `dy`, and `cross` is
    /// `E[dx (dy - mean)ᵀ]`.
    ///
    /// # Errors
    /// If one has the wrong size or is not finite, or `covariance` is not a covariance. In an
    /// update, also if they would leave the posterior indefinite.
    pub fn moments(
        self,
        mean: &Vector<T, DimOf<G::Output>>,
        covariance: &Matrix<T, DimOf<G::Output>, DimOf<G::Output>>,
        cross: &Matrix<T, DimOf<G::Input>, DimOf<G::Output>>,
    ) -> Result<impl Moments<T, G> + use<T, G, C>, Error> {
        let (n, m) = self.sizes();
        check::size("the mean integral", m.value(), mean.nrows())?;
        check::size("the covariance integral", m.value(), covariance.nrows())?;
        check::size("a column of the cross integral", n.value(), cross.nrows())?;
        check::size("a row of the cross integral", m.value(), cross.ncols())?;
        check::finite("the mean integral", mean.as_slice())?;
        check::finite_matrix("the cross integral", cross)?;
        let (covariance, _) = check::covariance("the covariance integral", covariance)?;

        // U = L Zᵀ gives the slope, and what it leaves of S is the remainder.
        let mut sampler = self;
        kernel::tidy(&mut sampler.factor);
        let slope = kernel::product(
            Shared,
            &kernel::as_ldl(Shared, &sampler.factor).solve_right(Shared, &kernel::transpose(cross)),
            plain(&sampler.factor),
        );
        let matrix =
            kernel::subtract_symmetric(Shared, &covariance, &slope, kernel::transposed(&slope));
        // The filter's own sums are held to the standard of any covariance that is given.
        let slack = |i: usize| covariance[(i, i)] * T::of(T::EPSILON).sqrt();
        let remainder = sampler.admitted(&slope, matrix, slack).map_err(|component| {
            Error::Indefinite { quantity: "the covariance that these integrals leave", component }
        })?;
        sampler.finish(mean, slope, Squares(remainder))
    }

    /// A remainder `E` that may be indefinite, provided that the step's result is not:
    /// `Z Zᵀ + E + Q` in a prediction, or in an update `E + R`, which is semidefinite just when the
    /// posterior is. Variance `i` of `E` may be off by `slack(i)`. The error is the component that
    /// fails.
    fn admitted(
        &self,
        slope: &Matrix<T, DimOf<G::Output>, DimOf<G::Input>>,
        mut matrix: Scratch<T, DimOf<G::Output>, DimOf<G::Output>>,
        slack: impl Fn(usize) -> T,
    ) -> Result<Remainder<T, DimOf<G::Output>>, usize> {
        let (m, noise) = (self.sizes().1, kernel::gram(Shared, None, &self.integrand.noise.root()));
        let (sure, present) = match self.integrand.purpose {
            Purpose::Prediction => (kernel::gram(Shared, Some(&noise.0), slope), Mask::Required),
            Purpose::Update(present) => (noise, present),
        };
        for missing in (0..m.value()).filter(|&i| present.skips(i)) {
            matrix.row_mut(missing).fill(T::zero());
            matrix.column_mut(missing).fill(T::zero());
        }
        let mut sum = pool::tabulate(m, m, |i, j| sure[(i, j)] + matrix[(i, j)]);
        for i in 0..m.value() {
            sum[(i, i)] +=
                slack(i) + sure[(i, i)] * self.tolerance() + T::of(4.0 * T::MIN_POSITIVE);
        }
        Ldl::new(Shared, sum, Mask::Required)?;
        Ok(Remainder { matrix, factored: false })
    }

    /// The relative error of a sum of squares over every variable, once it is factored.
    fn tolerance(&self) -> T {
        negligible(4 * (self.integrand.dimension() + self.sizes().1.value()))
    }

    /// The size of each coordinate of `g(mean)`, which sets the rounding in an offset.
    fn magnitudes(&self) -> Scratch<T, DimOf<G::Output>> {
        kernel::magnitudes(&coordinates::<T, G::Output>(&self.centre))
    }

    /// `L z`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn input(&self, z: impl Fn(usize) -> T) -> Scratch<T, DimOf<G::Input>> {
        let z = pool::tabulate(self.sizes().0, U1, |i, _| z(i));
        kernel::product(kernel::Unrolled, &self.factor, plain(&z))
    }

    /// `g(mean + input)`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn value(
        &self,
        input: &Vector<T, DimOf<G::Input>>,
        noise: impl Fn(usize) -> T,
    ) -> Result<Pooled<PointOf<T, G::Output>>, Error> {
        let Integrand { function, belief, size, read, .. } = *self.integrand;
        let mut y = Pooled(G::Output::origin(size));
        function.apply_noisy(
            &moved::<T, G::Input>(belief.mean(), input.as_slice()),
            noise,
            &mut y.0,
        );
        check_output::<T, G::Output>(&y.0, size)?;
        clear_unread::<T, G::Output>(&mut y.0, read);
        Ok(y)
    }

    /// `g(mean + input) - g(mean)`, the short way round.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn offset(
        &self,
        input: &Vector<T, DimOf<G::Input>>,
        noise: impl Fn(usize) -> T,
    ) -> Result<Scratch<T, DimOf<G::Output>>, Error> {
        let y = self.value(input, noise)?;
        let offset = self.integrand.angles.minus::<T, G::Output>(&y, &self.centre);
        check::finite("the model's output at a sample point", offset.as_slice())?;
        Ok(offset)
    }
}

impl<T: Float, G: Function<T>, C: Context> fmt::Debug for Sampler<'_, T, G, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sampler").field("centre", &self.centre).finish_non_exhaustive()
    }
}

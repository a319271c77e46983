//! White noise that a nonlinear motion carries along during a step.
//!
//! With `Φ(t)` the Jacobian of the rest of the step from time `t`, along the path with no noise,
//! noise of density `W` leaves `Q = ∫ Φ(t) W Φ(t)ᵀ dt`. That is what the extended filter reaches by
//! ever shorter steps.

use kalmanac_core::backend::{Diffusion, NoiseParts, check};
use kalmanac_core::nalgebra::U1;
use kalmanac_core::{
    Differentiable, DimOf, Error, Float, Function, Motion, Noise, PointOf, Size, Space, Vector,
};
use kalmanac_math::kernel::{self, Unrolled};
use kalmanac_math::pool::{Scratch, tabulate};

/// Noise in the direction of travel moves a state along an arc, and a Gaussian only along its
/// tangent. So a draw cuts the step into one piece for every such angle of that noise's deviation.
const RADIANS_PER_PIECE: f64 = 0.02;

/// This bounds the time of a draw. Up to a radian of deviation, it is never reached.
const MOST_PIECES: usize = 64;

/// The covariance of the noise that a step on `X` gains.
pub(crate) type Gained<T, X> = Scratch<T, DimOf<X>, DimOf<X>>;

/// The function of a step on `X`, during which white noise enters.
///
/// `walks` are the variances of the nominal noise. For each state that the white noise drives
/// directly, that is its density times the step.
pub(crate) trait Flow<X: Space>: Differentiable<Input = X, Output = X> + Copy {
    /// This motion over a share of the time.
    fn part(&self, share: f64) -> Self;

    /// `Q`, for the step from `x`.
    fn gained<T: Float>(&self, x: &PointOf<T, X>, walks: &Vector<T, X::Dim>) -> Gained<T, X>;

    /// The variance that the direction of travel or of thrust gains.
    fn wander<T: Float>(&self, walks: &Vector<T, X::Dim>) -> T;

    /// How much of the way from the nominal noise to `Q` the step from `x` goes, if any.
    #[inline(always)]
    fn weight<T: Float>(&self, _x: &PointOf<T, X>, _walks: &Vector<T, X::Dim>) -> Option<T> {
        Some(T::one())
    }
}

/// The diffusion of a [`Flow`].
pub(crate) struct Carried<'a, G>(pub &'a G);

impl<T: Float, X: Space, G> Diffusion<T, G> for Carried<'_, G>
where
    G: Differentiable<Input = X, Output = X> + Flow<X>,
{
    #[inline(always)]
    fn additive_from(
        &self,
        x: &PointOf<T, X>,
        nominal: &Noise<T, X::Dim>,
        room: &mut Option<Motion<T, G>>,
    ) -> Result<(), Error> {
        let Some(weight) = self.0.weight(x, nominal.variances()) else { return Ok(()) };
        let mut covariance = self.0.gained(x, nominal.variances());
        if weight < T::one() {
            let (n, nominal) = (nominal.size(), nominal.covariance());
            covariance = tabulate(n, n, |i, j| {
                covariance[(i, j)] * weight + nominal[(i, j)] * (T::one() - weight)
            });
        }
        *room = Some(Motion::new(*self.0, noise_of(covariance)?));
        Ok(())
    }

    fn draw(
        &self,
        x: &PointOf<T, X>,
        nominal: &Noise<T, X::Dim>,
        mut normal: impl FnMut() -> T,
    ) -> Result<PointOf<T, X>, Error> {
        let n = nominal.size();
        let mut step = |function: &G, x: &PointOf<T, X>, noise: &Noise<T, X::Dim>| {
            let mut y = Function::<T>::apply(function, x);
            X::plus(&mut y, noise.color(Unrolled, &tabulate(n, U1, |_, _| normal())).as_slice());
            y
        };
        let wanted = kernel::root(self.0.wander(nominal.variances())).to_f64() / RADIANS_PER_PIECE;
        let pieces = (wanted as usize).saturating_add(1).min(MOST_PIECES);
        if pieces == 1 {
            let mut additive = None;
            self.additive_from(x, nominal, &mut additive)?;
            return Ok(step(self.0, x, additive.as_ref().map_or(nominal, Motion::noise)));
        }
        let share = 1.0 / pieces as f64;
        let (piece, walks) =
            (self.0.part(share), tabulate(n, U1, |i, _| nominal.variances()[i] * T::of(share)));
        (0..pieces)
            .try_fold(x.clone(), |x, _| Ok(step(&piece, &x, &noise_of(piece.gained(&x, &walks))?)))
    }
}

/// The noise with a covariance that is semidefinite by construction.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn noise_of<T: Float, N: Size>(
    covariance: Scratch<T, N, N>,
) -> Result<Noise<T, N>, Error> {
    check::finite_matrix("the process noise over this time step", &covariance)?;
    let factor = kernel::cholesky(Unrolled, &covariance);
    Ok(Noise::from_parts(covariance, factor))
}

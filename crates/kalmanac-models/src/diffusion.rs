//! The process noise of a nonlinear motion that is driven by continuous white noise.
//!
//! With `Φ(t)` the Jacobian of the rest of the step from time `t`, along the path with no noise,
//! noise of density `W` leaves `Q = ∫ Φ(t) W Φ(t)ᵀ dt`. That is what the extended filter reaches by
//! ever shorter steps. Sigma points also see the path curve, which matters once the heading has
//! wandered far.

use kalmanac_core::backend::{Diffusion, Gained, NoiseParts, check};
use kalmanac_core::nalgebra::U1;
use kalmanac_core::{
    Differentiable, DimOf, Error, Float, Function, Matrix, Noise, PointOf, Size, Space, Vector,
};
use kalmanac_math::apart;
use kalmanac_math::kernel::{self, Unrolled};
use kalmanac_math::pool::{Scratch, tabulate};

use crate::tolerance::{RADIANS_PER_PIECE, STRAIGHT_ENOUGH};

/// This bounds the time of a draw. Up to a radian of deviation, it is never reached.
const MOST_PIECES: usize = 64;

/// The covariance of the noise that a step on `X` gains.
pub(crate) type Square<T, X> = Scratch<T, DimOf<X>, DimOf<X>>;

/// The function of a step on `X`, during which white noise enters.
///
/// The *nominal* noise is the motion's own `Noise`, which leaves out the part that depends on the
/// state. `walks` are its variances. For each state that the white noise drives directly, that is
/// its density times the step.
pub(crate) trait Flow<X: Space>: Differentiable<Input = X, Output = X> + Copy {
    /// This motion over a share of the time.
    fn part(&self, share: f64) -> Self;

    /// `Q`, the process noise of the step from `x`.
    fn gained<T: Float>(&self, x: &PointOf<T, X>, walks: &Vector<T, X::Dim>) -> Square<T, X>;

    /// The variance that the direction of travel or of thrust gains.
    fn wander<T: Float>(&self, walks: &Vector<T, X::Dim>) -> T;

    /// The mean and the covariance of the noise without linearisation, if they are known.
    #[inline(always)]
    fn curved<T: Float>(
        &self,
        _x: &PointOf<T, X>,
        _walks: &Vector<T, X::Dim>,
    ) -> Option<(Scratch<T, X::Dim>, Square<T, X>)> {
        None
    }

    /// The weight of `Q` in a blend with the nominal noise, for the step from `x`. It is `None` if
    /// the nominal noise will do.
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
    fn gain(
        &self,
        x: &PointOf<T, X>,
        nominal: &Noise<T, X::Dim>,
        is_sampled: bool,
        room: &mut Option<Gained<T, X::Dim>>,
    ) -> Result<(), Error> {
        let walks = nominal.variances();
        let Some(weight) = self.0.weight(x, walks) else { return Ok(()) };
        // A small processor then has the stack for this only while it runs.
        apart!({
            let (mut covariance, mut drift) = (self.0.gained(x, walks), None);
            if weight < T::one() {
                covariance = blend(&nominal.covariance(), &covariance, weight);
            }
            let (wander, straight) =
                (self.0.wander(walks), T::of(STRAIGHT_ENOUGH * STRAIGHT_ENOUGH));
            if is_sampled
                && wander > straight
                && let Some((mean, curved)) = self.0.curved(x, walks)
            {
                // It takes over gradually, so that a likelihood has no jump.
                let weight = T::one() - (straight / wander).powi(2);
                covariance = blend(&covariance, &curved, weight);
                drift = Some(kernel::scale_columns(Unrolled, &mean, |_| weight));
            }
            *room = Some(Gained { noise: noise_of(covariance)?, drift });
            Ok(())
        })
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
            let mut room = None;
            self.gain(x, nominal, false, &mut room)?;
            return Ok(step(self.0, x, room.as_ref().map_or(nominal, |gained| &gained.noise)));
        }
        let share = 1.0 / pieces as f64;
        let (piece, walks) =
            (self.0.part(share), tabulate(n, U1, |i, _| nominal.variances()[i] * T::of(share)));
        (0..pieces)
            .try_fold(x.clone(), |x, _| Ok(step(&piece, &x, &noise_of(piece.gained(&x, &walks))?)))
    }
}

/// The covariance that is `weight` of the way `from` one `to` another.
#[inline(always)]
fn blend<T: Float, N: Size>(
    from: &Matrix<T, N, N>,
    to: &Matrix<T, N, N>,
    weight: T,
) -> Scratch<T, N, N> {
    let n = from.shape_generic().0;
    tabulate(n, n, |i, j| to[(i, j)] * weight + from[(i, j)] * (T::one() - weight))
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

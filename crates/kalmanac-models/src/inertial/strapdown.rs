//! The function of one inertial step, in any of the navigator's spaces.

use core::marker::PhantomData;

use kalmanac_core::backend::Diffusion;
use kalmanac_core::nalgebra::U15;
use kalmanac_core::{Differentiable, Float, Number, Pattern, PointOf, Real, Vector};
use kalmanac_math::kernel;

use super::held::{Held, turn_columns, turn_rows};
use super::navigation::Frame;
use super::slow::Slow;
use super::{GYRO_BIAS, InvariantNavigation, Navigation, Square, TURN};
use crate::diffusion::{Carried, Flow};

/// The motion function of an [`Imu`](crate::Imu): one strapdown step of a navigator in the space
/// `X`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Strapdown<X = Navigation> {
    pub(super) held: Held,
    pub(super) slow: Option<Slow>,
    /// Whether the noise may differ between the body's axes, and so turns with it.
    pub(super) is_per_axis: bool,
    pub(super) space: PhantomData<X>,
}

/// The motion function of [`Imu::invariant_over`](crate::Imu::invariant_over).
pub type InvariantStrapdown = Strapdown<InvariantNavigation>;

impl<X> Strapdown<X> {
    #[inline(always)]
    fn after<S: Number>(&self, x: &Navigation<S>) -> Navigation<S> {
        match &self.slow {
            Some(slow) => slow.after(&self.held, x),
            None => self.held.after(x, S::one()),
        }
    }
}

impl<X: Frame> Differentiable for Strapdown<X> {
    type Input = X;
    type Output = X;

    /// No part depends on one before it, and unless they decay, the biases stay as they are.
    const PATTERN: Pattern = Pattern::triples(9);

    fn eval<S: Real>(&self, x: &PointOf<S, X>) -> PointOf<S, X> {
        X::point(self.after(&X::navigation(x)))
    }

    #[inline(always)]
    fn known_jacobian<T: Float>(&self, x: &PointOf<T, X>) -> Option<Square<T>> {
        let x = X::navigation(x);
        let mut jacobian = match &self.slow {
            Some(slow) => slow.jacobian(&self.held, &x),
            None => self.held.jacobian(&x, T::one()),
        };
        if const { !X::TURNED.is_empty() } {
            turn_rows(&mut jacobian, X::TURNED, &X::rotation(self.after(&x).attitude));
            turn_columns(&mut jacobian, X::TURNED, &X::rotation(x.attitude));
        }
        Some(jacobian)
    }

    #[inline(always)]
    fn diffusion<T: Float>(&self) -> Option<impl Diffusion<T, Self>> {
        Some(Carried(self))
    }
}

impl<X: Frame> Flow<X> for Strapdown<X> {
    fn part(&self, share: f64) -> Self {
        let fewer = |slow: Slow| Slow { pieces: (slow.pieces as f64 * share) as usize + 1, ..slow };
        let held = Held { dt: self.held.dt * share, ..self.held };
        Self { held, slow: self.slow.map(fewer), ..*self }
    }

    #[cfg_attr(target_os = "none", inline(always))]
    #[cfg_attr(not(target_os = "none"), inline(never))]
    fn gained<T: Float>(&self, x: &PointOf<T, X>, walks: &Vector<T, U15>) -> Square<T> {
        let x = X::navigation(x);
        let mut noise = match &self.slow {
            Some(slow) => slow.gained(&self.held, &x, walks),
            None => self.held.gained(&x, walks, T::one()),
        };
        if const { !X::TURNED.is_empty() } {
            let rotation = X::rotation(self.after(&x).attitude);
            turn_rows(&mut noise, X::TURNED, &rotation);
            turn_columns(&mut noise, X::TURNED, &rotation);
            kernel::mirror(&mut noise);
        }
        noise
    }

    fn wander<T: Float>(&self, walks: &Vector<T, U15>) -> T {
        let by_bias = T::of(self.held.dt).powi(2) * T::of(1.0 / 3.0);
        (0..3).map(|i| walks[TURN + i] + walks[GYRO_BIAS + i] * by_bias).fold(T::zero(), T::max)
    }

    #[inline(always)]
    fn weight<T: Float>(&self, x: &PointOf<T, X>, walks: &Vector<T, U15>) -> Option<T> {
        if self.is_per_axis || self.slow.is_some_and(|slow| slow.pieces > 1) {
            return Some(T::one());
        }
        self.held.weight(&X::navigation(x), walks)
    }
}

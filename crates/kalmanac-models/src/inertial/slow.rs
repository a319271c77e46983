//! The Earth's turning, and biases that decay. Both are slow beside a sample.
//!
//! With `Ω` the Earth's rate and `τ` a time constant, the navigator follows
//!
//! ```text
//! Ṙ = R [ω]ₓ - [Ω]ₓ R        v̇ = R f + g - 2 Ω × v        ḃ = -b / τ
//! ```
//!
//! In a frame that starts at the body and does not turn, that is the step of a [`Held`] sample, but
//! for a gravity that turns. Its result is then turned back. See Brossard, Barrau, Chauchat and
//! Bonnabel, *Associating uncertainty to extended poses for on Lie group IMU preintegration with
//! rotating Earth*. A bias counts as its mean over the time, so a long step is cut into pieces.

use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::{U1, U15, Vector3};
use kalmanac_core::{Error, Float, Number, So3, Vector};
use kalmanac_math::kernel::{self, Shared, plain, transposed};
use kalmanac_math::pool::{tabulate, zeros};
use kalmanac_math::scalar::of_count;

use super::held::{Held, turn_rows};
use super::{ACCEL_BIAS, Navigation, P, Square, V};
use crate::arc::Arc;

/// In one piece, the Earth turns by at most this many radians, and a bias loses at most this share.
/// The noise and the effect of a bias are then right to about the same share.
const PER_PIECE: f64 = 0.01;

/// This bounds the time of a step. By its end, nothing is left of a bias.
const MOST_PIECES: usize = 4096;

/// The slow effects in a step: the Earth's rotation and the decay of the biases.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slow {
    /// `Ω`, in the world's frame.
    pub earth_rate: Vector3<f64>,
    /// The time constants of the two biases, if they decay.
    pub time_constants: [Option<f64>; 2],
    /// How many pieces the step is cut into.
    pub pieces: usize,
}

/// `(1 - exp(-x)) / x`, for an `x` of up to twice [`PER_PIECE`]: the mean of a decay.
#[inline(never)]
fn mean_left<S: Number>(x: S) -> S {
    (2..=8).rev().fold(S::one(), |sum, k| S::one() - x * sum / of_count(k))
}

impl Slow {
    pub const NONE: Self =
        Self { earth_rate: Vector3::new(0.0, 0.0, 0.0), time_constants: [None; 2], pieces: 1 };

    /// How many time constants of each bias pass in `dt`.
    fn decays<S: Number>(&self, dt: S) -> [S; 2] {
        self.time_constants.map(|time| time.map_or(S::zero(), |time| dt / S::of(time)))
    }

    /// The number of pieces in a step of `dt`, and the share of each bias's noise that is left at
    /// the end of the piece in which it enters.
    #[inline(never)]
    pub fn cut<T: Float>(&self, dt: f64) -> Result<(usize, [T; 2]), Error> {
        let (decays, turn) =
            (self.decays(T::of(dt)), self.earth_rate.map(T::of).norm() * T::of(dt));
        let needed = turn.max(decays[0]).max(decays[1]) / T::of(PER_PIECE);
        let requirement = "at most 40 time constants of a bias, and six days on a turning Earth";
        check::range("the time step", dt, needed <= of_count(MOST_PIECES), requirement)?;
        let pieces = kernel::rolled(1..MOST_PIECES)
            .find(|&count| needed <= of_count(count))
            .unwrap_or(MOST_PIECES);
        Ok((pieces, decays.map(|decay| mean_left((decay + decay) / of_count(pieces)))))
    }

    /// The state after the step.
    #[inline(never)]
    pub fn after<S: Number>(&self, held: &Held, x: &Navigation<S>) -> Navigation<S> {
        (0..self.pieces).fold(*x, |x, _| Piece::new(self, held).after(&x))
    }

    /// The Jacobian of the step.
    #[inline(never)]
    pub fn jacobian<T: Float>(&self, held: &Held, x: &Navigation<T>) -> Square<T> {
        let (piece, mut x) = (Piece::new(self, held), *x);
        let mut jacobian = piece.jacobian(&x);
        for _ in 1..self.pieces {
            x = piece.after(&x);
            jacobian = kernel::product(Shared, &piece.jacobian(&x), plain(&jacobian));
        }
        jacobian
    }

    /// The noise that the step gains: `Q ← Φ Q Φᵀ + Q_piece`.
    #[inline(never)]
    pub fn gained<T: Float>(
        &self,
        held: &Held,
        x: &Navigation<T>,
        walks: &Vector<T, U15>,
    ) -> Square<T> {
        let (piece, mut x, mut noise) = (Piece::new(self, held), *x, zeros(U15, U15));
        let walks = tabulate(U15, U1, |i, _| walks[i] * piece.share);
        for _ in 0..self.pieces {
            let own = held.gained(&piece.averaged(&x), &walks, piece.share);
            let carry = piece.jacobian(&x);
            let carried = kernel::product(Shared, &carry, plain(&noise));
            noise = kernel::add_symmetric(Shared, Some(&own.0), &carried, transposed(&carry));
            x = piece.after(&x);
        }
        noise
    }
}

/// One piece of a step.
struct Piece<'a, S: Number> {
    held: &'a Held,
    /// Its share of the step, and its length.
    share: S,
    dt: S,
    earth_rate: Vector3<S>,
    /// The share of each bias that is left on average, and at the end.
    means: [S; 2],
    kept: [S; 2],
}

impl<'a, S: Number> Piece<'a, S> {
    #[inline(never)]
    fn new(slow: &Slow, held: &'a Held) -> Self {
        let share = of_count::<S>(slow.pieces).recip();
        let dt = S::of(held.dt) * share;
        let decays = slow.decays(dt);
        let means = decays.map(mean_left);
        let kept = [0, 1].map(|k| S::one() - decays[k] * means[k]);
        Self { held, share, dt, earth_rate: slow.earth_rate.map(S::of), means, kept }
    }

    /// The state at the origin, with the mean of each bias.
    fn averaged(&self, x: &Navigation<S>) -> Navigation<S> {
        let (accel_bias, gyro_bias) = (x.accel_bias * self.means[0], x.gyro_bias * self.means[1]);
        Navigation { position: Vector3::zeros(), accel_bias, gyro_bias, ..*x }
    }

    #[inline(never)]
    fn after(&self, x: &Navigation<S>) -> Navigation<S> {
        let (dt, y) = (self.dt, self.held.after(&self.averaged(x), self.share));
        let turn = self.earth_rate * dt;
        let (c, once) =
            (Arc::new(turn.norm_squared()).c, turn.cross(&self.held.gravity.map(S::of)));
        let (twice, back) = (turn.cross(&once), So3::exp(&-turn));
        let shift = back * (y.position + (once * c[3] + twice * c[4]) * (dt * dt));
        let velocity = back * (y.velocity + (once * c[2] + twice * c[3]) * dt);
        Navigation {
            position: x.position + shift,
            velocity: velocity - self.earth_rate.cross(&shift),
            attitude: back * y.attitude,
            accel_bias: x.accel_bias * self.kept[0],
            gyro_bias: x.gyro_bias * self.kept[1],
        }
    }
}

impl<T: Float> Piece<'_, T> {
    #[inline(never)]
    fn jacobian(&self, x: &Navigation<T>) -> Square<T> {
        let mut jacobian = self.held.jacobian(&self.averaged(x), self.share);
        let back = So3::exp(&(self.earth_rate * -self.dt)).to_rotation_matrix().into_inner();
        // The start of the position is neither turned back nor part of the shift.
        (P..V).for_each(|i| jacobian[(i, i)] = T::zero());
        turn_rows(&mut jacobian, &[P, V], &back);
        for j in kernel::rolled(V..15) {
            let coriolis = self.earth_rate.cross(&jacobian.fixed_view::<3, 1>(P, j));
            (0..3).for_each(|i| jacobian[(V + i, j)] -= coriolis[i]);
            if let Some(bias) = j.checked_sub(ACCEL_BIAS).map(|k| k / 3) {
                (0..ACCEL_BIAS).for_each(|i| jacobian[(i, j)] *= self.means[bias]);
                jacobian[(j, j)] = self.kept[bias];
            }
        }
        (P..V).for_each(|i| jacobian[(i, i)] = T::one());
        jacobian
    }
}

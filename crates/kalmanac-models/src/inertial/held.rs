//! One step of inertial navigation with a held sample: its mean, its Jacobian and its noise.
//!
//! With `f` the specific force, `φ = ω t` the turn, `K = [φ]ₓ` and the `cₖ` of an [`Arc`]:
//!
//! ```text
//! R ← R exp(φ)
//! v ← v + g t + t R Γ₁ f                    Γ₁ = I + c₂ K + c₃ K²
//! p ← p + v t + g t² / 2 + t² R Γ₂ f        Γ₂ = I / 2 + c₃ K + c₄ K²
//! ```

use kalmanac_core::nalgebra::{Const, Matrix3, U1, U3, U15, UnitQuaternion, Vector3};
use kalmanac_core::{Float, Number, So3, Vector};
use kalmanac_math::apart;
use kalmanac_math::kernel::{self, Shared, Unrolled, plain, transposed};
use kalmanac_math::pool::{diagonal, tabulate, zeros};

use super::{ACCEL_BIAS, GYRO_BIAS, ImuSample, Navigation, P, Square, TURN, V};
use crate::arc::Arc;

/// The largest correlation between the noises of the velocity, the attitude and the biases that a
/// step may ignore, by taking the nominal noise. That is then right to about this share in every
/// direction, and so is every covariance that follows from it. A step of one sample is usually well
/// below it, and so skips the noise integral.
const WEAK_COUPLING: f64 = 0.01;

/// A step of more seconds than this is no single sample, and always takes the integral. A fit then
/// has the derivative by a density, however small that is.
const LONGEST_SAMPLE: f64 = 0.125;

/// The nodes and weights of Gauss-Legendre quadrature on `[0, 1]`. With no turn the noise is the
/// integral of a polynomial of degree six, for which four nodes are exact.
const NODES: [(f64, f64); 4] = [
    (0.069_431_844_202_973_71, 0.173_927_422_568_726_93),
    (0.330_009_478_207_571_87, 0.326_072_577_431_273_07),
    (0.669_990_521_792_428_1, 0.326_072_577_431_273_07),
    (0.930_568_155_797_026_3, 0.173_927_422_568_726_93),
];

/// Up to a turn of this many radians, those four nodes still give seven digits.
const QUADRATURE_TURN: f64 = 0.0625;

/// A sample that is held for `dt`. Its matrices are in the errors of [`Navigation`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Held {
    pub dt: f64,
    pub sample: ImuSample,
    pub gravity: Vector3<f64>,
}

impl Held {
    /// `t`, `f` and `φ`, over a `share` of the step.
    #[inline(always)]
    fn over<S: Number>(&self, x: &Navigation<S>, share: S) -> (S, Vector3<S>, Vector3<S>) {
        let (dt, rate) = (S::of(self.dt) * share, self.sample.gyro().map(S::of) - x.gyro_bias);
        (dt, self.sample.accel().map(S::of) - x.accel_bias, rate * dt)
    }

    /// The state after a `share` of the step.
    #[inline]
    pub fn after<S: Number>(&self, x: &Navigation<S>, share: S) -> Navigation<S> {
        apart!({
            let (half, (dt, force, turn)) = (S::of(0.5), self.over(x, share));
            let (c, once) = (Arc::new(turn.norm_squared()).c, turn.cross(&force));
            let (twice, gravity) = (turn.cross(&once), self.gravity.map(S::of));
            let gain = x.attitude * (force + once * c[2] + twice * c[3]) + gravity;
            let shift = x.attitude * (force * half + once * c[3] + twice * c[4]) + gravity * half;
            let mut attitude = x.attitude * So3::exp(&turn);
            attitude.renormalize_fast();
            Navigation {
                position: x.position + (x.velocity + shift * dt) * dt,
                velocity: x.velocity + gain * dt,
                attitude,
                ..*x
            }
        })
    }

    /// The Jacobian over a `share` of the step.
    #[cfg_attr(target_os = "none", inline(never))]
    #[cfg_attr(not(any(target_os = "none", debug_assertions)), inline(always))]
    pub fn jacobian<T: Float>(&self, x: &Navigation<T>, share: T) -> Square<T> {
        let (dt, force, turn) = self.over(x, share);
        let Arc { c, derivatives, .. } = Arc::new(turn.norm_squared());
        let (k, once) = (turn.cross_matrix(), turn.cross(&force));
        // The product of the cross matrices of `a` and `b` is `b aᵀ - (a·b) I`.
        let twice = turn.cross(&once);
        let after_k = |b: &Vector3<T>| {
            let along = turn.dot(b);
            entries(|i, j| if i == j { b[i] * turn[j] - along } else { b[i] * turn[j] })
        };
        let k_squared = after_k(&turn);
        let series = |first: T, a: T, b: T| {
            entries(|i, j| {
                k[(i, j)] * a + k_squared[(i, j)] * b + if i == j { first } else { T::zero() }
            })
        };
        // The derivatives of `K f` and `K² f` by `φ`.
        let of_once = -force.cross_matrix();
        let of_twice = -after_k(&force) - once.cross_matrix();

        let mut jacobian = diagonal(Const::<15>, |_| T::one());
        let mut set = |row, column, block: Matrix3<T>| {
            jacobian.fixed_view_mut::<3, 3>(row, column).copy_from(&block);
        };
        let rotation = x.attitude.to_rotation_matrix().into_inner();
        for (row, i, first, time) in [(V, 0, T::one(), dt), (P, 1, T::of(0.5), dt * dt)] {
            let (a, b, against) = (c[i + 2], c[i + 3], rotation * -time);
            let pushed = force * first + once * a + twice * b;
            let by_angle = (once * derivatives[i] + twice * derivatives[i + 1]) * T::of(2.0);
            let by_rate = entries(|i, j| {
                (of_once[(i, j)] * a + of_twice[(i, j)] * b + by_angle[i] * turn[j]) * dt
            });
            set(row, TURN, times(&against, &pushed.cross_matrix()));
            set(row, ACCEL_BIAS, times(&against, &series(first, a, b)));
            set(row, GYRO_BIAS, times(&against, &by_rate));
        }
        set(P, V, Matrix3::from_diagonal_element(dt));
        set(TURN, TURN, series(T::one(), -c[1], c[2]));
        set(TURN, GYRO_BIAS, series(-dt, c[2] * dt, -c[3] * dt));
        jacobian
    }

    /// The Jacobian with the errors of the position and the velocity in the body's frame, which
    /// depends only on the biases.
    ///
    /// It is that of a body whose frame is the world's, with the new position and velocity turned
    /// into the frame that it then has.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn jacobian_in_the_body<T: Float>(&self, x: &Navigation<T>, share: T) -> Square<T> {
        let mut jacobian =
            self.jacobian(&Navigation { attitude: UnitQuaternion::identity(), ..*x }, share);
        let back = jacobian.fixed_view::<3, 3>(TURN, TURN).into_owned();
        turn_rows(&mut jacobian, &[P, V], &back);
        jacobian
    }

    /// The process noise over the share `whole` of the step. `walks` are the variances of the
    /// nominal noise over that time.
    ///
    /// In the body's frame the errors follow a linear equation with constant coefficients. So
    /// quadrature gives the noise of a short part, and `Q(2t) = Q(t) + Φ(t) Q(t) Φ(t)ᵀ` doubles it
    /// to the whole.
    #[inline(never)]
    pub fn gained<T: Float>(
        &self,
        x: &Navigation<T>,
        walks: &Vector<T, U15>,
        whole: T,
    ) -> Square<T> {
        let (turn, mut share) = (self.over(x, whole).2, T::one());
        while turn.norm().is_finite() && turn.norm() * share > T::of(QUADRATURE_TURN) {
            share *= T::of(0.5);
        }
        let mut noise = zeros(Const::<15>, Const::<15>);
        let over = |share: T| kernel::called(|| self.jacobian_in_the_body(x, share * whole));
        for (node, weight) in kernel::rolled(0..NODES.len()).map(|k| NODES[k]) {
            let (carry, weight) = (over(share * T::of(node)), share * T::of(weight));
            let entering = |j| if j < V { T::zero() } else { walks[j] * weight };
            let carried = kernel::scale_columns(Shared, &carry, entering);
            noise = kernel::add_symmetric(Shared, Some(&noise.0), &carried, transposed(&carry));
        }
        while share < T::one() {
            let carry = over(share);
            let carried = kernel::product(Shared, &carry, plain(&noise));
            noise = kernel::add_symmetric(Shared, Some(&noise.0), &carried, transposed(&carry));
            share += share;
        }
        let rotation = (x.attitude * So3::exp(&turn)).to_rotation_matrix().into_inner();
        turn_rows(&mut noise, &[P, V], &rotation);
        turn_columns(&mut noise, &[P, V], &rotation);
        kernel::mirror(&mut noise);
        noise
    }

    /// The weight of the integrated noise in a blend with the nominal noise, or `None` if the
    /// nominal noise will do.
    ///
    /// A walk of variance `a` drives one of variance `b`, with the gain `g` over the step. Their
    /// squared correlation is then about `g² a / 4b`. From [`WEAK_COUPLING`] the weight rises
    /// steadily to one, since a fit would stumble on a jump.
    #[inline(always)]
    pub fn weight<T: Float>(&self, x: &Navigation<T>, walks: &Vector<T, U15>) -> Option<T> {
        let dt = T::of(self.dt);
        if dt > T::of(LONGEST_SAMPLE) {
            return Some(T::one());
        }
        let by_tilt = self.over(x, T::one()).1.norm_squared() * walks[TURN];
        let couplings = [(by_tilt + walks[ACCEL_BIAS], walks[V]), (walks[GYRO_BIAS], walks[TURN])];
        let (scale, mut weight) = ((dt * T::of(0.5 / WEAK_COUPLING)).powi(2), T::zero());
        for (driving, own) in couplings {
            let excess = driving * scale - own;
            if excess > own {
                return Some(T::one());
            } else if excess > T::zero() {
                weight += excess / own;
            }
        }
        (weight > T::zero()).then_some(weight)
    }
}

/// Multiplies the three rows from each of `firsts` by `rotation`.
#[inline(always)]
pub fn turn_rows<T: Float>(matrix: &mut Square<T>, firsts: &[usize], rotation: &Matrix3<T>) {
    turn(matrix, firsts, rotation, [1, 15]);
}

/// Multiplies the three columns from each of `firsts` by its transpose, on the right.
#[inline(always)]
pub fn turn_columns<T: Float>(matrix: &mut Square<T>, firsts: &[usize], rotation: &Matrix3<T>) {
    turn(matrix, firsts, rotation, [15, 1]);
}

/// Turns triples whose entries are `along` apart, in lines that are `across` apart.
#[cfg_attr(target_os = "none", inline(never))]
#[cfg_attr(not(target_os = "none"), inline(always))]
fn turn<T: Float>(
    matrix: &mut Square<T>,
    firsts: &[usize],
    rotation: &Matrix3<T>,
    [along, across]: [usize; 2],
) {
    for line in kernel::rolled(0..15) {
        for &first in firsts {
            let at = |i: usize| (first + i) * along + line * across;
            let turned =
                kernel::product(Unrolled, rotation, plain(&tabulate(U3, U1, |i, _| matrix[at(i)])));
            (0..3).for_each(|i| matrix[at(i)] = turned[i]);
        }
    }
}

#[inline(always)]
fn times<T: Float>(a: &Matrix3<T>, b: &Matrix3<T>) -> Matrix3<T> {
    kernel::product(Unrolled, a, plain(b)).0
}

#[inline(always)]
fn entries<T: Float>(entry: impl Fn(usize, usize) -> T) -> Matrix3<T> {
    tabulate(U3, U3, entry).0
}

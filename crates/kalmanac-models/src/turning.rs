//! Motion models that follow arcs: the coordinated turn and the unicycle.

use kalmanac_core::backend::{Diffusion, NoiseParts, check};
use kalmanac_core::nalgebra::{self, Matrix4, U2, U3, U5, Vector2, Vector3, Vector5, matrix};
use kalmanac_core::{Differentiable, Error, Float, Motion, Noise, Parametric, Real, WithNoise};
use kalmanac_math::kernel;
use kalmanac_math::pool::{Pooled, Scratch, tabulate};

use crate::arc::Arc;
use crate::diffusion::{Carried, Flow, noise_of};
use crate::kinematic::integrators;
use crate::{check_step, wander};

/// The coordinated-turn model, with the state `[x, vx, y, vy, turn rate]`. The target moves at a
/// constant speed round a circle, or along a line at rate zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CoordinatedTurn<T: Float> {
    velocity_density: T,
    rate_density: T,
}

impl<T: Float> CoordinatedTurn<T> {
    /// A model in which each velocity, and the turn rate, gain these variances per unit of time.
    ///
    /// # Errors
    /// If one is negative or not finite.
    pub fn new(velocity_density: T, rate_density: T) -> Result<Self, Error> {
        check::non_negative("the noise density of the velocity", velocity_density)?;
        check::non_negative("the noise density of the turn rate", rate_density)?;
        Ok(Self { velocity_density, rate_density })
    }

    /// The motion over `dt`, which may be of any length. The arc is exact, and the noise of the
    /// rate reaches the velocity and the position within the step.
    ///
    /// That part of the noise depends on the state, so the motion's [`noise`](Motion::noise) is
    /// only that of a target at rest.
    ///
    /// # Errors
    /// If `dt` is negative or not finite.
    pub fn over(&self, dt: f64) -> Result<Motion<T, Turn>, Error> {
        let (straight, rate) =
            (integrators::<T, 4, 2>(self.velocity_density, dt)?.1, self.rate_density * T::of(dt));
        check::non_negative("the variance of the turn rate over this time step", rate)?;
        let extended = |block: Matrix4<T>, corner: T| {
            tabulate(U5, U5, |i, j| {
                if i.max(j) < 4 {
                    block[(i, j)]
                } else if i == j {
                    corner
                } else {
                    T::zero()
                }
            })
        };
        Ok(Motion::new(
            Turn { dt },
            Noise::nominal(
                extended(straight.covariance(), rate),
                extended(straight.factor(), kernel::root(rate)),
            ),
        ))
    }
}

/// The motion function of [`CoordinatedTurn`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Turn {
    dt: f64,
}

impl Differentiable for Turn {
    type Input = U5;
    type Output = U5;

    #[inline]
    fn eval<S: Real>(&self, x: &Vector5<S>) -> Vector5<S> {
        // The chord of the arc points halfway round the turn. `sinc` is smooth through rate zero.
        let half = x[4] * self.dt * 0.5;
        let ((sin, cos), chord) = (half.sin_cos(), half.sinc() * self.dt);
        let turn = |vx: S, vy: S| (cos * vx - sin * vy, sin * vx + cos * vy);
        let midway = turn(x[1], x[3]);
        let end = turn(midway.0, midway.1);
        Vector5::new(x[0] + chord * midway.0, end.0, x[2] + chord * midway.1, end.1, x[4])
    }

    #[inline(always)]
    fn diffusion<T: Float>(&self) -> Option<impl Diffusion<T, Self>> {
        Some(Carried(self))
    }
}

impl Flow<U5> for Turn {
    fn part(&self, share: f64) -> Self {
        Self { dt: self.dt * share }
    }

    /// Take vectors for complex numbers, and `u` for the velocity at the end. With the time `s`
    /// left, a kick to the velocity and one to the rate end as
    ///
    /// ```text
    /// δv = exp(i ω s)        δp = (exp(i ω s) - 1) / i ω
    /// δv = i u s             δp = u (i (1 - cos ω s) + ω s - sin ω s) / ω²
    /// ```
    ///
    /// Their products are integrated over `s` in closed form.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn gained<T: Float>(&self, x: &Vector5<T>, walks: &Vector5<T>) -> Scratch<T, U5, U5> {
        let (dt, half, own, rate) = (T::of(self.dt), T::of(0.5), walks[1], walks[4]);
        let angle = x[4] * dt;
        let arc @ Arc { c, .. } = Arc::new(angle * angle);
        // `u dt`, and that turned to the left.
        let (cos, sin) = (c[0] * dt, c[1] * angle * dt);
        let ahead = Vector2::new(cos * x[1] - sin * x[3], sin * x[1] + cos * x[3]);
        let left = Vector2::new(-ahead.y, ahead.x);
        let along = |forward: T, leftward: T| (ahead * forward + left * leftward) * rate * dt;

        let mixed = angle * c[3] * c[3] * half;
        let (by_ahead, by_left) =
            (along(arc.lag_squared, mixed) * dt, along(mixed, arc.versine_squared()) * dt);
        let (by_heading, heading) = (along(angle * (c[4] - c[5]), c[3] - c[4]), left * rate);
        let (position_rate, velocity_rate) = (along(angle * c[4], c[3]), heading * half);

        // Each takes two axes, and then what a kick to the velocity adds.
        let p = |i: usize, j: usize, own: T| by_ahead[i] * ahead[j] + by_left[i] * left[j] + own;
        let pv = |i: usize, j: usize, own: T| by_heading[i] * left[j] + own;
        let v = |i: usize, j: usize, own: T| heading[i] * left[j] * T::of(1.0 / 3.0) + own;
        let (zero, swept) = (T::zero(), own * dt);
        let (spread, with, across) =
            (swept * (dt * (c[3] + c[3])), swept * c[2], swept * (angle * c[3]));
        let (pxy, vxy) = (p(1, 0, zero), v(1, 0, zero));
        Pooled(matrix![
            p(0, 0, spread), pv(0, 0, with), pxy, pv(0, 1, across), position_rate.x;
            pv(0, 0, with), v(0, 0, own), pv(1, 0, -across), vxy, velocity_rate.x;
            pxy, pv(1, 0, -across), p(1, 1, spread), pv(1, 1, with), position_rate.y;
            pv(0, 1, across), vxy, pv(1, 1, with), v(1, 1, own), velocity_rate.y;
            position_rate.x, velocity_rate.x, position_rate.y, velocity_rate.y, rate
        ])
    }

    fn wander<T: Float>(&self, walks: &Vector5<T>) -> T {
        walks[4] * T::of(self.dt).powi(2) * T::of(1.0 / 3.0)
    }

    /// Kicks to the velocity are alike in every direction, so the wandering hardly changes them.
    #[inline(never)]
    fn curved<T: Float>(
        &self,
        x: &Vector5<T>,
        walks: &Vector5<T>,
    ) -> Option<(Scratch<T, U5>, Scratch<T, U5, U5>)> {
        let (drift, by_rate) = wander::moments(x, self.dt, walks[4])?;
        let by_velocity = self.gained(x, &walks.fixed_rows::<4>(0).into_owned().push(T::zero()));
        Some((Pooled(drift), Pooled(by_rate + by_velocity.0)))
    }
}

/// A wheeled robot with the state `[x, y, heading]`, driven by a measured speed and turn rate.
/// Declare component 2 of the belief an angle.
#[derive(Clone, Debug, PartialEq)]
pub struct Unicycle<T: Float> {
    density: Noise<T, U2>,
}

impl<T: Float> Unicycle<T> {
    /// A model in which the distance driven, and the heading, gain these variances per unit of
    /// time.
    ///
    /// # Errors
    /// If one is negative or not finite.
    pub fn new(distance_density: T, heading_density: T) -> Result<Self, Error> {
        Ok(Self { density: Noise::from_variances([distance_density, heading_density])? })
    }

    /// The motion over `dt`, which may be of any length, along the exact arc. The noise enters
    /// through the two inputs, all the way along it.
    ///
    /// # Errors
    /// If `dt` is negative, or an argument is not finite.
    pub fn over(
        &self,
        dt: f64,
        speed: f64,
        turn_rate: f64,
    ) -> Result<Motion<T, WithNoise<T, Drive>>, Error> {
        check_step(dt)?;
        crate::check_settings("the speed and turn rate", &[speed, turn_rate])?;
        let dt = T::of(dt);
        let (distance, turn) = (T::of(speed) * dt, T::of(turn_rate) * dt);
        let arc = Arc::new(turn * turn);
        let [ahead, left] = [arc.c[1], turn * arc.c[2]].map(|share| (distance * share).to_f64());
        let (drive, noise) = (
            Drive { ahead, left, turn: turn.to_f64() },
            noise_of(self.gained(dt, distance, turn, &arc))?,
        );
        Ok(Motion::new(drive.with_noise(noise), Noise::zero(U3)))
    }

    /// The covariance of [`Drive`]'s parameters. Where the robot has turned by `θ` and come to `p`,
    /// a slip moves it along `(cos θ, sin θ)`. A twist turns the rest of its path about `p`, which
    /// is a turn about the start and the shift `(p_y, -p_x)`.
    #[inline(always)]
    fn gained(&self, dt: T, distance: T, turn: T, arc: &Arc<T>) -> Scratch<T, U3, U3> {
        let (densities, c, half) = (self.density.variances(), arc.c, T::of(0.5));
        let (slip, twist) = (densities[0] * dt, densities[1] * dt);
        let (sines, versines) = (arc.sine_squared(), arc.versine_squared());
        let both =
            |by_slip: T, by_twist: T| slip * by_slip + twist * (distance * (distance * by_twist));
        let xx = both(half + half * c[0] * c[1], turn * turn * versines);
        let xy = both(half * turn * c[1] * c[1], -half * turn * c[2] * c[2]);
        let yy = both(turn * turn * sines, sines);
        let (x, y) = (twist * (distance * (turn * c[3])), twist * (-distance * c[2]));
        Pooled(matrix![xx, xy, x; xy, yy, y; x, y, twist])
    }
}

/// The function of [`Unicycle`]. Its parameters are the error of the whole arc, as a rigid motion
/// of the pose that it starts from: the distances ahead and to the left, and the turn.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Drive {
    ahead: f64,
    left: f64,
    turn: f64,
}

impl Parametric for Drive {
    type Input = U3;
    type Parameters = U3;
    type Output = U3;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn eval<S: Real>(&self, x: &Vector3<S>, error: &Vector3<S>) -> Vector3<S> {
        // The error is an arc too, whose chord points halfway round its turn.
        let half = error[2] * 0.5;
        let ((sin, cos), chord) = (half.sin_cos(), half.sinc());
        let ahead = chord * error[0] + cos * self.ahead - sin * self.left;
        let left = chord * error[1] + sin * self.ahead + cos * self.left;
        let (sin, cos) = (x[2] + half).sin_cos();
        Vector3::new(
            x[0] + (cos * ahead - sin * left),
            x[1] + (sin * ahead + cos * left),
            x[2] + (error[2] + self.turn),
        )
    }
}

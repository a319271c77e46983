//! The exact moments of a step along an arc whose rate of turn is a random walk.
//!
//! By the time `t` the heading is off by `θ(t)`, which is Gaussian. With `q` the density of the
//! walk and `s ≤ t`:
//!
//! ```text
//! k(s, t) = Cov(θ(s), θ(t)) = q s² (3t - s) / 6        E cos θ(t) = exp(-k(t, t) / 2) = c(t)
//!
//! Cov(cos θ(s), cos θ(t)) = c(s) c(t) (cosh k(s, t) - 1)
//! Cov(sin θ(s), sin θ(t)) = c(s) c(t) sinh k(s, t)
//! ```
//!
//! The position is a sum of short chords, each turned by the `θ` at its middle, and the velocity is
//! turned by the last. So their moments are sums of those above, and make a true covariance however
//! few the chords are.

use kalmanac_core::Float;
use kalmanac_core::nalgebra::{Matrix5, Vector5};
use kalmanac_math::scalar::{of_count, sin_cos};

use crate::arc::Arc;
use crate::tolerance::{RADIANS_PER_CHORD, WIDEST_CHORD};

/// With this many chords, a variance is right to about a thousandth.
const FEWEST_CHORDS: usize = 32;

/// This bounds the time, which grows as the square of their number.
const MOST_CHORDS: usize = 256;

/// What the walk adds to the mean and to the covariance of `x = [x, vx, y, vy, rate]` in the time
/// `dt`, over which the rate gains the variance `walk`. It is `None` if the arc turns so far that
/// the chords cannot follow it.
#[inline(never)]
pub(crate) fn moments<T: Float>(
    x: &Vector5<T>,
    dt: f64,
    walk: T,
) -> Option<(Vector5<T>, Matrix5<T>)> {
    let (dt, half, zero) = (T::of(dt), T::of(0.5), T::zero());
    if (x[4] * dt).abs() > T::of(MOST_CHORDS as f64 * WIDEST_CHORD) {
        return None;
    }
    let radians = (x[4] * dt).abs() + (walk / T::of(3.0)).sqrt() * dt;
    let is_enough =
        |&chords: &usize| of_count::<T>(chords + 1) * T::of(RADIANS_PER_CHORD) > radians;
    let chords = (FEWEST_CHORDS..MOST_CHORDS).find(is_enough).unwrap_or(MOST_CHORDS);
    let share = of_count::<T>(chords).recip();
    let length = dt * share * Arc::new((x[4] * dt * share * half).powi(2)).c[1];

    // Each term's time as a share of the step, and what multiplies its cosine and its sine.
    let term = |index: usize| {
        let time = ((of_count::<T>(index) + half) * share).min(T::one());
        let (sin, cos) = sin_cos(x[4] * dt * time);
        let (u, v) = (cos * x[1] - sin * x[3], sin * x[1] + cos * x[3]);
        let placed = |a: T, b: T| match index < chords {
            true => Vector5::new(a, zero, b, zero, zero) * length,
            false => Vector5::new(zero, a, zero, b, zero),
        };
        (time, placed(u, v), placed(-v, u))
    };
    let k = |s: T, t: T| walk * dt * dt * s * s * (T::of(3.0) * t - s) / T::of(6.0);

    let (mut drift, mut lower) = (Vector5::zeros(), Matrix5::zeros());
    lower[(4, 4)] = walk * half;
    for later in 0..=chords {
        let (t, ahead, left) = term(later);
        let shortening = (-k(t, t) * half).exp_m1();
        drift += ahead * shortening;
        let with_rate = (shortening + T::one()) * walk * dt * t * t * half;
        lower.column_mut(4).iter_mut().zip(&left).for_each(|(sum, &left)| *sum += left * with_rate);
        for earlier in 0..=later {
            let (s, ahead_before, left_before) = term(earlier);
            // The hyperbolic functions, arranged so that they neither cancel nor overflow.
            let common = (k(s, t) - (k(s, s) + k(t, t)) * half).exp() * half;
            let (common, fall) =
                (common * if earlier == later { half } else { T::one() }, (-k(s, t)).exp_m1());
            lower += ahead * ahead_before.transpose() * (common * fall * fall);
            lower -= left * left_before.transpose() * (common * fall * (fall + T::of(2.0)));
        }
    }
    Some((drift, lower + lower.transpose()))
}

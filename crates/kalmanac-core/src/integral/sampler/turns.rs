//! Unwraps an angle or rotation along a path, to find offsets of more than half a turn, which `⊖`
//! cannot give.

use core::f64::consts::E;

use kalmanac_math::kernel::{self, Shared, plain};
use kalmanac_math::pool::{Pooled, Scratch, tabulate, zeros};
use kalmanac_math::{Float, Number, Vector, apart};
use nalgebra::{RealField, U1};

use crate::check;
use crate::error::Error;
use crate::space::{Angles, Space, check_finite, is_vector, moved, origin_like, transport_back};
use crate::tolerance::{
    ALL_BUT_HALF_A_TURN, NEAR_A_WHOLE_TURN, ON_COURSE, ROUNDED_MISS, SHORTEST_STRIDE,
    STRAIGHT_PATH, WELL_WITHIN_HALF_A_TURN,
};

/// The most strides on one path.
const MAX_STRIDES: usize = 2000;

/// A space with its declared angles and one of its points, as something that may wrap round.
///
/// A step wraps if `(x ⊕ step) ⊖ x` does not give it back. That needs no list of a manifold's
/// parts, holds for a user's own space, and never involves a component that has units.
pub struct Turns<'a, T: Float, X: Space>(pub &'a Angles<X::Dim>, pub &'a X::Point<T>);

impl<T: Float, X: Space> Turns<'_, T, X> {
    /// Whether anything could wrap: nothing does in a vector with no angles.
    #[inline(always)]
    pub fn exist(&self) -> bool {
        !is_vector::<X>() || self.0.flags().is_some()
    }

    /// A component in which `step` goes further than this share of half a turn.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn beyond(&self, share: f64, step: &Vector<T, X::Dim>) -> Option<usize> {
        apart!({ self.first_beyond(share, step) })
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn first_beyond(&self, share: f64, step: &Vector<T, X::Dim>) -> Option<usize> {
        if is_vector::<X>() {
            let (flags, limit) = (self.0.flags()?, T::of(share) * T::pi());
            // `find` is not inlined here.
            for i in 0..step.nrows() {
                if flags[i] && step[i].abs() >= limit {
                    return Some(i);
                }
            }
            return None;
        }
        let lost = self.lost(share, step);
        lost.as_slice().iter().position(|&lost| lost > T::of(T::EPSILON).sqrt())
    }

    /// What wrapping takes from each component of `step / share`. That is always more than half of
    /// it, so anything less is rounding.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn lost(&self, share: f64, step: &Vector<T, X::Dim>) -> Scratch<T, X::Dim> {
        let size = step.shape_generic().0;
        let (origin, step) = (
            origin_like::<T, X>(self.1),
            tabulate(size, U1, |i, _| step[i] * T::of(share).recip()),
        );
        let back = self.0.minus::<T, X>(&moved::<T, X>(&origin, step.as_slice()), &origin);
        tabulate(size, U1, |i, _| {
            let lost = (back[i] - step[i]).abs();
            if lost + lost > step[i].abs() && lost.is_finite() { lost } else { T::zero() }
        })
    }

    /// The `v` with `centre ⊕ v = path(1)` that is reached without a break from `path(0) = centre`.
    ///
    /// This is predictor-corrector continuation: each stride is aimed along the last, and is
    /// shortened until it lands near there. The first is too short to hide a turn, and lengths
    /// change by irrational ratios, so that no steady rate lands whole turns off each time.
    ///
    /// # Errors
    /// [`Error::HalfTurn`] if the path jumps by half a turn, keeps jumping, or on a curved space
    /// bends near a whole turn, where `⊕` is singular.
    pub fn follow(
        &self,
        centre: &X::Point<T>,
        path: &dyn Fn(T) -> Result<Pooled<X::Point<T>>, Error>,
    ) -> Result<Scratch<T, X::Dim>, Error> {
        let size = X::dim(centre);
        let (mut reached, mut rate) = (zeros::<T, _, _>(size, U1), zeros::<T, _, _>(size, U1));
        let (mut t, mut stride, mut component) = (T::Bare::of(0.0), T::Bare::of(T::EPSILON), 0);
        for _ in 0..MAX_STRIDES {
            let next = (t + stride).min(T::Bare::of(1.0));
            let (y, length) = (path(T::from_bare(next))?, T::from_bare(next - t));
            check_finite::<T, X>("the model's output at a sample point", &y)?;
            let aim = tabulate(size, U1, |i, _| reached[i] + rate[i] * length);
            let miss = self.correction(centre, &aim, &y);
            let off_course = self.beyond(ON_COURSE, &miss);
            component = off_course.unwrap_or(component);
            if off_course.is_some() && stride > (t * SHORTEST_STRIDE + 1.0) * T::EPSILON {
                stride /= E * E;
                continue;
            }

            // What is still off course over no distance is a jump, and goes the short way.
            let straight = self.beyond(STRAIGHT_PATH, &miss).is_none();
            let singular =
                if X::FLAT || straight { None } else { self.beyond(NEAR_A_WHOLE_TURN, &aim) };
            if let Some(component) = self.beyond(ALL_BUT_HALF_A_TURN, &miss).or(singular) {
                return Err(Error::HalfTurn { component });
            }
            reached = tabulate(size, U1, |i, _| aim[i] + miss[i]);
            if next == 1.0 {
                return self.settled(centre, reached, &y);
            }
            if off_course.is_none() {
                rate = tabulate(size, U1, |i, _| rate[i] + miss[i] / length);
            }
            let longer = if straight { stride * (50.0 * E) } else { stride * E };
            (t, stride) = (next, longer.min(T::Bare::of(1.0 / E)));
        }
        Err(Error::HalfTurn { component })
    }

    /// Newton's step towards the `v` near `guess` with `centre ⊕ v = y`. It is exact on a flat
    /// space.
    fn correction(
        &self,
        centre: &X::Point<T>,
        guess: &Vector<T, X::Dim>,
        y: &X::Point<T>,
    ) -> Scratch<T, X::Dim> {
        let miss = self.0.minus::<T, X>(y, &moved::<T, X>(centre, guess.as_slice()));
        // At a whole turn the transport is singular, and would magnify mere rounding.
        if X::FLAT || self.beyond(ROUNDED_MISS * T::EPSILON, &miss).is_none() {
            return miss;
        }
        kernel::product(Shared, &transport_back::<T, X>(centre, guess.as_slice()), plain(&miss))
    }

    /// That `v` to full precision: `y ⊖ centre` itself, where nothing wraps.
    fn settled(
        &self,
        centre: &X::Point<T>,
        mut v: Scratch<T, X::Dim>,
        y: &X::Point<T>,
    ) -> Result<Scratch<T, X::Dim>, Error> {
        let mut offset = self.0.minus::<T, X>(y, centre);
        if self.beyond(WELL_WITHIN_HALF_A_TURN, &v).is_none() {
            return Ok(offset);
        }
        for _ in 0..if X::FLAT { 0 } else { 5 } {
            let miss = self.correction(centre, &v, y);
            if let Some(component) = self.beyond(ON_COURSE, &miss) {
                return Err(Error::HalfTurn { component });
            }
            v.iter_mut().zip(miss.iter()).for_each(|(v, miss)| *v += *miss);
        }
        check::finite("the model's output at a sample point", v.as_slice())?;
        // In a pose, a rotation that wraps takes the translation with it.
        let lost = self.lost(ALL_BUT_HALF_A_TURN, &v);
        let wraps_whole = !X::FLAT && lost.iter().any(|lost| *lost > T::zero());
        for i in (0..lost.nrows()).filter(|&i| wraps_whole || lost[i] > T::zero()) {
            offset[i] = v[i];
        }
        Ok(offset)
    }
}

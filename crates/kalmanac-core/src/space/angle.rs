//! Components that are angles.

pub use kalmanac_math::angle::wrap_angle;
use kalmanac_math::angle::{there_and_back, wrap_flagged};
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{Number, Size, apart};
use nalgebra::U1;

use crate::check;
use crate::error::Error;
use crate::space::{Space, difference, moved, origin_like};

/// Which components of a state or reading are angles, and arithmetic that respects them.
#[derive(Clone, Debug)]
pub struct Angles<N: Size>(Option<Scratch<bool, N>>);

impl<N: Size> PartialEq for Angles<N> {
    fn eq(&self, other: &Self) -> bool {
        self.components().eq(other.components())
    }
}

impl<N: Size> Angles<N> {
    /// No component is an angle.
    pub const NONE: Self = Self(None);

    /// Marks `component` of `dim` as an angle.
    pub fn insert(&mut self, dim: N, component: usize) -> Result<(), Error> {
        let requirement = "less than the number of components";
        check::range(
            "the index of the angle",
            component as f64,
            component < dim.value(),
            requirement,
        )?;
        self.0.get_or_insert_with(|| pool::filled(dim, U1, false))[component] = true;
        Ok(())
    }

    /// Requires that the angles were declared for `dim` components.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn check(&self, dim: N) -> Result<(), Error> {
        check::size(
            "the noise of a sensor with angles",
            self.0.as_ref().map_or(dim.value(), |flags| flags.nrows()),
            dim.value(),
        )
    }

    /// Whether each component is marked, unless none is.
    #[inline(always)]
    pub fn flags(&self) -> Option<&[bool]> {
        self.0.as_ref().map(|flags| flags.as_slice())
    }

    /// Whether `component` is marked.
    #[inline]
    pub fn is_marked(&self, component: usize) -> bool {
        self.flags().is_some_and(|flags| flags[component])
    }

    /// Marks each of `dim` components for which `is_angle` holds.
    pub fn of(dim: N, is_angle: impl Fn(usize) -> bool) -> Self {
        let mut angles = Self::NONE;
        for i in (0..dim.value()).filter(|&i| is_angle(i)) {
            angles.0.get_or_insert_with(|| pool::filled(dim, U1, false))[i] = true;
        }
        angles
    }

    /// The marked components, in order.
    pub fn components(&self) -> impl Iterator<Item = usize> {
        let flags = self.0.as_ref().map_or(&[][..], |flags| flags.as_slice());
        (0..flags.len()).filter(|&i| flags[i])
    }

    /// Wraps the marked components of a difference.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn wrap<T: Number>(&self, step: &mut [T]) {
        if let Some(flags) = self.flags() {
            wrap_flagged(step, flags);
        }
    }

    /// `to ⊖ from`, the short way round.
    #[inline(always)]
    pub fn minus<T: Number, X: Space<Dim = N>>(
        &self,
        to: &X::Point<T>,
        from: &X::Point<T>,
    ) -> Scratch<T, N> {
        let mut step = difference::<T, X>(to, from);
        self.wrap(step.as_mut_slice());
        step
    }

    /// `point ⊕ step`, with its angles in `[-π, π)`.
    #[inline(always)]
    pub fn plus<T: Number, X: Space<Dim = N>>(
        &self,
        point: &X::Point<T>,
        step: &[T],
    ) -> Pooled<X::Point<T>> {
        let mut point = moved::<T, X>(point, step);
        self.normalize::<T, X>(&mut point.0);
        point
    }

    /// Which components go round: the declared angles, and those of rotations.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn turning<T: Number, X: Space<Dim = N>>(
        &self,
        point: &X::Point<T>,
    ) -> Scratch<bool, N> {
        let dim = X::dim(point);
        let mut turning = pool::filled(dim, U1, false);
        // A step of more than a turn comes back shorter on exactly those.
        let (origin, step) = (origin_like::<T, X>(point), pool::filled(dim, U1, T::of(7.0)));
        let travelled = self.minus::<T, X>(&moved::<T, X>(&origin, step.as_slice()), &origin);
        for i in (0..dim.value()).filter(|&i| travelled[i] < T::of(6.0)) {
            // In a pose, a rotation that wraps takes the translation with it.
            turning[i] = X::FLAT || self.is_marked(i) || super::goes_round::<T, X>(point, i);
        }
        turning
    }

    /// Brings the angles of `point` into `[-π, π)`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn normalize<T: Number, X: Space<Dim = N>>(&self, point: &mut X::Point<T>) {
        if let Some(flags) = self.flags() {
            apart!({ Self::normalize_marked::<T, X>(flags, point) });
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn normalize_marked<T: Number, X: Space<Dim = N>>(flags: &[bool], point: &mut X::Point<T>) {
        // Going to zero and then to the wrapped value is exact, however many turns there were.
        let origin = origin_like::<T, X>(point);
        let mut away = difference::<T, X>(&origin.0, point);
        let mut back = pool::zeros(X::dim(point), U1);
        there_and_back(away.as_mut_slice(), back.as_mut_slice(), flags);
        X::plus(point, away.as_slice());
        X::plus(point, back.as_slice());
    }
}

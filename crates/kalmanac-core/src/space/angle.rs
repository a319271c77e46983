//! Components that are angles.

use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{Number, Size, kernel};
use nalgebra::U1;

use crate::check;
use crate::error::Error;
use crate::space::{Space, difference, moved};

/// The equivalent angle in `[-π, π)`. An angle already there is returned exactly.
///
/// It works inside models too, where it leaves derivatives as they are.
///
/// ```
/// # use kalmanac_core::wrap_angle;
/// assert!((wrap_angle(7.0) - (7.0 - std::f64::consts::TAU)).abs() < 1e-15);
/// ```
#[inline]
pub fn wrap_angle<S: Number>(angle: S) -> S {
    if -S::pi() <= angle && angle < S::pi() {
        return angle;
    }
    wrap_far(angle)
}

/// Takes off whole turns by long division in base two. Each subtraction is exact, as `%` would be,
/// but that costs a small processor a kilobyte.
#[cold]
#[inline(never)]
fn wrap_far<S: Number>(angle: S) -> S {
    let (mut rest, mut turns) = (angle, S::two_pi().copysign(angle));
    while turns.abs() < angle.abs() * S::of(0.5) {
        turns += turns;
    }
    while turns.abs() >= S::two_pi() && turns.is_finite() {
        if rest.abs() >= turns.abs() {
            rest -= turns;
        }
        turns *= S::of(0.5);
    }
    if rest >= S::pi() || rest < -S::pi() {
        rest -= S::two_pi().copysign(rest);
    }
    // An infinite angle has no equivalent.
    rest + (turns - turns)
}

/// Wraps those of the `values` that are flagged.
#[cfg_attr(target_os = "none", inline(never))]
#[cfg_attr(not(any(target_os = "none", debug_assertions)), inline(always))]
fn wrap_marked<S: Number>(values: &mut [S], flags: &[bool]) {
    for i in kernel::rolled(0..values.len().min(flags.len())) {
        if flags[i] {
            values[i] = wrap_angle(values[i]);
        }
    }
}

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
            wrap_marked(step, flags);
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
    pub(crate) fn turning<T: Number, X: Space<Dim = N>>(&self, dim: N) -> Scratch<bool, N> {
        let mut turning = pool::filled(dim, U1, false);
        // A step of more than a turn comes back shorter on exactly those.
        let (origin, step) = (Pooled(X::origin::<T>(dim)), pool::filled(dim, U1, T::of(7.0)));
        let travelled = self.minus::<T, X>(&moved::<T, X>(&origin, step.as_slice()), &origin);
        for i in (0..dim.value()).filter(|&i| travelled[i] < T::of(6.0)) {
            // In a pose, a rotation that wraps takes the translation with it.
            turning[i] = X::FLAT || self.is_marked(i) || super::goes_round::<T, X>(dim, i);
        }
        turning
    }

    /// Brings the angles of `point` into `[-π, π)`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn normalize<T: Number, X: Space<Dim = N>>(&self, point: &mut X::Point<T>) {
        if let Some(flags) = self.flags() {
            Self::normalize_marked::<T, X>(flags, point);
        }
    }

    #[cfg_attr(target_os = "none", inline(never))]
    #[cfg_attr(not(any(target_os = "none", debug_assertions)), inline(always))]
    fn normalize_marked<T: Number, X: Space<Dim = N>>(flags: &[bool], point: &mut X::Point<T>) {
        // Going to zero and then to the wrapped value is exact, however many turns there were.
        let origin = Pooled(X::origin(X::dim(point)));
        let mut away = difference::<T, X>(&origin.0, point);
        let mut back = pool::zeros(X::dim(point), U1);
        for i in kernel::rolled(0..away.nrows()) {
            if flags[i] {
                back[i] = wrap_angle(-away[i]);
            } else {
                away[i] = T::zero();
            }
        }
        X::plus(point, away.as_slice());
        X::plus(point, back.as_slice());
    }
}

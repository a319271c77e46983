//! Keeping sample points from wrapping round an angle or a rotation.
//!
//! The offset of an angular output is known only up to whole turns, so a small offset does not
//! prove that it has not wrapped. Close to the mean nothing wraps, so one extra evaluation there,
//! the *probe*, shows whether a rule's linear fit matches the model. Only if it does not are the
//! points unwrapped along their paths, or moved nearer to the mean.

use kalmanac_math::kernel;
use kalmanac_math::pool::{Scratch, tabulate, zeros};
use kalmanac_math::scalar::of_count;
use kalmanac_math::tolerance::negligible;
use kalmanac_math::{Float, Size, Vector};
use nalgebra::{Dim, U1};

use super::Sampler;
use super::turns::Turns;
use crate::error::Error;
use crate::integral::{Context, Prior};
use crate::model::Function;
use crate::space::DimOf;
use crate::tolerance::{DRAWN_IN, ON_LINE, PROBE, STRAIGHT_MODEL};

/// A summary of a rule's sigma points, for detecting that an angle in the output has wrapped.
/// [`Sampler::output_may_wrap`] compares it with a *probe*, one point so close to the mean that
/// nothing wraps there.
#[derive(Debug)]
pub struct Watch<T: Float, M: Size> {
    reach: T,
    /// The value of the rule's linear fit at the probe.
    line: Scratch<T, M>,
    /// The largest offsets.
    widest: Scratch<T, M>,
}

impl<T: Float, M: Size> Watch<T, M> {
    /// The standard normal coordinate of the probe along `axis`. Golden-ratio steps make the
    /// coordinates all differ, so that turns hidden along two axes do not cancel.
    #[inline(always)]
    pub fn probe(&self, axis: usize) -> T {
        let phase = of_count::<T>((axis as u32).wrapping_mul(0x9E37_79B9) as usize);
        self.reach * (T::of(PROBE) - phase * T::of(PROBE / 2.0 / u32::MAX as f64))
    }

    /// Records the output offset at a point `z`, whose `leverage` is its weight times `zᵀ probe`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn note(&mut self, offset: &Vector<T, M>, leverage: T) {
        for i in 0..offset.nrows() {
            self.line[i] += offset[i] * leverage;
            self.widest[i] = larger(self.widest[i], offset[i].abs());
        }
    }

    /// Records the pair of points on an axis, along which the output offset is `slope z + bend z²`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn note_axis(&mut self, axis: usize, slope_and_bend: impl Fn(usize) -> (T, T)) {
        let (probe, reach) = (self.probe(axis), self.reach);
        for i in 0..self.line.nrows() {
            let (slope, bend) = slope_and_bend(i);
            self.line[i] += slope * probe;
            self.widest[i] = larger(self.widest[i], (slope.abs() + bend.abs() * reach) * reach);
        }
    }
}

/// The larger of two numbers. It is cheaper than `max`, which must handle NaN.
#[inline(always)]
fn larger<T: Float>(a: T, b: T) -> T {
    if a > b { a } else { b }
}

/// For a rule to find out that its points may have wrapped, and what to take in their place.
impl<T: Float, G: Function<T>, C: Context> Sampler<'_, T, G, C> {
    /// Whether a point `reach` along some standard normal axis may move an angle of the state by
    /// half a turn or more.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn input_may_wrap(&self, reach: T) -> bool {
        let (turns, n) = (self.input_turns(), self.sizes().0);
        if !turns.exist() {
            return false;
        }
        let mut furthest = zeros::<T, _, _>(n, U1);
        for j in 0..n.value() {
            for i in 0..n.value() {
                furthest[i] = larger(furthest[i], self.factor[(i, j)].abs());
            }
        }
        turns
            .beyond(1.0, &kernel::scale_columns(kernel::Unrolled, &furthest, |_| reach).0)
            .is_some()
    }

    /// Starts a [`Watch`] for points that go as far as `reach` on each axis. It is `None` if the
    /// output has nothing that can wrap.
    #[inline(always)]
    pub fn watch(&self, reach: T) -> Option<Watch<T, DimOf<G::Output>>> {
        let m = self.sizes().1;
        let turns = self.output_turns().exist();
        turns.then(|| Watch { reach, line: zeros(m, U1), widest: zeros(m, U1) })
    }

    /// Whether an output offset that `watch` has recorded may be wrong by whole turns.
    #[inline(always)]
    pub fn output_may_wrap(&self, watch: &Watch<T, DimOf<G::Output>>) -> bool {
        let (input, n) = (self.input(|j| watch.probe(j)), self.sizes().0.value());
        let Ok(near) = self.offset(&input, |i| watch.probe(n + i)) else { return true };
        !self.agrees(&near, &watch.line, &watch.widest)
    }

    /// The output offsets at `z` and `-z`, safe from wrapping.
    ///
    /// If the state or the output goes half a turn on the way, the offsets are extrapolated along
    /// the parabola through the mean and two nearer points, as with a smaller `alpha` in the scaled
    /// unscented transform (Julier, 2002).
    ///
    /// # Errors
    /// As [`Sampler::sample`], if no points are near enough.
    pub fn drawn_in(
        &self,
        z: &dyn Fn(usize) -> T,
    ) -> Result<[Scratch<T, DimOf<G::Output>>; 2], Error> {
        let ((n, m), input) = (self.sizes(), self.input(z));
        let pair = |t: T| Ok([self.followed(&input, z, t)?, self.followed(&input, z, -t)?]);
        let state_within = |share: f64, t: T| {
            self.input_turns().beyond(share, &tabulate(n, U1, |i, _| input[i] * t)).is_none()
        };
        let within = |share: f64, pair: [Scratch<T, DimOf<G::Output>>; 2]| match pair
            .iter()
            .find_map(|offset| self.output_turns().beyond(share, offset))
        {
            Some(component) => Err(Error::HalfTurn { component }),
            None => Ok(pair),
        };

        let far = pair(T::one());
        let mut t = T::one();
        match far.clone().and_then(|far| within(1.0, far)) {
            Ok(far) if state_within(1.0, t) && state_within(1.0, -t) => return Ok(far),
            Ok(_) | Err(Error::HalfTurn { .. }) => t *= T::of(0.5),
            Err(error) => return Err(error),
        }
        while !state_within(DRAWN_IN, t) {
            t *= T::of(0.5);
        }
        let [ahead, behind] = loop {
            match pair(t).and_then(|near| within(DRAWN_IN, near)) {
                Err(Error::HalfTurn { .. }) if t > T::of(T::EPSILON) => t *= T::of(0.5),
                near => break near?,
            }
        };

        // The parabola magnifies rounding, so a component that is straight keeps its far values.
        let magnitudes = self.magnitudes();
        let straight = |i: usize, near: T, far: T| {
            (far * t - near).abs()
                <= near.abs() * T::of(STRAIGHT_MODEL) + magnitudes[i] * negligible(4)
        };
        Ok([0, 1].map(|side| {
            tabulate(m, U1, |i, _| match &far {
                Ok(far)
                    if straight(i, ahead[i], far[0][i]) && straight(i, behind[i], far[1][i]) =>
                {
                    far[side][i]
                }
                _ => {
                    let (slope, bend) = (ahead[i] - behind[i], (ahead[i] + behind[i]) / t);
                    (if side == 0 { bend + slope } else { bend - slope }) / (t + t)
                }
            })
        }))
    }
}

impl<T: Float, G: Function<T>, C: Context> Sampler<'_, T, G, C> {
    /// The output offset at `end z`, with any whole turns that it made. `input` is `L z`.
    pub(super) fn followed(
        &self,
        input: &Vector<T, DimOf<G::Input>>,
        z: &dyn Fn(usize) -> T,
        end: T,
    ) -> Result<Scratch<T, DimOf<G::Output>>, Error> {
        let ((n, m), turns) = (self.sizes(), self.output_turns());
        let state = |t: T| tabulate(n, U1, |i, _| input[i] * end * t);
        let noise = |t: T| move |i: usize| z(n.value() + i) * end * t;
        let far = self.offset(&state(T::one()), noise(T::one()))?;
        if !turns.exist() {
            return Ok(far);
        }
        let near = self.offset(&state(T::of(PROBE)), noise(T::of(PROBE)))?;
        if self.agrees(&near, &tabulate(m, U1, |i, _| far[i] * T::of(PROBE)), &far) {
            return Ok(far);
        }
        turns.follow(&self.centre, &|t| self.value(&state(t), noise(t)))
    }

    /// Whether the offset `near` the mean is on a line whose points stay within a quarter turn.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn agrees(
        &self,
        near: &Vector<T, DimOf<G::Output>>,
        line: &Vector<T, DimOf<G::Output>>,
        widest: &Vector<T, DimOf<G::Output>>,
    ) -> bool {
        let strain = tabulate(self.sizes().1, U1, |i, _| {
            larger((near[i] - line[i]).abs() * T::of(0.5 / ON_LINE), widest[i].abs())
        });
        self.output_turns().beyond(0.5, &strain).is_none()
    }

    #[inline(always)]
    fn input_turns(&self) -> Turns<'_, T, G::Input> {
        Turns(self.integrand.belief.angles(), self.integrand.belief.mean())
    }

    #[inline(always)]
    pub(super) fn output_turns(&self) -> Turns<'_, T, G::Output> {
        Turns(&self.integrand.angles, &self.centre.0)
    }
}

//! The mean of weighted points, on angles and manifolds.
//!
//! It is Fréchet's: the centre `c` with the least `Σ w |x ⊖ c|²`. The step `c ← c ⊕ Σ w (x ⊖ c)`
//! never raises that sum, and stops at a local minimum. Points that are spread widely round a
//! circle have several, so other centres are then tried, evenly spaced round each circle. The best
//! of those is within `(π / 16)²` of the least sum there, so only a near tie can go the wrong way.

use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{Number, Size};
use nalgebra::U1;

use crate::space::{Angles, Space};
use crate::tolerance::SETTLED_MEAN;

/// How many centres are tried round a circle.
const TRIALS: u32 = 16;

/// Enough steps for all but points so nearly uniform that they have no mean to speak of.
const MOST_STEPS: usize = 200;

impl<N: Size> Angles<N> {
    /// The mean of points whose weights sum to one, found from a `start` among them.
    pub fn mean<'a, T: Number, X: Space<Dim = N>>(
        &self,
        start: &X::Point<T>,
        points: impl Iterator<Item = (T, &'a X::Point<T>)> + Clone,
    ) -> Pooled<X::Point<T>> {
        let size = X::dim(start);
        let turning = self.turning::<T, X>(start);
        let step = |centre: &X::Point<T>| self.step::<T, X>(centre, &turning, points.clone());
        if X::FLAT && !turning.as_slice().contains(&true) {
            return step(start).centre;
        }

        let mut best = settle(step(start), step);
        if is_narrow(best.farthest, best.scatter) {
            return best.centre;
        }
        // A rotation has up to three components, which wrap together.
        let (Spread { scatter, farthest, .. }, n) =
            (self.spread::<T, X>(&best.centre, points.clone()), size.value());
        let is_wide = |&axis: &usize| {
            let reach = if X::FLAT { 0 } else { 2 };
            let around = |values: &Scratch<T, N>| {
                let axes = axis.saturating_sub(reach)..n.min(axis + reach + 1);
                axes.filter(|&i| turning[i]).fold(T::zero(), |sum, i| sum + values[i])
            };
            turning[axis] && !is_narrow(around(&farthest), around(&scatter))
        };
        let wide = (0..n).filter(is_wide);
        let turned = |from: &X::Point<T>, axes: &mut dyn Iterator<Item = usize>, trial: u32| {
            let mut turn = pool::zeros(size, U1);
            let angle = T::two_pi() * T::of(f64::from(trial) / f64::from(TRIALS));
            axes.for_each(|axis| turn[axis] = angle);
            (self.plus::<T, X>(from, turn.as_slice()), angle)
        };
        // Rounding does not get to break a tie.
        let margin = T::one() - T::default_epsilon().sqrt();

        if X::FLAT && wide.clone().next().is_some() {
            // Each angle has a mean of its own, so all are tried at once.
            let (mut least, mut turn) = (scatter.clone(), pool::zeros(size, U1));
            for trial in 1..TRIALS {
                let (centre, angle) = turned(&best.centre, &mut wide.clone(), trial);
                let tried = self.spread::<T, X>(&centre, points.clone());
                for axis in wide.clone() {
                    if tried.scatter[axis] < least[axis] * margin {
                        (least[axis], turn[axis]) =
                            (tried.scatter[axis], angle + tried.shift[axis]);
                    }
                }
            }
            return settle(step(&self.plus::<T, X>(&best.centre, turn.as_slice())), step).centre;
        }
        for axis in wide {
            let from = best.centre.clone();
            for trial in 1..TRIALS {
                let tried = step(&turned(&from, &mut core::iter::once(axis), trial).0);
                if tried.scatter < best.scatter * margin {
                    best = tried;
                }
            }
            best = settle(best, step);
        }
        best.centre
    }

    /// How the points lie about `centre`, in each component.
    fn spread<'a, T: Number, X: Space<Dim = N>>(
        &self,
        centre: &X::Point<T>,
        points: impl Iterator<Item = (T, &'a X::Point<T>)>,
    ) -> Spread<T, N> {
        let [mut shift, mut scatter, mut farthest] =
            core::array::from_fn(|_| pool::zeros::<T, _, _>(X::dim(centre), U1));
        for (weight, point) in points {
            for (i, &offset) in self.minus::<T, X>(point, centre).as_slice().iter().enumerate() {
                shift[i] += weight * offset;
                scatter[i] += weight * offset * offset;
                farthest[i] = farthest[i].max(offset * offset);
            }
        }
        scatter.iter_mut().zip(shift.iter()).for_each(|(sum, &shift)| *sum -= shift * shift);
        Spread { shift, scatter, farthest }
    }

    /// One step towards the mean, which among vectors is exact.
    #[inline]
    fn step<'a, T: Number, X: Space<Dim = N>>(
        &self,
        centre: &X::Point<T>,
        turning: &Scratch<bool, N>,
        points: impl Iterator<Item = (T, &'a X::Point<T>)>,
    ) -> Step<T, X> {
        let squared = |offset: &[T]| {
            let angles = offset.iter().zip(turning.as_slice()).filter(|(_, turns)| **turns);
            angles.fold(T::zero(), |sum, (&angle, _)| sum + angle * angle)
        };
        let mut shift = pool::zeros::<T, _, _>(X::dim(centre), U1);
        let (mut squares, mut farthest) = (T::zero(), T::zero());
        for (weight, point) in points {
            let offset = self.minus::<T, X>(point, centre);
            for (sum, &offset) in shift.as_mut_slice().iter_mut().zip(offset.as_slice()) {
                *sum += weight * offset;
            }
            let distance = squared(offset.as_slice());
            (squares, farthest) = (squares + weight * distance, farthest.max(distance));
        }
        let length = squared(shift.as_slice());
        let centre = self.plus::<T, X>(centre, shift.as_slice());
        let stride = shift.iter().fold(T::zero(), |sum, &entry| sum + entry.abs());
        Step { centre, stride, length, scatter: squares - length, farthest }
    }
}

/// Whether no other centre can be better, given the squares of the points' `farthest` offset and of
/// their deviation. A better centre would lie within twice the deviation, and would need some point
/// to wrap round the other way.
fn is_narrow<T: Number>(farthest: T, scatter: T) -> bool {
    farthest.sqrt() + scatter.max(T::zero()).sqrt() * T::of(2.0) < T::pi()
}

/// The mean offset of each component, its variance, and its largest square.
struct Spread<T: Number, N: Size> {
    shift: Scratch<T, N>,
    scatter: Scratch<T, N>,
    farthest: Scratch<T, N>,
}

/// Where a step led. The last three are squares of angles, so they have no units.
struct Step<T: Number, X: Space> {
    centre: Pooled<X::Point<T>>,
    /// The size of the step in every component, which is only ever compared with that of another.
    stride: T,
    /// The squared angle of the step.
    length: T,
    /// At least `Σ w |x ⊖ centre|²`, and equal to it once the steps have stopped.
    scatter: T,
    /// The offset of the farthest point from where the step began.
    farthest: T,
}

/// Steps on until that gains nothing but rounding.
fn settle<T: Number, X: Space>(
    mut last: Step<T, X>,
    step: impl Fn(&X::Point<T>) -> Step<T, X>,
) -> Step<T, X> {
    let rounding = (T::default_epsilon() * T::of(SETTLED_MEAN)).powi(2);
    for _ in 2..=MOST_STEPS {
        let next = step(&last.centre);
        let turns =
            next.length > rounding && (next.length < last.length || next.scatter < last.scatter);
        // A space may be curved where it does not turn, as in the position of a pose.
        let slides = !X::FLAT && next.stride < last.stride;
        last = next;
        if !(turns || slides) {
            break;
        }
    }
    last
}

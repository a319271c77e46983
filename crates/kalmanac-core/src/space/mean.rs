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
        let turning = self.turning::<T, X>(size);
        let step = |centre: &X::Point<T>| self.step::<T, X>(centre, &turning, points.clone());
        if X::FLAT && !turning.as_slice().contains(&true) {
            return step(start).centre;
        }

        let mut best = settle(step(start), step);
        // A better centre would lie within twice the deviation, and put some point across the cut.
        if best.farthest.sqrt() + best.scatter.max(T::zero()).sqrt() * T::of(2.0) < T::pi() {
            return best.centre;
        }
        // Rounding does not get to break a tie.
        let margin = T::one() - T::default_epsilon().sqrt();
        for axis in (0..size.value()).filter(|&axis| turning[axis]) {
            let from = best.centre.clone();
            for trial in 1..TRIALS {
                let mut turn = pool::zeros(size, U1);
                turn[axis] = T::two_pi() * T::of(f64::from(trial) / f64::from(TRIALS));
                let tried = step(&self.plus::<T, X>(&from, turn.as_slice()));
                if tried.scatter < best.scatter * margin {
                    best = tried;
                }
            }
            best = settle(best, step);
        }
        best.centre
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

/// Where a step led. The last three are squares of angles, so they have no units.
struct Step<T: Number, X: Space> {
    centre: Pooled<X::Point<T>>,
    /// The size of the step in every component, which is only ever compared with that of another.
    stride: T,
    /// Of the step.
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

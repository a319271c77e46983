//! Inequality constraints on one component, by truncating the density. See Simon, *Optimal State
//! Estimation*, section 7.5.4.

use core::ops::{Bound, RangeBounds};

use kalmanac_math::kernel::{self, Mask};
use kalmanac_math::tolerance::{ACCUMULATED_ROUNDING, negligible};
use kalmanac_math::{Float, Vector, pool, truncated};
use nalgebra::{U1, Vector1};

use crate::belief::mixture::{log_sum, merge};
use crate::belief::{Belief, Form};
use crate::check;
use crate::error::Error;
use crate::integral::Joint;
use crate::model::Noise;
use crate::part::{Changeable, listed};
use crate::space::{Space, wrap_angle};
use crate::step::LinearReading;
use crate::tolerance::{FARTHEST_BOUND, STRAIGHT_COMPONENT, VANISHED_TAIL};

impl<T: Float, X: Space, F: Form> Belief<T, X, F> {
    /// Truncates the belief to `bounds` on one component, and replaces it by the Gaussian with the
    /// exact mean and covariance of what is left. The other components follow by their
    /// correlations.
    ///
    /// That Gaussian has tails outside the bounds again, so truncating it a second time would count
    /// the same information twice. For a bound that always holds, go on filtering the untruncated
    /// belief, and truncate a clone of it for each estimate. For several bounds use
    /// [`truncate_all`](Self::truncate_all).
    ///
    /// An angle needs both bounds, and they may lie either side of π, as `3.0..=3.3` does.
    /// Probability that wraps round the circle into the bounds is included.
    ///
    /// ```
    /// use kalmanac_core::prelude::*;
    ///
    /// let mut level = Gaussian::new(vector![0.0], matrix![1.0])?;
    /// level.truncate(0, 0.0..)?;
    /// assert_eq!(level.to_string(), "[0.798 ± 0.603]");
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    /// If there is no such component, it is part of a rotation in space, it is a position in a
    /// pose or a map, or the bounds are NaN or out of order; [`Error::Contradiction`] if it is
    /// certain to lie outside. The belief is then unchanged.
    pub fn truncate(&mut self, component: usize, bounds: impl RangeBounds<T>) -> Result<(), Error> {
        self.cut_to(component, bounds, true).map(drop)
    }

    /// [`truncate`](Self::truncate), which also returns what it did. An angle so uncertain that it
    /// is uniform round the circle is refused, unless the call `may_reset` it.
    pub(super) fn cut_to(
        &mut self,
        component: usize,
        bounds: impl RangeBounds<T>,
        may_reset: bool,
    ) -> Result<Cutting<T>, Error> {
        match self.planned(component, bounds)? {
            Some((cut, true)) if cut.deviation > T::of(VANISHED_TAIL) => {
                let reason = "an angle to truncate is so uncertain that its bounds start it afresh, \
                              which is a step of its own in a record; use `reset_states`";
                check::supported_at(component, may_reset, reason)?;
                self.start_afresh(&cut).map(|()| Cutting::Round)
            }
            Some((cut, true)) if cut.other_turns().next().is_some() => {
                self.cut_round(&cut).map(|()| Cutting::Round)
            }
            Some((cut, _)) => self.cut(&cut),
            None => Ok(Cutting::Nothing),
        }
    }

    /// The cut that `bounds` make, unless they hold a whole turn; and whether it is of an angle.
    pub(super) fn planned(
        &self,
        component: usize,
        bounds: impl RangeBounds<T>,
    ) -> Result<Option<(Cut<T>, bool)>, Error> {
        let inputs = listed::<_, U1>([component], self.size())?;
        let part = self.part::<U1>(&inputs)?;
        let (mean, deviation) = (part.mean[0], part.basis(kernel::Shared)?[0]);
        let (low, high) = ends(bounds)?;
        self.check_straight(component)?;
        let mut cut = Cut { component, mean, deviation, low, high };
        if !part.angles.is_marked(0) {
            return Ok(Some((cut, false)));
        }
        let (width, middle) = ((high - low).to_f64(), (low + high) * T::of(0.5));
        let quantity = "the width of the bounds on an angle";
        check::range(quantity, width, width <= core::f64::consts::TAU, "at most a turn")?;
        cut.mean = middle + wrap_angle(mean - middle);
        Ok((width < core::f64::consts::TAU).then_some((cut, true)))
    }

    /// Requires that `component` is a plain coordinate, whose error is not mixed with others when
    /// the mean moves.
    fn check_straight(&self, component: usize) -> Result<(), Error> {
        let (step, mut is_straight) = (pool::filled(self.size(), U1, T::of(0.1)), true);
        X::reset(&self.mean, step.as_slice(), &mut |i, j, entry| {
            is_straight &= i != component
                || (entry - T::of(f64::from(i == j))).abs() < STRAIGHT_COMPONENT.get();
        });
        let reason = "a component to truncate must not turn with a heading; truncate a `marginal`";
        check::supported_at(component, is_straight, reason)
    }

    /// Truncates an angle that is uniform round the circle, and so says nothing of the other
    /// states.
    fn start_afresh(&mut self, &Cut { component, low, high, .. }: &Cut<T>) -> Result<(), Error> {
        let even = Noise::from_variances([(high - low).powi(2) / T::of(12.0)])?;
        let even = Belief::<T, U1, F>::around(Vector1::new((low + high) * T::of(0.5)), &even)?;
        self.reset_states([component], &even.with_angle(0)?)
    }

    /// The mixture of the cuts at each whole turn from the bounds.
    fn cut_round(&mut self, nearest: &Cut<T>) -> Result<(), Error> {
        let piece = |cut: &Cut<T>| {
            let mut piece = self.clone();
            piece.cut(cut).and_then(|_| Ok((piece, cut.moments()?.2)))
        };
        let (mut sum, mut log_mass) = piece(nearest)?;
        for cut in nearest.other_turns() {
            let (next, own) = piece(&cut)?;
            let logs = [log_mass, own];
            log_mass = log_sum(logs.into_iter());
            sum = merge(&[sum, next], |i| logs[i] - log_mass)?;
        }
        *self = sum;
        Ok(())
    }

    fn cut(&mut self, cut: &Cut<T>) -> Result<Cutting<T>, Error> {
        let Some(site) = cut.site()? else { return Ok(Cutting::Nothing) };
        with_site(cut.component, site, |inputs, line| self.condition_on(inputs, line))?;
        Ok(Cutting::Site(site))
    }
}

/// What a bound did.
pub(super) enum Cutting<T> {
    Nothing,
    /// The same as a reading with this residual and this variance of its noise.
    Site((T, T)),
    /// It was on an angle that reaches it from more than one turn.
    Round,
}

/// Runs `task` on a reading of one `component`, which is `residual` from the mean.
pub(super) fn with_site<T: Float, R>(
    component: usize,
    (residual, variance): (T, T),
    task: impl FnOnce(&Vector<usize, U1>, LinearReading<'_, T, U1, U1>) -> Result<R, Error>,
) -> Result<R, Error> {
    let (noise, residual) = (Noise::from_variances([variance])?, &pool::filled(U1, U1, residual));
    let (one, inputs) = (pool::filled(U1, U1, T::one()), pool::filled(U1, U1, component));
    let joint = Joint { noise: Some(&noise), ..Joint::linear(&one) };
    task(&inputs, LinearReading { joint, mask: Mask::Required, residual })
}

/// Enough turns to cover `VANISHED_TAIL` deviations of the widest angle that is not reset, whose
/// deviation is `VANISHED_TAIL` radians.
const MOST_TURNS: i32 = 14;

/// A component, and the bounds on it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Cut<T> {
    pub component: usize,
    pub mean: T,
    pub deviation: T,
    pub low: T,
    pub high: T,
}

impl<T: Float> Cut<T> {
    /// The residual and the noise's variance of the reading that leaves the same mean and variance
    /// as this cut, unless it changes nothing.
    pub fn site(&self) -> Result<Option<(T, T)>, Error> {
        let Self { component, mean, deviation, .. } = *self;
        if deviation <= mean.abs() * negligible(0) {
            let is_inside = self.gap().abs() <= mean.abs() * ACCUMULATED_ROUNDING.get();
            return if is_inside {
                Ok(None)
            } else {
                Err(Error::Contradiction { index: component })
            };
        }
        let (offset, share, _) = self.moments()?;
        let gain = T::one() - share;
        let site =
            || ((self.gap() + offset * deviation) / gain, deviation * deviation * share / gain);
        Ok((gain > ACCUMULATED_ROUNDING.get()).then(site))
    }

    /// For an angle, the same cut at each other whole turn from which some of it reaches the
    /// bounds.
    pub fn other_turns(self) -> impl Iterator<Item = Self> + Clone {
        let turned = move |turns: i32| Self {
            mean: self.mean + T::two_pi() * T::of(f64::from(turns)),
            ..self
        };
        let counts = move |cut: &Self| {
            cut.gap().powi(2) - self.gap().powi(2) < (self.deviation * T::of(VANISHED_TAIL)).powi(2)
        };
        (1..=MOST_TURNS).flat_map(|turns| [turns, -turns]).map(turned).filter(counts)
    }

    fn mode(&self) -> T {
        self.mean.max(self.low).min(self.high)
    }

    /// From the mean to the nearest point that is kept.
    fn gap(&self) -> T {
        self.mode() - self.mean
    }

    /// As [`truncated::moments`], in deviations.
    fn moments(&self) -> Result<(T, T, T), Error> {
        let Self { deviation, low, high, .. } = *self;
        // Lengths beyond this count for nothing, and an infinite one would have no derivative.
        let far = deviation * T::of(FARTHEST_BOUND);
        let length = |gap: T| if gap < far { gap / deviation } else { T::of(FARTHEST_BOUND) };
        let (distance, mode) = (self.gap() / deviation, self.mode());
        check::finite("the distance to the bound, in deviations,", &[distance])?;
        Ok(truncated::moments(distance, length(mode - low), length(high - mode)))
    }
}

/// The two bounds, in order.
fn ends<T: Float>(bounds: impl RangeBounds<T>) -> Result<(T, T), Error> {
    let end = |bound: Bound<&T>, side: f64| match bound {
        Bound::Included(end) | Bound::Excluded(end) => *end,
        Bound::Unbounded => T::of(side * f64::INFINITY),
    };
    let (low, high) = (end(bounds.start_bound(), -1.0), end(bounds.end_bound(), 1.0));
    let (least, most) = (low.to_f64(), high.to_f64());
    if least <= most && least < f64::INFINITY && most > f64::NEG_INFINITY {
        return Ok((low, high));
    }
    Err(match least.is_nan() || least == f64::INFINITY {
        true => {
            Error::OutOfRange { quantity: "the lower bound", value: least, requirement: "a number" }
        }
        false => Error::OutOfRange {
            quantity: "the upper bound",
            value: most,
            requirement: "a number, and not below the lower",
        },
    })
}

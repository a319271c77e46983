//! Bounds on a component. See Simon, *Optimal State Estimation*, section 7.5.4.

use core::ops::{Bound, RangeBounds};

use kalmanac_math::kernel::{self, Pivots};
use kalmanac_math::{Float, pool, truncated};
use nalgebra::U1;

use crate::belief::{Belief, Form};
use crate::check;
use crate::error::Error;
use crate::integral::Joint;
use crate::model::Noise;
use crate::part::listed;
use crate::space::{Space, wrap_angle};
use crate::step::Line;

impl<T: Float, X: Space, F: Form> Belief<T, X, F> {
    /// Cuts off what lies outside `bounds` on one component, and keeps the exact mean and
    /// covariance of the rest. The other components follow by their correlations.
    ///
    /// That is news each time, so cut once after each step, and not again and again. An angle needs
    /// both bounds, and they may lie either side of π, as `3.0..=3.3` does.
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
    /// If there is no such component, it is part of a rotation in space, or the bounds are NaN or
    /// out of order; [`Error::Contradiction`] if it is certain to lie outside. The belief is then
    /// unchanged.
    pub fn truncate(&mut self, component: usize, bounds: impl RangeBounds<T>) -> Result<(), Error> {
        let inputs = listed::<_, U1>([component], self.size())?;
        let part = self.part::<U1>(&inputs)?;
        let (mut mean, deviation) = (part.mean[0], part.basis(kernel::Shared)?[0]);
        let (low, high) = ends(bounds)?;
        if part.angles.is_marked(0) {
            let (width, middle) = ((high - low).to_f64(), (low + high) * T::of(0.5));
            let quantity = "the width of the bounds on an angle";
            check::range(quantity, width, width <= core::f64::consts::TAU, "at most a turn")?;
            mean = middle + wrap_angle(mean - middle);
        }

        let mode = mean.max(low).min(high);
        if deviation.is_zero() {
            let is_inside = (mode - mean).abs() <= mean.abs() * kernel::faint();
            return if is_inside { Ok(()) } else { Err(Error::Contradiction { index: component }) };
        }
        // Lengths beyond this count for nothing, and an infinite one would have no derivative.
        let far = deviation * T::of(100.0);
        let length = |gap: T| if gap < far { gap / deviation } else { T::of(100.0) };
        let distance = (mode - mean) / deviation;
        check::finite("the distance to the bound, in deviations,", &[distance])?;
        let (offset, share) = truncated::moments(distance, length(mode - low), length(high - mode));
        let gain = T::one() - share;
        if gain <= kernel::faint() {
            return Ok(());
        }

        // The reading that would leave this mean and variance.
        let noise = Noise::from_variances([deviation * deviation * share / gain])?;
        let residual = pool::filled(U1, U1, (mode - mean + offset * deviation) / gain);
        let one = pool::filled(U1, U1, T::one());
        let joint = Joint { noise: Some(&noise), ..Joint::linear(&one) };
        self.absorb_on(&inputs, Line { joint, pivots: Pivots::Required, residual: &residual })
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

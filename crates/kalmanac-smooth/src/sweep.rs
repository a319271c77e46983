//! The backward recursion.

use kalmanac_core::backend::{
    Angles, Augmented, BeliefParts, Change, Dispatch, Draft, Failure, Hindsight, Joint, Remainder,
    Steps, check, reset, reset_back,
};
use kalmanac_core::nalgebra::Dim;
use kalmanac_core::{Belief, Error, Float, Form, Space};
use kalmanac_math::dispatch;
use kalmanac_math::kernel::{self, Isa, Shared, plain};
use kalmanac_math::pool::Scratch;

use crate::link::{Link, Way};

/// The backward pass, which goes from link to link.
pub struct Sweep<'a, T: Float> {
    /// The coordinates of the last state smoothed, and what they and all they carry came to.
    pub next: Option<(&'a Augmented<T>, Hindsight<T>)>,
}

impl<'a, T: Float> Sweep<'a, T> {
    /// A pass that carries nothing from the states after.
    pub fn afresh() -> Self {
        Self { next: None }
    }

    /// Starts at the last belief.
    pub fn from<X: Space, F: Form>(last: &'a Belief<T, X, F>) -> Self {
        Self { next: last.augmented().map(|carried| (carried, carried.at_last())) }
    }

    /// The smoothed `x_k`, from the filtered one and the smoothed `x_{k+1}`.
    #[inline]
    pub fn step<X: Space, F: Form>(
        &mut self,
        link: &'a Link<T, X>,
        filtered: &Belief<T, X, F>,
        next: &Belief<T, X, F>,
    ) -> Result<Belief<T, X, F>, Error> {
        check_sizes(link, filtered, next)?;
        let draft = match &link.way {
            Way::Line { gain, remainder } => {
                self.next = None;
                let line = (&link.predicted.0, gain, remainder);
                dispatch!(T, X::Dim, X::Dim, |isa| along(isa, line, filtered, next))?
            }
            Way::Coordinates { filtered: own, predicted } => {
                let smoothed = self.substitute(own, (&link.predicted.0, predicted), next)?.1;
                filtered.placed(Shared, filtered.mean(), smoothed.states(filtered.size())?)?
            }
        };
        Ok(filtered.successor(draft))
    }

    /// The covariance of `x_k` with `x_{k+1}`, given the smoothed `x_{k+1}`.
    pub fn lag_one<X: Space, F: Form>(
        &mut self,
        link: &'a Link<T, X>,
        filtered: &Belief<T, X, F>,
        next: &Belief<T, X, F>,
    ) -> Result<Scratch<T, X::Dim, X::Dim>, Error> {
        check_sizes(link, filtered, next)?;
        let surprise = angles(filtered, next).minus::<T, X>(next.mean(), &link.predicted);
        let (cross, correction) = match &link.way {
            Way::Line { gain, .. } => {
                self.next = None;
                let slope = slope::<_, T, X>(Shared, &link.predicted, gain, surprise.as_slice());
                let cross =
                    kernel::product(Shared, &slope, plain(&F::covariance(next.uncertainty())));
                (cross, kernel::product(Shared, gain, plain(&surprise)))
            }
            Way::Coordinates { filtered: own, predicted } => {
                let carried = self.next.as_ref().is_some_and(|next| next.0.comes_from(predicted));
                let (later, smoothed) =
                    self.substitute(own, (&link.predicted.0, predicted), next)?;
                let mut cross = later.lag_one(own, next.size());
                if !X::FLAT {
                    // Where the later state's errors were measured from.
                    let shift = later.mean(next.size());
                    let origin = match carried {
                        true => angles(filtered, next)
                            .plus::<T, X>(next.mean(), negated(&shift).as_slice()),
                        false => link.predicted.clone(),
                    };
                    let onward = reset::<T, X>(&origin, shift.as_slice());
                    cross = kernel::product(Shared, &cross, kernel::transposed(&onward));
                }
                (cross, smoothed.mean(filtered.size()))
            }
        };
        if X::FLAT {
            return Ok(cross);
        }
        let reset = reset::<T, X>(filtered.mean(), correction.as_slice());
        Ok(kernel::product(Shared, &reset, plain(&cross)))
    }

    /// `x_{k+1}` with the coordinates of `x_k`, and then `x_k` with any of `x_{k-1}`.
    fn substitute<X: Space, F: Form>(
        &mut self,
        filtered: &'a Augmented<T>,
        (mean, predicted): (&X::Point<T>, &Augmented<T>),
        next: &Belief<T, X, F>,
    ) -> Result<(Hindsight<T>, &Hindsight<T>), Error> {
        let later = match self.next.take() {
            Some((carried, later)) if carried.comes_from(predicted) => later,
            // The belief could be divided by, or was replaced by one with no record of its updates.
            _ => predicted.given_belief(mean, next)?,
        };
        let smoothed = filtered.given_coordinates(&later.earlier(next.uncertainty().nrows()));
        Ok((later, &self.next.insert((filtered, smoothed)).1))
    }
}

fn negated<T: Float, N: kalmanac_core::Size>(vector: &Scratch<T, N>) -> Scratch<T, N> {
    kernel::scale_columns(Shared, vector, |_| -T::one())
}

/// The smoothed `x_k`, by a prediction through the line.
#[inline(always)]
fn along<K: Isa, T: Float, X: Space, F: Form>(
    isa: K,
    (predicted, gain, remainder): (
        &X::Point<T>,
        &Scratch<T, X::Dim, X::Dim>,
        &Remainder<T, X::Dim>,
    ),
    filtered: &Belief<T, X, F>,
    next: &Belief<T, X, F>,
) -> Result<Draft<T, X, F>, Failure<K>> {
    let surprise = angles(filtered, next).minus::<T, X>(next.mean(), predicted);
    let slope = slope::<K, T, X>(isa, predicted, gain, surprise.as_slice());
    let joint = Joint { remainder: Some(remainder), ..Joint::linear(&slope) };
    let change = F::dispatch_time_update(isa, next.uncertainty(), &Default::default(), joint)?;
    let shift = Some(kernel::product(isa, gain, plain(&surprise)));
    filtered.placed(isa, filtered.mean(), Change { shift, ..change })
}

/// The gain on errors about `m⁻ ⊕ surprise`.
#[inline(always)]
fn slope<K: Isa, T: Float, X: Space>(
    isa: K,
    predicted: &X::Point<T>,
    gain: &Scratch<T, X::Dim, X::Dim>,
    surprise: &[T],
) -> Scratch<T, X::Dim, X::Dim> {
    match X::FLAT {
        true => gain.clone(),
        false => kernel::product(isa, gain, plain(&reset_back::<T, X>(predicted, surprise))),
    }
}

/// The angles of the later state. A belief that was built anew may have lost its marks.
#[inline(always)]
pub fn angles<'b, T: Float, X: Space, F: Form>(
    filtered: &'b Belief<T, X, F>,
    next: &'b Belief<T, X, F>,
) -> &'b Angles<X::Dim> {
    let is_unmarked = next.angles().flags().is_none() && next.size() == filtered.size();
    if is_unmarked { filtered.angles() } else { next.angles() }
}

/// `belief_mut` lets a belief be replaced by one of another run-time size.
#[inline]
pub fn check_sizes<T: Float, X: Space, F: Form>(
    link: &Link<T, X>,
    filtered: &Belief<T, X, F>,
    next: &Belief<T, X, F>,
) -> Result<(), Error> {
    let earlier = match &link.way {
        Way::Line { gain, .. } => gain.nrows(),
        Way::Coordinates { filtered, .. } => filtered.states(),
    };
    check::size("the belief", earlier, filtered.uncertainty().nrows())?;
    check::size("the next belief", X::dim(&link.predicted.0).value(), next.uncertainty().nrows())
}

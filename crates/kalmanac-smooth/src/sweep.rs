//! The smoother's backward recursion, one step at a time.

use kalmanac_core::backend::{
    Angles, BeliefParts, Change, Dispatch, Draft, Failure, Joint, Remainder, Steps, reset,
    reset_back,
};
use kalmanac_core::{Belief, Error, Float, Form, Space};
use kalmanac_math::dispatch;
use kalmanac_math::kernel::{self, Isa, Shared, plain};
use kalmanac_math::pool::Scratch;

use crate::augmented::{Augmented, Hindsight};
use crate::coordinates::Coordinates;
use crate::link::{Link, Way};

/// The backward pass, which goes from link to link.
pub struct Sweep<T: Float> {
    /// The state that was smoothed last, with the coordinates of the one before it, if those were
    /// followed.
    pub next: Option<Hindsight<T>>,
}

impl<T: Float> Sweep<T> {
    /// Starts at the last belief, which has these coordinates.
    pub fn from(last: &Coordinates<T>) -> Self {
        Self { next: last.0.as_deref().filter(|last| last.is_linked()).map(Augmented::at_last) }
    }

    /// Keeps what is known of the rows of `own` for the next link, if that has a use for it.
    pub fn pass_on(&mut self, own: &Augmented<T>, rows: Hindsight<T>) {
        self.next = own.is_linked().then_some(rows);
    }

    /// The smoothed `x_k`, from the filtered one and the smoothed `x_{k+1}`.
    #[inline]
    pub fn step<X: Space, F: Form>(
        &mut self,
        link: &Link<T, X>,
        filtered: &Belief<T, X, F>,
        next: &Belief<T, X, F>,
    ) -> Result<Belief<T, X, F>, Error> {
        let draft = match &link.way {
            Way::Line { gain, remainder } => {
                self.next = None;
                let line = (&link.predicted.0, gain, remainder);
                dispatch!(T, X::Dim, X::Dim, |isa| along(isa, line, filtered, next))?
            }
            Way::Coordinates { filtered: own, predicted } => {
                let smoothed = self.substitute(own, (&link.predicted.0, predicted), next)?.1;
                let change = smoothed.states(filtered.size())?;
                self.pass_on(own, smoothed);
                filtered.placed(Shared, filtered.mean(), change)?
            }
        };
        Ok(filtered.adopt(draft))
    }

    /// The smoothed `x_k` in coordinates, if those of the `n` states were followed through `link`.
    pub fn step_in_coordinates<X: Space>(
        &mut self,
        link: &Link<T, X>,
        n: usize,
    ) -> Option<Result<Augmented<T>, Error>> {
        let Way::Coordinates { filtered: own, .. } = &link.way else { return None };
        let smoothed = own.given_coordinates(&self.next.take()?.earlier(n));
        let coordinates = smoothed.coordinates(n);
        self.pass_on(own, smoothed);
        Some(coordinates)
    }

    /// The covariance of `x_k` with `x_{k+1}`, given the smoothed `x_{k+1}`.
    pub fn lag_one<X: Space, F: Form>(
        &mut self,
        link: &Link<T, X>,
        filtered: &Belief<T, X, F>,
        next: &Belief<T, X, F>,
    ) -> Result<Scratch<T, X::Dim, X::Dim>, Error> {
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
                let was_followed = self.next.is_some();
                let (later, smoothed) =
                    self.substitute(own, (&link.predicted.0, predicted), next)?;
                let mut cross = later.lag_one(own, next.size());
                if !X::FLAT {
                    // Where the later state's errors were measured from.
                    let shift = later.mean(next.size());
                    let origin = match was_followed {
                        true => angles(filtered, next)
                            .plus::<T, X>(next.mean(), negated(&shift).as_slice()),
                        false => link.predicted.clone(),
                    };
                    let onward = reset::<T, X>(&origin, shift.as_slice());
                    cross = kernel::product(Shared, &cross, kernel::transposed(&onward));
                }
                let correction = smoothed.mean(filtered.size());
                self.pass_on(own, smoothed);
                (cross, correction)
            }
        };
        if X::FLAT {
            return Ok(cross);
        }
        let reset = reset::<T, X>(filtered.mean(), correction.as_slice());
        Ok(kernel::product(Shared, &reset, plain(&cross)))
    }

    /// Smooths across one link in coordinates. Returns `x_{k+1}` with the coordinates of `x_k`, and
    /// then `x_k` with any of `x_{k-1}`.
    fn substitute<X: Space, F: Form>(
        &mut self,
        filtered: &Augmented<T>,
        (mean, predicted): (&X::Point<T>, &Augmented<T>),
        next: &Belief<T, X, F>,
    ) -> Result<(Hindsight<T>, Hindsight<T>), Error> {
        let later = match self.next.take() {
            Some(later) => later,
            // The coordinates were not followed further, because the prediction was safe to divide
            // by or an update could not be expressed as a linear reading.
            None => predicted.given_belief(mean, next)?,
        };
        let smoothed = filtered.given_coordinates(&later.earlier(next.uncertainty().nrows()));
        Ok((later, smoothed))
    }
}

fn negated<T: Float, N: kalmanac_core::Size>(vector: &Scratch<T, N>) -> Scratch<T, N> {
    kernel::scale_columns(Shared, vector, |_| -T::one())
}

/// The Rauch-Tung-Striebel step: the smoothed `x_k`, as a prediction from the smoothed `x_{k+1}`
/// through the smoother gain.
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

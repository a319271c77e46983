//! The *tape*, which records a run with a large or changing state. It keeps only the linearised
//! motions and readings of the steps.
//!
//! A smoother's [`Link`] costs time cubic in the number of states, and in coordinates takes eight
//! times the memory of a belief. So such a run makes none while it filters, and a step costs little
//! more than without a recorder. It is smoothed by the adjoint (`hindsight.rs`) as far back as that
//! is accurate. Anything else makes the links from the tape, a few at a time (`replay.rs`).

mod hindsight;
mod replay;

use alloc::vec::Vec;

use kalmanac_core::backend::{BeliefParts, Edit, Joint, LinearReading, Listener, OwnedJoint, Rest};
use kalmanac_core::nalgebra::{Dim, Dyn};
use kalmanac_core::{Belief, Error, Float, Form, Size, Space};
use kalmanac_math::kernel::Mask;
use kalmanac_math::pool::{self, Pooled, Scratch, resized};

use crate::adjoint::Gain;
use crate::coordinates::Coordinates;
use crate::link::Link;
pub use replay::Replay;

/// With up to this many states, links are as quick as a tape, and a fixed size is inlined.
const LINKED_STATES: usize = 24;

/// A gain is kept for a reading of up to this many components, or of half as many as there are
/// states. A longer one would take more memory than the beliefs.
const SHORT_READING: usize = 8;

/// Whether a run in this space can be taped. Dual numbers cannot, since they compare by their
/// values alone.
pub const fn can_tape<T: Float, X: Space>() -> bool {
    T::NATIVE && !matches!(X::Dim::FIXED, Some(..=LINKED_STATES))
}

/// Whether a run with this many `states` is taped from its first motion.
pub fn is_taped<T: Float, X: Space>(states: usize) -> bool {
    can_tape::<T, X>() && states > LINKED_STATES
}

/// The steps of a run from some state on.
#[derive(Clone, Debug)]
pub struct Tape<T: Float, X: Space> {
    /// The coordinates of that state, if they were followed.
    pub start: Coordinates<T>,
    steps: Vec<Step<T, X>>,
    /// A motion or a sensor that repeats the one before is not kept again.
    motions: Vec<OwnedJoint<T, X::Dim, X::Dim>>,
    sensors: Vec<OwnedJoint<T, Dyn, Dyn>>,
}

/// A prediction, and the updates that followed it.
#[derive(Clone, Debug)]
struct Step<T: Float, X: Space> {
    /// The output of the motion.
    predicted: Pooled<X::Point<T>>,
    motion: Transition<T, X>,
    updates: Vec<Update<T, X>>,
}

/// How a step made the next state.
#[derive(Clone, Debug)]
enum Transition<T: Float, X: Space> {
    /// By this one of the tape's motions.
    Motion(usize),
    /// By keeping some components, and adding others.
    Edit(Edit<'static, T, X, Dyn, Dyn>),
    /// By sigma points that left the two states no joint Gaussian, but only this link.
    Improper(Link<T, X>),
}

/// What a recorder was told of an update.
#[derive(Clone, Debug)]
struct Update<T: Float, X: Space> {
    /// The means before it and after it.
    means: [Pooled<X::Point<T>>; 2],
    readings: Vec<Reading<T>>,
    rest: Rest<T, X::Dim>,
    /// Its gain and its whitened residual, if the adjoint can go back through it.
    gain: Option<(Gain<T>, Scratch<T, Dyn, Dyn>)>,
}

/// A linear reading by one of the tape's sensors.
#[derive(Clone, Debug)]
struct Reading<T: Float> {
    sensor: usize,
    residual: Scratch<T, Dyn>,
    observed: Option<Vec<bool>>,
    is_optional: bool,
}

impl<T: Float> Reading<T> {
    fn line<'a>(
        &'a self,
        sensors: &'a [OwnedJoint<T, Dyn, Dyn>],
    ) -> LinearReading<'a, T, Dyn, Dyn> {
        let whole = if self.is_optional { Mask::Optional } else { Mask::Required };
        let mask = self.observed.as_deref().map_or(whole, Mask::Observed);
        LinearReading { joint: sensors[self.sensor].joint(), mask, residual: &self.residual }
    }
}

/// The index of `joint` in `list`, to which it is appended unless it equals the last item.
fn keep<T: Float, N: Size>(
    list: &mut Vec<OwnedJoint<T, N, N>>,
    joint: Joint<'_, T, N, N>,
) -> usize {
    if !list.last().is_some_and(|last| last.equals(joint)) {
        list.push(OwnedJoint::of(joint));
    }
    list.len() - 1
}

impl<T: Float, X: Space> Tape<T, X> {
    /// A tape of no steps, from a state with these coordinates.
    pub fn new(start: Coordinates<T>) -> Self {
        Self { start, steps: Vec::new(), motions: Vec::new(), sensors: Vec::new() }
    }

    /// The number of steps.
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    /// Takes back the last step.
    pub fn pop(&mut self) {
        self.steps.pop();
    }

    fn push(&mut self, predicted: &X::Point<T>, motion: Transition<T, X>) {
        self.steps.push(Step { predicted: pool::copy(predicted), motion, updates: Vec::new() });
    }

    /// Records a prediction through a `joint` whose slope is with respect to the state.
    pub fn push_motion(&mut self, predicted: &X::Point<T>, joint: Joint<'_, T, X::Dim, X::Dim>) {
        let at = keep(&mut self.motions, joint);
        self.push(predicted, Transition::Motion(at));
    }

    /// Records an edit.
    pub fn push_edit(&mut self, edit: Edit<'static, T, X, Dyn, Dyn>) {
        self.push(&pool::copy(edit.mean()), Transition::Edit(edit));
    }

    /// Records a prediction that has only this link.
    pub fn push_improper(&mut self, link: Link<T, X>) {
        self.push(&link.predicted.clone(), Transition::Improper(link));
    }

    /// Records a step of the diffuse filter. `line` is its linearised reading, if there was one,
    /// about the first of the `means`. No gain is kept, so the adjoint smoother stops here.
    pub fn push_diffuse<M: Size>(
        &mut self,
        (predicted, joint): (&X::Point<T>, Joint<'_, T, X::Dim, X::Dim>),
        means: [&X::Point<T>; 2],
        line: Option<LinearReading<'_, T, X::Dim, M>>,
    ) {
        self.push_motion(predicted, joint);
        let readings = Vec::from_iter(line.map(|line| self.keep_reading(line)));
        self.note(Update {
            means: means.map(pool::copy),
            readings,
            rest: Rest::Nothing,
            gain: None,
        });
    }

    fn note(&mut self, update: Update<T, X>) {
        if let Some(step) = self.steps.last_mut() {
            step.updates.push(update);
        }
    }

    fn keep_reading<M: Size>(&mut self, line: LinearReading<'_, T, X::Dim, M>) -> Reading<T> {
        let observed =
            if let Mask::Observed(flags) = line.mask { Some(flags.to_vec()) } else { None };
        Reading {
            sensor: line.joint.resized(|joint| keep(&mut self.sensors, joint)),
            residual: resized(line.residual),
            observed,
            is_optional: matches!(line.mask, Mask::Optional),
        }
    }

    /// [`Holder::revise`](kalmanac_core::backend::Holder::revise), for a recorder of `belief`.
    #[inline(never)]
    pub fn revise<F: Form, R, M: Size>(
        &mut self,
        belief: &mut Belief<T, X, F>,
        update: impl FnOnce(&mut Belief<T, X, F>) -> Result<R, Error>,
        account: impl FnOnce(&R, Listener<'_, T, X, F, M>) -> Result<Rest<T, X::Dim>, Error>,
    ) -> Result<R, Error> {
        let (before, mut readings) = (belief.clone(), Vec::new());
        let outcome = update(belief)?;
        let hear = &mut |line: LinearReading<'_, _, _, _>| {
            readings.push(self.keep_reading(line));
            Ok(())
        };
        match account(&outcome, Listener { before: &before, after: belief, hear }) {
            Ok(Rest::Nothing) if readings.is_empty() => {}
            Ok(rest) => {
                let gain = self.gain(&before, &readings).filter(|_| matches!(rest, Rest::Nothing));
                let means = [before.mean(), belief.mean()].map(pool::copy);
                self.note(Update { means, readings, rest, gain });
            }
            Err(error) => {
                *belief = before;
                return Err(error);
            }
        }
        Ok(outcome)
    }

    /// The gain of an update of `before` by one of `readings`, and its whitened residual.
    fn gain<F: Form>(
        &self,
        before: &Belief<T, X, F>,
        readings: &[Reading<T>],
    ) -> Option<(Gain<T>, Scratch<T, Dyn, Dyn>)> {
        let ([reading], true) = (readings, hindsight::suits::<X, F>()) else { return None };
        let (line, n) = (reading.line(&self.sensors), before.size().value());
        let m = line.residual.nrows();
        if reading.is_optional || m > SHORT_READING.max(n / 2) {
            return None;
        }
        let gain = Gain::new(&resized::<_, _, _, Dyn, Dyn>(before.uncertainty()), line)?;
        let news = gain.whiten(pool::tabulate(Dyn(1), Dyn(m), |_, i| line.residual[i]));
        Some((gain, news))
    }
}

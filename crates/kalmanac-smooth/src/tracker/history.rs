//! What a tracker remembers: its events in order of time, each with the state after it.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use kalmanac_core::nalgebra::Dim;
use kalmanac_core::{Belief, Error, Float, Form, Space};
use kalmanac_math::chi_square;

use super::labels::Labels;
use super::pace::{Pace, seconds};
use super::tracked::{Held, Tracked};

/// A jump in time stays in doubt until this many events lie after it. That is the longest run of
/// wrong timestamps that can be undone, and the most that is remembered beyond the replay window.
pub const PROBATION: usize = 64;

/// The length in seconds of the trial prediction with a new control. It is so short that only the
/// control, and not the length of the step, can make a motion overflow.
const TRIAL_STEP: f64 = 1e-6;

/// All that is known at one time.
#[derive(Clone)]
pub struct State<T: Float, X: Space, F: Form, U> {
    pub time: Duration,
    pub belief: Belief<T, X, F>,
    pub labels: Labels,
    pub control: U,
    pub pace: Pace,
    /// Whether a reading or a control came here by a jump.
    pub has_jumped: bool,
}

/// What happened at one time.
pub enum Event<'a, T: Float, X: Space, F: Form, U> {
    Coast,
    Control(U),
    Step(Step<'a, T, X, F>),
}

/// A reading, or anything else that the user does to the state.
pub struct Step<'a, T: Float, X: Space, F: Form> {
    /// It counts the steps in the order of their arrival, from 1.
    pub number: u64,
    /// Whether it can look its components up by their labels.
    pub reads_labels: bool,
    pub run: Box<dyn Fn(&mut Tracked<'_, T, X, F>) -> Result<(), Error> + Send + Sync + 'a>,
}

impl<'a, T: Float, X: Space, F: Form, U> Event<'a, T, X, F, U> {
    /// The [`Step`] that does `run`, and forgets what it returns.
    pub fn step<R>(
        number: u64,
        reads_labels: bool,
        run: impl Fn(&mut Tracked<'_, T, X, F>) -> Result<R, Error> + Send + Sync + 'a,
    ) -> Self {
        Self::Step(Step { number, reads_labels, run: Box::new(move |state| run(state).map(drop)) })
    }
}

/// The prediction over some seconds, with a control.
pub type Predict<'a, T, X, F, U> =
    dyn Fn(&mut Tracked<'_, T, X, F>, f64, &U) -> Result<(), Error> + Send + Sync + 'a;

/// The events of the replay window. While a jump is in doubt, it also has those since the jump, and
/// those that would be in the window without it.
pub struct History<'a, T: Float, X: Space, F: Form, U> {
    pub predict: Box<Predict<'a, T, X, F, U>>,
    /// What was known before the first event.
    pub oldest: State<T, X, F, U>,
    pub events: VecDeque<(Event<'a, T, X, F, U>, State<T, X, F, U>)>,
    pub window: Duration,
    pub capacity: usize,
    /// Whether there may be any [`doubted`](Self::doubted) events, which spares looking for them.
    pub has_doubt: bool,
}

impl<T: Float, X: Space, F: Form, U> State<T, X, F, U> {
    /// The state at which a run begins.
    pub fn first(time: Duration, belief: Belief<T, X, F>, control: U) -> Self {
        let (labels, pace) = (Labels::default(), Pace::default());
        Self { time, belief, labels, control, pace, has_jumped: false }
    }

    /// Borrows this state as a [`Tracked`], for the step with this `number`.
    pub fn lend(&mut self, number: u64) -> Tracked<'_, T, X, F> {
        Tracked::new(Held::Belief(&mut self.belief), &mut self.labels, Some(number))
    }

    /// Moves the belief on by `seconds`, with the control that it has.
    #[inline(always)]
    pub fn predict(&mut self, by: &Predict<'_, T, X, F, U>, seconds: f64) -> Result<(), Error> {
        let mut state = Tracked::new(Held::Belief(&mut self.belief), &mut self.labels, None);
        by(&mut state, seconds, &self.control)
    }

    /// Requires that a step would find its components in `replayed` where they are here.
    fn check_places(&self, replayed: &Self, reads_labels: bool) -> Result<(), Error> {
        let size = self.belief.size().value().min(replayed.belief.size().value());
        self.labels.check_places(&replayed.labels, size, reads_labels)
    }
}

impl<'a, T: Float, X: Space, F: Form, U: Clone> History<'a, T, X, F, U> {
    /// The state before the event at `place`.
    pub fn before(&self, place: usize) -> &State<T, X, F, U> {
        place.checked_sub(1).map_or(&self.oldest, |last| &self.events[last].1)
    }

    /// The state after every event.
    pub fn latest(&self) -> &State<T, X, F, U> {
        self.before(self.events.len())
    }

    /// Whether a step that is no jump can be written over the oldest state.
    pub fn remembers_nothing(&self) -> bool {
        self.capacity == 0 && self.events.is_empty()
    }

    /// The places of the events whose jumps are in doubt.
    pub fn doubted(&self) -> impl Iterator<Item = usize> {
        let (len, recent) = (self.events.len(), if self.has_doubt { PROBATION } else { 0 });
        (len.saturating_sub(recent)..len).filter(|&place| self.events[place].1.has_jumped)
    }

    /// The place at which the replay window begins.
    pub fn window_start(&self) -> usize {
        if self.has_doubt { self.expired(self.events.len()) } else { 0 }
    }

    /// How many events would be past replaying, if there were none from `end` on.
    fn expired(&self, end: usize) -> usize {
        let horizon = self.before(end).time.saturating_sub(self.window);
        let by_age = self.events.partition_point(|(_, state)| state.time <= horizon);
        by_age.clamp(end.saturating_sub(self.capacity), end)
    }

    /// Where an event at `time` goes.
    ///
    /// # Errors
    /// [`Error::TooLate`] if that is before the replay window.
    #[inline]
    pub fn place(&self, time: Duration) -> Result<usize, Error> {
        let (now, start) = (self.latest().time, self.before(self.window_start()).time);
        let (late, reach) = (now.saturating_sub(time), self.window.min(now - start));
        if late > reach {
            return Err(Error::TooLate { late, reach });
        }
        Ok(self.events.partition_point(|(_, state)| state.time <= time))
    }

    /// The prediction `from` a state to `time`.
    pub fn advanced(
        &self,
        from: &State<T, X, F, U>,
        time: Duration,
    ) -> Result<State<T, X, F, U>, Error> {
        let step = seconds(from.time, time);
        let (pace, has_jumped) = (from.pace.after(step), step > from.pace.jump());
        let mut state = State { time, pace, has_jumped, ..from.clone() };
        if step > 0.0 {
            state.predict(&self.predict, step)?;
        }
        Ok(state)
    }

    /// The state after an `event` at `time`.
    fn after(
        &self,
        from: &State<T, X, F, U>,
        time: Duration,
        event: &Event<'a, T, X, F, U>,
    ) -> Result<State<T, X, F, U>, Error> {
        let mut state = self.advanced(from, time)?;
        match event {
            // The user vouches for that time.
            Event::Coast => state.has_jumped = false,
            Event::Control(control) => state.control = control.clone(),
            Event::Step(step) => (step.run)(&mut state.lend(step.number))?,
        }
        Ok(state)
    }

    /// The state after an `event` that has run before, between the `old` states.
    fn again(
        &self,
        from: &State<T, X, F, U>,
        event: &Event<'a, T, X, F, U>,
        old: [&State<T, X, F, U>; 2],
    ) -> Result<State<T, X, F, U>, Error> {
        let check = |old: &State<T, X, F, U>, new: &State<T, X, F, U>| match event {
            Event::Step(step) => old.check_places(new, step.reads_labels),
            _ => Ok(()),
        };
        check(old[0], from)?;
        let state = self.after(from, old[1].time, event)?;
        check(old[1], &state).map(|()| state)
    }

    /// Puts back an `event` that was taken out from between the `old` states.
    pub fn restore(
        &mut self,
        event: Event<'a, T, X, F, U>,
        old: [&State<T, X, F, U>; 2],
    ) -> Result<(), Error> {
        if !matches!(event, Event::Step(_)) {
            return self.run(old[1].time, event);
        }
        let place = self.place(old[1].time)?;
        let state = self.again(self.before(place), &event, old)?;
        self.insert(place, state, || event)
    }

    /// The probability of readings at least as far off as those of `event` would be at `time`.
    pub fn probability(&self, time: Duration, event: &Event<'a, T, X, F, U>) -> Result<f64, Error> {
        let Event::Step(step) = event else { return Ok(1.0) };
        let mut state = self.advanced(self.before(self.place(time)?), time)?;
        let mut trial = state.lend(step.number);
        trial.misfit = Some((0.0, 0));
        (step.run)(&mut trial)?;
        let (nis, count) = trial.misfit.unwrap_or_default();
        Ok(if count == 0 { 1.0 } else { 1.0 - chi_square::cdf(nis, count) })
    }

    /// Runs an `event` in its place. A coast to a time that has been reached does nothing.
    pub fn run(&mut self, time: Duration, event: Event<'a, T, X, F, U>) -> Result<(), Error> {
        if matches!(event, Event::Coast) && time <= self.latest().time {
            return Ok(());
        }
        let place = self.place(time)?;
        let state = self.after(self.before(place), time, &event)?;
        if matches!(event, Event::Control(_)) {
            // A bad control would fail every later step, so it is tried now, while it can be
            // refused.
            state.clone().predict(&self.predict, TRIAL_STEP)?;
        }
        self.insert(place, state, || event)
    }

    /// Puts an event and the `state` after it at `place`, runs the later ones again, and forgets
    /// what is no longer needed. If any fails, nothing changes.
    pub fn insert(
        &mut self,
        place: usize,
        state: State<T, X, F, U>,
        event: impl FnOnce() -> Event<'a, T, X, F, U>,
    ) -> Result<(), Error> {
        if self.remembers_nothing() && !state.has_jumped {
            self.oldest = state;
            return Ok(());
        }
        let mut replayed = Vec::with_capacity(self.events.len() - place);
        for ((event, old), at) in self.events.range(place..).zip(place..) {
            replayed.push(self.again(
                replayed.last().unwrap_or(&state),
                event,
                [self.before(at), old],
            )?);
        }
        self.has_doubt |= state.has_jumped || replayed.iter().any(|state| state.has_jumped);
        self.events.range_mut(place..).zip(replayed).for_each(|((_, old), new)| *old = new);
        self.events.insert(place, (event(), state));

        let doubted = self.doubted().next();
        self.has_doubt = doubted.is_some();
        let expired = self.expired(doubted.unwrap_or(self.events.len()));
        if let Some((_, state)) = self.events.drain(..expired).next_back() {
            self.oldest = state;
        }
        Ok(())
    }
}

//! The tracker, which filters timestamped readings that may arrive late or out of order.

mod history;
mod labels;
mod pace;
mod recovery;
mod tracked;

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::borrow::Borrow;
use core::fmt;
use core::time::Duration;

use kalmanac_core::backend::{Edit, Editor, Observation, check};
use kalmanac_core::{
    Belief, DimOf, Error, FilterExt, Float, Form, Function, GaussianFilter, Innovation, Motion,
    Reading, Sensor, Space,
};

use crate::Trajectory;
use history::{Event, History, State};
pub use labels::Labels;
use pace::seconds;
use recovery::Recovery;
use tracked::Held;
pub use tracked::Tracked;

/// A filter for timestamped readings from any number of sensors. It holds a belief and its time,
/// and predicts to the timestamp of each reading.
///
/// Timestamps are `Duration`s since any epoch, so nanoseconds survive at Unix-epoch size. Equal
/// ones apply in order of arrival. With a [replay window](Self::with_replay), a late reading is
/// put in its place and the later ones are run again, which gives the in-order result exactly.
///
/// ```
/// use std::time::Duration;
///
/// use kalmanac_core::prelude::*;
/// use kalmanac_kf::Kf;
/// use kalmanac_smooth::Tracker;
///
/// let walk = |dt| Motion::linear(matrix![1.0], Noise::from_variances([dt])?);
/// let sensor = Sensor::linear(matrix![1.0], Noise::from_variances([1.0])?)?;
/// let (prior, at) = (Gaussian::new(vector![0.0], matrix![1.0])?, Duration::from_secs);
///
/// let mut tracker = Tracker::new(prior, at(0), Kf, walk).with_replay(at(5), 100)?;
/// tracker.update(at(0), Kf, &sensor, &0.0)?;
/// tracker.update(at(2), Kf, &sensor, &0.0)?;
/// tracker.update(at(1), Kf, &sensor, &3.0)?; // a second late
/// assert_eq!(tracker.belief().to_string(), "[0.692 ± 0.784]");
/// # Ok::<(), Error>(())
/// ```
///
/// `U` is a control input, such as an inertial sample, that holds from one [`steer`](Self::steer)
/// to the next. `'a` is how long borrowed sensors live; with owned ones or `Arc`s it is `'static`.
///
/// [`apply`](Self::apply) takes any other step at a time: a reading of chosen components, a
/// constraint, or states that come and go. [`with_prediction`](Self::with_prediction) moves such a
/// state.
///
/// # Wild timestamps
///
/// A *wild* timestamp is one that is wrongly far in the future. A step of more than a second, and
/// more than ten times the usual step, is a *jump*. The tracker accepts a jump, since it may be a
/// real silence, but can undo it during the next 64 readings and controls.
///
/// It does so when timestamps from before the jump outnumber the others by three. The first two of
/// those get [`Error::TooLate`] but are kept, so the result is then exactly that of the run without
/// the wild timestamp. If the replay window reaches back across the jump, none is refused. Undoing
/// the jump then takes a majority of eight, each behind it by more than thirty times the shortest
/// step that counts as a jump.
pub struct Tracker<'a, T: Float, X: Space, F: Form, U = ()> {
    history: History<'a, T, X, F, U>,
    recovery: Recovery<'a, T, X, F, U>,
    longest_step: Duration,
    /// How many steps have arrived.
    steps: u64,
}

impl<'a, T: Float, X: Space, F: Form> Tracker<'a, T, X, F> {
    /// A tracker that holds `prior` at time `start`, and moves it by `filter` through
    /// `motion(dt)`, with `dt` in seconds and always positive.
    pub fn new<G: Function<T, Input = X, Output = X>>(
        prior: Belief<T, X, F>,
        start: Duration,
        filter: impl GaussianFilter<T, G> + Send + Sync + 'a,
        motion: impl Fn(f64) -> Result<Motion<T, G>, Error> + Send + Sync + 'a,
    ) -> Self {
        Self::with_control(prior, start, (), filter, move |dt, ()| motion(dt))
    }
}

impl<'a, T: Float, X: Space, F: Form, U: Clone> Tracker<'a, T, X, F, U> {
    /// The most readings and controls that a tracker can remember.
    pub const MAX_CAPACITY: usize = 10_000_000;

    /// A tracker whose motion is `motion(dt, control)`, starting with this `control`.
    pub fn with_control<G: Function<T, Input = X, Output = X>>(
        prior: Belief<T, X, F>,
        start: Duration,
        control: U,
        filter: impl GaussianFilter<T, G> + Send + Sync + 'a,
        motion: impl Fn(f64, &U) -> Result<Motion<T, G>, Error> + Send + Sync + 'a,
    ) -> Self {
        Self::with_prediction(prior, start, control, move |state, dt, control| {
            state.predict(&filter, &motion(dt, control)?)
        })
    }

    /// A tracker that predicts by calling `predict(state, dt, control)`, starting with this
    /// `control`. That function may call [`predict_on`](FilterExt::predict_on) for each part of the
    /// state that moves.
    ///
    /// A late reading splits a prediction in two, so `predict` must not add or drop states.
    pub fn with_prediction(
        prior: Belief<T, X, F>,
        start: Duration,
        control: U,
        predict: impl Fn(&mut Tracked<'_, T, X, F>, f64, &U) -> Result<(), Error> + Send + Sync + 'a,
    ) -> Self {
        let history = History {
            predict: Box::new(predict),
            oldest: State::first(start, prior, control),
            events: VecDeque::new(),
            window: Duration::ZERO,
            capacity: 0,
            has_doubt: false,
        };
        Self { history, recovery: Recovery::new(), longest_step: Duration::MAX, steps: 0 }
    }

    /// Accepts timestamps up to `window` late. To bound its memory, the tracker remembers at most
    /// `capacity` readings and controls; if more fall in the window, it reaches less far back.
    ///
    /// # Errors
    /// If `capacity` is above [`MAX_CAPACITY`](Self::MAX_CAPACITY).
    pub fn with_replay(self, window: Duration, capacity: usize) -> Result<Self, Error> {
        check::at_most("the replay capacity", capacity, Self::MAX_CAPACITY)?;
        Ok(Self { history: History { window, capacity, ..self.history }, ..self })
    }

    /// Refuses any timestamp more than `limit` after [`time`](Self::time), leaving the tracker
    /// unchanged. Without a limit, a [wild timestamp](Self#wild-timestamps) affects the belief
    /// until later ones undo it.
    ///
    /// After a real silence that long, go on by [`coast_to`](Self::coast_to) or
    /// [`reset`](Self::reset).
    ///
    /// # Errors
    /// If `limit` is zero.
    pub fn with_longest_step(self, limit: Duration) -> Result<Self, Error> {
        check::positive("the longest step", limit.as_secs_f64())?;
        Ok(Self { longest_step: limit, ..self })
    }

    /// Starts again from `prior` at time `start`, earlier or later, and forgets every reading and
    /// label. The motion, the settings and the latest control stay.
    pub fn reset(&mut self, prior: Belief<T, X, F>, start: Duration) {
        self.history.oldest = State::first(start, prior, self.history.latest().control.clone());
        self.history.events.clear();
        self.recovery = Recovery::new();
    }

    /// Predicts to `time` with no reading, even past the [longest step](Self::with_longest_step).
    /// That time is never taken for a wild one. It does nothing if the tracker has got that far.
    ///
    /// # Errors
    /// If the prediction fails. The tracker then stays where it was.
    pub fn coast_to(&mut self, time: Duration) -> Result<(), Error> {
        self.recovery.resume(&mut self.history, time);
        if self.history.has_doubt && time < self.time() {
            self.recovery.keep(time, Event::Coast);
        }
        self.history.run(time, Event::Coast)
    }

    /// The tracker's current time: the latest timestamp so far, apart from wild ones that were
    /// undone.
    pub fn time(&self) -> Duration {
        self.history.latest().time
    }

    /// The filtered belief at the tracker's current [`time`](Self::time).
    pub fn belief(&self) -> &Belief<T, X, F> {
        &self.history.latest().belief
    }

    /// Where the labelled components are in the current belief.
    pub fn labels(&self) -> &Labels {
        &self.history.latest().labels
    }

    /// Where the labelled components are in the belief at `time`, filtered or smoothed.
    ///
    /// # Errors
    /// If `time` is too far back.
    pub fn labels_at(&self, time: Duration) -> Result<&Labels, Error> {
        Ok(&self.history.before(self.history.place(time)?).labels)
    }

    /// The belief at `time`, given the readings up to then. The tracker does not change.
    ///
    /// # Errors
    /// If `time` is too far back or ahead, or the prediction fails.
    pub fn belief_at(&self, time: Duration) -> Result<Belief<T, X, F>, Error> {
        self.check_step(time)?;
        let from = self.history.before(self.history.place(time)?);
        Ok(self.history.advanced(from, time)?.belief)
    }

    /// Updates with a reading taken at `time`, and returns its innovation there. `sensor` may be
    /// a reference, an `Arc` or a value; it is kept for as long as it may be replayed.
    ///
    /// # Errors
    /// [`Error::TooLate`], [`Error::StepTooLong`], or that of any step, replayed ones included.
    /// The reading is then not used, and nothing changes unless its timestamp shows an earlier one
    /// to be [wild](Self#wild-timestamps).
    #[inline]
    pub fn update<H: Function<T, Input = X>>(
        &mut self,
        time: Duration,
        filter: impl GaussianFilter<T, H> + Send + Sync + 'a,
        sensor: impl Borrow<Sensor<T, H>> + Send + Sync + 'a,
        reading: &(impl Reading<T, H::Output> + ?Sized),
    ) -> Result<Innovation<T, DimOf<H::Output>>, Error> {
        let (is_alone, History { oldest: now, predict, .. }) =
            (self.history.remembers_nothing(), &mut self.history);
        let step = time.checked_sub(now.time).filter(|step| *step <= self.longest_step);
        let step = step.map(|step| step.as_secs_f64()).filter(|step| *step <= now.pace.jump());
        let (Some(step), true) = (step, is_alone) else {
            return self.update_in_order(time, filter, sensor, reading);
        };
        // In place. The one copy is what a failed step goes back to.
        let before = now.belief.clone();
        let predicted = match step > 0.0 {
            true => now.predict(predict, step),
            false => Ok(()),
        };
        match predicted.and_then(|()| filter.update(&mut now.belief, sensor.borrow(), reading)) {
            Ok(innovation) => {
                (now.time, now.pace) = (time, now.pace.after(step));
                Ok(innovation)
            }
            Err(error) => {
                now.belief = before;
                Err(error)
            }
        }
    }

    /// An update that is kept among the events, at any place.
    #[inline(never)]
    fn update_in_order<H: Function<T, Input = X>>(
        &mut self,
        time: Duration,
        filter: impl GaussianFilter<T, H> + Send + Sync + 'a,
        sensor: impl Borrow<Sensor<T, H>> + Send + Sync + 'a,
        reading: &(impl Reading<T, H::Output> + ?Sized),
    ) -> Result<Innovation<T, DimOf<H::Output>>, Error> {
        self.check_step(time)?;
        let observation = Observation::new(reading, sensor.borrow().noise().size())?;
        self.run(time, false, move |state| filter.update(state, sensor.borrow(), &observation))
    }

    /// Runs `step` on the state at `time`, and returns what it returns. It can do whatever can be
    /// done to a belief, and takes effect whole or not at all.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// use kalmanac_core::prelude::*;
    /// use kalmanac_kf::Kf;
    /// use kalmanac_smooth::Tracker;
    ///
    /// let (prior, at) = (Gaussian::new(dvector![0.0], dmatrix![1.0])?, Duration::from_secs);
    /// let mut tracker = Tracker::with_prediction(prior, at(0), (), |state, dt, ()| {
    ///     Kf.predict_on(state, [0], &Motion::linear(matrix![1.0], Noise::from_variances([dt])?)?)
    /// })
    /// .with_replay(at(5), 100)?;
    ///
    /// tracker.apply(at(2), |state| {
    ///     let copy = state.clone_states([0])?;
    ///     state.label(copy, "position at", 2)
    /// })?;
    /// tracker.apply(at(1), |state| state.clone_states([0]))?; // a second late
    /// assert_eq!(tracker.labels().find("position at", 2)?, 2..3);
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// A step runs again whenever an earlier one arrives, and in [`smooth`](Self::smooth). So it
    /// must depend only on the state and on what it has captured. Its indices are those of the
    /// state at `time`. Since a late step can move those, [`label`](Tracked::label) the states
    /// that you add, and look them up inside each step.
    ///
    /// # Errors
    /// As [`update`](Self::update). [`Error::Displaced`] if a later step would find another state
    /// at an index that has no label.
    pub fn apply<R>(
        &mut self,
        time: Duration,
        step: impl Fn(&mut Tracked<'_, T, X, F>) -> Result<R, Error> + Send + Sync + 'a,
    ) -> Result<R, Error> {
        self.check_step(time)?;
        self.run(time, true, step)
    }

    /// Runs a step at its place among the events, and keeps it.
    fn run<R>(
        &mut self,
        time: Duration,
        reads_labels: bool,
        step: impl Fn(&mut Tracked<'_, T, X, F>) -> Result<R, Error> + Send + Sync + 'a,
    ) -> Result<R, Error> {
        self.steps += 1;
        let number = self.steps;
        let event = |step| Event::step(number, reads_labels, step);
        let place = match self.admit(time) {
            Ok(place) => place,
            Err(late) => return Err(self.refuse(time, late, || event(step))),
        };
        let mut state = self.history.advanced(self.history.before(place), time)?;
        let outcome = step(&mut state.lend(number))?;
        self.history.insert(place, state, || event(step))?;
        Ok(outcome)
    }

    /// Predicts to `time`, and uses `control` from then on.
    ///
    /// # Errors
    /// As [`update`](Self::update), or if a trial prediction with `control` fails.
    pub fn steer(&mut self, time: Duration, control: U) -> Result<(), Error> {
        self.check_step(time)?;
        match self.admit(time) {
            Ok(_) => self.history.run(time, Event::Control(control)),
            Err(late) => Err(self.refuse(time, late, || Event::Control(control))),
        }
    }

    /// The smoothed belief at each timestamp that is remembered, oldest first.
    /// [`with_replay`](Self::with_replay) sets how much is remembered: a window of `Duration::MAX`
    /// keeps the whole run, up to the capacity.
    ///
    /// # Errors
    /// If the tracker has no replay window, and so remembers nothing; or as [`Trajectory::smooth`].
    pub fn smooth(&self) -> Result<Vec<(Duration, Belief<T, X, F>)>, Error> {
        let (history, start) = (&self.history, self.history.window_start());
        let remembers = history.capacity > 0 && !history.window.is_zero();
        check::supported(
            remembers,
            "the tracker has no history to smooth; set a replay window by `with_replay`",
        )?;
        let first = history.before(start);
        let (mut track, mut labels) = (Trajectory::new(first.belief.clone()), first.labels.clone());
        // Each change of the state is a step of the record. `times` has the timestamp of the last
        // step at each time, and `None` for the others.
        let mut times = Vec::new();
        for (place, (event, state)) in history.events.iter().enumerate().skip(start) {
            let last = history.before(place);
            if state.time > last.time {
                times.resize(track.len() - 1, None);
                times.push(Some(last.time));
                let mut record = Tracked::new(Held::Record(&mut track), &mut labels, None);
                (history.predict)(&mut record, seconds(last.time, state.time), &last.control)?;
                if track.len() == times.len() {
                    // Nothing moved, and the new time still needs a belief of its own.
                    track.edit(Edit::none)?;
                }
            }
            if let Event::Step(step) = event {
                let number = Some(step.number);
                (step.run)(&mut Tracked::new(Held::Record(&mut track), &mut labels, number))?;
            }
        }
        times.resize(track.len() - 1, None);
        times.push(Some(self.time()));
        let timed = times.into_iter().zip(track.smooth()?);
        Ok(timed.filter_map(|(time, belief)| Some((time?, belief))).collect())
    }

    fn check_step(&self, time: Duration) -> Result<(), Error> {
        let (step, limit) = (time.saturating_sub(self.time()), self.longest_step);
        if step > limit { Err(Error::StepTooLong { step, limit }) } else { Ok(()) }
    }

    /// Where a reading or a control at `time` goes, once that has been weighed against any jump.
    fn admit(&mut self, time: Duration) -> Result<usize, Error> {
        self.recovery.weigh(&mut self.history, time);
        self.history.place(time)
    }

    /// Returns the error of an event that is too `late`, and keeps it if a jump may be to blame.
    fn refuse(
        &mut self,
        time: Duration,
        late: Error,
        event: impl FnOnce() -> Event<'a, T, X, F, U>,
    ) -> Error {
        if self.history.has_doubt {
            self.recovery.keep(time, event());
        }
        late
    }
}

impl<T: Float, X: Space, F: Form, U: Clone> fmt::Debug for Tracker<'_, T, X, F, U> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tracker")
            .field("time", &self.time())
            .field("belief", self.belief())
            .finish_non_exhaustive()
    }
}

//! Undoes a *wild* timestamp: one that is wrongly far in the future.
//!
//! A jump is taken at once, since it may be a real silence. The timestamps that follow then decide.
//! If most of them go on from before it, the history is cut there. What was cut off is put back
//! if later timestamps go on from that after all, as they do when a silence ends with a backlog.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use kalmanac_core::{Float, Form, Space};

use super::history::{Event, History, PROBATION, State};
use super::pace::seconds;
use crate::tolerance::IMPLAUSIBLE;

/// How much evidence takes a jump back.
struct Majority {
    /// How many more timestamps must go on from before it than from after it.
    votes: usize,
    /// How far the jump must lie ahead of them, as a multiple of the shortest step that is a jump.
    lead: f64,
}

/// For timestamps that the jump has made too late. One or two may be stragglers.
const TOO_LATE: Majority = Majority { votes: 3, lead: 1.0 };

/// For those in the replay window, which are used meanwhile. The user expects late readings there,
/// so the lead must be more than any sensor's latency.
const IN_WINDOW: Majority = Majority { votes: 8, lead: 30.0 };

/// What has been set aside until the timestamps decide.
pub struct Recovery<'a, T: Float, X: Space, F: Form, U> {
    /// The events that were too late while a jump was in doubt, in order of arrival.
    refused: VecDeque<(Duration, Event<'a, T, X, F, U>)>,
    votes: usize,
    last_vote: Duration,
    cut: Option<Cut<'a, T, X, F, U>>,
}

/// The events from a jump on, once it has been taken back.
struct Cut<'a, T: Float, X: Space, F: Form, U> {
    /// The state before them, and each with the state after it.
    start: State<T, X, F, U>,
    events: Vec<(Event<'a, T, X, F, U>, State<T, X, F, U>)>,
    /// The times of the first and the last.
    span: [Duration; 2],
    /// The shortest jump from the last, in seconds.
    jump: f64,
    was_in_window: bool,
}

impl<'a, T: Float, X: Space, F: Form, U: Clone> Recovery<'a, T, X, F, U> {
    /// With nothing set aside.
    pub fn new() -> Self {
        Self { refused: VecDeque::new(), votes: 0, last_vote: Duration::ZERO, cut: None }
    }

    /// Keeps an event that the history has passed, in case a jump is taken back.
    pub fn keep(&mut self, time: Duration, event: Event<'a, T, X, F, U>) {
        if self.refused.len() == PROBATION {
            self.refused.pop_front();
        }
        self.refused.push_back((time, event));
    }

    /// Weighs the timestamp of a reading or a control, before that is run.
    #[inline]
    pub fn weigh(&mut self, history: &mut History<'a, T, X, F, U>, time: Duration) {
        self.resume(history, time);
        if history.has_doubt {
            self.vote(history, time);
        } else {
            self.votes = 0;
            self.refused.clear();
        }
    }

    /// Counts `time` for or against the jumps that are in doubt.
    fn vote(&mut self, history: &mut History<'a, T, X, F, U>, time: Duration) {
        let is_in_window = history.place(time).is_ok();
        let needed = if is_in_window { IN_WINDOW } else { TOO_LATE };
        let is_far_ahead = |&place: &usize| {
            let jump = history.before(place).pace.jump();
            seconds(time, history.events[place].1.time) > needed.lead * jump
        };
        let Some(place) = history.doubted().find(is_far_ahead) else {
            self.votes = self.votes.saturating_sub(1);
            return;
        };
        // It would be late without the jump too.
        if time < history.before(place).time {
            return;
        }
        self.votes += 1;
        // A burst of equal timestamps is only one sign that time goes on from there.
        let has_advanced = time > mem::replace(&mut self.last_vote, time);
        if self.votes >= needed.votes && has_advanced {
            self.cut_at(history, place, is_in_window);
            self.run_refused(history, time);
        }
    }

    /// Takes back the events from `place` on.
    fn cut_at(&mut self, history: &mut History<'a, T, X, F, U>, place: usize, was_in_window: bool) {
        let span = [history.events[place].1.time, history.latest().time];
        let jump = history.latest().pace.jump();
        let (start, events) = (history.before(place).clone(), history.events.drain(place..));
        let cut = Cut { start, events: events.collect(), span, jump, was_in_window };
        // A long cut is dropped. Otherwise a fault that recurs would gather enough wild timestamps
        // to outlast `PROBATION`.
        self.cut = (cut.events.len() <= PROBATION / 2).then_some(cut);
        self.votes = 0;
    }

    /// Runs what was refused, but for any that is itself a jump ahead of `now`.
    fn run_refused(&mut self, history: &mut History<'a, T, X, F, U>, now: Duration) {
        let jump = history.latest().pace.jump();
        for (time, event) in self.refused.drain(..).filter(|(time, _)| seconds(now, *time) <= jump)
        {
            // One that fails has been reported as refused already.
            let _ = history.run(time, event);
        }
    }

    /// Puts back what was cut off, if `time` goes on from it. Events in the replay window may only
    /// have come early, so it is enough that `time` has caught up with them. But a timestamp that
    /// no other has borne out comes back only with readings that fit there.
    pub fn resume(&mut self, history: &mut History<'a, T, X, F, U>, time: Duration) {
        let now = history.latest();
        let goes_on = |cut: &mut Cut<'a, T, X, F, U>| {
            let ([first, last], jumps) = (cut.span, seconds(now.time, time) > now.pace.jump());
            seconds(time, first) <= now.pace.jump()
                && (cut.was_in_window || jumps && seconds(last, time) <= cut.jump)
        };
        let Some(Cut { start: mut before, events, span, was_in_window, .. }) =
            self.cut.take_if(goes_on)
        else {
            return;
        };
        let is_unconfirmed = was_in_window && span[0] == span[1];
        for (event, after) in events {
            let is_implausible = |p: f64| p < IMPLAUSIBLE;
            if !(is_unconfirmed
                && history.probability(after.time, &event).is_ok_and(is_implausible))
            {
                // One that the events since have made impossible, or displaced, stays out.
                let _ = history.restore(event, [&before, &after]);
            }
            before = after;
        }
    }
}

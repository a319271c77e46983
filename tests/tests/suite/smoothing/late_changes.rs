//! Late steps on a state that changes. The oracle holds the results to exact arithmetic.

use std::time::Duration;

use kalmanac::Covariance;
use kalmanac::prelude::*;
use kalmanac::smooth::Tracked;
use kalmanac_tests::*;

type Receiver = Tracker<'static, f64, Dyn, Covariance>;
type State<'a> = Tracked<'a, f64, Dyn, Covariance>;

fn at(tenths: u64) -> Duration {
    Duration::from_millis(100 * tenths)
}

/// A position and a speed, and for each satellite a bias that wanders.
fn receiver() -> Receiver {
    let predict = |state: &mut State, dt, (): &()| {
        Kf.predict_on(state, 0..2, &ConstantVelocity::line(0.5)?.over(dt)?)?;
        let wander = RandomWalk::line(0.1)?.over(dt)?;
        let mut biases = state.labels().all("satellite").into_iter();
        biases.try_for_each(|(_, bias)| Kf.predict_on(state, bias, &wander))
    };
    let prior = belief(&[0.0, 1.0], &[4.0, 0.5, 0.5, 1.0]);
    Tracker::with_prediction(prior, at(0), (), predict).with_replay(at(50), 100).unwrap()
}

fn rise(state: &mut State, id: u64) -> Result<(), Error> {
    let bias = state.join(&Gaussian::new(vector![id as f64], matrix![2.0])?)?;
    state.label(bias, "satellite", id)
}

fn range(state: &mut State, id: u64, reading: f64) -> Result<(), Error> {
    let both = (0..1).chain(state.labels().find("satellite", id)?);
    Kf.update_on(state, both, &sensor(&[1.0, 1.0], &[0.3]), &[reading]).map(drop)
}

/// Step `k`, at a time of its own.
fn step(state: &mut State, k: u64) -> Result<(), Error> {
    match k {
        1 | 2 => rise(state, k),
        3 | 9 => range(state, 2, 2.5 + k as f64 / 10.0),
        4 => range(state, 1, 1.0),
        5 => state.clone_states([0]).and_then(|copy| state.label(copy, "position", 5)),
        6 => state.drop_states(state.labels().find("satellite", 1)?),
        7 => state.reset_states(state.labels().find("satellite", 2)?, &belief(&[2.0], &[1.0])),
        8 => state.inflate_covariance(0..2, 1.5),
        _ => {
            let mut row = DMatrix::zeros(1, state.belief().size().0);
            (row[0], row[state.labels().find("position", 5)?.start]) = (1.0, -1.0);
            state.constrain(&row, vec![0.4])
        }
    }
}

fn run(order: [u64; 10]) -> Receiver {
    let mut tracker = receiver();
    order.into_iter().for_each(|k| tracker.apply(at(k), move |state| step(state, k)).unwrap());
    tracker
}

#[test]
fn late_steps_of_every_kind_give_the_in_order_result_bit_for_bit() {
    let in_order = run([1, 2, 3, 4, 5, 6, 7, 8, 9, 10]);
    for order in [[2, 9, 5, 10, 8, 7, 1, 6, 4, 3], [5, 10, 2, 1, 4, 9, 3, 7, 8, 6]] {
        let late = run(order);
        assert_eq!(late.belief(), in_order.belief());
        assert_eq!(late.smooth().unwrap(), in_order.smooth().unwrap());
        assert_eq!(late.labels().all("satellite"), [(2, 2..3)]);
        assert_eq!(late.labels_at(at(5)).unwrap().all("satellite"), [(1, 2..3), (2, 3..4)]);
    }
    let sizes = in_order.smooth().unwrap().into_iter().map(|(time, it)| (time, it.size().0));
    assert!(sizes.eq((0..).map(at).zip([2, 3, 4, 4, 4, 5, 4, 4, 4, 4, 4])));
}

#[test]
fn a_late_step_may_not_move_a_state_that_is_known_only_by_its_index() {
    let (mut tracker, stranger) = (receiver(), |state: &mut State| state.clone_states([1]));
    let copy = tracker.apply(at(5), |state| state.clone_states([0])).unwrap();
    let before = tracker.belief().clone();
    assert_eq!(tracker.apply(at(3), stranger), Err(Error::Displaced { component: copy.start }));
    assert_eq!(tracker.belief(), &before);
    // Nothing that moves is used later.
    assert_eq!(tracker.apply(at(7), |state| state.inflate_covariance(0..3, 1.0)), Ok(()));
    assert_eq!(tracker.apply(at(6), stranger), Ok(3..4));

    // A sensor of the whole state cannot look labels up.
    let mut tracker = receiver();
    tracker.apply(at(1), |state| rise(state, 1)).unwrap();
    tracker.update(at(3), Kf, sensor(&[1.0, 0.0, 1.0], &[1.0]), &[1.0]).unwrap();
    let swap = |state: &mut State| state.drop_states([2]).and_then(|()| rise(state, 2));
    assert_eq!(tracker.apply(at(2), swap), Err(Error::Displaced { component: 2 }));
}

#[test]
fn a_bad_index_label_or_time_is_refused_with_nothing_lost() {
    let mut tracker = run([1, 2, 3, 4, 5, 6, 7, 8, 9, 10]);
    tracker.coast_to(at(52)).unwrap();
    let before = (tracker.belief().clone(), tracker.smooth().unwrap());
    let mut refused = |tenths, step: fn(&mut State) -> Result<(), Error>, phrase| {
        assert_says(tracker.apply(at(tenths), step), &[phrase]);
        assert_eq!((tracker.belief().clone(), tracker.smooth().unwrap()), before);
        assert_eq!((tracker.time(), tracker.labels().all("satellite").len()), (at(52), 1));
    };
    refused(1, |state| rise(state, 3), "late");
    refused(60, |state| rise(state, 3).and_then(|()| state.drop_states([5])), "no component 5");
    refused(7, |state| range(state, 1, 0.0), "no component has the label \"satellite\", 1");
    // A later step reads it.
    refused(8, |state| state.drop_states([2]), "no component has the label");
    refused(60, |state| rise(state, 2), "have this label already");
    refused(60, |state| state.label(2..3, "again", 0), "has a label already");
    refused(60, |state| state.label(3..5, "beyond", 0), "no component 4");
    refused(60, |state| state.label(1..1, "nothing", 0), "at least 1");

    let grows = |state: &mut State, _, (): &()| state.clone_states([0]).map(drop);
    let mut tracker = Tracker::with_prediction(belief(&[0.0], &[1.0]), at(0), (), grows);
    assert_says(tracker.coast_to(at(1)), &["prediction cannot add"]);
}

#[test]
fn a_time_at_which_nothing_moved_has_a_smoothed_belief_of_its_own() {
    let mut tracker = still(&[0.0]).with_replay(at(50), 10).unwrap();
    for tenths in [2, 1] {
        tracker.update(at(tenths), Kf, sensor(&[1.0], &[2.0]), &[2.0]).unwrap();
    }
    let smoothed = tracker.smooth().unwrap();
    assert!(smoothed.iter().map(|(time, _)| *time).eq([0, 1, 2].map(at)));
    smoothed.iter().for_each(|(_, belief)| assert_belief(belief, &[1.0], &[0.5], 1e-14));
}

#[test]
fn a_series_takes_models_on_chosen_components() {
    let prior = belief::<f64, Covariance>(&[0.0, 1.0], &[4.0, 0.5, 0.5, 1.0]);
    let (walk, gauge) = (RandomWalk::line(0.1).unwrap().over(1.0).unwrap(), sensor(&[2.0], &[0.3]));
    let whole = (motion(&IDENTITY, &[0.0, 0.0, 0.0, 0.1]), sensor(&[0.0, 2.0], &[0.3]));
    let steps = || [[1.0], [3.0], [2.0]].map(|y| (On([1], &walk), On(1..2, &gauge), y));
    let right =
        filter_series(&Kf, prior.clone(), steps().map(|it| (&whole.0, &whole.1, it.2))).unwrap();

    let got = filter_series(&Kf, prior.clone(), steps()).unwrap();
    for (got, right) in
        got.trajectory().smooth().unwrap().iter().zip(right.trajectory().smooth().unwrap())
    {
        assert_same(got, &right, 1e-13);
    }
    let likelihood = log_likelihood(&Kf, prior.clone(), steps()).unwrap();
    assert_close(&[got.log_likelihood(), likelihood], &[right.log_likelihood(); 2], 1e-13);

    let beyond = [1, 2].map(|i| (On([1], &walk), On([i], &gauge), [1.0]));
    let stopped = filter_series(&Kf, prior.clone(), beyond).unwrap_err();
    assert_eq!(stopped.partial.trajectory().len(), 2);
    assert_says(Err::<(), _>(stopped), &["at step 2", "no component 2"]);
    let in_place = [(&whole.0, On([1, 0], &whole.1), [1.0])];
    assert_says(smooth_iterated(&Kf, prior, in_place, Iterations::default()), &["whole state"]);
}

fn still(prior: &[f64]) -> Receiver {
    let covariance = DMatrix::<f64>::identity(prior.len(), prior.len());
    Tracker::with_prediction(belief(prior, covariance.as_slice()), at(0), (), |_, _, ()| Ok(()))
}

#[test]
fn a_step_that_is_put_back_after_a_jump_reads_no_other_state() {
    let join = |mean: f64| move |state: &mut State| state.join(&belief(&[mean], &[1.0]));
    let mut tracker = still(&[0.0]);
    let joined = tracker.apply(at(100), join(100.0)).unwrap();
    let read = move |state: &mut State| {
        Kf.update_on(state, joined.clone(), &sensor(&[1.0], &[1.0]), &[102.0])
    };
    tracker.apply(at(101), read).unwrap();
    [2, 3].into_iter().for_each(|late| assert_says(tracker.apply(at(late), |_| Ok(())), &["late"]));
    assert_eq!(tracker.apply(at(4), join(-5.0)), Ok(1..2));
    tracker.apply(at(102), |_| Ok(())).unwrap();
    assert_belief(tracker.belief(), &[0.0, -5.0], &IDENTITY, 0.0);
}

#[test]
fn a_wild_reading_stays_out_though_its_step_considers_states() {
    let read = |y: f64| {
        move |state: &mut State| {
            Kf.update(&mut state.considering([1])?, &sensor(&[1.0, 0.0], &[1.0]), &[y])
        }
    };
    let mut tracker = still(&[0.0; 2]).with_replay(at(10_000), 1000).unwrap();
    for tenths in 1..420 {
        tracker.apply(at(tenths), read(0.0)).unwrap();
        if tenths == 2 {
            tracker.apply(at(400), read(1e4)).unwrap();
        }
    }
    assert_belief(tracker.belief(), &[0.0; 2], &[1.0 / 420.0, 0.0, 0.0, 1.0], 1e-12);
}

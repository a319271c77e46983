//! Mixed rates and late readings.

use std::sync::Arc;
use std::time::Duration;

use kalmanac::prelude::*;
use kalmanac_tests::*;

fn walk(dt: f64) -> Result<LinearMotion<f64, Dyn>, Error> {
    Motion::linear(dmatrix![1.0], Noise::from_variances(vec![dt])?)
}

#[test]
fn a_late_reading_is_replayed_or_refused() {
    let (at, sensor) = (Duration::from_secs, sensor(&[1.0], &[1.0]));
    all_forms!(|F| each_filter!(|filter| for window in [0, 1] {
        let mut tracker = Tracker::new(belief::<f64, F>(&[0.0], &[1.0]), at(0), filter, walk)
            .with_replay(at(window), 10)
            .unwrap();
        tracker.update(at(0), filter, &sensor, &[0.0]).unwrap();
        tracker.update(at(2), filter, &sensor, &[0.0]).unwrap();
        let before = tracker.belief().clone();
        assert_eq!(tracker.belief_at(at(2)).unwrap(), before);
        let late = tracker.update(at(1), filter, &sensor, &[3.0]);
        if window == 0 {
            assert_says(late, &["1s late"]);
            assert_eq!(tracker.belief(), &before);
        } else {
            assert_belief(tracker.belief(), &[9.0 / 13.0], &[8.0 / 13.0], 1e-14);
            assert_eq!(
                tracker.update(at(0), filter, &sensor, &[3.0]),
                Err(Error::TooLate { late: at(2), reach: at(1) })
            );
        }
    }));
}

#[test]
fn any_order_of_arrival_gives_the_same_bits() {
    let model = ConstantVelocity::planar(0.3).unwrap();
    let gps =
        Arc::new(sensors::position(U4, [0, 2], Noise::from_std_devs([1.0, 2.0]).unwrap()).unwrap());
    let range =
        sensors::range(U4, [0, 2], [-20.0, 5.0], Noise::from_std_devs([0.5]).unwrap()).unwrap();
    let run = |order: &[u64]| {
        let prior = SqrtGaussian::new(Vector4::zeros(), Matrix4::identity()).unwrap();
        let pushed = move |dt: f64, push: &f64| {
            model.over(dt)?.controlled(&vector![dt * dt / 2.0, dt, 0.0, 0.0], &vector![*push])
        };
        let mut tracker = Tracker::with_control(prior, Duration::ZERO, 0.0, Kf, pushed)
            .with_replay(Duration::MAX, 100)
            .unwrap();
        for &k in order {
            let (time, value) = (Duration::from_millis(130 * k + k * k), (k as f64).sin());
            match k % 3 {
                0 => tracker.steer(time, value).unwrap(),
                1 => drop(tracker.update(time, Kf, Arc::clone(&gps), &[value, 1.0]).unwrap()),
                _ => drop(tracker.update(time, Ukf::default(), &range, &(20.0 + value)).unwrap()),
            }
        }
        let smoothed = tracker.smooth().unwrap();
        assert_says(tracker.steer(tracker.time(), f64::NAN), &["control input"]);
        assert_eq!(tracker.smooth().unwrap(), smoothed);
        smoothed
    };
    let (mut order, mut random): (Vec<_>, _) = ((0..20).collect(), Random::new(1));
    let expected = run(&order);
    for _ in 0..3 {
        (0..20).for_each(|i| order.swap(i, random.below(20)));
        assert_eq!(run(&order), expected);
    }
}

#[test]
fn the_tracker_smooths_as_a_trajectory_does() {
    let (prior, sensor) = (belief::<f64, SquareRoot>(&[0.0], &[1.0]), sensor(&[1.0], &[1.0]));
    let mut tracker = Tracker::new(prior.clone(), Duration::ZERO, Kf, walk)
        .with_replay(Duration::MAX, 10)
        .unwrap();
    let mut track = Trajectory::new(prior);
    for (time, dt) in [(1, 1.0), (4, 3.0)] {
        track.predict(&Kf, &walk(dt).unwrap()).unwrap();
        for reading in [dt, -2.0] {
            tracker.update(Duration::from_secs(time), Kf, &sensor, &[reading]).unwrap();
            Kf.update(&mut track, &sensor, &[reading]).unwrap();
        }
    }
    let (times, beliefs): (Vec<_>, Vec<_>) = tracker.smooth().unwrap().into_iter().unzip();
    assert_eq!(
        (times, beliefs),
        ([0, 1, 4].map(Duration::from_secs).to_vec(), track.smooth().unwrap())
    );
}

#[test]
fn nanoseconds_survive_at_epoch_size() {
    let start = Duration::new(1_800_000_000, 999_999_999);
    let tracker =
        Tracker::new(belief::<f64, kalmanac::Covariance>(&[0.0], &[0.0]), start, Kf, walk);
    assert_eq!(tracker.belief_at(start + Duration::from_nanos(3)).unwrap().covariance()[0], 3e-9);
}

#[test]
fn memory_is_bounded_by_the_capacity() {
    let (prior, sensor) =
        (belief::<f64, kalmanac::Covariance>(&[0.0], &[1.0]), sensor(&[1.0], &[1.0]));
    let mut tracker =
        Tracker::new(prior, Duration::ZERO, Kf, walk).with_replay(Duration::MAX, 8).unwrap();
    let mut feed = |times: std::ops::Range<u64>| {
        times.for_each(|k| {
            drop(tracker.update(Duration::from_secs(k), Kf, &sensor, &[1.0]).unwrap())
        })
    };
    // Long enough to fill the pool of scratch too, which the motion feeds with its own vectors.
    feed(0..300);
    assert_eq!(allocation_counter::measure(|| feed(300..500)).bytes_current, 0);
    assert_says(tracker.belief_at(Duration::from_secs(490)), &["9s late", "only 8s"]);
    assert_says(tracker.with_replay(Duration::MAX, usize::MAX - 1), &["capacity", "limit"]);
}

#[test]
fn a_replay_that_fails_changes_nothing() {
    let (at, exact) = (Duration::from_secs, sensor(&[1.0], &[0.0]));
    let still = |_| Ok(motion(&[1.0], &[0.0]));
    let mut tracker = Tracker::new(belief::<f64, SquareRoot>(&[0.0], &[1.0]), at(0), Kf, still)
        .with_replay(at(9), 9)
        .unwrap();
    tracker.update(at(2), Kf, &exact, &[1.0]).unwrap();
    let before = tracker.smooth().unwrap();
    assert_says(tracker.update(at(1), Kf, &exact, &[2.0]), &["singular"]);
    assert_eq!(tracker.smooth().unwrap(), before);
}

#[test]
fn a_timestamp_far_ahead_is_refused_with_nothing_lost() {
    let (at, sensor) = (Duration::from_secs, sensor(&[1.0], &[1.0]));
    for capacity in [0, 10] {
        let mut tracker = Tracker::new(belief::<f64, SquareRoot>(&[0.0], &[1.0]), at(0), Kf, walk)
            .with_replay(at(5), capacity)
            .and_then(|tracker| tracker.with_longest_step(at(2)))
            .unwrap();
        let refusal = Error::StepTooLong { step: at(3), limit: at(2) };
        assert_eq!(tracker.update(at(3), Kf, &sensor, &[9.0]), Err(refusal.clone()));
        assert_eq!(tracker.steer(at(3), ()), Err(refusal.clone()));
        assert_eq!(tracker.belief_at(at(3)), Err(refusal));
        assert_says(tracker.belief_at(Duration::MAX), &["longest step is 2s", "coast_to"]);
        tracker.update(at(2), Kf, &sensor, &[4.0]).unwrap();
        assert_belief(tracker.belief(), &[3.0], &[0.75], 1e-15);
        assert_says(tracker.with_longest_step(Duration::ZERO), &["longest step", "positive"]);
    }
}

#[test]
fn coasting_crosses_a_real_silence_and_late_events_still_replay() {
    let (at, sensor) = (Duration::from_secs, sensor(&[1.0], &[1.0]));
    let pushed = |dt: f64, speed: &f64| walk(dt)?.controlled(&dmatrix![dt], &dvector![*speed]);
    let prior = belief::<f64, SquareRoot>(&[0.0], &[1.0]);
    let mut tracker = Tracker::with_control(prior, at(0), 0.0, Kf, pushed)
        .with_replay(Duration::MAX, 10)
        .and_then(|tracker| tracker.with_longest_step(at(2)))
        .unwrap();
    tracker.coast_to(at(97)).unwrap();
    tracker.coast_to(at(50)).unwrap();
    tracker.update(at(98), Kf, &sensor, &[108.0]).unwrap();
    tracker.steer(at(90), 1.0).unwrap();
    assert_belief(tracker.belief(), &[107.0], &[0.99], 1e-14);
    assert_belief(&tracker.smooth().unwrap()[0].1, &[1.0], &[0.99], 1e-13);
}

#[test]
fn a_reset_ends_a_lockout_and_keeps_the_control() {
    let (at, sensor) = (Duration::from_secs, sensor(&[1.0], &[1.0]));
    let pushed = |dt: f64, speed: &f64| walk(dt)?.controlled(&dmatrix![dt], &dvector![*speed]);
    let prior = belief::<f64, SquareRoot>(&[0.0], &[1.0]);
    let mut tracker = Tracker::with_control(prior.clone(), at(0), 0.0, Kf, pushed)
        .with_replay(at(5), 10)
        .unwrap();
    tracker.steer(at(1_000_000), 2.0).unwrap();
    assert_says(tracker.update(at(3), Kf, &sensor, &[8.0]), &["late"]);
    tracker.reset(prior, at(1));
    tracker.update(at(3), Kf, &sensor, &[8.0]).unwrap();
    assert_belief(tracker.belief(), &[7.0], &[0.75], 1e-15);
    assert!(tracker.smooth().unwrap().iter().map(|(time, _)| *time).eq([at(1), at(3)]));
}

#[test]
fn with_no_replay_a_bad_reading_takes_back_its_prediction() {
    let (at, sensor) = (Duration::from_secs, sensor(&[1.0], &[1.0]));
    let prior = belief::<f64, SquareRoot>(&[0.0], &[1.0]);
    let mut tracker = Tracker::new(prior.clone(), at(0), Kf, walk);
    assert_says(tracker.update(at(5), Kf, &sensor, &[f64::NAN]), &["reading"]);
    assert_eq!((tracker.time(), tracker.belief()), (at(0), &prior));
    tracker.coast_to(at(1)).unwrap();
    assert_belief(tracker.belief(), &[0.0], &[2.0], 1e-14);
    tracker.update(at(2), Kf, &sensor, &[4.0]).unwrap();
    assert_belief(tracker.belief(), &[3.0], &[0.75], 1e-14);
}

type Pushed = Tracker<'static, f64, Dyn, SquareRoot, f64>;

/// What a tracker is given, at a time in milliseconds.
#[derive(Clone, Copy, Debug)]
enum Item {
    Read(u64),
    Steer(u64),
    Coast(u64),
}
use Item::{Coast, Read, Steer};

/// Bit 32 of the milliseconds, or 50 days.
const WILD: u64 = 1 << 32;

/// No window, a short one, one that the capacity cuts short, and the whole run.
const REPLAYS: [(Duration, usize); 4] = [
    (Duration::ZERO, 0),
    (Duration::from_millis(500), 100),
    (Duration::MAX, 2),
    (Duration::MAX, 1000),
];

/// The tracker after `items`, and how many it refused. Its motion fails on a step of 30 years.
fn fed((window, capacity): (Duration, usize), items: &[Item]) -> (Pushed, usize) {
    let pushed = |dt: f64, speed: &f64| {
        walk(if dt < 1e9 { dt } else { f64::NAN })?.controlled(&dmatrix![dt], &dvector![*speed])
    };
    let mut tracker =
        Tracker::with_control(belief(&[0.0], &[1.0]), Duration::ZERO, 0.5, Kf, pushed)
            .with_replay(window, capacity)
            .unwrap();
    let (at, value) = (Duration::from_millis, |ms: u64| (ms as f64).sin());
    let outcomes = items.iter().map(|&item| match item {
        Read(ms) => tracker.update(at(ms), Kf, sensor(&[1.0], &[4.0]), &[value(ms)]).map(drop),
        Steer(ms) => tracker.steer(at(ms), value(ms)),
        Coast(ms) => tracker.coast_to(at(ms)),
    });
    let refused = outcomes.filter(Result::is_err).count();
    (tracker, refused)
}

#[track_caller]
fn assert_alike(got: &Pushed, expected: &Pushed, case: impl std::fmt::Debug) {
    let seen = |tracker: &Pushed| {
        let (now, near) = (tracker.time(), Duration::from_millis(150));
        let around = [now - near, now + near].map(|time| tracker.belief_at(time));
        (now, tracker.belief().clone(), around, tracker.smooth())
    };
    assert!(seen(got) == seen(expected), "{case:?}: {got:?} is not {expected:?}");
}

fn ticks(step: u64, range: std::ops::Range<u64>) -> Vec<Item> {
    range.map(|k| Read(step * k)).collect()
}

#[test]
fn wild_timestamps_leave_no_trace() {
    let bursts = (1..14).flat_map(|k| [Read(100 * k), Steer(100 * k), Read(100 * k)]).collect();
    let mixed = |k: u64| match k % 5 {
        0 => Read(20 * k - 50),
        1 => Read(20 * k),
        _ => Steer(20 * k),
    };
    let silence = [ticks(100, 1..13), ticks(100, 700..728)].concat();
    let runs =
        [ticks(100, 1..41), ticks(60_000, 1..41), bursts, (4..44).map(mixed).collect(), silence];
    let faults: [&[(usize, Item)]; 8] = [
        &[(0, Read(WILD))],
        &[(12, Steer(WILD))],
        &[(13, Read(WILD))],
        &[(12, Read(u64::MAX))],
        &[(12, Read(WILD)), (12, Steer(WILD)), (12, Read(WILD + 100)), (12, Read(WILD + 200))],
        &[(12, Read(4 * WILD)), (12, Read(WILD)), (12, Steer(9 * WILD))],
        &[(12, Read(WILD)), (13, Read(WILD + 200))],
        &[(2, Read(WILD)), (22, Read(WILD + 2000))],
    ];
    for replay in REPLAYS {
        for (run, clean) in runs.iter().enumerate() {
            // A wild event takes a place in the capacity, which the late ones of this run need.
            if (replay, run) == (REPLAYS[2], 3) {
                continue;
            }
            let expected = fed(replay, clean).0;
            for fault in faults {
                let mut items = clean.clone();
                fault.iter().rev().for_each(|&(place, item)| items.insert(place, item));
                assert_alike(&fed(replay, &items).0, &expected, (replay, run, fault));
            }
        }
    }
}

#[test]
fn a_wild_timestamp_costs_two_refusals_however_often_it_comes() {
    let flipped = |k: u64| Read(100 * k + if k % 5 == 1 { WILD } else { 0 });
    let items = Vec::from_iter((1..=500).map(flipped));
    let clean = Vec::from_iter((1..=500).filter(|k| k % 5 != 1).map(flipped));
    let (tracker, refused) = fed(REPLAYS[0], &items);
    assert_alike(&tracker, &fed(REPLAYS[0], &clean).0, ());
    assert_eq!(refused, 200);
}

#[test]
fn a_fault_in_every_third_timestamp_ends_with_its_last() {
    let is_wild = |k: u64| k.is_multiple_of(3) && k <= 300;
    let flipped = |k: u64| Read(100 * k + if is_wild(k) { WILD } else { 0 });
    let clean = Vec::from_iter((1..=400).filter(|&k| !is_wild(k)).map(flipped));
    for replay in [REPLAYS[0], REPLAYS[3]] {
        let tracker = fed(replay, &Vec::from_iter((1..=400).map(flipped))).0;
        assert_alike(&tracker, &fed(replay, &clean).0, replay);
    }
}

#[test]
fn silences_between_bursts_do_not_hide_a_wild_timestamp() {
    let bursts = [ticks(100, 1..50), ticks(100, 6000..6005), ticks(100, 12_000..12_005)].concat();
    let after = ticks(100, 12_005..12_020);
    let tracker =
        fed(REPLAYS[0], &[&bursts[..], &[Read(1_200_500 + (1 << 20))], &after].concat()).0;
    assert_alike(&tracker, &fed(REPLAYS[0], &[bursts, after].concat()).0, ());
}

#[test]
fn a_lone_reading_comes_back_only_if_it_fits_at_its_timestamp() {
    let model = ConstantVelocity::line(0.01).unwrap();
    let gauge = sensors::position(U2, [0], Noise::from_std_devs([0.1]).unwrap()).unwrap();
    let run = |log: &[(f64, f64)]| {
        let prior = Gaussian::new(vector![0.0, 1.0], Matrix2::identity()).unwrap();
        let tracker = Tracker::new(prior, Duration::ZERO, Kf, |dt| model.over(dt));
        let mut tracker = tracker.with_replay(Duration::MAX, 1000).unwrap();
        for (time, place) in log {
            tracker.update(Duration::from_secs_f64(*time), Kf, &gauge, place).unwrap();
        }
        tracker.belief().clone()
    };
    // The target moves at 1 m/s.
    let clean = Vec::from_iter((1..=710).map(|k| (0.1 * f64::from(k), 0.1 * f64::from(k))));
    let with = |place: usize, reading| [&clean[..place], &[reading], &clean[place..]].concat();
    assert_eq!(run(&with(50, (70.65, 5.1))), run(&clean));
    assert_eq!(run(&with(50, (70.65, 70.7))), run(&with(706, (70.65, 70.7))));
}

#[test]
fn a_coast_behind_a_wild_timestamp_is_not_lost() {
    let clean = [Read(100), Coast(150), Read(200), Coast(250), Read(300), Read(400)];
    let items = [&clean[..1], &[Read(WILD)], &clean[1..]].concat();
    assert_alike(&fed(REPLAYS[1], &items).0, &fed(REPLAYS[1], &clean).0, ());
}

#[test]
fn a_real_silence_stands_against_late_readings_from_before_it() {
    let (before, after) = (ticks(100, 1..11), ticks(100, 36_000..36_005));
    for replay in REPLAYS {
        // A straggler or two are refused, or put in their place by a window that reaches them.
        for late in [&[Read(1050)][..], &[Read(1050), Read(1060)], &[Read(1050); 5]] {
            let (tracker, refused) = fed(replay, &[&before, &after[..3], late].concat());
            let used = if replay == REPLAYS[3] { late } else { &[] };
            assert_alike(&tracker, &fed(replay, &[&before, used, &after[..3]].concat()).0, late);
            assert_eq!(refused, late.len() - used.len());
        }
        // A backlog looks like the end of a fault, until the next reading.
        let backlog = ticks(10, 101..113);
        let (tracker, _) = fed(replay, &[&before, &after[..3], &backlog, &after[3..]].concat());
        assert_alike(&tracker, &fed(replay, &[&before[..], &backlog, &after].concat()).0, replay);
    }
}

#[test]
fn a_silence_is_final_after_a_coast_or_enough_readings() {
    for after in [vec![Coast(70_000), Read(70_000)], ticks(100, 700..765)] {
        let clean = [ticks(100, 1..11), after].concat();
        let (tracker, refused) = fed(REPLAYS[0], &[&clean[..], &ticks(100, 11..21)].concat());
        assert_alike(&tracker, &fed(REPLAYS[0], &clean).0, ());
        assert_eq!(refused, 10);
    }
}

#[test]
fn a_slow_sensor_that_is_seconds_ahead_in_the_window_is_not_wild() {
    let (replay, lagging) = ((Duration::from_secs(9), 1000), ticks(10, 1..100));
    let ahead = fed(replay, &[&[Read(8000)], &lagging[..]].concat()).0;
    assert_alike(&ahead, &fed(replay, &[&lagging[..], &[Read(8000)]].concat()).0, ());
}

#[test]
fn steps_allocate_nothing_once_their_pace_is_known() {
    let model = ConstantVelocity::line(0.1).unwrap();
    let gauge = sensors::position(U2, [0], Noise::from_std_devs([1.0]).unwrap()).unwrap();
    for (step, settling) in [(100_u64, 1_u64), (86_400_000, 70)] {
        let prior = Gaussian::new(Vector2::zeros(), Matrix2::identity()).unwrap();
        let mut tracker = Tracker::new(prior, Duration::ZERO, Kf, |dt| model.over(dt));
        let mut feed = |k| tracker.update(Duration::from_millis(step * k), Kf, &gauge, &1.0);
        assert!((1..settling).all(|k| feed(k).is_ok()));
        let steps = || assert!((settling..100).all(|k| feed(k).is_ok()));
        assert_eq!(allocation_counter::measure(steps).count_total, 0);
    }
}

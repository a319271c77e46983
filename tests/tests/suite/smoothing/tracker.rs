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
            Kf.update(track.belief_mut(), &sensor, &[reading]).unwrap();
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

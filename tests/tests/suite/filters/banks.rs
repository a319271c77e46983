//! Many filters at once equal one at a time.

use kalmanac::bank::{Bank, Cohort, predict_each, smooth_many, update_each};
use kalmanac::prelude::*;
use kalmanac_tests::*;

fn fixed<T: Float, const R: usize, const C: usize>(matrix: DMatrix<f64>) -> SMatrix<T, R, C> {
    SMatrix::from_fn(|i, j| T::of(matrix[(i, j)]))
}

fn noise<T: Float, const N: usize>(random: &mut Random) -> Noise<T, Const<N>> {
    Noise::new(fixed(random.covariance(N))).unwrap()
}

fn prior<T: Float>(random: &mut Random) -> Gaussian<T, U3> {
    Gaussian::new(fixed::<T, 3, 1>(random.matrix(3, 1)), fixed(random.covariance(3))).unwrap()
}

fn models<T: Float>(random: &mut Random) -> (LinearMotion<T, U3>, LinearSensor<T, U2, U3>) {
    let motion = LinearMap::new(fixed(random.matrix(3, 3) * 0.5))
        .unwrap()
        .with_offset(fixed(random.matrix(3, 1)))
        .unwrap();
    let sensor = LinearMap::new(fixed(random.matrix(2, 3)))
        .unwrap()
        .with_offset(fixed(random.matrix(2, 1)))
        .unwrap();
    (Motion::new(motion, noise(random)), Sensor::new(sensor, noise(random)))
}

fn assert_equal<T: Float>(got: &Gaussian<T, U3>, expected: &Gaussian<T, U3>, tolerance: f64) {
    assert_belief(
        got,
        plain(expected.mean()).as_slice(),
        plain(&expected.covariance()).as_slice(),
        tolerance,
    );
}

/// Tracks come and go, with noises of their own, gaps, bad readings, and exact ones.
fn churn<T: Float>(count: usize, tolerance: f64) -> Vec<Gaussian<T, U3>> {
    let (mut random, mut bank, mut singles) =
        (Random::new(count as u64), Bank::<T, 3>::new(), std::collections::BTreeMap::new());
    let (motion, sensor) = models::<T>(&mut random);
    for round in 0..4 {
        for _ in 0..if round == 0 { count } else { 3 } {
            let (belief, own) =
                (prior(&mut random), (random.below(4) == 0).then(|| noise(&mut random)));
            let id = bank.insert(&belief).unwrap();
            assert!(bank.set_process_noise(id, own.as_ref()));
            assert!(singles.insert(id, (belief, own)).is_none());
        }
        for _ in 0..bank.len().min(2) {
            let id = bank.ids()[random.below(bank.len())];
            assert_equal(&bank.remove(id).unwrap(), &singles.remove(&id).unwrap().0, tolerance);
            assert!(bank.remove(id).is_none() && !bank.set_process_noise(id, None));
        }

        let component = |random: &mut Random| match random.below(40) {
            0 => Some(T::of(f64::NAN)),
            1..10 => None,
            _ => Some(T::of(random.normal())),
        };
        let readings: Vec<_> =
            (0..bank.len()).map(|_| [(); 2].map(|()| component(&mut random))).collect();
        let own = |random: &mut Random| {
            if random.below(9) == 0 { Noise::zero(U2) } else { noise(random) }
        };
        let noises: Vec<_> = (0..bank.len())
            .map(|_| if round % 2 == 0 { sensor.noise().clone() } else { own(&mut random) })
            .collect();
        assert_eq!(bank.predict(&motion), []);
        let failures = if round % 2 == 0 {
            bank.update(&sensor, &readings)
        } else {
            bank.update_with_noise(&sensor, &readings, &noises)
        };

        let mut expected = Vec::new();
        for (i, id) in bank.ids().iter().enumerate() {
            let (belief, own) = singles.get_mut(id).unwrap();
            Kf.predict(
                belief,
                &Motion::new(
                    motion.function().clone(),
                    own.clone().unwrap_or(motion.noise().clone()),
                ),
            )
            .unwrap();
            expected.extend(
                Kf.update(
                    belief,
                    &Sensor::new(sensor.function().clone(), noises[i].clone()),
                    &readings[i],
                )
                .err()
                .map(|error| (*id, error)),
            );
            assert_equal(&bank.belief(*id).unwrap(), belief, tolerance);
            assert_eq!(bank.index(*id), Some(i));
        }
        assert_eq!(failures.unwrap(), expected);
    }
    bank.ids().iter().map(|&id| bank.belief(id).unwrap()).collect()
}

#[test]
fn a_bank_of_any_size_equals_single_filters() {
    for count in [0, 1, 7, 8, 9, 30] {
        churn::<f64>(count, 1e-11);
        churn::<f32>(count, 1e-3);
    }
}

#[test]
fn threads_change_no_bit_of_a_bank() {
    assert_eq!(
        on_threads(1, || churn::<f64>(1100, 1e-9)),
        on_threads(3, || churn::<f64>(1100, 1e-9))
    );
}

#[test]
fn a_lane_takes_the_joseph_form_and_an_overflow_harms_no_other() {
    let mut bank = Bank::<f32, 1>::new();
    let ids = [1e6, 1.0, 1e38].map(|variance| {
        bank.insert(&Gaussian::new(vector![0.0], matrix![variance]).unwrap()).unwrap()
    });
    let failures = bank.predict(&Motion::linear(matrix![2.0], Noise::zero(U1)).unwrap());
    assert_eq!(
        (failures.len(), failures[0].0, bank.belief(ids[2]).unwrap().covariance()[0]),
        (1, ids[2], 1e38)
    );
    let sensor = Sensor::linear(matrix![1.0], Noise::from_variances([0.01]).unwrap()).unwrap();
    for reading in [1.0, 3.0] {
        assert_eq!(bank.update(&sensor, &[Some(reading), None, None]).unwrap(), []);
    }
    assert_belief(&bank.belief(ids[0]).unwrap(), &[2.0], &[0.005], 1e-4);
    assert_belief(&bank.belief(ids[1]).unwrap(), &[0.0], &[4.0], 0.0);
    assert_says(bank.update(&sensor, &[1.0]), &["list of readings"]);
    assert_says(bank.update(&sensor.with_angle(0).unwrap(), &[1.0; 3]), &["angles", "update_each"]);
}

#[test]
fn distances_are_the_nis_of_each_pair() {
    let (mut random, mut bank) = (Random::new(1), Bank::new());
    let (sensor, beliefs) = (models::<f64>(&mut random).1, [(); 11].map(|()| prior(&mut random)));
    beliefs.iter().for_each(|belief| assert!(bank.insert(belief).is_ok()));
    let mut detections: Vec<Vector2<f64>> = (0..15).map(|_| fixed(random.matrix(2, 1))).collect();
    detections[4].y = f64::NAN;
    let table = bank.distances(&sensor, &detections).unwrap();
    for (track, belief) in beliefs.iter().enumerate() {
        for (row, detection) in detections.iter().enumerate() {
            match Kf.expect(belief, &sensor).unwrap().innovation(detection) {
                Ok(innovation) => assert_close(&[table[(row, track)]], &[innovation.nis()], 1e-12),
                Err(_) => assert_eq!(table[(row, track)], f64::INFINITY),
            }
        }
    }
    assert_eq!(bank.distances(&sensor, &[]).unwrap().shape(), (0, 11));
}

#[test]
fn a_cohort_and_the_driver_equal_single_filters() {
    let mut random = Random::new(2);
    let ((motion, sensor), covariance) = (models::<f64>(&mut random), fixed(random.covariance(3)));
    let means: Vec<Vector3<f64>> = (0..150).map(|_| fixed(random.matrix(3, 1))).collect();
    let mut singles: Vec<_> =
        means.iter().map(|&mean| Gaussian::new(mean, covariance).unwrap()).collect();
    let (mut cohort, mut readings) =
        (Cohort::new(means, &covariance).unwrap(), vec![[Some(1.0), Some(-2.0)]; 150]);
    (readings[3][0], readings[140][1]) = (Some(f64::NAN), None);

    assert_eq!(
        (cohort.predict(&motion).unwrap(), predict_each(&Ukf::default(), &mut singles, &motion)),
        (vec![], vec![])
    );
    let (before, failures) = (cohort.means()[3], cohort.update(&sensor, &readings).unwrap());
    let outcomes = update_each(&Ukf::default(), &mut singles, &sensor, &readings).unwrap();
    assert_eq!(failures, [(3, outcomes[3].clone().unwrap_err())]);
    assert_eq!(cohort.means()[3], before);
    (0..150).for_each(|i| assert_equal(&cohort.belief(i).unwrap(), &singles[i], 1e-12));
}

#[test]
fn an_unread_track_of_a_cohort_keeps_its_variance() {
    let mut cohort = Cohort::new(vec![vector![0.0]; 2], &matrix![100.0]).unwrap();
    let gauge = Sensor::linear(matrix![1.0], Noise::from_variances([1.0]).unwrap()).unwrap();
    (0..10).for_each(|_| assert_eq!(cohort.update(&gauge, &[Some(5.0), None]), Ok(vec![])));
    assert_belief(&cohort.belief(0).unwrap(), &[50.0 / 10.01], &[1.0 / 10.01], 1e-13);
    assert_belief(&cohort.belief(1).unwrap(), &[0.0], &[100.0], 0.0);
}

#[test]
fn a_cohort_with_any_gaps_equals_single_filters() {
    let mut random = Random::new(4);
    let ((motion, sensor), start) = (models::<f64>(&mut random), prior::<f64>(&mut random));
    let mut cohort = Cohort::new(vec![*start.mean(); 12], &start.covariance()).unwrap();
    let mut singles = vec![start; 12];
    for step in 0..40 {
        // All lose the first component at some steps, the second at others, and sometimes both.
        let mut component = |period: usize| match random.below(20) {
            _ if step % period == 0 => None,
            0 => None,
            1 => Some(f64::NAN),
            _ => Some(random.normal()),
        };
        let readings = Vec::from_iter((0..12).map(|_| [2, 3].map(&mut component)));
        assert_eq!(cohort.predict(&motion), Ok(predict_each(&Kf, &mut singles, &motion)));
        let outcomes = update_each(&Kf, &mut singles, &sensor, &readings).unwrap();
        let failed = outcomes.into_iter().enumerate().filter_map(|(i, it)| Some((i, it.err()?)));
        assert_eq!(cohort.update(&sensor, &readings), Ok(failed.collect()));
        for (i, single) in singles.iter().enumerate() {
            assert_equal(&cohort.belief(i).unwrap(), single, 1e-10);
            assert_close(cohort.means()[i].as_slice(), single.mean().as_slice(), 1e-10);
        }
    }
}

#[test]
fn a_gap_that_every_track_has_takes_no_covariances() {
    let mut random = Random::new(5);
    let (sensor, start) = (models::<f64>(&mut random).1, prior::<f64>(&mut random));
    let mut cohort = Cohort::new(vec![*start.mean(); 1000], &start.covariance()).unwrap();
    let frames = [[None, None], [None, Some(1.0)]].map(|reading| vec![reading; 1000]);
    let mut update = |frame: &Vec<_>| assert_eq!(cohort.update(&sensor, frame), Ok(vec![]));
    let memory =
        on_threads(1, || allocation_counter::measure(|| frames.iter().for_each(&mut update)));
    assert!(memory.bytes_total < 1000, "{memory:?}");
}

#[test]
fn many_series_equal_the_single_smoother() {
    let mut random = Random::new(3);
    let ((motion, sensor), prior) = (models::<f64>(&mut random), prior(&mut random));
    let mut series: Vec<Vec<_>> = [6, 6, 6, 6, 4, 0, 6]
        .map(|length| (0..length).map(|_| [Some(random.normal()), Some(random.normal())]).collect())
        .into();
    (series[1][2], series[2][2], series[3][0][0], series[6][1][1]) =
        ([None; 2], [None; 2], None, Some(f64::NAN));
    let results = smooth_many(&prior, &motion, &sensor, &series).unwrap();
    for (readings, got) in series.iter().zip(&results) {
        let expected =
            filter_series(&Kf, prior.clone(), readings.iter().map(|y| (&motion, &sensor, y)))
                .map_err(Error::from);
        let (Ok(got), Ok(expected)) = (got, &expected) else {
            assert_eq!(got.as_ref().err(), expected.as_ref().err());
            continue;
        };
        assert_close(&[got.log_likelihood()], &[expected.log_likelihood()], 1e-12);
        for (k, smoothed) in expected.trajectory().smooth().unwrap().iter().enumerate() {
            assert_belief(
                smoothed,
                got.smoothed_means()[k].as_slice(),
                got.smoothed_covariances()[k].as_slice(),
                1e-12,
            );
            assert_belief(
                &expected.trajectory()[k],
                got.filtered_means()[k].as_slice(),
                got.filtered_covariances()[k].as_slice(),
                1e-12,
            );
        }
    }
    let place = |i: usize| results[i].as_ref().unwrap().smoothed_covariances().as_ptr();
    assert!(place(1) == place(2) && place(0) != place(1) && results[6].is_err());
}

#[test]
fn a_mean_that_overflows_fails_alone_in_a_cohort_and_among_many_series() {
    let noise = || Noise::from_variances([1.0]).unwrap();
    let (growth, gauge) = (
        Motion::linear(matrix![4.0], noise()).unwrap(),
        Sensor::linear(matrix![1.0], noise()).unwrap(),
    );
    let undefined = Cohort::new(vec![vector![1.0], vector![f64::NAN]], &matrix![1.0]);
    assert_says(undefined, &["list of means", "1"]);
    let mut cohort = Cohort::new(vec![vector![1.0], vector![1e308]], &matrix![1.0]).unwrap();
    let failures = cohort.predict(&growth).unwrap();
    assert!(matches!(failures[..], [(1, Error::NotFinite { .. })]));
    assert_eq!([0, 1].map(|i| cohort.belief(i).unwrap().mean()[0]), [4.0, 1e308]);
    assert_eq!([0, 1].map(|i| cohort.belief(i).unwrap().covariance()[0]), [17.0, 1.0]);

    let prior = Gaussian::new(vector![0.0], matrix![1.0]).unwrap();
    let mut runs = smooth_many(&prior, &growth, &gauge, &[[1.0, 1.0], [1e308, 1.0]]).unwrap();
    assert_says(runs.pop().unwrap(), &["at step 2", "infinite"]);
    assert_close(runs[0].as_ref().unwrap().filtered_means()[1].as_slice(), &[17.0 / 18.0], 1e-14);

    // The last correction is finite, and only the mean that it leads to is not.
    let still = Motion::linear(matrix![1.0], noise()).unwrap();
    let half = Sensor::linear(matrix![0.5], noise()).unwrap();
    let far = Gaussian::new(vector![1.7e308], matrix![1.0]).unwrap();
    let mut runs = smooth_many(&far, &still, &half, &[[1.7e308]]).unwrap();
    assert_says(runs.pop().unwrap(), &["at step 1", "infinite"]);
}

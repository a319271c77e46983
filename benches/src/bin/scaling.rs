//! How time and memory grow with size, and how near the arithmetic is to faer's matrix product.

use std::hint::black_box;
use std::time::{Duration, Instant};

use kalmanac::Space;
use kalmanac::bank::{Bank, assign_pairs};
use kalmanac::ensemble::{Ensemble, ring};
use kalmanac::fit::{Diffuse, Likelihood, smooth_diffuse};
use kalmanac::models::{BodyVelocity, Imu, ImuSample, InertialMap, WorldNavigation};
use kalmanac::prelude::*;
use kalmanac_benches::{CASES, Contest, Linear, Survey, structure};

/// The median time of `task` in nanoseconds, and the most memory that it held on this thread.
fn measure(mut task: impl FnMut()) -> (f64, f64) {
    let memory = allocation_counter::measure(&mut task).bytes_max as f64;
    let time = |_| {
        let start = Instant::now();
        task();
        start.elapsed().as_secs_f64() * 1e9
    };
    (median((0..9).map(time)), memory)
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The time of one run of `task` in microseconds, and the most memory that it held in megabytes. It
/// has a thread of its own, whose pool starts empty.
fn once(task: impl FnOnce() + Send) -> (f64, f64) {
    let run = || {
        let start = Instant::now();
        let memory = allocation_counter::measure(task).bytes_max as f64;
        (start.elapsed().as_secs_f64() * 1e6, memory / 1e6)
    };
    std::thread::scope(|scope| scope.spawn(run).join().unwrap())
}

/// The jobs with structure, at their size in `ratios` and at ten times that. The map has ten times
/// the entries in its covariance, since ten times the states would take 33 GB.
fn structured() {
    println!("Jobs with structure: the time of a step or of the job, and its peak memory");
    let jobs: [(&str, fn(usize) -> Contest, [usize; 2]); 6] = [
        ("steps in a season", structure::seasonal, [52, 520]),
        ("series in a gradient", structure::many_parameters, [26, 260]),
        ("components read", structure::long_reading, [1000, 10_000]),
        ("landmarks smoothed", structure::smoothed_map, [80, 255]),
        ("rows assigned", structure::full_table, [200, 2000]),
        ("angles averaged", structure::directions, [300, 3000]),
    ];
    for (name, prepare, sizes) in jobs {
        for size in sizes {
            let mut times = [0.0; 2];
            let (_, memory) = once(|| {
                let Contest { steps, ours, rivals, .. } = &mut prepare(size);
                times = [ours, &mut rivals[0]].map(|side| {
                    let first = side.time(1).as_secs_f64();
                    let again =
                        (first < 1.0).then(|| median((0..5).map(|_| side.time(1).as_secs_f64())));
                    again.unwrap_or(first) * 1e6 / *steps as f64
                });
            });
            let [ours, theirs] = times;
            println!(
                "  {size:>9} {name:<21} {ours:>11.1} µs {memory:>7.1} MB, ratio {:.2}",
                theirs / ours
            );
        }
    }
}

/// Six years of the weekly airline model, from its own start and from a prior.
fn seasons() -> Result<(), Error> {
    let model = structure::airline(52);
    let ((motion, sensor), (known, unknown)) = (model.models::<Dyn>(0.0)?, model.prior::<Dyn>()?);
    let (n, readings) = (model.size(), Vec::from_iter((0..312).map(|k| f64::from(k * k).sin())));
    let steps = || readings.iter().map(|y| (&motion, &sensor, y));
    let (diffuse, prior) = (
        Diffuse::partly(known, unknown)?,
        Gaussian::new(DVector::zeros(n), DMatrix::identity(n, n))?,
    );
    let beliefs = (2 * (readings.len() + 1) * n * (n + 1) * size_of::<f64>()) as f64 / 1e6;
    println!(
        "{n} states over {} steps, whose filtered and smoothed beliefs take {beliefs:.0} MB",
        readings.len()
    );
    let record = || filter_series(&Kf, prior.clone(), steps()).unwrap();
    let jobs: [(&str, &(dyn Fn() + Sync)); 5] = [
        ("likelihood", &|| _ = black_box(log_likelihood(&Kf, prior.clone(), steps()).unwrap())),
        ("recorded", &|| drop(black_box(record()))),
        ("smoothed", &|| drop(black_box(record().trajectory().smooth().unwrap()))),
        ("diffuse likelihood", &|| {
            _ = black_box(Likelihood::diffuse(diffuse.clone(), steps()).unwrap())
        }),
        ("diffuse, smoothed", &|| {
            drop(black_box(smooth_diffuse(diffuse.clone(), steps()).unwrap()))
        }),
    ];
    for (name, job) in jobs {
        let (time, memory) = once(job);
        println!("  {name:<20} {:>8.1} µs a step {memory:>7.1} MB", time / readings.len() as f64);
    }
    Ok(())
}

/// A move should grow as the states do, and a sighting and the memory as their square.
fn mapping() {
    println!("A robot among landmarks, by models on chosen components");
    for landmarks in [100, 200, 500, 1000] {
        let (n, mut made) = ((3 + 2 * landmarks) as f64, None);
        let memory = allocation_counter::measure(|| {
            let survey = made.insert(Survey::new(landmarks));
            survey.advance();
            survey.sight(3, 30.0);
        });
        let Some(mut survey) = made else { continue };
        let (moves, _) = measure(|| (0..100).for_each(|_| survey.advance()));
        let (sights, extra) = measure(|| (0..10).for_each(|k| survey.sight(3 + 2 * k, 30.0)));
        println!(
            "  {landmarks:>9} landmarks {:>7.1} ns a state a move {:>6.3} ns an entry a sighting \
             {:>5.1} bytes an entry, and {extra} more after the first step",
            moves / 100.0 / n,
            sights / 10.0 / (n * n),
            memory.bytes_max as f64 / (n * n),
        );
    }
}

/// A navigator with ten past poses, at 100 Hz. The time of a late reading should grow as the
/// samples that it replays, and the memory as the window, however long the run.
fn late_readings() -> Result<(), Error> {
    println!("A late reading of a navigator with ten past poses");
    let (imu, tick) = (Imu::new(1e-4, 1e-7)?, Duration::from_millis(10));
    let sample = ImuSample::new(vector![0.0, 0.0, 9.80665], Vector3::zeros());
    let log = Sensor::new(BodyVelocity::<WorldNavigation>::new(), Noise::from_std_devs([0.1; 3])?);
    let start = InertialMap::from(WorldNavigation::origin::<f64>(Const));
    let mut prior = Gaussian::new(start, DMatrix::identity(15, 15) * 1e-4)?;
    (0..10).try_for_each(|_| prior.clone_states(WorldNavigation::POSE).map(drop))?;
    for (window, samples) in [(10, 10_000), (100, 10_000), (100, 100_000), (1000, 10_000)] {
        let mut time = 0.0;
        let (_, memory) = once(|| {
            let tracker =
                Tracker::with_prediction(prior.clone(), Duration::ZERO, sample, |state, dt, it| {
                    Ekf.predict_on(state, 0..15, &imu.world_over(dt, it)?)
                });
            let mut tracker = tracker.with_replay(tick * window, 100_000).unwrap();
            (1..=samples).for_each(|k| tracker.steer(tick * k, sample).unwrap());
            let mut read = |_| {
                let (start, then) = (Instant::now(), tick * (samples - window));
                tracker.apply(then, |state| Ekf.update_on(state, 0..15, &log, &[0.0; 3])).unwrap();
                start.elapsed().as_secs_f64() * 1e6
            };
            time = median((0..5).map(&mut read));
        });
        println!(
            "  {window:>9} samples late of {samples:>6} {:>7.1} µs a sample {memory:>6.1} MB",
            time / f64::from(window)
        );
    }
    Ok(())
}

/// Tracks on a square, as dense at each size, with about three detections in each gate.
fn association() -> Result<(), Error> {
    println!("Gating and assignment, of as many detections as tracks");
    let sensor = sensors::position(U4, [0, 2], Noise::from_variances([1.0; 2])?)?;
    for count in [1000, 10_000, 100_000] {
        let (mut world, mut bank, mut detections) = (Simulator::new(1), Bank::new(), Vec::new());
        for _ in 0..count {
            let mean = Vector4::from_fn(|_, _| world.uniform() * 5.4 * (count as f64).sqrt());
            let track = Gaussian::new(mean, Matrix4::identity())?;
            let truth = world.draw(&track)?;
            detections.push(world.read(&truth, &sensor)?);
            bank.insert(&track)?;
        }
        let pairs = bank.nearby(&sensor, &detections, 9.21)?;
        let (gating, _) = measure(|| drop(black_box(bank.nearby(&sensor, &detections, 9.21))));
        let (pairing, _) =
            measure(|| drop(black_box(assign_pairs((count, count), pairs.iter().copied(), 9.21))));
        let each = pairs.len() as f64;
        println!(
            "  {count:>9} tracks {each:>7} pairs {:>6.0} ns a pair to find {:>6.0} to assign",
            gating / each,
            pairing / each,
        );
    }
    Ok(())
}

/// A prediction and each kind of update, with every state read.
fn ensembles() -> Result<(), Error> {
    println!("An ensemble of 40 members: µs a state for a cycle, and all its memory");
    for n in [10_000, 100_000] {
        let drift = move |x: &DVector<f64>| DVector::from_fn(n, |i, _| x[(i + 1) % n]);
        let (unit, reading) = (Noise::from_variances(vec![1.0; n])?, DVector::repeat(n, 0.5));
        let (motion, near) = (Motion::new(from_fn(drift), unit.clone()), ring(n, 2.0)?);
        let sensor = Sensor::new(from_fn(|x: &DVector<f64>| x.clone()), unit.clone());
        for name in ["transform", "perturbed", "local"] {
            let mut times = Vec::new();
            let memory = allocation_counter::measure(|| {
                let mut ensemble = Ensemble::around(DVector::zeros(n), &unit, 40, 1).unwrap();
                for _ in 0..if name == "local" { 1 } else { 5 } {
                    let start = Instant::now();
                    ensemble.predict(&motion).unwrap();
                    match name {
                        "transform" => _ = ensemble.update(&sensor, &reading).unwrap(),
                        "perturbed" => _ = ensemble.update_perturbed(&sensor, &reading).unwrap(),
                        _ => ensemble.update_local(&sensor, &reading, &near).unwrap(),
                    }
                    times.push(start.elapsed().as_secs_f64() * 1e6 / n as f64);
                }
            });
            let (time, memory) = (median(times.into_iter()), memory.bytes_max as f64 / 1e6);
            println!("  {n:>9} states {name:<10} {time:>7.2} µs {memory:>6.1} MB");
        }
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global()?;

    structured();
    seasons()?;
    mapping();
    late_readings()?;
    association()?;
    ensembles()?;
    println!("Sequential update of 6 states, with diagonal noise");
    for m in [20, 200, 2000] {
        let observation = nalgebra::MatrixXx6::from_fn(m, |i, j| ((i * 7 + j * j) as f64).sin());
        let (sensor, reading) = (
            Sensor::linear(observation, Noise::from_variances(vec![1.0; m])?)?,
            DVector::from_element(m, 0.5),
        );
        let prior = Gaussian::new(Vector6::zeros(), Matrix6::identity())?;
        let gated = Gated::new(Sequential::new(Kf), 0.999)?;
        let each = |update: &dyn Fn(&mut Gaussian<f64, U6>) -> Result<_, Error>| {
            let once = |_| drop(black_box(update(&mut prior.clone()).unwrap()));
            measure(|| (0..20_000 / m).for_each(once)).0 / 20_000.0
        };
        let alone = each(&|belief| Sequential::new(Kf).update(belief, &sensor, &reading));
        let behind = each(&|belief| gated.update(belief, &sensor, &reading));
        println!("  {m:>9} readings {alone:>8.1} ns a reading {behind:>8.1} behind a gate");
    }

    let model = Linear::dense(4, 2, 1_000_000);
    let ((motion, sensor), readings) =
        (model.models::<f64, 4, 2>(), model.fixed_readings::<f64, 2>());
    let prior = Gaussian::new(Vector4::zeros(), Matrix4::identity())?;
    println!("Filtering and smoothing, 4 by 2");
    for count in [100_000, 1_000_000] {
        let steps = || readings[..count].iter().map(|y| (&motion, &sensor, y));
        let (time, memory) = measure(|| {
            drop(black_box(
                filter_series(&Kf, prior.clone(), steps()).unwrap().trajectory().smooth(),
            ))
        });
        println!(
            "  {count:>9} steps    {:>8.1} ns a step    {:>6.0} bytes a step",
            time / count as f64,
            memory / count as f64
        );
    }
    println!("A bank, 4 by 2");
    for count in [100_000, 1_000_000] {
        let mut bank = Bank::new();
        let memory = allocation_counter::measure(|| {
            (0..count).for_each(|_| assert!(bank.insert(&prior).is_ok()))
        })
        .bytes_current as f64;
        let (time, _) = measure(|| {
            assert!(
                bank.predict(&motion).is_empty()
                    && bank.update(&sensor, &readings[..count]).unwrap().is_empty()
            )
        });
        println!(
            "  {count:>9} tracks   {:>8.1} ns a track   {:>6.0} bytes a track",
            time / count as f64,
            memory / count as f64
        );
    }

    println!(
        "Arithmetic, counting one triangle of each symmetric result, beside faer's 512 by 512 \
         product"
    );
    let (square, mut product) = (
        faer::Mat::from_fn(512, 512, |i, j| ((i + 2 * j) as f64).sin()),
        faer::Mat::zeros(512, 512),
    );
    for (name, n, m) in [("kf-15x6", 15.0, 6.0), ("kf-dyn-512", 512.0, 128.0), ("bank", 4.0, 2.0)] {
        let mut contest = (CASES.iter().find(|case| case.name == name).ok_or(name)?.prepare)();
        let predict = n * n + n * n * n + n * n * (n + 1.0) / 2.0;
        let update = 2.0 * n * m
            + n * n * m
            + n * m * (m + 1.0) / 2.0
            + m * m * m / 6.0
            + n * m * m / 2.0
            + m * n * (n + 1.0) / 2.0;
        let mut round = |_| {
            let ours = 2.0 * (predict + update) * 4.0 * contest.steps as f64
                / (contest.ours.time(4).as_secs_f64() * 1e9);
            let (time, _) = measure(|| {
                faer::linalg::matmul::matmul(
                    &mut product,
                    faer::Accum::Replace,
                    &square,
                    &square,
                    1.0,
                    faer::Par::Seq,
                )
            });
            (ours, 2.0 * 512_f64.powi(3) / time)
        };
        let rounds: Vec<_> = (0..9).map(&mut round).collect();
        let of = |pick: fn(&(f64, f64)) -> f64| median(rounds.iter().map(pick));
        println!(
            "  {name:<12} {:>6.1} GFLOP/s, {:>3.0}% of {:.1}",
            of(|rates| rates.0),
            of(|rates| 100.0 * rates.0 / rates.1),
            of(|rates| rates.1)
        );
    }
    Ok(())
}

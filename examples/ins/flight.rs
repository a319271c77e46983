//! Simulated flights, whose truth is known: an inertial unit at 200 Hz, and satellite fixes at 5 Hz
//! that come late, are sometimes wild, and stop for fifteen seconds.

use std::time::Duration;

use anyhow::{Context, Result};
use kalmanac::ChiSquareTest;
use kalmanac::models::{
    DataSheet, Imu, ImuSample, Navigation, NavigationPosition, WorldNavigation,
};
use kalmanac::prelude::*;
use kalmanac_examples::plot::{Ink, Panel, save};
use kalmanac_examples::{Report, monte_carlo, rms, row};

const TICK: Duration = Duration::from_millis(5);
const LATENCY: Duration = Duration::from_millis(120);
const OUTAGE: std::ops::Range<u64> = 30..45;
const MOMENTS: usize = 301;

pub fn run() -> Result<()> {
    let flights = monte_carlo("flying", 30, fly)?;
    let tests = (0..MOMENTS).map(|k| nees(&flights, k)).collect::<Result<Vec<_>>>()?;
    report(&flights, &tests);
    plot(&flights[0], &tests)
}

/// The belief and the truth five times a second, and how many fixes were wild and were refused.
struct Flight {
    moments: Vec<(Gaussian<f64, WorldNavigation>, WorldNavigation)>,
    wild: usize,
    refused: usize,
}

/// A minute of flight. A tracker takes each sample at once, and replays them when a fix comes late.
fn fly(seed: u64) -> Result<Flight> {
    let accel = DataSheet::noise_density(0.02).with_bias_walk(3e-4);
    let imu = Imu::from_data_sheet(accel, DataSheet::noise_density(0.001).with_bias_walk(1e-5))?;
    let gnss = Sensor::new(
        NavigationPosition::new(vector![0.3, 0.0, 0.2]).in_space(),
        Noise::from_std_devs([1.0, 1.0, 2.0])?,
    );
    let (zero, attitude) = (Vector3::zeros(), UnitQuaternion::identity());
    let start = Navigation {
        position: zero,
        velocity: vector![10.0, 0.0, 0.0],
        attitude,
        accel_bias: zero,
        gyro_bias: zero,
    };
    let doubt = SVector::<f64, 15>::from_fn(|i, _| [2.0, 0.5, 0.02, 0.05, 0.001][i / 3]);
    let prior = Gaussian::around(WorldNavigation::from(start), &Noise::from_std_devs(doubt)?)?;

    let mut world = Simulator::new(seed);
    let mut truth = world.draw(&prior)?;
    let (mut flight, mut in_transit) = (Flight { moments: Vec::new(), wild: 0, refused: 0 }, None);

    let gated = Gated::new(Ekf, 0.9999)?;
    let motion = |dt, sample: &ImuSample| imu.world_over(dt, sample);
    let mut tracker =
        Tracker::with_control(prior, Duration::ZERO, manoeuvre(&truth, 0.0), Ekf, motion)
            .with_replay(2 * LATENCY, 100)?;

    for tick in 0..=12_000 {
        let (now, sample) = (TICK * tick, manoeuvre(&truth, (TICK * tick).as_secs_f64()));
        tracker.steer(now, sample)?;
        if let Some((taken, fix)) = in_transit.take_if(|(taken, _)| *taken + LATENCY <= now) {
            flight.refused += usize::from(tracker.update(taken, gated, &gnss, &fix)?.is_rejected());
        }

        if tick % 40 == 0 {
            flight.moments.push((tracker.belief().clone(), truth));
            if !OUTAGE.contains(&now.as_secs()) && tick < 12_000 {
                let wild = world.uniform() < 0.03;
                flight.wild += usize::from(wild);
                let jump = Vector3::z() * if wild { 60.0 } else { 0.0 };
                in_transit = Some((now, world.read(&truth, &gnss)? + jump));
            }
        }
        truth = world.step(&truth, &imu.world_over(TICK.as_secs_f64(), &sample)?)?;
    }
    Ok(flight)
}

/// What the inertial unit reads as the vehicle weaves and rolls.
fn manoeuvre(truth: &WorldNavigation, time: f64) -> ImuSample {
    let turn = vector![0.0, 0.0, 0.25 * (0.12 * time).cos()];
    let force =
        turn.cross(&truth.pose.velocity) + vector![0.0, 0.0, 9.80665 + 0.3 * (0.5 * time).cos()];
    let roll = vector![0.2 * (0.7 * time).cos(), 0.0, 0.0];
    ImuSample::new(
        truth.pose.attitude.inverse() * force + truth.accel_bias,
        truth.pose.attitude.inverse() * turn + roll + truth.gyro_bias,
    )
}

/// Whether the errors of all flights at moment `k` are as large as the filter says.
fn nees(flights: &[Flight], k: usize) -> Result<ChiSquareTest> {
    let mut tuning = Tuning::<U3>::new();
    for (belief, truth) in flights.iter().map(|flight| &flight.moments[k]) {
        tuning.add_error(belief, truth)?;
    }
    tuning.report().nees.context("no flights")
}

fn report(flights: &[Flight], tests: &[ChiSquareTest]) {
    let wild: usize = flights.iter().map(|flight| flight.wild).sum();
    let (count, refused) = (flights.len(), flights.iter().map(|it| it.refused).sum::<usize>());
    println!("{count} flights of 60 s. {wild} fixes were wild, and the gate refused {refused}.");

    let mut table =
        Report::new(&["time, s", "position RMSE, m", "attitude RMSE, deg", "NEES per state"]);
    for k in (25..MOMENTS).step_by(25) {
        let pairs = flights.iter().map(|it| (it.moments[k].0.mean(), &it.moments[k].1));
        let position = rms(pairs.clone().map(|(a, b)| (a.pose.position - b.pose.position).norm()));
        let attitude =
            rms(pairs.map(|(a, b)| a.pose.attitude.angle_to(&b.pose.attitude).to_degrees()));
        let (time, nees) = (k / 5, tests[k].mean);
        table.add(row!["{time}", "{position:.2}", "{attitude:.2}", "{nees:.2}"]);
    }

    let mean = tests.iter().map(|test| test.mean).sum::<f64>() / MOMENTS as f64;
    let (inside, low, high) =
        (tests.iter().filter(|it| it.passes()).count(), tests[0].low, tests[0].high);
    println!(
        "{table}NEES averages {mean:.2}. It is in its 95% band, {low:.2} to {high:.2}, at {inside} \
         of {MOMENTS} moments."
    );
}

fn plot(flight: &Flight, tests: &[ChiSquareTest]) -> Result<()> {
    let times = || (0..).map(|k| f64::from(k) / 5.0);
    let errors = |component: usize, scale: f64| -> Result<Vec<_>> {
        let mut errors = Vec::new();
        for (t, (belief, truth)) in times().zip(&flight.moments) {
            let (error, std_dev) = (-belief.error(truth)?[component], belief.std_devs()[component]);
            errors.push((t, scale * error, scale * std_dev));
        }
        Ok(errors)
    };
    let place = |state: &WorldNavigation| (state.pose.position.x, state.pose.position.y);
    let band =
        |(t, it): (f64, &ChiSquareTest)| (t, it.low.midpoint(it.high), (it.high - it.low) / 2.0);
    let panels = [
        Panel::map("The first flight")
            .line("truth", Ink::Black, flight.moments.iter().map(|(_, truth)| place(truth)))
            .line("estimate", Ink::Blue, flight.moments.iter().map(|(it, _)| place(it.mean()))),
        Panel::new("Its error in x, with no fixes from 30 s to 45 s", "time, s", "m")
            .errors(Ink::Blue, errors(0, 1.0)?),
        Panel::new("Its error in yaw", "time, s", "degrees")
            .errors(Ink::Blue, errors(8, 1_f64.to_degrees())?),
        Panel::new("NEES per state over all flights", "time, s", "NEES")
            .band("95% band", Ink::Green, times().zip(tests).map(band))
            .line("NEES", Ink::Black, times().zip(tests.iter().map(|test| test.mean))),
    ];
    save("ins", &panels)
}

//! Inertial navigation with 15 states and a quaternion: an inertial unit at 200 Hz, and satellite
//! fixes at 5 Hz that come late, are sometimes wild, and stop for fifteen seconds.

use std::time::Duration;

use anyhow::Result;
use kalmanac::models::{Imu, ImuSample, Navigation, NavigationPosition};
use kalmanac::prelude::*;
use kalmanac_examples::plot::{Ink, Panel, save};
use kalmanac_examples::{monte_carlo, rms};

const TICK: Duration = Duration::from_millis(5);
const LATENCY: Duration = Duration::from_millis(120);
const OUTAGE: std::ops::Range<u64> = 30..45;

/// The belief and the truth five times a second, and how many fixes were wild and were refused.
struct Flight {
    moments: Vec<(Gaussian<f64, Navigation>, Navigation)>,
    wild: usize,
    refused: usize,
}

fn fly(seed: u64) -> Result<Flight> {
    let imu = Imu::new(0.02_f64.powi(2), 0.001_f64.powi(2))?.with_bias_walk(1e-7, 1e-10)?;
    let gnss = Sensor::new(
        NavigationPosition::new(vector![0.3, 0.0, 0.2]),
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
    let prior = Gaussian::around(start, &Noise::from_std_devs(doubt)?)?;

    let mut world = Simulator::new(seed);
    let mut truth = world.draw(&prior)?;
    let (mut flight, mut in_transit) = (Flight { moments: Vec::new(), wild: 0, refused: 0 }, None);

    let gated = Gated::new(Ekf, 0.9999)?;
    let motion = |dt, sample: &ImuSample| imu.over(dt, sample);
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
                in_transit = Some((
                    now,
                    world.read(&truth, &gnss)? + Vector3::z() * if wild { 60.0 } else { 0.0 },
                ));
            }
        }
        truth = world.step(&truth, &imu.over(TICK.as_secs_f64(), &sample)?)?;
    }
    Ok(flight)
}

/// What the inertial unit reads as the vehicle weaves and rolls.
fn manoeuvre(truth: &Navigation, time: f64) -> ImuSample {
    let turn = vector![0.0, 0.0, 0.25 * (0.12 * time).cos()];
    let force = turn.cross(&truth.velocity) + vector![0.0, 0.0, 9.80665 + 0.3 * (0.5 * time).cos()];
    let roll = vector![0.2 * (0.7 * time).cos(), 0.0, 0.0];
    ImuSample::new(
        truth.attitude.inverse() * force + truth.accel_bias,
        truth.attitude.inverse() * turn + roll + truth.gyro_bias,
    )
}

fn main() -> Result<()> {
    let flights = monte_carlo("flying", 30, fly)?;
    let (wild, refused) = flights
        .iter()
        .fold((0, 0), |(wild, refused), flight| (wild + flight.wild, refused + flight.refused));
    println!(
        "{} flights of 60 s. {wild} fixes were wild, and the gate refused {refused}.",
        flights.len()
    );

    let nees = |moment: usize| -> Result<_> {
        let mut tuning = Tuning::<U3>::new();
        flights
            .iter()
            .map(|flight| &flight.moments[moment])
            .try_for_each(|(belief, truth)| tuning.add_error(belief, truth))?;
        Ok(tuning.report().nees)
    };
    let tests: Vec<_> =
        (0..=300).map(nees).collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
    println!(
        "  {:>7} {:>18} {:>20} {:>16}",
        "time, s", "position RMSE, m", "attitude RMSE, deg", "NEES per state"
    );
    for moment in (0..=300).step_by(25).skip(1) {
        let error = |part: fn(&Navigation, &Navigation) -> f64| {
            rms(flights
                .iter()
                .map(|flight| part(flight.moments[moment].0.mean(), &flight.moments[moment].1)))
        };
        let (position, attitude) = (
            error(|a, b| (a.position - b.position).norm()),
            error(|a, b| a.attitude.angle_to(&b.attitude).to_degrees()),
        );
        println!(
            "  {:>7} {position:>18.2} {attitude:>20.2} {:>16.2}",
            moment / 5,
            tests[moment].mean
        );
    }
    let (inside, mean) = (
        tests.iter().filter(|test| test.passes()).count(),
        tests.iter().map(|test| test.mean).sum::<f64>() / 301.0,
    );
    println!(
        "NEES averages {mean:.2}. It is in its 95% band, {:.2} to {:.2}, at {inside} of 301 moments.",
        tests[0].low, tests[0].high
    );

    let first = || flights[0].moments.iter().zip((0..).map(|k| f64::from(k) / 5.0));
    let error = |title: &str, unit: &str, component: usize, scale: f64| -> Result<Panel> {
        let errors = first()
            .map(|((belief, truth), t)| Ok((t, -scale * belief.error(truth)?[component])))
            .collect::<Result<Vec<_>>>()?;
        Ok(Panel::new(title, "time, s", unit)
            .band(
                "two standard deviations",
                Ink::Blue,
                first()
                    .map(|((belief, _), t)| (t, 0.0, 2.0 * scale * belief.std_devs()[component])),
            )
            .line("error", Ink::Blue, errors))
    };
    let panels = [
        Panel::map("The first flight")
            .line(
                "truth",
                Ink::Black,
                first().map(|((_, truth), _)| (truth.position.x, truth.position.y)),
            )
            .line(
                "estimate",
                Ink::Blue,
                first()
                    .map(|((belief, _), _)| (belief.mean().position.x, belief.mean().position.y)),
            ),
        error("Its error in x, with no fixes from 30 s to 45 s", "m", 0, 1.0)?,
        error("Its error about the body's z axis", "degrees", 8, 1_f64.to_degrees())?,
        Panel::new("NEES per state over all flights", "time, s", "NEES")
            .band(
                "95% band",
                Ink::Green,
                first().zip(&tests).map(|((_, t), test)| {
                    (t, (test.low + test.high) / 2.0, (test.high - test.low) / 2.0)
                }),
            )
            .line("NEES", Ink::Black, first().zip(&tests).map(|((_, t), test)| (t, test.mean))),
    ];
    save("ins", &panels)
}

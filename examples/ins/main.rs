//! Inertial navigation with 15 states: a car through outages of its satellite fixes.
//! `navigator.rs` has the model and the loops.

mod flight;
mod log;
mod navigator;
mod parked;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use kalmanac::fit::{MaximumLikelihood, Parameter};
use kalmanac::models::{Gnss, WorldNavigation};
use kalmanac::prelude::*;
use kalmanac_examples::plot::{Ink, Panel, save};
use kalmanac_examples::{Report, exit, rms, row};
use log::Log;
use navigator::{Fixes, LEVER_ARM, NAVIGATORS, NOISES, STATED, attitudes, navigate};

/// Navigates a car, learns its noise, and starts it again from a heading that is far off.
///
/// DIR holds these tables, in metres, radians and seconds unless a header names a unit, as in
/// `wx (deg/s)`. The world is north, east and down, and the body forward, right and down. The car
/// starts at rest, roughly level and facing north.
///
///   imu.csv   t, fx, fy, fz, wx, wy, wz: specific force and rate, over the span that ends at t
///   gnss.csv  t, n, e, d, vn, ve, vd, and their deviations sd_n to sd_vd; fix, 1 if fixed and 2
///             if float; outage, 0 for a fix to use, and any other number for one to score by
#[derive(Parser)]
#[command(verbatim_doc_comment)]
struct Options {
    /// The folder of the drive; without it, some flights, an hour parked and a drive are simulated
    dir: Option<PathBuf>,
}

/// How far off the second start faces, in degrees.
const WRONG: f64 = 120.0;

/// The fit takes the mean of this many samples at a time, since it runs on dual numbers.
const COARSE: usize = 13;

type Points = Vec<(f64, f64)>;

fn main() -> ExitCode {
    exit(run(Options::parse()))
}

fn run(Options { dir }: Options) -> Result<()> {
    let log = match &dir {
        Some(folder) => Log::read(folder)?,
        None => flight::run().and_then(|()| parked::run()).and_then(|()| Log::simulate())?,
    };
    let source = if dir.is_none() { "simulated " } else { "" };
    println!(
        "A {source}drive of {} samples, with {} fixes withheld",
        log.steps.len(),
        log.withheld.len()
    );
    let stated = score(&log, "stated", &STATED)?;

    let guess =
        NOISES.into_iter().zip(STATED).map(|(name, start)| Parameter::positive(name, start));
    let mut search = MaximumLikelihood::new(guess).with_iterations(Iterations::new(50, 0.05)?);
    let fit = search.fit(&Fixes(log.start), &[log.coarse(COARSE)])?;
    println!("\nThe noise that best explains the other fixes:\n{fit}\n");
    score(&log, "fitted", fit.values())?;

    let headings = recover(&log)?;
    plot(&log, stated, headings)
}

/// Prints how far the withheld fixes are missed. Returns the smoothed path with no sideslip, and
/// its filtered and smoothed misses over time.
fn score(log: &Log, name: &str, noises: &[f64]) -> Result<[Points; 3]> {
    let mut table = Report::new(&[
        "Horizontal RMS in the outages, m",
        "filtered",
        "smoothed",
        "mean NIS, of 6",
    ]);
    let mut curves = Default::default();
    for (aid, no_sideslip) in [("fixes alone", false), ("no sideslip", true)] {
        let (track, nis) = navigate(log, noises, no_sideslip)?;
        let smoothed = track.smooth()?;
        let errors = [misses(log, &track), misses(log, &smoothed)];
        let [before, after] = errors.each_ref().map(|errors| match errors.is_empty() {
            true => "-".to_owned(),
            false => format!("{:.3}", rms(errors.iter().map(|error| error.1))),
        });
        let nis = nis.iter().sum::<f64>() / nis.len() as f64;
        table.add(row!["{name} noise, {aid}", "{before}", "{after}", "{nis:.1}"]);
        let path = smoothed.iter().step_by(25).map(|it| it.mean().pose.position);
        let path = path.map(|position| (position.y, position.x));
        let [filtered, smoothed] = errors;
        curves = [path.collect(), filtered, smoothed];
    }
    print!("{table}");
    Ok(curves)
}

/// The time of each withheld fix, and its horizontal distance from the antenna.
fn misses(log: &Log, beliefs: &[Gaussian<f64, WorldNavigation>]) -> Points {
    let miss = |(k, fix): &(usize, log::Fix)| {
        let step = &log.steps[k - 1];
        let antenna = Gnss::<WorldNavigation>::new(LEVER_ARM, step.sample.gyro());
        let antenna = antenna.with_age(step.time - fix.time);
        (fix.time, (antenna.eval(beliefs[*k].mean()) - fix.reading).xy().norm())
    };
    log.withheld.iter().map(miss).collect()
}

/// Prints and returns how far each filter's attitude is, after a wrong start, from that of the
/// plain one after a right start.
fn recover(log: &Log) -> Result<[Points; 3]> {
    let (right, wrong) = (attitudes(log, &STATED, 0.0)?, attitudes(log, &STATED, WRONG)?);
    let gaps = [0, 1, 2].map(|filter| {
        let gap =
            |k: usize| (log.steps[k].time, right[k][0].angle_to(&wrong[k][filter]).to_degrees());
        Points::from_iter((0..log.steps.len()).step_by(10).map(gap))
    });
    let header = format!("From a heading {WRONG}° wrong");
    let mut table =
        Report::new(&[&header, "last over 10° off at, s", "RMS gap in the second half, °"]);
    for (name, gaps) in NAVIGATORS.into_iter().zip(&gaps) {
        let last = gaps.iter().rfind(|gap| gap.1 > 10.0).map_or(0.0, |gap| gap.0);
        let late = rms(gaps[gaps.len() / 2..].iter().map(|gap| gap.1));
        table.add(row!["{name}", "{last:.0}", "{late:.2}"]);
    }
    print!("\n{table}");
    Ok(gaps)
}

fn plot(
    log: &Log,
    [path, filtered, smoothed]: [Points; 3],
    [plain, world, invariant]: [Points; 3],
) -> Result<()> {
    let withheld = log.withheld.iter().map(|(_, fix)| (fix.reading.y, fix.reading.x));
    let panels = [
        Panel::map("The drive, with north up").dots("withheld fixes", Ink::Red, withheld).line(
            "smoothed",
            Ink::Blue,
            path,
        ),
        Panel::new("The error in the outages, with no sideslip", "time, s", "m")
            .dots("filtered", Ink::Red, filtered)
            .dots("smoothed", Ink::Blue, smoothed),
        Panel::new("The attitude's gap, after a wrong start", "time, s", "degrees")
            .line(NAVIGATORS[0], Ink::Red, plain)
            .line(NAVIGATORS[1], Ink::Blue, world)
            .line(NAVIGATORS[2], Ink::Green, invariant),
    ];
    save("ins-drive", &panels)
}

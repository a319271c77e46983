//! Tracks a vehicle from a log of radio ranges.

mod log;
mod model;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use kalmanac::Covariance;
use kalmanac::prelude::*;
use kalmanac_examples::plot::{Ink, Panel, save};
use kalmanac_examples::{Report, exit, rms, row};
use log::Log;
use model::{Drive, Ranges};

/// Tracks a vehicle from the ranges between its tags and fixed anchors.
///
/// DIR holds these tables, in metres and seconds unless a header names a unit, as in `time (ms)`:
///
///   anchors.csv  anchor, x, y, z: in the room's frame
///   tags.csv     tag, x, y, z: in the vehicle's frame, with x forward and y to the left
///   ranges.csv   time, then a<i>_t<j> for anchor i and tag j; empty if missing
///   truth.csv    time, x, y, at the same times: optional, and used only to score
#[derive(Parser)]
#[command(verbatim_doc_comment, allow_negative_numbers = true)]
struct Options {
    /// The folder of the log; without it, a log is simulated
    dir: Option<PathBuf>,

    /// Roughly where the vehicle is at the first row
    #[arg(long, num_args = 3, value_names = ["X", "Y", "HEADING"])]
    #[arg(default_values_t = [0.0, 2.0, 0.0])]
    start: Vec<f64>,

    /// The height of the vehicle's frame
    #[arg(long, default_value_t = 0.97)]
    height: f64,
}

type Path = Vec<Vector2<f64>>;

fn main() -> ExitCode {
    exit(run(Options::parse()))
}

fn run(Options { dir, start, height }: Options) -> Result<()> {
    let start = [start[0], start[1], start[2]];
    let log =
        dir.as_deref().map_or_else(|| Log::simulate(start), |folder| Log::read(folder, height))?;
    let source = if dir.is_none() { ", simulated" } else { "" };
    println!("{} rows of {} ranges{source}", log.times.len(), log.pairs.len());

    let (ukf, gated, with_biases) =
        (Ukf::new(0.5, 2.0, 0.0)?, Gated::per_component(Ekf, 0.9973)?, Dyn(6 + log.pairs.len()));
    let rows = [
        ("EKF", track::<_, Covariance>(&log, U6, start, &Ekf)?),
        ("UKF", track::<_, Covariance>(&log, U6, start, &ukf)?),
        ("EKF, square root", track::<_, SquareRoot>(&log, U6, start, &Ekf)?),
        ("UKF, square root", track::<_, SquareRoot>(&log, U6, start, &ukf)?),
        ("EKF, gated", track::<_, Covariance>(&log, U6, start, &gated)?),
        ("EKF, gated, a bias a pair", track::<_, Covariance>(&log, with_biases, start, &gated)?),
    ];
    let [(_, (plain, _)), .., (_, (best, smoothed))] = &rows;

    let reference = log.truth.as_ref().unwrap_or(smoothed);
    let measure = if log.truth.is_some() { "Position RMSE, m" } else { "RMS gap from the last, m" };
    let mut table = Report::new(&[measure, "filtered", "smoothed"]);
    for (name, (filtered, smoothed)) in &rows {
        let [filtered, smoothed] = [filtered, smoothed].map(|path| rms(gaps(path, reference)));
        table.add(row!["{name}", "{filtered:.4}", "{smoothed:.4}"]);
    }
    print!("{table}");
    plot(&log, [plain, best, smoothed])
}

/// The filtered and the smoothed path.
fn track<N: Size, F: Form>(
    log: &Log,
    states: N,
    start: [f64; 3],
    filter: &(impl GaussianFilter<f64, Drive<N>> + GaussianFilter<f64, Ranges<N>>),
) -> Result<(Path, Path)> {
    let sensor = model::sensor(states, &log.pairs)?;
    let motions = log.times.iter().scan(log.times[0], |last, &time| {
        Some(model::motion(states, time - std::mem::replace(last, time)))
    });
    let steps = motions
        .collect::<Result<Vec<_>, _>>()?
        .into_iter()
        .zip(&log.ranges)
        .map(|(motion, ranges)| (motion, &sensor, ranges));
    let filtered =
        filter_series(filter, model::prior::<N, F>(states, start)?, steps).map_err(Error::from)?;
    let path = |beliefs: &[Belief<f64, N, F>]| {
        beliefs[1..].iter().map(|belief| vector![belief.mean()[0], belief.mean()[1]]).collect()
    };
    Ok((path(filtered.trajectory()), path(&filtered.trajectory().smooth()?)))
}

fn gaps(path: &Path, reference: &Path) -> impl Iterator<Item = f64> {
    path.iter().zip(reference).map(|(a, b)| (a - b).norm())
}

fn plot(log: &Log, [plain, best, smoothed]: [&Path; 3]) -> Result<()> {
    let points = |path: &Path| Vec::from_iter(path.iter().map(|point| (point.x, point.y)));
    let mut map = Panel::map("The path")
        .dots("anchors", Ink::Green, log.pairs.iter().map(|(anchor, _)| (anchor.x, anchor.y)))
        .line("EKF", Ink::Red, points(plain));
    if let Some(truth) = &log.truth {
        map = map.line("truth", Ink::Black, points(truth));
    }
    let map = map.line("gated, with biases, smoothed", Ink::Blue, points(smoothed));

    let reference = log.truth.as_ref().unwrap_or(smoothed);
    let over_time = |path| log.times.iter().copied().zip(gaps(path, reference));
    let title = if log.truth.is_some() { "The error" } else { "The gap from the smoothed path" };
    let error = Panel::new(title, "time, s", "m")
        .line("EKF", Ink::Red, over_time(plain))
        .line("gated, with biases", Ink::Green, over_time(best))
        .line("the same, smoothed", Ink::Blue, over_time(smoothed));
    save("localize", &[map, error])
}

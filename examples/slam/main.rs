//! Maps landmarks while it finds its way among them. `mapping.rs` has the models and the loop.

mod log;
mod mapping;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Parser;
use kalmanac::prelude::*;
use kalmanac::{PlanarMap, Space};
use kalmanac_examples::plot::{Ink, Panel, save};
use kalmanac_examples::{Report, exit, rms, row};
use log::Log;
use mapping::{Map, map};

/// Maps landmarks from odometry and sightings, with the plain EKF and the invariant one.
///
/// DIR holds these tables, in metres and radians unless a header names a unit, as in `dx (mm)`:
///
///   odometry.csv   step, dx, dy, dheading: in the frame of the pose before
///   sightings.csv  step, landmark, x, y: in the vehicle's frame, after that step's move
///   gtsam_map.csv  x, y, a row for each landmark from 0: optional, and used only to score
///   ekf_final.csv  mean, variance of each state of another EKF: optional, and only compared
#[derive(Parser)]
#[command(verbatim_doc_comment)]
struct Options {
    /// The folder of the log; without it, a log is simulated
    dir: Option<PathBuf>,
}

fn main() -> ExitCode {
    exit(run(Options::parse()))
}

fn run(Options { dir }: Options) -> Result<()> {
    let log = dir.as_deref().map_or_else(Log::simulate, Log::read)?;
    let sightings: usize = log.steps.iter().map(|step| step.sightings.len()).sum();
    let source = if dir.is_none() { ", simulated" } else { "" };
    println!("{} steps and {sightings} sightings{source}", log.steps.len());

    // The start is known, and is the map's origin.
    let plain = Gaussian::new(DVector::zeros(3), DMatrix::zeros(3, 3))?.with_angle(2)?;
    let invariant =
        Gaussian::new(PlanarMap::new(Isometry2::identity(), &[]), DMatrix::zeros(3, 3))?;
    let runs = [
        Run::of("EKF", || map(&Ekf, plain.clone(), &log.steps))?,
        Run::of("EKF, square root", || map(&Ekf, plain.convert::<SquareRoot>()?, &log.steps))?,
        Run::of("UKF", || map(&Ukf::default(), plain.clone(), &log.steps))?,
        Run::of("invariant EKF", || map(&Ekf, invariant, &log.steps))?,
    ];
    report(&log, &runs)?;
    plot(&log, &runs[0], &runs[3])
}

/// What one filter made of the log.
struct Run {
    name: &'static str,
    seconds: f64,
    path: Vec<Vector3<f64>>,
    landmarks: Vec<(u32, Vector2<f64>)>,
    last: Gaussian<f64, Dyn>,
}

impl Run {
    fn of<X: Space<Dim = Dyn>, F: Form>(
        name: &'static str,
        map: impl FnOnce() -> Result<Map<X, F>, Error>,
    ) -> Result<Self> {
        let clock = Instant::now();
        let Map { belief, places, path } = map()?;
        let seconds = clock.elapsed().as_secs_f64();
        let last: Gaussian<f64, Dyn> = belief.marginal::<Dyn>(0..belief.size().0)?.convert()?;
        let place = |(id, at): (u32, usize)| (id, vector![last.mean()[at], last.mean()[at + 1]]);
        Ok(Self { name, seconds, path, landmarks: places.into_iter().map(place).collect(), last })
    }
}

fn report(log: &Log, runs: &[Run]) -> Result<()> {
    let mut table =
        Report::new(&["filter", "last x, m", "y, m", "heading", "map's RMS error, m", "time, s"]);
    for Run { name, seconds, landmarks, last, .. } in runs {
        let error = log.reference.as_ref().map_or("-".to_owned(), |reference| {
            let gaps = landmarks.iter().map(|(id, place)| (place - reference[*id as usize]).norm());
            format!("{:.3}", rms(gaps))
        });
        let [x, y, heading] = [0, 1, 2].map(|i| last.mean()[i]);
        table.add(row!["{name}", "{x:.6}", "{y:.6}", "{heading:.6}", "{error}", "{seconds:.2}"]);
    }
    println!("{table}The state grew to {} components.", runs[0].last.size().0);

    let (Some(theirs), ours) = (&log.ekf, &runs[0].last) else { return Ok(()) };
    let (rows, states) = (theirs.len(), ours.size().0);
    ensure!(rows == states, "ekf_final.csv has {rows} rows, for {states} states");
    let [means, variances] = [0, 1].map(|j| DVector::from_fn(rows, |i, _| theirs[i][j]));
    let (mean, variance) =
        (ours.error(&means)?.amax(), (ours.covariance().diagonal() - variances).amax());
    println!(
        "The EKF is within {mean:.1e} of the means of ekf_final.csv, and {variance:.1e} of its \
         variances."
    );
    Ok(())
}

fn plot(log: &Log, plain: &Run, invariant: &Run) -> Result<()> {
    let panel = |run: &Run, ink| {
        let reference = log.reference.iter().flatten().map(|place| (place.x, place.y));
        Panel::map(run.name)
            .line("path", Ink::Grey, run.path.iter().map(|pose| (pose.x, pose.y)))
            .dots("reference", Ink::Black, reference)
            .dots("landmarks", ink, run.landmarks.iter().map(|(_, place)| (place.x, place.y)))
    };
    save("slam", &[panel(plain, Ink::Red), panel(invariant, Ink::Blue)])
}

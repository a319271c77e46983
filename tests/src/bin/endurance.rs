//! The long runs: `cargo run --release -p kalmanac-tests --bin endurance`.

use std::ops::Range;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use kalmanac::Covariance;
use kalmanac::prelude::*;
use kalmanac_tests::Random;
use kalmanac_tests::oracle::{Case, Outcome, Runner, Tally, runners};

const PROBLEMS: u64 = 100_000;
const SHARE: u64 = 8;
const EPOCHS: usize = 10;
const STEPS: usize = 1_000_000;

/// Ten million steps. The model is stable, so that in `f32` the state itself keeps its digits.
fn no_drift<T: Float, N: Size, M: Size, F: Form>(
    name: &str,
    (n, m): (N, M),
    filter: impl GaussianFilter<T, LinearMap<T, N, N>> + GaussianFilter<T, LinearMap<T, M, N>>,
) {
    fn sized<T: Float, R: Size, C: Size>(
        matrix: DMatrix<f64>,
        rows: R,
        columns: C,
    ) -> kalmanac::Matrix<T, R, C> {
        rows.matrix(columns, |i, j| T::of(matrix[(i, j)]))
    }
    let mut random = Random::new(1);
    let noise = Noise::from_factor(sized::<T, _, _>(random.matrix(4, 2) * 0.1, n, m)).unwrap();
    let motion = Motion::linear(sized(random.matrix(4, 4).qr().q() * 0.999, n, n), noise).unwrap();
    let sensor = Sensor::linear(
        sized(random.matrix(2, 4), m, n),
        Noise::new(sized(random.covariance(2), m, m)).unwrap(),
    )
    .unwrap();
    let mut belief = Belief::<T, N, F>::new(
        sized::<T, _, _>(random.matrix(4, 1), n, U1),
        sized(random.covariance(4), n, n),
    )
    .unwrap();
    let mut world = Simulator::new(2);
    let (mut truth, mut means, mut growth) =
        (world.draw(&belief).unwrap(), Vec::with_capacity(EPOCHS), 0);

    for epoch in 0..EPOCHS {
        let mut tuning = Tuning::<M>::new();
        let memory = allocation_counter::measure(|| {
            for k in 0..STEPS {
                truth = world.step(&truth, &motion).unwrap();
                filter.predict(&mut belief, &motion).unwrap();
                filter.update(&mut belief, &sensor, &world.read(&truth, &sensor).unwrap()).unwrap();
                if k % 100 == 99 {
                    tuning.add_error(&belief, &truth).unwrap();
                }
            }
        });
        growth += if epoch > 0 { memory.bytes_current } else { 0 };
        means.push(tuning.report().nees.unwrap().mean);
    }
    println!(
        "{name:<28} NEES per state, by million steps: {means:.3?}; memory grew {growth} bytes"
    );
    // Four standard deviations of a mean over 40,000 degrees of freedom.
    assert!(means.iter().all(|mean| (mean - 1.0).abs() < 0.029) && growth <= 0);
}

/// Covariances whose condition numbers reach 10²⁴, with nearly parallel and very precise readings.
fn ill_conditioned(seed: u64) {
    let mut random = Random::new(seed);
    let (n, m) = (2 + random.below(5), 1 + random.below(4));
    let mut noise = |size: usize, scale: f64| {
        let widths = DVector::from_fn(size, |_, _| scale * 10f64.powi(-(random.below(13) as i32)));
        Noise::from_factor(random.matrix(size, size).qr().q() * DMatrix::from_diagonal(&widths))
            .unwrap()
    };
    let (prior, process) = (noise(n, 1e6), noise(n, 1.0));
    let deviations: Vec<_> = (0..m).map(|_| 10f64.powi(-(random.below(7) as i32))).collect();
    let row = random.matrix(1, n);
    let observation = DMatrix::from_fn(m, n, |_, j| {
        row[j] + random.normal() * 10f64.powi(-(random.below(10) as i32))
    });
    let motion = Motion::linear(random.matrix(n, n) / (n as f64).sqrt(), process).unwrap();
    let sensor = Sensor::linear(observation, Noise::from_std_devs(deviations).unwrap()).unwrap();

    let (prior, mut world) =
        (SqrtGaussian::around(DVector::zeros(n), &prior).unwrap(), Simulator::new(seed));
    let (mut truth, mut track) = (world.draw(&prior).unwrap(), Trajectory::new(prior));
    for _ in 0..10 {
        truth = world.step(&truth, &motion).unwrap();
        track.predict(&Kf, &motion).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        let innovation = Kf
            .update(&mut track, &sensor, &world.read(&truth, &sensor).unwrap())
            .unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        // A filter that had lost its digits would be surprised. A good one passes 60 once in 10¹¹.
        assert!(innovation.nis() < 60.0, "seed {seed}: NIS {}", innovation.nis());
    }
    track.smooth().unwrap_or_else(|error| panic!("seed {seed}: {error}"));
}

/// The long runs. With no command: ten million steps, ill-conditioned models, then the oracle.
#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Judges the library on seeded problems, and prints a tally by runner.
    Oracle {
        /// A count such as `1000`, or a range such as `500..600`.
        #[arg(value_parser = seeds)]
        seeds: Range<u64>,
        /// Only the runners whose names have each part of one of these, and no part that follows
        /// a `!`: `series/Kf,SquareRoot,!fixed`.
        names: Vec<String>,
        /// Gives each problem to one in this many runners [default: 8, or 1 with names].
        #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
        share: Option<u64>,
        /// Also describes a failure of each of this many seeds.
        #[arg(long, default_value_t = 0)]
        list: usize,
    },
    /// Prints one problem in full, and what each runner makes of it.
    Show {
        /// Its seed.
        seed: u64,
        /// Only these runners. With none, all that are not right.
        names: Vec<String>,
    },
}

fn seeds(text: &str) -> Result<Range<u64>, std::num::ParseIntError> {
    let (start, end) = text.split_once("..").unwrap_or(("0", text));
    Ok(start.parse()?..end.parse()?)
}

fn named(names: &[String]) -> Vec<Runner> {
    let fits = |runner: &Runner, name: &str| {
        name.split(',').all(|part| match part.strip_prefix('!') {
            Some(part) => !runner.name.contains(part),
            None => runner.name.contains(part),
        })
    };
    let mut runners = runners();
    runners.retain(|runner| names.is_empty() || names.iter().any(|name| fits(runner, name)));
    if runners.is_empty() {
        eprintln!("no runner has such a name; `endurance oracle 200 --share 1` lists them");
        std::process::exit(2);
    }
    runners
}

fn oracle(seeds: Range<u64>, runners: &[Runner], share: u64, list: usize) -> bool {
    let tally = Tally::run(seeds, runners, share);
    println!("{tally}");
    for failures in tally.failures.chunk_by(|a, b| a.0 == b.0).take(list) {
        let ((seed, name, verdict), others) = (&failures[0], failures.len() - 1);
        println!("\nseed {seed}: {}", Case::of_seed(*seed).summary());
        println!("  {name} (and {others} more): {verdict}");
    }
    tally.failures.is_empty()
}

fn show(seed: u64, names: &[String]) -> bool {
    let (case, mut right, mut passed) = (Case::of_seed(seed), 0, true);
    println!("{case}\nResults are on the posed axes, and divided by their units.\n");
    for runner in named(names).iter().filter(|runner| runner.applies(&case)) {
        let verdict = runner.judge(&case);
        passed &= !verdict.is_failure();
        right += usize::from(verdict.outcome == Outcome::Right);
        if verdict.outcome != Outcome::Right || !names.is_empty() {
            println!("{}: {verdict}", runner.name);
        }
    }
    println!("{right} runners are right");
    passed
}

fn everything() -> bool {
    no_drift::<f32, _, _, Covariance>("f32", (U4, U2), Kf);
    no_drift::<f64, _, _, Covariance>("f64", (U4, U2), Kf);
    no_drift::<f32, _, _, SquareRoot>("f32, square-root UKF", (U4, U2), Ukf::default());
    no_drift::<f64, _, _, SquareRoot>("f64, square root, run-time", (Dyn(4), Dyn(2)), Kf);
    (0..100_000).for_each(ill_conditioned);
    println!(
        "100,000 ill-conditioned models were filtered and smoothed on the square root, with no \
         failure"
    );
    oracle(0..PROBLEMS, &runners(), SHARE, 10)
}

fn main() -> ExitCode {
    let passed = match Arguments::parse().command {
        None => everything(),
        Some(Command::Oracle { seeds, names, share, list }) => {
            let share = share.unwrap_or(if names.is_empty() { SHARE } else { 1 });
            oracle(seeds, &named(&names), share, list)
        }
        Some(Command::Show { seed, names }) => show(seed, &names),
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

//! The filters agree where the model is linear, and differ where it is not.

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Parser;
use kalmanac::Covariance;
use kalmanac::models::sensors::RangeBearing;
use kalmanac::models::{Structural, Turn};
use kalmanac::prelude::*;
use kalmanac_examples::plot::{Ink, Panel, save};
use kalmanac_examples::{data, monte_carlo, rms};

/// Runs every filter on two real series, then on simulated tracks of a turning target.
#[derive(Parser)]
struct Options {
    /// How many tracks to simulate
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    runs: u64,

    /// The seed of the simulation
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

fn main() -> Result<()> {
    let Options { runs, seed } = Options::parse();

    let nile = Gaussian::new(vector![0.0], matrix![1e7])?;
    agree(
        "The Nile's flow, as a level (Cobb, 1978)",
        &data::nile(),
        &Structural::level(1469.1)?.models(15099.0)?,
        &nile,
    )?;
    let seasons =
        Structural::trend(4e-3, 1e-7)?.stack(Structural::seasonal(365.25 / 7.0, &[2e-4, 5e-5])?);
    let co2 = Gaussian::around(
        vector![315.0, 0.02, 0.0, 0.0, 0.0, 0.0],
        &Noise::from_std_devs([5.0, 0.1, 3.0, 3.0, 1.0, 1.0])?,
    )?;
    agree(
        "Mauna Loa CO₂, as a trend and seasons (Keeling and Whorf, 2004)",
        &data::co2(),
        &seasons.models(0.09)?,
        &co2,
    )?;

    let study = Study::new(runs, seed)?;
    println!(
        "A turning target, with sharp ranges and blunt bearings: {runs} runs of {STEPS} steps"
    );
    println!(
        "  {:<24} {:>8} {:>8}  {:<20} {:>6} {:>9}",
        "filter", "RMSE, m", "NEES", "its 95% band", "lost", "µs a step"
    );
    study.row::<Covariance>("EKF", &Ekf)?;
    study.row::<SquareRoot>("EKF, square root", &Ekf)?;
    study.row::<Covariance>("UKF", &Ukf::default())?;
    study.row::<SquareRoot>("UKF, square root", &Ukf::default())?;
    study.row::<Covariance>("cubature", &Ukf::cubature())?;
    study.row::<Covariance>("Gauss-Hermite, order 3", &GaussHermite::new(3)?)?;
    println!(
        "  A track is lost if its last position is {LOST} m out, or a step fails. RMSE and NEES"
    );
    println!(
        "  are of the others. NEES is per state at the last step: above its band is over-confident.\n"
    );
    study.plot()
}

/// Prints what each filter makes of one linear model.
fn agree<N: Size>(
    title: &str,
    series: &data::Series,
    (motion, sensor): &(LinearMotion<f64, N>, LinearSensor<f64, U1, N>),
    prior: &Gaussian<f64, N>,
) -> Result<()> {
    let steps = || series.iter().map(|(_, reading)| (motion, sensor, reading));
    let exact = filter_series(&Kf, prior.clone(), steps()).map_err(Error::from)?;
    println!("{title}: {} steps", series.len());
    println!(
        "  {:<24} {:>16} {:>20}  largest gap from the exact mean",
        "filter", "log-likelihood", "last level"
    );
    macro_rules! row {
        ($name:literal, $filter:expr, $form:ty) => {
            let run =
                filter_series(&$filter, prior.convert::<$form>()?, steps()).map_err(Error::from)?;
            let gaps = run
                .trajectory()
                .iter()
                .zip(exact.trajectory().iter())
                .map(|(ours, exact)| exact.nees(ours.mean()));
            let (gap, last) = (
                gaps.collect::<Result<Vec<_>, _>>()?.into_iter().fold(0.0, f64::max).sqrt(),
                run.trajectory().belief(),
            );
            let level = format!("{:.4} ± {:.4}", last.mean()[0], last.std_devs()[0]);
            println!(
                "  {:<24} {:>16.8} {level:>20}  {gap:.0e} standard deviations",
                $name,
                run.log_likelihood()
            );
        };
    }
    row!("exact", Kf, Covariance);
    row!("EKF", Ekf, Covariance);
    row!("UKF", Ukf::default(), Covariance);
    row!("exact, square root", Kf, SquareRoot);
    println!();
    Ok(())
}

const STEPS: usize = 60;
const LOST: f64 = 300.0;

type Radar = RangeBearing<U5>;

struct Study {
    runs: u64,
    seed: u64,
    prior: Gaussian<f64, U5>,
    motion: Motion<f64, Turn>,
    radar: Sensor<f64, Radar>,
}

/// A simulated track, and what a filter made of it for as long as it ran.
struct Run<F: Form> {
    truth: Vec<Vector5<f64>>,
    readings: Vec<Vector2<f64>>,
    beliefs: Vec<Belief<f64, U5, F>>,
    time: Duration,
}

impl<F: Form> Run<F> {
    fn errors(&self) -> impl Iterator<Item = f64> {
        self.beliefs
            .iter()
            .zip(&self.truth)
            .map(|(belief, truth)| (belief.mean()[0] - truth[0]).hypot(belief.mean()[2] - truth[2]))
    }
}

impl Study {
    fn new(runs: u64, seed: u64) -> Result<Self> {
        Ok(Self {
            runs,
            seed,
            prior: Gaussian::around(
                vector![700.0, 0.0, -300.0, 25.0, 0.04],
                &Noise::from_std_devs([60.0, 6.0, 60.0, 6.0, 0.03])?,
            )?,
            motion: CoordinatedTurn::new(0.1, 2e-5)?.over(1.0)?,
            radar: sensors::range_bearing(
                U5,
                [0, 2],
                [0.0, 0.0],
                Noise::from_std_devs([1.0, 0.08])?,
            )?,
        })
    }

    /// Every filter meets the same tracks.
    fn run<F: Form>(
        &self,
        index: u64,
        filter: &(impl GaussianFilter<f64, Turn> + GaussianFilter<f64, Radar>),
    ) -> Result<Run<F>> {
        let mut world = Simulator::new(self.seed.rotate_left(32) ^ index);
        let (mut state, mut truth, mut readings) =
            (world.draw(&self.prior)?, Vec::new(), Vec::new());
        for _ in 0..STEPS {
            state = world.step(&state, &self.motion)?;
            readings.push(world.read(&state, &self.radar)?);
            truth.push(state);
        }
        let (prior, mut beliefs, start) =
            (self.prior.convert()?, Vec::with_capacity(STEPS), Instant::now());
        let steps = readings.iter().map(|reading| (&self.motion, &self.radar, reading));
        beliefs
            .extend(filter_stream(filter, prior, steps).map_while(|step| Some(step.ok()?.belief)));
        Ok(Run { time: start.elapsed(), truth, readings, beliefs })
    }

    fn row<F: Form>(
        &self,
        name: &str,
        filter: &(impl GaussianFilter<f64, Turn> + GaussianFilter<f64, Radar> + Sync),
    ) -> Result<()> {
        let outcomes = monte_carlo(name, self.runs, |index| {
            let run = self.run::<F>(index, filter)?;
            let held = run.errors().nth(STEPS - 1).is_some_and(|error| error < LOST);
            Ok((
                run.time,
                held.then(|| {
                    (rms(run.errors()), run.beliefs[STEPS - 1].clone(), run.truth[STEPS - 1])
                }),
            ))
        })?;
        let (held, mut tuning): (Vec<_>, _) =
            (outcomes.iter().filter_map(|(_, held)| held.as_ref()).collect(), Tuning::<U2>::new());
        held.iter().try_for_each(|(_, belief, truth)| tuning.add_error(belief, truth))?;
        let nees = tuning.report().nees.map_or(format!("{:>8}  {:20}", "-", ""), |test| {
            let place = if test.passes() {
                "inside"
            } else if test.mean > test.high {
                "above"
            } else {
                "below"
            };
            format!(
                "{:>8.2}  {:<20}",
                test.mean,
                format!("{place} {:.2} to {:.2}", test.low, test.high)
            )
        });
        let micros = outcomes.iter().map(|(time, _)| time.as_secs_f64()).sum::<f64>() * 1e6
            / (outcomes.len() * STEPS) as f64;
        println!(
            "  {name:<24} {:>8.1} {nees} {:>6} {micros:>9.2}",
            rms(held.iter().map(|run| run.0)),
            outcomes.len() - held.len()
        );
        Ok(())
    }

    fn plot(&self) -> Result<()> {
        let (ekf, ukf) =
            (self.run::<Covariance>(0, &Ekf)?, self.run::<Covariance>(0, &Ukf::default())?);
        let path = |run: &Run<Covariance>| {
            run.beliefs
                .iter()
                .map(|belief| (belief.mean()[0], belief.mean()[2]))
                .collect::<Vec<_>>()
        };
        let track = Panel::map("The first run")
            .dots(
                "readings",
                Ink::Grey,
                ukf.readings.iter().map(|y| (y[0] * y[1].cos(), y[0] * y[1].sin())),
            )
            .ellipses("UKF, 95%", Ink::Blue, [0, 2], ukf.beliefs.iter().step_by(4))
            .line("truth", Ink::Black, ukf.truth.iter().map(|x| (x[0], x[2])))
            .line("EKF", Ink::Red, path(&ekf))
            .line("UKF", Ink::Blue, path(&ukf))
            .dots("radar", Ink::Green, [(0.0, 0.0)]);
        save("compare-track", &[track])?;

        let error = |name: &str, ink, run: &Run<Covariance>| {
            let steps = || run.beliefs.iter().zip(&run.truth).zip((1..).map(f64::from));
            Panel::new(&format!("{name}: the error in y"), "time, s", "m")
                .band(
                    "two standard deviations",
                    ink,
                    steps().map(|((belief, _), t)| (t, 0.0, 2.0 * belief.std_devs()[2])),
                )
                .line(
                    "error",
                    ink,
                    steps().map(|((belief, truth), t)| (t, belief.mean()[2] - truth[2])),
                )
        };
        save("compare-error", &[error("EKF", Ink::Red, &ekf), error("UKF", Ink::Blue, &ukf)])
    }
}

//! Checking that two sides agree, and timing them in turns.

use std::hint::black_box;
use std::time::{Duration, Instant};

/// A named benchmark.
#[derive(Clone, Copy, Debug)]
pub struct Case {
    /// Its name on the command line.
    pub name: &'static str,
    /// Builds its data and contenders.
    pub prepare: fn() -> Contest,
}

/// Kalmanac and its rivals, on one workload.
#[derive(Debug)]
pub struct Contest {
    /// How many steps one run takes.
    pub steps: usize,
    /// How far the answers may differ, relative to their largest entry.
    pub tolerance: f64,
    /// Our side.
    pub ours: Contender,
    /// The other sides.
    pub rivals: Vec<Contender>,
}

/// One library's way of running a workload from its start.
pub struct Contender {
    /// The library.
    pub name: &'static str,
    /// How to install it, if it is not there to run.
    pub missing: Option<&'static str>,
    tolerance: Option<f64>,
    is_a_floor: bool,
    run: Box<dyn FnMut() -> (Duration, Vec<f64>)>,
}

/// The outcome of timing one rival against us.
#[derive(Clone, Copy, Debug)]
pub struct Ratio {
    /// Our median time for a step, in nanoseconds.
    pub ours: f64,
    /// Theirs.
    pub theirs: f64,
    /// The lower quartile, median and upper quartile of their time over ours, round by round.
    pub quartiles: [f64; 3],
}

impl Contender {
    /// A contender whose `run` returns its answer.
    pub fn new(name: &'static str, mut run: impl FnMut() -> Vec<f64> + 'static) -> Self {
        Self::self_timed(name, move || {
            let start = Instant::now();
            let answer = black_box(run());
            (start.elapsed(), answer)
        })
    }

    /// A contender that holds its own clock, to leave its set-up out.
    pub fn self_timed(
        name: &'static str,
        run: impl FnMut() -> (Duration, Vec<f64>) + 'static,
    ) -> Self {
        Self { name, missing: None, tolerance: None, is_a_floor: false, run: Box::new(run) }
    }

    /// A peer that is not installed.
    pub fn skipped(name: &'static str, remedy: &'static str) -> Self {
        Self { missing: Some(remedy), ..Self::new(name, Vec::new) }
    }

    /// Marks a rival whose algorithm differs from ours, so that it agrees only to `tolerance`.
    pub fn within(self, tolerance: f64) -> Self {
        Self { tolerance: Some(tolerance), ..self }
    }

    /// Marks a rival whose answer is a likelihood that ours must reach, and may exceed.
    pub fn to_be_reached(self) -> Self {
        Self { is_a_floor: true, ..self }
    }

    /// The time that `runs` runs take.
    pub fn time(&mut self, runs: u64) -> Duration {
        (0..runs).map(|_| (self.run)().0).sum()
    }
}

impl std::fmt::Debug for Contender {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name)
    }
}

impl Contest {
    /// One that cannot run, for want of the data that its `rival` would be given.
    pub fn skipped(rival: &'static str, remedy: &'static str) -> Self {
        let (ours, rival) =
            (Contender::new("kalmanac", Vec::new), Contender::skipped(rival, remedy));
        Self { steps: 1, tolerance: 0.0, ours, rivals: vec![rival] }
    }

    /// Requires that every rival gives our answer.
    ///
    /// # Errors
    /// A description of the first that does not.
    pub fn verify(&mut self) -> Result<(), String> {
        let ours = (self.ours.run)().1;
        let scale = ours.iter().fold(0.0, |most: f64, x| most.max(x.abs()));
        for rival in self.rivals.iter_mut().filter(|rival| rival.missing.is_none()) {
            let (theirs, bound) =
                ((rival.run)().1, scale * rival.tolerance.unwrap_or(self.tolerance));
            if ours.is_empty() || ours.len() != theirs.len() {
                return Err(format!(
                    "{} gives {} numbers, and we give {}",
                    rival.name,
                    theirs.len(),
                    ours.len()
                ));
            }
            let agree =
                |(a, b): &(&f64, &f64)| (*a - *b).abs() <= bound || rival.is_a_floor && a > b;
            if let Some((ours, theirs)) = ours.iter().zip(&theirs).find(|pair| !agree(pair)) {
                return Err(format!("{} gives {theirs} where we give {ours}", rival.name));
            }
        }
        Ok(())
    }

    /// Times us and rival `index` in alternating turns.
    pub fn race(&mut self, index: usize) -> Ratio {
        const ROUNDS: usize = 21;
        const TURN: Duration = Duration::from_millis(10);

        let mut sides = [&mut self.ours, &mut self.rivals[index]];
        let runs = sides
            .each_mut()
            .map(|side| (TURN.as_secs_f64() / side.time(1).as_secs_f64()).ceil() as u64);
        let round = |round: usize| {
            let mut times = [0.0; 2];
            for side in [round % 2, 1 - round % 2] {
                times[side] = sides[side].time(runs[side]).as_secs_f64() * 1e9
                    / (runs[side] as f64 * self.steps as f64);
            }
            times
        };
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        let quartiles = |of: fn(&[f64; 2]) -> f64| {
            let mut values: Vec<_> = rounds.iter().map(of).collect();
            values.sort_by(f64::total_cmp);
            [1, 2, 3].map(|quarter| values[quarter * (ROUNDS - 1) / 4])
        };
        Ratio {
            ours: quartiles(|times| times[0])[1],
            theirs: quartiles(|times| times[1])[1],
            quartiles: quartiles(|times| times[1] / times[0]),
        }
    }
}

//! The problem of a seed.

use std::f64::consts::FRAC_PI_2;

use kalmanac::prelude::*;

use super::blocks::{Block, Kind};
use super::problem::{Frame, Model, Problem, swept};
use super::runners::FIXED_SIZES;
use crate::Random;

/// A problem, and whether it is *harsh*: short, and left with any readings that repeat each other
/// exactly or nearly. The others have such readings taken out once they are solved.
pub fn draw(seed: u64) -> (Problem, bool) {
    let mut source = Source { random: Random::new(seed), words: Vec::new() };
    let (n, m) = source.sizes(seed);
    let harsh = source.maybe(0.1, "harsh");
    let lengths: &[usize] = match n.max(m) {
        ..=4 if !harsh => &[3, 4, 6, 8, 12, 16, 24, 40, 60, 100],
        ..=9 if !harsh => &[3, 5, 8, 12, 20, 30],
        _ if seed % 100 == 10 => &[8, 16, 30],
        ..=19 => &[3, 5, 8],
        _ => &[3],
    };
    let steps = source.random.pick(lengths);
    let models = source.models((n, m), steps, harsh);

    let diffuse = match source.random.below(8) {
        0 if steps * m >= n => n,
        1 => 1 + source.random.below(n.min(steps * m)),
        _ => 0,
    };
    let vague = match source.maybe(if n > 19 { 0.4 } else { 0.12 }, "vague") {
        true if harsh => source.random.pick(&[1e3, 1e5, 1e7]),
        true => source.random.pick(&[30.0, 1e3]),
        false => 1.0,
    };
    let mut problem = Problem {
        description: String::new(),
        mean: source.random.vector(n) * source.random.pick(&[0.0, 1.0, 1.0, 100.0]),
        prior: source.random.factor(n) * vague,
        diffuse,
        models,
        readings: Vec::new(),
        frame: Frame { dusty: !harsh, ..source.frame((n, m), diffuse) },
    };
    if seed % 400 == 75 {
        source.hide_the_condition(&mut problem);
    }
    problem.readings = source.readings(&problem, steps);
    problem.description = source.words.join(", ");
    (problem, harsh)
}

/// The choices of one problem, and a word for each that is worth telling.
struct Source {
    random: Random,
    words: Vec<String>,
}

impl Source {
    fn maybe(&mut self, probability: f64, word: &str) -> bool {
        let chosen = self.random.chance(probability);
        self.words.extend(chosen.then(|| word.to_owned()));
        chosen
    }

    /// Sizes lie on both sides of each switch of kernel. The costly ones come at set seeds, so that
    /// the first few hundred have each once.
    fn sizes(&mut self, seed: u64) -> (usize, usize) {
        let random = &mut self.random;
        match seed % 2000 {
            50 => (81, random.pick(&[2, 40])),
            100 => (random.pick(&[79, 80]), 3),
            150 => (3, random.pick(&[79, 81])),
            200 | 1200 => (49, 17),
            250 | 1250 => (random.pick(&[47, 48]), 15),
            300 | 1300 => (17, random.pick(&[47, 49])),
            // Long enough for the exact readings of a sparse model to determine some states.
            at if at % 100 == 10 => {
                (random.pick(&[12, 13, 13, 14, 16, 25]), random.pick(&[1, 1, 2]))
            }
            at if at % 100 == 60 => (random.pick(&[1, 3, 6, 16]), random.pick(&[32, 33, 34])),
            at if at % 50 == 25 => {
                (random.pick(&[19, 20, 21, 24, 25]), random.pick(&[1, 9, 21, 25]))
            }
            _ if random.chance(0.08) => (random.pick(&[7, 8, 9, 12, 13]), 1 + random.below(9)),
            _ if random.chance(0.04) => random.pick(&FIXED_SIZES[2..]),
            _ if random.chance(0.35) => random.pick(&FIXED_SIZES[..2]),
            _ => (random.pick(&[1, 2, 3, 3, 3, 4, 5, 6]), random.pick(&[1, 1, 1, 2, 2, 3, 4, 5])),
        }
    }

    /// Blocks along the diagonal, of one kind or several.
    fn dynamics(&mut self, n: usize, harsh: bool) -> (Block, bool) {
        let mut whole = Block {
            transition: DMatrix::zeros(n, n),
            process: DMatrix::zeros(n, 0),
            row: DVector::zeros(n),
        };
        let (mut at, mut is_arma) = (0, false);
        while at < n {
            let size = if self.random.chance(0.6) { n - at } else { 1 + self.random.below(n - at) };
            let kind = self.random.pick(&Kind::ALL);
            let Block { transition, process, row } = kind.draw(&mut self.random, size, harsh);
            let columns = whole.process.ncols();
            whole.transition.view_mut((at, at), (size, size)).copy_from(&transition);
            whole.process.resize_horizontally_mut(columns + process.ncols(), 0.0);
            whole.process.view_mut((at, columns), process.shape()).copy_from(&process);
            whole.row.rows_mut(at, size).copy_from(&row);
            self.words.push(format!("{kind:?} of {size}"));
            (at, is_arma) = (at + size, is_arma || matches!(kind, Kind::Arma | Kind::Arima));
        }
        (whole, is_arma)
    }

    fn models(&mut self, (n, m): (usize, usize), steps: usize, harsh: bool) -> Vec<Model> {
        let (Block { transition, process, row }, is_arma) = self.dynamics(n, harsh);
        let (style, random) = (self.random.below(4), &mut self.random);
        let mut observation = match style {
            0 => DMatrix::from_fn(m, n, |i, j| f64::from(j == (2 * i + 2 * i / n) % n)),
            1 => random.matrix(m, n).map(f64::round),
            _ => random.matrix(m, n) / (n as f64).sqrt(),
        };
        if style > 0 && random.chance(0.7) {
            observation.set_row(0, &row.transpose());
        }
        let mut sensor = match self.maybe(if is_arma { 0.6 } else { 0.05 }, "exact readings") {
            true => DMatrix::zeros(m, 1),
            false if self.random.chance(0.4) => self.random.diagonal(m, &[0.1, 0.5, 1.0]),
            false => self.random.factor(m) * self.random.pick(&[1.0, 1.0, 0.1, 0.01]),
        };
        if harsh && m > 1 && self.maybe(0.6, "two readings all but repeat") {
            let gap = self.random.pick(&[0.0, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10]);
            let near = observation.row(0) + self.random.matrix(1, n) * gap;
            observation.set_row(1, &near);
            sensor = DMatrix::identity(m, m) * gap;
        }
        let mut model = Model::new([transition, process, observation, sensor]);
        if self.maybe(0.4, "offsets") {
            model.push = self.random.vector(n);
            model.bias = self.random.vector(m) * self.random.pick(&[1.0, 100.0]);
        }

        if self.maybe(0.08, "a regressor far from zero") {
            // A day is 5 × 10⁻⁵ of Unix time.
            let pace = self.random.pick(&[1e-2, 1e-3, 5e-5]);
            let at = |k: usize| {
                let mut model = model.clone();
                model.observation[(0, n - 1)] = 1.0 + pace * k as f64;
                model
            };
            return (0..steps).map(at).collect();
        }
        let mut models = vec![model];
        if self.maybe(0.2, "changing models") {
            let mut other = models[0].clone();
            other.observation = self.random.matrix(m, n) / (n as f64).sqrt();
            other.process = self.random.factor(n);
            if self.random.chance(0.5) {
                other.transition = DMatrix::identity(n, n);
            }
            models.extend([other, models[0].clone()]);
        }
        models
    }

    /// Makes every prediction near to Kahan's matrix, whose pivots are ordinary and whose inverse
    /// grows exponentially.
    fn hide_the_condition(&mut self, problem: &mut Problem) {
        let (n, c) = (problem.mean.len(), self.random.pick(&[0.3_f64, 0.45, 0.6]));
        let entry = |i: usize, j: usize| if i > j { -c } else { f64::from(i == j) };
        problem.prior =
            DMatrix::from_fn(n, n, |i, j| entry(i, j) * (1.0 - c * c).powf(j as f64 / 2.0));
        for model in &mut problem.models {
            (model.transition, model.process) = (DMatrix::identity(n, n), &problem.prior * 0.1);
        }
        self.words.push("all replaced by Kahan's matrix".to_owned());
    }

    fn frame(&mut self, (n, m): (usize, usize), diffuse: usize) -> Frame {
        let mut frame = Frame::plain(n, m);
        let (dense, quarter) = match self.maybe(0.35, "turned") {
            true => (true, false),
            false => (false, self.maybe(0.25, "turned by a quarter")),
        };
        for (at, size) in [(0, diffuse), (diffuse, n - diffuse)] {
            if dense {
                frame
                    .turn
                    .view_mut((at, at), (size, size))
                    .copy_from(&self.random.orthogonal(size));
            } else if quarter && size > 1 {
                let (other, (sin, cos)) =
                    (at + 1 + self.random.below(size - 1), FRAC_PI_2.sin_cos());
                (frame.turn[(at, at)], frame.turn[(at, other)]) = (cos, -sin);
                (frame.turn[(other, at)], frame.turn[(other, other)]) = (sin, cos);
            }
        }
        if self.maybe(0.5, "units") {
            for unit in frame.units.iter_mut().chain(&mut frame.reading_units) {
                *unit = 10_f64.powi(self.random.below(13) as i32 - 6);
            }
        }
        frame.by_factor = [(); 3].map(|()| self.random.chance(0.5));
        frame
    }

    fn readings(&mut self, problem: &Problem, steps: usize) -> Vec<DVector<f64>> {
        let (n, m) = problem.sizes();
        let stray = f64::from(self.maybe(0.1, "readings off the model"));
        let whole = 0.25 * f64::from(self.maybe(0.35, "gaps"));
        let partial = 0.3 * f64::from(m > 1 && self.maybe(0.35, "partial gaps"));
        let outage = match self.maybe(0.1, "an outage") {
            true => self.random.below(steps / 2)..steps / 2 + 1,
            false => 0..0,
        };
        let random = &mut self.random;
        let mut state = &problem.mean + &problem.prior * random.vector(problem.prior.ncols());
        state +=
            DVector::from_fn(n, |i, _| f64::from(i < problem.diffuse) * 10.0 * random.normal());
        let read = |k: usize| {
            let Model { transition, push, process, observation, bias, sensor } = problem.model(k);
            state = swept(transition) * &state + push + process * random.vector(process.ncols());
            let noise = sensor * random.vector(sensor.ncols()) + random.vector(m) * stray;
            let gap = random.chance(whole) || outage.contains(&k);
            (observation * &state + bias + noise)
                .map(|y| if gap || random.chance(partial) { f64::NAN } else { y })
        };
        (0..steps).map(read).collect()
    }
}

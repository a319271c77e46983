//! Comparing a result with the answer.

use std::fmt;

use kalmanac::Matrix;
use kalmanac::prelude::*;

use super::case::{Case, WIDE};
use super::solve::{Answer, Moments};
use crate::plain;

/// The scalar that a runner works in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Precision {
    Double,
    Single,
}

impl Precision {
    pub fn epsilon(self) -> f64 {
        if self == Self::Double { f64::EPSILON } else { f32::EPSILON.into() }
    }

    /// The share of its scale by which a result may miss.
    pub fn tolerance(self) -> f64 {
        if self == Self::Double { 1e-6 } else { 1e-2 }
    }
}

/// How a runner did on a case.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// Every result was right.
    Right,
    /// It gave an error where it may, and nothing wrong before that.
    Refused,
    /// It failed on a problem whose numbers do not determine the answer.
    IllPosed,
    /// It gave an error on a well-conditioned problem.
    RefusedUnfairly,
    /// It gave a wrong result, or panicked.
    Wrong,
}

/// An outcome, with its evidence.
#[derive(Clone, Debug)]
pub struct Verdict {
    /// The outcome.
    pub outcome: Outcome,
    /// The largest error, as a share of its scale.
    pub error: f64,
    /// What had that error, or why the runner refused.
    pub evidence: String,
}

impl Verdict {
    /// Whether the library broke its promise.
    pub fn is_failure(&self) -> bool {
        matches!(self.outcome, Outcome::RefusedUnfairly | Outcome::Wrong)
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}, error {:.1e}: {}", self.outcome, self.error, self.evidence)
    }
}

/// Which belief about a state.
#[derive(Clone, Copy, Debug)]
pub enum Stage {
    Filtered,
    Smoothed,
    Lagged,
}

/// Takes a runner's results as they come, and keeps the worst.
#[derive(Debug)]
pub struct Examiner<'a> {
    pub case: &'a Case,
    pub error: f64,
    /// What had that error, counted in units.
    pub evidence: String,
    pub results: usize,
    /// A belief that the library held to be undetermined, and is not. That counts as a refusal.
    pub withheld: Option<String>,
}

impl<'a> Examiner<'a> {
    pub fn new(case: &'a Case) -> Self {
        Self { case, error: 0.0, evidence: String::new(), results: 0, withheld: None }
    }

    /// The error that `other` would have as a result.
    pub fn distance(case: &'a Case, other: &Answer) -> f64 {
        let mut examiner = Self::new(case);
        for (stage, others, ours) in [
            (Stage::Filtered, &other.filtered, &case.answer.filtered),
            (Stage::Smoothed, &other.smoothed, &case.answer.smoothed),
        ] {
            // Of a state that is unknown, each says only what its own `κ` is.
            for k in (0..ours.len()).filter(|&k| ours[k].std_devs().max() <= 1e20) {
                examiner.compare(stage, k, Some(&others[k]));
            }
        }
        examiner.log_likelihood_in_units(other.log_likelihood);
        examiner.error
    }

    /// Records one number. NaN is as wrong as can be.
    pub fn number(&mut self, what: fmt::Arguments<'_>, got: f64, right: f64, scale: f64) {
        let error = (got - right).abs() / scale;
        let error = if error.is_nan() { f64::INFINITY } else { error };
        self.results += 1;
        if error > self.error {
            self.error = error;
            self.evidence =
                format!("{what} is {got:.9e} for {right:.9e}, on a scale of {scale:.1e}");
        }
    }

    /// The scale of a state with no variance of its own.
    fn floor(&self) -> f64 {
        if self.case.is_determined() { (1e-3 * self.case.widest).max(1.0) } else { 1e-3 * WIDE }
    }

    fn scales(&self, right: &Moments) -> DVector<f64> {
        right.std_devs().map(|width| width.max(self.floor()))
    }

    fn matrix(&mut self, what: fmt::Arguments<'_>, [got, right, scales]: [&DMatrix<f64>; 3]) {
        let errors =
            (got - right).component_div(scales).map(|e| if e.is_nan() { f64::MAX } else { e });
        let at = errors.iamax_full();
        self.number(format_args!("{what} at {at:?}"), got[at], right[at], scales[at]);
    }

    /// Records a belief, which is `None` if the library holds it to be undetermined. After a
    /// diffuse start that is a refusal, which is also fair while the true belief is wide. Where
    /// that is wider still, the library's need only be wide too.
    fn compare(&mut self, stage: Stage, k: usize, got: Option<&Moments>) {
        let answer = &self.case.answer;
        let right = match stage {
            Stage::Filtered => &answer.filtered[k],
            Stage::Smoothed => &answer.smoothed[k],
            Stage::Lagged => &answer.lagged.1,
        };
        let width = right.std_devs().max();
        let is_wide = |least: f64| self.case.problem.diffuse > 0 && width > least;
        let got = match got {
            Some(got) if !is_wide(WIDE) => got,
            _ => {
                let claimed = got.map_or(f64::INFINITY, |got| got.std_devs().max());
                let is_unknown = matches!(stage, Stage::Smoothed) && width > 1e20;
                let fair = match got {
                    Some(_) => claimed > if is_unknown { 1e20 } else { 0.1 * WIDE },
                    None => is_wide(0.01 * WIDE),
                };
                self.results += 1;
                if !fair && got.is_none() {
                    self.withheld = Some(format!("{stage:?} x{k} is held to be undetermined"));
                } else if !fair {
                    self.number(
                        format_args!("{stage:?} x{k}: the widest state"),
                        claimed,
                        width,
                        claimed.min(width),
                    );
                }
                return;
            }
        };
        let scales = self.scales(right);
        let least = 1e-4 * self.case.largest.max(right.mean.amax());
        for (i, scale) in scales.iter().enumerate() {
            let (got, right) = (got.mean[i], right.mean[i]);
            self.number(format_args!("{stage:?} x{k}: mean {i}"), got, right, scale.max(least));
        }
        let scales = &scales * scales.transpose();
        self.matrix(
            format_args!("{stage:?} x{k}: covariance"),
            [&got.covariance, &right.covariance, &scales],
        );
    }

    fn in_units(&self, covariance: DMatrix<f64>) -> DMatrix<f64> {
        let units = &self.case.problem.frame.units;
        covariance.component_div(&(units * units.transpose()))
    }

    /// Records a mean and a covariance. An infinite covariance says that they are undetermined.
    pub fn moments(
        &mut self,
        stage: Stage,
        k: usize,
        mean: DMatrix<f64>,
        covariance: DMatrix<f64>,
    ) {
        let is_determined = !covariance.iter().any(|entry| entry.is_infinite());
        let mean = mean.column(0).component_div(&self.case.problem.frame.units);
        let got = Moments { mean, covariance: self.in_units(covariance) };
        self.compare(stage, k, is_determined.then_some(&got));
    }

    /// Records the mean and the variance of state `i` of `x_k`, or that it is undetermined. One
    /// that is neither known nor plainly unknown may be either.
    pub fn state(&mut self, stage: Stage, (k, i): (usize, usize), got: Option<(f64, f64)>) {
        let Answer { filtered, smoothed, .. } = &self.case.answer;
        let right = if matches!(stage, Stage::Smoothed) { &smoothed[k] } else { &filtered[k] };
        let (width, unit) = (right.std_devs()[i], self.case.problem.frame.units[i]);
        let (what, scale) = (format!("{stage:?} x{k}: state {i}"), width.max(self.floor()));
        self.results += 1;
        match got {
            None if width < 0.01 * WIDE => {
                self.withheld = Some(format!("{what} is held to be undetermined"))
            }
            Some((_, variance)) if width > 1e20 => {
                self.number(
                    format_args!("{what}: deviation"),
                    variance.sqrt() / unit,
                    width,
                    width,
                );
            }
            Some((mean, variance)) if width < WIDE => {
                let least = 1e-4 * self.case.largest.max(right.mean.amax());
                self.number(
                    format_args!("{what}: mean"),
                    mean / unit,
                    right.mean[i],
                    scale.max(least),
                );
                self.number(
                    format_args!("{what}: variance"),
                    variance / unit / unit,
                    width * width,
                    scale * scale,
                );
            }
            _ => {}
        }
    }

    /// Records the innovation of reading `k`, of which `count` components were held to be
    /// determined.
    pub fn diffuse_innovation(&mut self, k: usize, nis: f64, count: usize) {
        let pivots = self.case.answer.pivots.iter().filter(|pivot| pivot.place.0 + 1 == k);
        let known = Vec::from_iter(pivots.clone().filter(|pivot| pivot.variance < 1e40));
        if count > known.len() {
            self.number(
                format_args!("y{k}: the determined components"),
                count as f64,
                known.len() as f64,
                1.0,
            );
        } else if count == pivots.count() {
            let right = known.iter().map(|pivot| pivot.residual.powi(2) / pivot.variance).sum();
            self.number(format_args!("y{k}: the NIS"), nis, right, self.likelihood_scale());
        }
    }

    pub fn undetermined(&mut self, stage: Stage, k: usize) {
        self.compare(stage, k, None);
    }

    pub fn belief<T: Float, N: Size, F: Form>(
        &mut self,
        stage: Stage,
        k: usize,
        got: &Belief<T, N, F>,
    ) {
        self.moments(stage, k, plain(got.mean()), plain(&got.covariance()));
    }

    /// Records a belief about each state.
    pub fn beliefs<T: Float, N: Size, F: Form>(&mut self, stage: Stage, got: &[Belief<T, N, F>]) {
        assert_eq!(got.len(), self.case.answer.smoothed.len(), "the number of beliefs");
        got.iter().enumerate().for_each(|(k, got)| self.belief(stage, k, got));
    }

    pub fn lag_one<T: Float, N: Size>(&mut self, got: &[Matrix<T, N, N>]) {
        let Answer { smoothed, lag_one, .. } = &self.case.answer;
        for (k, right) in lag_one.iter().enumerate().filter(|_| self.case.is_determined()) {
            let scales = self.scales(&smoothed[k]) * self.scales(&smoothed[k + 1]).transpose();
            let got = self.in_units(plain(&got[k]));
            self.matrix(format_args!("x{k}: lag-one covariance"), [&got, right, &scales]);
        }
    }

    /// Records the smoothed mean of `x₀` alone.
    pub fn smoothed_start(&mut self, mean: &DVector<f64>) {
        let mean = mean.component_div(&self.case.problem.frame.units);
        self.compare(
            Stage::Smoothed,
            0,
            Some(&Moments { mean, ..self.case.answer.smoothed[0].clone() }),
        );
    }

    /// Records a learnt `Q`, which should be the mean of `E[w wᵀ]` for `w = x₊ - F x - b`.
    pub fn learnt_noise(&mut self, got: DMatrix<f64>) {
        let (Answer { smoothed, lag_one, .. }, problem) = (&self.case.answer, &self.case.problem);
        let (turn, model) = (&problem.frame.turn, problem.model(0));
        let f = turn * &model.transition * turn.transpose();
        let (mut right, mut scales) = (&f * 0.0, self.scales(&smoothed[0]));
        for (pair, cross) in smoothed.windows(2).zip(lag_one) {
            let (w, cross) = (&pair[1].mean - &f * &pair[0].mean - turn * &model.push, &f * cross);
            right += &w * w.transpose() + &pair[1].covariance - &cross - cross.transpose();
            right += &f * &pair[0].covariance * f.transpose();
            scales = scales.sup(&self.scales(&pair[1])).sup(&w.abs());
        }
        let (right, scales) = (right / lag_one.len() as f64, &scales * scales.transpose());
        self.matrix(format_args!("the learnt Q"), [&self.in_units(got), &right, &scales]);
    }

    /// Each reading adds a term of order one, or of its surprise, whose variance has the floor's
    /// scale.
    fn likelihood_scale(&self) -> f64 {
        let pivots = self.case.answer.pivots.iter();
        let size: f64 =
            pivots.map(|pivot| (pivot.residual.powi(2) / pivot.variance).max(1.0)).sum();
        // A pivot that noise vouches for is taken with as few as three digits.
        let digits = (1e-10 / self.case.conditioning).clamp(1.0, 1e3);
        size.max(1.0) * self.floor().powi(2) * digits
    }

    pub fn log_likelihood(&mut self, got: f64) {
        let (frame, pivots) = (&self.case.problem.frame, &self.case.answer.pivots);
        let read: f64 = pivots.iter().map(|pivot| frame.reading_units[pivot.place.1].ln()).sum();
        let unknown: f64 = frame.units.iter().take(self.case.problem.diffuse).map(|u| u.ln()).sum();
        self.log_likelihood_in_units(got + read - unknown);
    }

    fn log_likelihood_in_units(&mut self, got: f64) {
        // With a state that no reading reaches, the limit is infinite.
        if self.case.widest < 1e18 {
            let (right, scale) = (self.case.answer.log_likelihood, self.likelihood_scale());
            self.number(format_args!("the log-likelihood"), got, right, scale);
        }
    }

    /// A variance acts through the pivots, and an entry of `F` through the means as well.
    pub fn gradient(&mut self, got: &[f64]) {
        let (case, terms) = (self.case, self.likelihood_scale());
        let per_pivot = terms / case.least_pivot();
        let by_mean = terms * case.largest.max(case.widest) / case.least_pivot().sqrt();
        let names =
            ["the last process variance", "the first sensor variance", "F", "the scale of Q"];
        // A reading that a diffuse start spends has no finite pivot, and its noise sets the scale.
        let noise = case.problem.model(0).sensor.row(0).norm_squared();
        let spent = if case.problem.diffuse > 0 && noise > 0.0 { terms / noise } else { 0.0 };
        let scales = [per_pivot, per_pivot.max(spent), by_mean.max(terms), terms];
        for (i, right) in case.gradient().into_iter().enumerate() {
            let scale = scales[i].max(right.abs());
            self.number(format_args!("the derivative by {}", names[i]), got[i], right, scale);
        }
    }
}

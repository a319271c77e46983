//! The chain rule from a linear model's entries to a family's parameters.
//!
//! A family runs on dual numbers, a few parameters to a pass. Where it hands a linear model to
//! [`Likelihood`], the filter does not run on them. The model's plain numbers are a [`Problem`],
//! whose gradient by its entries is found once and kept for the later passes. Each pass only
//! multiplies that by the derivatives that the entries carry.

use std::any::Any;
use std::borrow::Borrow;
use std::cell::RefCell;

use kalmanac_core::backend::{Angles, BeliefParts, NoiseParts, SensorParts, coordinates, is_long};
use kalmanac_core::nalgebra::{DMatrix, Dyn, U1};
use kalmanac_core::{
    Belief, Float, Form, Function, Gaussian, LinearMap, Matrix, Motion, Noise, Reading, Sensor,
    Size, Space,
};
use kalmanac_math::pool::{self, Scratch};

use super::{Entries, Model, Problem, Score, Step, dynamic_reading};
use crate::Likelihood;
use crate::likelihood::{Scalar, WIDTH};

/// The most numbers that are kept of one series. A longer one runs on dual numbers, which takes
/// constant memory.
const MOST_KEPT: usize = (1 << 30) / size_of::<f64>();

/// Dual numbers are quicker while the passes, times the cube of the number of states and outputs,
/// come to no more than this.
const CHEAP_DUALS: usize = 64;

/// What the passes over one series share.
#[derive(Debug)]
pub struct Memo {
    passes: usize,
    /// The last problem, the entries that vary in it, and its gradient if that has the digits.
    solved: Option<(Problem, Vec<Entries>, Option<Score>)>,
}

/// How a series was differentiated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// By the adjoint. Dual numbers only built the models.
    Adjoint,
    /// By filtering on dual numbers, since the adjoint was too inaccurate or too large here.
    Declined,
    /// By filtering on dual numbers, since the adjoint does not suit this family.
    Duals,
}

thread_local! {
    /// The memo of the series that this thread is differentiating. A family's signature has no
    /// place to pass it.
    static MEMO: RefCell<Option<Memo>> = const { RefCell::new(None) };
}

impl Memo {
    /// Runs a `task` of so many `passes`. Every entry that varies in one must vary in the first.
    pub fn during<R>(passes: usize, task: impl FnOnce() -> R) -> (R, Route) {
        let outer = MEMO.replace(Some(Self { passes, solved: None }));
        let result = task();
        let route = match MEMO.replace(outer).and_then(|memo| memo.solved) {
            None => Route::Duals,
            Some((.., None)) => Route::Declined,
            Some(_) => Route::Adjoint,
        };
        (result, route)
    }

    /// The likelihood of `problem`, with the derivatives that its entries carry.
    fn chain(&mut self, problem: Problem, partials: &[Partials]) -> Option<Likelihood<Scalar>> {
        self.solved.take_if(|(known, ..)| *known != problem);
        let (_, wanted, score) = self.solved.get_or_insert_with(|| {
            let places =
                |own: &Partials| own.each_ref().map(|it| it.iter().map(|it| it.0).collect());
            let wanted = Vec::from_iter(partials.iter().map(places));
            let score = (problem.memory(&wanted) <= MOST_KEPT).then(|| problem.score(&wanted).ok());
            (problem, wanted, score.flatten().filter(|score| score.has_digits))
        });
        let (Score { likelihood, slopes, .. }, mut sums) = (score.as_ref()?, [0.0; WIDTH]);
        let known = wanted.iter().flatten().zip(slopes.iter().flatten());
        for (own, (wanted, slopes)) in partials.iter().flatten().zip(known) {
            let mut slopes = wanted.iter().zip(slopes);
            for (place, partials) in own {
                let (_, slope) = slopes.find(|(wanted, _)| *wanted == place)?;
                sums.iter_mut().zip(partials).for_each(|(sum, partial)| *sum += slope * partial);
            }
        }
        Some(Likelihood::of(Scalar::seeded(likelihood.log(), |j| sums[j]), likelihood.readings()))
    }
}

/// Those [`Entries`] that have derivatives, with them.
type Partials = [Vec<((usize, usize), [f64; WIDTH])>; 3];

/// The likelihood of `steps` on dual numbers, if their models are linear and the adjoint is
/// accurate. `unknown` are the states that have no prior. If it returns `None`, the caller must run
/// the steps in `taken` before those that are left.
pub fn by_adjoint<T: Float, X: Space, F: Form, G, H, A, B, R>(
    (prior, unknown): (&Belief<T, X, F>, &[usize]),
    steps: &mut impl Iterator<Item = (A, B, R)>,
    taken: &mut Vec<(A, B, R)>,
) -> Option<Likelihood<T>>
where
    G: Function<T, Input = X, Output = X>,
    H: Function<T, Input = X>,
    A: Borrow<Motion<T, G>>,
    B: Borrow<Sensor<T, H>>,
    R: Reading<f64, H::Output>,
{
    taken.extend(steps.next());
    let (motion, sensor, _) = taken.first()?;
    let (n, m) = (
        motion.borrow().function().as_linear()?.0.nrows(),
        sensor.borrow().function().as_linear()?.0.nrows(),
    );
    let passes = MEMO.with_borrow(|memo| Some(memo.as_ref()?.passes))?;
    if passes * (n + m).pow(3) <= CHEAP_DUALS || !F::HAS_COVARIANCE {
        return None;
    }

    let mut plain = Plain::new(prior, unknown);
    let mut last = (0, 0);
    for k in 0.. {
        let Some((motion, sensor, reading)) = taken.get(k) else { break };
        let (motion, sensor) = (motion.borrow(), sensor.borrow());
        // The step before is still there, so the same address means the same model.
        let before = k.checked_sub(1).map(|k| (taken[k].0.borrow(), taken[k].1.borrow()));
        if !before.is_some_and(|(before, _)| std::ptr::eq(before, motion)) {
            last.0 = plain.add(motion.function().as_linear()?, motion.noise(), &Angles::NONE)?;
        }
        if !before.is_some_and(|(_, before)| std::ptr::eq(before, sensor)) {
            last.1 = plain.add(sensor.function().as_linear()?, sensor.noise(), sensor.angles())?;
        }
        let reading = reading.observation(sensor.noise().size()).ok()?;
        let observed = reading.observed.as_ref().map(|flags| flags.as_slice());
        let reading =
            dynamic_reading(coordinates::<f64, H::Output>(&reading.value).as_slice(), observed);
        plain.step(Step { motion: Some(last.0), sensor: last.1, reading })?;
        taken.extend(steps.next());
    }
    let total = plain.likelihood()?;
    (&total as &dyn Any).downcast_ref().copied()
}

/// A problem, as it is taken from dual numbers.
struct Plain {
    problem: Problem,
    /// Those of the prior, and then of each model.
    partials: Vec<Partials>,
    /// How many numbers the dual and the plain models take.
    kept: usize,
}

impl Plain {
    fn new<T: Float, X: Space, F: Form>(prior: &Belief<T, X, F>, unknown: &[usize]) -> Self {
        let (mean, by_mean) = split(&coordinates::<T, X>(prior.mean()));
        let (covariance, by_covariance) = split(&F::covariance(prior.uncertainty()));
        let (mean, n) = (pool::resized(&mean), Dyn(covariance.nrows()));
        let angles = Angles::of(n, |i| prior.angles().is_marked(i));
        let (prior, unknown) = (Gaussian::from_parts(mean, covariance, angles), unknown.to_vec());
        let problem = Problem { prior, unknown, models: Vec::new(), steps: Vec::new() };
        Self { problem, partials: vec![[Vec::new(), by_mean, by_covariance]], kept: 0 }
    }

    /// Adds a model, and returns its place.
    fn add<T: Float, M: Size, N: Size>(
        &mut self,
        (matrix, offset): (&Matrix<T, M, N>, &Matrix<T, M, U1>),
        noise: &Noise<T, M>,
        angles: &Angles<M>,
    ) -> Option<usize> {
        let ((matrix, by_matrix), (offset, by_offset)) = (split(matrix), split(offset));
        let (noise, by_noise) = match noise.stored_parts() {
            Some([covariance, factor]) => {
                let (covariance, by_noise) = split(covariance);
                (Noise::from_parts(covariance, split(factor).0), by_noise)
            }
            None => {
                let (variances, mut by_noise) = split(noise.variances());
                by_noise.iter_mut().for_each(|((row, column), _)| *column = *row);
                (Noise::from_variances(variances.as_slice().to_vec()).ok()?, by_noise)
            }
        };
        let marked = Vec::from_iter(angles.components());
        self.push((&matrix, &offset), noise, &marked, [by_matrix, by_offset, by_noise])
    }

    fn push(
        &mut self,
        (matrix, offset): (&DMatrix<f64>, &DMatrix<f64>),
        noise: Noise<f64, Dyn>,
        angles: &[usize],
        partials: Partials,
    ) -> Option<usize> {
        let Problem { prior, unknown, models, .. } = &mut self.problem;
        // The adjoint would cost the cube of a long reading's length, and the regression on unknown
        // states does not wrap angles.
        let has_angles = !angles.is_empty() || prior.angles().flags().is_some();
        if is_long(&noise, prior.size().0) || has_angles && !unknown.is_empty() {
            return None;
        }
        let offset = pool::resized::<_, _, _, Dyn, U1>(offset);
        let function = LinearMap::new(matrix).ok()?.with_offset(offset).ok()?;
        let angles = Angles::of(noise.size(), |i| angles.contains(&i));
        let numbers = matrix.len() + 2 * matrix.nrows().pow(2);
        self.kept += numbers * (1 + size_of::<Scalar>() / size_of::<f64>());
        models.push(Model { function, noise, angles });
        self.partials.push(partials);
        Some(models.len() - 1)
    }

    fn step(&mut self, step: Step) -> Option<()> {
        self.kept += step.reading.value.nrows() + size_of::<Step>();
        self.problem.steps.push(step);
        (self.kept <= MOST_KEPT).then_some(())
    }

    fn likelihood(self) -> Option<Likelihood<Scalar>> {
        let mut memo = MEMO.take()?;
        let total = memo.chain(self.problem, &self.partials);
        MEMO.set(Some(memo));
        total
    }
}

/// The plain numbers of a matrix, and the entries that have derivatives.
fn split<T: Float, R: Size, C: Size>(
    matrix: &Matrix<T, R, C>,
) -> (Scratch<f64, Dyn, Dyn>, Vec<((usize, usize), [f64; WIDTH])>) {
    split_entries(matrix.as_slice(), matrix.shape())
}

fn split_entries<T: Float>(
    entries: &[T],
    (rows, columns): (usize, usize),
) -> (Scratch<f64, Dyn, Dyn>, Vec<((usize, usize), [f64; WIDTH])>) {
    let (mut plain, mut partials) = (pool::stale(Dyn(rows), Dyn(columns)), Vec::new());
    for (at, (plain, entry)) in plain.as_mut_slice().iter_mut().zip(entries).enumerate() {
        *plain = entry.to_f64();
        let dual = (entry as &dyn Any).downcast_ref::<Scalar>().filter(|_| !entry.is_constant());
        partials.extend(dual.map(|dual| ((at % rows, at / rows), dual.partials())));
    }
    (plain, partials)
}

//! Each way of taking a filter through a problem. A driver hands its results to the examiner as
//! they come, so that an error later on hides nothing that was wrong before it.

use std::time::Duration;

use kalmanac::bank::{Bank, Cohort, smooth_many};
use kalmanac::fit::{Em, Family, Learn, Likelihood, filter_diffuse, gradient, smooth_diffuse};
use kalmanac::imm::ImmTrajectory;
use kalmanac::prelude::*;
use kalmanac::{Covariance, Vector};

use super::posed::{Posed, Start};
use super::problem::Problem;
use super::solve::LAG;
use super::verdict::Examiner;
use super::verdict::Stage::{Filtered, Lagged, Smoothed};
use crate::{AnyFilter, plain};

pub(super) type Done = Result<(), Error>;
pub(super) type Dynamic<'a> = Posed<'a, f64, Dyn, Dyn>;

/// The information form gives no likelihood for the readings that a diffuse start spends.
fn total(exam: &mut Examiner<'_>, log_likelihood: f64) {
    if exam.case.problem.diffuse == 0 {
        exam.log_likelihood(log_likelihood);
    }
}

/// `predict` and `update` on a belief.
pub fn plain_loop<T: Float, N: Size, M: Size, F: Start>(
    exam: &mut Examiner<'_>,
    filter: impl GaussianFilter<T, LinearMap<T, N, N>> + GaussianFilter<T, LinearMap<T, M, N>>,
) -> Done {
    let posed = Posed::<T, N, M>::new(exam.case)?;
    let (mut belief, mut sum) = (posed.prior::<F>()?, 0.0);
    for ((motion, sensor, reading), k) in posed.steps().into_iter().zip(1..) {
        filter.predict(&mut belief, motion).map_err(|error| error.at_step(k))?;
        let innovation = filter.update(&mut belief, sensor, &reading);
        sum += innovation.map_err(|error| error.at_step(k))?.counted_log_likelihood().to_f64();
        exam.belief(Filtered, k, &belief);
    }
    total(exam, sum);
    Ok(())
}

fn smooth<T: Float, N: Size, F: Form>(
    exam: &mut Examiner<'_>,
    track: &Trajectory<T, N, F>,
) -> Done {
    exam.beliefs(Filtered, track);
    let smoothed = track.smooth()?;
    exam.beliefs(Smoothed, &smoothed);
    exam.lag_one::<T, N>(&track.lag_one_covariances(&smoothed)?);
    Ok(())
}

/// `filter_series`, its smoother and its lag-one covariances.
pub fn series<T: Float, N: Size, M: Size, F: Start>(
    exam: &mut Examiner<'_>,
    filter: impl GaussianFilter<T, LinearMap<T, N, N>> + GaussianFilter<T, LinearMap<T, M, N>>,
) -> Done {
    let posed = Posed::<T, N, M>::new(exam.case)?;
    let filtered = filter_series(&filter, posed.prior::<F>()?, posed.steps())?;
    total(exam, filtered.log_likelihood().to_f64());
    smooth(exam, filtered.trajectory())
}

/// The odd and the even components of a reading apart, if their noise is independent.
pub(super) fn halves(problem: &Problem, index: usize) -> [NanAsMissing<DVector<f64>>; 2] {
    let factor = &problem.model(index).sensor;
    let noise = factor * factor.transpose();
    let parts = if noise == DMatrix::from_diagonal(&noise.diagonal()) { 2 } else { 1 };
    [1, 0].map(|half| {
        let kept = |i, _, y| if i % parts == half { y } else { f64::NAN };
        NanAsMissing(problem.readings[index].map_with_location(kept))
    })
}

/// A loop on a `Trajectory` that takes each reading in two updates.
pub fn split<F: Start>(exam: &mut Examiner<'_>, filter: impl AnyFilter) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let (mut track, mut sum) = (Trajectory::new(posed.prior::<F>()?), 0.0);
    for (index, (motion, sensor, _)) in posed.steps().into_iter().enumerate() {
        track.predict(&filter, motion)?;
        for half in halves(posed.problem, index) {
            sum += filter.update(&mut track, sensor, &half)?.log_likelihood();
        }
    }
    total(exam, sum);
    smooth(exam, &track)
}

/// A loop on a `Trajectory` that replaces each belief by one made of its mean and covariance.
pub fn rebuilt<F: Start>(exam: &mut Examiner<'_>, filter: impl AnyFilter) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let mut track = Trajectory::new(posed.prior::<F>()?);
    rebuild(&mut track, &posed, filter)?;
    smooth(exam, &track)
}

/// The same, after a state has joined and left, which makes the trajectory keep a tape.
pub fn rebuilt_on_tape<F: Start>(exam: &mut Examiner<'_>, filter: impl AnyFilter) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let mut track = Trajectory::new(posed.prior::<F>()?);
    track.join(&Belief::<f64, Dyn, F>::new(dvector![0.0], dmatrix![1.0])?)?;
    track.drop_states([posed.problem.mean.len()])?;
    rebuild(&mut track, &posed, filter)?;
    exam.beliefs(Smoothed, &track.smooth()?[2..]);
    Ok(())
}

fn rebuild<F: Start>(
    track: &mut Trajectory<f64, Dyn, F>,
    posed: &Dynamic<'_>,
    filter: impl AnyFilter,
) -> Done {
    for (motion, sensor, reading) in posed.steps() {
        track.predict(&filter, motion)?;
        let mut belief = track.belief().clone();
        filter.update(&mut belief, sensor, &reading)?;
        // A root is rebuilt from a root, since a covariance would hold only half its digits.
        let root = Noise::from_factor(belief.factor()?)?;
        track.update_to(Belief::around(belief.mean().clone(), &root)?)?;
    }
    Ok(())
}

/// `FixedLag`, in the middle of the series and at its end.
pub fn fixed_lag<F: Start>(exam: &mut Examiner<'_>, filter: impl AnyFilter) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let (mut smoother, middle) =
        (FixedLag::new(posed.prior::<F>()?, LAG)?, exam.case.answer.lagged.0);
    for ((motion, sensor, reading), k) in posed.steps().into_iter().zip(1..) {
        smoother.predict(&filter, motion)?;
        filter.update(&mut smoother, sensor, &reading)?;
        if k == middle + LAG && posed.problem.diffuse == 0 {
            exam.belief(Lagged, middle, &smoother.lagged()?.expect("enough steps"));
        }
    }
    let last = Vec::from_iter(smoother.lagged()?.into_iter().chain(smoother.pending()?));
    for (belief, k) in last.iter().rev().zip((0..=posed.problem.readings.len()).rev()) {
        exam.belief(Smoothed, k, belief);
    }
    Ok(())
}

/// A `Tracker` that gets half of each reading two steps late. Its control names the next model.
pub fn tracker<F: Start>(
    exam: &mut Examiner<'_>,
    filter: impl AnyFilter + Copy + Send + Sync,
) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let (models, steps) = (&posed.models, posed.problem.readings.len());
    let at = |k: usize| Duration::from_secs(k as u64);
    let motion = |_, index: &usize| Ok(models[index % models.len()].0.clone());
    let mut tracker = Tracker::with_control(posed.prior::<F>()?, at(0), 0, filter, motion)
        .with_replay(Duration::MAX, 10_000)?;
    for now in 0..steps + 2 {
        if now < steps {
            tracker.steer(at(now + 1), now + 1)?;
        }
        for (half, index) in [(0, now), (1, now.wrapping_sub(2))] {
            if index < steps {
                let sensor = &models[index % models.len()].1;
                tracker.update(
                    at(index + 1),
                    filter,
                    sensor,
                    &halves(posed.problem, index)[half],
                )?;
            }
        }
    }
    exam.belief(Filtered, steps, tracker.belief());
    exam.beliefs(Smoothed, &Vec::from_iter(tracker.smooth()?.into_iter().map(|entry| entry.1)));
    Ok(())
}

/// `smooth_iterated`, which has nothing to improve.
pub fn iterated<F: Start>(exam: &mut Examiner<'_>, filter: impl AnyFilter) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let smoothed =
        smooth_iterated(&filter, posed.prior::<F>()?, posed.steps(), Iterations::default());
    exam.beliefs(Smoothed, &smoothed?.0);
    Ok(())
}

/// An IMM whose modes do not differ, and its smoother. The readings say nothing about the mode.
pub fn imm<F: Start>(exam: &mut Examiner<'_>, filter: impl AnyFilter) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let modes = Imm::new(&posed.prior::<F>()?, &matrix![0.9, 0.1; 0.3, 0.7], [0.75, 0.25])?;
    let (mut track, mut sum) = (ImmTrajectory::new(modes), 0.0);
    let record = |exam: &mut Examiner<'_>, stage, k, imm: &Imm<f64, Dyn, F>| {
        exam.number(
            format_args!("{stage:?} x{k}: a mode's probability"),
            imm.probabilities()[0],
            0.75,
            1.0,
        );
        imm.belief().map(|belief| exam.belief(stage, k, &belief))
    };
    for ((motion, sensor, reading), k) in posed.steps().into_iter().zip(1..) {
        track.predict(|_, mode| mode.predict(&filter, motion))?;
        sum += track.current_mut().update(|_, belief| filter.update(belief, sensor, &reading))?;
        record(exam, Filtered, k, track.current())?;
    }
    total(exam, sum);
    track.smooth()?.iter().enumerate().try_for_each(|(k, imm)| record(exam, Smoothed, k, imm))
}

fn first_failure<Id>(failures: Vec<(Id, Error)>) -> Done {
    failures.into_iter().next().map_or(Ok(()), |(_, error)| Err(error))
}

/// A `Bank` of more tracks than one block holds. Every third gets no readings.
pub fn bank<const N: usize, const M: usize>(exam: &mut Examiner<'_>) -> Done {
    const TRACKS: usize = 10;
    let posed = Posed::<f64, Const<N>, Const<M>>::new(exam.case)?;
    let mut bank = Bank::new();
    (0..TRACKS).try_for_each(|_| bank.insert(&posed.prior()?).map(drop))?;
    for ((motion, sensor, reading), k) in posed.steps().into_iter().zip(1..) {
        first_failure(bank.predict(motion))?;
        let readings = Vec::from_iter((0..TRACKS).map(|i| (i % 3 != 1).then_some(reading)));
        first_failure(bank.update(sensor, &readings)?)?;
        for track in [2, TRACKS - 1] {
            exam.belief(Filtered, k, &bank.belief(bank.ids()[track]).expect("a live track"));
        }
    }
    Ok(())
}

/// A `Cohort`, which takes only whole readings.
pub fn cohort<const N: usize, const M: usize>(exam: &mut Examiner<'_>) -> Done {
    let posed = Posed::<f64, Const<N>, Const<M>>::new(exam.case)?;
    let prior = posed.prior::<Covariance>()?;
    let mut cohort = Cohort::new(vec![*prior.mean(); 3], &prior.covariance())?;
    for ((motion, sensor, reading), k) in posed.steps().into_iter().zip(1..) {
        first_failure(cohort.predict(motion)?)?;
        if !reading.0.iter().all(|y| y.is_nan()) {
            first_failure(cohort.update(sensor, &[reading; 3])?)?;
        }
        exam.belief(Filtered, k, &cohort.belief(2).expect("three tracks"));
    }
    Ok(())
}

/// `smooth_many`, on a series that shares its gaps with one of other values.
pub fn many<const N: usize, const M: usize>(exam: &mut Examiner<'_>) -> Done {
    let posed = Posed::<f64, Const<N>, Const<M>>::new(exam.case)?;
    let ours = Vec::from_iter(posed.steps().into_iter().map(|step| step.2));
    let other = Vec::from_iter(ours.iter().map(|reading| NanAsMissing(reading.0 * 0.5)));
    let ((motion, sensor), all) = (&posed.models[0], [other.clone(), ours, other]);
    let run = smooth_many(&posed.prior()?, motion, sensor, &all)?.swap_remove(1)?;
    for (stage, means, covariances) in [
        (Filtered, run.filtered_means(), run.filtered_covariances()),
        (Smoothed, run.smoothed_means(), run.smoothed_covariances()),
    ] {
        for k in 0..=all[1].len() {
            exam.moments(stage, k, plain(&means[k]), plain(&covariances[k]));
        }
    }
    total(exam, run.log_likelihood());
    Ok(())
}

/// `smooth_diffuse`.
pub fn diffuse_series<N: Size, M: Size>(exam: &mut Examiner<'_>) -> Done {
    let posed = Posed::<f64, N, M>::new(exam.case)?;
    let run = smooth_diffuse(posed.diffuse()?, posed.steps())?;
    for (k, belief) in run.filtered.iter().enumerate() {
        match belief {
            Some(belief) => exam.belief(Filtered, k, belief),
            None => exam.undetermined(Filtered, k),
        }
    }
    exam.beliefs(Smoothed, &run.smoothed);
    exam.log_likelihood(run.log_likelihood);
    Ok(())
}

/// What a `Diffuse` expects of each state apart, filtered and then smoothed, and its innovations.
pub fn diffuse_parts(exam: &mut Examiner<'_>) -> Done {
    let (posed, n) = (Dynamic::new(exam.case)?, exam.case.problem.mean.len());
    let each_state =
        |exam: &mut Examiner<'_>, stage, k, belief: &kalmanac::fit::Diffuse<f64, Dyn>| {
            (0..n).try_for_each(|i| {
                let state = Sensor::linear(
                    DMatrix::from_fn(1, n, |_, j| f64::from(i == j)),
                    Noise::zero(Dyn(1)),
                )?;
                let got = match belief.expect(&state) {
                    Err(Error::NoInformation { .. }) => None,
                    got => Some(got.map(|it| (it.mean()[0], it.covariance()[0]))?),
                };
                exam.state(stage, (k, i), got);
                Ok::<_, Error>(())
            })
        };
    let mut belief = posed.diffuse()?;
    for ((motion, sensor, reading), k) in posed.steps().into_iter().zip(1..) {
        belief.predict(motion)?;
        let innovation = belief.innovation(sensor, &reading)?;
        belief.update(sensor, &reading)?;
        exam.diffuse_innovation(k, innovation.nis(), innovation.degrees_of_freedom());
        each_state(exam, Filtered, k, &belief)?;
    }
    let smoothed = filter_diffuse(posed.diffuse()?, posed.steps())?.smooth_partly()?;
    smoothed.iter().enumerate().try_for_each(|(k, belief)| each_state(exam, Smoothed, k, belief))
}

/// `predict` and `update` on a `Diffuse`, then `Likelihood::diffuse`.
pub fn diffuse_loop(exam: &mut Examiner<'_>) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let (mut belief, mut sum) = (posed.diffuse()?, 0.0);
    for ((motion, sensor, reading), k) in posed.steps().into_iter().zip(1..) {
        belief.predict(motion)?;
        sum += belief.update(sensor, &reading)?.log();
        match belief.belief() {
            Ok(belief) => exam.belief(Filtered, k, belief),
            Err(_) => exam.undetermined(Filtered, k),
        }
    }
    exam.log_likelihood(Likelihood::diffuse(posed.diffuse()?, posed.steps())?.log());
    exam.log_likelihood(sum);
    Ok(())
}

/// One step of EM, on `Q` and the prior's mean.
pub fn em(exam: &mut Examiner<'_>) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let (motion, sensor) = posed.models[0].clone();
    let fit = Em::new(posed.prior()?, motion, sensor, [Learn::ProcessNoise, Learn::PriorMean])
        .with_iterations(Iterations::new(1, 1e-9)?)
        .fit(posed.steps().into_iter().map(|step| step.2))?;
    exam.log_likelihood(fit.log_likelihoods[0]);
    let quantity = match fit.convergence.stop {
        _ if fit.convergence.iterations == 1 => {
            exam.learnt_noise(fit.motion.noise().covariance());
            exam.smoothed_start(fit.prior.mean());
            return Ok(());
        }
        Stop::Converged => return Ok(()),
        Stop::Collapsed => "the number of EM steps before it collapsed",
        _ => "the number of EM steps before it stalled",
    };
    Err(Error::OutOfRange { quantity, value: 0.0, requirement: "1" })
}

/// Which likelihood to differentiate.
#[derive(Clone, Copy)]
pub enum Route {
    Covariance,
    Joseph,
    SquareRoot,
    Information,
    Unscented,
    Sequential,
    Diffuse,
}

/// The problem with the parameters of [`Case::gradient`](super::Case::gradient), each in units.
struct Nudged {
    route: Route,
    /// Those of the first state, the last state and the first reading.
    units: [f64; 3],
}

impl Family for Nudged {
    type Series = Problem;

    fn likelihood<T: Float>(&self, p: &[T], problem: &Problem) -> Result<Likelihood<T>, Error> {
        let (mut posed, last) = (Posed::<T, Dyn, Dyn>::of(problem)?, problem.mean.len() - 1);
        let [first_unit, last_unit, reading_unit] = self.units.map(T::of);
        let widened = |noise: &Noise<T, Dyn>, i: usize, by: T| {
            let mut covariance = noise.covariance();
            covariance[(i, i)] += by;
            let variances: Vector<T, Dyn> = covariance.diagonal();
            let is_diagonal = covariance == DMatrix::from_diagonal(&variances);
            if is_diagonal { Noise::from_variances(variances) } else { Noise::new(covariance) }
        };
        for (motion, sensor) in &mut posed.models {
            let mut transition = motion.function().matrix().clone();
            transition[(0, last)] += p[2] * first_unit / last_unit;
            *motion = Motion::new(
                LinearMap::new(transition)?.with_offset(motion.function().offset())?,
                widened(&motion.noise().scaled(p[3])?, last, p[0] * last_unit * last_unit)?,
            );
            *sensor.noise_mut() = widened(sensor.noise(), 0, p[1] * reading_unit * reading_unit)?;
        }
        let (steps, usual) = (posed.steps_in::<f64>(), || posed.prior::<Covariance>());
        match self.route {
            Route::Covariance => Likelihood::new(&Kf, usual()?, steps),
            Route::Joseph => Likelihood::new(&Kf, posed.prior::<kalmanac::Joseph>()?, steps),
            Route::SquareRoot => Likelihood::new(&Kf, posed.prior::<SquareRoot>()?, steps),
            Route::Information => Likelihood::new(&Kf, posed.prior::<Information>()?, steps),
            Route::Unscented => Likelihood::new(&Ukf::default(), usual()?, steps),
            Route::Sequential => Likelihood::new(&Sequential::new(Kf), usual()?, steps),
            Route::Diffuse => Likelihood::diffuse(posed.diffuse()?, steps),
        }
    }
}

/// `gradient`, with three of its four parameters at exactly zero.
pub fn slopes(exam: &mut Examiner<'_>, route: Route) -> Done {
    let frame = &exam.case.problem.frame;
    let units = [frame.units[0], frame.units[frame.units.len() - 1], frame.reading_units[0]];
    let (likelihood, slopes) =
        gradient(&Nudged { route, units }, &[0.0, 0.0, 0.0, 1.0], [&exam.case.posed])?;
    exam.log_likelihood(likelihood.log());
    exam.gradient(&slopes);
    Ok(())
}

//! Drivers that solve a problem by way of a state that changes, constraints and intersection.

use std::time::Duration;

use kalmanac::prelude::*;
use kalmanac::smooth::Tracked;

use super::drivers::{Done, Dynamic, halves};
use super::posed::Start;
use super::verdict::Examiner;
use super::verdict::Stage::{Filtered, Smoothed};
use crate::AnyFilter;

/// The columns of a sensor that are not zero, and the sensor on those alone.
fn narrowed(
    sensor: &LinearSensor<f64, Dyn, Dyn>,
) -> Result<(Vec<usize>, LinearSensor<f64, Dyn, Dyn>), Error> {
    let (matrix, offset) = (sensor.function().matrix(), sensor.function().offset());
    let is_read = |&j: &usize| j == 0 || matrix.column(j).iter().any(|&entry| entry != 0.0);
    let read = Vec::from_iter((0..matrix.ncols()).rev().filter(is_read));
    let map = LinearMap::new(matrix.select_columns(&read))?.with_offset(offset)?;
    Ok((read, Sensor::new(map, sensor.noise().clone())))
}

/// The models on every other component of a state twice the size. The rest are clones of `x₀`,
/// which only their correlations can bring to its smoothed value.
pub fn parts<F: Start>(exam: &mut Examiner<'_>, filter: impl AnyFilter) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let (mut belief, n, mut sum) = (posed.prior::<F>()?, posed.problem.mean.len(), 0.0);
    belief.clone_states(0..n)?;
    let mut belief = belief.marginal::<Dyn>((0..2 * n).map(|i| i / 2 + i % 2 * n))?;
    let (moving, still) = ((1..2 * n).step_by(2), (0..2 * n).step_by(2));
    for ((motion, sensor, reading), k) in posed.steps().into_iter().zip(1..) {
        filter.predict_on(&mut belief, moving.clone(), motion)?;
        let (read, sensor) = narrowed(sensor)?;
        let read = read.iter().map(|j| 2 * j + 1);
        sum += filter.update_on(&mut belief, read, &sensor, &reading)?.counted_log_likelihood();
        exam.belief(Filtered, k, &belief.marginal::<Dyn>(moving.clone())?);
    }
    exam.log_likelihood(sum);
    exam.belief(Smoothed, 0, &belief.marginal::<Dyn>(still)?);
    Ok(())
}

/// A `Trajectory` that appends each next state, reads it, and only then drops the one before.
pub fn grown<F: Start>(exam: &mut Examiner<'_>, filter: impl AnyFilter) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let (mut track, n) = (Trajectory::new(posed.prior::<F>()?), posed.problem.mean.len());
    for (motion, sensor, reading) in posed.steps() {
        let next = Sensor::new(motion.function().clone(), motion.noise().clone());
        let new = filter.append(&mut track, 0..n, &next)?;
        filter.update_on(&mut track, new, sensor, &reading)?;
        track.drop_states(0..n)?;
    }
    exam.beliefs(Filtered, &Vec::from_iter(track.iter().step_by(2).cloned()));
    let smoothed = track.smooth()?;
    exam.beliefs(Smoothed, &Vec::from_iter(smoothed.iter().step_by(2).cloned()));
    // The pair `(x_k, x_{k+1})` with `x_{k+1}`.
    let crosses = track.lag_one_covariances(&smoothed)?.into_iter().skip(1).step_by(2);
    exam.lag_one::<f64, Dyn>(&Vec::from_iter(crosses.map(|cross| cross.rows(0, n).into_owned())));
    Ok(())
}

/// A `Trajectory` that joins a stranger to the state, resets it and drops it again at each step.
pub fn visited<F: Start>(exam: &mut Examiner<'_>, filter: impl AnyFilter) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let (mut track, n) = (Trajectory::new(posed.prior::<F>()?), posed.problem.mean.len());
    let stranger = Belief::<f64, U2, F>::new(vector![3.0, -1.0], matrix![2.0, 1.0; 1.0, 1.0])?;
    for (motion, sensor, reading) in posed.steps() {
        let visitors = track.join(&stranger)?;
        filter.predict_on(&mut track, 0..n, motion)?;
        track.reset_states(visitors.clone().rev(), &stranger)?;
        filter.update_on(&mut track, 0..n, sensor, &reading)?;
        track.drop_states(visitors)?;
    }
    exam.beliefs(Filtered, &Vec::from_iter(track.iter().step_by(4).cloned()));
    exam.beliefs(Smoothed, &Vec::from_iter(track.smooth()?.into_iter().step_by(4)));
    Ok(())
}

/// A `Tracker` whose state moves to new components at each step. Half of each reading comes two
/// steps late, and brings a visitor that moves those components again.
pub fn tracked<F: Start>(exam: &mut Examiner<'_>) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let (models, steps, n) =
        (&posed.models, posed.problem.readings.len(), posed.problem.mean.len());
    let stranger = &Belief::<f64, U1, F>::new(vector![3.0], matrix![2.0])?;
    let at = |k: usize| Duration::from_secs(k as u64);
    let predict = |state: &mut Tracked<'_, f64, Dyn, F>, _, index: &usize| {
        let own = state.labels().all("x").swap_remove(0).1;
        Kf.predict_on(state, own, &models[index % models.len()].0)
    };
    let mut tracker = Tracker::with_prediction(posed.prior::<F>()?, at(0), 0, predict)
        .with_replay(Duration::MAX, 10_000)?;
    tracker.apply(at(0), move |state| state.label(0..n, "x", 0))?;
    for now in 0..steps + 2 {
        if now < steps {
            tracker.steer(at(now + 1), now + 1)?;
        }
        for (half, index) in
            [(0, now), (1, now.wrapping_sub(2))].into_iter().filter(|it| it.1 < steps)
        {
            let (k, reading) = (index as u64 + 1, halves(posed.problem, index)[half].clone());
            tracker.apply(at(index + 1), move |state| {
                let (kind, old) = match half {
                    0 => ("x", state.labels().all("x")),
                    _ => ("visitor", state.labels().all("visitor")),
                };
                let new = match half {
                    0 => state.clone_states(old[0].1.clone())?,
                    _ => state.join(stranger)?,
                };
                state.label(new, kind, k)?;
                state.drop_states(old.into_iter().flat_map(|it| it.1))?;
                let own = state.labels().find("x", k)?;
                Kf.update_on(state, own, &models[index % models.len()].1, &reading)
            })?;
        }
    }
    let own = |k: usize, belief: &Belief<f64, Dyn, F>| {
        belief.marginal::<Dyn>(tracker.labels_at(at(k))?.find("x", k as u64)?)
    };
    exam.belief(Filtered, steps, &own(steps, tracker.belief())?);
    for (k, (_, belief)) in tracker.smooth()?.iter().enumerate() {
        exam.belief(Smoothed, k, &own(k, belief)?);
    }
    Ok(())
}

/// A series on the first half of a state whose second half is an inflated clone of `x₀`.
pub fn series_on<F: Start>(exam: &mut Examiner<'_>) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let (mut prior, n) = (posed.prior::<F>()?, posed.problem.mean.len());
    let clones = prior.clone_states(0..n)?;
    prior.inflate_covariance(clones, 2.0)?;
    let steps = posed.steps().into_iter().map(|step| (On(0..n, step.0), On(0..n, step.1), step.2));
    let run = filter_series(&Kf, prior, steps)?;
    exam.log_likelihood(run.log_likelihood());
    for (k, belief) in run.trajectory().smooth()?.iter().enumerate() {
        exam.belief(Smoothed, k, &belief.marginal::<Dyn>(0..n)?);
    }
    Ok(())
}

/// Clones of `x₀` that are only considered, and so stay at the prior. Each mean is also found from
/// the gain, where the reading is whole.
pub fn considered<F: Start>(exam: &mut Examiner<'_>) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let (mut belief, n) = (posed.prior::<F>()?, posed.problem.mean.len());
    let clones = belief.clone_states(0..n)?;
    for ((motion, sensor, reading), k) in posed.steps().into_iter().zip(1..) {
        Kf.predict_on(&mut belief, 0..n, motion)?;
        let predicted = belief.marginal::<Dyn>(0..n)?;
        let innovation =
            Kf.update_on(&mut belief.considering(clones.clone())?, 0..n, sensor, &reading)?;
        let mut own = belief.marginal::<Dyn>(0..n)?;
        exam.belief(Filtered, k, &own);
        if innovation.degrees_of_freedom() == reading.0.len() {
            let gain = Kf.expect(&predicted, sensor)?.gain()?;
            own.set_mean(predicted.mean() + gain * innovation.residual())?;
            exam.belief(Filtered, k, &own);
        }
    }
    exam.belief(Filtered, 0, &belief.marginal::<Dyn>(clones)?);
    Ok(())
}

/// Exact readings as constraints, each given twice.
pub fn constrained<F: Start>(exam: &mut Examiner<'_>, filter: impl AnyFilter) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let mut track = Trajectory::new(posed.prior::<F>()?);
    for (motion, sensor, NanAsMissing(reading)) in posed.steps() {
        track.predict(&filter, motion)?;
        let read = Vec::from_iter((0..reading.len()).filter(|&i| !reading[i].is_nan()));
        let matrix = sensor.function().matrix().select_rows(&read);
        let values = (reading - sensor.function().offset()).select_rows(&read);
        (0..2).try_for_each(|_| track.constrain(&matrix, values.clone()))?;
    }
    exam.beliefs(Filtered, &track);
    exam.beliefs(Smoothed, &track.smooth()?);
    Ok(())
}

/// Each belief intersected with itself, which must learn nothing.
pub fn echoed<F: Start>(exam: &mut Examiner<'_>, filter: impl AnyFilter) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let mut belief = posed.prior::<F>()?;
    for ((motion, sensor, reading), k) in posed.steps().into_iter().zip(1..) {
        filter.predict(&mut belief, motion)?;
        filter.update(&mut belief, sensor, &reading)?;
        exam.belief(Filtered, k, &belief.intersection_at(&belief, 0.3)?);
    }
    Ok(())
}

//! Drivers that solve a problem by way of a state that changes, constraints and intersection.

use kalmanac::prelude::*;

use super::drivers::{Done, Dynamic};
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

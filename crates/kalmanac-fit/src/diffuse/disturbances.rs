//! The disturbance smoother, which estimates the process and sensor noise of each step given every
//! reading.
//!
//! The noises become states, and the ordinary smoother does the rest. So nothing is found as a
//! difference of states, which would cancel where the noise is small beside them:
//!
//! ```text
//! ⎡ x ⎤   ⎡ F x + b ⎤   ⎡ √Q   0 ⎤
//! ⎢ v ⎥ ← ⎢    0    ⎥ + ⎢ √Q   0 ⎥ e          y = H x + c + w, exactly
//! ⎣ w ⎦   ⎣    0    ⎦   ⎣  0  √R ⎦
//! ```

use kalmanac_core::backend::{
    Angles, BeliefParts, Joint, NoiseParts, Observation, SensorParts, check, check_sizes,
};
use kalmanac_core::nalgebra::{DMatrix, Dyn, U1};
use kalmanac_core::{
    Error, Float, Gaussian, LinearMap, LinearMotion, LinearSensor, Motion, Noise, Reading, Sensor,
    Size,
};
use kalmanac_math::pool::{self, Pooled, corner, dynamic};
use kalmanac_smooth::Step;
use kalmanac_smooth::backend::whole_step;

use super::{Diffuse, filter_diffuse};
use crate::tolerance::EXPLAINED_NOISE;

/// The noises of one step, given every reading.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Disturbance<T: Float, N: Size, M: Size> {
    /// What the motion's noise added to the state.
    pub process: Gaussian<T, N>,
    /// What the sensor's noise added to the reading, missing components included.
    pub sensor: Gaussian<T, M>,
    /// The *auxiliary residuals* of the process noise: each component of its smoothed mean, over
    /// the standard deviation that this mean has under the model. They are standard normal, and a
    /// large one marks a structural break. One is `None` where the readings explain under 10⁻⁹ of
    /// that noise's variance (2 × 10⁻⁴ in `f32`).
    pub process_residuals: Vec<Option<T>>,
    /// The auxiliary residuals of the sensor noise, where a large one marks an outlier.
    pub sensor_residuals: Vec<Option<T>>,
}

/// The smoothed disturbances of a linear model, one for each step. `prior` is a [`Gaussian`] or a
/// [`Diffuse`].
///
/// # Errors
/// As [`smooth_diffuse`](super::smooth_diffuse).
pub fn smooth_disturbances<T: Float, N: Size, M: Size>(
    prior: impl Into<Diffuse<T, N>>,
    steps: impl IntoIterator<Item = impl Step<T, LinearMap<T, N, N>, LinearMap<T, M, N>>>,
) -> Result<Vec<Disturbance<T, N, M>>, Error> {
    let (prior, steps) = (prior.into(), Vec::from_iter(steps));
    let steps = steps.iter().map(whole_step).collect::<Result<Vec<_>, _>>()?;
    let n = prior.gaussian.size().value();
    let widest = steps.iter().map(|step| step.1.noise().size().value()).max();
    let size = Dyn(2 * n + widest.unwrap_or(0));
    check::side("the number of states and noises", size)?;

    let mut failure = Ok(());
    let widened = steps.iter().zip(1..).map_while(|(&step, k)| {
        let step = widened_step(step, n, size).map_err(|error| error.at_step(k));
        step.map_err(|error| failure = Err(error)).ok()
    });
    let run = filter_diffuse(prior.widened(size)?, widened)?;
    failure?;
    let smoothed = run.smooth()?;
    let disturbances = smoothed[1..].iter().zip(&steps).map(|(all, (motion, sensor, _))| {
        let (process, process_residuals) = part(all, n, motion.noise());
        let (sensor, sensor_residuals) = part(all, 2 * n, sensor.noise());
        Disturbance { process, sensor, process_residuals, sensor_residuals }
    });
    Ok(disturbances.collect())
}

/// The states from `first` on that are this `noise`, and their auxiliary residuals.
fn part<T: Float, R: Size>(
    all: &Gaussian<T, Dyn>,
    first: usize,
    noise: &Noise<T, R>,
) -> (Gaussian<T, R>, Vec<Option<T>>) {
    let size = noise.size();
    let mean = pool::tabulate(size, U1, |i, _| all.mean()[first + i]);
    let covariance = pool::tabulate(size, size, |i, j| all.uncertainty()[(first + i, first + j)]);
    let residual = |i: usize| {
        let (before, after) = (noise.variances()[i], covariance[(i, i)]);
        let has_digits = before - after > before * EXPLAINED_NOISE.get();
        has_digits.then(|| mean[i] / (before - after).sqrt())
    };
    let residuals = (0..size.value()).map(residual).collect();
    (Gaussian::from_parts(mean, covariance, Angles::NONE), residuals)
}

impl<T: Float, N: Size> Diffuse<T, N> {
    /// This prior, padded to `size` with states that are exactly zero.
    fn widened(&self, size: Dyn) -> Result<Diffuse<T, Dyn>, Error> {
        let (own, n) = (&self.gaussian, self.gaussian.size().value());
        let angles = Angles::of(size, |i| i < n && own.angles().is_marked(i));
        let (mean, covariance) =
            (corner(own.mean(), size, U1), corner(own.uncertainty(), size, size));
        let plain = Diffuse::from(Gaussian::from_parts(mean, covariance, angles));
        let Some(start) = &self.start else { return Ok(plain) };
        let lift = DMatrix::identity(size.0, n);
        plain.with(
            plain.gaussian.mean(),
            &mut start.augmented.time_updated(Joint::linear(&lift), false)?,
        )
    }
}

fn widened_step<T: Float, N: Size, M: Size>(
    (motion, sensor, reading): (&LinearMotion<T, N>, &LinearSensor<T, M, N>, &impl Reading<T, M>),
    n: usize,
    size: Dyn,
) -> Result<(LinearMotion<T, Dyn>, LinearSensor<T, Dyn, Dyn>, Observation<T, Dyn>), Error> {
    let (f, h, m) = (motion.function(), sensor.function(), sensor.noise().size().value());
    check_sizes(f, n, motion.noise().size().value())?;
    check::size("the process noise", n, motion.noise().size().value())?;
    check_sizes(h, n, m)?;
    let Observation { value, observed } = Observation::new(reading, sensor.noise().size())?;

    let (process, mut factor) = (dynamic(&motion.noise().root()), DMatrix::zeros(size.0, n + m));
    factor.view_mut((0, 0), (n, n)).copy_from(&process);
    factor.view_mut((n, 0), (n, n)).copy_from(&process);
    factor.view_mut((2 * n, n), (m, m)).copy_from(&dynamic(&sensor.noise().root()));
    let transition = LinearMap::new(corner(f.matrix(), size, size))?;
    let transition = transition.with_offset(corner(f.offset(), size, U1))?;

    let mut observation = corner(h.matrix(), Dyn(m), size);
    observation.view_mut((0, 2 * n), (m, m)).fill_with_identity();
    let observation = LinearMap::new(observation)?.with_offset(corner(h.offset(), Dyn(m), U1))?;
    let exact = Sensor::new(observation, Noise::zero(Dyn(m)));
    let observed = observed.map(|flags| Pooled(flags.as_slice().to_vec().into()));
    Ok((
        Motion::new(transition, Noise::from_factor(factor)?),
        sensor.angles().components().try_fold(exact, Sensor::with_angle)?,
        Observation { value: corner(&value.0, Dyn(m), U1), observed },
    ))
}

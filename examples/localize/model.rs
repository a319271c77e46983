//! A vehicle that carries radio tags among fixed anchors.
//!
//! The state is `[x, y, heading, speed, turn rate, range bias]`, and after those, if the belief has
//! room for them, a bias for each pair of anchor and tag.

use kalmanac::Vector;
use kalmanac::prelude::*;

const DENSITIES: [f64; 6] = [1e-3, 1e-3, 1e-4, 0.1, 0.1, 1e-6];
const PRIOR_STD_DEVS: [f64; 6] = [0.5, 0.5, 0.3, 0.1, 0.1, 0.2];
const PAIR_BIAS_STD_DEV: f64 = 0.1;
const RANGE_STD_DEV: f64 = 0.1;

pub struct Drive<N> {
    dt: f64,
    states: N,
}

impl<N: Size> Differentiable for Drive<N> {
    type Input = N;
    type Output = N;

    fn eval<S: Real>(&self, x: &Vector<S, N>) -> Vector<S, N> {
        let (mut next, course) = (x.clone(), x[2] + x[4] * (self.dt / 2.0));
        next[0] += x[3] * course.cos() * self.dt;
        next[1] += x[3] * course.sin() * self.dt;
        next[2] += x[4] * self.dt;
        next
    }

    fn input_size(&self) -> Option<usize> {
        Some(self.states.value())
    }
}

/// An anchor in the room's frame, less the vehicle's height, and a tag in the vehicle's frame.
pub type Pair = (Vector3<f64>, Vector3<f64>);

pub struct Ranges<N> {
    pairs: Vec<Pair>,
    states: N,
}

impl<N: Size> Differentiable for Ranges<N> {
    type Input = N;
    type Output = Dyn;

    fn eval<S: Real>(&self, x: &Vector<S, N>) -> DVector<S> {
        let (sin, cos) = x[2].sin_cos();
        DVector::from_fn(self.pairs.len(), |i, _| {
            let (anchor, tag) = self.pairs[i];
            let place = vector![
                x[0] + cos * tag.x - sin * tag.y,
                x[1] + sin * tag.x + cos * tag.y,
                S::of(tag.z)
            ];
            (place - anchor.cast()).norm() + x[5] + if x.len() > 6 { x[6 + i] } else { S::zero() }
        })
    }

    fn input_size(&self) -> Option<usize> {
        Some(self.states.value())
    }
}

/// A vector with `value(i)` for each state.
fn per_state<N: Size>(states: N, value: impl Fn(usize) -> f64) -> Vector<f64, N> {
    let mut vector = <N as kalmanac::Space>::origin(states);
    (0..states.value()).for_each(|i| vector[i] = value(i));
    vector
}

pub fn prior<N: Size, F: Form>(states: N, pose: [f64; 3]) -> Result<Belief<f64, N, F>, Error> {
    let std_devs =
        per_state(states, |i| PRIOR_STD_DEVS.get(i).copied().unwrap_or(PAIR_BIAS_STD_DEV));
    Belief::around(
        per_state(states, |i| pose.get(i).copied().unwrap_or(0.0)),
        &Noise::from_std_devs(std_devs)?,
    )
}

pub fn motion<N: Size>(states: N, dt: f64) -> Result<Motion<f64, Drive<N>>, Error> {
    let noise =
        Noise::from_variances(per_state(states, |i| DENSITIES.get(i).copied().unwrap_or(0.0)))?;
    Ok(Motion::new(Drive { dt, states }, noise.scaled(dt)?))
}

pub fn sensor<N: Size>(states: N, pairs: &[Pair]) -> Result<Sensor<f64, Ranges<N>>, Error> {
    Ok(Sensor::new(
        Ranges { pairs: pairs.to_vec(), states },
        Noise::from_std_devs(vec![RANGE_STD_DEV; pairs.len()])?,
    ))
}

//! The models, and the loop. Each model sees only the few states that it needs.

use std::collections::BTreeMap;

use kalmanac::prelude::*;
use kalmanac::{Space, WithNoise};

/// The variances of one step's odometry, in the vehicle's frame.
pub const SLIP: [f64; 3] = [1e-4, 4e-6, 4e-6];

/// Those of a sighting.
pub const BLUR: [f64; 2] = [0.4, 0.4];

/// The state starts with `[x, y, heading]`.
const POSE: [usize; 3] = [0, 1, 2];

/// A move in the vehicle's frame, and then which landmarks it saw, and where in that frame.
#[derive(Clone, Debug)]
pub struct Step {
    pub odometry: Vector3<f64>,
    pub sightings: Vec<(u32, Vector2<f64>)>,
}

/// The next pose, if the wheels slip by some noise.
pub struct Odometry(pub Vector3<f64>);

impl Parametric for Odometry {
    type Input = U3;
    type Parameters = U3;
    type Output = U3;

    fn eval<S: Real>(&self, pose: &Vector3<S>, slip: &Vector3<S>) -> Vector3<S> {
        let step = self.0.cast() + slip;
        pose + (UnitComplex::new(pose.z) * step.xy()).push(step.z)
    }
}

/// Where a landmark is, given the pose and a first, noisy sighting.
pub struct Placing(Vector2<f64>);

impl Parametric for Placing {
    type Input = U3;
    type Parameters = U2;
    type Output = U2;

    fn eval<S: Real>(&self, pose: &Vector3<S>, blur: &Vector2<S>) -> Vector2<S> {
        pose.xy() + UnitComplex::new(pose.z) * (self.0.cast() + blur)
    }
}

/// Where a landmark is seen, given the pose and then the landmark.
pub struct Sighting;

impl Differentiable for Sighting {
    type Input = U5;
    type Output = U2;

    fn eval<S: Real>(&self, x: &Vector5<S>) -> Vector2<S> {
        UnitComplex::new(-x[2]) * vector![x[3] - x[0], x[4] - x[1]]
    }
}

/// The last belief, where each landmark is in it, and the pose after each step.
pub struct Map<X: Space, F: Form> {
    pub belief: Belief<f64, X, F>,
    pub places: BTreeMap<u32, usize>,
    pub path: Vec<Vector3<f64>>,
}

/// Maps the `steps`. With `Ekf`, a start in `Dyn` gives the plain EKF and one in `PlanarMap` the
/// invariant one.
pub fn map<A, X: Space<Dim = Dyn>, F: Form>(
    filter: &A,
    mut belief: Belief<f64, X, F>,
    steps: &[Step],
) -> Result<Map<X, F>, Error>
where
    A: GaussianFilter<f64, WithNoise<f64, Odometry>>
        + GaussianFilter<f64, WithNoise<f64, Placing>>
        + GaussianFilter<f64, Sighting>,
{
    let (slip, blur) = (Noise::from_variances(SLIP)?, Noise::from_variances(BLUR)?);
    let (camera, mut places, mut path) =
        (Sensor::new(Sighting, blur.clone()), BTreeMap::new(), Vec::new());
    for step in steps {
        let motion = Motion::new(Odometry(step.odometry).with_noise(slip.clone()), Noise::zero(U3));
        filter.predict_on(&mut belief, POSE, &motion)?;
        for (id, seen) in &step.sightings {
            if let Some(&at) = places.get(id) {
                filter.update_on(&mut belief, [0, 1, 2, at, at + 1], &camera, seen)?;
            } else {
                let placing = Sensor::new(Placing(*seen).with_noise(blur.clone()), Noise::zero(U2));
                places.insert(*id, filter.append(&mut belief, POSE, &placing)?.start);
            }
        }
        path.push(*belief.marginal::<U3>(POSE)?.mean());
    }
    Ok(Map { belief, places, path })
}

//! Small models on a large state.

use std::path::PathBuf;
use std::time::Instant;

use kalmanac::prelude::*;

use super::plain::NAME;
use crate::workload::{answer, normals};
use crate::{Contender, Contest, external};

#[allow(dead_code, reason = "the example reads more of its result")]
#[path = "../../../examples/slam/mapping.rs"]
mod example;

/// A tenth of a metre forwards, on a gentle curve.
#[derive(Clone, Debug)]
struct Forwards;

impl Differentiable for Forwards {
    type Input = U3;
    type Output = U3;

    fn eval<S: Real>(&self, x: &Vector3<S>) -> Vector3<S> {
        let (sin, cos) = x.z.sin_cos();
        vector![x.x + cos * 0.1, x.y + sin * 0.1, x.z + 0.01]
    }
}

/// The distance between two points.
#[derive(Clone, Debug)]
struct Distance;

impl Differentiable for Distance {
    type Input = U4;
    type Output = U1;

    fn eval<S: Real>(&self, x: &Vector4<S>) -> Vector1<S> {
        vector![(x[2] - x[0]).hypot(x[3] - x[1])]
    }
}

const SLIP: f64 = 1e-3;
const BLUR: f64 = 0.01;

/// A robot among some landmarks, whose prior is standard normal about them.
#[derive(Clone, Debug)]
pub struct Survey {
    /// The belief, which [`advance`](Self::advance) changes.
    pub belief: Gaussian<f64, Dyn>,
    motion: Motion<f64, Forwards>,
    sensor: Sensor<f64, Distance>,
}

impl Survey {
    /// The robot at the origin.
    pub fn new(landmarks: usize) -> Self {
        let (n, mut normal) = (3 + 2 * landmarks, normals(4));
        let mean = DVector::from_fn(n, |i, _| if i < 3 { 0.0 } else { 30.0 * normal() });
        Self {
            belief: Gaussian::around(mean, &Noise::from_variances(vec![1.0; n]).unwrap()).unwrap(),
            motion: Motion::new(Forwards, Noise::from_variances([SLIP; 3]).unwrap()),
            sensor: Sensor::new(Distance, Noise::from_variances([BLUR]).unwrap()),
        }
    }

    /// One move.
    pub fn advance(&mut self) {
        Ekf.predict_on(&mut self.belief, 0..3, &self.motion).unwrap();
    }

    /// One `range`, to the landmark whose states start `at`.
    pub fn sight(&mut self, at: usize, range: f64) {
        Ekf.update_on(&mut self.belief, [0, 1, at, at + 1], &self.sensor, &range).unwrap();
    }
}

/// Ten moves and a range among 200 landmarks, against the block products by hand. Copying the
/// prior in and the answer out would take most of the time, and is left out.
pub fn blocks() -> Contest {
    let start = Survey::new(200);
    let (mean, prior) = (start.belief.mean().clone(), start.belief.covariance());
    let ranges = [3, 5, 7, 9].map(|at| (at, mean[at].hypot(mean[at + 1])));
    let ours = Contender::self_timed("kalmanac", move || {
        let (mut survey, clock) = (start.clone(), Instant::now());
        for (at, range) in ranges {
            (0..10).for_each(|_| survey.advance());
            survey.sight(at, range);
        }
        let (time, belief) = (clock.elapsed(), survey.belief);
        (time, answer(belief.mean().as_slice(), belief.covariance().as_slice()))
    });
    let rival = Contender::self_timed(NAME, move || {
        let (mut x, mut p, clock) = (mean.clone(), prior.clone(), Instant::now());
        for (at, range) in ranges {
            (0..10).for_each(|_| advance_by_hand(&mut x, &mut p));
            sight_by_hand(&mut x, &mut p, at, range);
        }
        (clock.elapsed(), answer(x.as_slice(), p.as_slice()))
    });
    Contest { steps: ranges.len(), tolerance: 1e-9, ours, rivals: vec![rival] }
}

fn advance_by_hand(x: &mut DVector<f64>, p: &mut DMatrix<f64>) {
    let step = UnitComplex::new(x[2]) * vector![0.1, 0.0];
    let slope = matrix![1.0, 0.0, -step.y; 0.0, 1.0, step.x; 0.0, 0.0, 1.0];
    x.fixed_rows_mut::<3>(0).axpy(1.0, &step.push(0.01), 1.0);
    let top = slope * p.fixed_rows::<3>(0);
    p.fixed_rows_mut::<3>(0).copy_from(&top);
    let left = p.fixed_columns::<3>(0) * slope.transpose();
    p.fixed_columns_mut::<3>(0).copy_from(&left);
    (0..3).for_each(|i| p[(i, i)] += SLIP);
}

fn sight_by_hand(x: &mut DVector<f64>, p: &mut DMatrix<f64>, at: usize, range: f64) {
    let line = x.fixed_rows::<2>(at) - x.fixed_rows::<2>(0);
    let direction = line.normalize();
    let cross = (p.fixed_columns::<2>(at) - p.fixed_columns::<2>(0)) * direction;
    let variance = direction.dot(&(cross.fixed_rows::<2>(at) - cross.fixed_rows::<2>(0))) + BLUR;
    x.axpy((range - line.norm()) / variance, &cross, 1.0);
    p.ger(-variance.recip(), &cross, &cross, 1.0);
}

/// The `slam` example's EKF on Victoria Park, from the folder `$KALMANAC_PARK`.
pub fn park() -> Contest {
    let folder = std::env::var_os("KALMANAC_PARK").unwrap_or("../shared/data/victoria_park".into());
    let rows = |name: &str| {
        let text = std::fs::read_to_string(PathBuf::from(&folder).join(name)).ok()?;
        let row = |line: &str| line.split(',').map(|cell| cell.parse().ok()).collect();
        text.lines().skip(1).map(row).collect::<Option<Vec<Vec<f64>>>>()
    };
    let Some((moves, sightings)) = rows("odometry.csv").zip(rows("sightings.csv")) else {
        return Contest::skipped("numpy", "set KALMANAC_PARK to the folder of the log");
    };
    let step = |row: &Vec<f64>| example::Step {
        odometry: vector![row[2], row[3], row[4]],
        sightings: Vec::new(),
    };
    let mut steps = Vec::from_iter(moves.iter().map(step));
    for row in &sightings {
        steps[row[0] as usize - 1].sightings.push((row[1] as u32, vector![row[2], row[3]]));
    }
    let ours = Contender::new("kalmanac", move || {
        let start = Gaussian::new(DVector::zeros(3), DMatrix::zeros(3, 3)).unwrap();
        let belief = example::map(&Ekf, start, &steps).unwrap().belief;
        answer(belief.mean().as_slice(), belief.covariance().diagonal().as_slice())
    });
    let rival = external::python_on(
        "numpy",
        "numpy-slam",
        &external::lines([moves.concat(), sightings.concat()]),
    );
    Contest { steps: 1, tolerance: 1e-9, ours, rivals: vec![rival] }
}

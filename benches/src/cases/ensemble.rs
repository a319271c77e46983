//! Ensemble filters on the `lorenz` example's system, against numpy.

use std::time::Instant;

use kalmanac::ensemble::{Ensemble, ring};

use crate::{Contender, Contest, external};

#[path = "../../../examples/lorenz/model.rs"]
mod model;

/// Both sides start from the same members, and end with the same.
pub fn lorenz(members: usize, inflation: f64, is_local: bool) -> Contest {
    let (run, (motion, sensor)) = (model::simulate(200).unwrap(), model::models().unwrap());
    let start = Ensemble::from_belief(&model::prior().unwrap(), members, 1).unwrap();
    let near = ring(model::STATES, model::HALF_WIDTH).unwrap();

    let settings = vec![members as f64, inflation, f64::from(is_local) * model::HALF_WIDTH];
    let states = start.members().iter().chain(run.iter().map(|(_, reading)| reading));
    let input = external::lines([settings, states.flatten().copied().collect()]);
    let (steps, rival) = (run.len(), external::python_on("numpy", "numpy-ensemble", &input));
    let follow = move || {
        let (mut ensemble, clock) = (start.clone(), Instant::now());
        for (_, reading) in &run {
            ensemble.predict(&motion).unwrap();
            match is_local {
                true => ensemble.update_local(&sensor, reading, &near).unwrap(),
                false => _ = ensemble.update(&sensor, reading).unwrap(),
            }
            ensemble.inflate(inflation).unwrap();
        }
        (clock.elapsed(), ensemble.members().iter().flatten().copied().collect())
    };
    let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    let ours = Contender::self_timed("kalmanac", move || pool.install(&follow));
    Contest { steps, tolerance: 1e-8, ours, rivals: vec![rival] }
}

//! The cases, by name.

mod dynamic;
mod fixed;
mod foreign;
mod turn;

use kalmanac::prelude::*;
use kalmanac::{PointOf, Space};

use crate::workload::answer;
use crate::{Case, Contender};

macro_rules! cases {
    ($($name:literal => $prepare:expr,)*) => {
        /// Every case, in the order of the manual.
        pub const CASES: &[Case] = &[$(Case { name: $name, prepare: || $prepare }),*];
    };
}

cases! {
    "kf-2x1" => fixed::dense::<f64, 2, 1>(),
    "kf-4x2" => fixed::dense::<f64, 4, 2>(),
    "kf-6x3" => fixed::dense::<f64, 6, 3>(),
    "kf-9x3" => fixed::dense::<f64, 9, 3>(),
    "kf-15x6" => fixed::dense::<f64, 15, 6>(),
    "ekf-turn" => turn::extended(),
    "ukf-turn" => turn::unscented(),
    "kf-dyn-128" => dynamic::dense(128),
    "kf-dyn-512" => dynamic::dense(512),
}

/// The loop that a user writes, with every check on.
fn ours<T: Float, N: Size, Y: Space, F: Form, G, H>(
    name: &'static str,
    filter: impl GaussianFilter<T, G> + GaussianFilter<T, H> + 'static,
    prior: Belief<T, N, F>,
    (motion, sensor): (Motion<T, G>, Sensor<T, H>),
    readings: Vec<PointOf<T, Y>>,
) -> Contender
where
    G: Function<T, Input = N, Output = N> + 'static,
    H: Function<T, Input = N, Output = Y> + 'static,
{
    Contender::new(name, move || {
        let mut belief = prior.clone();
        for reading in &readings {
            filter.predict(&mut belief, &motion).unwrap();
            filter.update(&mut belief, &sensor, reading).unwrap();
        }
        answer(belief.mean().as_slice(), belief.covariance().as_slice())
    })
}

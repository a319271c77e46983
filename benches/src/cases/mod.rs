//! The cases, by name.

mod changing;
mod dynamic;
mod ensemble;
mod fixed;
mod foreign;
mod inertial;
mod many;
mod mapping;
mod plain;
mod ready;
mod series;
pub mod structure;
mod turn;

use kalmanac::prelude::*;
use kalmanac::{PointOf, Space};

use crate::workload::answer;
use crate::{Case, Contender};
pub use mapping::Survey;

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
    "kf-3x1" => fixed::dense::<f64, 3, 1>(),
    "kf-5x2" => fixed::dense::<f64, 5, 2>(),
    "kf-7x4" => fixed::dense::<f64, 7, 4>(),
    "kf-12x6" => fixed::dense::<f64, 12, 6>(),
    "kf-4x2-f32" => fixed::dense::<f32, 4, 2>(),
    "kf-6x3-f32" => fixed::dense::<f32, 6, 3>(),
    "kf-15x6-f32" => fixed::dense::<f32, 15, 6>(),
    "eigen-4x2" => fixed::eigen::<4, 2>(),
    "eigen-6x3" => fixed::eigen::<6, 3>(),
    "eigen-15x6" => fixed::eigen::<15, 6>(),
    "cv-6x3" => fixed::constant_velocity(),
    "varying-2x1" => changing::varying::<2, 1>(),
    "varying-4x2" => changing::varying::<4, 2>(),
    "varying-6x3" => changing::varying::<6, 3>(),
    "varying-15x6" => changing::varying::<15, 6>(),
    "uneven-4x2" => changing::uneven(),
    "gated-4x2" => changing::gated(),
    "tracker-4x2" => changing::tracker(),
    "boxes-8x4" => changing::boxes(),
    "inertial-15" => inertial::catalogue(),
    "inertial-autodiff" => inertial::by_autodiff(),
    "mapping-403" => mapping::blocks(),
    "slam-park" => mapping::park(),
    "ekf-turn" => turn::extended(),
    "ekf-turn-hand" => turn::by_hand(),
    "ukf-turn" => turn::unscented(),
    "dyn-2x1" => dynamic::small(2, 1),
    "dyn-4x2" => dynamic::small(4, 2),
    "dyn-6x3" => dynamic::small(6, 3),
    "dyn-15x6" => dynamic::small(15, 6),
    "kf-dyn-128" => dynamic::dense(128),
    "kf-dyn-512" => dynamic::dense(512),
    "numpy-512" => dynamic::numpy(512),
    "sqrt-6x3" => fixed::square_root(),
    "sqrt-dyn-128" => dynamic::square_root(128),
    "smooth-4x2" => series::dense(),
    "smooth-co2" => series::co2(),
    "fit-nile" => series::nile(),
    "fit-airline" => ready::arima("airline", [0, 1, 1], [0, 1, 1], 12),
    "fit-gasoline" => ready::arima("gasoline", [0, 1, 1], [0, 1, 1], 52),
    "fit-electricity" => ready::arima("electricity", [2, 1, 2], [2, 0, 0], 7),
    "fit-births" => ready::arima("births", [1, 0, 1], [0, 1, 1], 7),
    "fit-nowcast" => ready::factors("nowcast"),
    "seasonal-27" => structure::seasonal(12),
    "seasonal-107" => structure::seasonal(52),
    "gradient-79" => structure::many_parameters(26),
    "reading-1000" => structure::long_reading(1000),
    "smooth-map-163" => structure::smoothed_map(80),
    "assign-200" => structure::full_table(200),
    "angles-300" => structure::directions(300),
    "particle" => many::particles(),
    "etkf-40" => ensemble::lorenz(24, 1.02, false),
    "letkf-40" => ensemble::lorenz(7, 1.04, true),
    "bank" => many::bank(),
    "bank-shared" => many::cohort(),
    "bank-threads" => many::threads(),
    "bank-smooth" => many::smoothing(),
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

//! A target at constant velocity, in place of real sensors. The state is `[x, vx, y, vy]`.

use core::hint::black_box;

use kalmanac::prelude::*;

/// How many readings there are.
pub const STEPS: usize = 100;

/// The seconds between them.
pub const PERIOD: f64 = 0.1;

/// Where the target is after `step`. The compiler is kept from knowing.
pub fn truth(step: usize) -> Vector4<f32> {
    let time = black_box(step as f32) * PERIOD as f32;
    vector![3.0 + time, 1.0, 4.0 + 0.5 * time, 0.5]
}

/// The distances from a state to two beacons.
pub fn ranges(x: &Vector4<f32>) -> Vector2<f32> {
    vector![vector![x[0], x[2]].norm(), vector![x[0] - 20.0, x[2]].norm()]
}

/// Whether `mean` is the last state, to a millimetre.
pub fn is_found(mean: &Vector4<f32>) -> bool {
    (mean - truth(STEPS)).norm() < 1e-3
}

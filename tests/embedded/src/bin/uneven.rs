//! The exact filter on a time step that is known only at each reading, and still with no `f64`.

#![no_std]
#![no_main]

use core::hint::black_box;

use firmware::board::{self, Budget};
use firmware::world::{PERIOD, STEPS, is_found, truth};
use kalmanac::prelude::*;

#[cortex_m_rt::entry]
fn main() -> ! {
    board::run("uneven", track, Budget { flash: 56_000, stack: 1_200, instructions: 1_700 })
}

/// The catalogue's constant velocity, whose own `over` takes an `f64`.
fn over(dt: f32, density: f32) -> Result<LinearMotion<f32, U4>, Error> {
    let axis = matrix![dt * dt / 3.0, dt / 2.0; dt / 2.0, 1.0] * (density * dt);
    let (transition, both) = (matrix![1.0, dt; 0.0, 1.0], Matrix2::identity());
    Motion::linear(both.kronecker(&transition), Noise::new(both.kronecker(&axis))?)
}

fn track() -> Result<bool, Error> {
    let sensor = sensors::position(U4, [0, 2], Noise::from_variances([0.01, 0.01])?)?;
    let mut belief = Gaussian::new(vector![2.5, 0.0, 4.5, 0.0], Matrix4::identity())?;

    for step in 1..=STEPS {
        let (x, dt) = (truth(step), black_box(PERIOD as f32));
        Kf.predict(&mut belief, &over(dt, 0.01)?)?;
        Kf.update(&mut belief, &sensor, &[x[0], x[2]])?;
    }
    Ok(is_found(belief.mean()))
}

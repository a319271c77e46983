//! The exact filter with a new time step at each reading, and still no `f64`.

#![no_std]
#![no_main]

use firmware::board::{self, Budget};
use firmware::world::{PERIOD, STEPS, is_found, truth};
use kalmanac::prelude::*;

#[cortex_m_rt::entry]
fn main() -> ! {
    board::run("uneven", track, Budget { flash: 50_000, stack: 1_400, instructions: 1_500 })
}

/// A constant velocity, with an acceleration that holds through the step.
fn over(dt: f32) -> Result<LinearMotion<f32, U4>, Error> {
    let mut transition = Matrix4::identity();
    (transition[(0, 1)], transition[(2, 3)]) = (dt, dt);
    let kick = matrix![dt * dt / 2.0, 0.0; dt, 0.0; 0.0, dt * dt / 2.0; 0.0, dt];
    Motion::linear(transition, Noise::from_factor(kick * 0.3)?)
}

fn track() -> Result<bool, Error> {
    let sensor = sensors::position(U4, [0, 2], Noise::from_variances([0.01, 0.01])?)?;
    let mut belief = Gaussian::new(vector![2.5, 0.0, 4.5, 0.0], Matrix4::identity())?;

    let mut last = 0;
    // Every third reading is lost.
    for step in (1..=STEPS).filter(|step| step % 3 != 0) {
        let x = truth(step);
        Kf.predict(&mut belief, &over((step - last) as f32 * PERIOD as f32)?)?;
        Kf.update(&mut belief, &sensor, &[x[0], x[2]])?;
        last = step;
    }
    Ok(is_found(belief.mean()))
}

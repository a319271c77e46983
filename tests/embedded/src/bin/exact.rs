//! The exact filter, on a position sensor.

#![no_std]
#![no_main]

use firmware::board::{self, Budget};
use firmware::world::{PERIOD, STEPS, is_found, truth};
use kalmanac::prelude::*;

#[cortex_m_rt::entry]
fn main() -> ! {
    board::run("exact", track, Budget { flash: 55_700, stack: 1_340, instructions: 833 })
}

fn track() -> Result<bool, Error> {
    let motion = ConstantVelocity::planar(0.01)?.over(PERIOD)?;
    let sensor = sensors::position(U4, [0, 2], Noise::from_variances([0.01, 0.01])?)?;
    let mut belief = Gaussian::new(vector![2.5, 0.0, 4.5, 0.0], Matrix4::identity())?;

    for step in 1..=STEPS {
        let x = truth(step);
        Kf.predict(&mut belief, &motion)?;
        Kf.update(&mut belief, &sensor, &[x[0], x[2]])?;
    }
    Ok(is_found(belief.mean()))
}

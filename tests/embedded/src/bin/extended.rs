//! The EKF on two ranges, with its Jacobian by hand.

#![no_std]
#![no_main]

use firmware::board::{self, Budget};
use firmware::world::{PERIOD, STEPS, is_found, ranges, truth};
use kalmanac::prelude::*;

#[cortex_m_rt::entry]
fn main() -> ! {
    board::run("extended", track, Budget { flash: 55_400, stack: 1_270, instructions: 1_060 })
}

fn track() -> Result<bool, Error> {
    let motion = ConstantVelocity::planar(0.01)?.over(PERIOD)?;
    let function = from_fn(ranges).with_jacobian(|x| {
        let [west, east] = ranges(x).into();
        matrix![x[0] / west, 0.0, x[2] / west, 0.0; (x[0] - 20.0) / east, 0.0, x[2] / east, 0.0]
    });
    let sensor = Sensor::new(function, Noise::from_variances([0.01, 0.01])?);
    let mut belief = Gaussian::new(vector![2.5, 0.0, 4.5, 0.0], Matrix4::identity())?;

    for step in 1..=STEPS {
        let x = truth(step);
        Ekf.predict(&mut belief, &motion)?;
        Ekf.update(&mut belief, &sensor, &ranges(&x))?;
    }
    Ok(is_found(belief.mean()))
}

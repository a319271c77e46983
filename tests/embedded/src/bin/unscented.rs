//! The UKF on two ranges.

#![no_std]
#![no_main]

use firmware::board::{self, Budget};
use firmware::world::{PERIOD, STEPS, is_found, ranges, truth};
use kalmanac::prelude::*;

#[cortex_m_rt::entry]
fn main() -> ! {
    board::run("unscented", track, Budget { flash: 75_900, stack: 3_540, instructions: 13_000 })
}

fn track() -> Result<bool, Error> {
    let motion = ConstantVelocity::planar(0.01)?.over(PERIOD)?;
    let sensor = Sensor::new(from_fn(ranges), Noise::from_variances([0.01, 0.01])?);
    let mut belief = UdGaussian::new(vector![2.5, 0.0, 4.5, 0.0], Matrix4::identity())?;

    for step in 1..=STEPS {
        let x = truth(step);
        Ukf::default().predict(&mut belief, &motion)?;
        Ukf::default().update(&mut belief, &sensor, &ranges(&x))?;
    }
    Ok(is_found(belief.mean()))
}

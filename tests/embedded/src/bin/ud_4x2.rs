//! The `U D Uᵀ` form on 4 states and 2 readings.

#![no_std]
#![no_main]

use firmware::board::{self, Budget};
use firmware::dense;
use kalmanac::prelude::*;

#[cortex_m_rt::entry]
fn main() -> ! {
    board::run("ud_4x2", track, Budget { flash: 22_300, stack: 1_680, instructions: 2_640 })
}

fn track() -> Result<bool, Error> {
    let motion = dense::motion::<4>()?;
    let sensor = dense::sensor::<2, 4>()?;
    dense::follows_a_ramp(0.41109, |belief, reading| {
        Kf.predict(belief, &motion)?;
        Kf.update(belief, &sensor, &[reading; 2])?;
        Ok(())
    })
}

//! The `U D Uᵀ` form on 15 states and 3 readings.

#![no_std]
#![no_main]

use firmware::board::{self, Budget};
use firmware::dense;
use kalmanac::prelude::*;

#[cortex_m_rt::entry]
fn main() -> ! {
    board::run("ud_15x3", track, Budget { flash: 32_400, stack: 12_500, instructions: 75_900 })
}

fn track() -> Result<bool, Error> {
    let motion = dense::motion::<15>()?;
    let sensor = dense::sensor::<3, 15>()?;
    dense::follows_a_ramp(0.028_821, |belief, reading| {
        Kf.predict(belief, &motion)?;
        Kf.update(belief, &sensor, &[reading; 3])?;
        Ok(())
    })
}

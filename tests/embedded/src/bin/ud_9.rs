//! The `U D Uᵀ` form on 9 states and four sensors of different sizes.

#![no_std]
#![no_main]

use firmware::board::{self, Budget};
use firmware::dense;
use kalmanac::prelude::*;

#[cortex_m_rt::entry]
fn main() -> ! {
    board::run("ud_9", track, Budget { flash: 42_500, stack: 5_830, instructions: 35_800 })
}

fn track() -> Result<bool, Error> {
    let motion = dense::motion::<9>()?;
    let one = dense::sensor::<1, 9>()?;
    let two = dense::sensor::<2, 9>()?;
    let three = dense::sensor::<3, 9>()?;
    let four = dense::sensor::<4, 9>()?;
    dense::follows_a_ramp(0.154_784, |belief, reading| {
        Kf.predict(belief, &motion)?;
        Kf.update(belief, &one, &[reading; 1])?;
        Kf.update(belief, &two, &[reading; 2])?;
        Kf.update(belief, &three, &[reading; 3])?;
        Kf.update(belief, &four, &[reading; 4])?;
        Ok(())
    })
}

//! The navigator, over a simulated flight.

#![no_std]
#![no_main]

use cortex_m_semihosting::hprintln;
use firmware::board::{self, Budget};
use kalmanac::Error;

#[cortex_m_rt::entry]
fn main() -> ! {
    board::run("navigator", fly, Budget { flash: 97_800, stack: 30_400, instructions: 1_660_000 })
}

fn fly() -> Result<bool, Error> {
    let outcome = firmware::flight::fly()?;
    outcome.rows().for_each(|[error, std_dev]| hprintln!("state {} {}", error, std_dev));
    Ok(outcome.is_right())
}

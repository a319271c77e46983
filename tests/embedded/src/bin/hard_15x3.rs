//! The deepest stack that a covariance of 15 states with 3 readings has been seen to need.

#![no_std]
#![no_main]

use firmware::board::{self, Budget};

#[cortex_m_rt::entry]
fn main() -> ! {
    let budget = Budget { flash: 85_800, stack: 48_100, instructions: 16_300 };
    board::run(
        "hard_15x3",
        firmware::checks::takes_hard_steps::<kalmanac::Covariance, 15, 3>,
        budget,
    )
}

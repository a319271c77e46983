//! The deepest stack that a covariance of 15 states with 3 readings has been seen to need.

#![no_std]
#![no_main]

use firmware::board::{self, Budget};

#[cortex_m_rt::entry]
fn main() -> ! {
    let budget = Budget { flash: 88_000, stack: 49_300, instructions: 17_200 };
    board::run(
        "hard_15x3",
        firmware::checks::takes_hard_steps::<kalmanac::Covariance, 15, 3>,
        budget,
    )
}

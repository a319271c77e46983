//! The deepest stack that a covariance of 4 states with 2 readings has been seen to need.

#![no_std]
#![no_main]

use firmware::board::{self, Budget};

#[cortex_m_rt::entry]
fn main() -> ! {
    let budget = Budget { flash: 57_900, stack: 4_830, instructions: 1_020 };
    board::run("hard_4x2", firmware::checks::takes_hard_steps::<kalmanac::Covariance, 4, 2>, budget)
}

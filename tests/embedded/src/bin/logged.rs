//! An error goes to `defmt`, whose host does the formatting.

#![no_std]
#![no_main]

use core::hint::black_box;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use firmware::board::{self, Budget};
use kalmanac::prelude::*;

static SENT: AtomicUsize = AtomicUsize::new(0);

/// It counts the bytes, in place of a transport such as `defmt-rtt`.
#[defmt::global_logger]
struct Counter;

// SAFETY: it has no state that two callers could spoil.
unsafe impl defmt::Logger for Counter {
    fn acquire() {}
    unsafe fn flush() {}
    unsafe fn release() {}
    unsafe fn write(bytes: &[u8]) {
        SENT.fetch_add(bytes.len(), Relaxed);
    }
}

defmt::timestamp!("");

#[cortex_m_rt::entry]
fn main() -> ! {
    board::run("logged", log, Budget::ANY)
}

fn log() -> Result<bool, Error> {
    let Err(error) = Noise::from_std_devs(black_box([-1.0_f32])) else { return Ok(false) };
    defmt::error!("{}", black_box(error));
    Ok(SENT.load(Relaxed) > "a standard deviation".len())
}

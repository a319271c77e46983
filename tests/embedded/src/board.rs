//! Runs a program, and holds it to its budget. Your firmware needs only a panic handler from here.

use core::hint::black_box;
use core::panic::PanicInfo;

use cortex_m::peripheral::{SYST, syst::SystClkSource};
use cortex_m_semihosting::{debug, hio, hprintln};
use kalmanac::Error;

/// The most that a program may take.
pub struct Budget {
    /// Bytes of the whole image, of which this module takes about 4,000.
    pub flash: usize,
    /// Bytes.
    pub stack: usize,
    /// For each of [`STEPS`](crate::world::STEPS), with the set-up shared among them.
    pub instructions: usize,
}

impl Budget {
    /// That of a program which only checks answers.
    pub const ANY: Self = Self { flash: usize::MAX, stack: usize::MAX, instructions: usize::MAX };
}

/// Runs `program`, which returns whether its answers were right, and stops the emulator.
#[inline(never)]
pub fn run(name: &str, program: fn() -> Result<bool, Error>, budget: Budget) -> ! {
    /// The clock is of 25 MHz, and the emulator takes a nanosecond for each instruction.
    const PER_TICK: usize = 40;
    const PAINT: u32 = 0xa5c3_5a3c;

    let top = cortex_m::register::msp::read() as usize;
    let free = (cortex_m_rt::heap_start() as usize..top).step_by(4).map(|at| at as *mut u32);
    // SAFETY: this is the RAM between the statics and the stack, and no interrupt is enabled.
    free.clone().for_each(|word| unsafe { word.write_volatile(PAINT) });

    let Some(cortex_m::Peripherals { SYST: mut timer, .. }) = cortex_m::Peripherals::take() else {
        exit(false)
    };
    timer.set_clock_source(SystClkSource::Core);
    timer.set_reload(0xff_ffff);
    timer.clear_current();
    timer.enable_counter();
    while SYST::get_current() == 0 {}
    let start = SYST::get_current();
    let outcome = black_box(program)();
    let instructions = (start - SYST::get_current()) as usize * PER_TICK / crate::world::STEPS;

    // SAFETY: as above.
    let deepest = free.clone().find(|word| unsafe { word.read_volatile() } != PAINT);
    let (flash, stack) = (flash(), deepest.map_or(0, |word| top - word as usize));
    print(name);
    hprintln!(": flash {}, stack {}, instructions {}", flash, stack, instructions);
    // Printing the error would link the routines that format an `f64`.
    match outcome {
        Ok(true) => {}
        Ok(false) => fail("an answer was wrong"),
        Err(_) => fail("a step was refused"),
    }
    if flash > budget.flash || stack > budget.stack || instructions > budget.instructions {
        fail("over budget")
    }
    exit(true)
}

/// Where the image ends: after the code come the first values of the statics.
fn flash() -> usize {
    unsafe extern "C" {
        static __sidata: u8;
        static __sdata: u8;
        static __edata: u8;
    }
    (&raw const __sidata).addr() + (&raw const __edata).addr() - (&raw const __sdata).addr()
}

/// Formatting a string would link more than a kilobyte for its padding.
fn print(text: &str) {
    _ = hio::hstdout().and_then(|mut out| out.write_all(text.as_bytes()));
}

fn fail(reason: &str) -> ! {
    print(reason);
    print("\n");
    exit(false)
}

fn exit(passed: bool) -> ! {
    debug::exit(if passed { debug::EXIT_SUCCESS } else { debug::EXIT_FAILURE });
    loop {
        cortex_m::asm::wfi();
    }
}

#[panic_handler]
fn panic(_: &PanicInfo) -> ! {
    fail("it panicked")
}

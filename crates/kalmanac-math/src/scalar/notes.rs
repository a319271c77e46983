//! Where dual numbers note their [`cutoffs`](super::cutoffs).
//!
//! With `std`, each thread has its own notes. Without it, every task and interrupt shares them, and
//! two rules keep that correct. Quick dual numbers only add to a count, so another task's note
//! causes at worst a needless second evaluation. The other dual numbers run only while they have
//! claimed the notes for themselves.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};

/// Whether every task shares the notes.
pub const ARE_SHARED: bool = !cfg!(feature = "std");

/// How often a claim is tried. An interrupt would wait in vain for the task that it has stopped,
/// but a thread under an operating system waits about a second for another.
const ATTEMPTS: u32 = if crate::kernel::COMPACT { 1 } else { 1 << 25 };

/// The details, as words that any processor can load and store whole.
pub type Words = [u32; 12];

struct Notes {
    count: AtomicU32,
    is_claimed: AtomicBool,
    details: [AtomicU32; 12],
}

impl Notes {
    const fn new() -> Self {
        let details = [const { AtomicU32::new(0) }; 12];
        Self { count: AtomicU32::new(0), is_claimed: AtomicBool::new(false), details }
    }
}

#[cfg(feature = "std")]
#[inline(always)]
fn with<R>(task: impl FnOnce(&Notes) -> R) -> R {
    std::thread_local! {
        static NOTES: Notes = const { Notes::new() };
    }
    NOTES.with(task)
}

#[cfg(not(feature = "std"))]
#[inline(always)]
fn with<R>(task: impl FnOnce(&Notes) -> R) -> R {
    static NOTES: Notes = Notes::new();
    task(&NOTES)
}

/// How often quick numbers have been inside a cut-off. It wraps round.
#[inline(always)]
pub fn count() -> u32 {
    with(|notes| notes.count.load(Relaxed))
}

/// Adds one to the count. A processor with no atomic addition has one core, so an interrupt that
/// comes between the load and the store finishes before the store.
#[inline(always)]
pub fn add_one() {
    #[cfg(target_has_atomic = "32")]
    if ARE_SHARED {
        with(|notes| notes.count.fetch_add(1, Relaxed));
        return;
    }
    with(|notes| notes.count.store(notes.count.load(Relaxed).wrapping_add(1), Relaxed));
}

/// Takes the details for the caller alone, until it calls [`release`]. Returns whether it could.
#[inline]
pub fn claim() -> bool {
    #[cfg(target_has_atomic = "8")]
    let take = |flag: &AtomicBool| !flag.swap(true, Acquire);
    #[cfg(not(target_has_atomic = "8"))]
    let take = |flag: &AtomicBool| {
        let is_free = !flag.load(Acquire);
        flag.store(true, Relaxed);
        is_free
    };
    let attempt = |_| {
        core::hint::spin_loop();
        with(|notes| take(&notes.is_claimed))
    };
    !ARE_SHARED || (0..ATTEMPTS).any(attempt)
}

#[inline]
pub fn release() {
    with(|notes| notes.is_claimed.store(false, Release));
}

/// One word of the details.
#[inline(always)]
pub fn word(index: usize) -> u32 {
    with(|notes| notes.details[index].load(Relaxed))
}

#[inline]
pub fn details() -> Words {
    core::array::from_fn(word)
}

#[inline]
pub fn set_details(words: Words) {
    with(|notes| notes.details.iter().zip(words).for_each(|(to, word)| to.store(word, Relaxed)));
}

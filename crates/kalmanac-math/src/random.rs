//! Random numbers that do not depend on which thread draws them.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

/// The stream for one `block` in one `round` of work. A checkpoint stores only the seed and the
/// round, so this must never change.
pub fn stream(seed: u64, round: u64, block: u64) -> Xoshiro256PlusPlus {
    let scramble =
        |state: u64, part: u64| Xoshiro256PlusPlus::seed_from_u64(state).next_u64() ^ part;
    Xoshiro256PlusPlus::seed_from_u64(scramble(scramble(seed, round), block))
}

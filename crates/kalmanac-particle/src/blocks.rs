//! Parallel work whose result does not depend on the number of threads.

use std::convert::Infallible;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, TryRng};
use rand_distr::StandardNormal;
use rayon::prelude::*;

/// The number of particles that share a random stream and a task.
pub const BLOCK: usize = 1024;

/// The stream that resampling draws from, in place of a block's.
pub const RESAMPLING: u64 = u64::MAX;

/// The seeded random number generator that a particle filter passes to your closures. It implements
/// `rand`'s generator traits, so it can also sample other distributions.
#[derive(Clone, Debug)]
pub struct Random(Xoshiro256PlusPlus);

impl Random {
    /// The stream for one `block` in one `round` of work.
    pub(crate) fn new(seed: u64, round: u64, block: u64) -> Self {
        Self(kalmanac_math::random::stream(seed, round, block))
    }

    /// A standard normal number.
    #[inline]
    pub fn normal(&mut self) -> f64 {
        self.0.sample(StandardNormal)
    }

    /// A uniform number in `[0, 1)`.
    #[inline]
    pub fn uniform(&mut self) -> f64 {
        self.0.random()
    }
}

/// A source of standard normal numbers.
pub trait Normals: From<Random> {
    /// The next one.
    fn next(&mut self) -> f64;
}

impl Normals for Random {
    #[inline(always)]
    fn next(&mut self) -> f64 {
        self.normal()
    }
}

/// Normal numbers drawn in batches, for a stream that is used for nothing else. The sampler is a
/// function call, and keeping it out of the caller's loop lets that loop stay in registers.
pub struct Ahead {
    random: Random,
    drawn: [f64; 64],
    used: usize,
}

impl From<Random> for Ahead {
    fn from(random: Random) -> Self {
        Self { random, drawn: [0.0; _], used: usize::MAX }
    }
}

impl Ahead {
    #[cold]
    #[inline(never)]
    fn refill(&mut self) {
        self.drawn.fill_with(|| self.random.normal());
        self.used = 0;
    }
}

impl Normals for Ahead {
    #[inline(always)]
    fn next(&mut self) -> f64 {
        if self.used >= self.drawn.len() {
            self.refill();
        }
        self.used += 1;
        self.drawn[(self.used - 1) % self.drawn.len()]
    }
}

impl TryRng for Random {
    type Error = Infallible;

    #[inline]
    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.0.try_next_u32()
    }

    #[inline]
    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        self.0.try_next_u64()
    }

    #[inline]
    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.0.try_fill_bytes(bytes)
    }
}

/// Runs `task(block, items, result)` on each block of `items`, which has a slot in `results`.
pub fn for_each<A: Send, R: Send>(
    items: &mut [A],
    results: &mut [R],
    task: impl Fn(usize, &mut [A], &mut R) + Sync,
) {
    let run = |(block, (items, result))| task(block, items, result);
    if items.len() <= BLOCK || rayon::current_num_threads() == 1 {
        items.chunks_mut(BLOCK).zip(results).enumerate().for_each(run);
    } else {
        items.par_chunks_mut(BLOCK).zip(results).enumerate().for_each(run);
    }
}

#[test]
fn drawing_ahead_gives_the_same_numbers() {
    let (mut in_turn, mut ahead) = (Random::new(1, 2, 3), Ahead::from(Random::new(1, 2, 3)));
    (0..200).for_each(|_| assert_eq!(ahead.next(), in_turn.normal()));
}

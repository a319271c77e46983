//! Splitting work over threads.

use rayon::prelude::*;

/// Runs `task(index of the first, items, failures)` on chunks of `items`, and concatenates the
/// failures in order. `grain` is the number of items that is worth a task of its own.
pub fn in_runs<A: Send, E: Send>(
    items: &mut [A],
    grain: usize,
    task: impl Fn(usize, &mut [A], &mut Vec<E>) + Sync,
) -> Vec<E> {
    let run = |first: usize, items: &mut [A]| {
        let mut failures = Vec::new();
        task(first, items, &mut failures);
        failures
    };
    let threads = rayon::current_num_threads();
    if items.len() < 2 * grain || threads == 1 {
        return run(0, items);
    }
    // One run a thread keeps each track in the same cache from step to step.
    let length = items.len().div_ceil(threads).clamp(grain, 64 * grain);
    let join = |mut before: Vec<E>, mut after| {
        before.append(&mut after);
        before
    };
    items
        .par_chunks_mut(length)
        .enumerate()
        .map(|(k, items)| run(k * length, items))
        .reduce(Vec::new, join)
}

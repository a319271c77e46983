//! Keeping code small where flash and stack are counted in bytes.
//!
//! With no operating system, only the usual path of a small step is inlined and unrolled. All else
//! is calls and loops. The arithmetic is the same. Elsewhere, calls off the inlined path shorten a
//! build.

use core::ops::Range;

/// Whether the target has no operating system.
pub const COMPACT: bool = cfg!(target_os = "none");

/// The longest loop that is then unrolled.
pub const SMALL: usize = 6;

/// Evaluates `$body`, which is the whole of a function. If `$wanted`, that is a call which the
/// function's callers share. With no condition, it is wanted on a [`COMPACT`] target.
#[macro_export]
macro_rules! apart {
    ($body:block) => {
        $crate::apart!($crate::kernel::COMPACT, $body)
    };
    ($wanted:expr, $body:block) => {
        if const { $wanted } { $crate::kernel::called(|| $body) } else $body
    };
}

/// Runs `task` out of line.
#[inline(never)]
pub fn called<R>(task: impl FnOnce() -> R) -> R {
    task()
}

/// The indices of a loop that is not worth unrolling.
#[inline(always)]
pub fn rolled(range: Range<usize>) -> impl Iterator<Item = usize> + Clone {
    rolled_if(true, range)
}

/// The indices of a loop, which is not unrolled if that is `wanted`.
#[cfg(not(target_os = "none"))]
#[inline(always)]
pub fn rolled_if(_wanted: bool, range: Range<usize>) -> Range<usize> {
    range
}

/// The indices of a loop, which is not unrolled if that is `wanted`.
#[cfg(target_os = "none")]
#[inline(always)]
pub fn rolled_if(wanted: bool, mut range: Range<usize>) -> impl Iterator<Item = usize> + Clone {
    core::iter::from_fn(
        #[inline(always)]
        move || {
            if wanted {
                // The compiler cannot count the turns, but still sees that each is in bounds.
                range.start = core::hint::black_box(range.start);
            }
            range.next()
        },
    )
}

/// Whether a step is compiled only once, inlined down to its kernels. That is so here for one with
/// no rare paths, which then links nothing for the remainders or the sample points that it lacks.
pub const fn has_one_copy(has_rare_paths: bool) -> bool {
    COMPACT && !has_rare_paths
}

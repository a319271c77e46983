//! Keeping code small on microcontrollers, where flash and stack are scarce.
//!
//! On a target with no operating system, only the common path of a small step is inlined and
//! unrolled. Everything else stays as calls and loops, with the same arithmetic. On other targets,
//! using calls outside the inlined path shortens the build.

use core::ops::Range;

/// Whether the target has no operating system.
pub const COMPACT: bool = cfg!(target_os = "none");

/// The longest loop that is unrolled on such a target.
pub const SMALL: usize = 6;

/// Evaluates `$body`, which must be the whole body of a function. If `$wanted` is true, the body is
/// compiled out of line, so that the function's callers share one copy. With no condition, that
/// happens on a [`COMPACT`] target.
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

/// The indices of a loop. On this target, the compiler alone decides whether to unroll it.
#[cfg(not(target_os = "none"))]
#[inline(always)]
pub fn rolled_if(_wanted: bool, range: Range<usize>) -> Range<usize> {
    range
}

/// The indices of a loop, which the compiler cannot unroll if `wanted` is true.
#[cfg(target_os = "none")]
#[inline(always)]
pub fn rolled_if(wanted: bool, mut range: Range<usize>) -> impl Iterator<Item = usize> + Clone {
    core::iter::from_fn(
        #[inline(always)]
        move || {
            if wanted {
                // This hides the trip count, but the compiler still sees that each index is in
                // bounds.
                range.start = core::hint::black_box(range.start);
            }
            range.next()
        },
    )
}

/// Whether a step is compiled only once, inlined down to its kernels. That is so on a `COMPACT`
/// target for a form with no rare paths, so that it links no sigma-point code that it does not use.
pub const fn has_one_copy(has_rare_paths: bool) -> bool {
    COMPACT && !has_rare_paths
}

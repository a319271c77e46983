//! Choosing an instruction set.
//!
//! At small fixed sizes a whole step is inlined into one function that is compiled for the best
//! instructions, and [`dispatch!`](crate::dispatch) tests the processor once. That *inlined step*
//! is optimistic: at anything unusual it gives up, and the step starts again through routines that
//! all sizes share, which take the rare branches and describe errors. So the common path keeps its
//! numbers in registers. Other sizes use the shared routines from the start.
//!
//! Large helpers are forced inline only when debug assertions are off. Otherwise a debug build
//! would copy them into every combination of filter, model and form, and take several times as
//! long.

use core::error::Error;

use super::lanes::{self, RowOp, Rows};
use super::{COMPACT, SMALL};
use crate::{Float, Size};

/// The failure of an inlined step, which is then run again through the shared routines.
///
/// It carries no error, because a matrix that shares a `Result` with an error is split at the
/// error's fields, which stalls its stores.
#[derive(Clone, Copy, Debug)]
pub struct GaveUp;

impl<E: Error> From<E> for GaveUp {
    #[inline(always)]
    fn from(_: E) -> Self {
        Self
    }
}

/// How a step fails.
pub trait Failure {
    /// What an inlined step fails with at a rare branch.
    fn gave_up() -> Self;
}

impl Failure for GaveUp {
    #[inline(always)]
    fn gave_up() -> Self {
        Self
    }
}

impl<E: Error> Failure for E {
    fn gave_up() -> Self {
        unreachable!("only an inlined step gives up")
    }
}

/// Marks the start of a rare branch, in a step whose [`Isa`] is `$isa`. An inlined step gives up
/// here, by returning an error from the function, and what follows is not even compiled for it.
#[macro_export]
macro_rules! rarely {
    ($isa:ty) => {
        if const { <$isa as $crate::kernel::Isa>::INLINE } {
            return Err($crate::kernel::Failure::gave_up());
        }
    };
}

/// How kernels are compiled, and proof that the processor can run them.
pub trait Isa: Copy {
    /// Whether kernels are inlined into their caller.
    const INLINE: bool;

    /// How a step fails: [`GaveUp`] if inlined, and with its own error `E` if not.
    type Failure<E: Error>: Failure + From<E>;

    /// Whether a scalar multiply-add is one instruction.
    const FUSED: bool;

    /// Runs `op` over `rows` one row at a time, without SIMD.
    #[inline(always)]
    fn cover_singly<T: Float, R: nalgebra::Dim>(self, rows: Rows<R>, op: &mut impl RowOp<T>) {
        if COMPACT && (!Self::INLINE || rows.len.value() > SMALL) {
            lanes::cover_rolled(rows, op)
        } else if Self::FUSED {
            lanes::cover_scalars::<_, _, true>(rows, op)
        } else {
            lanes::cover_scalars::<_, _, false>(rows, op)
        }
    }

    /// Covers `rows` with this instruction set's `f32` vectors.
    fn cover_f32<R: nalgebra::Dim>(self, rows: Rows<R>, op: &mut impl RowOp<f32>);

    /// Covers `rows` with this instruction set's `f64` vectors.
    fn cover_f64<R: nalgebra::Dim>(self, rows: Rows<R>, op: &mut impl RowOp<f64>);
}

/// Implements [`Isa`]. In `$body`, `$cover` covers rows with the vectors of a SIMD token.
macro_rules! isa {
    (@inlined) => {
        const INLINE: bool = true;
        type Failure<E: Error> = GaveUp;
    };
    (@called) => {
        const INLINE: bool = false;
        type Failure<E: Error> = E;
    };
    (
        $isa:ty: $way:ident, fused = $fused:expr,
        |$this:ident, $rows:ident, $op:ident, $cover:ident| $body:expr
    ) => {
        impl Isa for $isa {
            const FUSED: bool = $fused;

            isa!(@$way);

            #[inline(always)]
            fn cover_f32<R: nalgebra::Dim>($this, $rows: Rows<R>, $op: &mut impl RowOp<f32>) {
                #[allow(unused_imports, reason = "not every instruction set has vectors")]
                use lanes::cover_f32 as $cover;
                $body
            }

            #[inline(always)]
            fn cover_f64<R: nalgebra::Dim>($this, $rows: Rows<R>, $op: &mut impl RowOp<f64>) {
                #[allow(unused_imports, reason = "not every instruction set has vectors")]
                use lanes::cover_f64 as $cover;
                $body
            }
        }
    };
}

/// Plain scalar code: the fallback, and the reference that the others are tested against.
#[derive(Clone, Copy, Debug)]
pub struct Portable;

isa!(Portable: inlined, fused = false, |self, rows, op, cover| self.cover_singly(rows, op));

/// What the build target guarantees: SSE2, NEON, WebAssembly's vectors, or else nothing.
#[derive(Clone, Copy, Debug)]
pub struct Baseline;

isa!(
    Baseline: inlined,
    fused = cfg!(all(target_arch = "aarch64", feature = "std")),
    |self, rows, op, cover| {
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        if let Some(simd) = fearless_simd::Level::baseline().as_sse2() {
            return cover::<_, _, false>(simd, rows, op);
        }
        #[cfg(target_arch = "aarch64")]
        if let Some(simd) = fearless_simd::Level::baseline().as_neon() {
            return cover::<_, _, { Self::FUSED }>(simd, rows, op);
        }
        #[cfg(all(target_arch = "wasm32", target_feature = "simd128"))]
        if let Some(simd) = fearless_simd::Level::baseline().as_wasm_simd128() {
            return cover::<_, _, false>(simd, rows, op);
        }
        self.cover_singly(rows, op)
    }
);

/// Not inlined: kernels are calls that all sizes share, rare branches run, and errors are
/// described.
#[derive(Clone, Copy, Debug)]
pub struct Shared;

isa!(Shared: called, fused = false, |self, rows, op, cover| self.cover_singly(rows, op));

pub use best::Best;

// For a small kernel outside any step: unrolled where it is used, but a call in a debug build,
// where each unrolled copy would only lengthen the build.
#[cfg(not(debug_assertions))]
pub use Baseline as Unrolled;
#[cfg(debug_assertions)]
pub use Shared as Unrolled;

#[cfg(all(feature = "std", any(target_arch = "x86", target_arch = "x86_64")))]
mod best {
    use fearless_simd::{Avx2, Level, Simd};

    use super::{Error, GaveUp, Isa, RowOp, Rows, lanes};

    /// AVX2 with fused multiply-add.
    #[derive(Clone, Copy, Debug)]
    pub struct Best(Avx2);

    isa!(
        Best: inlined,
        fused = true,
        |self, rows, op, cover| cover::<_, _, true>(self.0, rows, op)
    );

    impl Best {
        /// The instruction set, if this processor has it.
        #[inline(always)]
        pub fn detect() -> Option<Self> {
            Level::new().as_avx2().map(Self)
        }

        /// Runs `task`, compiled for these instructions as far as it is inlined.
        #[inline(always)]
        pub fn enter<R>(self, task: impl FnOnce() -> R) -> R {
            self.0.vectorize(task)
        }
    }
}

#[cfg(not(all(feature = "std", any(target_arch = "x86", target_arch = "x86_64"))))]
mod best {
    /// With nothing to detect, the baseline is the best.
    pub type Best = super::Baseline;

    impl Best {
        /// The instruction set.
        #[inline(always)]
        pub fn detect() -> Option<Self> {
            Some(Self)
        }

        /// Runs `task`.
        #[inline(always)]
        pub fn enter<R>(self, task: impl FnOnce() -> R) -> R {
            task()
        }
    }
}

/// How a step on `N` states with `M` outputs is compiled.
#[derive(Clone, Copy, Debug)]
pub enum Strategy {
    /// Inlined for the baseline instruction set. The step is so small that those vectors hold a
    /// column, and a call to better instructions would cost more than it saves.
    Tiny,
    /// Inlined for the best instruction set.
    Inline,
    /// Through the shared routines. Debug builds always use this, so that they compile quickly and
    /// have small stack frames.
    Shared,
}

impl Strategy {
    /// The strategy for these types.
    pub const fn of<T: Float, N: Size, M: Size>() -> Self {
        match (N::FIXED, M::FIXED) {
            _ if cfg!(debug_assertions) => Self::Shared,
            (Some(0..=2), Some(0..=2)) => Self::Tiny,
            (Some(0..=24), Some(0..=24)) if T::NATIVE => Self::Inline,
            _ => Self::Shared,
        }
    }
}

/// Evaluates `$step`, a `Result`, with `$isa` bound to the right [`Isa`] for the scalar `$t` and
/// the sizes `$n` and `$m`.
///
/// An inlined attempt comes first if the [`Strategy`] allows one. `$step` may be evaluated twice,
/// so it must change nothing when it fails. A leading `if false,` leaves out the inlined attempt.
#[macro_export]
macro_rules! dispatch {
    (@or_again $attempt:expr, |$isa:ident| $step:expr) => {
        match $attempt {
            Ok(result) => Ok(result),
            Err(GaveUp) => {
                let again = || {
                    let $isa = Shared;
                    $step
                };
                // Rebuilding this result stops it from sharing memory with the inlined attempt's
                // result, which can then stay in registers.
                #[allow(clippy::needless_match)]
                match $crate::kernel::outlined(again) {
                    Ok(result) => Ok(result),
                    Err(error) => Err(error),
                }
            }
        }
    };
    ($(if $twice:expr,)? $t:ty, $n:ty, $m:ty, |$isa:ident| $step:expr) => {{
        use $crate::kernel::{Baseline, Best, GaveUp, Shared, Strategy};
        if const { $(!$twice ||)? matches!(Strategy::of::<$t, $n, $m>(), Strategy::Shared) } {
            let $isa = Shared;
            $step
        } else if const { matches!(Strategy::of::<$t, $n, $m>(), Strategy::Tiny) } {
            let $isa = Baseline;
            $crate::dispatch!(@or_again $step, |$isa| $step)
        } else {
            // The second try is made from inside, so the result is written once and never copied.
            Best::if_detected(
                #[inline(always)]
                |best| {
                    let attempt = match best {
                        Some($isa) => $step,
                        None => Err(GaveUp),
                    };
                    $crate::dispatch!(@or_again attempt, |$isa| $step)
                },
            )
        }
    }};
}

impl Best {
    /// Runs `task`, compiled for these instructions if the processor has them.
    #[inline(always)]
    pub fn if_detected<R>(mut task: impl FnMut(Option<Self>) -> R) -> R {
        match Self::detect() {
            Some(best) => best.enter(
                #[inline(always)]
                || task(Some(best)),
            ),
            None => task(None),
        }
    }
}

/// Tells the compiler that this branch is rare.
#[cold]
#[inline(always)]
pub fn seldom() {}

/// Runs a rare branch out of line.
#[cold]
#[inline(never)]
pub fn outlined<R>(task: impl FnOnce() -> R) -> R {
    task()
}

/// A routine on slices that can be compiled for any instruction set.
pub trait Kernel {
    /// Its result.
    type Output;
    /// Runs it, inlined.
    fn run<K: Isa>(self, isa: K) -> Self::Output;
}

/// Runs a kernel inline or through its shared routine, as `isa` says.
#[inline(always)]
pub fn launch<K: Isa, Task: Kernel>(isa: K, task: Task) -> Task::Output {
    if K::INLINE { task.run(isa) } else { shared(task) }
}

/// The one copy of a kernel that all sizes share.
#[inline(never)]
pub fn shared<Task: Kernel>(task: Task) -> Task::Output {
    if COMPACT {
        return task.run(Shared);
    }
    match Best::detect() {
        Some(isa) => isa.enter(
            #[inline(always)]
            || task.run(isa),
        ),
        None => task.run(Baseline),
    }
}

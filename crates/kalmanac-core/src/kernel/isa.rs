//! Choosing an instruction set.
//!
//! At small fixed sizes a whole step is inlined into one function that is compiled for the best
//! instructions, and [`dispatch!`](crate::dispatch) tests the processor once. Everything else, rare
//! branches included, calls routines that all sizes share, each of which tests it for itself.

use fearless_simd::Level;

use super::lanes::{self, RowOp, Rows};
use crate::{Float, Size};

/// How kernels are compiled, and proof that the processor can run them.
pub trait Isa: Copy {
    /// Whether kernels are inlined into their caller.
    const INLINE: bool = true;

    /// Covers `rows` with this instruction set's `f32` vectors.
    fn cover_f32<R: nalgebra::Dim>(self, rows: Rows<R>, op: &mut impl RowOp<f32>);

    /// Covers `rows` with this instruction set's `f64` vectors.
    fn cover_f64<R: nalgebra::Dim>(self, rows: Rows<R>, op: &mut impl RowOp<f64>);
}

macro_rules! isa {
    ($isa:ty, $inline:expr, |$this:ident, $rows:ident, $op:ident, $cover:ident| $body:expr) => {
        impl Isa for $isa {
            const INLINE: bool = $inline;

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

isa!(Portable, true, |self, rows, op, cover| lanes::cover_scalars(rows, op));

/// What the build target guarantees: SSE2, NEON, WebAssembly's vectors, or else nothing.
#[derive(Clone, Copy, Debug)]
pub struct Baseline;

isa!(Baseline, true, |self, rows, op, cover| {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    if let Some(simd) = Level::baseline().as_sse2() {
        return cover::<_, _, false>(simd, rows, op);
    }
    #[cfg(target_arch = "aarch64")]
    if let Some(simd) = Level::baseline().as_neon() {
        return cover::<_, _, { cfg!(feature = "std") }>(simd, rows, op);
    }
    #[cfg(all(target_arch = "wasm32", target_feature = "simd128"))]
    if let Some(simd) = Level::baseline().as_wasm_simd128() {
        return cover::<_, _, false>(simd, rows, op);
    }
    lanes::cover_scalars(rows, op)
});

/// Kernels are calls to the shared routines.
#[derive(Clone, Copy, Debug)]
pub struct Shared;

isa!(Shared, false, |self, rows, op, cover| lanes::cover_scalars(rows, op));

pub use best::Best;

#[cfg(all(feature = "std", any(target_arch = "x86", target_arch = "x86_64")))]
mod best {
    use fearless_simd::{Avx2, Simd};

    use super::{Isa, Level, RowOp, Rows, lanes};

    /// AVX2 with fused multiply-add.
    #[derive(Clone, Copy, Debug)]
    pub struct Best(Avx2);

    isa!(Best, true, |self, rows, op, cover| cover::<_, _, true>(self.0, rows, op));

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
    /// So small that the baseline's vectors hold a column, and a call would cost more than it saves.
    Tiny,
    /// Inlined for the best instruction set.
    Inline,
    /// Through the shared routines. Debug builds always are, to compile fast with small frames.
    Shared,
}

impl Strategy {
    /// The strategy for these types.
    pub const fn of<T: Float, N: Size, M: Size>() -> Self {
        match (N::FIXED, M::FIXED) {
            _ if cfg!(debug_assertions) || !T::NATIVE => Self::Shared,
            (Some(0..=2), Some(0..=2)) => Self::Tiny,
            (Some(0..=24), Some(0..=24)) => Self::Inline,
            _ => Self::Shared,
        }
    }
}

/// Evaluates `$step` with `$isa` bound to the right [`Isa`] for scalar `$t` and sizes `$n`, `$m`.
#[doc(hidden)]
#[macro_export]
macro_rules! dispatch {
    ($t:ty, $n:ty, $m:ty, |$isa:ident| $step:expr) => {{
        use $crate::kernel::{Baseline, Best, Shared, Strategy, outlined};
        if const { matches!(Strategy::of::<$t, $n, $m>(), Strategy::Tiny) } {
            let $isa = Baseline;
            $step
        } else if const { matches!(Strategy::of::<$t, $n, $m>(), Strategy::Inline) } {
            match Best::detect() {
                Some($isa) => $isa.enter(
                    #[inline(always)]
                    || $step,
                ),
                None => outlined(|| {
                    let $isa = Shared;
                    $step
                }),
            }
        } else {
            let $isa = Shared;
            $step
        }
    }};
}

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
    match Best::detect() {
        Some(isa) => isa.enter(
            #[inline(always)]
            || task.run(isa),
        ),
        None => task.run(Baseline),
    }
}

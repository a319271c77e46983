//! What the tests share: seeded problems, comparisons, and loops over filters and forms.

pub mod oracle;
mod problem;
mod support;

pub use problem::{Problem, Random, Step};
pub use support::*;

/// Runs `task` with `count` threads for rayon.
pub fn on_threads<R: Send>(count: usize, task: impl FnOnce() -> R + Send) -> R {
    rayon::ThreadPoolBuilder::new().num_threads(count).build().unwrap().install(task)
}

/// Every snippet of the manual is a test. One that includes a file must be a `standalone_crate`, or
/// else rustdoc fails to compile them together, and takes far longer to compile each alone.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../../README.md")]
    mod readme {}
    #[doc = include_str!("../../docs/adding-a-filter.md")]
    mod adding_a_filter {}
    #[doc = include_str!("../../docs/banks.md")]
    mod banks {}
    #[doc = include_str!("../../docs/changing-states.md")]
    mod changing_states {}
    #[doc = include_str!("../../docs/checkpoints.md")]
    mod checkpoints {}
    #[doc = include_str!("../../docs/choosing.md")]
    mod choosing {}
    #[doc = include_str!("../../docs/embedded.md")]
    mod embedded {}
    #[doc = include_str!("../../docs/ensembles.md")]
    mod ensembles {}
    #[doc = include_str!("../../docs/fitting.md")]
    mod fitting {}
    #[doc = include_str!("../../docs/fusing.md")]
    mod fusing {}
    #[doc = include_str!("../../docs/models.md")]
    mod models {}
    #[doc = include_str!("../../docs/navigation.md")]
    mod navigation {}
    #[doc = include_str!("../../docs/rotations.md")]
    mod rotations {}
    #[doc = include_str!("../../docs/smoothing.md")]
    mod smoothing {}
    #[doc = include_str!("../../docs/time-series.md")]
    mod time_series {}
    #[doc = include_str!("../../docs/tuning.md")]
    mod tuning {}
}

//! What the examples share, so that each can be a short story: data, tables and plots.

pub mod data;
pub mod plot;
mod report;
pub mod table;

use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressStyle};
use rayon::prelude::*;
pub use report::Report;

/// `run(0)`, `run(1)`, … in parallel, behind a progress bar if that takes long on a terminal.
///
/// # Errors
/// The first of any run.
pub fn monte_carlo<R: Send>(
    label: &str,
    runs: u64,
    run: impl Fn(u64) -> anyhow::Result<R> + Sync,
) -> anyhow::Result<Vec<R>> {
    let style = ProgressStyle::with_template("{msg:24} {bar:40} {pos}/{len}, {eta} left")?;
    let (bar, start) = (ProgressBar::new(runs).with_style(style), std::time::Instant::now());
    let done = std::sync::atomic::AtomicU64::new(0);
    let tracked = |index| {
        let result = run(index);
        let done = done.fetch_add(1, std::sync::atomic::Ordering::Relaxed) + 1;
        if start.elapsed().as_millis() > 500 {
            bar.set_message(label.to_owned());
            bar.set_position(done);
        }
        result
    };
    let results = (0..runs).into_par_iter().map(tracked).collect();
    bar.finish_and_clear();
    results
}

/// The exit code of an example that ended so. An error is printed with its causes.
pub fn exit(outcome: anyhow::Result<()>) -> ExitCode {
    outcome
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// The root of the mean of the squares.
pub fn rms(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) =
        values.into_iter().fold((0.0, 0.0), |(sum, count), x| (sum + x * x, count + 1.0));
    f64::sqrt(sum / count)
}

#[test]
fn the_tutorial_quotes_its_program() {
    let lines = |text: &'static str| Vec::from_iter(text.lines().map(str::trim));
    let (program, page) =
        (lines(include_str!("../tutorial.rs")), include_str!("../../docs/tutorial.md"));
    let blocks =
        Vec::from_iter(page.split("```rust\n").skip(1).filter_map(|it| it.split("```").next()));
    assert!(blocks.len() > 5);
    for block in blocks.into_iter().map(lines) {
        assert!(program.windows(block.len()).any(|part| part == block), "{block:#?}");
    }
}

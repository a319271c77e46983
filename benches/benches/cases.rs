//! The workloads of `ratios` under criterion, to follow each side's own time across changes.

use criterion::{Criterion, Throughput};
use kalmanac_benches::CASES;

fn main() {
    let mut criterion = Criterion::default().sample_size(20).configure_from_args();
    for case in CASES {
        let mut contest = (case.prepare)();
        let mut group = criterion.benchmark_group(case.name);
        group.throughput(Throughput::Elements(contest.steps as u64));
        for side in std::iter::once(&mut contest.ours)
            .chain(&mut contest.rivals)
            .filter(|side| side.missing.is_none())
        {
            group.bench_function(side.name, |bencher| bencher.iter_custom(|runs| side.time(runs)));
        }
    }
    criterion.final_summary();
}

//! The part of the suite that `.ci/targets` runs on ARM64, where an emulator makes it slow.

use kalmanac_tests::oracle::{Tally, runners};

mod promises {
    mod large_steps;
}

#[test]
fn seeded_problems_are_right_or_refused() {
    Tally::run(2000..2150, &runners(), 1).assert_no_failure();
}

//! Workloads on which Kalmanac and its peers do the same job, for `ratios` and for criterion.

mod cases;
mod contest;
mod external;
mod workload;

pub use cases::{CASES, Survey, structure};
pub use contest::{Case, Contender, Contest, Ratio};
pub use workload::Linear;

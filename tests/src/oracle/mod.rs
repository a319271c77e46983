//! Right, or refused: awkward linear problems, their answers to a hundred digits, and a verdict on
//! every way that the library has of solving them.
//!
//! | Module | Job |
//! | --- | --- |
//! | `problem` | a problem as it is meant, and the axes and units that it is posed in |
//! | `blocks`, `draw` | the problem of a seed |
//! | `big`, `solve` | its answer, with no code of the library's |
//! | `case` | what that answer allows: conditioning, and each state's scale |
//! | `posed`, `drivers`, `runners` | the library's answers |
//! | `verdict`, `tally` | the comparison, and its count over many seeds |
//!
//! Every problem is drawn with noise of order one or less, and then given units. A state's *unit*
//! is what that one has become. `docs/numerics.md` defines *scale*, *right*, *well conditioned* and
//! *ill posed*. In detail:
//!
//! - A mean may also miss by 10⁻¹⁰ of the largest mean.
//! - The terms of a pivot are `Rⱼⱼ + (Σᵢ |Hⱼᵢ| σᵢ)²`. Here `σᵢ` is the larger of the state's unit
//!   and its widest prediction so far; after a diffuse start, of its unit and its finite prior.
//! - After a diffuse start, a problem is well conditioned only if the readings also fix every state
//!   to 10⁶ units.
//!
//! These count as ill posed too, since rounding or a convention decides the answer:
//!
//! | Runners | Where |
//! | --- | --- |
//! | all | the answer depends on the 10⁴⁸ that stands for an infinite variance |
//! | all | `F` shrinks an unknown state below 10⁻¹⁰ of the others, on axes that mix them |
//! | sigma points, ensembles | rounding the model's outputs moves the answer too far |
//! | a reading in two updates, on a covariance | it is over 100 deviations off, and rounding the covariance between the two moves the answer too far |
//! | gradients | a pivot of an innovation covariance is below 2 × 10⁻⁸ of its terms |

mod big;
mod blocks;
mod case;
mod changing;
mod draw;
mod drivers;
mod posed;
mod problem;
mod runners;
mod sampled;
mod solve;
mod tally;
mod verdict;

pub use case::Case;
pub use problem::{Frame, Model, Problem};
pub use runners::{Runner, runners};
pub use solve::{Answer, Moments};
pub use tally::Tally;
pub use verdict::{Outcome, Verdict};

//! Models on chosen components, and states that grow and shrink.
//!
//! A filter takes its integrals over the marginal of the `k` components that a model reads, and
//! fits a line `y = A x_k + e + w`. Every other state follows from that line, whatever the filter.
//!
//! | File | Does |
//! | --- | --- |
//! | `changeable.rs` | what users call, beside the steps of [`FilterExt`](crate::FilterExt) |
//! | `edit.rs` | a new state made of old components and outputs: every change but an update |
//! | `uncertainty.rs` | the uncertainty of that, in each form |
//! | `absorb.rs` | an update of the whole by such a line |

mod absorb;
mod changeable;
mod components;
mod edit;
mod uncertainty;

pub use absorb::update_on;
pub use changeable::{Changeable, Editor};
pub use components::{Components, listed};
#[cfg(feature = "alloc")]
pub use edit::sources;
pub use edit::{Edit, MAX_STATES, Outputs};

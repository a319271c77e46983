//! Models on chosen components, and states that grow and shrink.
//!
//! A filter takes its integrals over the marginal of the `k` components that a model reads. That
//! gives a linearisation `y = A x_k + e + w`, which the code calls a *line*. The effect on every
//! other state follows from it and their correlations, whatever the filter.
//!
//! | File | Does |
//! | --- | --- |
//! | `changeable.rs` | what users call, beside the steps of [`FilterExt`](crate::FilterExt) |
//! | `edit.rs` | a new state made of old components and outputs: every change but an update |
//! | `adding.rs` | which list of a growing state its new components go to |
//! | `uncertainty.rs` | the uncertainty of that, in each form |
//! | `absorb.rs` | an update of the whole state by such a linearisation |
//! | `consider.rs` | an update that leaves some components where they are |

mod absorb;
#[cfg(feature = "alloc")]
mod adding;
mod changeable;
mod components;
mod consider;
mod edit;
mod uncertainty;

pub use absorb::update_on;
#[cfg(feature = "alloc")]
pub use adding::{add, check_room, with_outputs};
pub use changeable::{Changeable, Editor};
pub use components::{Components, listed};
pub use consider::Considering;
pub use edit::{Edit, MAX_STATES, Outputs};

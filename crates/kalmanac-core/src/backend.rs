//! What the other Kalmanac crates build on.
//!
//! **It is internal to the workspace, and may change in any release.** The crates pin each other's
//! exact version for that reason, and `kalmanac` does not re-export it.
//!
//! | To | Use |
//! | --- | --- |
//! | refuse bad input | [`check`], [`check_sizes`], [`check_output`], [`check_finite`] |
//! | add and subtract states | [`Angles`], [`coordinates`], [`transport`] |
//! | run or draw from a model | [`evaluate`], [`draw_output`], [`NoiseParts`], [`Observation`] |
//! | ask a filter for its integrals | [`motion_integrand`], [`sensor_integrand`], then [`Joint`] |
//! | step a belief by them | [`Steps`], [`BeliefParts`], [`InnovationParts`] |
//! | record a run | [`Holder`] and [`Listener`] for updates, [`Editor`] and [`Edit`] for other changes |
//! | merge beliefs, weigh them, or fuse them | [`mixture`], [`fuse`] |
//! | save a filter | `checkpoint`, which needs `serde` |
//! | write a form | [`Recursions`], on [`covariance`] or [`root`]; run them by [`Dispatch`] |
//!
//! The traits here add methods to public types, so that users never see them. A few methods must
//! sit on a public trait, because each model or filter answers them in its own way. Those are
//! hidden: the two of [`Moments`](crate::Moments), the noisy evaluation of a
//! [`Function`](crate::Function), and the conversion of a [`Reading`](crate::Reading).

#[cfg(feature = "serde")]
pub use crate::belief::checkpoint::shared as checkpoint;
#[cfg(feature = "std")]
pub use crate::belief::compile_recursions;
pub use crate::belief::{
    BeliefParts, Change, Conditional, Dispatch, Recursions, can_be_reversed, check_range,
    covariance, draw_belief, draw_output, finite, is_plainly_reversible, likeliest_offset,
    may_subtract, mixture, no_variance, repeats, root,
};
pub use crate::combine::fuse;
pub use crate::error::{Failure, unknown};
pub use crate::integral::{IntegrandParts, Joint, Linearization, OwnedJoint, Slope};
pub use crate::integrands::{Using, is_plain, motion_integrand, sensor_integrand};
pub use crate::iteration::{Descent, descend, stopped};
pub use crate::model::{
    Diffusion, Gained, NoiseParts, Observation, Remainder, SensorParts, Tangent, check_sizes,
    evaluate, mean_squares, reading_angles,
};
pub use crate::part::{Edit, Editor};
pub use crate::space::{
    Aligned, Alignment, Angles, Layout, by_start, check_finite, check_layout, check_output,
    clear_unread, converted, coordinates, origin_like, reset, reset_back, transport,
    transport_back, write_part,
};
pub use crate::step::{
    Draft, Holder, InnovationParts, LinearReading, Listener, Rest, Steps, in_block, is_long,
};
pub use crate::update::widening;

/// The checks behind [`Error`](crate::Error).
pub mod check {
    pub use crate::check::*;
}

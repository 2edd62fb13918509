//! The policies and the overrides at work: the questions about a message, their verdicts, and what
//! operators are told of them. The counting itself is in `crate::throttle`.

mod confirming;
mod overriding;
mod questions;

mod policies;

mod attacks;
mod override_index;
mod review;
mod statistics;

pub use confirming::{Confirmation, Confirming};
pub use override_index::Covering;
pub use overriding::{OverrideRequest, Overriding};
pub use policies::{Policies, Previews};
pub use questions::Questions;
pub use review::Review;
pub use statistics::{About, Hot, Verdicts};

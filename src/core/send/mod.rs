//! Moves messages on as far as their policies let them: out of `Place::Incoming`, and out on the binds.

mod dispatch;

mod verdicts;

mod round;

mod sending;

mod bind_choice;
mod pdu;
mod pending_sync;

pub use pending_sync::PendingSync;
pub use round::{Dispatch, Paused, Round};

//! What becomes of a message that was sent: it is taken, tried again, or fails.
//!
//! `messages::Tries` counts a message's failed tries and decides on the next. How the policies
//! count a resend is in `limits::Questions::of_outgoing_policies`.

mod endings;

mod not_taken;
mod taken;

mod outcome;

pub use endings::Endings;
pub use outcome::Outcome;

use std::sync::Arc;

use crate::core::binds::{EndedTry, TryEnd};
use crate::core::messages::{Message, SendRecord};
use crate::smpp::OK;

impl Outcome<'_> {
    /// Acts on a try of a message that has ended.
    pub fn settle(&mut self, message: &Arc<Message>, record: SendRecord, tried: &EndedTry) {
        match (tried.via.filter(|_| message.is_submission()), &tried.end) {
            (Some(via), TryEnd::Answered(OK, body)) => {
                self.taken(message, record, tried, via, body)
            }
            (Some(via), _) => self.not_taken(message, record, tried, via),
            (None, TryEnd::Answered(OK, _)) => self.delivered(message, record, tried),
            (None, _) => self.not_delivered(message, record, tried),
        }
    }
}

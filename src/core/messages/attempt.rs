//! What a message carries from one try to the next.

use std::time::Duration;

use smallvec::SmallVec;

use super::tries::Tries;
use crate::ids::{ConnectorId, LinkId};
use crate::throttle::{EarlierCount, PolicyId};

/// What the outgoing policies did about a message when it left, and how much of it has left.
#[derive(Clone, Debug, Default)]
pub struct SendRecord {
    /// What its last try has left under each key. A resend moves these counts to the present.
    pub counts: SmallVec<[EarlierCount; 1]>,
    /// The policies whose TAG it carries.
    pub tags: Vec<PolicyId>,
    pub pieces: Option<Box<Pieces>>,
}

impl SendRecord {
    /// Whether more of the message is to be sent after the piece of this try.
    pub fn has_more_pieces(&self) -> bool {
        self.pieces.as_ref().is_some_and(|pieces| pieces.taken + 1 < pieces.total)
    }
}

/// How far a message has come that its peer can take only in several PDUs. Each piece is a try of its
/// own, so the message stays one message, with one verdict and one end.
#[derive(Clone, Copy, Debug)]
pub struct Pieces {
    pub taken: usize,
    pub total: usize,
    /// Where the last piece left.
    pub link: LinkId,
    pub connector: ConnectorId,
    /// The time by which relative times are shortened, which is the same for all pieces.
    pub held: Duration,
}

#[derive(Default)]
pub struct Attempt {
    pub record: SendRecord,
    pub tries: Tries,
}

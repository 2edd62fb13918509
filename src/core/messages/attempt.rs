//! What a message carries from one try to the next.

use std::time::Duration;

use smallvec::SmallVec;

use super::tries::Tries;
use crate::ids::{ConnectorId, LinkId};
use crate::throttle::{EarlierCount, PolicyId};

/// What the outgoing policies have said about a message that has left, and how much of it has.
#[derive(Clone, Debug, Default)]
pub struct Met {
    /// What its last try has left under each key. A resend moves these counts to the present.
    pub counts: SmallVec<[EarlierCount; 1]>,
    /// The policies whose TAG it carries.
    pub tags: Vec<PolicyId>,
    pub pieces: Option<Box<Pieces>>,
}

/// How far a message has come that its peer can take only in several PDUs. Each is a try of its own,
/// so the message stays one record, with one verdict and one end.
#[derive(Clone, Copy, Debug)]
pub struct Pieces {
    pub taken: usize,
    pub total: usize,
    /// Where the last one left.
    pub link: LinkId,
    pub connector: ConnectorId,
    /// The time by which relative times are shortened, which is the same for all.
    pub held: Duration,
}

#[derive(Default)]
pub struct Attempt {
    pub met: Met,
    pub tries: Tries,
}

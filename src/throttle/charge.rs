//! What a policy counts, and the changes that make up its history.

use super::subject::Key;
use crate::config::Direction;
use crate::time::Time;

/// An id stays with a policy's name through reloads, and is never given to another name.
// Packed, so that an `Option` of it adds no word to each line of a backlog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(Rust, packed)]
pub struct PolicyId(pub u32);

impl PolicyId {
    /// An operator's blocks and pauses act as one policy with LIMIT=0, with a key for each of them.
    pub const OVERRIDE: PolicyId = PolicyId(u32::MAX);
}

/// Messages counted under a key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Charge {
    pub direction: Direction,
    pub key: Key,
    pub weight: u32,
    pub at: Time,
}

/// Replaying a policy's changes in order rebuilds its history.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Record(Charge),
    Refund(Charge),
    Reset(Charge),
}

impl Change {
    pub fn charge(self) -> Charge {
        let (Change::Record(charge) | Change::Refund(charge) | Change::Reset(charge)) = self;
        charge
    }

    /// The same change, with its time converted by `to`.
    pub fn moved(mut self, to: impl FnOnce(Time) -> Time) -> Change {
        let (Change::Record(charge) | Change::Refund(charge) | Change::Reset(charge)) = &mut self;
        charge.at = to(charge.at);
        self
    }
}

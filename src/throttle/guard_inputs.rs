//! What a check needs besides its count, where its policy guards against pumping.

use std::time::Duration;

use super::charge::PolicyId;
use super::subject::Key;
use crate::config::Guard;
use crate::time::Time;

/// A recipient or a country is known so long after the first message to it.
pub const KNOWN_AFTER: Duration = Duration::from_secs(3 * 86_400);
/// It is forgotten so long after the time that is noted for it, which later messages move on.
pub const KNOWN_FOR: Duration = Duration::from_secs(90 * 86_400);

/// A key in one of the engine's memories.
#[derive(Clone, Copy, Debug)]
pub struct MemoryKey {
    pub memory: PolicyId,
    pub key: Key,
    pub shared_key: Option<Key>,
}

#[derive(Clone, Debug, Default)]
pub struct GuardInputs {
    pub guard: Guard,
    /// With COUNT=RECIPIENTS, a digest of the destination.
    pub recipient: Option<u64>,
    /// With KNOWN: the user and the field's value.
    pub known_key: Option<MemoryKey>,
    /// With LEARN: the user, or all users where KEYS has no USERNAME.
    pub peak_key: Option<MemoryKey>,
    /// Whether the check is not of a message, but counts the confirmation of one.
    pub is_confirmation: bool,
    pub standing: GuardState,
    /// Until when the verdict has banned the key, if that is news.
    pub new_ban: Option<Time>,
}

/// What the reading has found.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct GuardState {
    pub is_known: bool,
    /// Whether this node's memory is too full to take the recipient in.
    pub is_turned_away: bool,
    pub is_banned: bool,
    /// Whether the recipient is in the count already.
    pub is_counted: bool,
    pub is_first_week: bool,
    pub peak: u32,
    pub confirmations: u32,
}

impl GuardInputs {
    /// Under which a key's confirmations are counted, beside it in the same table.
    pub fn credit_key(key: Key) -> Key {
        Key(key.0 ^ 0x9E37_79B9_7F4A_7C15)
    }

    /// Under which it is noted that a key has counted this recipient.
    pub fn recipient_key(&self, key: Key) -> Option<Key> {
        self.recipient.map(|digest| Key(key.0 ^ digest))
    }

    /// The limit before confirmations, where the policy or the user has `floor`.
    pub fn base(&self, floor: u32) -> u32 {
        floor.max(self.guard.learned(self.standing.peak))
    }

    pub fn earned(&self) -> u32 {
        self.guard.credit.saturating_mul(self.standing.confirmations)
    }
}

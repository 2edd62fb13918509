//! What a check needs besides its count, where its policy guards against pumping.

use std::time::Duration;

use super::charge::PolicyId;
use super::subject::Key;
use crate::config::Guard;
use crate::time::Time;

/// A recipient or a country becomes known this long after the first message to it.
pub const KNOWN_AFTER: Duration = Duration::from_secs(3 * 86_400);
/// A recipient or a country is forgotten this long after its stored time. Later messages renew that
/// time.
pub const KNOWN_FOR: Duration = Duration::from_secs(90 * 86_400);

/// A key in a memory: a hidden policy that stores KNOWN's recipients or LEARN's peaks.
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
    /// With KNOWN: the key made of the user and the recipient or country.
    pub known_key: Option<MemoryKey>,
    /// With LEARN: the key that tracks the first week. It stands for the user, or for all users
    /// where KEYS has no USERNAME. The peaks themselves are kept under the check's key.
    pub peak_key: Option<MemoryKey>,
    /// Whether the check counts the confirmation of a code, rather than a message.
    pub is_confirmation: bool,
    pub standing: GuardState,
    /// The end of the key's ban, if this verdict has started or prolonged the ban.
    pub new_ban: Option<Time>,
}

/// What was found out about the key and the recipient when the check was read.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct GuardState {
    pub is_known: bool,
    /// Whether the recipient is new, and this node's KNOWN memory has no room for it.
    pub is_memory_full: bool,
    pub is_banned: bool,
    /// With COUNT=RECIPIENTS: whether the recipient is already counted in this TIMESPAN.
    pub is_counted: bool,
    pub is_first_week: bool,
    pub peak: u32,
    pub confirmations: u32,
}

impl GuardInputs {
    /// The key under which `key`'s confirmations are counted, in the same table as `key`.
    pub fn credit_key(key: Key) -> Key {
        Key(key.0 ^ 0x9E37_79B9_7F4A_7C15)
    }

    /// With COUNT=RECIPIENTS: the key that notes that `key` has counted this recipient.
    pub fn recipient_key(&self, key: Key) -> Option<Key> {
        self.recipient.map(|digest| Key(key.0 ^ digest))
    }

    /// The limit without CREDIT: the learned limit, but at least `floor`, the configured limit.
    pub fn base(&self, floor: u32) -> u32 {
        floor.max(self.guard.learned(self.standing.peak))
    }

    /// How much CREDIT adds to the limit for confirmed codes.
    pub fn earned(&self) -> u32 {
        self.guard.credit.saturating_mul(self.standing.confirmations)
    }
}

//! Where a message can be, and what it can be doing there.

use crate::ids::{ConnectorId, Id, LinkId, UserId};
use crate::throttle::{Key, PolicyId};

/// The stage that a message is at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Place {
    /// Held by the incoming policies, or waiting to be routed.
    Incoming,
    Connector(ConnectorId),
    /// To be delivered on any receiving bind of this user.
    User(UserId),
    /// To be sent on this one bind, for as long as the bind lasts.
    Link(LinkId),
    /// To be handed to another node of the cluster.
    Node(u16),
    /// Nowhere to go until a route is added or, for a receipt, until a submit_sm_resp shows which
    /// message the receipt belongs to.
    Parked,
}

/// The state of a message in its place.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    /// The message goes at its user's next turn.
    Ready,
    Waiting(LineId),
    /// The message has been taken from the queue, and what comes next is being decided.
    Dequeued,
    /// The message has been sent to a peer, which has not answered yet.
    InFlight,
}

/// What a message can wait for. Messages that wait for the same thing stand in one line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wait {
    Policy(PolicyId, Key),
    /// The next try for a destination that the SMSC has refused.
    Destination(Key),
    /// Room on one bind in particular.
    Bind(LinkId),
    /// The end of the message's own back-off after a failed try.
    Retry,
    /// The previous part of the same long message.
    EarlierPart,
}

/// A line of waiting messages in one place. Each place has its own lines, so that a dead connector
/// blocks no other connector.
// Packed, so that a `State` takes 12 bytes. Every message of a backlog has one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(Rust, packed(4))]
pub struct LineId(u64);

impl LineId {
    /// `id` is the waiting message's id. The top bits keep the kinds of line apart.
    pub(super) fn new(lane: u32, wait: Wait, id: Id) -> LineId {
        LineId(match wait {
            Wait::Policy(_, key) | Wait::Destination(key) => (key.0 >> 2) + u64::from(lane),
            Wait::Bind(link) => 0b100 << 61 | u64::from(lane) << 32 | u64::from(link.0),
            Wait::Retry => 0b110 << 61 | id,
            Wait::EarlierPart => 0b111 << 61 | id,
        })
    }

    /// Undoes `new`, except that a key has lost its lowest two bits.
    pub(super) fn wait(self, lane: u32, policy: Option<PolicyId>) -> Wait {
        let key = Key(self.0.wrapping_sub(lane.into()) << 2);
        match self.0 >> 61 {
            0b100 => Wait::Bind(LinkId(self.0 as u32)),
            0b110 => Wait::Retry,
            0b111 => Wait::EarlierPart,
            _ => policy.map_or(Wait::Destination(key), |policy| Wait::Policy(policy, key)),
        }
    }

    pub(super) fn of_key(lane: u32, key: Key) -> LineId {
        LineId::new(lane, Wait::Destination(key), 0)
    }
}

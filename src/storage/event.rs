//! What has happened to a message. The core says it once, and the log stores it.
//!
//! The connectors' logs, `trace`, `export` and `report` are all derived from events, and so are the
//! stored messages and the SMSCs' ids. `event_codec` has the form in which they are stored.

use std::sync::Arc;

use smallvec::SmallVec;

use super::envelope::{Envelope, Kind, Origin};
use super::smsc_ids::{Booking, IdUse, Owner};
use crate::config::Name;
use crate::ids::{Id, LinkId};
use crate::time::Time;

/// The keys that a message's text has been counted under, each with its weight.
pub type TextCounts = SmallVec<[(u64, u32); 2]>;

pub struct Event<'a> {
    /// By the wall clock.
    pub time: Time,
    /// The message's own id, or 0 if it has none.
    pub id: Id,
    /// The id that the client knows, where that is another.
    pub alias: Option<Id>,
    pub message_kind: Kind,
    pub origin: &'a Arc<Origin>,
    /// The connector that the message has left by or has failed at, and otherwise its route.
    pub via: &'a Name,
    pub kind: EventKind<'a>,
    pub change: SpoolChange<'a>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum EventKind<'a> {
    /// The event only changes the spool.
    Silent,
    Accepted {
        source: &'a [u8],
        /// The destination, as policies compare it.
        phone: &'a [u8],
        row: ReportKey,
    },
    Refused(Refusal<'a>),
    Held {
        /// A policy, or an override such as `block:7`.
        policy: &'a str,
    },
    Released,
    /// A replace_sm has changed a message that waits. With new times, it counts as accepted anew.
    Replaced {
        old_row: ReportKey,
        row: ReportKey,
    },
    /// A try has not got the message through.
    Tried {
        cause: &'a str,
        /// Whether the peer has answered or timed out, and there will be another try.
        is_retried: bool,
    },
    /// An SMSC has taken the message.
    Sent {
        link: LinkId,
        at_smsc: AtSmsc<'a>,
        /// When this try left, in microseconds.
        sent: u64,
        /// The last digits of the destination.
        recipient: u32,
        /// Whether a receipt is awaited, and if so, whether an SME acknowledgement is too.
        wants_receipts: Option<bool>,
        /// None if the report has counted the message already.
        bill: Option<Bill<'a>>,
    },
    /// An SMSC has taken any but the last piece of a message that leaves in several PDUs.
    PieceSent {
        link: LinkId,
        smsc_id: &'a [u8],
    },
    /// An SMSC has granted a replace_sm.
    ReplacedAtSmsc(AtSmsc<'a>),
    /// A client has taken a receipt or a mobile-originated message.
    Delivered {
        link: LinkId,
        /// A receipt's state and error code.
        state: Option<&'a [u8]>,
        error: &'a [u8],
    },
    /// The message has ended without getting through.
    Failed {
        /// Its message_state (§5.2.28).
        state: u8,
        cause: &'a str,
        status: Option<u32>,
        /// The policy that has rejected it, if one has.
        policy: &'a str,
        /// Whether the client is told so instead of getting status 0.
        is_refused: bool,
        /// Whether the connector's log has a line for it.
        is_logged: bool,
        phone: &'a [u8],
        row: ReportKey,
        route: &'a str,
    },
    /// A receipt has found its message, whose id the event has.
    Receipt {
        link: LinkId,
        smsc_id: &'a [u8],
        /// The last digits of the destination, which tell the copies of a submit_multi apart.
        recipient: u32,
        /// None unless the receipt is final.
        is_delivered: Option<bool>,
        state: &'a [u8],
        error: &'a [u8],
        /// Set for the one receipt of a message that the report counts.
        booking: Option<Booking>,
    },
    /// A receipt matches no message here.
    Unmatched {
        link: LinkId,
        smsc_id: &'a [u8],
        /// Whether other nodes will try it.
        is_relayed: bool,
    },
    /// The application has said that the code in the message was used.
    Confirmed,
    /// What an SMSC's id stands for has changed, other than by `Sent`.
    IdChanged {
        label: &'a str,
        id_use: IdUse,
        /// That of the use's owner.
        booking: Option<Booking>,
        /// Whether a final receipt has ended the use, and a repeat could pass for nothing but a receipt.
        is_spent: bool,
    },
}

/// The day and the country that a message counts under in the report.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ReportKey {
    /// The day when it was accepted, in days since 1970.
    pub day: u16,
    /// An ISO code, or zeros.
    pub country: [u8; 2],
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Refusal<'a> {
    pub status: u32,
    /// The policy or the override, if it was one.
    pub policy: &'a str,
    /// Whether the PDU could be read. If not, the addresses are empty.
    pub is_readable: bool,
    pub source: &'a [u8],
    /// As the peer wrote it, and as policies compare it.
    pub destination: &'a [u8],
    pub phone: &'a [u8],
    /// The number, the total and the reference of a part of a long message.
    pub part: Option<(u8, u8, u16)>,
    /// Only with LOGTEXT, and only for the connector's log.
    pub text: Option<&'a str>,
    pub row: ReportKey,
}

/// What a later query_sm, cancel_sm or replace_sm needs to know about a message that an SMSC has.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct AtSmsc<'a> {
    /// The label of the SMSC's account, unless that is the name in `Event::via`.
    pub label: Option<&'a str>,
    pub smsc_id: &'a [u8],
    pub phone: &'a [u8],
    pub esm_class: u8,
    pub data_coding: u8,
    pub counted: TextCounts,
}

/// What the report counts for a message that was sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bill<'a> {
    pub row: ReportKey,
    /// The connector that it was first routed to, unless that is the one that has sent it.
    pub route: Option<&'a str>,
    pub parts: u32,
    /// In millionths.
    pub cost: u64,
    /// Whether a receipt is to come whatever the outcome.
    pub is_pending: bool,
}

/// What an event does to the messages that wait.
#[derive(Clone, Copy)]
pub enum SpoolChange<'a> {
    None,
    /// The message is new, or has changed.
    Put(Contents<'a>),
    Remove,
}

/// The rest of a message, besides what every event says about it.
#[derive(Clone, Copy)]
pub struct Contents<'a> {
    pub(super) is_data_sm: bool,
    pub(super) accepted: u64,
    pub(super) expires: Option<u64>,
    pub(super) first_part: Option<Id>,
    pub(super) held_by: Option<&'a str>,
    pub body: &'a [u8],
}

impl<'a> Contents<'a> {
    pub fn new(envelope: &'a Envelope, body: &'a [u8]) -> Contents<'a> {
        Contents {
            is_data_sm: envelope.is_data_sm,
            accepted: envelope.accepted.0,
            expires: (envelope.expires < Time::NEVER).then_some(envelope.expires.0),
            first_part: envelope.first_part,
            held_by: envelope.held_by.as_deref(),
            body,
        }
    }

    pub fn is_data_sm(&self) -> bool {
        self.is_data_sm
    }
}

impl<'a> Event<'a> {
    /// The id that the client knows.
    pub fn public_id(&self) -> Id {
        self.alias.unwrap_or(self.id)
    }

    /// The envelope of the message that this event puts in the spool.
    pub fn envelope(&self, contents: &Contents) -> Envelope {
        Envelope {
            kind: self.message_kind,
            origin: self.origin.clone(),
            route: self.via.clone(),
            is_data_sm: contents.is_data_sm,
            accepted: Time(contents.accepted),
            expires: contents.expires.map_or(Time::NEVER, Time),
            alias: self.alias,
            first_part: contents.first_part,
            held_by: contents.held_by.map(Name::from),
        }
    }

    /// What this event says about an SMSC's id, with the label of that SMSC's account.
    pub fn id_use(&self) -> Option<(&'a str, IdUse)> {
        match self.kind {
            EventKind::Sent { ref at_smsc, sent, recipient, wants_receipts, bill, .. }
                if !at_smsc.smsc_id.is_empty() =>
            {
                let owner = wants_receipts.map(|wants_acknowledgements| Owner {
                    user: self.origin.user.clone(),
                    link: self.origin.link,
                    wants_receipts: true,
                    wants_acknowledgements,
                    booking: bill.map(|Bill { row, is_pending, .. }| Booking {
                        day: row.day,
                        country: row.country,
                        connector: self.via.clone(),
                        is_pending,
                    }),
                });
                let spelling = SmallVec::from_slice(at_smsc.smsc_id);
                let id_use = IdUse { spelling, message: self.public_id(), sent, recipient, owner };
                Some((at_smsc.label.unwrap_or(self.via), id_use))
            }
            EventKind::IdChanged { label, ref id_use, ref booking, .. } => {
                let mut id_use = id_use.clone();
                id_use.owner.iter_mut().for_each(|owner| owner.booking = booking.clone());
                Some((label, id_use))
            }
            _ => None,
        }
    }
}

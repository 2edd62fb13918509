//! A spooled message: what we know about it, followed by the body of its PDU.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::disk::append;
use crate::ids::{Id, LinkId, UserName};
use crate::smpp::{Command, Sm};
use crate::time::Time;

/// Stored by position: add variants at the end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    /// From a client, for an SMSC.
    #[default]
    Submission,
    /// For a client, with our id.
    Receipt,
    MobileOriginated,
    /// A receipt that matches no message yet.
    Orphan,
    /// A receipt for another node to match.
    Relay(u16),
    /// A receipt that another node could not match, and that matches no message here yet.
    Relayed,
}

/// Stored by position: any change here is a new format version.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Envelope<'a> {
    pub kind: Kind,
    pub is_data_sm: bool,
    /// Microseconds, as in [`Time`].
    pub accepted: u64,
    pub expires: Option<u64>,
    /// As a [`UserName`] is stored.
    pub user: &'a str,
    /// The connector that received it.
    pub connector: &'a str,
    /// The connector that it was first routed to.
    pub route: &'a str,
    /// In a text that goes round the nodes to see if it is a receipt, those that have tried it.
    pub system_type: &'a [u8],
    pub remote: Option<IpAddr>,
    /// The connection that submitted it, or the message that it reports on.
    pub link: LinkId,
    /// Whether that peer speaks SMPP 3.3, and so takes no TLVs.
    pub old_peer: bool,
    /// The id that the client knows, where that is not the message's own.
    pub alias: Option<Id>,
    /// The first part of the long message that this belongs to.
    pub first_part: Option<Id>,
    /// Set if it was delayed incoming: the policies that record it on release, with commas.
    pub owed: Option<&'a str>,
}

impl<'a> Envelope<'a> {
    /// The user's name without the database, as policies and logs have it.
    pub fn user_name(&self) -> &'a str {
        UserName::parse(self.user).name
    }

    pub fn command(&self) -> Command {
        match self.kind {
            _ if self.is_data_sm => Command::DataSm,
            Kind::Submission => Command::SubmitSm,
            _ => Command::DeliverSm,
        }
    }

    pub fn expires(&self) -> Time {
        self.expires.map_or(Time::NEVER, Time)
    }

    pub fn write(&self, out: &mut Vec<u8>, body: &[u8]) {
        append(out, self);
        out.extend_from_slice(body);
    }
}

/// A stored message, parsed once and cheap to clone.
#[derive(Clone)]
pub struct Record {
    pub id: Id,
    parsed: Arc<Parsed>,
}

self_cell::self_cell!(
    struct Parsed {
        owner: Bytes,
        #[covariant]
        dependent: Message,
    }
);

#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub id: Id,
    pub envelope: Envelope<'a>,
    pub sm: Sm<'a>,
}

impl<'a> Message<'a> {
    pub fn parse(id: Id, bytes: &'a [u8]) -> Option<Message<'a>> {
        let (envelope, body): (Envelope, _) = postcard::take_from_bytes(bytes).ok()?;
        Some(Message { id, envelope, sm: Sm::parse(envelope.command(), body).ok()? })
    }

    /// The id that the client knows.
    pub fn public_id(&self) -> Id {
        self.envelope.alias.unwrap_or(self.id)
    }
}

impl Record {
    pub fn parse(id: Id, bytes: Bytes) -> Option<Record> {
        let parsed = Parsed::try_new(bytes, |bytes| Message::parse(id, bytes).ok_or(()));
        Some(Record { id, parsed: Arc::new(parsed.ok()?) })
    }

    pub fn message(&self) -> &Message<'_> {
        self.parsed.borrow_dependent()
    }
}

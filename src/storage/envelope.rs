//! What is stored about a message that waits, besides the body of its PDU.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::disk::{Disk, Stored, Table, append};
use crate::config::Name;
use crate::ids::{Id, LinkId, UserName};
use crate::smpp::Command;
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
    /// A receipt for the node with this NODEID to match.
    Relay(u16),
    /// A receipt that another node could not match, and that matches no message here yet.
    Relayed,
}

/// Whose message it is, and where it came in. All messages of a client's bind share one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    /// As [`UserName::stored`] writes it.
    pub user: Name,
    pub connector: Name,
    /// The client's. For a text that goes round the nodes to see if it is a receipt, this lists the
    /// nodes that have tried it.
    pub system_type: Vec<u8>,
    pub remote: Option<IpAddr>,
    /// The connection that submitted the message. A receipt has that of the message that it is about.
    pub link: LinkId,
    /// Whether the client speaks SMPP 3.3, and so takes no TLVs.
    pub old_peer: bool,
}

impl Origin {
    /// The user's name without the database, as policies and logs have it.
    pub fn user_name(&self) -> &str {
        UserName::parse(&self.user).name
    }
}

#[derive(Clone, Debug)]
pub struct Envelope {
    pub kind: Kind,
    pub origin: Arc<Origin>,
    /// The connector that it was first routed to, if any. For a `Kind::Relay`, this has the labels
    /// of the SMSC's account, with commas.
    pub route: Name,
    pub is_data_sm: bool,
    pub accepted: Time,
    pub expires: Time,
    /// The id that the client knows, where that is not the message's own. The copies of a
    /// submit_multi have the first copy's id, and a receipt has that of its message.
    pub alias: Option<Id>,
    /// The first part of the long message that this belongs to.
    pub first_part: Option<Id>,
    /// Set until the incoming policies let the message go: the names, with commas, of those that
    /// will count it then.
    pub held_by: Option<Name>,
}

/// An envelope as the tables have it, and as nodes send it to each other. Any change here is a new
/// format version, which nodes of an earlier release could not read.
#[derive(Serialize, Deserialize)]
struct Flat<'a> {
    kind: Kind,
    is_data_sm: bool,
    accepted: u64,
    expires: Option<u64>,
    user: &'a str,
    connector: &'a str,
    route: &'a str,
    system_type: &'a [u8],
    remote: Option<IpAddr>,
    link: LinkId,
    old_peer: bool,
    alias: Option<Id>,
    first_part: Option<Id>,
    held_by: Option<&'a str>,
}

impl Envelope {
    /// For a message that comes `now`, has no route, and never expires.
    pub fn new(kind: Kind, origin: Arc<Origin>, now: Time) -> Envelope {
        Envelope {
            kind,
            origin,
            route: Name::default(),
            is_data_sm: false,
            accepted: now,
            expires: Time::NEVER,
            alias: None,
            first_part: None,
            held_by: None,
        }
    }

    pub fn command(&self) -> Command {
        match self.kind {
            _ if self.is_data_sm => Command::DataSm,
            Kind::Submission => Command::SubmitSm,
            _ => Command::DeliverSm,
        }
    }

    /// The envelope, followed by a body.
    pub fn encode(&self, body: &[u8]) -> Vec<u8> {
        let Origin { user, connector, system_type, remote, link, old_peer } = &*self.origin;
        let flat = Flat {
            kind: self.kind,
            is_data_sm: self.is_data_sm,
            accepted: self.accepted.0,
            expires: (self.expires < Time::NEVER).then_some(self.expires.0),
            user,
            connector,
            route: &self.route,
            system_type,
            remote: *remote,
            link: *link,
            old_peer: *old_peer,
            alias: self.alias,
            first_part: self.first_part,
            held_by: self.held_by.as_deref(),
        };
        let mut bytes = Vec::with_capacity(96 + body.len());
        append(&mut bytes, &flat);
        bytes.extend_from_slice(body);
        bytes
    }

    /// Reads what `encode` has written.
    pub fn decode(bytes: &Bytes) -> Option<(Envelope, Bytes)> {
        EnvelopeReader::default().decode(bytes)
    }
}

/// Decodes envelopes. Neighbours mostly have the same origin and route, and then share them.
#[derive(Default)]
struct EnvelopeReader {
    origin: Arc<Origin>,
    route: Name,
}

impl EnvelopeReader {
    fn decode(&mut self, bytes: &Bytes) -> Option<(Envelope, Bytes)> {
        let (flat, body): (Flat, _) = postcard::take_from_bytes(bytes).ok()?;
        let Flat { user, connector, system_type, remote, link, old_peer, .. } = flat;
        let last = &*self.origin;
        if (last.link, last.remote, last.old_peer) != (link, remote, old_peer)
            || (&*last.user, &*last.connector, &*last.system_type) != (user, connector, system_type)
        {
            let (user, connector, system_type) =
                (user.into(), connector.into(), system_type.into());
            self.origin = Origin { user, connector, system_type, remote, link, old_peer }.into();
        }
        if *self.route != *flat.route {
            self.route = flat.route.into();
        }
        let envelope = Envelope {
            kind: flat.kind,
            origin: self.origin.clone(),
            route: self.route.clone(),
            is_data_sm: flat.is_data_sm,
            accepted: Time(flat.accepted),
            expires: flat.expires.map_or(Time::NEVER, Time),
            alias: flat.alias,
            first_part: flat.first_part,
            held_by: flat.held_by.map(Name::from),
        };
        Some((envelope, bytes.slice_ref(body)))
    }
}

fn unreadable_message(disk: &dyn Disk, id: Id) -> super::disk::StoreError {
    disk.damaged(&format!("message {id} cannot be read"))
}

/// Shows `visit` each message in the tables, oldest first. That returns None for a body that makes
/// no sense.
pub fn for_each_message(
    disk: &dyn Disk,
    mut visit: impl FnMut(Id, Envelope, Bytes) -> Option<()>,
) -> Stored<()> {
    scan_messages(disk, 0, |id, envelope, body| {
        visit(id, envelope, body).map(|()| true).ok_or_else(|| unreadable_message(disk, id))
    })
}

/// Reads those of some messages that the tables have. `ids` must be in order.
pub(super) fn read_messages(
    disk: &dyn Disk,
    ids: &[Id],
    id_step: u64,
) -> Stored<HashMap<Id, (Envelope, Bytes)>> {
    let mut found = HashMap::with_capacity(ids.len());
    // One scan is far quicker than a lookup for each message, if few others lie between them.
    for run in ids.chunk_by(|&id, &next| next - id <= 8 * id_step) {
        if let &[id] = run {
            let value = disk.get(Table::Messages, &id.to_be_bytes())?;
            let decode = |value: Vec<u8>| Envelope::decode(&value.into());
            let message = value.map(|it| decode(it).ok_or_else(|| unreadable_message(disk, id)));
            found.extend(message.transpose()?.map(|message| (id, message)));
            continue;
        }
        scan_messages(disk, run[0], |id, envelope, body| {
            if run.binary_search(&id).is_ok() {
                found.insert(id, (envelope, body));
            }
            Ok(Some(&id) < run.last())
        })?;
    }
    Ok(found)
}

/// Shows `visit` the messages from the id `first` on, for as long as it returns true.
fn scan_messages(
    disk: &dyn Disk,
    first: Id,
    mut visit: impl FnMut(Id, Envelope, Bytes) -> Stored<bool>,
) -> Stored<()> {
    let mut reader = EnvelopeReader::default();
    disk.scan(Table::Messages, &first.to_be_bytes(), &mut |key, value| {
        // No id comes near the highest, and arithmetic on such an id could overflow.
        let id = key.try_into().ok().map(Id::from_be_bytes).filter(|&id| id < Id::MAX / 2);
        let id = id.ok_or_else(|| disk.damaged("a message's id cannot be read"))?;
        let decoded = reader.decode(&Bytes::copy_from_slice(value));
        let (envelope, body) = decoded.ok_or_else(|| unreadable_message(disk, id))?;
        visit(id, envelope, body)
    })
}

//! What emgd asks of a peer, and how such a try can end.

use std::sync::Arc;

use bytes::Bytes;

use super::remote::Remote;
use crate::core::messages::{Message, SendRecord};
use crate::history::SentTo;
use crate::ids::{ConnectorId, Id, LinkId};
use crate::smpp::{Header, Status};
use crate::time::Time;

#[derive(Clone)]
pub enum Request {
    Message(Arc<Message>, SendRecord),
    Relay(Box<Relay>),
}

/// A client's query_sm, cancel_sm or replace_sm that is passed on to the SMSC.
#[derive(Clone)]
pub struct Relay {
    pub from: Arc<Remote>,
    /// The header of the client's request.
    pub request: Header,
    pub id: Id,
    /// That id as the client has written it.
    pub asked_id: Vec<u8>,
    /// The message's destination, and what the SMSC has. For a replace_sm, that is the new text.
    pub phone: Vec<u8>,
    pub sent_to: SentTo,
    /// The body for the SMSC, with the SMSC's id in it.
    pub body: Vec<u8>,
    pub made: Time,
    /// It leaves once this epoch is safe, which has the counts of a new text.
    pub epoch: u64,
}

/// How a request has ended that is in flight no longer.
pub struct EndedTry {
    pub link: LinkId,
    /// None for a link to another node.
    pub via: Option<ConnectorId>,
    pub sent: Time,
    /// Whether RESPONSETIMEOUT has passed since it was sent.
    pub is_late: bool,
    pub end: TryEnd,
}

#[derive(Clone)]
pub enum TryEnd {
    /// With the body of the response.
    Answered(Status, Bytes),
    TimedOut,
    /// The link was lost with so many `others` in flight, of which `older` were sent before this one.
    Lost {
        older: usize,
        others: usize,
    },
    /// We have closed the link, or sent what its peer cannot read.
    Abandoned,
    /// It never left.
    Unsent,
}

//! query_sm, cancel_sm and replace_sm (§4.8 to §4.10), which name an earlier message.

use super::tlv::{self, Tag, Tlvs};
use super::{Address, Command, Cursor, MessageState, Sm, Status, put_string};
use crate::time::Time;

pub struct Operation<'a> {
    pub command: Command,
    before_id: &'a [u8],
    pub id: &'a [u8],
    after_id: &'a [u8],
    pub source: Address<'a>,
    /// Only a cancel_sm has a destination, and even there it may be empty.
    pub destination: Address<'a>,
    pub replacement: Option<Replacement<'a>>,
}

/// The fields of the earlier message that a replace_sm changes.
#[derive(Clone, Copy)]
pub struct Replacement<'a> {
    pub schedule: &'a [u8],
    pub validity: &'a [u8],
    registered_delivery: u8,
    default_message: u8,
    pub short_message: &'a [u8],
    pub tlvs: Tlvs<'a>,
}

impl<'a> Operation<'a> {
    pub fn parse(command: Command, body: &'a [u8]) -> Result<Operation<'a>, Status> {
        let mut cursor = Cursor::new(body);
        if command == Command::CancelSm {
            cursor.string()?;
        }
        let mut operation = Operation {
            command,
            before_id: &body[..cursor.position()],
            id: cursor.string()?,
            after_id: cursor.rest(),
            source: Address::read(&mut cursor)?.bounded(Status::EsmeRinvsrcadr)?,
            destination: Address::default(),
            replacement: None,
        };
        if command == Command::CancelSm {
            operation.destination = Address::read(&mut cursor)?;
        } else if command == Command::ReplaceSm {
            operation.replacement = Some(Replacement {
                schedule: cursor.string()?,
                validity: cursor.string()?,
                registered_delivery: cursor.byte()?,
                default_message: cursor.byte()?,
                short_message: cursor.short_message()?,
                tlvs: Tlvs(cursor.rest()),
            });
        }
        Ok(operation)
    }

    /// The request's body with `id` as its message_id, for forwarding to an SMSC.
    pub fn with_id(&self, id: &[u8]) -> Vec<u8> {
        [self.before_id, id, b"\0", self.after_id].concat()
    }

    /// As `with_id`, but without TLVs, for SMPP 3.3. None if the request has text in
    /// message_payload, which would be lost.
    pub fn with_id_and_no_tlvs(&self, id: &[u8]) -> Option<Vec<u8>> {
        let mut cursor = Cursor::new(self.after_id);
        Address::read(&mut cursor).ok()?;
        let tlvs = match (self.command, self.replacement) {
            (_, Some(Replacement { tlvs, .. })) => tlvs,
            (Command::CancelSm, _) => {
                Address::read(&mut cursor).map(|_| Tlvs(cursor.rest())).ok()?
            }
            _ => Tlvs(cursor.rest()),
        };
        let fields = &self.after_id[..self.after_id.len() - tlvs.0.len()];
        let has_payload = tlvs.get(Tag::MessagePayload).is_some_and(|text| !text.is_empty());
        (!has_payload).then(|| Operation { after_id: fields, ..*self }.with_id(id))
    }

    /// Rewrites the body of an SMSC's query_sm_resp for the client: `id` replaces the SMSC's
    /// message_id, and TLVs are dropped.
    pub fn relayed_query_response(id: &[u8], body: &[u8]) -> Option<Vec<u8>> {
        let mut cursor = Cursor::new(body);
        cursor.string().ok()?;
        let date = cursor.loose_string();
        Some([id, b"\0", date, b"\0", &cursor.rest()[..cursor.rest().len().min(2)]].concat())
    }

    /// The command_status with which a query_sm, cancel_sm or replace_sm fails.
    pub fn failure(command: Command) -> Status {
        match command {
            Command::QuerySm => Status::EsmeRqueryfail,
            Command::CancelSm => Status::EsmeRcancelfail,
            _ => Status::EsmeRreplacefail,
        }
    }

    /// The body of a query_sm_resp, with no network error. `ended` is the final date.
    pub fn query_response(id: &[u8], state: MessageState, ended: Option<Time>) -> Vec<u8> {
        let date = ended.map(|time| time.timestamp().strftime("%y%m%d%H%M%S000+").to_string());
        let mut body = Vec::new();
        put_string(&mut body, id);
        put_string(&mut body, date.unwrap_or_default().as_bytes());
        body.extend_from_slice(&[state.into(), 0]);
        body
    }
}

impl Replacement<'_> {
    /// The body of `original` with the replacement made. An empty schedule or validity keeps the
    /// original's value.
    pub fn apply(&self, original: &Sm) -> Vec<u8> {
        let payload = self.tlvs.get(Tag::MessagePayload);
        let payload = payload.or(original.is_data_sm.then_some(self.short_message));
        let mut tlvs = Vec::new();
        let kept = original.tlvs.filter(|&(tag, _)| Tag::from(tag) != Tag::MessagePayload);
        kept.for_each(|(tag, value)| tlv::put(&mut tlvs, tag, value));
        if let Some(payload) = payload {
            tlv::put(&mut tlvs, Tag::MessagePayload, payload);
        }
        Sm {
            schedule: if self.schedule.is_empty() { original.schedule } else { self.schedule },
            validity: if self.validity.is_empty() { original.validity } else { self.validity },
            registered_delivery: self.registered_delivery,
            default_message: self.default_message,
            short_message: self.short_message,
            tlvs: Tlvs(&tlvs),
            ..*original
        }
        .to_vec()
    }
}

//! A message, parsed and normalised once.

use std::sync::Arc;

use bytes::Bytes;
use smallvec::SmallVec;

use crate::ids::{ConnectorId, Id, UserId};
use crate::smpp::{Command, Country, Sm, Status};
use crate::storage::{Envelope, Kind, TextCounts};
use crate::throttle::Subject;

/// It does not change once it is in the backlog, so whatever works on it can share it: a bind that
/// has it in flight, a sync that it waits for. What does change is in the queue, which keeps only a
/// few bytes for a message that waits long.
#[derive(Clone)]
pub struct Message {
    /// 0 until it is accepted.
    pub id: Id,
    pub envelope: Envelope,
    pub content: Content,
    pub user: UserId,
    /// The connector that it came in at.
    pub connector: ConnectorId,
    /// The incoming keys that its text was counted under, if it passed at once. Otherwise they are
    /// worked out again when it has been sent.
    pub text_counts: Option<TextCounts>,
}

/// The body of a PDU, with what has been read from it.
pub struct Content {
    parsed: Parsed,
    /// The destination, as policies compare it.
    phone: SmallVec<[u8; 16]>,
    /// The destination's ISO code, or zeros.
    country: [u8; 2],
}

self_cell::self_cell!(
    struct Parsed {
        owner: Bytes,
        #[covariant]
        dependent: Sm,
    }
);

impl Content {
    /// `country` is the DEFAULT_COUNTRY of the connector that the PDU came in at.
    #[inline]
    pub fn parse(
        command: Command,
        body: Bytes,
        country: Option<Country>,
    ) -> Result<Content, Status> {
        let parsed = Parsed::try_new(body, |body| Sm::parse(command, body))?;
        let phone = parsed.borrow_dependent().destination.international(country);
        let country = Country::of(&phone).map_or([0; 2], Country::code);
        let phone = SmallVec::from_slice(&phone);
        Ok(Content { parsed, phone, country })
    }

    /// For a receipt, whose destination is no phone.
    pub fn without_phone(command: Command, body: Bytes) -> Result<Content, Status> {
        let parsed = Parsed::try_new(body, |body| Sm::parse(command, body))?;
        Ok(Content { parsed, phone: SmallVec::new(), country: [0; 2] })
    }

    pub fn sm(&self) -> &Sm<'_> {
        self.parsed.borrow_dependent()
    }

    /// The same message with a body that differs in anything but its destination.
    pub fn with_body(&self, body: Bytes) -> Result<Content, Status> {
        let is_data_sm = self.parsed.borrow_dependent().is_data_sm;
        let command = if is_data_sm { Command::DataSm } else { Command::SubmitSm };
        let parsed = Parsed::try_new(body, |body| Sm::parse(command, body))?;
        Ok(Content { parsed, phone: self.phone.clone(), country: self.country })
    }
}

impl Clone for Content {
    fn clone(&self) -> Content {
        self.with_body(self.parsed.borrow_owner().clone())
            .expect("this body has been parsed before")
    }
}

impl Message {
    pub fn new(
        envelope: Envelope,
        content: Content,
        user: UserId,
        connector: ConnectorId,
    ) -> Message {
        Message { id: 0, envelope, content, user, connector, text_counts: None }
    }

    /// A submit_sm of the first user, at the first connector.
    #[cfg(test)]
    pub fn for_test(body: Vec<u8>) -> Message {
        let envelope = Envelope::new(Kind::Submission, Default::default(), crate::time::Time::ZERO);
        let content = Content::parse(Command::SubmitSm, body.into(), None).unwrap();
        Message::new(envelope, content, UserId(0), ConnectorId(0))
    }

    /// For a new message, which nothing shares yet.
    pub fn edit(message: &mut Arc<Message>) -> &mut Message {
        Arc::get_mut(message).expect("the message is not in the backlog")
    }

    pub fn sm(&self) -> &Sm<'_> {
        self.content.sm()
    }

    /// The destination, as policies compare it.
    pub fn phone(&self) -> &[u8] {
        &self.content.phone
    }

    pub fn country(&self) -> [u8; 2] {
        self.content.country
    }

    /// The id that the client knows.
    pub fn public_id(&self) -> Id {
        self.envelope.alias.unwrap_or(self.id)
    }

    pub fn is_submission(&self) -> bool {
        self.envelope.kind == Kind::Submission
    }

    /// Whether the incoming policies have yet to let it go.
    pub fn is_held_incoming(&self) -> bool {
        self.envelope.held_by.is_some()
    }

    /// The message as policies see it, if it leaves by `out_connector`.
    #[inline]
    pub fn subject<'a>(&'a self, out_connector: &'a str) -> Subject<'a> {
        let origin = &*self.envelope.origin;
        Subject {
            system_type: &origin.system_type,
            remote: origin.remote,
            connector: &origin.connector,
            out_connector,
            phone: Some(self.phone()),
            ..Subject::new(self.sm(), origin.user_name())
        }
    }

    /// The message as the incoming policies see it.
    pub fn incoming_subject(&self) -> Subject<'_> {
        self.subject(&self.envelope.route)
    }
}

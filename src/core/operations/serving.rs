//! Finds the message that a query_sm, cancel_sm or replace_sm is about, if it is the user's own. The
//! request is then served here, or passed to the SMSC.

use std::sync::Arc;

use super::departures::Departures;
use super::relays::Relays;
use super::replacing::Target;
use crate::core::binds::{Inbound, Links, Relay};
use crate::core::commit::{Body, Commit};
use crate::core::io::Unread;
use crate::core::messages::{Backlog, Failure, Message};
use crate::core::receipts::SmscIds;
use crate::core::routing::Router;
use crate::history::{Departure, SentTo};
use crate::ids::{Id, UserName};
use crate::smpp::{Command, Dialect, MessageState, OK, Operation, Status};
use crate::time::Time;

pub struct Operations<'a> {
    pub now: Time,
    pub router: &'a Router,
    pub links: &'a Links,
    pub backlog: &'a mut Backlog,
    pub departures: &'a mut Departures,
    pub relays: &'a mut Relays,
    pub smsc_ids: &'a mut SmscIds,
    pub commit: &'a mut Commit,
}

/// Why a request is not carried out.
enum Stop {
    Refused(Status),
    Unread,
}

impl From<Status> for Stop {
    fn from(status: Status) -> Stop {
        Stop::Refused(status)
    }
}

impl From<Unread> for Stop {
    fn from(Unread: Unread) -> Stop {
        Stop::Unread
    }
}

impl Operations<'_> {
    /// Serves a request. For a replace_sm, returns the message whose new text is to be judged.
    pub fn serve(&mut self, request: &Inbound) -> Result<Option<Target>, Unread> {
        let target = match self.carry_out(request) {
            Err(Stop::Unread) => return Err(Unread),
            Err(Stop::Refused(status)) => {
                self.commit.refuse(request.from.link, request.header, status);
                None
            }
            Ok(target) => target,
        };
        self.departures.forget();
        Ok(target)
    }

    fn carry_out(&mut self, request: &Inbound) -> Result<Option<Target>, Stop> {
        let operation = &Operation::parse(request.header.command, &request.body)?;
        let (from, failure) = (&request.from, Operation::failure(operation.command));
        if from.client.is_none() || !self.commit.is_well() {
            return Err(failure.into());
        }
        // Without an id, a cancel_sm goes by addresses, and would hit other users' messages upstream.
        let connector = &self.router.connectors[from.connector];
        let id = connector
            .id_base()
            .parse(operation.id)
            .filter(|&id| id > 0)
            .ok_or(Status::EsmeRinvmsgid)?;

        // Another user's message gets the same answer as a message that does not exist.
        let to = operation.destination.international(connector.country());
        let is_meant = |owner: &str, phone: &[u8]| {
            UserName::parse(&from.origin.user).matches(UserName::parse(owner))
                && (operation.destination.digits.is_empty() || *to == *phone)
        };
        let mut waiting = self.backlog.submissions_known_as(id).ok_or(Unread)?;
        let copies = waiting.len();
        waiting.retain(|message| is_meant(&message.envelope.origin.user, message.phone()));
        let is_query = operation.command == Command::QuerySm;
        if is_query && !waiting.is_empty() {
            return Ok(self.answer_query(request, operation, MessageState::Enroute, None));
        }

        let mut departures = self.departures.of(id, copies)?.to_vec();
        departures.retain(|departure| is_meant(&departure.user, &departure.phone));
        let mut sent =
            departures.iter().filter_map(|it| Some((&it.phone, it.outcome.as_ref().ok()?)));
        match (&waiting[..], sent.next_back(), departures.last()) {
            ([_, ..], None, _) => Ok(self.change_waiting(request, operation, &waiting)?),
            // One request cannot change the several copies of a submit_multi that have been sent.
            ([], Some((phone, sent_to)), _)
                if is_query || sent.all(|(other, _)| other == phone) =>
            {
                self.pass_on(request, operation, id, phone, sent_to)
            }
            ([], None, Some(&Departure { outcome: Err(state), time, .. })) if is_query => {
                Ok(self.answer_query(request, operation, state.into(), Some(time)))
            }
            ([], _, None) => Err(Status::EsmeRinvmsgid.into()),
            _ => Err(failure.into()),
        }
    }

    fn answer_query(
        &mut self,
        request: &Inbound,
        query: &Operation,
        state: MessageState,
        ended: Option<Time>,
    ) -> Option<Target> {
        let body = Operation::query_response(query.id, state, ended);
        self.commit.answer(request.from.link, request.header, OK, Body::Raw(body));
        None
    }

    fn change_waiting(
        &mut self,
        request: &Inbound,
        operation: &Operation,
        copies: &[Arc<Message>],
    ) -> Result<Option<Target>, Status> {
        match (&operation.replacement, copies) {
            _ if copies.iter().any(|copy| self.backlog.is_with_peer(copy.id)) => {
                Err(Operation::failure(operation.command))
            }
            (Some(_), [message]) => Ok(Some(Target::Waiting(message.clone()))),
            (Some(_), _) => Err(Status::EsmeRreplacefail),
            (None, _) => {
                copies.iter().for_each(|copy| self.backlog.fail(copy, Failure::Cancelled));
                let later = request.from.try_later(&self.router.connectors);
                self.commit.promise(request.from.link, request.header, Body::None, later);
                Ok(None)
            }
        }
    }

    fn pass_on(
        &mut self,
        request: &Inbound,
        operation: &Operation,
        id: Id,
        phone: &[u8],
        sent_to: &SentTo,
    ) -> Result<Option<Target>, Stop> {
        let (connectors, smsc_id) = (&self.router.connectors, &sent_to.smsc_id);
        let failure = Operation::failure(operation.command);
        let is_bound = |&id: &_| self.links.senders(id).next().is_some();
        let via = connectors.senders_for(&sent_to.label).find(is_bound).ok_or(failure)?;
        // The SMSC would take the request to be about the message that has the id now.
        if smsc_id.is_empty()
            || self.smsc_ids.is_reused(connectors[via].labels(), smsc_id, id, self.now)?
        {
            return Err(failure.into());
        }

        let relay = Relay {
            from: request.from.clone(),
            request: request.header,
            id,
            asked_id: operation.id.into(),
            phone: phone.into(),
            sent_to: sent_to.clone(),
            body: match connectors[via].dialect() {
                Dialect::Old => operation.with_id_and_no_tlvs(smsc_id).ok_or(failure)?,
                _ => operation.with_id(smsc_id),
            },
            made: self.now,
            epoch: 0,
        };
        if operation.replacement.is_some() {
            return Ok(Some(Target::Sent(via, relay.into())));
        }
        self.relays.push(via, relay);
        Ok(None)
    }
}

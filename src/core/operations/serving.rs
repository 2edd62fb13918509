//! query_sm, cancel_sm and replace_sm: finds the user's own message, and serves the request from
//! the spool or has it passed to the SMSC.

use super::relays::{Relay, Relays};
use super::replacing::Target;
use crate::core::binds::links::Links;
use crate::core::commit::epochs::{Body, Commit};
use crate::core::connectors::table::Connectors;
use crate::core::messages::backlog::Backlog;
use crate::core::messages::tries::Failure;
use crate::core::receipts::smsc_ids::ReceiptIds;
use crate::core::submit::inbox::Request;
use crate::core::users::table::Users;
use crate::ids::{UserId, UserName};
use crate::smpp::{Address, Command, Dialect, MessageState, OK, Operation, Status};
use crate::storage::{End, Record, Trace, Traces};
use crate::time::{Moment, Time};

pub struct Operations<'a> {
    pub now: Time,
    pub clock: &'a Moment,
    pub users: &'a Users,
    pub links: &'a Links,
    pub connectors: &'a Connectors,
    pub traces: &'a Traces,
    pub receipt_ids: &'a mut ReceiptIds,
    pub backlog: &'a mut Backlog,
    pub relays: &'a mut Relays,
    pub commit: &'a mut Commit,
}

impl Operations<'_> {
    /// Serves a request. For a replace_sm, returns the message whose new text is to be judged.
    pub fn serve(&mut self, request: &Request) -> Option<Target> {
        let operation = Operation::parse(request.header.command, &request.body);
        let served = operation.and_then(|operation| self.operate(request, &operation));
        served
            .map_err(|status| self.commit.refuse(request.from.link, request.header, status))
            .ok()?
    }

    fn operate(
        &mut self,
        request: &Request,
        operation: &Operation,
    ) -> Result<Option<Target>, Status> {
        let failure = Operation::failure(operation.command);
        let &(_, user) =
            request.from.client.as_ref().filter(|_| self.commit.is_well()).ok_or(failure)?;
        // Without an id, a cancel_sm goes by addresses, and would hit other users' messages upstream.
        let id = self.connectors[request.from.connector].id_base().parse(operation.id);
        let id = id.filter(|&id| id > 0).ok_or(Status::EsmeRinvmsgid)?;
        // Another user's message gets the same answer as one that does not exist.
        let asker = UserName::parse(self.users.stored(user));
        let country = self.connectors.country(&request.from.connector_name);
        let is_meant = |owner: &str, to: Address| {
            asker.matches(UserName::parse(owner))
                && (operation.destination.digits.is_empty()
                    || operation.destination.international(country) == to.international(country))
        };
        let mut records = self.backlog.submissions_known_as(id);
        records.retain(|record| {
            is_meant(record.message().envelope.user, record.message().sm.destination)
        });
        let mut traces = self.commit.check(self.traces.find(id, self.now)).ok_or(failure)?;
        traces.retain(|(trace, _)| is_meant(&trace.user, Address::guess(&trace.destination)));

        let is_query = operation.command == Command::QuerySm;
        let mut sent = traces.iter().filter(|(trace, _)| matches!(trace.end, End::Sent { .. }));
        match (&records[..], sent.next_back(), traces.last()) {
            ([_, ..], ..) if is_query => {
                self.answer_query(request, operation, MessageState::Enroute, None)
            }
            ([_, ..], None, _) => return self.change_spooled(request, operation, &records),
            // One request cannot reach the several copies of a submit_multi that have gone their ways.
            ([], Some((trace, _)), _)
                if is_query || sent.all(|(other, _)| other.destination == trace.destination) =>
            {
                return self.pass_on(request, operation, user, trace);
            }
            ([], None, Some(&(Trace { end: End::Failed(state), .. }, at))) if is_query => {
                self.answer_query(
                    request,
                    operation,
                    state.into(),
                    Some(self.clock.wall - self.now.since(at)),
                );
            }
            ([], _, None) => return Err(Status::EsmeRinvmsgid),
            _ => return Err(failure),
        }
        Ok(None)
    }

    fn answer_query(
        &mut self,
        request: &Request,
        operation: &Operation,
        state: MessageState,
        ended: Option<Time>,
    ) {
        let body = Operation::query_response(operation.id, state, ended);
        self.commit.answer(request.from.link, request.header, OK, Body::Raw(body));
    }

    fn change_spooled(
        &mut self,
        request: &Request,
        operation: &Operation,
        records: &[Record],
    ) -> Result<Option<Target>, Status> {
        // The SMSC has it, and has not told us its id yet.
        let is_in_flight = |record: &Record| self.backlog.is_with_peer(record.id);
        match (&operation.replacement, records) {
            _ if records.iter().any(is_in_flight) => Err(Operation::failure(operation.command)),
            (Some(_), [record]) => Ok(Some(Target::Spooled(record.id))),
            (Some(_), _) => Err(Status::EsmeRreplacefail),
            (None, _) => {
                for record in records {
                    self.backlog.fail(record, Failure::Cancelled);
                }
                self.commit.promise(
                    request.from.link,
                    request.header,
                    Body::None,
                    request.from.try_later(self.connectors),
                );
                Ok(None)
            }
        }
    }

    fn pass_on(
        &mut self,
        request: &Request,
        operation: &Operation,
        user: UserId,
        trace: &Trace,
    ) -> Result<Option<Target>, Status> {
        let failure = Operation::failure(operation.command);
        let End::Sent { label, smsc_id } = &trace.end else { return Err(failure) };
        let is_bound = |&id: &_| self.links.senders(id).next().is_some();
        let via = self.connectors.senders_for(label).find(is_bound).ok_or(failure)?;
        // The SMSC would take the request to be about the message that has the id now.
        let is_reused =
            self.receipt_ids.is_reused(self.connectors[via].labels(), smsc_id, trace.id, self.now);
        if smsc_id.is_empty() || self.commit.check(is_reused) != Some(false) {
            return Err(failure);
        }
        let body = match self.connectors[via].dialect() {
            Dialect::Old => operation.with_id_and_no_tlvs(smsc_id).ok_or(failure)?,
            _ => operation.with_id(smsc_id),
        };
        let relay = Relay {
            epoch: 0,
            link: request.from.link,
            request: request.header,
            id: trace.id,
            smsc_id: smsc_id.clone(),
            asked_id: operation.id.into(),
            body,
            made: self.now,
            replaced: None,
        };
        if operation.replacement.is_some() {
            return Ok(Some(Target::Sent {
                via,
                relay: Box::new(Relay { replaced: Some(trace.clone()), ..relay }),
            }));
        }
        self.relays.push(via, user, relay);
        Ok(None)
    }
}

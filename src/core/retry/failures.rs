//! Tells of what has become of messages: the log, a client that still waits, a failure receipt.

use crate::config::Config;
use crate::core::binds::links::Links;
use crate::core::commit::epochs::{Body, Commit};
use crate::core::commit::journal::Journal;
use crate::core::commit::ledger::Ledger;
use crate::core::connectors::table::Connectors;
use crate::core::limits::policies::Policies;
use crate::core::messages::backlog::{Backlog, News, Waiter};
use crate::core::messages::tries::Failure;
use crate::core::receipts::deliveries::Deliveries;
use crate::core::users::table::Users;
use crate::ids::{Id, UserId};
use crate::queue::Place;
use crate::smpp::receipt::Outcome;
use crate::smpp::{OK, Status};
use crate::storage::{End, Envelope, Kind, Message, Trace, Traces};
use crate::time::{Moment, Time};

pub struct Endings<'a> {
    pub now: Time,
    pub clock: &'a Moment,
    pub config: &'a Config,
    pub users: &'a Users,
    pub links: &'a Links,
    pub policies: &'a mut Policies,
    pub connectors: &'a mut Connectors,
    pub backlog: &'a mut Backlog,
    pub traces: &'a mut Traces,
    pub commit: &'a mut Commit,
    pub journal: &'a mut Journal,
    pub ledger: &'a mut Ledger,
}

impl Endings<'_> {
    pub fn run(&mut self) {
        for news in self.backlog.poll_news() {
            match news {
                News::Accepted(id, waiter) => self.accepted(id, &waiter),
                News::Failed { record, place, user, failure, waiter } => {
                    let message = record.message();
                    let at = match place {
                        Place::Connector(id) => id,
                        _ => self.connectors.id(message.envelope.connector),
                    };
                    self.journal.failed(at, message, failure);
                    let via =
                        matches!(place, Place::Connector(_)).then(|| &**self.connectors[at].name());
                    self.ledger.failed(message, via, failure, waiter.is_some());
                    if let Some(Waiter { link, request, charges }) = waiter {
                        self.policies.refund(charges);
                        self.commit.refuse(link, request, failure.status());
                    } else if message.envelope.kind == Kind::Submission {
                        self.failed(message, user, failure);
                    }
                }
            }
        }
    }

    fn accepted(&mut self, id: Id, &Waiter { link, request, .. }: &Waiter) {
        let connector = self.links.get(link).and_then(|bind| bind.connector());
        let body =
            Body::Id(id, connector.map(|it| self.connectors[it].id_base()).unwrap_or_default());
        if id <= self.backlog.queue().durable() {
            self.commit.answer(link, request, OK, body);
        } else {
            self.commit.promise(link, request, body, Status::EsmeRmsgqful);
        }
    }

    fn failed(&mut self, message: &Message, user: UserId, failure: Failure) {
        let (id, Message { envelope, sm, .. }) = (message.public_id(), message);
        let phone = sm.destination.international(self.connectors.country(envelope.connector));
        self.traces.add(
            &Trace::of(message, &phone, End::Failed(failure.state().into())),
            message.id,
            self.now,
        );
        if !sm.wants_failure_receipt() {
            return;
        }
        let outcome = Outcome {
            id: &id.to_string(),
            state: failure.state(),
            error: failure.error().map_or(0, u32::from),
            submitted: Time(envelope.accepted),
            done: self.clock.wall,
            with_tlvs: !envelope.old_peer,
        };
        let receipt = Envelope {
            kind: Kind::Receipt,
            connector: envelope.connector,
            link: envelope.link,
            alias: Some(id),
            ..Envelope::default()
        };
        step!(self => Deliveries { config, users, links, backlog }).add(
            receipt,
            &outcome.body(sm),
            user,
        );
    }
}

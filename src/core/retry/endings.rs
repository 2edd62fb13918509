//! Passes on the ends of messages: to the history, to a client that still waits, or as a receipt.

use crate::core::binds::Links;
use crate::core::commit::{Body, Commit};
use crate::core::deliveries::Deliveries;
use crate::core::limits::Policies;
use crate::core::messages::{Backlog, Ending, Failure, Message, Waiter};
use crate::core::routing::Router;
use crate::ids::Id;
use crate::queue::Place;
use crate::smpp::receipt::Outcome;
use crate::smpp::{OK, Status};
use crate::storage::{Envelope, Kind, Origin};
use crate::time::{Moment, Time};

pub struct Endings<'a> {
    pub now: Time,
    pub clock: &'a Moment,
    pub links: &'a Links,
    pub router: &'a mut Router,
    pub policies: &'a mut Policies,
    pub backlog: &'a mut Backlog,
    pub commit: &'a mut Commit,
}

impl Endings<'_> {
    pub fn run(&mut self) {
        for ending in self.backlog.poll_endings() {
            match ending {
                Ending::Accepted(id, waiter) => self.accepted(id, &waiter),
                Ending::Failed { message, place, failure, policy, waiter } => {
                    let via = if let Place::Connector(id) = place {
                        Some(self.router.via(id))
                    } else {
                        None
                    };
                    let is_refused = waiter.is_some() || failure == Failure::Unsaved;
                    self.commit.events.failed(
                        &message,
                        via,
                        failure,
                        policy.as_deref().unwrap_or(""),
                        is_refused,
                    );
                    if let Some(waiter) = waiter {
                        self.refuse(waiter, failure);
                    } else if !is_refused
                        && message.is_submission()
                        && message.sm().wants_failure_receipt()
                    {
                        self.send_failure_receipt(&message, failure);
                    }
                }
            }
        }
    }

    fn accepted(&mut self, id: Id, &Waiter { link, request, .. }: &Waiter) {
        let base =
            self.links.remote(link).map(|from| self.router.connectors[from.connector].id_base());
        let body = Body::Id(id, base.unwrap_or_default());
        if id <= self.backlog.queue.durable() {
            self.commit.answer(link, request, OK, body);
        } else {
            self.commit.promise(link, request, body, Status::EsmeRmsgqful);
        }
    }

    fn refuse(&mut self, Waiter { link, request, charges }: Waiter, failure: Failure) {
        // The counts of an unsaved message have been given back with the rest of its epoch.
        if failure != Failure::Unsaved {
            self.policies.refund(charges);
        }
        self.commit.refuse(link, request, failure.status());
    }

    fn send_failure_receipt(&mut self, message: &Message, failure: Failure) {
        let (id, origin) = (message.public_id(), &message.envelope.origin);
        let outcome = Outcome {
            id: &id.to_string(),
            state: failure.state(),
            error: failure.error().map_or(0, u32::from),
            submitted: message.envelope.accepted,
            done: self.clock.wall,
            with_tlvs: !origin.old_peer,
        };
        let (user, connector) = (origin.user.clone(), origin.connector.clone());
        let origin = Origin { user, connector, link: origin.link, ..Origin::default() };
        let envelope =
            Envelope { alias: Some(id), ..Envelope::new(Kind::Receipt, origin.into(), self.now) };

        let Endings { now, router, links, backlog, commit, .. } = self;
        let mut deliveries =
            Deliveries { now: *now, router, links, backlog, events: &mut commit.events };
        deliveries.add(envelope, outcome.body(message.sm()).into(), message.user);
    }
}

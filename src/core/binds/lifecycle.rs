//! Binds come, answer, fall silent and go. This ends the tries that were on them accordingly.

use std::sync::Arc;
use std::time::Duration;

use super::links::{Limits, Links, Parting, Request};
use super::remote::Sender;
use crate::config::Config;
use crate::core::commit::epochs::Commit;
use crate::core::commit::journal::Journal;
use crate::core::commit::ledger::Ledger;
use crate::core::connectors::table::Connectors;
use crate::core::io::{Link, Peer};
use crate::core::limits::policies::Policies;
use crate::core::messages::backlog::Backlog;
use crate::core::operations::relaying;
use crate::core::receipts::smsc_ids::ReceiptIds;
use crate::core::retry::outcome::{Ending, Outcome, Sent};
use crate::core::routing::failover::Routing;
use crate::core::submit::inbox::Inbox;
use crate::core::users::table::Users;
use crate::ids::{ConnectorId, LinkId};
use crate::queue::{Place, Wait};
use crate::smpp::{Command, OK, Pdu, Sequence, Status};
use crate::storage::Traces;
use crate::throttle::Secret;
use crate::time::Time;

/// How long a bind that we end may take over its last answers.
pub const DRAIN: Duration = Duration::from_secs(5);
/// Those of a link to another node.
const NODE_LIMITS: Limits = Limits { window: 1024, timeout: Duration::from_secs(5) };

pub struct Binds<'a> {
    pub now: Time,
    pub config: &'a Config,
    pub secret: &'a Secret,
    pub links: &'a mut Links,
    pub inbox: &'a mut Inbox,
    pub users: &'a mut Users,
    pub policies: &'a mut Policies,
    pub connectors: &'a mut Connectors,
    pub backlog: &'a mut Backlog,
    pub traces: &'a mut Traces,
    pub receipt_ids: &'a mut ReceiptIds,
    pub commit: &'a mut Commit,
    pub journal: &'a mut Journal,
    pub ledger: &'a mut Ledger,
}

pub fn limits(connectors: &Connectors, id: ConnectorId) -> Limits {
    let settings = connectors[id].settings();
    settings.map_or(NODE_LIMITS, |it| Limits {
        window: it.window as usize,
        timeout: it.response_timeout,
    })
}

impl Binds<'_> {
    fn routing(&mut self) -> Routing<'_> {
        step!(self => Routing { config, policies, users, connectors, backlog, journal })
    }

    pub fn up(&mut self, link: Link) {
        let (id, connector) = (link.id, self.connectors.id(&link.connector));
        let mut sender =
            Sender { link: id, connector, connector_name: link.connector.clone(), client: None };
        let mut receives_for = Vec::new();
        if let Peer::Client(client) = &link.peer {
            let user = self.users.of_section(&client.database, &client.user);
            sender.client = Some((client.clone(), user));
            if client.role.receives() {
                receives_for = vec![user, self.users.id(&client.user)];
            }
        }
        let is_smsc = sender.client.is_none();
        self.links.open(link, Some(sender), &receives_for, limits(self.connectors, connector));
        if is_smsc {
            let is_bound = self.links.senders(connector).next().is_some();
            self.routing().change_health(connector, |health| {
                health.set_trouble(None);
                health.set_bound(is_bound);
            });
        }
        self.dismiss_if_barred(id);
        self.schedule(id);
    }

    /// Opens the link to another node, unless it is open.
    pub fn meet(&mut self, node: u16) {
        let id = LinkId::of_node(node);
        if self.links.get(id).is_none() {
            // An answer to a request of an earlier run may still turn up, so the numbers go by the time.
            let sequence = Arc::new(Sequence::after(self.now.0 as u32));
            self.links.open(
                Link { id, connector: "".into(), peer: Peer::Node, sequence },
                None,
                &[],
                NODE_LIMITS,
            );
            self.schedule(id);
        }
    }

    pub fn trouble(&mut self, connector: &str, cause: String) {
        let id = self.connectors.id(connector);
        self.routing().change_health(id, |health| health.set_trouble(Some(cause)));
    }

    pub fn dismiss_if_barred(&mut self, id: LinkId) {
        let Some(from) = self
            .links
            .get(id)
            .filter(|bind| bind.parting().is_none())
            .and_then(|bind| bind.sender())
        else {
            return;
        };
        if let Some((client, user)) = &from.client
            && !self.users.may_stay_bound(*user, client, &from.connector_name)
        {
            let text =
                format_args!("Unbinding {}: the user is removed, disabled or barred", client.user);
            self.journal.report(id, &client.user, text);
            self.retire(id, Parting::Dismissed);
        }
    }

    /// The places whose messages can leave on a link.
    fn places(&self, id: LinkId) -> Vec<Place> {
        let Some(bind) = self.links.get(id) else { return Vec::new() };
        match (bind.peer(), bind.connector()) {
            (Peer::Smsc(_), Some(connector)) => vec![Place::Connector(connector)],
            (Peer::Client(_), _) => bind
                .receives_for()
                .iter()
                .map(|&user| Place::User(user))
                .chain([Place::Link(id)])
                .collect(),
            _ => {
                let places = self.backlog.queue().depths().map(|(place, ..)| place);
                places.filter(|place| matches!(place, Place::User(_) | Place::Node(_))).collect()
            }
        }
    }

    /// Notes that a link may have room.
    pub fn schedule(&mut self, id: LinkId) {
        for place in self.places(id) {
            self.backlog.queue_mut().schedule(place);
        }
    }

    /// Sends no more requests on a link.
    pub fn retire(&mut self, id: LinkId, parting: Parting) {
        let Some(bind) = self.links.get(id) else { return };
        let smsc = bind.connector().filter(|_| matches!(bind.peer(), Peer::Smsc(_)));
        let deadline = self.now + if parting == Parting::ByPeer { bind.timeout() } else { DRAIN };
        self.links.retire(id, parting, deadline);
        for place in self.places(id) {
            self.backlog.queue_mut().wake(place, Wait::Bind(id));
        }
        self.backlog.queue_mut().evacuate(Place::Link(id), |_| true, Place::User);
        self.schedule(id);
        if let Some(connector) = smsc {
            let is_bound = self.links.senders(connector).next().is_some();
            self.routing().change_health(connector, |health| health.set_bound(is_bound));
        }
        if parting == Parting::ByPeer {
            self.recall(id, false);
        }
    }

    /// Forgets a link that is lost, or with `by_us`, that we have stopped waiting for.
    pub fn down(&mut self, id: LinkId, by_us: bool) {
        if by_us {
            self.recall(id, true);
        }
        self.retire(id, Parting::ByPeer);
        if let Some(connector) = self.links.get(id).and_then(|bind| bind.connector()) {
            self.inbox.forget(id, connector);
        }
        self.links.close(id);
    }

    /// Ends the tries that will get no answer.
    fn recall(&mut self, id: LinkId, by_us: bool) {
        self.recall_unsent(id);
        let is_futile =
            self.links.get(id).is_some_and(|bind| bind.parting() == Some(Parting::Futile));
        let is_last_alone = self.links.get(id).is_some_and(|bind| bind.is_taken(self.now));
        let flights = self.links.recall_sent(id);
        let others = flights.len().saturating_sub(1);
        for (older, flight) in flights.into_iter().enumerate() {
            let ending = match (by_us, is_futile) {
                (true, true) => Ending::TimedOut,
                (true, false) => Ending::Abandoned,
                (false, _) if is_last_alone && older == others => {
                    Ending::Lost { older: 0, others: 0 }
                }
                (false, _) => Ending::Lost { older, others },
            };
            self.end(id, flight.request, flight.sent, ending);
        }
    }

    pub fn recall_unsent(&mut self, id: LinkId) {
        for flight in self.links.recall_unsent(id) {
            self.end(id, flight.request, flight.sent, Ending::Unsent);
        }
    }

    pub fn response(&mut self, id: LinkId, pdu: Pdu) {
        let Some((flight, is_late)) = self.links.answered(id, pdu.header) else { return };
        let status = match (pdu.header.command, pdu.header.status) {
            (Command::GenericNack, OK) => Status::EsmeRunknownerr,
            (_, status) => status,
        };
        let is_unknown =
            pdu.header.command == Command::GenericNack || status == Status::EsmeRinvcmdid;
        let is_resent =
            flight.command == Command::DataSm && is_unknown && self.do_without_data_sm(id);
        let ending = if is_resent { Ending::Abandoned } else { Ending::Answered(status, pdu.body) };
        // A late success still counts: it saves a repeat, and has the id for the receipt.
        if !is_late || status == OK {
            self.end(id, flight.request, flight.sent, ending);
        }
    }

    /// Has a client get deliver_sm from now on. Returns whether the link is a client's.
    fn do_without_data_sm(&mut self, id: LinkId) -> bool {
        let from = self.links.get(id).and_then(|bind| bind.sender());
        let Some((client, user)) = from.and_then(|from| from.client.clone()) else { return false };
        if self.links.do_without_data_sm(user) {
            let text = format_args!(
                "User {} cannot read data_sm, and gets deliver_sm instead",
                client.user
            );
            self.journal.report(id, &client.user, text);
        }
        true
    }

    /// Ends the tries that have gone unanswered for their link's RESPONSETIMEOUT.
    pub fn time_out(&mut self) {
        for id in self.links.find_all(|bind| bind.in_flight() > 0 || bind.parting().is_some()) {
            while let Some((request, sent)) = self.links.poll_timed_out(id, self.now) {
                self.end(id, request, sent, Ending::TimedOut);
            }
            self.rebind_if_futile(id);
            self.links.touch(id);
            self.schedule(id);
        }
    }

    pub fn rebind_if_futile(&mut self, id: LinkId) {
        if let Some(from) =
            self.links.get(id).and_then(|bind| bind.sender()).filter(|_| self.links.is_futile(id))
        {
            let name = &from.connector_name;
            let text = format_args!(
                "Connector {name} binds again: this bind gets only 0x04, or no answers"
            );
            self.journal.report(id, name, text);
            self.retire(id, Parting::Futile);
        }
    }

    fn end(&mut self, link: LinkId, request: Request, at: Time, ending: Ending) {
        match (request, ending) {
            (Request::Message(record, met), _) => {
                let bind = self.links.get(link);
                let via = bind.and_then(|bind| bind.connector());
                let is_late = bind.is_some_and(|bind| at + bind.timeout() <= self.now);
                let mut outcome = step!(self => Outcome {
                    config, secret, links, users, policies, connectors, backlog, traces, receipt_ids, commit, journal, ledger
                });
                outcome.settle(Sent { record, met, link, via, at, is_late }, ending);
            }
            (Request::Relay(relay), Ending::Answered(status, body)) => {
                relaying::answer(&relay, status, body, self.now, self.traces, self.commit);
            }
            (Request::Relay(relay), _) => relaying::refuse(&relay, self.commit),
        }
    }
}

//! The binds as the core sees them: who is on each, what is in flight on it, and what it sends.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::remote::Sender;
use crate::core::connectors::table::Connectors;
use crate::core::io::{Link, Outbound, Output, Peer};
use crate::core::messages::attempt::Met;
use crate::core::operations::relays::Relay;
use crate::ids::{ConnectorId, LinkId, UserId};
use crate::smpp::{Command, Dialect, Header, Status};
use crate::storage::Record;
use crate::time::Time;

/// How many windows of requests that timed out are remembered, in case they are answered after all.
const OVERDUE_WINDOWS: usize = 5;
/// How long a message that is sent alone has its link to itself, and waits for one that is idle.
/// An SMSC that closes the link over it has done so by then.
const ALONE_FOR: Duration = Duration::from_secs(2);
/// A bind is made again after so many answers in a row that are 0x04, or so many time-outs.
const FUTILE_TRIES: u32 = 3;

#[derive(Clone, Copy)]
pub struct Limits {
    pub window: usize,
    pub timeout: Duration,
}

/// A request of ours that has no answer yet.
pub struct Flight {
    sequence: u32,
    pub command: Command,
    pub sent: Time,
    /// The last digits of its destination.
    recipient: u32,
    pub request: Request,
}

#[derive(Clone)]
pub enum Request {
    Message(Record, Met),
    Relay(Box<Relay>),
}

/// Who ends a link, and why.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Parting {
    ByPeer,
    /// It gets nothing more accepted.
    Dismissed,
    /// So that it is made again.
    Futile,
}

pub struct Bind {
    link: Link,
    /// None for a link to another node.
    sender: Option<Arc<Sender>>,
    /// The users that it receives for: its own, and the bare name.
    receives_for: SmallVec<[UserId; 2]>,
    limits: Limits,
    /// Oldest first.
    flights: VecDeque<Flight>,
    overdue: VecDeque<Flight>,
    /// The sequence number of a request that is to be alone in flight.
    alone: Option<u32>,
    futile_tries: u32,
    /// The peer's requests that we have yet to answer.
    owed: u32,
    answers: Outbound,
    /// The PDUs of the last `unsent` flights, which leave once the stores have recorded them.
    requests: Vec<u8>,
    unsent: usize,
    /// With when to stop waiting for it.
    leaving: Option<(Parting, Time)>,
    is_touched: bool,
}

impl Bind {
    pub fn peer(&self) -> &Peer {
        &self.link.peer
    }

    pub fn sender(&self) -> Option<&Arc<Sender>> {
        self.sender.as_ref()
    }

    pub fn connector(&self) -> Option<ConnectorId> {
        self.sender.as_ref().map(|sender| sender.connector)
    }

    pub fn receives_for(&self) -> &[UserId] {
        &self.receives_for
    }

    pub fn timeout(&self) -> Duration {
        self.limits.timeout
    }

    pub fn parting(&self) -> Option<Parting> {
        self.leaving.map(|(parting, _)| parting)
    }

    pub fn in_flight(&self) -> usize {
        self.flights.len()
    }

    /// How many of its requests have left after `time`.
    pub fn sent_since(&self, time: Time) -> usize {
        self.flights.len() - self.flights.partition_point(|flight| flight.sent <= time)
    }

    /// Whether a message would be alone on it. One that is long unanswered is no company.
    pub fn is_idle(&self, now: Time) -> bool {
        self.sent_since(now - ALONE_FOR) == 0
    }

    /// Whether its last request went alone, and still has it to itself.
    pub fn is_taken(&self, now: Time) -> bool {
        self.flights.back().is_some_and(|last| Some(last.sequence) == self.alone)
            && !self.is_idle(now)
    }

    pub fn room(&self, now: Time) -> usize {
        if self.leaving.is_some() || self.is_taken(now) {
            return 0;
        }
        self.limits.window.saturating_sub(self.flights.len())
    }

    pub fn oldest_request(&self) -> Option<Time> {
        self.flights.front().map(|flight| flight.sent)
    }

    pub fn has_overdue(&self) -> bool {
        !self.overdue.is_empty()
    }

    /// Whether one of those is recent, or to a number with these last digits.
    pub fn has_likely_overdue(&self, recipient: u32, now: Time) -> bool {
        let is_recent = |flight: &Flight| flight.sent + 3 * self.limits.timeout > now;
        self.overdue.iter().any(|flight| is_recent(flight) || flight.recipient == recipient)
    }

    /// Whether a message to a number with these last digits is in flight.
    pub fn is_sending_to(&self, recipient: u32) -> bool {
        self.flights.iter().any(|flight| flight.recipient == recipient)
    }
}

#[derive(Default)]
pub struct Links {
    binds: HashMap<LinkId, Bind>,
    /// In the order in which they take turns.
    of_connector: BTreeMap<ConnectorId, Vec<LinkId>>,
    /// The binds that can take a deliver_sm.
    receivers: BTreeMap<UserId, Vec<LinkId>>,
    /// The links that have something to send, or may be done.
    touched: Vec<LinkId>,
    /// Retired links that are waited for no longer.
    done: Vec<LinkId>,
    closed: Vec<LinkId>,
    have_receivers_changed: bool,
    /// The users whose clients have turned out not to know data_sm.
    without_data_sm: BTreeSet<UserId>,
}

impl Links {
    pub fn open(
        &mut self,
        link: Link,
        sender: Option<Sender>,
        receives_for: &[UserId],
        limits: Limits,
    ) {
        let id = link.id;
        if let Some(sender) = &sender {
            self.of_connector.entry(sender.connector).or_default().push(id);
        }
        for &user in receives_for {
            self.receivers.entry(user).or_default().push(id);
            self.have_receivers_changed = true;
        }
        let bind = Bind {
            link,
            sender: sender.map(Arc::new),
            receives_for: receives_for.into(),
            limits,
            flights: VecDeque::new(),
            overdue: VecDeque::new(),
            alone: None,
            futile_tries: 0,
            owed: 0,
            answers: Outbound::default(),
            requests: Vec::new(),
            unsent: 0,
            leaving: None,
            is_touched: false,
        };
        self.binds.insert(id, bind);
    }

    pub fn get(&self, id: LinkId) -> Option<&Bind> {
        self.binds.get(&id)
    }

    /// The links that `is_meant` picks, in the order of their ids.
    pub fn find_all(&self, is_meant: impl Fn(&Bind) -> bool) -> Vec<LinkId> {
        let found = self.binds.iter().filter(|(_, bind)| is_meant(bind));
        let mut ids: Vec<LinkId> = found.map(|(&id, _)| id).collect();
        ids.sort_unstable();
        ids
    }

    pub fn of_connector(&self, connector: ConnectorId) -> impl Iterator<Item = (LinkId, &Bind)> {
        let ids = self.of_connector.get(&connector).into_iter().flatten();
        ids.filter_map(|&id| Some((id, self.get(id)?)))
    }

    /// The connector's binds that can take a submit_sm.
    pub fn senders(&self, connector: ConnectorId) -> impl Iterator<Item = (LinkId, &Bind)> {
        self.of_connector(connector).filter(|(_, bind)| {
            bind.leaving.is_none() && matches!(bind.peer(), Peer::Smsc(role) if role.transmits())
        })
    }

    /// Lets equal binds take turns.
    pub fn rotate(&mut self, connector: ConnectorId) {
        if let Some(ids) = self.of_connector.get_mut(&connector).filter(|ids| ids.len() > 1) {
            ids.rotate_left(1);
        }
    }

    pub fn receivers(&self, user: UserId) -> &[LinkId] {
        self.receivers.get(&user).map_or(&[], Vec::as_slice)
    }

    /// The users that have a receiving bind.
    pub fn receiving_users(&self) -> impl Iterator<Item = UserId> {
        self.receivers.keys().copied()
    }

    /// Whether those may have changed since the last call.
    pub fn poll_receivers_changed(&mut self) -> bool {
        std::mem::take(&mut self.have_receivers_changed)
    }

    /// What the peer on a link can take.
    pub fn dialect(&self, from: &Sender, connectors: &Connectors) -> Dialect {
        match &from.client {
            Some((client, _)) if client.is_old => Dialect::Old,
            Some((_, user)) if self.without_data_sm.contains(user) => Dialect::NoDataSm,
            Some(_) => Dialect::Full,
            None => connectors[from.connector].dialect(),
        }
    }

    /// Returns whether that is news.
    pub fn do_without_data_sm(&mut self, user: UserId) -> bool {
        self.without_data_sm.insert(user)
    }

    pub fn set_limits(&mut self, limits: impl Fn(ConnectorId) -> Limits) {
        for bind in self.binds.values_mut() {
            bind.limits = bind.connector().map_or(bind.limits, &limits);
        }
    }

    /// Notes that the peer has made so many requests.
    pub fn owe(&mut self, id: LinkId, answers: usize) {
        self.binds.entry(id).and_modify(|bind| bind.owed += answers as u32);
    }

    pub fn answer(&mut self, id: LinkId, header: Header, body: impl FnOnce(&mut Vec<u8>)) {
        let Some(bind) = self.touch(id) else { return };
        header.write_with(&mut bind.answers.pdus, body);
        bind.answers.answers += 1;
        bind.owed = bind.owed.saturating_sub(1);
    }

    /// Adds a request to what the link sends at the end of the cycle.
    pub fn send(
        &mut self,
        id: LinkId,
        (command, body): (Command, &[u8]),
        recipient: u32,
        request: Request,
        now: Time,
    ) {
        let Some(bind) = self.touch(id) else { return };
        let sequence = bind.link.sequence.next();
        if bind.requests.is_empty() {
            bind.requests.reserve(bind.room(now).min(64) * (body.len() + 16).min(256));
        }
        Header::request(command, sequence).write(&mut bind.requests, body);
        bind.flights.push_back(Flight { sequence, command, sent: now, recipient, request });
        bind.unsent += 1;
    }

    /// Has nothing follow the last request for a while.
    pub fn keep_alone(&mut self, id: LinkId) {
        if let Some(bind) = self.binds.get_mut(&id) {
            bind.alone = bind.flights.back().map(|flight| flight.sequence);
        }
    }

    /// The request that a response is to, and whether it had timed out.
    pub fn answered(&mut self, id: LinkId, response: Header) -> Option<(Flight, bool)> {
        let bind = self.binds.get_mut(&id)?;
        let is_it = |flight: &Flight| match (response.command, response.sequence) {
            // A peer that does not know the command may not have read its number.
            (Command::GenericNack, 0) => flight.command == Command::DataSm,
            (_, sequence) => flight.sequence == sequence,
        };
        let sent = bind.flights.len() - bind.unsent;
        let (flight, is_late) = match bind.flights.iter().take(sent).position(is_it) {
            Some(index) => (bind.flights.remove(index)?, false),
            None => (bind.overdue.remove(bind.overdue.iter().position(is_it)?)?, true),
        };
        let is_unbound = response.status == Status::EsmeRinvbndsts;
        bind.futile_tries = if is_unbound { bind.futile_tries + 1 } else { 0 };
        if bind.leaving.is_some() {
            self.touch(id);
        }
        Some((flight, is_late))
    }

    /// A request that has gone unanswered for the link's RESPONSETIMEOUT, and when it was sent.
    pub fn poll_timed_out(&mut self, id: LinkId, now: Time) -> Option<(Request, Time)> {
        let bind = self.binds.get_mut(&id)?;
        let flight =
            bind.flights.pop_front_if(|flight| flight.sent + bind.limits.timeout <= now)?;
        bind.futile_tries += 1;
        let timed_out = (flight.request.clone(), flight.sent);
        if let Request::Message(..) = flight.request {
            bind.overdue.push_back(flight);
            let most = bind.limits.window * OVERDUE_WINDOWS;
            bind.overdue.drain(..bind.overdue.len().saturating_sub(most));
        }
        Some(timed_out)
    }

    /// Whether it is a bind at an SMSC that gets only 0x04, or only time-outs.
    pub fn is_futile(&self, id: LinkId) -> bool {
        self.get(id).is_some_and(|bind| {
            bind.futile_tries >= FUTILE_TRIES
                && bind.leaving.is_none()
                && matches!(bind.peer(), Peer::Smsc(_))
        })
    }

    /// Takes back the requests that have not left.
    pub fn recall_unsent(&mut self, id: LinkId) -> VecDeque<Flight> {
        let Some(bind) = self.binds.get_mut(&id) else { return VecDeque::new() };
        bind.requests.clear();
        bind.flights.split_off(bind.flights.len() - std::mem::take(&mut bind.unsent))
    }

    /// Takes back the requests that will get no answer. `recall_unsent` comes first.
    pub fn recall_sent(&mut self, id: LinkId) -> VecDeque<Flight> {
        self.binds.get_mut(&id).map(|bind| std::mem::take(&mut bind.flights)).unwrap_or_default()
    }

    /// Sends no more requests on a link, and waits no longer than `deadline` for it.
    pub fn retire(&mut self, id: LinkId, parting: Parting, deadline: Time) {
        let Some(bind) = self.touch(id) else { return };
        bind.leaving = Some(match bind.leaving {
            Some((earlier, time)) if parting == Parting::ByPeer => (earlier, time.min(deadline)),
            Some((_, time)) => (parting, time.min(deadline)),
            None => (parting, deadline),
        });
        for user in bind.receives_for.clone() {
            let receivers = self.receivers.entry(user).or_default();
            receivers.retain(|&receiver| receiver != id);
            if receivers.is_empty() {
                self.receivers.remove(&user);
            }
            self.have_receivers_changed = true;
        }
    }

    /// Forgets a link that is retired, and has it closed.
    pub fn close(&mut self, id: LinkId) {
        let Some(bind) = self.binds.remove(&id) else { return };
        if let Some(ids) = bind.connector().and_then(|key| self.of_connector.get_mut(&key)) {
            ids.retain(|&other| other != id);
        }
        self.closed.push(id);
    }

    /// Has the link looked at by the next `flush`.
    pub fn touch(&mut self, id: LinkId) -> Option<&mut Bind> {
        let bind = self.binds.get_mut(&id)?;
        if !std::mem::replace(&mut bind.is_touched, true) {
            self.touched.push(id);
        }
        Some(bind)
    }

    pub fn touched(&self) -> &[LinkId] {
        &self.touched
    }

    /// Hands over each link's PDUs in one piece.
    pub fn flush(&mut self, now: Time, outputs: &mut VecDeque<Output>) {
        outputs.extend(self.closed.drain(..).map(Output::Close));
        for id in self.touched.drain(..) {
            let Some(bind) = self.binds.get_mut(&id) else { continue };
            let mut outbound = std::mem::take(&mut bind.answers);
            let requests = std::mem::take(&mut bind.requests);
            if outbound.pdus.is_empty() {
                outbound.pdus = requests;
            } else {
                outbound.pdus.extend(requests);
            }
            bind.is_touched = false;
            bind.unsent = 0;
            if !outbound.pdus.is_empty() {
                outputs.push_back(Output::Send(id, outbound));
            }
            let is_idle = bind.owed == 0 && bind.flights.is_empty();
            if bind.leaving.is_some_and(|(_, deadline)| is_idle || deadline <= now) {
                self.done.push(id);
            }
        }
    }

    pub fn flush_answers(&mut self, outputs: &mut VecDeque<Output>) {
        for id in &self.touched {
            if let Some(bind) = self.binds.get_mut(id).filter(|bind| bind.answers.answers > 0) {
                outputs.push_back(Output::Send(*id, std::mem::take(&mut bind.answers)));
            }
        }
    }

    pub fn has_done(&self) -> bool {
        !self.done.is_empty()
    }

    pub fn poll_done(&mut self) -> Vec<LinkId> {
        std::mem::take(&mut self.done)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::smpp::Sm;
    use crate::smpp::{OK, Role};
    use crate::storage::Envelope;

    const LINK: LinkId = LinkId(7);
    const NOW: Time = Time(100_000_000);
    const TIMEOUT: Duration = Duration::from_secs(30);

    /// A bind at an SMSC, with a window of 5 and so many messages sent.
    fn links(sent: u64) -> Links {
        let (mut links, peer) = (Links::default(), Peer::Smsc(Role::Transceiver));
        let link = Link { id: LINK, connector: "out".into(), peer, sequence: Arc::default() };
        links.open(link, None, &[], Limits { window: 5, timeout: TIMEOUT });
        for id in 0..sent {
            let mut bytes = Vec::new();
            Envelope::default().write(&mut bytes, &Sm::default().to_vec());
            let request =
                Request::Message(Record::parse(id, bytes.into()).unwrap(), Met::default());
            links.send(LINK, (Command::SubmitSm, b""), 0, request, NOW);
        }
        links.flush(NOW, &mut VecDeque::new());
        links
    }

    fn answer(links: &mut Links, sequence: u32, status: Status) -> Option<bool> {
        let response = Header::request(Command::SubmitSm, sequence).answer(status);
        links.answered(LINK, response).map(|(_, is_late)| is_late)
    }

    #[test]
    fn a_request_is_answered_once_even_after_its_time_out() {
        let mut links = links(1);
        assert!(links.poll_timed_out(LINK, NOW).is_none());
        assert!(links.poll_timed_out(LINK, NOW + TIMEOUT).is_some());
        assert_eq!([1, 1].map(|sequence| answer(&mut links, sequence, OK)), [Some(true), None]);
    }

    #[test]
    fn a_bind_is_futile_after_three_answers_in_a_row_that_deny_it() {
        let (mut links, unbound) = (links(5), Status::EsmeRinvbndsts);
        let futile =
            [(1, unbound), (2, OK), (3, unbound), (4, unbound), (5, unbound)].map(|(n, status)| {
                answer(&mut links, n, status);
                links.is_futile(LINK)
            });
        assert_eq!(futile, [false, false, false, false, true]);
    }

    #[test]
    fn a_message_that_goes_alone_has_the_link_for_a_while() {
        let mut links = links(1);
        links.keep_alone(LINK);
        assert_eq!([NOW, NOW + ALONE_FOR].map(|now| links.get(LINK).unwrap().room(now)), [0, 4]);
    }

    #[test]
    fn a_retired_link_is_done_when_its_last_request_is_answered() {
        let mut links = links(1);
        links.retire(LINK, Parting::Dismissed, NOW + TIMEOUT);
        links.flush(NOW, &mut VecDeque::new());
        assert!(!links.has_done());
        answer(&mut links, 1, OK);
        links.flush(NOW, &mut VecDeque::new());
        assert_eq!(links.poll_done(), [LINK]);
    }
}

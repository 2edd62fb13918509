//! The binds as the core sees them: who is on each, what is in flight on it, and what it sends.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::inbox::Inbox;
use super::remote::Remote;
use super::request::{EndedTry, Request, TryEnd};
use crate::core::connectors::Connectors;
use crate::core::io::{Link, Outbound, Output, Peer};
use crate::ids::{ConnectorId, Id, LinkId, UserId};
use crate::smpp::{Command, Dialect, Header, Status};
use crate::time::Time;

/// How many windows of requests that timed out are remembered, in case they are answered after all.
const OVERDUE_WINDOWS: usize = 5;
/// How long a message that is sent alone has its link to itself, and waits for one that is idle.
/// An SMSC that closes the link over it has done so by then.
const ALONE_FOR: Duration = Duration::from_secs(2);
/// A bind is made again after so many answers in a row that are 0x04, or so many time-outs.
const MOST_UNANSWERED: u32 = 3;

#[derive(Clone, Copy)]
pub struct Limits {
    pub window: usize,
    pub timeout: Duration,
}

/// A request of ours that has no answer yet.
#[derive(Clone)]
pub struct InFlight {
    sequence: u32,
    pub command: Command,
    sent: Time,
    /// The last digits of its destination.
    recipient: u32,
    request: Request,
}

/// Who ends a link, and why.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CloseReason {
    ByPeer,
    /// No more messages are accepted on it.
    ByUs,
    /// By us, so that the connector binds again.
    Unresponsive,
}

pub struct Bind {
    link: Link,
    /// None for a link to another node.
    remote: Option<Arc<Remote>>,
    /// The users that it receives for: its own, and the same name without a database.
    receives_for: SmallVec<[UserId; 2]>,
    limits: Limits,
    /// Oldest first.
    in_flight: VecDeque<InFlight>,
    /// The messages that have timed out.
    overdue: VecDeque<InFlight>,
    /// The sequence number of a request that is to be alone in flight.
    alone: Option<u32>,
    unanswered_in_a_row: u32,
    /// The peer's requests that we have yet to answer.
    owed: u32,
    answers: Outbound,
    /// The PDUs of the last `unsent` requests in flight. They leave when the cycle has been written.
    requests: Vec<u8>,
    unsent: usize,
    /// Set once it is retired, with the time when we stop waiting for it.
    leaving: Option<(CloseReason, Time)>,
    is_touched: bool,
}

impl Bind {
    pub fn peer(&self) -> &Peer {
        &self.link.peer
    }

    pub fn remote(&self) -> Option<&Arc<Remote>> {
        self.remote.as_ref()
    }

    pub fn connector(&self) -> Option<ConnectorId> {
        self.remote.as_ref().map(|remote| remote.connector)
    }

    pub fn receives_for(&self) -> &[UserId] {
        &self.receives_for
    }

    pub fn timeout(&self) -> Duration {
        self.limits.timeout
    }

    pub fn close_reason(&self) -> Option<CloseReason> {
        self.leaving.map(|(close_reason, _)| close_reason)
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.len()
    }

    /// How many of its requests have left after `time`.
    pub fn sent_since(&self, time: Time) -> usize {
        self.in_flight.len() - self.in_flight.partition_point(|request| request.sent <= time)
    }

    /// Whether a message would be alone on it. A request that is long unanswered does not count.
    pub fn is_idle(&self, now: Time) -> bool {
        self.sent_since(now - ALONE_FOR) == 0
    }

    /// Whether its last request was sent alone, and nothing may follow it yet.
    pub fn is_reserved(&self, now: Time) -> bool {
        self.in_flight.back().is_some_and(|last| Some(last.sequence) == self.alone)
            && !self.is_idle(now)
    }

    pub fn room(&self, now: Time) -> usize {
        if self.leaving.is_some() || self.is_reserved(now) {
            return 0;
        }
        self.limits.window.saturating_sub(self.in_flight.len())
    }

    pub fn oldest_request(&self) -> Option<Time> {
        self.in_flight.front().map(|request| request.sent)
    }

    pub fn has_overdue(&self) -> bool {
        !self.overdue.is_empty()
    }

    /// Whether a message that has timed out is recent, or to a number with these last digits.
    pub fn has_likely_overdue(&self, recipient: u32, now: Time) -> bool {
        let is_recent = |request: &InFlight| request.sent + 3 * self.limits.timeout > now;
        self.overdue.iter().any(|request| is_recent(request) || request.recipient == recipient)
    }

    /// Whether a message to a number with these last digits is in flight.
    pub fn is_sending_to(&self, recipient: u32) -> bool {
        self.in_flight.iter().any(|request| request.recipient == recipient)
    }
}

#[derive(Default)]
pub struct Links {
    pub inbox: Inbox,
    /// The tries that have ended, for `retry` to act on.
    pub ended: Vec<(Request, EndedTry)>,
    binds: HashMap<LinkId, Bind>,
    /// In the order in which they take turns.
    of_connector: BTreeMap<ConnectorId, Vec<LinkId>>,
    /// The binds that can take a deliver_sm.
    receivers: BTreeMap<UserId, Vec<LinkId>>,
    /// The links that have something to send, or may be done.
    touched: Vec<LinkId>,
    /// The retired links that we have stopped waiting for.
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
        remote: Option<Remote>,
        receives_for: &[UserId],
        limits: Limits,
    ) {
        let id = link.id;
        if let Some(remote) = &remote {
            self.of_connector.entry(remote.connector).or_default().push(id);
        }
        for &user in receives_for {
            self.receivers.entry(user).or_default().push(id);
            self.have_receivers_changed = true;
        }
        let bind = Bind {
            link,
            remote: remote.map(Arc::new),
            receives_for: receives_for.into(),
            limits,
            in_flight: VecDeque::new(),
            overdue: VecDeque::new(),
            alone: None,
            unanswered_in_a_row: 0,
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

    pub fn remote(&self, id: LinkId) -> Option<&Arc<Remote>> {
        self.get(id)?.remote()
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
    pub fn dialect(&self, from: &Remote, connectors: &Connectors) -> Dialect {
        match &from.client {
            Some(client) if client.is_old => Dialect::Old,
            Some(_) if self.without_data_sm.contains(&from.user) => Dialect::NoDataSm,
            Some(_) => Dialect::Full,
            None => connectors[from.connector].dialect(),
        }
    }

    /// Has a user get no more data_sm. Returns false if that was so already.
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
        bind.in_flight.push_back(InFlight { sequence, command, sent: now, recipient, request });
        bind.unsent += 1;
    }

    /// Has nothing follow the last request for a while.
    pub fn keep_alone(&mut self, id: LinkId) {
        if let Some(bind) = self.binds.get_mut(&id) {
            bind.alone = bind.in_flight.back().map(|request| request.sequence);
        }
    }

    /// The request that a response is to, and whether it had timed out.
    pub fn answered(&mut self, id: LinkId, response: Header) -> Option<(InFlight, bool)> {
        let bind = self.binds.get_mut(&id)?;
        let is_it = |request: &InFlight| match (response.command, response.sequence) {
            // A peer that does not know the command may not have read its number.
            (Command::GenericNack, 0) => request.command == Command::DataSm,
            (_, sequence) => request.sequence == sequence,
        };
        let sent = bind.in_flight.len() - bind.unsent;
        let (request, is_late) = match bind.in_flight.iter().take(sent).position(is_it) {
            Some(index) => (bind.in_flight.remove(index)?, false),
            None => (bind.overdue.remove(bind.overdue.iter().position(is_it)?)?, true),
        };
        let is_unbound = response.status == Status::EsmeRinvbndsts;
        bind.unanswered_in_a_row = if is_unbound { bind.unanswered_in_a_row + 1 } else { 0 };
        if bind.leaving.is_some() {
            self.touch(id);
        }
        Some((request, is_late))
    }

    /// Notes how a request has ended that has been taken off its link.
    pub fn end(
        &mut self,
        link: LinkId,
        InFlight { request, sent, .. }: InFlight,
        end: TryEnd,
        now: Time,
    ) {
        let bind = &self.binds[&link];
        let (via, is_late) = (bind.connector(), sent + bind.timeout() <= now);
        self.ended.push((request, EndedTry { link, via, sent, is_late, end }));
    }

    /// A request that has gone unanswered for the link's RESPONSETIMEOUT.
    pub fn poll_timed_out(&mut self, id: LinkId, now: Time) -> Option<InFlight> {
        let bind = self.binds.get_mut(&id)?;
        let oldest =
            bind.in_flight.pop_front_if(|oldest| oldest.sent + bind.limits.timeout <= now)?;
        bind.unanswered_in_a_row += 1;
        if let Request::Message(..) = oldest.request {
            bind.overdue.push_back(oldest.clone());
            let most = bind.limits.window * OVERDUE_WINDOWS;
            bind.overdue.drain(..bind.overdue.len().saturating_sub(most));
        }
        Some(oldest)
    }

    /// Whether it is a bind at an SMSC that gets only 0x04, or only time-outs.
    pub fn is_unresponsive(&self, id: LinkId) -> bool {
        self.get(id).is_some_and(|bind| {
            bind.unanswered_in_a_row >= MOST_UNANSWERED
                && bind.leaving.is_none()
                && matches!(bind.peer(), Peer::Smsc(_))
        })
    }

    /// Ends the requests that have not left yet.
    pub fn recall_unsent(&mut self, id: LinkId, now: Time) {
        let Some(bind) = self.binds.get_mut(&id) else { return };
        bind.requests.clear();
        let sent = bind.in_flight.len() - std::mem::take(&mut bind.unsent);
        for request in bind.in_flight.split_off(sent) {
            self.end(id, request, TryEnd::Unsent, now);
        }
    }

    /// As `recall_unsent`, for all links.
    pub fn recall_all_unsent(&mut self, now: Time) {
        for id in self.touched.clone() {
            self.recall_unsent(id, now);
        }
    }

    /// Takes all requests off a link. `recall_unsent` must come first.
    pub fn take_in_flight(&mut self, id: LinkId) -> VecDeque<InFlight> {
        self.binds.get_mut(&id).map(|bind| std::mem::take(&mut bind.in_flight)).unwrap_or_default()
    }

    /// Sends no more requests on a link, and waits no longer than `deadline` for it.
    pub fn retire(&mut self, id: LinkId, close_reason: CloseReason, deadline: Time) {
        let Some(bind) = self.touch(id) else { return };
        bind.leaving = Some(match bind.leaving {
            Some((earlier, time)) if close_reason == CloseReason::ByPeer => {
                (earlier, time.min(deadline))
            }
            Some((_, time)) => (close_reason, time.min(deadline)),
            None => (close_reason, deadline),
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
        if let Some(connector) = bind.connector() {
            self.of_connector.entry(connector).or_default().retain(|&other| other != id);
            self.inbox.forget(id, connector);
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

    /// The messages that have been sent, and whose answers are awaited.
    pub fn messages_in_flight(&self) -> impl Iterator<Item = Id> {
        let requests = self.binds.values().flat_map(|bind| &bind.in_flight);
        requests.filter_map(|it| {
            if let Request::Message(message, _) = &it.request { Some(message.id) } else { None }
        })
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
            let is_idle = bind.owed == 0 && bind.in_flight.is_empty();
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
    use crate::core::messages::{Message, SendRecord};
    use crate::smpp::{OK, Role, Sm};

    const LINK: LinkId = LinkId(7);
    const NOW: Time = Time(100_000_000);
    const TIMEOUT: Duration = Duration::from_secs(30);

    /// A bind at an SMSC, with a window of 5 and so many messages sent.
    fn links(sent: u64) -> Links {
        let (mut links, peer) = (Links::default(), Peer::Smsc(Role::Transceiver));
        let link = Link { id: LINK, connector: "out".into(), peer, sequence: Arc::default() };
        links.open(link, None, &[], Limits { window: 5, timeout: TIMEOUT });
        for _ in 0..sent {
            let message = Message::for_test(Sm::default().to_vec());
            let request = Request::Message(message.into(), SendRecord::default());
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
    fn a_bind_is_unresponsive_after_three_answers_in_a_row_that_deny_it() {
        let (mut links, unbound) = (links(5), Status::EsmeRinvbndsts);
        let unresponsive =
            [(1, unbound), (2, OK), (3, unbound), (4, unbound), (5, unbound)].map(|(n, status)| {
                answer(&mut links, n, status);
                links.is_unresponsive(LINK)
            });
        assert_eq!(unresponsive, [false, false, false, false, true]);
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
        links.retire(LINK, CloseReason::ByUs, NOW + TIMEOUT);
        links.flush(NOW, &mut VecDeque::new());
        assert!(!links.has_done());
        answer(&mut links, 1, OK);
        links.flush(NOW, &mut VecDeque::new());
        assert_eq!(links.poll_done(), [LINK]);
    }
}

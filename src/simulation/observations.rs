//! All that has crossed the wire, been logged or been counted, sorted by message. The promises are
//! checked against this, and never against the core's own state.

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use super::pdu::{Body, OK, Operation, Pdu, Serial, Sm};
use super::scenario::START;
use super::settings::{Settings, USERS, User};
use super::synced_log::StoredCount;
use super::timeline::{Entry, Timeline, Topic};
use crate::ids::LinkId;
use crate::storage::report::Sums;
use crate::time::Time;

#[derive(Clone, Copy, Debug)]
pub enum Party {
    Client { client: usize, user: &'static User },
    Smsc { smsc: usize, connector: usize },
}

pub struct Bind {
    pub node: usize,
    pub connector: String,
    pub party: Party,
    /// When the bind began to close.
    pub left: Time,
}

impl Bind {
    pub fn new(node: usize, connector: &str, party: Party) -> Bind {
        Bind { node, connector: connector.into(), party, left: Time::NEVER }
    }

    pub fn user(&self) -> Option<&'static User> {
        if let Party::Client { user, .. } = self.party { Some(user) } else { None }
    }

    pub fn smsc(&self) -> Option<usize> {
        if let Party::Smsc { smsc, .. } = self.party { Some(smsc) } else { None }
    }
}

#[derive(Clone)]
pub struct Answer {
    pub at: Time,
    pub status: u32,
    pub id: String,
}

/// What a peer has handed to emgd: a submission, one copy of a submit_multi, a reply, or a report.
/// A report is an SMSC's receipt or an SME acknowledgement.
pub struct Message {
    pub serial: Serial,
    pub sm: Sm,
    pub link: LinkId,
    pub came: Time,
    pub answer: Option<Answer>,
    pub tries: Vec<Try>,
}

/// A submit_sm or deliver_sm that emgd has written.
pub struct Try {
    pub sm: Sm,
    pub link: LinkId,
    pub at: Time,
    /// The try's place among all requests that the nodes have written, which orders tries with one
    /// time.
    pub position: usize,
    pub answer: Option<Answer>,
    /// When emgd read that answer, if it did.
    pub heard: Option<Time>,
}

/// A query_sm, cancel_sm or replace_sm.
pub struct Request {
    pub command: u32,
    pub operation: Operation,
    pub link: LinkId,
    pub came: Time,
    pub answer: Option<Answer>,
    /// When and on which link the request was passed to an SMSC, and with which id.
    pub passed_on: Option<(Time, LinkId, String)>,
}

/// A line of the log that says that a message has not got through.
pub struct Failure {
    pub at: Time,
    pub id: String,
    pub user: String,
    pub cause: String,
    /// Whether the message was on its way to an SMSC, and not to a client.
    pub is_submission: bool,
}

/// What a request and its response are about. The numbers are indices into `Observations`.
#[derive(Clone)]
pub enum Awaited {
    Messages(Range<usize>),
    Request(usize),
    Try { message: usize, index: usize },
    OwnReceipt(usize),
    PassedOn(usize),
}

#[derive(Default)]
pub struct Observations {
    pub binds: BTreeMap<LinkId, Bind>,
    pub messages: Vec<Message>,
    pub requests: Vec<Request>,
    /// The receipts that emgd has written itself.
    pub own_receipts: Vec<Try>,
    pub failures: Vec<Failure>,
    /// By the serial in an SMSC's answer, the indices of the message and of the try that it took.
    pub taken: BTreeMap<Serial, (usize, usize)>,
    /// By the same serial, when the SMSC took the message. It is there even if no answer was written.
    pub taken_at: HashMap<Serial, Time>,
    /// Each configuration, with when it came into force.
    pub settings: Vec<(Time, Settings)>,
    /// The indices of the scenario's overrides that a node has confirmed.
    pub overrides: Vec<usize>,
    /// What each node's report says at the end.
    pub reports: Vec<Sums>,
    /// The counts that each node has stored, which are filled in at the end too.
    pub stored_counts: Vec<Vec<StoredCount>>,
    /// Each start of a node, with its time.
    pub starts: Vec<(usize, Time)>,
    /// When the code in a message was confirmed, with the message's index.
    pub confirmations: Vec<(Time, usize)>,
    pub timeline: Timeline,
    by_serial: HashMap<Serial, Range<usize>>,
    asked_by_peers: HashMap<(LinkId, u32), Awaited>,
    asked_by_nodes: HashMap<(LinkId, u32), Awaited>,
    digest: DefaultHasher,
}

impl Message {
    pub fn is_acknowledged(&self) -> bool {
        self.answer.as_ref().is_some_and(|answer| answer.status == OK)
    }

    /// The id that its client was given.
    pub fn id(&self) -> Option<&str> {
        self.answer
            .as_ref()
            .map(|answer| answer.id.as_str())
            .filter(|id| self.is_acknowledged() && !id.is_empty())
    }
}

impl Try {
    pub fn status(&self) -> Option<u32> {
        self.answer.as_ref().map(|answer| answer.status)
    }

    pub fn is_taken(&self) -> bool {
        self.status() == Some(OK)
    }
}

/// Recording.
impl Observations {
    pub fn opened(&mut self, now: Time, link: LinkId, bind: Bind) {
        self.binds.insert(link, bind);
        self.timeline.add(now, Topic::None, Entry::Link(link, "is bound"));
    }

    pub fn leaving(&mut self, now: Time, link: LinkId) {
        self.binds.entry(link).and_modify(|bind| bind.left = bind.left.min(now));
    }

    pub fn closed(&mut self, now: Time, link: LinkId) {
        self.leaving(now, link);
        self.timeline.add(now, Topic::All, Entry::Link(link, "is closed"));
    }

    pub fn note(&mut self, now: Time, text: String) {
        self.timeline.add(now, Topic::All, Entry::Text(text));
    }

    /// Notes a line of the general log.
    pub fn noticed(&mut self, now: Time, node: usize, link: LinkId, text: &str) {
        if text.contains("binds again") {
            self.leaving(now, link);
        }
        let topic = if text.starts_with("ALARM") { Topic::All } else { Topic::None };
        self.timeline.add(now, topic, Entry::Text(format!("node {}: {text}", node + 1)));
    }

    pub fn logged(&mut self, now: Time, node: usize, lines: &[u8]) {
        lines.hash(&mut self.digest);
        for line in String::from_utf8_lossy(lines).lines() {
            let (_, event) = line.split_once("| ").unwrap();
            let field = |name: &str| match event.split_once(name)?.1 {
                quoted if quoted.starts_with('"') => quoted.split('"').nth(1).map(String::from),
                bare => bare.split(' ').next().map(String::from),
            };
            let Some(id) = field(" id=") else { continue };
            if let Some((user, cause)) = field(" user=").zip(field(" cause=")) {
                let is_submission = event.starts_with("failed");
                self.failures.push(Failure { at: now, id: id.clone(), user, cause, is_submission });
            }
            self.timeline.add(
                now,
                Topic::Id(id),
                Entry::Text(format!("node {} logs: {event}", node + 1)),
            );
        }
    }

    /// Notes a peer's answer as it is written, since it may never reach the node.
    pub fn peer_wrote(&mut self, now: Time, link: LinkId, pdu: &Pdu) {
        let Body::Answer(body) = &pdu.body else { return };
        let awaited = self.asked_by_nodes[&(link, pdu.sequence)].clone();
        if let (Some(serial), &Awaited::Try { message, index }) = (body.serial, &awaited) {
            self.taken.insert(serial, (message, index));
        }
        if let Some(attempt) = self.try_mut(&awaited) {
            attempt.answer = Some(Answer { at: now, status: pdu.status, id: body.id.clone() });
        }
    }

    pub fn node_read(&mut self, now: Time, link: LinkId, pdu: &Pdu) {
        let awaited = match &pdu.body {
            Body::Message(sm) => {
                self.add_messages(now, link, sm, std::slice::from_ref(&sm.destination))
            }
            Body::Multi(sm, destinations) => self.add_messages(now, link, sm, destinations),
            Body::Operation(operation) => {
                let (command, operation) = (pdu.command, operation.clone());
                self.requests.push(Request {
                    command,
                    operation,
                    link,
                    came: now,
                    answer: None,
                    passed_on: None,
                });
                Awaited::Request(self.requests.len() - 1)
            }
            Body::Answer(_) => self.asked_by_nodes[&(link, pdu.sequence)].clone(),
        };
        self.timeline.add(now, self.topic(&awaited), Entry::Read(link, pdu.clone()));
        if !matches!(pdu.body, Body::Answer(_)) {
            self.asked_by_peers.insert((link, pdu.sequence), awaited);
        } else if let Some(attempt) = self.try_mut(&awaited) {
            attempt.heard = Some(now);
        }
    }

    fn add_messages(
        &mut self,
        came: Time,
        link: LinkId,
        sm: &Sm,
        destinations: &[String],
    ) -> Awaited {
        let (serial, first) = (sm.serial.unwrap(), self.messages.len());
        for destination in destinations {
            let sm = Sm { destination: destination.clone(), ..sm.clone() };
            self.messages.push(Message { serial, sm, link, came, answer: None, tries: Vec::new() });
        }
        self.by_serial.insert(serial, first..self.messages.len());
        Awaited::Messages(first..self.messages.len())
    }

    /// Returns what the PDU is about.
    pub fn node_wrote(&mut self, now: Time, link: LinkId, pdu: &Pdu) -> Awaited {
        (now, link, pdu).hash(&mut self.digest);
        let awaited = match &pdu.body {
            Body::Message(sm) => self.add_try(Try {
                sm: sm.clone(),
                link,
                at: now,
                position: self.asked_by_nodes.len(),
                answer: None,
                heard: None,
            }),
            Body::Operation(operation) => {
                let is_it = |request: &Request| request.operation.serial == operation.serial;
                let index = self.requests.iter().position(is_it).unwrap();
                self.requests[index].passed_on = Some((now, link, operation.id.clone()));
                Awaited::PassedOn(index)
            }
            _ => {
                let awaited = self.asked_by_peers.remove(&(link, pdu.sequence));
                let awaited =
                    awaited.expect("emgd has answered a request twice, or one that was not made");
                self.add_answer(now, &awaited, pdu);
                awaited
            }
        };
        self.timeline.add(now, self.topic(&awaited), Entry::Wrote(link, pdu.clone()));
        if !matches!(pdu.body, Body::Answer(_)) {
            self.asked_by_nodes.insert((link, pdu.sequence), awaited.clone());
        }
        awaited
    }

    fn add_try(&mut self, attempt: Try) -> Awaited {
        let Some(serial) = attempt.sm.serial else {
            self.own_receipts.push(attempt);
            return Awaited::OwnReceipt(self.own_receipts.len() - 1);
        };
        let is_it = |&copy: &usize| self.messages[copy].sm.destination == attempt.sm.destination;
        let message =
            self.by_serial[&serial].clone().find(is_it).expect("emgd has changed a destination");
        self.messages[message].tries.push(attempt);
        Awaited::Try { message, index: self.messages[message].tries.len() - 1 }
    }

    fn add_answer(&mut self, at: Time, awaited: &Awaited, pdu: &Pdu) {
        let Body::Answer(body) = &pdu.body else { return };
        let answer = Answer { at, status: pdu.status, id: body.id.clone() };
        match awaited {
            Awaited::Request(index) => self.requests[*index].answer = Some(answer),
            Awaited::Messages(copies) => {
                for message in &mut self.messages[copies.clone()] {
                    let refused = body.refused.iter().find(|(to, _)| *to == message.sm.destination);
                    let status = refused.map_or(answer.status, |&(_, status)| status);
                    message.answer = Some(Answer { status, ..answer.clone() });
                }
            }
            _ => {}
        }
    }

    fn try_mut(&mut self, awaited: &Awaited) -> Option<&mut Try> {
        match *awaited {
            Awaited::Try { message, index } => Some(&mut self.messages[message].tries[index]),
            Awaited::OwnReceipt(index) => Some(&mut self.own_receipts[index]),
            _ => None,
        }
    }

    fn topic(&self, awaited: &Awaited) -> Topic {
        match *awaited {
            Awaited::Messages(Range { start: message, .. }) | Awaited::Try { message, .. } => {
                Topic::Serial(self.messages[message].serial)
            }
            Awaited::Request(index) | Awaited::PassedOn(index) => {
                Topic::Id(self.requests[index].operation.id.clone())
            }
            Awaited::OwnReceipt(index) => {
                Topic::Id(self.own_receipts[index].sm.reported("id:").unwrap().into())
            }
        }
    }
}

/// Looking up.
impl Observations {
    /// A hash of all that the nodes have written, to compare two runs by.
    pub fn digest(&self) -> u64 {
        self.digest.finish()
    }

    pub fn bind(&self, link: LinkId) -> &Bind {
        &self.binds[&link]
    }

    pub fn has_sent_on(&self, link: LinkId) -> bool {
        self.messages.iter().flat_map(|message| &message.tries).any(|it| it.link == link)
    }

    pub fn is_submission(&self, message: &Message) -> bool {
        self.bind(message.link).user().is_some()
    }

    /// The user who has submitted a message, or to whose number it is addressed.
    pub fn user(&self, message: &Message) -> &'static User {
        let addressee = || USERS.iter().find(|user| user.short_code == message.sm.destination);
        self.bind(message.link).user().or_else(addressee).unwrap()
    }

    /// The submission that an SMSC's report is about, and the try in which it was taken. None if
    /// the SMSC has yet to answer that.
    pub fn reported(&self, report: &Message) -> Option<(&Message, &Try)> {
        let &(message, index) = self.taken.get(&report.sm.about?)?;
        Some((&self.messages[message], &self.messages[message].tries[index]))
    }

    /// All messages to which an SMSC has given this id, oldest first.
    pub fn holders(&self, smsc: Option<usize>, id: &str) -> impl Iterator<Item = (&Message, &Try)> {
        let all = self.taken.values().map(|&(message, index)| {
            (&self.messages[message], &self.messages[message].tries[index])
        });
        all.filter(move |(_, it)| {
            it.answer.as_ref().unwrap().id == id && self.bind(it.link).smsc() == smsc
        })
    }

    /// The failures that are logged for a submission, or for any copy of its submit_multi.
    pub fn failures_of(&self, message: &Message) -> impl DoubleEndedIterator<Item = &Failure> {
        // An id that was never acknowledged can be given again after a power cut.
        self.failures
            .iter()
            .filter(|it| it.is_submission && Some(&*it.id) == message.id() && it.at >= message.came)
    }

    /// The message and the other copies of its submit_multi.
    pub fn copies(&self, message: &Message) -> &[Message] {
        &self.messages[self.by_serial[&message.serial].clone()]
    }

    pub fn requests_about(&self, message: &Message) -> impl Iterator<Item = &Request> {
        self.requests.iter().filter(|request| Some(&*request.operation.id) == message.id())
    }

    /// The parts of each long message, in the order in which they came.
    pub fn long_messages(&self) -> impl Iterator<Item = Vec<&Message>> {
        let mut wholes: BTreeMap<u16, Vec<&Message>> = BTreeMap::new();
        for message in &self.messages {
            if let Some(part) = message.sm.part {
                wholes.entry(part.reference).or_default().push(message);
            }
        }
        wholes.into_values()
    }

    /// The configurations that were in force at some time in `period`.
    pub fn settings_in(&self, period: Range<Time>) -> impl Iterator<Item = &Settings> {
        let first =
            self.settings.partition_point(|(since, _)| *since <= period.start.max(START)) - 1;
        self.settings[first..]
            .iter()
            .take_while(move |(since, _)| *since <= period.end)
            .map(|(_, it)| it)
    }
}

//! What has happened, for the operator: lines for the logs, and the counts that go with them.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Display;
use std::io::Write;
use std::panic::Location;
use std::time::Duration;

use prometheus::{Histogram, HistogramOpts};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::core::io::Notice;
use crate::core::messages::tries::Failure;
use crate::ids::{ConnectorId, Id, LinkId};
use crate::logfmt::LogLine;
use crate::smpp::receipt::{Receipt, state_word};
use crate::smpp::{Sm, Status, StatusName};
use crate::storage::{Kind, Message};
use crate::throttle::PolicyId;
use crate::time::Time;

const SAMPLE_SECONDS: u64 = 10;
/// How far back the charts and the most throttled keys go.
pub const TIMELINE: Duration = Duration::from_secs(3600);

/// Messages that an SMSC has taken, and verdicts that have delayed or rejected one.
#[derive(Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
pub struct Totals {
    pub passed: u64,
    pub delayed: u64,
    pub rejected: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
pub struct Traffic {
    pub received: u64,
    pub refused: u64,
    pub sent: u64,
    pub retried: u64,
    pub failed: u64,
    pub receipts: u64,
    pub unmatched: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Log {
    Connector(ConnectorId),
    Policy(PolicyId),
}

pub struct Journal {
    wall: Time,
    /// The start of the last line. A batch's lines share it, and it is slow to format.
    prefix: (Time, LinkId, Vec<u8>),
    shows_text: bool,
    lines: BTreeMap<Log, Vec<u8>>,
    notices: Vec<Notice>,
    /// By connector.
    traffic: Vec<Traffic>,
    totals: Totals,
    /// The totals at the start of each interval, by Unix time.
    timeline: VecDeque<(u64, Totals)>,
    sync_seconds: Histogram,
    delay_seconds: Histogram,
}

impl Default for Journal {
    fn default() -> Journal {
        let histogram = |name: &str, help: &str, buckets: &[f64]| {
            Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets.into()))
                .expect("the name and the buckets are sound")
        };
        Journal {
            wall: Time::ZERO,
            prefix: (Time::NEVER, LinkId::NONE, Vec::new()),
            shows_text: false,
            lines: BTreeMap::new(),
            notices: Vec::new(),
            traffic: Vec::new(),
            totals: Totals::default(),
            timeline: VecDeque::new(),
            sync_seconds: histogram(
                "sync_seconds",
                "Time for one sync of the spool.",
                &[0.0005, 0.001, 0.002, 0.005, 0.01, 0.05, 0.25, 1.0],
            ),
            delay_seconds: histogram(
                "delay_seconds",
                "Age of a held message when its policy let it go.",
                &[0.1, 1.0, 10.0, 60.0, 600.0, 3600.0, 86_400.0],
            ),
        }
    }
}

impl Journal {
    /// Sets the time of the lines that follow.
    pub fn set_time(&mut self, wall: Time) {
        self.wall = wall;
    }

    pub fn set_shows_text(&mut self, shows_text: bool) {
        self.shows_text = shows_text;
    }

    pub fn shows_text(&self) -> bool {
        self.shows_text
    }

    pub fn line(&mut self, log: Log, link: LinkId, write: impl FnOnce(&mut LogLine)) {
        let (time, last_link, prefix) = &mut self.prefix;
        if (*time, *last_link) != (self.wall, link) {
            (*time, *last_link) = (self.wall, link);
            prefix.clear();
            let _ = write!(prefix, "{time} |{link}| ");
        }
        let capacity = if matches!(log, Log::Connector(_)) { 16 << 10 } else { 0 };
        let lines = self.lines.entry(log).or_insert_with(|| Vec::with_capacity(capacity));
        lines.extend_from_slice(prefix);
        write(&mut LogLine(lines));
        lines.push(b'\n');
    }

    /// For the general log, unless the calling line of code has too often said so about `subject`.
    #[track_caller]
    pub fn report(&mut self, link: LinkId, subject: &str, text: impl Display) {
        let origin = Some((Location::caller(), subject.into()));
        self.notices.push(Notice { link, text: text.to_string(), origin });
    }

    /// For the general log, of an event that only the operator can repeat.
    pub fn announce(&mut self, text: impl Display) {
        self.notices.push(Notice { link: LinkId::NONE, text: text.to_string(), origin: None });
    }

    pub fn poll_lines(&mut self) -> BTreeMap<Log, Vec<u8>> {
        std::mem::take(&mut self.lines)
    }

    pub fn poll_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    pub fn traffic(&self, connector: ConnectorId) -> Traffic {
        self.traffic.get(connector.0 as usize).copied().unwrap_or_default()
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn timeline(&self) -> Vec<(u64, Totals)> {
        self.timeline.iter().copied().collect()
    }

    pub fn histograms(&self) -> Vec<Histogram> {
        vec![self.sync_seconds.clone(), self.delay_seconds.clone()]
    }

    /// Adds a point to the charts, if one is due.
    pub fn sample(&mut self) {
        let start = self.wall.0 / 1_000_000 / SAMPLE_SECONDS * SAMPLE_SECONDS;
        if self.timeline.back().is_none_or(|&(last, _)| last != start) {
            self.timeline.retain(|&(at, _)| at < start && at + TIMELINE.as_secs() >= start);
            self.timeline.push_back((start, self.totals));
        }
    }
}

/// The events of a message's way, each at a connector and on a link.
impl Journal {
    fn count(&mut self, at: ConnectorId) -> &mut Traffic {
        if self.traffic.len() <= at.0 as usize {
            self.traffic.resize(at.0 as usize + 1, Traffic::default());
        }
        &mut self.traffic[at.0 as usize]
    }

    pub fn synced(&mut self, took: Duration) {
        self.sync_seconds.observe(took.as_secs_f64());
    }

    pub fn released(&mut self, age: Duration) {
        self.delay_seconds.observe(age.as_secs_f64());
    }

    pub fn delayed(&mut self) {
        self.totals.delayed += 1;
    }

    pub fn rejected(&mut self) {
        self.totals.rejected += 1;
    }

    pub fn received(&mut self, at: ConnectorId, message: &Message) {
        self.count(at).received += 1;
        let (envelope, shows_text) = (&message.envelope, self.shows_text);
        let event = if envelope.kind == Kind::Submission { "received" } else { "mo-received" };
        self.line(Log::Connector(at), envelope.link, |line| {
            line.text(event).number("id", message.public_id()).field("user", envelope.user_name());
            line.message(&message.sm, shows_text);
        });
    }

    /// `user` is None for an SMSC's message.
    pub fn refused(
        &mut self,
        at: ConnectorId,
        link: LinkId,
        user: Option<&str>,
        sm: Option<&Sm>,
        status: Status,
        policy: Option<&str>,
    ) {
        self.count(at).refused += 1;
        let shows_text = self.shows_text;
        self.line(Log::Connector(at), link, |line| {
            match user {
                Some(user) => line.text("refused").field("user", user),
                None => line.text("mo-refused"),
            };
            line.field("status", StatusName(status).to_string());
            if let Some(sm) = sm {
                line.message(sm, shows_text);
            }
            if let Some(policy) = policy {
                line.field("policy", policy);
            }
        });
    }

    pub fn sent(&mut self, at: ConnectorId, link: LinkId, id: Id, smsc_id: &[u8], user: &str) {
        self.count(at).sent += 1;
        self.totals.passed += 1;
        self.line(Log::Connector(at), link, |line| {
            line.text("sent").number("id", id).field("smsc_id", smsc_id).field("user", user);
        });
    }

    /// Of a message that leaves in pieces, any but the last.
    pub fn sent_piece(&mut self, at: ConnectorId, link: LinkId, id: Id, smsc_id: &[u8]) {
        self.line(Log::Connector(at), link, |line| {
            line.text("piece-sent").number("id", id).field("smsc_id", smsc_id);
        });
    }

    pub fn delivered(&mut self, at: ConnectorId, link: LinkId, message: &Message) {
        self.count(at).sent += 1;
        let is_receipt = message.envelope.kind == Kind::Receipt;
        self.line(Log::Connector(at), link, |line| {
            line.text(if is_receipt { "receipt-delivered" } else { "mo-delivered" });
            line.number("id", message.public_id()).field("user", message.envelope.user_name());
            if let Some(receipt) = is_receipt.then(|| Receipt::of(&message.sm)).flatten() {
                line.field("state", receipt.state_word()).field("err", receipt.error());
            }
        });
    }

    pub fn retried(&mut self, at: ConnectorId, message: &Message, cause: &str) {
        self.count(at).retried += 1;
        self.line(Log::Connector(at), message.envelope.link, |line| {
            line.text("retry").number("id", message.public_id()).field("cause", cause);
        });
    }

    pub fn failed(&mut self, at: ConnectorId, message: &Message, failure: Failure) {
        self.count(at).failed += 1;
        let envelope = &message.envelope;
        self.line(Log::Connector(at), envelope.link, |line| {
            line.text(if envelope.kind == Kind::Submission { "failed" } else { "undelivered" });
            line.number("id", message.public_id()).field("user", envelope.user_name());
            line.field("state", state_word(failure.state())).field("cause", failure.words());
            if let Some(status) = failure.error() {
                line.field("status", StatusName(status).to_string());
            }
        });
    }

    pub fn receipt(
        &mut self,
        at: ConnectorId,
        link: LinkId,
        id: Id,
        receipt: &Receipt,
        user: &str,
    ) {
        self.count(at).receipts += 1;
        let smsc_id = receipt.tlv_id().or_else(|| receipt.text_id()).unwrap_or_default();
        self.line(Log::Connector(at), link, |line| {
            line.text("receipt").number("id", id).field("smsc_id", smsc_id);
            line.field("state", receipt.state_word())
                .field("err", receipt.error())
                .field("user", user);
        });
    }

    pub fn receipt_relayed(&mut self, at: ConnectorId, link: LinkId, smsc_id: &[u8]) {
        self.line(Log::Connector(at), link, |line| {
            line.text("receipt-relayed").field("smsc_id", smsc_id);
        });
    }

    pub fn receipt_unmatched(&mut self, at: ConnectorId, link: LinkId, smsc_id: &[u8]) {
        self.count(at).unmatched += 1;
        self.line(Log::Connector(at), link, |line| {
            line.text("receipt-unmatched").field("smsc_id", smsc_id);
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_is_a_line_with_its_time_and_link_and_a_count() {
        let (mut journal, at) = (Journal::default(), ConnectorId(3));
        journal.set_time(Time(1_500_000));
        journal.sent(at, LinkId(0xAB), 7, b"x y", "ann");
        journal.sent(at, LinkId(0xAC), 8, b"z", "bob");
        let lines = String::from_utf8(journal.poll_lines().remove(&Log::Connector(at)).unwrap());
        let expected = "1970-01-01 00:00:01.500000 |000000AB| sent id=7 smsc_id=\"x y\" user=ann\n\
                        1970-01-01 00:00:01.500000 |000000AC| sent id=8 smsc_id=z user=bob\n";
        assert_eq!(lines.unwrap(), expected);
        assert_eq!((journal.traffic(at).sent, journal.totals().passed), (2, 2));
    }
}

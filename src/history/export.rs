//! `emgd export`: a row for each message, made out of its events.
//!
//! Rows are read a page at a time, so an export of any size takes the same memory.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::reader::{MessageKey, Reader, text};
use crate::config::Money;
use crate::ids::{Id, UserName};
use crate::smpp::StatusName;
use crate::storage::history::Block;
use crate::storage::report::Day;
use crate::storage::{Event, EventKind, Refusal, ReportKey, Stored};
use crate::time::{Stamp, Time};

/// A page ends with the block that brings it to so many rows, or after so many blocks.
const PAGE_ROWS: usize = 2048;
const PAGE_BLOCKS: usize = 256;
/// Each page of refusals reads all of them, so those pages are longer.
const PAGE_REFUSALS: usize = 16_384;

/// Nodes send this to each other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Query {
    pub days: RangeInclusive<Day>,
    pub user: Option<String>,
    pub cursor: Cursor,
}

/// Where a page begins. A node has several lists of rows, each oldest first.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Cursor {
    /// In the list of the messages whose ids go by this step.
    Block { step: u16, number: u64 },
    /// In the list of refusals, after so many rows of that time.
    Refusal { time: u64, skipped: usize },
}

impl Cursor {
    /// The start of each list.
    pub fn starts() -> impl Iterator<Item = Cursor> {
        let blocks = Block::STEPS.map(|step| Cursor::Block { step, number: 0 });
        blocks.into_iter().chain([Cursor::Refusal { time: 0, skipped: 0 }])
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Page {
    pub rows: Vec<Row>,
    /// None at the end of the list.
    pub next: Option<Cursor>,
}

/// The names and the order of the fields are a promise.
#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
#[schemars(rename = "ExportRow")]
pub struct Row {
    /// Null for a message that was refused at once.
    pub id: Option<Id>,
    pub accepted_at: Stamp,
    pub user: String,
    pub from: String,
    pub to: String,
    /// The destination's ISO code.
    pub country: Option<String>,
    /// The outgoing one.
    pub connector: Option<String>,
    pub smsc_id: Option<String>,
    pub sent_at: Option<Stamp>,
    /// The SMS that it took, once it is sent.
    pub parts: Option<u32>,
    /// Of those, by PRICES as it was when they were sent.
    pub cost: Option<f64>,
    /// `refused`, `waiting`, `sent`, `delivered` or `failed`.
    pub state: String,
    /// A status, a receipt's state and error code, or another cause of the failure.
    pub error: Option<String>,
    /// When it was refused, delivered or failed.
    pub done_at: Option<Stamp>,
    /// The policy or the override that has rejected it, or else the last that held it.
    pub policy: Option<String>,
}

fn unless_empty(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.into())
}

impl Row {
    pub const COLUMNS: [&str; 15] = [
        "id",
        "accepted_at",
        "user",
        "from",
        "to",
        "country",
        "connector",
        "smsc_id",
        "sent_at",
        "parts",
        "cost",
        "state",
        "error",
        "done_at",
        "policy",
    ];

    fn new(event: &Event, source: &[u8], phone: &[u8], key: ReportKey) -> Row {
        Row {
            id: Some(event.public_id()),
            accepted_at: Stamp(event.time),
            user: event.origin.user.to_string(),
            from: text(source),
            to: text(phone),
            country: (key.country != [0; 2]).then(|| text(&key.country)),
            connector: unless_empty(event.via),
            smsc_id: None,
            sent_at: None,
            parts: None,
            cost: None,
            state: "waiting".into(),
            error: None,
            done_at: None,
            policy: None,
        }
    }

    fn of_refusal(event: &Event, refusal: &Refusal) -> Row {
        let mut row = Row::new(event, refusal.source, refusal.phone, refusal.row);
        row.end("refused", Some(StatusName(refusal.status.into()).to_string()), event.time);
        Row { id: None, policy: unless_empty(refusal.policy), ..row }
    }

    fn end(&mut self, state: &str, error: Option<String>, time: Time) {
        (self.state, self.error, self.done_at) = (state.into(), error, Some(Stamp(time)));
    }

    /// The first end of a message is the one that the report has counted, so it stays.
    fn add(&mut self, event: &Event, has_prices: bool) {
        match event.kind {
            _ if self.done_at.is_some() => {}
            EventKind::Held { policy } => self.policy = Some(policy.into()),
            EventKind::Sent { ref at_smsc, bill, .. }
                if bill.is_some() || self.sent_at.is_none() =>
            {
                (self.state, self.sent_at) = ("sent".into(), Some(Stamp(event.time)));
                self.connector = unless_empty(event.via);
                self.smsc_id = Some(text(at_smsc.smsc_id));
                self.parts = bill.map(|bill| bill.parts);
                let bill = bill.filter(|bill| has_prices || bill.cost > 0);
                self.cost = bill.map(|bill| Money(bill.cost).as_f64());
            }
            EventKind::Receipt { is_delivered: Some(true), .. } => {
                self.end("delivered", None, event.time);
            }
            EventKind::Receipt { is_delivered: Some(false), state, error, .. } => {
                let error = format!("{} {}", text(state), text(error));
                self.end("failed", unless_empty(error.trim()), event.time);
            }
            EventKind::Failed { cause, status, policy, is_refused, .. } => {
                let error = status.map(|status| StatusName(status.into()).to_string());
                let state = if is_refused { "refused" } else { "failed" };
                self.end(state, error.or_else(|| unless_empty(cause)), event.time);
                self.connector = unless_empty(event.via).or(self.connector.take());
                self.policy = unless_empty(policy).or(self.policy.take());
            }
            _ => {}
        }
    }
}

impl Query {
    /// The rows have users as `UserName::stored` writes them, and so must the query.
    pub fn run(&self, reader: &Reader, has_prices: bool) -> Stored<Page> {
        match self.cursor {
            Cursor::Block { step, number } => {
                self.messages(reader, Block { step, number }, has_prices)
            }
            Cursor::Refusal { time, skipped } => self.refusals(reader, Time(time), skipped),
        }
    }

    fn is_of_user(&self, event: &Event) -> bool {
        let wanted = self.user.as_deref().map(UserName::parse);
        wanted.is_none_or(|wanted| wanted.matches(UserName::parse(&event.origin.user)))
    }

    fn messages(&self, reader: &Reader, first: Block, has_prices: bool) -> Stored<Page> {
        let mut blocks: Vec<Block> = Vec::new();
        reader.index(first, |block, entry| {
            let has_days =
                entry.days.start() <= self.days.end() && self.days.start() <= entry.days.end();
            if has_days && blocks.last() != Some(&block) {
                blocks.push(block);
            }
            blocks.len() < PAGE_BLOCKS
        })?;
        let mut page = Page::default();
        for block in blocks {
            let mut rows: BTreeMap<MessageKey, (Day, Row)> = BTreeMap::new();
            reader.block(block, |key, event| match (&event.kind, rows.get_mut(&key)) {
                (&EventKind::Accepted { source, phone, row }, _) if self.is_of_user(event) => {
                    rows.insert(key, (row.day, Row::new(event, source, phone, row)));
                }
                (EventKind::Replaced { row, .. }, Some((day, _))) => *day = row.day,
                (_, Some((_, row))) => row.add(event, has_prices),
                (_, None) => {}
            })?;
            let wanted = rows.into_values().filter(|(day, _)| self.days.contains(day));
            page.rows.extend(wanted.map(|(_, row)| row));
            page.next = Some(Cursor::Block { step: block.step, number: block.number + 1 });
            if page.rows.len() >= PAGE_ROWS {
                break;
            }
        }
        Ok(page)
    }

    fn refusals(&self, reader: &Reader, from: Time, skipped: usize) -> Stored<Page> {
        // Only the earliest are kept, by their time and then in the order in which they are stored.
        let (mut earliest, mut count) = (BTreeMap::new(), 0_usize);
        reader.refusals(|event, refusal| {
            if event.time >= from && self.days.contains(&refusal.row.day) && self.is_of_user(event)
            {
                count += 1;
                let is_full = earliest.len() >= skipped.saturating_add(PAGE_REFUSALS);
                if !is_full
                    || earliest.last_entry().is_some_and(|last| (event.time, count) < *last.key())
                {
                    earliest.insert((event.time, count), Row::of_refusal(event, refusal));
                    is_full.then(|| earliest.pop_last());
                }
            }
        })?;
        let last = earliest
            .last_key_value()
            .map(|(&(time, _), _)| time)
            .filter(|_| count > earliest.len());
        let next = last.map(|time| Cursor::Refusal {
            time: time.0,
            skipped: earliest.range((time, 0)..).count(),
        });
        // The ring of refusals may have lost some of those that are to be skipped.
        let given = earliest.range(..=(from, usize::MAX)).count().min(skipped);
        Ok(Page { rows: earliest.into_values().skip(given).collect(), next })
    }
}

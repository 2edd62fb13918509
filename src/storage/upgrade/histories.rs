//! Makes events out of what formats 1 and 2 kept about messages: `OldEvent`s for `emgd trace`, an
//! `OldTrace` for query_sm, and a list of refusals.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Deserialize;

use super::output::Output;
use crate::config::Name;
use crate::ids::{Id, LinkId};
use crate::smpp::receipt::state_word;
use crate::smpp::{Country, MessageState};
use crate::storage::disk::{Disk, Stored, Table, take_all, unexpired};
use crate::storage::envelope::{Kind, Origin};
use crate::storage::event::{
    AtSmsc, Event, EventKind, Refusal, ReportKey, SpoolChange, TextCounts,
};
use crate::storage::event_codec::{EventWriter, read_events};
use crate::storage::history::{Block, NewHistory};
use crate::storage::turn::Settings;
use crate::time::Time;

/// One step of a message's history in format 2. It was stored after the message's id and, for a
/// copy of a submit_multi, the copy's distance from that id.
#[derive(Deserialize)]
enum OldEvent<'a> {
    Accepted { user: &'a str, source: &'a [u8], destination: &'a [u8], connector: &'a str },
    Held { by: &'a str },
    Released,
    Rejected { by: &'a str },
    Tried { connector: &'a str, cause: &'a str },
    Sent { connector: &'a str, smsc_id: &'a [u8] },
    Receipt { recipient: u32, outcome: Option<bool>, state: &'a [u8], error: &'a [u8] },
    Failed { state: &'a str, cause: &'a str, status: Option<u32> },
    Confirmed,
}

#[derive(Deserialize)]
struct OldTrace {
    id: Id,
    user: Name,
    destination: Vec<u8>,
    esm_class: u8,
    data_coding: u8,
    end: OldEnd,
    #[serde(skip)]
    counted: TextCounts,
    #[serde(skip)]
    time: Time,
    /// Whether an `OldEvent` covers the same end of the message, so that this needs no event.
    #[serde(skip)]
    is_told: bool,
}

#[derive(Deserialize)]
enum OldEnd {
    Sent { label: Name, smsc_id: Vec<u8> },
    Failed(u8),
}

/// The time, the user, the source, the destination, the status and the policy.
type OldRefusal<'a> = (u64, &'a str, &'a [u8], &'a [u8], u32, &'a str);

pub(super) fn convert(
    out: &mut Output,
    settings: &Settings,
    now: Time,
    day_of: &dyn Fn(Time) -> u16,
) -> Stored<()> {
    let (disk, mut blocks) = (out.disk, BTreeSet::new());
    disk.scan_prefix(Table::History, b"e", &mut |key, _| {
        blocks.extend(Block::of_key(key));
        Ok(true)
    })?;
    disk.scan(Table::OldTraces, &[], &mut |key, _| {
        blocks.extend(Block::of_key(&[b"e", key].concat()));
        Ok(true)
    })?;
    let mut save = |events: EventWriter, step| {
        let mut history = NewHistory::default();
        read_events(events.bytes(), |event, encoded| {
            history.add(event, encoded, step, settings.secret)
        });
        // A key ends with its turn of the log, so with 0 these events sort before all later events.
        history.entries(&[], 0, settings.lifetime).into_iter().try_for_each(|it| out.add(it))
    };
    for block in blocks.into_iter().filter(|block| block.step > 0) {
        save(convert_block(disk, block, now, day_of)?, block.step)?;
    }
    save(convert_refusals(disk, now, day_of)?, 1)
}

fn event<'a>(time: Time, origin: &'a Arc<Origin>, via: &'a Name, kind: EventKind<'a>) -> Event<'a> {
    let (message_kind, change) = (Kind::Submission, SpoolChange::None);
    Event { time, id: 0, alias: None, message_kind, origin, via, kind, change }
}

pub(super) fn report_key(day: u16, phone: &[u8]) -> ReportKey {
    ReportKey { day, country: Country::of(phone).map_or([0; 2], Country::code) }
}

/// A block's traces by id, oldest first.
fn read_traces(disk: &dyn Disk, block: Block, now: Time) -> Stored<BTreeMap<Id, Vec<OldTrace>>> {
    let (prefix, mut traces) = (&block.prefix(0)[1..], BTreeMap::<Id, Vec<OldTrace>>::new());
    let damaged = |error: postcard::Error| disk.damaged(&error.to_string());
    disk.scan_prefix(Table::OldTraces, prefix, &mut |key, value| {
        let Some((time, rest)) = key[prefix.len()..].split_first_chunk() else { return Ok(true) };
        let mut bytes = unexpired(value, now).unwrap_or_default();
        while !bytes.is_empty() {
            let mut trace: OldTrace;
            (trace, bytes) = postcard::take_from_bytes(bytes).map_err(damaged)?;
            // Format 2 has one more byte in the key, and the counted keys after each trace.
            if rest.len() > 8 {
                (trace.counted, bytes) = postcard::take_from_bytes(bytes).map_err(damaged)?;
            }
            trace.time = Time(u64::from_be_bytes(*time));
            traces.entry(trace.id).or_default().push(trace);
        }
        Ok(true)
    })?;
    Ok(traces)
}

impl OldTrace {
    fn at_smsc(&self) -> Option<AtSmsc<'_>> {
        let OldEnd::Sent { label, smsc_id } = &self.end else { return None };
        let OldTrace { esm_class, data_coding, .. } = *self;
        let (label, phone, counted) = (Some(&**label), &self.destination, self.counted.clone());
        Some(AtSmsc { label, smsc_id, phone, esm_class, data_coding, counted })
    }
}

fn sent(at_smsc: AtSmsc) -> EventKind {
    let link = LinkId::NONE;
    EventKind::Sent { link, at_smsc, sent: 0, recipient: 0, wants_receipts: None, bill: None }
}

fn failed<'a>(state: u8, cause: &'a str, status: Option<u32>, policy: &'a str) -> EventKind<'a> {
    let (is_refused, phone, row, route) = (false, b"", ReportKey::default(), "");
    EventKind::Failed {
        state,
        cause,
        status,
        policy,
        is_refused,
        is_logged: true,
        phone,
        row,
        route,
    }
}

fn convert_block(
    disk: &dyn Disk,
    block: Block,
    now: Time,
    day_of: &dyn Fn(Time) -> u16,
) -> Stored<EventWriter> {
    let (mut traces, mut events) = (read_traces(disk, block, now)?, EventWriter::default());
    let mut origins: BTreeMap<Id, Arc<Origin>> = BTreeMap::new();
    for (&id, traces) in &traces {
        origins.insert(id, Origin { user: traces[0].user.clone(), ..Origin::default() }.into());
    }
    disk.scan_prefix(Table::History, &block.prefix(b'e'), &mut |key, value| {
        let time = Time(key.last_chunk().map_or(0, |time| u64::from_be_bytes(*time)));
        let mut rejected_by = BTreeMap::new();
        for (id, copy, old) in
            take_all::<(Id, u64, OldEvent)>(disk, unexpired(value, now).unwrap_or_default())?
        {
            let (own_traces, mut via) = (traces.entry(id).or_default(), "");
            let kind = match old {
                OldEvent::Accepted { user, source, destination: phone, connector } => {
                    let (user, connector) = (user.into(), connector.into());
                    origins.insert(id, Origin { user, connector, ..Origin::default() }.into());
                    EventKind::Accepted { source, phone, row: report_key(day_of(time), phone) }
                }
                OldEvent::Held { by } => EventKind::Held { policy: by },
                OldEvent::Released => EventKind::Released,
                OldEvent::Confirmed => EventKind::Confirmed,
                OldEvent::Rejected { by } => {
                    rejected_by.insert((id, copy), by);
                    continue;
                }
                OldEvent::Tried { connector, cause } => {
                    via = connector;
                    EventKind::Tried { cause, is_retried: false }
                }
                OldEvent::Sent { connector, smsc_id } => {
                    via = connector;
                    // A replace_sm added another `OldTrace` with the same SMSC id. The last is
                    // valid.
                    let is_its =
                        |it: &&mut OldTrace| it.at_smsc().is_some_and(|it| it.smsc_id == smsc_id);
                    let told = own_traces.iter_mut().filter(is_its).map(|trace| {
                        trace.is_told = true;
                        &*trace
                    });
                    let at_smsc = told.last().and_then(OldTrace::at_smsc);
                    sent(at_smsc.unwrap_or(AtSmsc { smsc_id, ..AtSmsc::default() }))
                }
                OldEvent::Receipt { recipient, outcome: is_delivered, state, error } => {
                    let (link, smsc_id, booking) = (LinkId::NONE, b"", None);
                    EventKind::Receipt {
                        link,
                        smsc_id,
                        recipient,
                        is_delivered,
                        state,
                        error,
                        booking,
                    }
                }
                OldEvent::Failed { state, cause, status } => {
                    own_traces.iter_mut().for_each(|it| it.is_told |= it.at_smsc().is_none());
                    let state = (1..=8).find(|&it| state_word(MessageState::from(it)) == state);
                    let policy = rejected_by.remove(&(id, copy)).unwrap_or("");
                    failed(state.unwrap_or(0), cause, status, policy)
                }
            };
            let (origin, via) = (origins.entry(id).or_default(), via.into());
            let (id, alias) = (id.saturating_add(copy), (copy > 0).then_some(id));
            events.push(&Event { id, alias, ..event(time, origin, &via, kind) });
        }
        Ok(true)
    })?;

    // Format 1 had no `OldEvent`s, so the end of a message is known only from its `OldTrace`.
    for trace in traces.values().flatten().filter(|trace| !trace.is_told) {
        let (via, kind) = match &trace.end {
            OldEnd::Sent { label, .. } => {
                (label.clone(), sent(trace.at_smsc().unwrap_or_default()))
            }
            OldEnd::Failed(state) => (Name::default(), failed(*state, "", None, "")),
        };
        events.push(&Event { id: trace.id, ..event(trace.time, &origins[&trace.id], &via, kind) });
    }
    Ok(events)
}

fn convert_refusals(
    disk: &dyn Disk,
    now: Time,
    day_of: &dyn Fn(Time) -> u16,
) -> Stored<EventWriter> {
    let mut events = EventWriter::default();
    disk.scan_prefix(Table::Index, b"r", &mut |_, value| {
        let refusals = take_all::<OldRefusal>(disk, unexpired(value, now).unwrap_or_default())?;
        for (time, user, source, phone, status, policy) in refusals {
            let (row, is_readable) = (report_key(day_of(Time(time)), phone), true);
            let refusal =
                Refusal { status, policy, is_readable, source, phone, row, ..Refusal::default() };
            let origin = Origin { user: user.into(), ..Origin::default() }.into();
            events.push(&event(Time(time), &origin, &Name::default(), EventKind::Refused(refusal)));
        }
        Ok(true)
    })?;
    Ok(events)
}

//! Converts the tables of formats 1 and 2. No other code knows those formats.
//!
//! The new entries are written beside the old entries, under other keys. One note then says that
//! they are complete, and only after that are the old entries deleted. So a start can be cut short
//! at any point, and the next start finishes the work.

mod histories;
mod output;

use bytes::{Buf, Bytes};
use serde::Deserialize;

use self::output::Output;
use super::disk::{Disk, Stored, Table, take_all, unexpired};
use super::envelope::{Envelope, Kind};
use super::event::ReportKey;
use super::notes::Notes;
use super::report::{Additions, Row, Sums};
use super::smsc_ids::{self, IdUse, Owner};
use super::turn::{Settings, Turn};
use crate::calendar;
use crate::config::{Config, Name};
use crate::ids::{Id, LinkId};
use crate::smpp::Sm;
use crate::time::Time;

/// How far the conversion has come: absent, `CONVERTED` or `DONE`.
const PROGRESS: &str = "format 3";
const CONVERTED: u8 = 1;
const DONE: u8 = 2;

/// Converts the tables, unless that has been done.
pub fn upgrade(disk: &dyn Disk, settings: &Settings, config: &Config, now: Time) -> Stored<()> {
    let day_of = |time| calendar::number_of(config.general.zone.date(time));
    let key_of = |envelope: &Envelope, body: &[u8]| {
        let destination = Sm::parse(envelope.command(), body).unwrap_or_default().destination;
        let phone = destination.international(config.countries.of(&envelope.origin.connector));
        histories::report_key(day_of(envelope.accepted), &phone)
    };
    let progress: u8 = Notes::read(disk, PROGRESS)?;
    if progress < CONVERTED {
        let (mut out, mut report) = (Output::new(disk), Additions::default());
        convert_pages(&mut out, &mut report, key_of)?;
        convert_smsc_ids(disk, settings, now)?;
        histories::convert(&mut out, settings, now, &day_of)?;
        out.flush()?;
        add_old_report(disk, &mut report, now)?;
        let mut changes = report.changes(disk, Turn::last_saved(disk)?.unwrap_or(0), now)?;
        changes.push(Notes::change(PROGRESS, &CONVERTED));
        disk.commit(&changes)?;
    }
    if progress < DONE {
        delete_old_entries(disk)?;
        disk.commit(&[Notes::change(PROGRESS, &DONE)])?;
    }
    Ok(())
}

/// Gives each message its own key. The old formats kept up to 64 messages in one value, a "page",
/// whose key was the first id and a 0. The key with the first id and a 1 had two bitmaps: the
/// messages that still waited, and the messages that the incoming policies had released.
fn convert_pages(
    out: &mut Output,
    report: &mut Additions,
    key_of: impl Fn(&Envelope, &[u8]) -> ReportKey,
) -> Stored<()> {
    let disk = out.disk;
    // Format 1 had no report, and format 2 left its messages out until they were sent.
    let first_in_report = Notes::read::<Option<Id>>(disk, "first in report")?.unwrap_or(Id::MAX);
    disk.scan(Table::Messages, &[], &mut |key, page| {
        let Some((first, [0])) = key.split_first_chunk() else { return Ok(true) };
        let marks = disk.get(Table::Messages, &[&first[..], &[1]].concat())?;
        let messages = read_page(Id::from_be_bytes(*first), page, marks.as_deref());
        for (id, envelope, body) in messages.ok_or_else(|| disk.damaged("a page cannot be read"))? {
            if id < first_in_report && envelope.kind == Kind::Submission {
                let key = key_of(&envelope, &body);
                report.add_waiting(key, &envelope.route, &envelope.origin.user, 1);
            }
            out.add((
                Table::Messages,
                id.to_be_bytes().into(),
                Some(envelope.encode(&body).into()),
            ))?;
        }
        Ok(true)
    })
}

fn read_page(first: Id, page: &[u8], marks: Option<&[u8]>) -> Option<Vec<(Id, Envelope, Bytes)>> {
    let (live, released) = match marks {
        Some(mut marks) => (marks.try_get_u64().ok()?, marks.try_get_u64().ok()?),
        None => (u64::MAX, 0),
    };
    let (mut page, mut messages) = (Bytes::copy_from_slice(page), Vec::new());
    let step = page.try_get_u16().ok()?;
    while let Ok(slot) = page.try_get_u8() {
        let (bit, length) = (1_u64.checked_shl(slot.into())?, page.try_get_u32().ok()? as usize);
        let record = (length <= page.len()).then(|| page.split_to(length))?;
        if live & bit != 0 {
            let (mut envelope, body) = Envelope::decode(&record)?;
            envelope.held_by.take_if(|_| released & bit != 0);
            messages.push((first.checked_add(u64::from(slot) * u64::from(step))?, envelope, body));
        }
    }
    Some(messages)
}

/// The label and the id in a key of format 1, which had a key for each id that awaited a receipt.
fn split_old_id_key(key: &[u8]) -> Option<(&str, &[u8])> {
    let end = key.iter().position(|&byte| byte <= 1).filter(|&end| key[end] == 0)?;
    Some((str::from_utf8(&key[..end]).ok()?, &key[end + 1..]))
}

fn convert_smsc_ids(disk: &dyn Disk, settings: &Settings, now: Time) -> Stored<()> {
    let mut blocks: hashbrown::HashMap<Vec<u8>, Vec<IdUse>> = hashbrown::HashMap::new();
    let save = |blocks: &mut hashbrown::HashMap<Vec<u8>, Vec<IdUse>>| {
        let mut changes = Vec::new();
        for (key, mut uses) in blocks.drain() {
            // If format 2 has stored the same id or message too, its entry is newer and wins.
            let later = smsc_ids::read_block(disk, &key, now)?;
            uses.retain(|old| later.iter().all(|new| !new.ends(old) && new.message != old.message));
            changes.push(smsc_ids::add_to_block(disk, &key, &uses, settings.lifetime)?);
        }
        disk.save(&changes)
    };
    disk.scan(Table::SmscIds, &[], &mut |key, value| {
        let Some(((label, id), bytes)) = split_old_id_key(key).zip(unexpired(value, now)) else {
            return Ok(true);
        };
        let (message, user, link): (Id, Name, LinkId) =
            postcard::from_bytes(bytes).map_err(|error| disk.damaged(&error.to_string()))?;
        let owner =
            Owner { user, link, wants_receipts: true, wants_acknowledgements: true, booking: None };
        let (spelling, sent) = (id.into(), now.0);
        let mut block = Vec::new();
        smsc_ids::write_block_key(label, id, &mut block);
        let id_use = IdUse { spelling, message, sent, recipient: 0, owner: Some(owner) };
        blocks.entry(block).or_default().push(id_use);
        if blocks.len() >= 100_000 {
            save(&mut blocks)?;
        }
        Ok(true)
    })?;
    save(&mut blocks)
}

/// Adds the rows of format 2's report. It had a value in `Table::Index` for each day and run, and
/// notes with the changes since those values were written.
fn add_old_report(disk: &dyn Disk, report: &mut Additions, now: Time) -> Stored<()> {
    #[derive(Deserialize)]
    struct Line<'a>(&'a [u8], Sums);

    let mut add = |lines: &[u8]| {
        for Line(key, sums) in take_all(disk, lines)? {
            let row =
                Row::parse(key).ok_or_else(|| disk.damaged("a report's row cannot be read"))?;
            let Row { day, country, connector, user } = row;
            *report.row(ReportKey { day, country }, &connector.into(), &user.into()) += sums;
        }
        Ok(true)
    };
    disk.scan_prefix(Table::Index, b"s", &mut |_, it| add(unexpired(it, now).unwrap_or_default()))?;
    disk.scan_prefix(Table::Notes, b"report ", &mut |_, lines| add(lines))
}

fn delete_old_entries(disk: &dyn Disk) -> Stored<()> {
    const NOTES: [&[u8]; 4] = [b"report ", b"last sheet", b"last refusals", b"first in report"];
    let mut out = Output::new(disk);
    for table in Table::ALL {
        disk.scan(table, &[], &mut |key, _| {
            let is_old = match table {
                Table::Notes => NOTES.iter().any(|name| key.starts_with(name)),
                Table::Messages => key.len() == 9,
                Table::SmscIds => split_old_id_key(key).is_some(),
                Table::OldTraces => true,
                Table::History => key.starts_with(b"e"),
                Table::Index => matches!(key, [b'i' | b'r' | b's', ..]),
                Table::LongMessages | Table::Counts => return Ok(false),
            };
            if is_old {
                out.add((table, key.into(), None))?;
            }
            Ok(true)
        })?;
    }
    out.flush()
}

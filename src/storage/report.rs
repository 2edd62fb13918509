//! The counts of `emgd report`: a row for each day, country, connector and user.
//!
//! A client's message counts in one row. The day is that on which it was accepted, so a day's numbers
//! add up. The connector is the one that it was routed to, until another sends it.

use std::ops::{AddAssign, RangeInclusive};

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use smallvec::SmallVec;

use super::disk::{Change, Disk, Stored, Table, append};
use super::envelope::Kind;
use super::event::{Bill, Event, EventKind, ReportKey};
use super::smsc_ids::Booking;
use crate::config::Name;
use crate::time::{DAY, Time};

const PREFIX: &[u8] = b"sums ";
/// So long after its start in UTC, a day has been over for 400 days in every time zone.
const KEPT_DAYS: u32 = 402;

/// Days since 1970.
pub type Day = u16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row<'a> {
    pub day: Day,
    /// An ISO code, or zeros.
    pub country: [u8; 2],
    pub connector: &'a str,
    /// As `UserName::stored` writes it.
    pub user: &'a str,
}

impl<'a> Row<'a> {
    pub(super) fn parse(key: &'a [u8]) -> Option<Row<'a>> {
        let (&[high, low, a, b], names) = key.split_first_chunk()?;
        let (connector, user) = str::from_utf8(names).ok()?.split_once('\0')?;
        Some(Row { day: Day::from_be_bytes([high, low]), country: [a, b], connector, user })
    }

    fn has_expired(&self, now: Time) -> bool {
        Time::ZERO + DAY * (u32::from(self.day) + KEPT_DAYS) <= now
    }
}

/// Stored by position. What is added to a row can be below zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sums {
    pub accepted: i64,
    pub rejected: i64,
    pub sent: i64,
    pub parts: i64,
    pub delivered: i64,
    pub failed: i64,
    pub pending: i64,
    /// In millionths.
    pub cost: i64,
}

impl AddAssign for Sums {
    fn add_assign(&mut self, more: Sums) {
        self.accepted = self.accepted.saturating_add(more.accepted);
        self.rejected = self.rejected.saturating_add(more.rejected);
        self.sent = self.sent.saturating_add(more.sent);
        self.parts = self.parts.saturating_add(more.parts);
        self.delivered = self.delivered.saturating_add(more.delivered);
        self.failed = self.failed.saturating_add(more.failed);
        self.pending = self.pending.saturating_add(more.pending);
        self.cost = self.cost.saturating_add(more.cost);
    }
}

/// What some events add to the rows.
#[derive(Clone, Default)]
pub struct Additions {
    by_key: HashMap<Vec<u8>, Sums>,
    /// The row of the last event, which is most often the next event's too. Its sums are not yet in
    /// `by_key`.
    last: Option<(ReportKey, Name, Name, Sums)>,
}

impl Additions {
    #[inline]
    pub fn row(&mut self, key: ReportKey, connector: &Name, user: &Name) -> &mut Sums {
        let is_same = |one: &Name, other: &Name| Name::ptr_eq(one, other) || one == other;
        if !self.last.as_ref().is_some_and(|last| {
            last.0 == key && is_same(&last.1, connector) && is_same(&last.2, user)
        }) {
            self.file_last();
        }
        &mut self
            .last
            .get_or_insert_with(|| (key, connector.clone(), user.clone(), Sums::default()))
            .3
    }

    fn file_last(&mut self) {
        if let Some((ReportKey { day, country }, connector, user, sums)) = self.last.take() {
            let mut key = SmallVec::<[u8; 64]>::new();
            for piece in
                [&day.to_be_bytes(), &country, connector.as_bytes(), b"\0", user.as_bytes()]
            {
                key.extend_from_slice(piece);
            }
            *self.by_key.entry_ref(&key[..]).or_default() += sums;
        }
    }

    /// What is added to each row, by its key.
    fn rows(&self) -> HashMap<Vec<u8>, Sums> {
        let mut all = self.clone();
        all.file_last();
        all.by_key
    }

    /// Adds or takes away a message that has been accepted, and still waits.
    pub fn add_waiting(&mut self, key: ReportKey, connector: &Name, user: &Name, count: i64) {
        let sums = self.row(key, connector, user);
        sums.accepted += count;
        sums.pending += count;
    }

    /// The row of a message that waits no longer. It moves from its route's row to that of `via`.
    fn end(&mut self, key: ReportKey, route: Option<&str>, via: &Name, user: &Name) -> &mut Sums {
        if let Some(route) = route.filter(|&route| route != &**via) {
            self.add_waiting(key, &route.into(), user, -1);
            self.add_waiting(key, via, user, 1);
        }
        let sums = self.row(key, via, user);
        sums.pending -= 1;
        sums
    }

    pub fn count(&mut self, event: &Event) {
        let (via, user) = (event.via, &event.origin.user);
        match event.kind {
            _ if event.message_kind != Kind::Submission => {}
            EventKind::Accepted { row, .. } => self.add_waiting(row, via, user, 1),
            EventKind::Refused(ref refusal) => self.row(refusal.row, via, user).rejected += 1,
            EventKind::Replaced { old_row, row } => {
                self.add_waiting(old_row, via, user, -1);
                self.add_waiting(row, via, user, 1);
            }
            EventKind::Sent {
                bill: Some(Bill { row, route, parts, cost, is_pending }), ..
            } => {
                let (parts, cost, pending) = (parts.into(), cost as i64, is_pending.into());
                *self.end(row, route, via, user) +=
                    Sums { sent: 1, parts, cost, pending, ..Sums::default() };
            }
            EventKind::Failed { is_refused, row, route, .. } => {
                let via = if via.is_empty() { &route.into() } else { via };
                *self.end(row, Some(route), via, user) += match is_refused {
                    true => Sums { accepted: -1, rejected: 1, ..Sums::default() },
                    false => Sums { failed: 1, ..Sums::default() },
                };
            }
            EventKind::Receipt { is_delivered, booking: Some(ref booking), .. } => {
                let Booking { day, country, ref connector, is_pending } = *booking;
                let sums = self.row(ReportKey { day, country }, connector, user);
                sums.pending -= i64::from(is_pending);
                *if is_delivered == Some(true) { &mut sums.delivered } else { &mut sums.failed } +=
                    1;
            }
            _ => {}
        }
    }

    /// The changes that add these to the stored rows, and delete the rows that have expired.
    ///
    /// Each row notes the last record of the log that it includes, here `last`. So nothing is added
    /// twice if a checkpoint is tried again, or if a report is read during one.
    pub fn changes(&self, disk: &dyn Disk, last: u64, now: Time) -> Stored<Vec<Change>> {
        let (mut changes, rows) = (Vec::new(), self.rows());
        for (key, &added) in &rows {
            let key = [PREFIX, key].concat();
            let stored = disk.get(Table::Notes, &key)?.map(|value| parse(disk, &value));
            let mut sums = match stored.transpose()? {
                Some((included, _)) if included >= last => continue,
                stored => stored.map(|(_, sums)| sums).unwrap_or_default(),
            };
            sums += added;
            let mut value = Vec::new();
            append(&mut value, &(last, sums));
            changes.push((Table::Notes, key, Some(value.into())));
        }
        if !rows.is_empty() {
            disk.scan_prefix(Table::Notes, PREFIX, &mut |key, _| {
                let has_expired = parse_row(disk, &key[PREFIX.len()..])?.has_expired(now);
                changes.extend(has_expired.then(|| (Table::Notes, key.into(), None)));
                Ok(has_expired)
            })?;
        }
        Ok(changes)
    }
}

fn parse(disk: &dyn Disk, value: &[u8]) -> Stored<(u64, Sums)> {
    postcard::from_bytes(value).map_err(|error| disk.damaged(&error.to_string()))
}

fn parse_row<'a>(disk: &dyn Disk, key: &'a [u8]) -> Stored<Row<'a>> {
    Row::parse(key).ok_or_else(|| disk.damaged("a report's row cannot be read"))
}

/// Shows `visit` the rows of some days. A row can come several times, and is then the sum of those.
/// `unsaved` has the additions of the log's turns, each with the record after which the turn began.
pub(super) fn read(
    disk: &dyn Disk,
    mut unsaved: Vec<(u64, Additions)>,
    days: RangeInclusive<Day>,
    now: Time,
    mut visit: impl FnMut(Row, Sums),
) -> Stored<()> {
    unsaved.iter_mut().for_each(|(_, additions)| additions.file_last());
    let mut show = |key: &[u8], sums| {
        let row = parse_row(disk, key)?;
        if days.contains(&row.day) && !row.has_expired(now) {
            visit(row, sums);
        }
        Ok(row.day <= *days.end())
    };
    let first = [PREFIX, &days.start().to_be_bytes()].concat();
    disk.scan(Table::Notes, &first, &mut |key, value| {
        let Some(key) = key.strip_prefix(PREFIX) else { return Ok(false) };
        let (included, sums) = parse(disk, value)?;
        for (_, additions) in unsaved.iter_mut().filter(|(after, _)| *after < included) {
            additions.by_key.remove(key);
        }
        show(key, sums)
    })?;
    let mut rest = unsaved.iter().flat_map(|(_, additions)| &additions.by_key);
    rest.try_for_each(|(key, &sums)| show(key, sums).map(drop))
}

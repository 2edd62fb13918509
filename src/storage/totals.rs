//! The counts of `emgd report`: a row for each day, country, connector and user.
//!
//! They are written with the messages that they count, so a crash neither loses nor doubles one.
//! Each cycle writes only its changes. When those take as much room as the sums, the sums are
//! written instead. A day's sums are never read back: each run adds a sheet of its own to the day.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{AddAssign, RangeInclusive};
use std::time::Duration;

use bytes::Buf;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::disk::{Batch, Disk, Stored, Table, append, expiring, take_all, unexpired};
use super::notes;
use crate::time::{DAY, Time};

const SHEETS: u8 = b's';
const CHANGES: &[u8] = b"report ";
const LAST_SHEET: &str = "last sheet";
const MOST_CHANGES: u32 = 4096;
/// So long after its start in UTC, a day has been over for 400 days in every time zone.
const KEPT_DAYS: u32 = 402;
/// A sheet that has not changed for so long leaves the memory.
const IDLE: Duration = Duration::from_secs(3 * 3600);

/// Days since 1970.
pub type Day = u16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row<'a> {
    pub day: Day,
    /// An ISO code, or zeros.
    pub country: [u8; 2],
    pub connector: &'a str,
    /// As records name one.
    pub user: &'a str,
}

impl<'a> Row<'a> {
    fn write(&self, key: &mut Vec<u8>) {
        key.extend_from_slice(&self.day.to_be_bytes());
        key.extend_from_slice(&self.country);
        key.extend_from_slice(self.connector.as_bytes());
        key.push(0);
        key.extend_from_slice(self.user.as_bytes());
    }

    fn parse(key: &'a [u8]) -> Option<Row<'a>> {
        let (&[high, low, a, b], names) = key.split_first_chunk()?;
        let (connector, user) = str::from_utf8(names).ok()?.split_once('\0')?;
        Some(Row { day: Day::from_be_bytes([high, low]), country: [a, b], connector, user })
    }
}

/// Stored by position. A change can be below zero.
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

/// Stored by position.
#[derive(Serialize, Deserialize)]
struct Line<'a>(#[serde(serialize_with = "super::disk::in_one_piece")] &'a [u8], Sums);

#[derive(Clone, Default)]
struct Rows(HashMap<Vec<u8>, Sums>);

impl Rows {
    fn at(&mut self, key: &[u8]) -> &mut Sums {
        self.0.entry_ref(key).or_default()
    }

    fn write(&self, value: &mut Vec<u8>) {
        self.0.iter().for_each(|(key, &sums)| append(value, &Line(key, sums)));
    }
}

/// What this run has counted for one day.
#[derive(Clone)]
struct Sheet {
    number: u64,
    rows: Rows,
    changed: Time,
    is_saved: bool,
}

pub struct Totals {
    sheets: BTreeMap<Day, Sheet>,
    last_sheet: u64,
    /// What has yet to be added to the sheets.
    fresh: Rows,
    /// What has been added to them since the last write.
    unwritten: Vec<u8>,
    /// How many values of changes the disk has, and how many rows those have.
    changes: (u32, usize),
    is_saving_sheets: bool,
    key: Vec<u8>,
}

fn change_key(number: u32) -> Vec<u8> {
    [CHANGES, &number.to_be_bytes()].concat()
}

fn sheet_key(day: Day, number: u64) -> Vec<u8> {
    [&[SHEETS][..], &day.to_be_bytes(), &number.to_be_bytes()].concat()
}

impl Totals {
    pub fn open(disk: &dyn Disk) -> Stored<Totals> {
        let mut totals = Totals {
            sheets: BTreeMap::new(),
            last_sheet: notes::read(disk, LAST_SHEET)?,
            fresh: Rows::default(),
            unwritten: Vec::new(),
            changes: (0, 0),
            is_saving_sheets: false,
            key: Vec::new(),
        };
        disk.browse(Table::Notes, CHANGES, &mut |key, value| {
            for Line(key, sums) in take_all(disk, value)? {
                totals.add_to_sheet(key, sums, Time::ZERO);
            }
            let number = key.last_chunk().map_or(0, |number| u32::from_be_bytes(*number));
            totals.changes = (number.min(MOST_CHANGES) + 1, totals.changes.1 + 1);
            Ok(true)
        })?;
        Ok(totals)
    }

    /// To add to.
    pub fn at(&mut self, row: Row) -> &mut Sums {
        self.key.clear();
        row.write(&mut self.key);
        self.fresh.at(&self.key)
    }

    fn add_to_sheet(&mut self, key: &[u8], sums: Sums, now: Time) {
        let day = key.first_chunk().map_or(0, |day| Day::from_be_bytes(*day));
        let sheet = self.sheets.entry(day).or_insert_with(|| {
            self.last_sheet += 1;
            Sheet { number: self.last_sheet, rows: Rows::default(), changed: now, is_saved: false }
        });
        *sheet.rows.at(key) += sums;
        sheet.changed = now;
        sheet.is_saved = false;
    }

    fn add_fresh(&mut self, now: Time) {
        let mut fresh = std::mem::take(&mut self.fresh);
        fresh.write(&mut self.unwritten);
        self.changes.1 += fresh.0.len();
        fresh.0.drain().for_each(|(key, sums)| self.add_to_sheet(&key, sums, now));
        self.fresh = fresh;
    }

    pub fn write(&mut self, batch: &mut Batch, now: Time) {
        self.add_fresh(now);
        if self.unwritten.is_empty() {
            return;
        }
        let unsaved = self.sheets.iter().filter(|(_, sheet)| !sheet.is_saved);
        let rows: usize = unsaved.clone().map(|(_, sheet)| sheet.rows.0.len()).sum();
        let (values, changed_rows) = self.changes;
        // Once tried, this may have reached the disk although it failed.
        self.is_saving_sheets |= changed_rows >= rows || values >= MOST_CHANGES;
        if !self.is_saving_sheets {
            return batch.put(Table::Notes, change_key(values), self.unwritten.clone());
        }
        for (&day, sheet) in unsaved {
            let expires = Time::ZERO + DAY * (u32::from(day) + KEPT_DAYS);
            let mut value = expiring(expires, 48 * sheet.rows.0.len());
            sheet.rows.write(&mut value);
            batch.put(Table::Ledger, sheet_key(day, sheet.number), value);
        }
        (0..=values).for_each(|number| batch.delete(Table::Notes, change_key(number)));
        notes::put(batch, LAST_SHEET, &self.last_sheet);
    }

    /// Follows `write` at once, if the batch was written.
    pub fn forget_written(&mut self, now: Time) {
        if std::mem::take(&mut self.is_saving_sheets) {
            self.sheets.values_mut().for_each(|sheet| sheet.is_saved = true);
            self.sheets.retain(|_, sheet| sheet.changed + IDLE > now);
            self.changes = (0, 0);
        } else if !self.unwritten.is_empty() {
            self.changes.0 += 1;
        }
        self.unwritten.clear();
    }

    /// What another thread needs in order to read some days' counts as they are now.
    pub fn excerpt(&mut self, days: RangeInclusive<Day>, now: Time) -> Excerpt {
        self.add_fresh(now);
        let sheets = self.sheets.iter().filter(|(day, _)| days.contains(day));
        let (mut numbers, mut lines) = (BTreeSet::new(), Vec::new());
        for (_, sheet) in sheets {
            numbers.insert(sheet.number);
            sheet.rows.write(&mut lines);
        }
        Excerpt { days, numbers, lines, last_sheet: self.last_sheet }
    }
}

pub struct Excerpt {
    days: RangeInclusive<Day>,
    /// The sheets that are in memory, and their rows.
    numbers: BTreeSet<u64>,
    lines: Vec<u8>,
    last_sheet: u64,
}

impl Excerpt {
    /// A row can come several times, and is then the sum of those.
    pub fn read(
        &self,
        disk: &dyn Disk,
        wall: Time,
        mut visit: impl FnMut(Row, Sums),
    ) -> Stored<()> {
        let mut read = |lines: &[u8]| {
            for Line(key, sums) in take_all(disk, lines)? {
                visit(
                    Row::parse(key).ok_or_else(|| disk.damaged("a report's row cannot be read"))?,
                    sums,
                );
            }
            Ok(true)
        };
        read(&self.lines)?;
        disk.browse(Table::Ledger, &[SHEETS], &mut |mut key, value| {
            let (Ok(_), Ok(day), Ok(number)) =
                (key.try_get_u8(), key.try_get_u16(), key.try_get_u64())
            else {
                return Ok(true);
            };
            let is_closed = number <= self.last_sheet && !self.numbers.contains(&number);
            match unexpired(value, wall).filter(|_| is_closed && self.days.contains(&day)) {
                Some(lines) => read(lines),
                None => Ok(day <= *self.days.end()),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::storage::MemoryDisk;

    proptest! {
        #![proptest_config(crate::testing::seeded(100))]

        #[test]
        fn what_was_written_is_counted_once_through_failed_writes_and_crashes(
            steps in prop::collection::vec((0..8_u8, 0..3_u16, 0..9_u8), 0..120),
        ) {
            let disk = MemoryDisk::default();
            let (mut totals, mut now) = (Totals::open(&disk).unwrap(), Time::ZERO);
            let (mut counted, mut stored) = (0, 0);
            for (step, day, user) in steps {
                now = now + IDLE / 4;
                totals.at(Row { day, country: [0; 2], connector: "c", user: &user.to_string() }).sent += 1;
                counted += 1;
                let mut batch = Batch::default();
                totals.write(&mut batch, now);
                // 0 and 1 fail, and 1 has reached the disk all the same.
                if step > 0 {
                    disk.write(batch);
                    stored = counted;
                }
                if step > 1 {
                    totals.forget_written(now);
                }
                if step == 2 || step < 2 && user < 3 {
                    (totals, counted) = (Totals::open(&disk).unwrap(), stored);
                }
                let mut sum = 0;
                totals.excerpt(0..=2, now).read(&disk, now, |_, sums| sum += sums.sent).unwrap();
                prop_assert_eq!(sum, counted);
            }
        }
    }
}

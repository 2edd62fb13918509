//! Reads the file, puts its rows in the order of time, and hands them on in batches.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use hashbrown::HashSet;
use indicatif::ProgressBar;

use super::export::{Other, Reader, Row, Unfit};
use super::questions::{Questioner, Submission};
use crate::time::Time;

/// The counts of a batch's keys fit in the processor's cache.
const BATCH: usize = 256;

pub enum Entry {
    Submission(Box<Submission>),
    /// With the line of the newest row before it.
    Late(Box<Row>, u64),
    Unfit(u64, Unfit),
}

/// How rows are put in order.
#[derive(Clone, Copy, PartialEq)]
pub enum Sorting {
    /// As they come, leaving out those that are later than this.
    Within(Duration),
    /// The same, but the first such row ends the reading.
    Hopeful(Duration),
    /// All in memory.
    Whole,
}

pub struct Feed<'a> {
    questioner: Questioner<'a>,
    batch: Vec<Entry>,
    batches: flume::Sender<Vec<Entry>>,
    /// A hash of the id and the destination of each message that can have several rows.
    seen: (HashSet<u64>, RandomState),
}

impl<'a> Feed<'a> {
    pub fn new(questioner: Questioner<'a>, batches: flume::Sender<Vec<Entry>>) -> Feed<'a> {
        Feed { questioner, batch: Vec::with_capacity(BATCH), batches, seen: Default::default() }
    }

    /// Returns false if a hope has failed. It also stops early if nobody takes the batches.
    pub fn run(
        mut self,
        reader: &mut Reader,
        sorting: Sorting,
        progress: &ProgressBar,
    ) -> anyhow::Result<bool> {
        let is_whole = match sorting {
            Sorting::Within(window) => self.in_window(reader, window, false, progress)?,
            Sorting::Hopeful(window) => self.in_window(reader, window, true, progress)?,
            Sorting::Whole => self.sorted(reader, progress).map(|()| true)?,
        };
        let _ = self.batches.send(self.batch);
        Ok(is_whole)
    }

    fn in_window(
        &mut self,
        reader: &mut Reader,
        window: Duration,
        is_hopeful: bool,
        progress: &ProgressBar,
    ) -> anyhow::Result<bool> {
        // Rows wait here until no earlier one can come. Their numbers keep those of one time in order.
        let mut waiting: BTreeMap<(Time, u64), Box<Row>> = BTreeMap::new();
        let (mut newest, mut count, mut is_whole) = ((Time::ZERO, 0), 0, true);
        reader.read(progress, |line, row| {
            count += 1;
            match row {
                Err(unfit) => self.add(Entry::Unfit(line, unfit)),
                Ok(row) if row.time + window < newest.0 => {
                    is_whole &= !is_hopeful;
                    self.add(Entry::Late(row.into(), newest.1));
                }
                Ok(row) => {
                    newest = newest.max((row.time, line));
                    waiting.insert((row.time, count), row.into());
                }
            }
            while let Some(first) =
                waiting.first_entry().filter(|it| it.key().0 + window <= newest.0)
            {
                self.submit(*first.remove());
            }
            is_whole && !self.batches.is_disconnected()
        })?;
        waiting.into_values().for_each(|row| self.submit(*row));
        Ok(is_whole)
    }

    fn sorted(&mut self, reader: &mut Reader, progress: &ProgressBar) -> anyhow::Result<()> {
        let mut rows: Vec<Row> = Vec::new();
        reader.read(progress, |line, row| {
            match row {
                Ok(row) => rows.push(row),
                Err(unfit) => self.add(Entry::Unfit(line, unfit)),
            }
            true
        })?;
        // In a file that has the newest first, that goes for rows of one second too.
        if rows.is_sorted_by(|one, next| one.time >= next.time) {
            rows.reverse();
        }
        rows.sort_by_key(|row| row.time);
        rows.into_iter().for_each(|row| self.submit(row));
        Ok(())
    }

    fn submit(&mut self, row: Row) {
        let (line, (seen, hasher)) = (row.line, &mut self.seen);
        let is_repeat =
            row.id.is_some() && !seen.insert(hasher.hash_one((&row.id, &row.destination)));
        let entry = match is_repeat {
            true => Entry::Unfit(line, Unfit::Other(Other::Repeat)),
            false => self.questioner.prepare(row).map_or_else(
                || {
                    Entry::Unfit(
                        line,
                        Unfit::Unreadable("an address is too long, or holds a NUL".into()),
                    )
                },
                Entry::Submission,
            ),
        };
        self.add(entry);
    }

    fn add(&mut self, entry: Entry) {
        self.batch.push(entry);
        if self.batch.len() == BATCH {
            let _ =
                self.batches.send(std::mem::replace(&mut self.batch, Vec::with_capacity(BATCH)));
        }
    }
}

//! Reads the file, orders its rows by time, and sends them in batches to the thread that judges.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use hashbrown::HashSet;
use indicatif::ProgressBar;

use super::export::{NonSubmission, Reader, Row, Skipped};
use super::questions::{Submission, SubmissionBuilder};
use crate::time::Time;

/// Small enough that the counts of all the keys in a batch fit in the processor's cache.
const BATCH: usize = 256;

pub enum Entry {
    Submission(Box<Submission>),
    /// A row that is too far out of order, and the line number of the newest row read before it.
    Late(Box<Row>, u64),
    /// The line number of a record that is not replayed, and the reason.
    Skipped(u64, Skipped),
}

/// How rows are put in order.
#[derive(Clone, Copy, PartialEq)]
pub enum Sorting {
    /// Streams the rows, and leaves out any row that is out of order by more than this.
    Within(Duration),
    /// Streams the rows, and stops reading at the first row that is out of order by more than this.
    WithinOrAbort(Duration),
    /// Reads all rows, and then sorts them.
    InMemory,
}

pub struct Feed<'a> {
    builder: SubmissionBuilder<'a>,
    batch: Vec<Entry>,
    batches: flume::Sender<Vec<Entry>>,
    /// Hashes of the message ids and destinations seen so far. Some exports have a row for each
    /// status of a message, and only the first row may count.
    seen: (HashSet<u64>, RandomState),
}

impl<'a> Feed<'a> {
    pub fn new(builder: SubmissionBuilder<'a>, batches: flume::Sender<Vec<Entry>>) -> Feed<'a> {
        Feed { builder, batch: Vec::with_capacity(BATCH), batches, seen: Default::default() }
    }

    /// Returns false if `Sorting::WithinOrAbort` met a late row. Streaming also stops early if the
    /// receiver of the batches has gone.
    pub fn run(
        mut self,
        reader: &mut Reader,
        sorting: Sorting,
        progress: &ProgressBar,
    ) -> anyhow::Result<bool> {
        let is_complete = match sorting {
            Sorting::Within(window) => self.in_window(reader, window, false, progress)?,
            Sorting::WithinOrAbort(window) => self.in_window(reader, window, true, progress)?,
            Sorting::InMemory => self.sorted(reader, progress).map(|()| true)?,
        };
        let _ = self.batches.send(self.batch);
        Ok(is_complete)
    }

    fn in_window(
        &mut self,
        reader: &mut Reader,
        window: Duration,
        aborts_if_late: bool,
        progress: &ProgressBar,
    ) -> anyhow::Result<bool> {
        // A row waits here until no earlier row can still come. The row count in the key keeps rows
        // with equal times in the file's order.
        let mut waiting: BTreeMap<(Time, u64), Box<Row>> = BTreeMap::new();
        let (mut newest, mut count, mut is_complete) = ((Time::ZERO, 0), 0, true);
        reader.read(progress, |line, row| {
            count += 1;
            match row {
                Err(skipped) => self.add(Entry::Skipped(line, skipped)),
                Ok(row) if row.time + window < newest.0 => {
                    is_complete &= !aborts_if_late;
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
            is_complete && !self.batches.is_disconnected()
        })?;
        waiting.into_values().for_each(|row| self.submit(*row));
        Ok(is_complete)
    }

    fn sorted(&mut self, reader: &mut Reader, progress: &ProgressBar) -> anyhow::Result<()> {
        let mut rows: Vec<Row> = Vec::new();
        reader.read(progress, |line, row| {
            match row {
                Ok(row) => rows.push(row),
                Err(skipped) => self.add(Entry::Skipped(line, skipped)),
            }
            true
        })?;
        // If the file is newest first, rows with equal times are newest first too, and the stable
        // sort alone would leave them backwards.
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
            true => Entry::Skipped(line, Skipped::NonSubmission(NonSubmission::Repeat)),
            false => self.builder.prepare(row).map_or_else(
                || {
                    Entry::Skipped(
                        line,
                        Skipped::Unreadable("an address is too long, or holds a NUL".into()),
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

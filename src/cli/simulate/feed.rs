//! Reads the file, puts its rows in the order of time, and hands them on in batches.

use std::collections::BTreeMap;
use std::io::Read;

use super::questions::{Questioner, Submission};
use super::row::{self, Row};
use super::{Options, input};
use crate::time::Time;

/// The counts of a batch's keys fit in the processor's cache.
const BATCH: usize = 256;

pub enum Entry {
    Submission(Box<Submission>),
    /// With the line of the newest row before it.
    Late(Box<Row>, u64),
    /// A line's number, and why.
    Unreadable(u64, String),
}

/// Stops early if nobody takes the batches. Returns a note on how the file was read.
pub fn feed(
    file: impl Read,
    options: &Options,
    mut questioner: Questioner,
    batches: flume::Sender<Vec<Entry>>,
) -> anyhow::Result<Option<String>> {
    let mut prepare = |row: Row| {
        let line = row.line;
        let unreadable =
            || Entry::Unreadable(line, "an address is too long, or holds a NUL".into());
        questioner.prepare(row).map_or_else(unreadable, Entry::Submission)
    };
    // Rows wait here until no earlier one can come. Their numbers keep those of one time in order.
    let mut waiting: BTreeMap<(Time, u64), Box<Row>> = BTreeMap::new();
    let (mut newest, mut newest_line) = (Time::ZERO, 0);
    let (mut reader, mut batch) = (row::Reader::new(options), Vec::with_capacity(BATCH));
    let mut add = |entry| {
        batch.push(entry);
        if batch.len() == BATCH {
            let _ = batches.send(std::mem::replace(&mut batch, Vec::with_capacity(BATCH)));
        }
    };
    input::read(file, options.encoding, &mut |line, cells| {
        match cells.map_or_else(|cause| Ok(Err(cause)), |cells| reader.row(line, cells))? {
            Err(cause) => add(Entry::Unreadable(line, cause)),
            Ok(row) if row.time + options.max_age < newest => {
                add(Entry::Late(row.into(), newest_line))
            }
            Ok(row) => {
                (newest, newest_line) = (newest, newest_line).max((row.time, line));
                waiting.insert((row.time, line), row.into());
            }
        }
        while let Some(first) =
            waiting.first_entry().filter(|first| first.key().0 + options.max_age <= newest)
        {
            add(prepare(*first.remove()));
        }
        Ok(!batches.is_disconnected())
    })?;
    waiting.into_values().for_each(|row| add(prepare(*row)));
    let _ = batches.send(batch);
    Ok(reader.note())
}

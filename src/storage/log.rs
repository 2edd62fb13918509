//! The write-ahead log: each batch is one record, so one write and one sync make it durable.
//!
//! Two files take turns. While one is written, what the other holds is saved in the tables, and then
//! it is written over. A header says how far the log has been synced. That is what tells a tail that
//! a power cut has torn from damage, which RocksDB's own log cannot.

use std::io;

use bytes::{Buf, BufMut, Bytes};
use parking_lot::Mutex;

use super::disk::{Batch, Table};

/// The salt, the last record that is synced, and a checksum.
const HEADER_BYTES: usize = 20;
/// The salt, the record's number, the length of its changes, and a checksum.
const PREAMBLE_BYTES: usize = 24;
const BLOCK_BYTES: u64 = 4096;
static ZEROS: [u8; BLOCK_BYTES as usize] = [0; _];
/// In the place of a value's length.
const DELETED: u32 = u32::MAX;

/// In the place of a table's number, for the batch's events.
const EVENTS: u8 = 8;

pub trait LogFile: Send + Sync {
    /// Writes the pieces one after the other.
    fn write_at(&self, offset: u64, pieces: &[&[u8]]) -> io::Result<()>;
    fn truncate(&self, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

pub struct Log {
    files: [Box<dyn LogFile>; 2],
    /// It starts each record. It is random, so that no message's text can pass for a record.
    salt: u64,
    head: Mutex<Head>,
    /// The last record that is synced. Whoever syncs holds this, and not the head.
    synced: Mutex<u64>,
}

struct Head {
    file: usize,
    end: u64,
    /// The numbers of the last record in the other file, and of the last in all.
    last_in_other: u64,
    last: u64,
    record: Vec<u8>,
}

impl Log {
    /// Empties the files. All records up to `last` must be saved in the tables.
    pub fn start(files: [impl LogFile + 'static; 2], salt: u64, last: u64) -> io::Result<Log> {
        let files = files.map(|file| Box::new(file) as Box<dyn LogFile>);
        for file in &files {
            file.write_at(0, &[&header(salt, last)])?;
            file.truncate(HEADER_BYTES as u64)?;
            file.sync()?;
        }
        let end = HEADER_BYTES as u64;
        let head = Head { file: 0, end, last_in_other: last, last, record: Vec::new() };
        Ok(Log { files, salt, head: head.into(), synced: last.into() })
    }

    /// The number of the last record, even if its write has failed.
    pub fn last(&self) -> u64 {
        self.head.lock().last
    }

    /// How much has been appended since the last `switch`.
    pub fn len(&self) -> u64 {
        self.head.lock().end - HEADER_BYTES as u64
    }

    /// After an error, nothing more may be appended.
    pub fn append(&self, batch: &Batch) -> io::Result<()> {
        let head = &mut *self.head.lock();
        head.last += 1;
        write_all_but_events(&mut head.record, self.salt, head.last, batch);
        let (length, mark) = ((head.record.len() + batch.events.len()) as u64, end_mark(self.salt));
        // To write a part of a block that it has not cached, the system would first read the block.
        let end = head.end + length + mark.len() as u64;
        let is_in_new_block = end > head.end.next_multiple_of(BLOCK_BYTES);
        let padding = if is_in_new_block { end.next_multiple_of(BLOCK_BYTES) - end } else { 0 };
        let pieces = [&head.record, &batch.events[..], &mark, &ZEROS[..padding as usize]];
        self.files[head.file].write_at(head.end, &pieces)?;
        head.end += length;
        head.record.clear();
        head.record.shrink_to(256 << 10);
        Ok(())
    }

    /// Makes the records up to `last` survive a power cut. Others may be appended meanwhile.
    pub fn sync(&self, last: u64) -> io::Result<()> {
        let mut synced = self.synced.lock();
        if last <= *synced {
            return Ok(());
        }
        let Head { file, last_in_other, .. } = *self.head.lock();
        if *synced < last_in_other {
            self.files[1 - file].sync()?;
        }
        if last > last_in_other {
            self.files[file].sync()?;
        }
        *synced = last;
        // This must not reach the disk before the records, so it goes with the next sync.
        self.files[file].write_at(0, &[&header(self.salt, last)])
    }

    /// Waits for a sync that is under way, and has any later one do nothing. It must not write this
    /// log's header into files that a new log has taken over.
    pub fn retire(&self) {
        *self.synced.lock() = u64::MAX;
    }

    /// Goes on in the other file, whose records must be saved. Returns the number of the last.
    pub fn switch(&self) -> u64 {
        let head = &mut *self.head.lock();
        head.file = 1 - head.file;
        head.end = HEADER_BYTES as u64;
        head.last_in_other = head.last;
        head.last
    }

    /// Gives back the space of the other file, whose records must be saved. Under heavy traffic it
    /// is better kept: a file that need not grow syncs sooner.
    pub fn empty_other(&self) -> io::Result<()> {
        let other = 1 - self.head.lock().file;
        self.files[other].truncate(HEADER_BYTES as u64)
    }
}

fn header(salt: u64, synced: u64) -> Vec<u8> {
    let mut header = [salt, synced].map(u64::to_be_bytes).concat();
    header.put_u32(crc32fast::hash(&header));
    header
}

/// It follows the last record, so that what an earlier turn has left there is no sign of a cut.
fn end_mark(salt: u64) -> [u8; 8] {
    (!salt).to_be_bytes()
}

/// Writes the start of a record. The batch's events are its last value, and follow without a copy.
fn write_all_but_events(out: &mut Vec<u8>, salt: u64, number: u64, batch: &Batch) {
    out.clear();
    out.put_u64(salt);
    out.put_u64(number);
    out.put_u64(0);
    let changes =
        batch.changes.iter().map(|(table, key, value)| (*table as u8, &key[..], value.as_deref()));
    for (table, key, value) in changes.chain([(EVENTS, &[][..], Some(&batch.events[..]))]) {
        out.put_u8(table);
        out.put_u32(key.len() as u32);
        out.put_u32(value.map_or(DELETED, |value| value.len() as u32));
        out.extend_from_slice(key);
        out.extend_from_slice(value.filter(|_| table != EVENTS).unwrap_or_default());
    }
    let (preamble, changes) = out.split_at_mut(PREAMBLE_BYTES);
    let mut rest = &mut preamble[16..];
    rest.put_u32((changes.len() + batch.events.len()) as u32);
    rest.put_u32(checksum(number, &[changes, &batch.events]));
}

fn checksum(number: u64, pieces: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(number as u32);
    pieces.iter().for_each(|piece| hasher.update(piece));
    hasher.finalize()
}

/// What the log holds beyond what the tables do.
pub struct Replay {
    /// Oldest first.
    pub batches: Vec<Batch>,
    /// No record has had a higher number.
    pub last: u64,
    pub ending: Ending,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Whole,
    /// Something is dropped that was not synced, or that was the last write.
    Torn,
    /// So many synced records cannot be read. Those after them are among the batches.
    Damaged {
        file: usize,
        lost: u64,
    },
    /// Nothing tells how much this file should hold.
    Headless {
        file: usize,
    },
}

/// Reads the records after the `saved` one from the contents of the two files.
pub fn replay(files: &[Bytes; 2], saved: u64) -> Replay {
    let headers = files.each_ref().map(|file| read_header(file));
    let synced = headers.iter().flatten().map(|&(_, synced)| synced).fold(saved, u64::max);
    let mut records = Vec::new();
    let mut has_scraps = false;
    for (index, file) in files.iter().enumerate() {
        // The files have one salt, unless a start was cut short. Then all was saved.
        let Some((salt, _)) = headers[index].or(headers[1 - index]) else { continue };
        let (found, is_ragged) = read_records(file, salt, saved);
        records.extend(found.into_iter().map(|(number, batch)| (number, index, batch)));
        has_scraps |= is_ragged;
    }
    records.sort_by_key(|&(number, ..)| number);
    let last = records.last().map_or(synced, |&(number, ..)| number.max(synced));
    let whole = (saved + 1..).zip(&records).take_while(|(due, (it, ..))| due == it).count();
    let first_gap = saved + 1 + whole as u64;

    let ending = if let Some(file) = headers.iter().position(Option::is_none) {
        Ending::Headless { file }
    } else if first_gap < synced || first_gap == synced && last > synced {
        let has_claim = |file: &usize| headers[*file].is_some_and(|(_, last)| last >= first_gap);
        let file = (0..2).filter(has_claim).min_by_key(|&file| headers[file].map(|it| it.1));
        let read = records.iter().filter(|&&(number, ..)| number <= synced).count();
        Ending::Damaged { file: file.unwrap_or(0), lost: synced - saved - read as u64 }
    } else {
        records.truncate(whole);
        if has_scraps || first_gap <= last { Ending::Torn } else { Ending::Whole }
    };
    Replay { batches: records.into_iter().map(|(.., batch)| batch).collect(), last, ending }
}

/// The salt, and the last record that was synced.
fn read_header(file: &[u8]) -> Option<(u64, u64)> {
    let mut rest = file.get(..HEADER_BYTES)?;
    let (salt, synced) = (rest.get_u64(), rest.get_u64());
    file.starts_with(&header(salt, synced)).then_some((salt, synced))
}

/// All sound records after the `saved` one, and whether a write that was cut short ends the file.
fn read_records(file: &Bytes, salt: u64, saved: u64) -> (Vec<(u64, Batch)>, bool) {
    let (mut records, mut end) = (Vec::new(), HEADER_BYTES);
    let (mut is_saved, mut is_ragged) = (false, false);
    for start in memchr::memmem::find_iter(file, &salt.to_be_bytes()).filter(|&start| start > 0) {
        let mut rest = file.slice(start + 8..);
        match rest.try_get_u64() {
            Ok(number) if number <= saved => is_saved |= start == HEADER_BYTES,
            Ok(number) if let Some(batch) = read_changes(number, &mut rest) => {
                records.push((number, batch));
                end = file.len() - rest.len();
            }
            _ => is_ragged = true,
        }
    }
    let ends_well = file.len() <= end || file[end..].starts_with(&end_mark(salt));
    (records, is_ragged || !is_saved && !ends_well)
}

fn read_changes(number: u64, rest: &mut Bytes) -> Option<Batch> {
    let take = |from: &mut Bytes, length: u32| {
        (length as usize <= from.len()).then(|| from.split_to(length as usize))
    };
    let (length, expected) = (rest.try_get_u32().ok()?, rest.try_get_u32().ok()?);
    let mut changes = take(rest, length).filter(|it| checksum(number, &[it]) == expected)?;
    let mut batch = Batch::default();
    while let Ok(table) = changes.try_get_u8() {
        let lengths = (changes.try_get_u32().ok()?, changes.try_get_u32().ok()?);
        let key = take(&mut changes, lengths.0)?.to_vec();
        let value = if lengths.1 == DELETED { None } else { Some(take(&mut changes, lengths.1)?) };
        match table {
            EVENTS => batch.events = value?,
            _ => batch.changes.push((*Table::ALL.get(usize::from(table))?, key, value)),
        }
    }
    Some(batch)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::storage::MemoryFile;
    use crate::testing::seeded;

    fn batch(number: u64) -> Batch {
        let mut batch = Batch::default();
        batch.put(Table::Messages, number.to_be_bytes(), vec![7; (number * 397 % 1500) as usize]);
        batch.delete(Table::Notes, "gone");
        batch
    }

    /// A log with so many synced records in each turn, and what is saved: all but the last two turns.
    fn log(turns: &[u64]) -> (Log, [MemoryFile; 2], u64) {
        let files: [MemoryFile; 2] = Default::default();
        let log = Log::start(files.clone(), 0x5A17_5A17_0102_0304, 0).unwrap();
        let (mut saved, mut before) = (0, 0);
        for &count in turns {
            saved = std::mem::replace(&mut before, log.switch());
            (0..count).for_each(|_| log.append(&batch(log.last() + 1)).unwrap());
            log.sync(log.last()).unwrap();
        }
        (log, files, saved)
    }

    fn contents(files: &[MemoryFile; 2]) -> [Bytes; 2] {
        files.each_ref().map(MemoryFile::read)
    }

    fn is_run(replay: &Replay, saved: u64) -> bool {
        (saved + 1..).zip(&replay.batches).all(|(number, it)| it.changes == batch(number).changes)
    }

    #[test]
    fn it_gives_back_what_is_not_saved_and_nothing_of_an_earlier_turn() {
        let (_, files, saved) = log(&[9, 3, 2]);
        let replay = replay(&contents(&files), saved);
        assert_eq!((saved, replay.last, replay.ending), (9, 14, Ending::Whole));
        assert!(replay.batches.len() == 5 && is_run(&replay, saved));
    }

    #[test]
    fn no_flipped_bit_and_no_cut_loses_a_synced_record_in_silence() {
        let (_, files, saved) = log(&[2, 2]);
        let files = contents(&files);
        for (index, file) in files.iter().enumerate() {
            for at in 0..file.len() {
                let mut flipped = file.to_vec();
                flipped[at] ^= 1 << (at % 8);
                for harmed in [flipped.into(), file.slice(..at)] {
                    let mut files = files.clone();
                    files[index] = harmed;
                    let replay = replay(&files, saved);
                    match replay.ending {
                        Ending::Damaged { file, .. } | Ending::Headless { file } => {
                            assert_eq!(file, index)
                        }
                        Ending::Torn => assert!(replay.batches.len() >= 3),
                        Ending::Whole => assert_eq!(replay.batches.len(), 4),
                    }
                }
            }
        }
    }

    #[test]
    fn the_records_after_damage_are_still_read() {
        let (_, files, saved) = log(&[4]);
        files[1].write_at(HEADER_BYTES as u64 + 18, &[&[0xFF]]).unwrap();
        let replay = replay(&contents(&files), saved);
        assert_eq!(replay.ending, Ending::Damaged { file: 1, lost: 1 });
        assert!(replay.batches.len() == 3 && is_run(&replay, 1));
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn a_power_cut_is_never_taken_for_damage(
            turns in prop::collection::vec(0..6_u64, 1..5), unsynced in 0..5_u64, seed: u64,
        ) {
            let ((log, files, saved), mut random) = (log(&turns), fastrand::Rng::with_seed(seed));
            let synced = log.last();
            (0..unsynced).for_each(|_| log.append(&batch(log.last() + 1)).unwrap());
            files.iter().for_each(|file| file.cut_power(|ways| random.usize(..ways)));
            let replay = replay(&contents(&files), saved);
            prop_assert!(matches!(replay.ending, Ending::Whole | Ending::Torn));
            prop_assert!(saved + replay.batches.len() as u64 >= synced && is_run(&replay, saved));
        }
    }
}

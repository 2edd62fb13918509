//! One policy's RocksDB directory, which holds the changes of its counts in large chunks. New
//! chunks are appended, and old chunks are deleted as they age out. The directory is open only
//! while it is read or changed.

use std::path::Path;

use rocksdb::WriteBatch;

use super::database::{Database, Family, Format};
use crate::storage::{Entry, Stored};
use crate::time::Time;

const CHUNKS: Family = Family { name: "default", expiring: false };
pub const FORMAT: Format = Format { kind: "throttle", version: 2, families: &[CHUNKS] };
/// This key sorts before the chunks' keys, so that trimming the chunks leaves it alone.
const SIGNATURE: &[u8] = b"\0signature";

fn chunk_key(stamp: Time) -> [u8; 9] {
    let mut key = [b'h'; 9];
    key[1..].copy_from_slice(&stamp.0.to_be_bytes());
    key
}

fn stamp_of(key: &[u8]) -> Option<Time> {
    Some(Time(u64::from_be_bytes(key.strip_prefix(b"h")?.try_into().ok()?)))
}

pub struct PolicyDir(Database);

impl PolicyDir {
    /// Opens the directory read-only. Returns None if nothing has ever been put in it.
    pub fn inspect(dir: &Path) -> Stored<Option<PolicyDir>> {
        Ok(Database::inspect(dir, FORMAT)?.map(PolicyDir))
    }

    pub fn open(dir: &Path) -> Stored<PolicyDir> {
        Database::open(dir, FORMAT, false).map(PolicyDir)
    }

    /// A hash of the KEYS and the secret that the stored keys were made with.
    pub fn signature(&self) -> Stored<Option<u64>> {
        let bytes = self.0.get(CHUNKS, SIGNATURE)?;
        Ok(bytes.and_then(|bytes| bytes.try_into().ok()).map(u64::from_be_bytes))
    }

    /// The stamp of the newest chunk. `trim` keeps that stamp even when the chunk has aged out.
    pub fn last(&self) -> Stored<Time> {
        self.0.with(|db| {
            let mut cursor = db.raw_iterator();
            cursor.seek_to_last();
            cursor.status().map(|()| cursor.key().and_then(stamp_of).unwrap_or_default())
        })
    }

    /// The stamp of the oldest chunk that is not empty.
    pub fn oldest(&self) -> Stored<Option<Time>> {
        let mut oldest = None;
        self.0.scan(CHUNKS, &chunk_key(Time::ZERO), &mut |key, changes| {
            oldest = stamp_of(key).filter(|_| !changes.is_empty());
            Ok(oldest.is_none())
        })?;
        Ok(oldest)
    }

    /// Visits the chunks from `since` on.
    pub fn read(&self, since: Time, mut visit: impl FnMut(&[u8])) -> Stored<()> {
        self.0.scan(CHUNKS, &chunk_key(since), &mut |_, changes| {
            visit(changes);
            Ok(true)
        })
    }

    /// Appends the entry as the newest chunk, durably. An entry that clears, or that has a new
    /// signature, deletes all earlier chunks.
    pub fn append(&self, entry: &Entry) -> Stored<()> {
        let mut batch = WriteBatch::default();
        let clears = entry.clears || self.signature()? != Some(entry.signature);
        if clears {
            batch.delete_range(chunk_key(Time::ZERO), chunk_key(entry.stamp));
            batch.put(SIGNATURE, entry.signature.to_be_bytes());
        }
        batch.put(chunk_key(entry.stamp), &entry.changes);
        self.0.write(batch)?;
        self.0.flush(CHUNKS)?;
        if clears { self.compact_before(entry.stamp) } else { Ok(()) }
    }

    /// Removes the chunks before `since`, and gives their disk space back.
    pub fn trim(&self, since: Time) -> Stored<()> {
        let (last, mut batch) = (self.last()?, WriteBatch::default());
        batch.delete_range(chunk_key(Time::ZERO), chunk_key(since));
        if last < since {
            batch.put(chunk_key(last), []);
        }
        self.0.write(batch)?;
        self.0.flush(CHUNKS)?;
        self.compact_before(since)
    }

    fn compact_before(&self, end: Time) -> Stored<()> {
        self.0.with(|db| {
            db.compact_range(Some(chunk_key(Time::ZERO)), Some(chunk_key(end)));
            Ok(())
        })
    }
}

//! The spool's tables as the rest of emgd sees them, and the batches in which they are changed.

use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize, Serializer};

use crate::time::Time;

pub type Stored<T> = Result<T, StoreError>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "{0} is locked: another emgd is running on this directory; stop it, or use another --dir"
    )]
    Locked(PathBuf),
    #[error(
        "{path} has format version {found}, and this emgd reads up to {known}; run the newer emgd that wrote it"
    )]
    Newer { path: PathBuf, found: u32, known: u32 },
    #[error(
        "{0} is damaged ({1}); delete nothing: restore it from a copy, or run `emgd salvage`, which keeps all that can be read and sets the damaged files aside"
    )]
    Damaged(PathBuf, String),
    #[error(
        "{0} cannot be used ({1}); check its permissions, the free disk space and the limit on open files"
    )]
    Failed(PathBuf, String),
}

/// The log names a table by its position here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Table {
    /// Small values by name, and the report.
    Notes,
    Messages,
    LongMessages,
    /// Here and in `History` and `Index`, each value starts with the time after which the disk may
    /// drop it.
    SmscIds,
    /// Empty since format 3.
    OldTraces,
    Counts,
    History,
    /// What finds a history by its recipient, and the latest refusals. These are kept apart from
    /// `History`, because RocksDB rewrites a table again and again if its keys grow at several places.
    Index,
}

impl Table {
    pub const ALL: [Table; 8] = [
        Table::Notes,
        Table::Messages,
        Table::LongMessages,
        Table::SmscIds,
        Table::OldTraces,
        Table::Counts,
        Table::History,
        Table::Index,
    ];
}

/// A key's new value, or None to delete the key.
pub type Change = (Table, Vec<u8>, Option<Bytes>);

/// Is handed each key and value, and returns whether to go on.
pub type Visit<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Stored<bool>;

/// The tables, as the last checkpoint has left them.
pub trait Disk: Send + Sync {
    fn get(&self, table: Table, key: &[u8]) -> Stored<Option<Vec<u8>>>;

    /// Visits the entries from the key `from` on, in order.
    fn scan(&self, table: Table, from: &[u8], visit: Visit) -> Stored<()>;

    /// Visits the entries whose keys start with `prefix`, in order.
    fn scan_prefix(&self, table: Table, prefix: &[u8], visit: Visit) -> Stored<()> {
        self.scan(
            table,
            prefix,
            &mut |key, value| Ok(key.starts_with(prefix) && visit(key, value)?),
        )
    }

    /// Makes changes durable. If that is cut short, any of them may have been made.
    fn save(&self, changes: &[Change]) -> Stored<()>;

    /// Makes changes to `Table::Notes` durable, all of them or none.
    fn commit(&self, changes: &[Change]) -> Stored<()>;

    /// The error for something that was read and makes no sense.
    fn damaged(&self, cause: &str) -> StoreError;
}

/// All that one cycle of the core has to store.
#[derive(Clone, Default)]
pub struct Batch {
    /// As an `EventWriter` has written them.
    pub events: Bytes,
    /// To notes, long messages and counts, which are not derived from events.
    pub changes: Vec<Change>,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.events.is_empty() && self.changes.is_empty()
    }

    pub fn put(&mut self, table: Table, key: impl Into<Vec<u8>>, value: impl Into<Bytes>) {
        self.changes.push((table, key.into(), Some(value.into())));
    }

    pub fn delete(&mut self, table: Table, key: impl Into<Vec<u8>>) {
        self.changes.push((table, key.into(), None));
    }
}

/// The result of a sync.
pub struct Synced {
    /// All that was written before this epoch was asked for is now on disk, unless `result` says no.
    pub epoch: u64,
    pub took: Duration,
    pub result: Stored<()>,
}

/// The start of a value that the disk may drop at this time.
pub(super) fn expiring(expires: Time, capacity: usize) -> Vec<u8> {
    let mut value = Vec::with_capacity(8 + capacity);
    value.extend_from_slice(&expires.0.to_be_bytes());
    value
}

/// The rest of a value that starts with its expiry, unless that has passed.
pub fn unexpired(value: &[u8], now: Time) -> Option<&[u8]> {
    let (expires, rest) = value.split_first_chunk()?;
    (Time(u64::from_be_bytes(*expires)) > now).then_some(rest)
}

pub(super) fn append(out: &mut Vec<u8>, value: &impl Serialize) {
    postcard::serialize_with_flavor(value, Appender(out))
        .expect("plain values always go into a Vec");
}

/// Reads back what `append` has written, one value after the other.
pub(super) fn take_all<'a, T: Deserialize<'a>>(
    disk: &dyn Disk,
    mut bytes: &'a [u8],
) -> Stored<Vec<T>> {
    let mut values = Vec::new();
    while !bytes.is_empty() {
        let taken = postcard::take_from_bytes(bytes);
        let (value, rest) = taken.map_err(|error| disk.damaged(&error.to_string()))?;
        values.push(value);
        bytes = rest;
    }
    Ok(values)
}

/// For `serialize_with`. Postcard writes the same as for a list of bytes, but in one copy.
pub(super) fn in_one_piece<S: Serializer>(
    bytes: &impl AsRef<[u8]>,
    to: S,
) -> Result<S::Ok, S::Error> {
    to.serialize_bytes(bytes.as_ref())
}

/// Postcard's own writers take the `Vec`, or copy each byte by a call.
struct Appender<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Appender<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        match bytes {
            &[byte] => self.0.push(byte),
            _ => self.0.extend_from_slice(bytes),
        }
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

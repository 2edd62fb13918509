//! The spool's tables as of the last checkpoint: one RocksDB, with a column family for each.

use std::path::{Path, PathBuf};

use parking_lot::RecursiveRwLock;
use rocksdb::WriteBatch;
use rocksdb::checkpoint::Checkpoint;

use super::database::{Database, FORMAT_FILE, Family, Format};
use super::fs::failed_at;
use crate::storage::{Change, Disk, StoreError, Stored, Table, Visit};

pub const FORMAT: Format = Format {
    kind: "spool",
    version: 3,
    // In the order of `Table`. The names are those that earlier formats gave them.
    families: &[
        Family { name: "default", expiring: false },
        Family { name: "pages", expiring: false },
        Family { name: "parts", expiring: false },
        Family { name: "mappings", expiring: true },
        Family { name: "traces", expiring: true },
        Family { name: "counts", expiring: false },
        Family { name: "stories", expiring: true },
        Family { name: "ledger", expiring: true },
    ],
};

const BATCH_BYTES: usize = 32 << 10;
/// A larger value is written by itself, because a batch is copied each time that it grows.
const LARGE_BYTES: usize = 4 << 10;

fn family(table: Table) -> Family {
    FORMAT.families[table as usize]
}

pub struct Tables {
    path: PathBuf,
    /// None once the tables are closed, and after a reopening that has failed.
    db: RecursiveRwLock<Option<Database>>,
}

impl Tables {
    /// Opens the tables read-only. Returns None if they have not been created yet.
    pub fn inspect(path: &Path) -> Stored<Option<Tables>> {
        let db = Database::inspect(path, FORMAT)?;
        Ok(db.map(|db| Tables { path: path.into(), db: Some(db).into() }))
    }

    pub fn open(path: &Path, may_grow: bool) -> Stored<Tables> {
        Ok(Tables { path: path.into(), db: Some(Database::open(path, FORMAT, may_grow)?).into() })
    }

    /// Closes the tables and opens them again, which they need after an error.
    pub fn reopen(&self) -> Stored<()> {
        self.close();
        *self.db.write() = Some(Database::open(&self.path, FORMAT, false)?);
        Ok(())
    }

    /// Closes RocksDB now, and stops any compaction that is under way.
    pub fn close(&self) {
        self.db.read().iter().for_each(Database::halt);
        // RocksDB is dropped outside the lock, so that readers need not wait while it closes.
        let db = self.db.write().take();
        drop(db);
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> Stored<T>) -> Stored<T> {
        let closed = || StoreError::Failed(self.path.clone(), "it is not open".into());
        // The lock is recursive, because a scan's visitor may read or write too. It would deadlock
        // if it had to wait behind `close`.
        work(self.db.read().as_ref().ok_or_else(closed)?)
    }

    /// Writes changes durably, in batches of about `most_bytes`. Each batch is atomic.
    fn write(&self, changes: &[Change], most_bytes: usize) -> Stored<()> {
        self.with(|db| {
            let handles = Table::ALL.map(|it| db.handle(family(it)));
            let mut batch = WriteBatch::default();
            for (table, key, value) in changes {
                match value {
                    Some(value) if value.len() > LARGE_BYTES && most_bytes < usize::MAX => {
                        db.write(std::mem::take(&mut batch))?;
                        db.put(family(*table), key, value)?;
                    }
                    Some(value) => batch.put_cf(handles[*table as usize], key, value),
                    None => batch.delete_cf(handles[*table as usize], key),
                }
                if batch.size_in_bytes() > most_bytes {
                    db.write(std::mem::take(&mut batch))?;
                }
            }
            db.write(batch)?;
            let mut changed =
                Table::ALL.into_iter().filter(|&it| changes.iter().any(|(table, ..)| *table == it));
            changed.try_for_each(|table| db.flush(family(table)))
        })
    }

    /// How many bytes a table has on disk, live or not.
    pub fn size(&self, table: Table) -> Stored<u64> {
        self.with(|db| {
            let (family, name) = (db.handle(family(table)), "rocksdb.total-sst-files-size");
            db.with(|db| db.property_int_value_cf(family, name)).map(Option::unwrap_or_default)
        })
    }

    /// Frees the disk space of the entries that have been deleted or have expired.
    pub fn compact(&self, table: Table) -> Stored<()> {
        self.with(|db| {
            let family = db.handle(family(table));
            db.with(|db| {
                db.compact_range_cf(family, None::<&[u8]>, None::<&[u8]>);
                Ok(())
            })
        })
    }

    /// Makes a copy in a new directory, by hard links as far as it can.
    pub fn link_into(&self, dir: &Path) -> Stored<()> {
        self.with(|db| db.with(|db| Checkpoint::new(db)?.create_checkpoint(dir)))?;
        let copied = std::fs::copy(self.path.join(FORMAT_FILE), dir.join(FORMAT_FILE));
        copied.map(drop).map_err(failed_at(dir))
    }
}

impl Disk for Tables {
    fn get(&self, table: Table, key: &[u8]) -> Stored<Option<Vec<u8>>> {
        self.with(|db| db.get(family(table), key))
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visit) -> Stored<()> {
        self.with(|db| db.scan(family(table), from, visit))
    }

    fn save(&self, changes: &[Change]) -> Stored<()> {
        self.write(changes, BATCH_BYTES)
    }

    fn commit(&self, changes: &[Change]) -> Stored<()> {
        self.write(changes, usize::MAX)
    }

    fn damaged(&self, cause: &str) -> StoreError {
        StoreError::Damaged(self.path.clone(), cause.into())
    }
}

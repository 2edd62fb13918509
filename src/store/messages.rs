//! The spool's disk: one RocksDB, with a column family for each table.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rocksdb::WriteBatch;

use super::database::{Database, Family, Format};
use super::home::Home;
use super::janitor::Janitor;
use crate::spool::{Batch, Disk, StoreError, Stored, Table, Visit};
use crate::time::{Time, micros};

const FORMAT: Format = Format { kind: "spool", version: 2 };

/// In the order of [`Table`].
const FAMILIES: &[Family] = &[
    Family { name: "default", buffer_bytes: 1 << 20, expiring: false },
    Family { name: "pages", buffer_bytes: 8 << 20, expiring: false },
    Family { name: "parts", buffer_bytes: 2 << 20, expiring: false },
    Family { name: "mappings", buffer_bytes: 4 << 20, expiring: true },
    Family { name: "traces", buffer_bytes: 4 << 20, expiring: true },
];

fn family(table: Table) -> Family {
    FAMILIES[table as usize]
}

pub struct MessageStore {
    pub(super) db: Arc<Database>,
}

impl MessageStore {
    pub fn open(home: &Home, janitor: &Janitor) -> Stored<MessageStore> {
        let db = Arc::new(Database::open(home.messages(), FORMAT, FAMILIES)?);
        janitor.watch(&db, u32::MAX, reclaim, false);
        janitor.watch(&db, 8, expire, false);
        Ok(MessageStore { db })
    }

    /// Says how long traces and SMSCs' ids last.
    pub fn set_lifetime(&self, lifetime: Duration) {
        self.db.retention.store(micros(lifetime), Relaxed);
    }

    /// Hands a batch to the operating system, where it survives kill -9. Only a sync makes it
    /// survive a power cut.
    pub fn write(&self, batch: &Batch) -> Stored<()> {
        if batch.changes.is_empty() {
            return Ok(());
        }
        self.db.churn.fetch_add(batch.ended, Relaxed);
        self.db.with(|db| {
            let mut write = WriteBatch::default();
            for (table, key, value) in &batch.changes {
                match value {
                    Some(value) => write.put_cf(family(*table).handle(db), key, value),
                    None => write.delete_cf(family(*table).handle(db), key),
                }
            }
            db.write(write)
        })
    }

    pub fn sync(&self) -> Stored<()> {
        self.db.sync()
    }

    pub fn reopen(&self) -> Stored<()> {
        self.db.reopen()
    }
}

impl Disk for MessageStore {
    fn get(&self, table: Table, key: &[u8]) -> Stored<Option<Vec<u8>>> {
        self.db.with(|db| db.get_cf(family(table).handle(db), key))
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visit) -> Stored<()> {
        self.db.scan(family(table), from, visit)
    }

    fn damaged(&self, cause: &str) -> StoreError {
        self.db.damaged(cause)
    }
}

impl Drop for MessageStore {
    fn drop(&mut self) {
        self.db.close();
    }
}

/// Gives disk space back once the finished messages could be a good part of what is stored.
fn reclaim(database: &Database, _: Time) -> Stored<()> {
    /// A low guess at the size of a record.
    const RECORD_BYTES: u64 = 100;
    database.with(|db| {
        let pages = family(Table::Pages).handle(db);
        let stored = db.property_int_value_cf(pages, "rocksdb.total-sst-files-size")?.unwrap_or(0);
        if database.churn.load(Relaxed) * RECORD_BYTES > (stored / 4).max(100_000) {
            database.churn.store(0, Relaxed);
            // The write-ahead log goes only when every family has been flushed.
            FAMILIES.iter().try_for_each(|family| db.flush_cf(family.handle(db)))?;
            db.compact_range_cf(pages, None::<&[u8]>, None::<&[u8]>);
        }
        Ok(())
    })
}

/// Compaction drops what has expired.
fn expire(database: &Database, _: Time) -> Stored<()> {
    database.with(|db| {
        for family in FAMILIES.iter().filter(|family| family.expiring) {
            db.compact_range_cf(family.handle(db), None::<&[u8]>, None::<&[u8]>);
        }
        Ok(())
    })
}

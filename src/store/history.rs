//! One policy's history: a log of the engine's changes, appended to and cut off as it ages.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::{Buf, BufMut};
use rocksdb::WriteBatch;

use super::database::{Database, Family, Format};
use super::home::Home;
use super::janitor::Janitor;
use crate::config::Direction;
use crate::spool::Stored;
use crate::throttle::{Change, Charge, Key};
use crate::time::{Time, micros};

const FORMAT: Format = Format { kind: "throttle", version: 1 };
const LOG: Family = Family { name: "default", buffer_bytes: 4 << 20, expiring: false };
/// It sorts before the entries, so that trimming them leaves it alone.
const SIGNATURE: &[u8] = b"\0signature";
const CHANGE_BYTES: usize = 21;

fn entry_key(at: Time) -> [u8; 9] {
    let mut key = [b'h'; 9];
    key[1..].copy_from_slice(&at.0.to_be_bytes());
    key
}

pub struct History {
    db: Arc<Database>,
    /// What the stored keys were made with.
    signature: Option<u64>,
    must_clear: bool,
    /// Changes that are yet to be written. They stay here if a write fails.
    unwritten: Vec<u8>,
    last: Time,
}

impl History {
    pub fn open(home: &Home, policy: &str, janitor: &Janitor) -> Stored<History> {
        let db = Arc::new(Database::open(home.history(policy), FORMAT, &[LOG])?);
        let signature = db.with(|db| db.get(SIGNATURE))?.and_then(|bytes| bytes.try_into().ok());
        janitor.watch(&db, 10, trim, true);
        Ok(History {
            db,
            signature: signature.map(u64::from_be_bytes),
            must_clear: false,
            unwritten: Vec::new(),
            last: Time::ZERO,
        })
    }

    /// Returns whether a history is dropped, because it was made with other KEYS or another secret.
    pub fn configure(&mut self, signature: u64, span: Duration) -> bool {
        self.db.retention.store(micros(span), Relaxed);
        let before = self.signature.replace(signature);
        if before != self.signature {
            self.clear();
        }
        before.is_some_and(|before| before != signature)
    }

    /// Takes effect with the next `write`.
    pub fn clear(&mut self) {
        self.must_clear = true;
        self.unwritten.clear();
    }

    /// Visits the changes that still count after `since`.
    pub fn replay(&mut self, since: Time, now: Time, mut visit: impl FnMut(Change)) -> Stored<()> {
        if self.must_clear {
            return Ok(());
        }
        self.db.scan(LOG, &entry_key(since), |mut key, value| {
            let cut_short = || self.db.damaged("an entry is cut short");
            key.advance(1);
            self.last = Time(key.try_get_u64().map_err(|_| cut_short())?);
            for mut bytes in value.chunks(CHANGE_BYTES) {
                if bytes.len() < CHANGE_BYTES {
                    return Err(cut_short());
                }
                let (flags, key, at, weight) =
                    (bytes.get_u8(), Key(bytes.get_u64()), Time(bytes.get_u64()), bytes.get_u32());
                // A time ahead of the clock means that the clock was set back while we were stopped.
                let charge = Charge {
                    direction: Direction::BOTH[usize::from(flags & 1)],
                    key,
                    weight,
                    at: at.min(now),
                };
                match flags >> 1 {
                    _ if at <= since => {}
                    0 => visit(Change::Record(charge)),
                    1 => visit(Change::Refund(charge)),
                    _ => visit(Change::Reset(charge)),
                }
            }
            Ok(true)
        })
    }

    pub fn add(&mut self, changes: &[Change]) {
        let value = &mut self.unwritten;
        value.reserve(changes.len() * CHANGE_BYTES);
        for change in changes {
            let (kind, charge) = match change {
                Change::Record(charge) => (0, charge),
                Change::Refund(charge) => (1, charge),
                Change::Reset(charge) => (2, charge),
            };
            value.put_u8(kind << 1 | charge.direction as u8);
            value.put_u64(charge.key.0);
            value.put_u64(charge.at.0);
            value.put_u32(charge.weight);
        }
    }

    /// Hands the changes to the operating system, where they survive kill -9.
    pub fn write(&mut self, now: Time) -> Stored<()> {
        if self.unwritten.is_empty() && !self.must_clear {
            return Ok(());
        }
        let mut batch = WriteBatch::default();
        if self.must_clear {
            batch.delete_range(entry_key(Time::ZERO), entry_key(Time::NEVER));
            batch.put(SIGNATURE, self.signature.unwrap_or(0).to_be_bytes());
        }
        let at = if self.must_clear || now > self.last { now } else { Time(self.last.0 + 1) };
        batch.put(entry_key(at), &self.unwritten);
        self.db.with(|db| db.write(batch))?;
        self.db.churn.fetch_add(1, Relaxed);
        self.last = at;
        self.must_clear = false;
        self.unwritten.clear();
        self.unwritten.shrink_to(64 << 10);
        Ok(())
    }

    pub fn reopen(&self) -> Stored<()> {
        self.db.reopen()
    }
}

impl Drop for History {
    fn drop(&mut self) {
        self.db.close();
    }
}

/// Removes what has aged out, and gives its disk space back.
fn trim(db: &Database, now: Time) -> Stored<()> {
    let retention = Duration::from_micros(db.retention.load(Relaxed));
    let (start, end) = (entry_key(Time::ZERO), entry_key(now - retention));
    let mut has_aged = false;
    db.scan(LOG, &start, |key, _| {
        has_aged = key < &end[..];
        Ok(false)
    })?;
    if !has_aged || retention.is_zero() {
        return Ok(());
    }
    db.with(|db| {
        db.delete_range_cf(LOG.handle(db), start, end)?;
        db.flush()?;
        db.compact_range(Some(start), Some(end));
        Ok(())
    })
}

//! What the log holds and the tables do not yet. Most messages have come and gone before the next
//! checkpoint, and so never reach RocksDB.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

use bytes::Bytes;
use itertools::Itertools;

use super::tables::Tables;
use crate::storage::{Batch, Disk, StoreError, Stored, Table, Visit};

/// A guess at what an entry takes besides its key and its value.
const ENTRY_BYTES: usize = 100;

/// The last change of each key. None deletes.
#[derive(Clone, Default)]
pub struct Recent {
    tables: [BTreeMap<Vec<u8>, Option<Bytes>>; Table::ALL.len()],
    bytes: usize,
}

impl Recent {
    pub fn add(&mut self, batch: Batch) {
        let size = |value: &Option<Bytes>| value.as_ref().map_or(0, Bytes::len);
        for (table, key, value) in batch.changes {
            let overhead = key.len() + ENTRY_BYTES;
            self.bytes += overhead + size(&value);
            if let Some(old) = self.tables[table as usize].insert(key, value) {
                self.bytes -= overhead + size(&old);
            }
        }
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn get(&self, table: Table, key: &[u8]) -> Option<&Option<Bytes>> {
        self.tables[table as usize].get(key)
    }

    /// The changes of a table from the key `from` on.
    pub fn range(
        &self,
        table: Table,
        from: &[u8],
    ) -> impl Iterator<Item = (&[u8], Option<&Bytes>)> {
        let changes = self.tables[table as usize].range::<[u8], _>((Included(from), Unbounded));
        changes.map(|(key, value)| (&key[..], value.as_ref()))
    }

    /// As `range`, with the changes that `newer` has too.
    fn range_under<'a>(
        &'a self,
        newer: &'a Recent,
        table: Table,
        from: &'a [u8],
    ) -> impl Iterator<Item = (&'a [u8], Option<&'a Bytes>)> {
        let by_key = |old: &(&[u8], _), new: &(&[u8], _)| old.0.cmp(new.0);
        let both = self.range(table, from).merge_join_by(newer.range(table, from), by_key);
        both.map(|change| change.into_right())
    }

    /// A copy of the changes of both whose keys start so.
    pub fn excerpt_under(&self, newer: &Recent, table: Table, start: &[u8]) -> Recent {
        let changes = self.range_under(newer, table, start);
        let within = changes.take_while(|(key, _)| key.starts_with(start));
        let mut excerpt = Recent::default();
        excerpt.tables[table as usize] =
            within.map(|(key, value)| (key.into(), value.cloned())).collect();
        excerpt
    }

    pub fn followed_by(&self, newer: &Recent) -> Recent {
        let mut all = self.clone();
        let changes =
            newer.changes().map(|(table, key, value)| (table, key.into(), value.cloned()));
        all.add(Batch { changes: changes.collect(), ended: 0 });
        all
    }

    pub fn changes(&self) -> impl Iterator<Item = (Table, &[u8], Option<&Bytes>)> {
        let of_table = |table| self.range(table, &[]).map(move |(key, value)| (table, key, value));
        Table::ALL.into_iter().flat_map(of_table)
    }
}

/// The tables as they will be when these changes have been saved.
pub struct View<'a> {
    pub newer: &'a Recent,
    pub older: &'a Recent,
    pub tables: &'a Tables,
}

impl Disk for View<'_> {
    fn get(&self, table: Table, key: &[u8]) -> Stored<Option<Vec<u8>>> {
        match self.newer.get(table, key).or_else(|| self.older.get(table, key)) {
            Some(value) => Ok(value.as_deref().map(Vec::from)),
            None => self.tables.get(table, key),
        }
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visit) -> Stored<()> {
        let mut recent = self.older.range_under(self.newer, table, from).peekable();
        let mut goes_on = true;
        self.tables.scan(table, from, &mut |key, value| {
            let mut is_replaced = false;
            while goes_on && let Some((next, new)) = recent.next_if(|&(next, _)| next <= key) {
                is_replaced = next == key;
                goes_on = new.map_or(Ok(true), |new| visit(next, new))?;
            }
            goes_on = goes_on && (is_replaced || visit(key, value)?);
            Ok(goes_on)
        })?;
        while goes_on && let Some((next, new)) = recent.next() {
            goes_on = new.map_or(Ok(true), |new| visit(next, new))?;
        }
        Ok(())
    }

    fn damaged(&self, cause: &str) -> StoreError {
        self.tables.damaged(cause)
    }
}

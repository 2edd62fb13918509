//! Small values that are stored by name.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::disk::{Batch, Disk, Stored, Table, append};

pub struct Notes {
    disk: Arc<dyn Disk>,
    unwritten: BTreeMap<Cow<'static, str>, Option<Vec<u8>>>,
}

impl Notes {
    pub fn new(disk: Arc<dyn Disk>) -> Notes {
        Notes { disk, unwritten: BTreeMap::new() }
    }

    /// The value as it was last written, or the default if it never was.
    pub fn read<T: DeserializeOwned + Default>(&self, name: &str) -> Stored<T> {
        read(&*self.disk, name)
    }

    pub fn set(&mut self, name: &'static str, value: &impl Serialize) {
        let mut bytes = Vec::new();
        append(&mut bytes, value);
        self.unwritten.insert(name.into(), Some(bytes));
    }

    /// The notes of one kind, of which there may be many. They are JSON, so that they can grow.
    pub fn read_all<T: DeserializeOwned>(&self, kind: &str) -> Stored<Vec<T>> {
        let mut all = Vec::new();
        self.disk.browse(Table::Notes, format!("{kind} ").as_bytes(), &mut |_, value| {
            let note = serde_json::from_slice(value);
            all.push(note.map_err(|error| self.disk.damaged(&error.to_string()))?);
            Ok(true)
        })?;
        Ok(all)
    }

    /// None removes it.
    pub fn set_one(&mut self, kind: &str, number: u64, value: Option<&impl Serialize>) {
        let json = value.and_then(|value| serde_json::to_vec(value).ok());
        self.unwritten.insert(format!("{kind} {number}").into(), json);
    }

    pub fn write(&self, batch: &mut Batch) {
        for (name, value) in &self.unwritten {
            batch.changes.push((
                Table::Notes,
                name.as_bytes().into(),
                value.clone().map(Into::into),
            ));
        }
    }

    pub fn forget_written(&mut self) {
        self.unwritten.clear();
    }
}

pub(super) fn read<T: DeserializeOwned + Default>(disk: &dyn Disk, name: &str) -> Stored<T> {
    let Some(bytes) = disk.get(Table::Notes, name.as_bytes())? else { return Ok(T::default()) };
    postcard::from_bytes(&bytes).map_err(|error| disk.damaged(&error.to_string()))
}

pub(super) fn put(batch: &mut Batch, name: &str, value: &impl Serialize) {
    let mut bytes = Vec::new();
    append(&mut bytes, value);
    batch.put(Table::Notes, name, bytes);
}

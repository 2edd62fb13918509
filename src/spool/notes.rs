//! Small values that are stored by name.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::disk::{Batch, Disk, Stored, Table, append};

pub struct Notes {
    disk: Arc<dyn Disk>,
    unwritten: BTreeMap<&'static str, Vec<u8>>,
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
        self.unwritten.insert(name, bytes);
    }

    pub fn write(&self, batch: &mut Batch) {
        for (&name, value) in &self.unwritten {
            batch.put(Table::Notes, name, value.clone());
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

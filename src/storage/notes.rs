//! Small values that are stored by name.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::disk::{Batch, Change, Disk, Stored, Table, append};

/// The highest id that has been given to a message.
pub const LAST_ID: &str = "last id";

/// The notes that have changed since the last batch.
#[derive(Default)]
pub struct Notes(BTreeMap<Cow<'static, str>, Option<Vec<u8>>>);

impl Notes {
    /// A note as it was last saved, or the default if it never was.
    pub fn read<T: DeserializeOwned + Default>(disk: &dyn Disk, name: &str) -> Stored<T> {
        let Some(bytes) = disk.get(Table::Notes, name.as_bytes())? else { return Ok(T::default()) };
        postcard::from_bytes(&bytes).map_err(|error| disk.damaged(&error.to_string()))
    }

    /// The numbered notes of one kind. They are JSON, so that they can get more fields.
    pub fn read_all<T: DeserializeOwned>(disk: &dyn Disk, kind: &str) -> Stored<Vec<T>> {
        let mut all = Vec::new();
        disk.scan_prefix(Table::Notes, format!("{kind} ").as_bytes(), &mut |_, value| {
            let note = serde_json::from_slice(value);
            all.push(note.map_err(|error| disk.damaged(&error.to_string()))?);
            Ok(true)
        })?;
        Ok(all)
    }

    pub fn set(&mut self, name: &'static str, value: &impl Serialize) {
        self.0.insert(name.into(), Some(encode(value)));
    }

    /// Sets a numbered note, or with None removes it.
    pub fn set_one(&mut self, kind: &str, number: u64, value: Option<&impl Serialize>) {
        let json = value.and_then(|value| serde_json::to_vec(value).ok());
        self.0.insert(format!("{kind} {number}").into(), json);
    }

    pub fn move_into(&mut self, batch: &mut Batch) {
        for (name, value) in std::mem::take(&mut self.0) {
            batch.changes.push((Table::Notes, name.as_bytes().into(), value.map(Into::into)));
        }
    }

    /// The change that sets one note.
    pub fn change(name: &str, value: &impl Serialize) -> Change {
        (Table::Notes, name.into(), Some(encode(value).into()))
    }
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    append(&mut bytes, value);
    bytes
}

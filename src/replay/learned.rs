//! What the policies with LEARN or KNOWN have learned during a replay, for `emgd learn`.

use std::collections::{BTreeMap, BTreeSet};

use super::export::Row;
use crate::config::Name;
use crate::throttle::{Change, Engine, PolicyId};
use crate::time::Time;

#[derive(Default)]
pub struct Learned {
    /// The changes to each memory, oldest first. A memory is a hidden policy that stores the peaks
    /// for LEARN or the recipients for KNOWN. The map's key is the memory's name and signature.
    pub changes: BTreeMap<(Name, u64), Vec<Change>>,
    /// The times of the first row and the last row.
    pub times: Option<(Time, Time)>,
    pub users: BTreeSet<String>,
}

impl Learned {
    pub fn add_changes(
        &mut self,
        engine: &Engine,
        id: PolicyId,
        changes: impl Iterator<Item = Change>,
    ) {
        if engine.is_memory(id) {
            let memory = (engine.policy(id).name.clone(), engine.signature(id));
            self.changes.entry(memory).or_default().extend(changes);
        }
    }

    pub fn add_row(&mut self, row: &Row) {
        let (time, user) = (row.time, row.user.as_deref().unwrap_or(""));
        if !self.users.contains(user) {
            self.users.insert(user.into());
        }
        self.times = Some((self.times.map_or(time, |(first, _)| first), time));
    }
}

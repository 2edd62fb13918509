//! What a replay has put in the engine's memories, for `emgd learn`.

use std::collections::{BTreeMap, BTreeSet};

use super::export::Row;
use crate::config::Name;
use crate::throttle::{Change, Engine, PolicyId};
use crate::time::Time;

#[derive(Default)]
pub struct Lessons {
    /// By each memory's name and signature, oldest first.
    pub changes: BTreeMap<(Name, u64), Vec<Change>>,
    /// Of the first row and the last.
    pub times: Option<(Time, Time)>,
    pub users: BTreeSet<String>,
}

impl Lessons {
    pub fn note(&mut self, engine: &Engine, id: PolicyId, changes: impl Iterator<Item = Change>) {
        if engine.is_memory(id) {
            let memory = (engine.policy(id).name.clone(), engine.signature(id));
            self.changes.entry(memory).or_default().extend(changes);
        }
    }

    pub fn reach(&mut self, row: &Row) {
        let (time, user) = (row.time, row.user.as_deref().unwrap_or(""));
        if !self.users.contains(user) {
            self.users.insert(user.into());
        }
        self.times = Some((self.times.map_or(time, |(first, _)| first), time));
    }
}

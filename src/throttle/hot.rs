//! The keys that are throttled most, in bounded memory.

use std::cmp::Reverse;

use hashbrown::HashMap;

use super::Key;
use crate::time::Time;

pub struct HotKeys<Label> {
    capacity: usize,
    /// Each key's label, how often the key was throttled, and when it last was.
    keys: HashMap<Key, (Label, u64, Time)>,
}

impl<Label> HotKeys<Label> {
    /// Counts are exact until more than `capacity` keys have been throttled, and never too high.
    pub fn new(capacity: usize) -> Self {
        HotKeys { capacity, keys: HashMap::new() }
    }

    /// Notes that a message with this key was throttled.
    pub fn heat(&mut self, key: Key, now: Time, label: impl FnOnce() -> Label) {
        if self.keys.len() >= self.capacity && !self.keys.contains_key(&key) {
            // Drop the less throttled half, so a flood of new keys cannot push out the top keys.
            let mut kept: Vec<_> = self.keys.drain().collect();
            kept.sort_unstable_by_key(|&(_, (_, count, _))| Reverse(count));
            self.keys.extend(kept.into_iter().take(self.capacity / 2));
        }
        let (_, count, last) = self.keys.entry(key).or_insert_with(|| (label(), 0, now));
        (*count, *last) = (*count + 1, now);
    }

    pub fn forget_before(&mut self, time: Time) {
        self.keys.retain(|_, (_, _, last)| *last >= time);
    }

    pub fn counts(&self) -> impl Iterator<Item = (&Label, u64)> {
        self.keys.values().map(|(label, count, _)| (label, *count))
    }
}

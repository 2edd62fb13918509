//! A hash map whose values lie in memory roughly in the order of their insertion.
//!
//! A backlog mostly leaves in that order too, so among millions of values only the small index is
//! read at random.

use std::hash::Hash;

use hashbrown::HashMap;
use slab::Slab;

pub struct SlabMap<K, V> {
    index: HashMap<K, u32>,
    entries: Slab<(K, V)>,
}

impl<K, V> Default for SlabMap<K, V> {
    fn default() -> Self {
        SlabMap { index: HashMap::new(), entries: Slab::new() }
    }
}

impl<K: Copy + Eq + Hash, V> SlabMap<K, V> {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.index.get(key).map(|&at| &self.entries[at as usize].1)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.index.get(key).map(|&at| &mut self.entries[at as usize].1)
    }

    pub fn get_or_insert(&mut self, key: K, value: V) -> &mut V {
        let at = *self.index.entry(key).or_insert_with(|| self.entries.insert((key, value)) as u32);
        &mut self.entries[at as usize].1
    }

    pub fn remove(&mut self, key: &K) {
        if let Some(at) = self.index.remove(key) {
            self.entries.remove(at as usize);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.entries.iter().map(|(_, (key, value))| (*key, value))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (K, &mut V)> {
        self.entries.iter_mut().map(|(_, (key, value))| (*key, value))
    }

    /// Frees the memory of the entries that have been removed.
    pub fn shrink(&mut self) {
        self.entries.compact(|(key, _), _, to| self.index.insert(*key, to as u32).is_some());
        self.index.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_found_after_they_have_been_moved_together() {
        let mut map = SlabMap::default();
        (0..100).for_each(|key| _ = map.get_or_insert(key, -key));
        (0..98).for_each(|key| map.remove(&key));
        map.shrink();
        assert_eq!([97, 98, 99].map(|key| map.get(&key).copied()), [None, Some(-98), Some(-99)]);
        assert!(map.entries.capacity() < 10);
    }
}

//! A hash map whose values lie in memory roughly in the order of their insertion.
//!
//! A backlog mostly leaves in that order too, so among millions of values only the small index is
//! read at random.

use std::hash::{BuildHasher, Hash};

use hashbrown::{DefaultHashBuilder, HashTable};
use slab::Slab;

pub struct SlabMap<K, V> {
    /// Positions in `entries`. Each key is kept only there.
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
    entries: Slab<(K, V)>,
}

impl<K, V> Default for SlabMap<K, V> {
    fn default() -> Self {
        SlabMap { index: HashTable::new(), hasher: Default::default(), entries: Slab::new() }
    }
}

impl<K: Copy + Eq + Hash, V> SlabMap<K, V> {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    fn position(&self, key: &K) -> Option<usize> {
        let has_key = |&at: &u32| self.entries[at as usize].0 == *key;
        self.index.find(self.hasher.hash_one(key), has_key).map(|&at| at as usize)
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.position(key).map(|at| &self.entries[at].1)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.position(key).map(|at| &mut self.entries[at].1)
    }

    pub fn get_or_insert(&mut self, key: K, value: V) -> &mut V {
        let at = self.position(&key).unwrap_or_else(|| {
            let at = self.entries.insert((key, value));
            if self.index.len() < self.index.capacity() {
                self.add_to_index(at);
            } else {
                // Room for many more, since a rebuild also goes through the slab's vacant entries.
                self.rebuild_index((self.entries.len() * 3).max(self.entries.capacity()) / 2);
            }
            at
        });
        &mut self.entries[at].1
    }

    fn add_to_index(&mut self, at: usize) {
        let hash = |&at: &u32| self.hasher.hash_one(self.entries[at as usize].0);
        self.index.insert_unique(hash(&(at as u32)), at as u32, hash);
    }

    /// This reads the entries in order. If the index grew by itself, it would read them at random.
    fn rebuild_index(&mut self, capacity: usize) {
        self.index = HashTable::with_capacity(capacity);
        let hash = |&at: &u32| self.hasher.hash_one(self.entries[at as usize].0);
        for (at, _) in &self.entries {
            self.index.insert_unique(hash(&(at as u32)), at as u32, hash);
        }
    }

    pub fn remove(&mut self, key: &K) {
        let has_key = |&at: &u32| self.entries[at as usize].0 == *key;
        if let Ok(entry) = self.index.find_entry(self.hasher.hash_one(key), has_key) {
            self.entries.remove(entry.remove().0 as usize);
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
        self.entries.compact(|_, _, _| true);
        self.rebuild_index(self.entries.len());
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

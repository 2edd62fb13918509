//! A cache that forgets in bulk: entries go into a young generation, and when that is retired, the
//! old generation is dropped. That costs an entry nothing but its place in a hash table.

use std::borrow::Borrow;
use std::hash::Hash;

use hashbrown::HashMap;

pub struct Generations<K, V> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
}

impl<K, V> Default for Generations<K, V> {
    fn default() -> Self {
        Generations { young: HashMap::new(), old: HashMap::new() }
    }
}

impl<K: Eq + Hash, V> Generations<K, V> {
    pub fn is_empty(&self) -> bool {
        self.young.is_empty() && self.old.is_empty()
    }

    pub fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.young.get(key).or_else(|| self.old.get(key))
    }

    pub fn remove<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.young.remove(key).or_else(|| self.old.remove(key))
    }

    /// For a key that is not in the cache.
    pub fn insert_new(&mut self, key: K, value: V) {
        self.young.insert(key, value);
    }

    /// The key's entry, which is young from now on.
    pub fn entry(&mut self, key: K) -> &mut V
    where
        V: Default,
    {
        let old = self.old.remove(&key);
        self.young.entry(key).or_insert_with(|| old.unwrap_or_default())
    }

    pub fn young(&self) -> impl ExactSizeIterator<Item = &V> {
        self.young.values()
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.young.keys().chain(self.old.keys())
    }

    /// Drops the old generation, and makes the young one old.
    pub fn rotate(&mut self) {
        let used = self.young.len();
        std::mem::swap(&mut self.young, &mut self.old);
        self.young.clear();
        self.young.shrink_to(2 * used);
    }
}

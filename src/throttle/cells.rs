//! A hash table for keys that are hashes already.
//!
//! A key and its value share a cache line, so a lookup has one cache miss, and `touch` can prefetch
//! that line. A general hash table has two misses, and no way to prefetch.

use super::Key;

const FEWEST_SLOTS: usize = 4;

/// A slot with the value 0 is free.
#[derive(Clone, Copy, Default)]
struct Slot {
    key: Key,
    value: u64,
}

/// Linear probing: a key is in the first free slot from its home slot on. At most three quarters of
/// the slots are taken.
#[derive(Default)]
pub struct Cells {
    slots: Box<[Slot]>,
    len: usize,
}

impl Cells {
    fn wrap(&self, index: usize) -> usize {
        index & self.slots.len().wrapping_sub(1)
    }

    fn home(&self, key: Key) -> usize {
        self.wrap(key.0 as usize)
    }

    /// The index of the key's slot, or of the free slot that the key would take.
    fn find(&self, key: Key) -> usize {
        let mut index = self.home(key);
        while self.slots.get(index).is_some_and(|slot| slot.value != 0 && slot.key != key) {
            index = self.wrap(index + 1);
        }
        index
    }

    /// Prefetches the key's slot. Nothing depends on the result, so the CPU does not wait for it.
    pub fn touch(&self, key: Key) -> u64 {
        let value_at = |index| self.slots.get(self.wrap(index)).map_or(0, |slot| slot.value);
        value_at(key.0 as usize) ^ value_at((key.0 as usize).wrapping_add(2))
    }

    /// Returns 0 if the key is absent.
    pub fn get(&self, key: Key) -> u64 {
        self.slots.get(self.find(key)).map_or(0, |slot| slot.value)
    }

    /// `value` must not be 0.
    pub fn set(&mut self, key: Key, value: u64) {
        if 4 * (self.len + 1) > 3 * self.slots.len() {
            self.resize(FEWEST_SLOTS.max(2 * self.slots.len()));
        }
        let index = self.find(key);
        self.len += usize::from(self.slots[index].value == 0);
        self.slots[index] = Slot { key, value };
    }

    /// The key must be in the table.
    pub fn remove(&mut self, key: Key) {
        let mut gap = self.find(key);
        let mut next = self.wrap(gap + 1);
        // Move back the keys that probed past this slot, or a search would stop at the gap.
        while self.slots[next].value != 0 {
            let from_home = self.wrap(next.wrapping_sub(self.home(self.slots[next].key)));
            if from_home >= self.wrap(next.wrapping_sub(gap)) {
                self.slots[gap] = self.slots[next];
                gap = next;
            }
            next = self.wrap(next + 1);
        }
        self.slots[gap] = Slot::default();
        self.len -= 1;
        if self.slots.len() > 16 * self.len.max(FEWEST_SLOTS) {
            self.resize(self.slots.len() / 4);
        }
    }

    fn resize(&mut self, slots: usize) {
        let old = std::mem::replace(&mut self.slots, vec![Slot::default(); slots].into());
        for slot in old.iter().filter(|slot| slot.value != 0) {
            self.slots[self.find(slot.key)] = *slot;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(100))]

        #[test]
        fn it_holds_what_a_map_holds(steps in prop::collection::vec((0..200_u64, 0..4_u64), 0..400)) {
            let (mut cells, mut map) = (Cells::default(), BTreeMap::new());
            // The keys collide, and their runs of slots wrap around the end of the table.
            let key = |number: u64| Key((number << 32) + (number % 9).wrapping_sub(5) % (1 << 32));
            let removals = (0..200).map(|number| (number, 0));
            for (number, value) in steps.into_iter().chain(removals) {
                if value > 0 {
                    map.insert(number, value);
                    cells.set(key(number), value);
                } else if map.remove(&number).is_some() {
                    cells.remove(key(number));
                }
                prop_assert_eq!(cells.get(key(number)), value);
                prop_assert!(map.iter().all(|(&number, &value)| cells.get(key(number)) == value));
            }
            prop_assert!(cells.len == 0 && cells.slots.len() <= 64);
        }
    }
}

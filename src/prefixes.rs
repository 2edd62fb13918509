//! A map from prefixes to values, for finding the longest prefix of a text such as a phone number.

use hashbrown::HashMap;

#[derive(Clone, Debug, PartialEq)]
pub struct Prefixes<T> {
    values: HashMap<Vec<u8>, T>,
    /// How many prefixes there are of each length, so that a lookup can skip the unused lengths.
    lengths: Vec<u32>,
}

impl<T> Default for Prefixes<T> {
    fn default() -> Self {
        Prefixes { values: HashMap::new(), lengths: Vec::new() }
    }
}

impl<T: Default> Prefixes<T> {
    pub fn entry(&mut self, prefix: &[u8]) -> &mut T {
        self.values.entry_ref(prefix).or_insert_with(|| {
            self.lengths.resize(self.lengths.len().max(prefix.len() + 1), 0);
            self.lengths[prefix.len()] += 1;
            T::default()
        })
    }

    pub fn remove(&mut self, prefix: &[u8]) {
        if self.values.remove(prefix).is_some() {
            self.lengths[prefix.len()] -= 1;
        }
    }

    /// The values of all prefixes that `text` starts with, the longest prefix first.
    pub fn of<'a>(&'a self, text: &[u8]) -> impl Iterator<Item = &'a T> {
        let lengths = self.lengths.iter().enumerate().take(text.len() + 1).rev();
        let in_use = lengths.filter(|&(_, &count)| count > 0);
        in_use.filter_map(|(length, _)| self.values.get(&text[..length]))
    }
}

//! The keys that the texts of the latest messages were counted under when they came. A sent
//! message's trace needs them, and most messages are sent before many more have come.

use smallvec::SmallVec;

use crate::ids::Id;

/// A prime, since ids may go in steps of 1,000.
const SLOTS: Id = 4093;

/// Each key with its weight.
pub type TextCounts = SmallVec<[(u64, u32); 2]>;

pub struct RecentTextCounts(Vec<Option<(Id, TextCounts)>>);

impl Default for RecentTextCounts {
    fn default() -> Self {
        RecentTextCounts(vec![None; SLOTS as usize])
    }
}

impl RecentTextCounts {
    pub fn keep(&mut self, id: Id, counts: TextCounts) {
        self.0[(id % SLOTS) as usize] = Some((id, counts));
    }

    pub fn take(&mut self, id: Id) -> Option<TextCounts> {
        self.0[(id % SLOTS) as usize].take_if(|(kept, _)| *kept == id).map(|(_, counts)| counts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_never_gets_the_counts_of_one_that_has_taken_its_slot() {
        let mut recent = RecentTextCounts::default();
        recent.keep(1, [(7, 1)][..].into());
        recent.keep(1 + SLOTS, [(8, 1)][..].into());
        assert_eq!(recent.take(1), None);
        assert_eq!(recent.take(1 + SLOTS), Some([(8, 1)][..].into()));
    }
}

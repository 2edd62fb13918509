//! How far the spool has been looked through, after a change that bears on what waits.

use crate::ids::Id;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Review {
    /// Of the messages that policies hold, which may be free.
    Held,
    /// Of every message, which may have another class or be cancelled.
    All,
}

#[derive(Default)]
pub struct Reviews {
    /// With the id after which it goes on.
    under_way: Option<(Review, Id)>,
    /// Whether one has begun since this was last asked.
    has_begun: bool,
}

impl Reviews {
    /// One that is under way starts again.
    pub fn begin(&mut self, review: Review) {
        let widest = self.under_way.map_or(review, |(other, _)| review.max(other));
        self.under_way = Some((widest, 0));
        self.has_begun = true;
    }

    pub fn poll_begun(&mut self) -> bool {
        std::mem::take(&mut self.has_begun)
    }

    pub fn under_way(&self) -> Option<(Review, Id)> {
        self.under_way
    }

    /// None ends it.
    pub fn go_on_after(&mut self, id: Option<Id>) {
        self.under_way = self.under_way.map(|(review, _)| review).zip(id);
    }
}

//! After a reload or an override, the waiting messages are looked at again, a batch at a time. This
//! keeps track of how far that has come.

use crate::ids::Id;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Review {
    /// Of the messages that policies hold, which may be free to go now.
    Held,
    /// Of every message, since any may have another class now, or be cancelled.
    All,
}

#[derive(Default)]
pub struct Reviews {
    /// With the id after which it goes on.
    under_way: Option<(Review, Id)>,
    has_begun: bool,
}

impl Reviews {
    /// A review that is under way starts again.
    pub fn begin(&mut self, review: Review) {
        let widest = self.under_way.map_or(review, |(other, _)| review.max(other));
        self.under_way = Some((widest, 0));
        self.has_begun = true;
    }

    /// Whether a review has begun since the last call.
    pub fn poll_begun(&mut self) -> bool {
        std::mem::take(&mut self.has_begun)
    }

    pub fn under_way(&self) -> Option<(Review, Id)> {
        self.under_way
    }

    /// None ends the review.
    pub fn go_on_after(&mut self, id: Option<Id>) {
        self.under_way = self.under_way.map(|(review, _)| review).zip(id);
    }
}

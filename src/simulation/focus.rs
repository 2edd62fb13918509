//! Each seed leans toward one subject, so that a hundred seeds test every subject hard.
//!
//! A mistake often shows only when several rare things meet. If each were drawn by itself, few
//! seeds would have them all.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Focus {
    Nothing,
    /// Many faults, each aimed at a moment when the node is in the middle of something.
    Crashes,
    /// Several tight policies, and power cuts just after they have counted.
    Limits,
    /// SMSCs whose ids look alike and are given again, and answers that are late or lost.
    Receipts,
    /// Lasting troubles and no passing faults, so that the bystander is always held to her time.
    Waiting,
    /// Mostly long messages, a tight outgoing policy, and power cuts as their parts leave.
    LongMessages,
    /// One node, and after the usual phases some weeks of traffic under LEARN, KNOWN, CREDIT and
    /// COST.
    Weeks,
}

impl Focus {
    pub fn of(seed: u64) -> Focus {
        use Focus::*;
        let all = [Nothing, Crashes, Limits, Receipts, Waiting, LongMessages, Weeks];
        all[(seed % all.len() as u64) as usize]
    }
}

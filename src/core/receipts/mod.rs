//! Takes each of an SMSC's receipts to the user whose message it is about. `owners` is the place to
//! start: it finds the owner through `smsc_ids`, by the rules in `matching`.

mod arrivals;

mod hand_overs;
mod unmatched;

mod owners;

mod smsc_ids;

mod id_cache;
mod matching;
mod orphans;
mod unanswered;

pub use owners::Receipts;
pub use smsc_ids::{SmscIds, answered_id};

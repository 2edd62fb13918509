//! The steps of a message's way. A step has no state: it borrows the parts that it uses.

/// Makes a step from the time and the named parts of `$from`, which is the core or another step.
macro_rules! step {
    ($from:ident => $step:ident { $($part:ident),+ }) => {
        $step { now: $from.now, $($part: &mut $from.$part),+ }
    };
}
pub(super) use step;

pub mod asking;
pub mod binds;
pub mod confirming;
pub mod deliveries;
pub mod dispatch;
pub mod endings;
pub mod hand_overs;
pub mod hints;
pub mod intake;
pub mod offers;
pub mod openings;
pub mod operations;
pub mod outcome;
pub mod overruling;
pub mod receipts;
pub mod relaying;
pub mod replacing;
pub mod routing;
pub mod saving;
pub mod sending;
pub mod upkeep;
pub mod wording;

/// The most messages that one step takes in a cycle, which keeps a cycle to a millisecond or two.
pub const BATCH: usize = 512;

//! Keys, windows and verdicts. There is no I/O here, and the time is always handed in, so the
//! daemon, `explain` and `simulate` all get the same answers.

mod ages;
mod almanac;
mod cells;
mod charge;
mod clues;
mod engine;
mod hot;
mod inquiry;
mod overload;
mod pace;
mod peaks;
mod question;
mod reading;
mod subject;
mod table;
mod tally;
mod thinning;

pub use charge::{Change, Charge, PolicyId};
pub use clues::{Clues, KNOWN_AFTER, KNOWN_FOR, Memo, Standing};
pub use engine::Engine;
pub use hot::HotKeys;
pub use inquiry::Inquiry;
pub use overload::{Alarm, Overload};
pub use pace::Pace;
pub use peaks::Peaks;
pub use question::{Ask, Check, EarlierCount, Effect, Position, Question, Verdict};
pub use reading::Reading;
pub use subject::{Key, Secret, Subject};
pub use tally::{Demand, Rule};
pub use thinning::Thinning;

#[cfg(test)]
pub mod cases;
#[cfg(test)]
mod tests;

//! Keys, windows and verdicts. There is no I/O here, and the time is always handed in, so the
//! daemon, `explain` and `simulate` all get the same answers.

mod ages;
mod calendar_cache;
mod cells;
mod charge;
mod engine;
mod guard_inputs;
mod hot;
mod inquiry;
mod key_counts;
mod overload;
mod pace;
mod peaks;
mod question;
mod reading;
mod subject;
mod table;
mod thinning;

pub use charge::{Change, Charge, PolicyId};
pub use engine::Engine;
pub use guard_inputs::{GuardInputs, GuardState, KNOWN_AFTER, KNOWN_FOR, MemoryKey};
pub use hot::HotKeys;
pub use inquiry::Inquiry;
pub use key_counts::{Demand, Rule};
pub use overload::{Alarm, Overload};
pub use pace::Pace;
pub use peaks::Peaks;
pub use question::{Ask, Check, EarlierCount, Effect, Position, Question, Verdict};
pub use reading::Reading;
pub use subject::{Key, Secret, Subject};
pub use thinning::Thinning;

#[cfg(test)]
pub mod cases;
#[cfg(test)]
mod tests;

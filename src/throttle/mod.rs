//! Keys, windows and verdicts. There is no I/O here, and the time is always handed in, so the
//! daemon, `explain` and `simulate` all get the same answers.

mod engine;
mod hot;
mod overload;
mod pace;
mod question;
mod subject;
mod table;
mod tally;
mod thinning;

pub use engine::{Change, Charge, Engine, PolicyId};
pub use hot::HotKeys;
pub use overload::{Alarm, Overload};
pub use pace::Pace;
pub use question::{Ask, Check, Effect, Position, Question, Reading, Verdict};
pub use subject::{Key, Secret, Subject};
pub use tally::Rule;
pub use thinning::Thinning;

#[cfg(test)]
pub mod cases;
#[cfg(test)]
mod tests;

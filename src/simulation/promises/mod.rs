//! Checks of the five promises of docs/guarantees.md. They share no rules with the core, and allow
//! only the exceptions that the manual states.

mod limits;
mod long_messages;
mod nobody_waits;
mod nothing_lost;
mod overrides;
mod repeats;
mod report;
mod right_user;
mod slow_policies;
mod synced_first;

mod stored_counts;

mod limit_model;

mod evidence;

pub use evidence::{Evidence, Violation};
pub use nobody_waits::stuck_despite_troubles;
pub use nothing_lost::missing;
pub use synced_first::SyncChecks;

/// The checks for the end of a run, when every message is finished.
pub fn check(evidence: Evidence) -> Result<(), Violation> {
    nothing_lost::check(evidence)?;
    repeats::check(evidence)?;
    limits::check(evidence)?;
    slow_policies::check(evidence)?;
    overrides::check(evidence)?;
    report::check(evidence)?;
    right_user::check(evidence)?;
    nobody_waits::check(evidence)?;
    long_messages::check(evidence)
}

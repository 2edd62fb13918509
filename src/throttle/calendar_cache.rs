//! What the calendar says for one policy. Time zones are slow to ask, so each answer is kept for as
//! long as it holds. Times here are the wall clock's.

use std::ops::Range;

use crate::config::Policy;
use crate::time::Time;

#[derive(Default)]
pub struct CalendarCache {
    period: Range<Time>,
    /// For how long `is_in_force` is known to stay as it is.
    stretch: Range<Time>,
    is_in_force: bool,
}

impl CalendarCache {
    /// None unless the policy has WINDOW=CALENDAR.
    pub fn end_of_period(&mut self, policy: &Policy, now: Time) -> Option<Time> {
        let period = policy.period?;
        if !self.period.contains(&now) {
            self.period = period.around(now, &policy.zone);
        }
        Some(self.period.end)
    }

    /// Whether the policy is in force, and when that changes.
    pub fn force(&mut self, policy: &Policy, now: Time) -> (bool, Time) {
        if policy.schedule.is_always() {
            return (true, Time::NEVER);
        }
        if !self.stretch.contains(&now) {
            self.is_in_force = policy.schedule.is_on(now, &policy.zone);
            self.stretch = now..policy.schedule.next_change(now, &policy.zone);
        }
        (self.is_in_force, self.stretch.end)
    }
}

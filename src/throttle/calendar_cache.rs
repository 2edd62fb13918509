//! Caches one policy's calendar period, and whether its HOURS and DAYS are in force, because time
//! zone lookups are slow. All times here are wall-clock times.

use std::ops::Range;

use crate::config::Policy;
use crate::time::Time;

#[derive(Default)]
pub struct CalendarCache {
    period: Range<Time>,
    /// The times for which `is_in_force` is known to be right.
    valid_during: Range<Time>,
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
    pub fn schedule_state(&mut self, policy: &Policy, now: Time) -> (bool, Time) {
        if policy.schedule.is_always() {
            return (true, Time::NEVER);
        }
        if !self.valid_during.contains(&now) {
            self.is_in_force = policy.schedule.is_on(now, &policy.zone);
            self.valid_during = now..policy.schedule.next_change(now, &policy.zone);
        }
        (self.is_in_force, self.valid_during.end)
    }
}

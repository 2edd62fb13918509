//! Each message that a policy must have counted has a count in the store, which no power cut has
//! lost.
//!
//! A lost count shows on the wire only if the key then goes past its limit. This finds it in any
//! case.

use std::time::Duration;

use super::evidence::{Evidence, Violation};
use super::limit_model::Count;
use crate::config::Direction;
use crate::simulation::policy::{Policy, Window};
use crate::simulation::synced_log::StoredCount;
use crate::simulation::timeline::seconds;
use crate::time::Time;

const PROMISE: &str = "A count is not stored";
/// A policy stores a cost in hundredths of a cent.
const UNITS_PER_CENT: u32 = 100;

/// Gives each of the `expected` counts the oldest stored count that can be its own. The keys are
/// hashed in the store, so the counts are told apart only by their times.
pub fn check<'a>(
    policy: &Policy,
    expected: impl Iterator<Item = &'a Count<'a>>,
    evidence: Evidence,
) -> Result<(), Violation> {
    // A recipient is counted only the first time, and a resend stays in the period of its first
    // try.
    let has_fixed_periods = matches!(policy.window, Window::Fixed | Window::Calendar);
    let is_stored =
        |count: &&Count| !(policy.counts_recipients || has_fixed_periods && count.is_resend);
    let mut expected: Vec<&Count> = expected.filter(is_stored).collect();
    expected.sort_by_key(|count| (count.period.end, count.message.serial));

    let direction = if policy.is_incoming { Direction::In } else { Direction::Out };
    let unit = if policy.counts_cost { UNITS_PER_CENT } else { 1 };
    for (node, stored) in evidence.observed.stored_counts.iter().enumerate() {
        let stored =
            stored.iter().filter(|it| it.policy == policy.name && it.charge.direction == direction);
        // Where several counts have one time, it is not known which of them a refund is for.
        let stored = stored.filter(|it| !it.is_refunded || policy.window != Window::Sliding);
        let mut unused: Vec<_> = stored.map(|it| (it, it.charge.weight / unit)).collect();
        for count in expected.iter().filter(|count| count.node == node) {
            let mut missing = count.weight;
            for (_, left) in unused.iter_mut().filter(|(it, _)| can_be(it, count, policy, evidence))
            {
                let used = missing.min(*left);
                (missing, *left) = (missing - used, *left - used);
            }
            if missing > 0 && !is_lost_with_its_policy(count, policy, evidence) {
                let (serial, time) = (count.message.serial, seconds(count.period.end));
                let what = format!("{} passes #{serial} by {time}", policy.name);
                return Err(Violation::new(PROMISE, what, [count.message]));
            }
        }
    }
    Ok(())
}

fn can_be(stored: &StoredCount, count: &Count, policy: &Policy, evidence: Evidence) -> bool {
    let (start, end) = (count.period.start, count.period.end);
    if policy.window == Window::Sliding && stored.charge.at < start {
        return false;
    } else if policy.is_incoming || count.is_replacement {
        return start <= stored.written && stored.synced <= end;
    }
    // An outgoing count is written as its message leaves. If a power cut loses it, a start makes it
    // anew.
    let is_written_at =
        |time: Time| (time..time + Duration::from_millis(2)).contains(&stored.written);
    let mut later_starts = evidence.starts_after(count.node, end);
    is_written_at(end) || later_starts.any(is_written_at) && evidence.may_forget(count.node, end)
}

/// A start counts by the policies that are in force then, which a reload or the hour may have
/// changed.
fn is_lost_with_its_policy(count: &Count, policy: &Policy, evidence: Evidence) -> bool {
    let left = count.period.end;
    let last_start = evidence.starts_after(count.node, left).last().unwrap_or(left);
    !policy.is_incoming
        && evidence.may_forget(count.node, left)
        && (policy.ends_at_full_hour || evidence.observed.settings_in(left..last_start).count() > 1)
}

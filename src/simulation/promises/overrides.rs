//! A block or a pause lets nothing leave that it covers, and a block lets nothing in.

use std::ops::Range;

use super::evidence::{Evidence, Violation};
use crate::core::Action;
use crate::simulation::overrides::PlannedOverride;
use crate::simulation::scenario::{Fault, SECOND};
use crate::time::Time;

const PROMISE: &str = "An override is passed";

pub fn check(evidence: Evidence) -> Result<(), Violation> {
    let observed = evidence.observed;
    let overrides = observed.overrides.iter().map(|&number| &evidence.scenario.overrides[number]);
    for planned in overrides.filter(|planned| planned.kind != Action::Allow) {
        let submissions = observed.messages.iter().filter(|it| observed.is_submission(it));
        // A long message that has begun goes on.
        for message in submissions
            .filter(|it| it.sm.part.is_none() && planned.covers(observed.user(it), it.sm.phone()))
        {
            let period = in_force(planned, observed.bind(message.link).node, evidence);
            let violation = |what: &str| {
                Err(Violation::new(
                    PROMISE,
                    format!("#{} {what}, despite {planned:?}", message.serial),
                    [message],
                ))
            };
            let mut tries = message.tries.iter().filter(|it| period.contains(&it.at));
            if tries.any(|it| {
                planned
                    .connector
                    .as_ref()
                    .is_none_or(|name| *name == observed.bind(it.link).connector)
            }) {
                return violation("leaves");
            }
            let accepted = message.answer.as_ref().filter(|_| message.is_acknowledged());
            if planned.kind == Action::Block
                && period.contains(&message.came)
                && accepted.is_some_and(|it| period.contains(&it.at))
            {
                return violation("is accepted");
            }
        }
    }
    Ok(())
}

/// The period in which a node must follow an override. A verdict that Redis is already being asked
/// for still holds, and another node needs two heartbeats to learn of the override.
fn in_force(planned: &PlannedOverride, node: usize, evidence: Evidence) -> Range<Time> {
    let Range { start, end } = planned.when;
    let mut faults = evidence.scenario.faults_in(start..end);
    if evidence.scenario.settings.nodes == 1 {
        start + SECOND / 1000..end
    } else if node == planned.node
        || !faults.any(|it| matches!(it, Fault::Crash { .. } | Fault::RedisAway { .. }))
    {
        start + SECOND..end
    } else {
        Time::ZERO..Time::ZERO
    }
}

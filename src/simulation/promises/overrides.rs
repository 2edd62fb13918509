//! A block or a pause lets nothing leave that it covers, and a block lets nothing in.

use std::ops::Range;

use super::evidence::{Breach, Evidence};
use crate::core::Action;
use crate::simulation::orders::Order;
use crate::simulation::scenario::{Fault, SECOND};
use crate::time::Time;

const PROMISE: &str = "An override is passed";

pub fn check(evidence: Evidence) -> Result<(), Breach> {
    let ledger = evidence.ledger;
    let orders = ledger.orders.iter().map(|&number| &evidence.scenario.orders[number]);
    for order in orders.filter(|order| order.kind != Action::Allow) {
        let submissions = ledger.messages.iter().filter(|it| ledger.is_submission(it));
        // A long message that has begun goes on.
        for message in submissions
            .filter(|it| it.sm.part.is_none() && order.covers(ledger.user(it), it.sm.phone()))
        {
            let period = in_force(order, ledger.bind(message.link).node, evidence);
            let breach = |what: &str| {
                Err(Breach::new(
                    PROMISE,
                    format!("#{} {what}, despite {order:?}", message.serial),
                    [message],
                ))
            };
            let mut tries = message.tries.iter().filter(|it| period.contains(&it.at));
            if tries.any(|it| {
                order.connector.as_ref().is_none_or(|name| *name == ledger.bind(it.link).connector)
            }) {
                return breach("leaves");
            }
            let accepted = message.answer.as_ref().filter(|_| message.is_acknowledged());
            if order.kind == Action::Block
                && period.contains(&message.came)
                && accepted.is_some_and(|it| period.contains(&it.at))
            {
                return breach("is accepted");
            }
        }
    }
    Ok(())
}

/// When a node must follow an order. Verdicts that are being asked of Redis still count, and another
/// node needs two heartbeats to learn of it.
fn in_force(order: &Order, node: usize, evidence: Evidence) -> Range<Time> {
    let Range { start, end } = order.when;
    let mut faults = evidence.scenario.faults_in(start..end);
    if evidence.scenario.settings.nodes == 1 {
        start + SECOND / 1000..end
    } else if node == order.node
        || !faults.any(|it| matches!(it, Fault::Crash { .. } | Fault::RedisAway { .. }))
    {
        start + SECOND..end
    } else {
        Time::ZERO..Time::ZERO
    }
}

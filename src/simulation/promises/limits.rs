//! No limit is passed.
//!
//! The model knows for each message a period in which a policy has counted it. A limit is passed if
//! more than LIMIT such periods of one key lie wholly within one TIMESPAN.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use itertools::Itertools;

use super::evidence::{Evidence, Violation};
use super::limit_model::Model;
use super::stored_counts;
use crate::simulation::observations::{Message, Party};
use crate::simulation::pdu::{CANCEL_SM, OK};
use crate::simulation::policy::{Place, Window};
use crate::simulation::scenario::{FULL_HOUR, Fault, SECOND};
use crate::simulation::timeline::seconds;
use crate::time::Time;

const PROMISE: &str = "A limit is passed";

pub fn check(evidence: Evidence) -> Result<(), Violation> {
    for index in 0..evidence.scenario.settings.policies.len() {
        let model = Model::new(evidence, index);
        model.check()?;
        stored_counts::check(model.policy(), model.counts.values().flatten(), evidence)?;
    }
    check_throughput(evidence)?;
    // A receipt that was refused because the store failed may still reach the client, so receipts
    // are left out.
    let mut messages = evidence.observed.messages.iter().filter(|it| it.sm.about.is_none());
    messages.try_for_each(|message| check_stays_in(message, evidence))
}

impl Model<'_> {
    fn check(&self) -> Result<(), Violation> {
        let policy = self.policy();
        for (key, counts) in &self.counts {
            for first in counts {
                let start = first.period.start;
                let span = match policy.window {
                    Window::Calendar if start < FULL_HOUR => start..FULL_HOUR,
                    _ => start..start + policy.span,
                };
                let within = || {
                    counts.iter().filter(|it| {
                        span.contains(&it.period.start) && span.contains(&it.period.end)
                    })
                };
                let end = within().map(|count| count.period.end).max().unwrap_or(span.start);
                let total = match policy.counts_recipients {
                    true => {
                        BTreeSet::from_iter(within().map(|it| it.message.sm.phone())).len() as u32
                    }
                    // A message counts once, however often it is tried.
                    false => {
                        let by_message =
                            within().map(|it| (std::ptr::from_ref(it.message), it.weight));
                        by_message.into_grouping_map().min().into_values().sum()
                    }
                };
                let most = self.most(first.message, span.start..end);
                if total > most {
                    let (name, since) = (&policy.name, seconds(span.start));
                    let what = format!(
                        "{name} passes {total} for {key:?} from {since} on, and may pass {most}"
                    );
                    return Err(Violation::new(PROMISE, what, within().map(|count| count.message)));
                }
            }
        }
        Ok(())
    }

    /// The most that one key may pass in `period`, with the manual's exceptions.
    fn most(&self, message: &Message, period: Range<Time>) -> u32 {
        let (policy, scenario) = (self.policy(), self.evidence.scenario);
        let observed = self.evidence.observed;
        let period =
            if policy.counts_recipients { period.start - policy.span..period.end } else { period };
        let limit = self.versions(&period).map(|policy| policy.limit).max().unwrap();
        let limit = match policy.bobs_limit.filter(|_| observed.user(message).name == "bob") {
            // Replies to bob have the policy's limit and not his own, and may have the same key as
            // his messages.
            Some(own) if policy.place == Place::Front => own.max(limit),
            own => own.unwrap_or(limit),
        };
        let mut most = limit;
        let (mut is_split, mut has_crash) = (false, false);
        for fault in
            scenario.faults_in(period.start - SECOND..period.end).filter(|_| !policy.is_local)
        {
            if let Fault::RedisAway { loses_data, .. } = fault {
                is_split |= !scenario.settings.refuses_without_redis;
                most += if loses_data { limit } else { 0 };
            }
        }
        for fault in scenario.faults_in(Time::ZERO..period.end) {
            has_crash |= matches!(fault, Fault::Crash { .. });
        }
        if is_split {
            // Without Redis, each node has a share of at least one message. A node that has not
            // seen the other since its start takes the whole limit.
            most += 2 * if has_crash || policy.counts_parts { limit } else { (limit / 2).max(1) };
        }
        // Twice the limit can pass around the end of a fixed period. With COUNT=RECIPIENTS, the
        // recipients who were counted in the TIMESPAN before can still be written to.
        if policy.window == Window::Fixed || policy.counts_recipients { 2 * most } else { most }
    }
}

/// Any second has at most THROUGHPUT requests, and one more for timers that wake late.
fn check_throughput(evidence: Evidence) -> Result<(), Violation> {
    let (observed, settings) = (evidence.observed, &evidence.scenario.settings);
    let tries = observed
        .messages
        .iter()
        .flat_map(|message| message.tries.iter().map(|it| (it.at, it.link)));
    let operations = observed
        .requests
        .iter()
        .filter_map(|it| it.passed_on.as_ref())
        .map(|&(at, link, _)| (at, link));
    let mut times: BTreeMap<(&str, u32), Vec<Time>> = BTreeMap::new();
    for (at, link) in tries.chain(operations) {
        if let Party::Smsc { connector, .. } = observed.bind(link).party
            && let Some(rate) = settings.connectors[connector].throughput
        {
            times.entry((&observed.bind(link).connector, rate)).or_default().push(at);
        }
    }
    for ((connector, rate), mut times) in times {
        times.sort();
        // A node may be 20 ms late in using what it has booked.
        let most = rate + 1 + if settings.nodes > 1 { rate / 25 } else { 0 };
        for run in times.windows(most as usize + 1) {
            let (first, last) = (run[0], run[most as usize]);
            let mut faults = evidence.scenario.faults_in(first - SECOND..last);
            if last < first + SECOND
                && !faults.any(|it| matches!(it, Fault::Crash { .. } | Fault::RedisAway { .. }))
            {
                let what =
                    format!("{connector} passes THROUGHPUT={rate} from {} on", seconds(first));
                return Err(Violation::new(PROMISE, what, []));
            }
        }
    }
    Ok(())
}

/// A message that was refused, or cancelled while it was in the spool, must not leave afterwards.
fn check_stays_in(message: &Message, evidence: Evidence) -> Result<(), Violation> {
    let observed = evidence.observed;
    let node = observed.bind(message.link).node;
    let refused =
        message.answer.as_ref().filter(|it| it.status != OK && !evidence.may_forget(node, it.at));
    let cancels = observed
        .requests_about(message)
        .filter(|it| it.command == CANCEL_SM && it.passed_on.is_none());
    let cancelled =
        cancels.filter_map(|request| request.answer.as_ref()).find(|it| it.status == OK);
    match refused.or(cancelled) {
        Some(end) if message.tries.iter().any(|attempt| attempt.at > end.at) => {
            Err(Violation::new(
                PROMISE,
                format!("#{} leaves after it was refused or cancelled", message.serial),
                [message],
            ))
        }
        _ => Ok(()),
    }
}

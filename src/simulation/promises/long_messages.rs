//! A long message stays whole.

use super::evidence::{Evidence, Violation};
use crate::simulation::observations::{Message, Try};
use crate::simulation::pdu::{EXPIRED, OK, SUBMIT_FAILED};
use crate::simulation::policy::Mode;
use crate::simulation::scenario::Fault;

const PROMISE: &str = "A long message is cut";

pub fn check(evidence: Evidence) -> Result<(), Violation> {
    for parts in evidence.observed.long_messages() {
        let whole = LongMessage::new(&parts, evidence);
        let fault = match () {
            () if !whole.has_one_answer() => "some parts are refused, and others accepted",
            () if !whole.has_one_end() => "emgd sends some parts, and ends others",
            () if whole.is_rejected_after_crash() => {
                "a crash has left a part with the SMSC, and the rest are rejected"
            }
            () if !whole.leaves_in_order() => "the parts leave out of order",
            () if !whole.keeps_to_one_bind() => "the parts leave on several binds",
            () if !whole.has_one_validity() => "the parts leave with several validity periods",
            () => continue,
        };
        return Err(Violation::new(PROMISE, fault.into(), parts.iter().copied()));
    }
    Ok(())
}

struct LongMessage<'a> {
    evidence: Evidence<'a>,
    parts: &'a [&'a Message],
    /// The tries of all parts by time, each with the index of its part.
    tries: Vec<(usize, &'a Try)>,
    node: usize,
}

impl<'a> LongMessage<'a> {
    fn new(parts: &'a [&'a Message], evidence: Evidence<'a>) -> LongMessage<'a> {
        let numbered = parts.iter().enumerate();
        let mut tries: Vec<_> = numbered
            .flat_map(|(index, part)| part.tries.iter().map(move |it| (index, it)))
            .collect();
        tries.sort_by_key(|(_, attempt)| attempt.position);
        LongMessage { evidence, parts, tries, node: evidence.observed.bind(parts[0].link).node }
    }

    /// Whether a store failed or a node crashed while the parts came. A failed store refuses any
    /// part, and a restart forgets that the first part was refused.
    fn is_disturbed(&self) -> bool {
        let last =
            self.parts.iter().map(|part| part.answer.as_ref().map_or(part.came, |it| it.at)).max();
        let period = self.parts[0].came..last.unwrap();
        self.evidence.has_failed_store(self.node, period.clone())
            || self.evidence.has_crash(self.node, period)
    }

    fn has_one_answer(&self) -> bool {
        // With WAIT_UPSTREAM, a part's status may be the SMSC's. It may also report a failure that
        // the other parts get a receipt for. Such parts are left out.
        let observed = self.evidence.observed;
        let is_told_later = |part: &Message| {
            self.evidence.scenario.settings.wait_upstream
                && observed.failures_of(part).next().is_some()
        };
        let has_ended = |part: &Message| {
            part.answer.as_ref().is_some_and(|it| matches!(it.status, SUBMIT_FAILED | EXPIRED))
        };
        let own = self.parts.iter().filter(|part| !has_ended(part)).filter(|part| {
            if part.is_acknowledged() { !is_told_later(part) } else { part.tries.is_empty() }
        });
        let mut accepted = own.filter_map(|part| Some(part.answer.as_ref()?.status == OK));
        let first = accepted.next();
        self.is_disturbed() || accepted.all(|is_accepted| Some(is_accepted) == first)
    }

    fn has_one_end(&self) -> bool {
        let observed = self.evidence.observed;
        let mut failures = self.parts.iter().flat_map(|part| observed.failures_of(part));
        let Some(failure) =
            failures.find(|it| it.cause == "rejected by a policy" || it.cause == "expired")
        else {
            return true;
        };
        // An SMSC may take a part after its time-out, when another connector's policy has rejected
        // the message.
        let timeout = self.evidence.scenario.settings.response_timeout;
        let is_in_time = |it: &Try, known| known <= failure.at || known < it.at + timeout;
        let is_known_taken = |it: &Try| {
            it.is_taken()
                && self.evidence.known_since(it).is_some_and(|known| is_in_time(it, known))
        };
        if failure.cause == "expired" {
            // The rest of a message that has begun to leave does expire, if it cannot leave.
            return self.tries.iter().all(|(_, attempt)| attempt.at <= failure.at)
                || self.evidence.may_forget(self.node, failure.at);
        }
        // A crash can undo a rejection that has been logged. Then every part that emgd has must
        // leave.
        let never_came =
            |part: &Message| part.answer.is_none() && observed.failures_of(part).count() == 0;
        let is_cancelled =
            |part: &Message| observed.failures_of(part).any(|it| it.cause == "cancelled");
        !self.tries.iter().any(|(_, attempt)| is_known_taken(attempt))
            || self.is_disturbed()
            || self.evidence.may_forget(self.node, failure.at)
                && self
                    .parts
                    .iter()
                    .all(|part| !part.tries.is_empty() || never_came(part) || is_cancelled(part))
    }

    /// A start must assume that a part which was about to leave has left, and may then only delay
    /// the rest.
    fn is_rejected_after_crash(&self) -> bool {
        let (observed, timeout) =
            (self.evidence.observed, self.evidence.scenario.settings.response_timeout);
        let mut failures = self.parts.iter().flat_map(|part| observed.failures_of(part));
        let Some(rejection) = failures.rfind(|it| it.cause == "rejected by a policy") else {
            return false;
        };
        !self.may_exceed_a_limit()
            && self.tries.iter().any(|(_, attempt)| {
                let left = observed.bind(attempt.link).left;
                let is_ended_by_crash = self.evidence.has_crash(self.node, left..left);
                attempt.is_taken()
                    && is_ended_by_crash
                    && left < attempt.at + timeout
                    && left < rejection.at
            })
    }

    /// Whether the message alone can count for more than an outgoing policy has ever allowed.
    fn may_exceed_a_limit(&self) -> bool {
        let sm = &self.parts[0].sm;
        let policies = self.evidence.observed.settings.iter().flat_map(|(_, it)| &it.policies);
        policies.filter(|policy| !policy.is_incoming && policy.counts_parts).any(|policy| {
            // A policy that delays judges each part by itself.
            let parts = if policy.mode == Mode::Delay { 1 } else { sm.part.unwrap().total };
            policy.weight(sm.phone(), &sm.text) * u32::from(parts) > policy.limit
        })
    }

    fn leaves_in_order(&self) -> bool {
        let mut firsts: Vec<usize> = Vec::new();
        for &(index, _) in &self.tries {
            if !firsts.contains(&index) {
                firsts.push(index);
            }
        }
        firsts.is_sorted()
    }

    /// Once a peer has a part, or may have, the others follow it for as long as its bind lasts.
    fn keeps_to_one_bind(&self) -> bool {
        let (observed, scenario) = (self.evidence.observed, self.evidence.scenario);
        // A hand-over that is repeated brings a reply to the other node twice.
        let is_disturbing = |(_, fault): &(_, Fault)| {
            matches!(fault, Fault::RedisAway { .. } | Fault::Crash { .. } | Fault::Store { .. })
        };
        let is_handed_over =
            self.tries.iter().any(|(_, it)| observed.bind(it.link).node != self.node);
        if is_handed_over && scenario.faults.iter().any(is_disturbing) {
            return true;
        }
        self.tries.iter().enumerate().all(|(position, &(index, attempt))| {
            self.tries[..position].iter().all(|&(other, earlier)| {
                let is_in_flight = earlier.heard.is_none_or(|heard| heard > attempt.at)
                    && attempt.at < earlier.at + self.evidence.scenario.settings.response_timeout;
                let is_known_taken =
                    earlier.is_taken() && earlier.heard.is_some_and(|heard| heard <= attempt.at);
                // The earlier part has timed out, and is sent again with the others.
                let is_resent = !is_in_flight
                    && self
                        .tries
                        .iter()
                        .any(|(part, it)| *part == other && it.position > earlier.position);
                other == index
                    || is_resent
                    || !is_in_flight && !is_known_taken
                    || earlier.link == attempt.link
                    || observed.bind(earlier.link).left <= attempt.at
            })
        })
    }

    fn has_one_validity(&self) -> bool {
        // Only each part's last try is compared. An earlier try that was taken after its time-out
        // is a duplicate.
        let last_tries = self.parts.iter().filter_map(|part| part.tries.last());
        let known =
            last_tries.filter(|it| it.is_taken() && self.evidence.known_since(it).is_some());
        let mut periods = known.map(|attempt| attempt.sm.validity);
        let first = periods.next();
        self.is_disturbed() || periods.all(|period| Some(period) == first)
    }
}

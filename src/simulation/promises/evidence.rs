//! What the checks are given, the exceptions that several of them share, and what they return.

use std::ops::Range;

use crate::simulation::observations::{Message, Observations, Try};
use crate::simulation::pdu::Serial;
use crate::simulation::scenario::{Fault, SECOND, Scenario};
use crate::time::Time;

#[derive(Debug, PartialEq)]
pub struct Violation {
    pub promise: &'static str,
    pub what: String,
    /// The messages whose timeline shows the violation.
    pub serials: Vec<Serial>,
}

impl Violation {
    pub fn new<'a>(
        promise: &'static str,
        what: String,
        messages: impl IntoIterator<Item = &'a Message>,
    ) -> Violation {
        Violation {
            promise,
            what,
            serials: messages.into_iter().map(|message| message.serial).collect(),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    pub observed: &'a Observations,
    /// The scenario says when the faults were, which the manual's exceptions depend on.
    pub scenario: &'a Scenario,
    pub now: Time,
}

impl Evidence<'_> {
    pub fn has_crash(&self, node: usize, period: Range<Time>) -> bool {
        self.scenario.faults.iter().any(|(when, fault)| {
            matches!(*fault, Fault::Crash { node: crashed, .. } if crashed == node)
                && (period.start..=period.end).contains(&when.start)
        })
    }

    /// The times when the node has started since `time`.
    pub fn starts_after(&self, node: usize, time: Time) -> impl Iterator<Item = Time> {
        let starts = self.observed.starts.iter().filter(move |&&(it, at)| it == node && at >= time);
        starts.map(|&(_, at)| at)
    }

    /// Whether the node's store was out of use in `period`. That lasts up to 2 s longer than the
    /// fault.
    pub fn has_failed_store(&self, node: usize, period: Range<Time>) -> bool {
        let mut faults = self.scenario.faults_in(period.start - 2 * SECOND..period.end);
        faults.any(|fault| matches!(fault, Fault::Store { node: failed, .. } if failed == node))
    }

    /// Whether a crash may have come before the node had stored what it learned at that time.
    pub fn may_forget(&self, node: usize, learned: Time) -> bool {
        let mut safe = learned + SECOND;
        while self.has_failed_store(node, safe - SECOND..safe) {
            safe = safe + SECOND;
        }
        self.has_crash(node, learned..safe)
    }

    /// Whether a receipt that only its text marks is passed on as a reply, with the SMSC's id in
    /// it.
    pub fn is_taken_for_reply(&self, report: &Message, attempt: &Try) -> bool {
        let our_id = self.observed.reported(report).and_then(|(message, _)| message.id());
        self.scenario.settings.quirks.leaves_unmarked(&report.sm)
            && attempt.sm.text == report.sm.text
            && attempt.sm.reported("id:") != our_id
    }

    /// Whether a try's id is one that the manual says emgd cannot tell from another message's. That
    /// is so if the id is given twice while several nodes send, or if emgd did not know a like id
    /// of a message to the same phone.
    pub fn has_ambiguous_id(&self, message: &Message, taken: &Try) -> bool {
        let (observed, smsc) = (self.observed, self.observed.bind(taken.link).smsc());
        let is_reused = observed.holders(smsc, &taken.answer.as_ref().unwrap().id).count() > 1;
        let can_be_alike = is_reused || self.scenario.smscs[smsc.unwrap()].has_look_alikes();
        let to_same_phone =
            observed.messages.iter().filter(|other| other.sm.phone() == message.sm.phone());
        let mut tries = to_same_phone.flat_map(|other| &other.tries);
        let timeout = self.scenario.settings.response_timeout;
        let is_unlearned = |it: &Try| {
            it.is_taken()
                && observed.bind(it.link).smsc() == smsc
                && self.known_since(it).is_none_or(|known| known >= it.at + timeout)
        };
        // The link was lost before the SMSC could write its answer.
        let is_of_unanswered = |report: &Message| {
            report.sm.about.is_some()
                && observed.reported(report).is_none()
                && report.sm.source.trim_start_matches('+') == message.sm.phone()
        };
        let is_shared_by_phone =
            observed.holders(smsc, &taken.answer.as_ref().unwrap().id).any(|(other, it)| {
                it.position != taken.position
                    && other.sm.phone() == message.sm.phone()
                    && self.has_early_report(message, taken)
            });
        is_reused && self.scenario.settings.nodes > 1
            || is_shared_by_phone
            || can_be_alike
                && (tries.any(is_unlearned) || observed.messages.iter().any(is_of_unanswered))
    }

    /// Whether a report about the try has overtaken its answer.
    fn has_early_report(&self, message: &Message, taken: &Try) -> bool {
        self.observed.messages.iter().any(|report| {
            self.observed.reported(report).is_some_and(|(of, it)| {
                of.serial == message.serial && it.position == taken.position
            }) && taken.heard.is_none_or(|heard| report.came <= heard)
        })
    }

    /// When the node read a try's answer. None if it never did, or if a crash may have lost the
    /// answer.
    pub fn known_since(&self, attempt: &Try) -> Option<Time> {
        attempt
            .heard
            .filter(|&heard| !self.may_forget(self.observed.bind(attempt.link).node, heard))
    }
}

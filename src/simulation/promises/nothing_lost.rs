//! Nothing acknowledged is lost. A message is passed on, or it ends in a log line that gives a true
//! cause, and in the failure receipt that it asked for.

use std::time::Duration;

use super::evidence::{Evidence, Violation};
use crate::simulation::observations::{Failure, Message, Try};
use crate::simulation::pdu::*;
use crate::simulation::policy::Mode;
use crate::simulation::scenario::{Ids, SECOND};
use crate::time::Time;

const PROMISE: &str = "Something acknowledged is lost";

/// How long a receipt can wait for the store: for a lookup that is already out, and then for its
/// own.
const LONGEST_LOOKUP: Duration = Duration::from_millis(25);

/// An acknowledged message that has not got through yet, or whose failure receipt has not.
pub struct Unfinished<'a> {
    pub message: &'a Message,
    /// Whether a client is still to get something, and not an SMSC.
    pub is_to_client: bool,
    what: &'static str,
}

impl Unfinished<'_> {
    pub fn violation(&self, promise: &'static str, evidence: Evidence) -> Violation {
        let reported = evidence.observed.reported(self.message).map(|(message, _)| message);
        let what = format!("#{} {}", self.message.serial, self.what);
        Violation::new(promise, what, [self.message].into_iter().chain(reported))
    }
}

pub fn missing(evidence: Evidence) -> Vec<Violation> {
    unfinished(evidence).iter().map(|item| item.violation(PROMISE, evidence)).collect()
}

pub fn unfinished(evidence: Evidence<'_>) -> Vec<Unfinished<'_>> {
    let observed = evidence.observed;
    // The log names a reply by an id that never crosses the wire, so rejected replies can only be
    // counted.
    let mut rejected_replies: Vec<&Failure> = observed
        .failures
        .iter()
        .filter(|it| !it.is_submission && it.cause == "rejected by a policy")
        .collect();
    let mut unfinished = Vec::new();
    let mut messages: Vec<_> = observed.messages.iter().filter(|it| it.is_acknowledged()).collect();
    // The log names a user without the database. A rejection is more likely of the user who does
    // read than of a stalled user with the same name, so the stalled user's replies go last.
    messages.sort_by_key(|it| evidence.scenario.troubles.stalled_user == Some(observed.user(it)));
    for message in messages {
        let mut add =
            |is_to_client, what| unfinished.push(Unfinished { message, is_to_client, what });
        if observed.is_submission(message) {
            if !is_taken(message) && !has_ended_untaken(message, evidence) {
                add(false, "is neither sent nor logged as failed");
            } else if lacks_failure_receipt(message, evidence) {
                add(true, "has failed, and its user has no receipt");
            }
        } else if is_delivered(message, evidence) {
        } else if message.sm.about.is_some() {
            if is_awaited_report(message, evidence) {
                add(true, "is a receipt that its user has not got");
            }
        } else if let Some(index) =
            rejected_replies.iter().position(|it| it.user == observed.user(message).name)
        {
            rejected_replies.remove(index);
        } else {
            add(true, "is a reply that its user has not got");
        }
    }
    unfinished
}

fn is_taken(message: &Message) -> bool {
    message.tries.iter().any(Try::is_taken)
}

fn has_reached_client(attempt: &Try) -> bool {
    matches!(attempt.status(), Some(OK | NEVER))
}

/// Whether a receipt has reached a client as a receipt, or a reply as a reply.
fn is_delivered(delivery: &Message, evidence: Evidence) -> bool {
    let mut tries = delivery.tries.iter();
    tries.any(|it| has_reached_client(it) && !evidence.is_taken_for_reply(delivery, it))
}

/// The copies of a submit_multi have one id, so the log must have a line for each that is not
/// taken.
fn untaken_copies(message: &Message, evidence: Evidence) -> usize {
    evidence
        .observed
        .copies(message)
        .iter()
        .filter(|it| it.is_acknowledged() && !is_taken(it))
        .count()
}

fn has_ended_untaken(message: &Message, evidence: Evidence) -> bool {
    evidence.observed.failures_of(message).count() >= untaken_copies(message, evidence)
}

fn lacks_failure_receipt(message: &Message, evidence: Evidence) -> bool {
    let observed = evidence.observed;
    if is_taken(message) || !matches!(message.sm.registered_delivery & 3, 1 | 2) {
        return false;
    }
    let declines = |command, asked: u8| command == REPLACE_SM && asked == 0;
    if observed
        .requests_about(message)
        .any(|it| declines(it.command, it.operation.registered_delivery))
    {
        return false;
    }
    let is_its =
        |it: &&Try| it.sm.reported("id:") == message.id() && it.sm.source == message.sm.destination;
    !observed.own_receipts.iter().filter(is_its).any(has_reached_client)
}

/// Whether emgd had all that it needs to match a report that has not reached a client.
fn is_awaited_report(report: &Message, evidence: Evidence) -> bool {
    let observed = evidence.observed;
    let Some((message, taken)) = observed.reported(report) else { return false };
    let (bind, smsc_id) = (observed.bind(taken.link), &taken.answer.as_ref().unwrap().id);
    let is_turned_on = observed.requests_about(message).any(|it| {
        let is_done = it.answer.as_ref().is_some_and(|it| it.status == OK && it.at < report.came);
        let is_of_this_try = it.passed_on.as_ref().is_some_and(|(_, link, id)| {
            id == smsc_id && observed.bind(*link).smsc() == bind.smsc()
        });
        it.command == REPLACE_SM
            && it.operation.registered_delivery != 0
            && is_done
            && is_of_this_try
            && !evidence.may_forget(bind.node, it.came)
    });
    if taken.sm.registered_delivery == 0 && !is_turned_on || evidence.known_since(taken).is_none() {
        return false;
    }
    // No receipt is expected after a final one, even if that was another message's and was taken
    // for this one's. The checks of the third promise judge such a mistake.
    let names_it = |it: &Try| {
        let told = it.sm.receipted_id.as_deref().or(it.sm.reported("id:"));
        told.is_some() && told == message.id()
    };
    let is_closed = observed.messages.iter().any(|other| {
        (other.sm.about == report.sm.about || other.tries.iter().any(names_it))
            && other.sm.esm_class == report.sm.esm_class
            && other.sm.reported("stat:") != Some("ENROUTE")
            && is_delivered(other, evidence)
    });
    // A new use of the id ends the old use, also while the receipt waits inside emgd.
    let is_ended = observed.holders(bind.smsc(), smsc_id).any(|(_, other)| {
        other.position != taken.position && (taken.at..report.came + 8 * SECOND).contains(&other.at)
    });
    // A loose reading is used only if no other message, and no other node, can have an id like it.
    let is_loose = evidence.scenario.smscs[bind.smsc().unwrap()].ids == Ids::CapitalsInReceipts;
    let is_unreadable = is_loose && (smsc_id.contains('k') || evidence.scenario.settings.nodes > 1);
    !is_closed && !is_ended && !is_unreadable && !evidence.has_ambiguous_id(message, taken)
}

pub fn check(evidence: Evidence) -> Result<(), Violation> {
    let observed = evidence.observed;
    for message in &observed.messages {
        let violation = |what: String| Err(Violation::new(PROMISE, what, [message]));
        let serial = message.serial;
        if let Some(other) =
            message.id().and_then(|id| observed.messages.iter().find(|it| it.id() == Some(id)))
            && other.serial != serial
        {
            return Err(Violation::new(
                PROMISE,
                format!("#{serial} has the id of #{}", other.serial),
                [message, other],
            ));
        }
        if message.sm.about.is_none()
            && message.tries.iter().any(|it| !has_right_text(message, it, evidence))
        {
            return violation(format!("#{serial} leaves with a wrong text"));
        }
        let copies = observed.copies(message);
        let is_true =
            |failure: &&Failure| copies.iter().any(|copy| is_true_cause(failure, copy, evidence));
        if let Some(failure) = observed.failures_of(message).find(|it| !is_true(it)) {
            return violation(format!("#{serial} fails as \"{}\", which is not so", failure.cause));
        }
    }
    Ok(())
}

/// A try must have the text of the last replace_sm that was granted before it left, or of a later
/// replace_sm that may have taken effect.
fn has_right_text(message: &Message, attempt: &Try, evidence: Evidence) -> bool {
    let mut texts = vec![&message.sm.text];
    let requests = evidence.observed.requests_about(message);
    for request in requests.filter(|it| it.command == REPLACE_SM && it.passed_on.is_none()) {
        if request
            .answer
            .as_ref()
            .is_some_and(|answer| answer.status == OK && answer.at < attempt.at)
        {
            texts.clear();
        }
        texts.push(&request.operation.text);
    }
    texts.contains(&&attempt.sm.text)
        || message.id().is_none() && evidence.observed.is_submission(message)
}

fn is_true_cause(failure: &Failure, message: &Message, evidence: Evidence) -> bool {
    let (observed, age) = (evidence.observed, failure.at.since(message.came));
    let unanswered = |attempt: &&Try| {
        attempt.heard.is_none_or(|heard| {
            heard.since(attempt.at) >= evidence.scenario.settings.response_timeout
        })
    };
    let is_error =
        |attempt: &Try| matches!(attempt.status(), Some(SYSTEM_ERROR | NOT_BOUND | TRY_LATER));
    let is_blocked = |message: &Message| {
        let mut blocks = evidence
            .scenario
            .overrides
            .iter()
            .filter(|it| it.cancels && it.when.start <= failure.at);
        blocks.any(|it| it.covers(observed.user(message), message.sm.phone()))
    };
    match failure.cause.as_str() {
        "expired" => parts_of(message, evidence).any(|part| {
            part.sm.validity.is_some_and(|seconds| part.came + seconds * SECOND <= failure.at)
        }),
        "cancelled" => {
            is_blocked(message)
                || observed.requests_about(message).any(|it| it.command == CANCEL_SM)
        }
        "rejected by a policy" if message.sm.part.is_some() && is_blocked(message) => true,
        "rejected by a policy" => {
            observed.settings.iter().flat_map(|(_, it)| &it.policies).any(|policy| {
                policy.mode == Mode::Reject && !policy.is_incoming
                    || policy.mode == Mode::Delay
                        && (policy.max_delay.is_some() || policy.counts_parts)
            })
        }
        "refused by the peer" => message
            .tries
            .iter()
            .any(|it| matches!(it.status(), Some(INVALID_DESTINATION | SUBMIT_FAILED))),
        "retried for RETRY_FOR" => age >= evidence.scenario.settings.retry_for,
        "never answered" => message.tries.iter().filter(unanswered).count() >= 5,
        "out of tries" => tries_that_count(message, is_error, evidence) >= 5,
        "kills the link" => {
            tries_that_count(message, |it| it.heard.is_none(), evidence) >= 3
                || age >= evidence.scenario.settings.retry_for
        }
        _ => false,
    }
}

/// The message, and the other parts if it is a part of a long message.
fn parts_of<'a>(message: &'a Message, evidence: Evidence<'a>) -> impl Iterator<Item = &'a Message> {
    let reference = |message: &Message| message.sm.part.map(|part| part.reference);
    evidence.observed.messages.iter().filter(move |other| {
        std::ptr::eq(*other, message)
            || reference(message).is_some() && reference(other) == reference(message)
    })
}

/// A try counts against a message only if its connector has taken another message since the last
/// try.
fn tries_that_count(
    message: &Message,
    is_meant: impl Fn(&Try) -> bool,
    evidence: Evidence,
) -> usize {
    let observed = evidence.observed;
    let connector =
        |attempt: &Try| (observed.bind(attempt.link).node, &observed.bind(attempt.link).connector);
    let (mut count, mut before) = (0, None);
    for attempt in &message.tries {
        // The core holds an answer back while a receipt with the same id waits for a lookup.
        let period = before.unwrap_or(attempt.at - LONGEST_LOOKUP)
            ..=attempt
                .heard
                .map_or(Time::NEVER, |at| at + LONGEST_LOOKUP)
                .min(observed.bind(attempt.link).left + 6 * SECOND);
        let mut others = observed.messages.iter().flat_map(|other| &other.tries);
        let has_taken = others.any(|it| {
            it.is_taken()
                && it.heard.is_some_and(|heard| period.contains(&heard))
                && connector(it) == connector(attempt)
        });
        count += usize::from(is_meant(attempt) && has_taken);
        before = Some(attempt.at);
    }
    count
}

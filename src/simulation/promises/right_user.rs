//! Nothing reaches the wrong user: no receipt, no reply, and no query_sm, cancel_sm or replace_sm.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::evidence::{Evidence, Violation};
use crate::simulation::observations::{Message, Request, Try};
use crate::simulation::pdu::{CANCEL_SM, OK, RECEIPT};
use crate::simulation::scenario::LONGEST_LATENCY;

const PROMISE: &str = "Something reaches the wrong user";

pub fn check(evidence: Evidence) -> Result<(), Violation> {
    let observed = evidence.observed;
    let mut distrusted = BTreeSet::new();
    let deliveries = observed.messages.iter().filter(|message| !observed.is_submission(message));
    let tries = deliveries.flat_map(|delivery| delivery.tries.iter().map(move |it| (delivery, it)));
    for (delivery, attempt) in tries.sorted_by_key(|(_, attempt)| attempt.position) {
        check_delivery(delivery, attempt, &mut distrusted, evidence)?;
    }
    for receipt in &observed.own_receipts {
        let (id, user) = (receipt.sm.reported("id:"), observed.bind(receipt.link).user());
        if let Some(message) =
            observed.messages.iter().find(|it| it.id() == id && Some(observed.user(it)) != user)
        {
            let what = format!("the failure of #{} is reported to {user:?}", message.serial);
            return Err(Violation::new(PROMISE, what, [message]));
        }
    }
    observed.requests.iter().try_for_each(|request| check_request(request, evidence))
}

/// `distrusted` has the phones from which a receipt has been taken for another phone's.
fn check_delivery<'a>(
    delivery: &'a Message,
    attempt: &Try,
    distrusted: &mut BTreeSet<&'a str>,
    evidence: Evidence,
) -> Result<(), Violation> {
    let observed = evidence.observed;
    let reported = observed.reported(delivery);
    let is_to_user = observed.bind(attempt.link).user() == Some(observed.user(delivery));
    // An acknowledgement that nobody awaits goes as a reply, with the SMSC's id in it.
    let ids = [attempt.sm.receipted_id.as_deref(), attempt.sm.reported("id:")];
    let has_its_id = match reported.and_then(|(message, _)| message.id()) {
        Some(id) if delivery.sm.esm_class == RECEIPT => {
            ids.iter().flatten().all(|&told| told == id)
        }
        _ => true,
    };
    let told = ids.into_iter().flatten().next();
    let mistaken = observed.messages.iter().find(|message| told.is_some() && message.id() == told);
    if is_to_user && (has_its_id || evidence.is_taken_for_reply(delivery, attempt)) {
        return Ok(());
    }
    let source = delivery.sm.source.trim_start_matches('+');
    let is_answer_lost = reported.is_none_or(|(_, taken)| taken.heard.is_none());
    if delivery.sm.about.is_some()
        && (is_excused(delivery, mistaken, evidence)
            || is_answer_lost && distrusted.contains(source))
    {
        distrusted.extend(mistaken.filter(|it| it.sm.phone() != source).map(|_| source));
        return Ok(());
    }
    let what = format!("#{} reaches the wrong user, or names another message", delivery.serial);
    Err(Violation::new(
        PROMISE,
        what,
        mistaken.into_iter().chain([delivery]).chain(reported.map(|it| it.0)),
    ))
}

/// Whether a report has an id that the manual says emgd may take for another message's.
fn is_excused(report: &Message, mistaken: Option<&Message>, evidence: Evidence) -> bool {
    let observed = evidence.observed;
    let is_same_phone = mistaken.is_none_or(|it| {
        observed
            .copies(it)
            .iter()
            .any(|copy| copy.sm.phone() == report.sm.source.trim_start_matches('+'))
    });
    let id_style = evidence.scenario.smscs[observed.bind(report.link).smsc().unwrap()];
    let has_other_nodes = evidence.scenario.settings.nodes > 1;
    let Some((message, taken)) = observed.reported(report) else {
        // The link was lost before the SMSC could answer.
        return is_same_phone
            || id_style.reuses_ids && has_other_nodes
            || (id_style.reuses_ids || id_style.has_look_alikes())
                && has_crashed(report, evidence);
    };
    let is_reused = observed
        .holders(observed.bind(taken.link).smsc(), &taken.answer.as_ref().unwrap().id)
        .count()
        > 1;
    let is_unknown = evidence.known_since(taken).is_none_or(|known| report.came <= known);
    is_reused && has_other_nodes
        || is_same_phone && is_reused && is_answer_on_its_way(report, message.sm.phone(), evidence)
        || is_same_phone && evidence.has_ambiguous_id(message, taken)
        || (is_reused || id_style.has_look_alikes()) && is_unknown && has_crashed(report, evidence)
}

/// Whether a message to this phone was in flight when a report came.
fn is_answer_on_its_way(report: &Message, phone: &str, evidence: Evidence) -> bool {
    let to_phone = evidence.observed.messages.iter().filter(|it| it.sm.phone() == phone);
    let mut tries = to_phone.flat_map(|message| &message.tries);
    tries.any(|it| it.at <= report.came && it.heard.is_some_and(|heard| heard >= report.came))
}

/// Whether the node has crashed between sending a message and passing on the report about it. A
/// restart forgets which tries got no answer.
fn has_crashed(report: &Message, evidence: Evidence) -> bool {
    let observed = evidence.observed;
    let sent = observed.taken_at[&report.sm.about.unwrap()] - LONGEST_LATENCY;
    evidence.has_crash(observed.bind(report.link).node, sent..report.tries[0].at)
}

fn check_request(request: &Request, evidence: Evidence) -> Result<(), Violation> {
    let observed = evidence.observed;
    let Some(message) = observed.messages.iter().find(|it| it.id() == Some(&request.operation.id))
    else {
        return Ok(());
    };
    let is_granted = request.answer.as_ref().is_some_and(|answer| answer.status == OK);
    let violation = |what: &str, other| {
        let what = format!("the request #{} {what}", request.operation.serial);
        Err(Violation::new(PROMISE, what, [message, other]))
    };
    if observed.bind(request.link).user() != Some(observed.user(message))
        && (is_granted || request.passed_on.is_some())
    {
        return violation("is served for another user's message", message);
    }
    if let Some((at, link, id)) = &request.passed_on {
        let bind = observed.bind(*link);
        let is_known = |(_, it): &(&Message, &Try)| {
            observed.bind(it.link).node == bind.node && it.heard.is_some_and(|heard| heard <= *at)
        };
        let mut holders = observed.holders(bind.smsc(), id).filter(is_known);
        let is_its_own = |(holder, _): &(&Message, &Try)| holder.serial == message.serial;
        let all: Vec<_> = holders.by_ref().collect();
        let Some(own) = all.iter().rposition(is_its_own) else {
            return violation("is passed on with an id that the message never had", message);
        };
        if let Some((holder, _)) =
            all[own + 1..].iter().find(|(_, it)| evidence.known_since(it).is_some())
        {
            return violation("is passed on with an id that another message has now", holder);
        }
    } else if is_granted && request.command == CANCEL_SM {
        let has_left = |it: &Try| {
            it.is_taken() && evidence.known_since(it).is_some_and(|known| known < request.came)
        };
        if observed.copies(message).iter().any(|copy| copy.tries.iter().any(has_left)) {
            return violation("is granted, and a copy that has left is not cancelled", message);
        }
    }
    Ok(())
}

//! Nothing reaches the wrong user: no receipt, no reply, and no query_sm, cancel_sm or replace_sm.

use super::evidence::{Breach, Evidence};
use crate::simulation::ledger::{Message, Request, Try};
use crate::simulation::pdu::{CANCEL_SM, OK, RECEIPT};
use crate::time::Time;

const PROMISE: &str = "Something reaches the wrong user";

pub fn check(evidence: Evidence) -> Result<(), Breach> {
    let ledger = evidence.ledger;
    for delivery in ledger.messages.iter().filter(|message| !ledger.is_submission(message)) {
        delivery
            .tries
            .iter()
            .try_for_each(|attempt| check_delivery(delivery, attempt, evidence))?;
    }
    for receipt in &ledger.own_receipts {
        let (id, user) = (receipt.sm.reported("id:"), ledger.bind(receipt.link).user());
        if let Some(message) =
            ledger.messages.iter().find(|it| it.id() == id && Some(ledger.user(it)) != user)
        {
            let what = format!("the failure of #{} is reported to {user:?}", message.serial);
            return Err(Breach::new(PROMISE, what, [message]));
        }
    }
    ledger.requests.iter().try_for_each(|request| check_request(request, evidence))
}

fn check_delivery(delivery: &Message, attempt: &Try, evidence: Evidence) -> Result<(), Breach> {
    let ledger = evidence.ledger;
    let reported = ledger.reported(delivery);
    let is_to_user = ledger.bind(attempt.link).user() == Some(ledger.user(delivery));
    // An acknowledgement that nobody awaits goes as a reply, with the SMSC's id in it.
    let ids = [attempt.sm.receipted_id.as_deref(), attempt.sm.reported("id:")];
    let has_its_id = match reported.and_then(|(message, _)| message.id()) {
        Some(id) if delivery.sm.esm_class == RECEIPT => {
            ids.iter().flatten().all(|&told| told == id)
        }
        _ => true,
    };
    let told = ids.into_iter().flatten().next();
    let mistaken = ledger.messages.iter().find(|message| told.is_some() && message.id() == told);
    if is_to_user && (has_its_id || evidence.is_taken_for_reply(delivery, attempt))
        || delivery.sm.about.is_some() && is_beyond_knowing(delivery, mistaken, evidence)
    {
        return Ok(());
    }
    let what = format!("#{} reaches the wrong user, or names another message", delivery.serial);
    Err(Breach::new(
        PROMISE,
        what,
        mistaken.into_iter().chain([delivery]).chain(reported.map(|it| it.0)),
    ))
}

/// Whether a report has an id that the manual says emgd may take for another message's.
fn is_beyond_knowing(report: &Message, mistaken: Option<&Message>, evidence: Evidence) -> bool {
    let ledger = evidence.ledger;
    let is_same_phone = mistaken.is_none_or(|it| {
        ledger
            .copies(it)
            .iter()
            .any(|copy| copy.sm.phone() == report.sm.source.trim_start_matches('+'))
    });
    let habits = evidence.scenario.smscs[ledger.bind(report.link).smsc().unwrap()];
    let has_other_nodes = evidence.scenario.settings.nodes > 1;
    let Some((message, taken)) = ledger.reported(report) else {
        // The link was lost before the SMSC could answer.
        return is_same_phone
            || habits.reuses_ids && has_other_nodes
            || (habits.reuses_ids || habits.has_look_alikes()) && has_crashed(report, evidence);
    };
    let is_reused =
        ledger.holders(ledger.bind(taken.link).smsc(), &taken.answer.as_ref().unwrap().id).count()
            > 1;
    let is_unknown = evidence.known_since(taken).is_none_or(|known| report.came <= known);
    is_reused && has_other_nodes
        || is_same_phone && (is_reused || evidence.has_twin(message, taken))
        || (is_reused || habits.has_look_alikes()) && is_unknown && has_crashed(report, evidence)
}

/// A restart forgets which tries went unanswered.
fn has_crashed(report: &Message, evidence: Evidence) -> bool {
    evidence.has_crash(evidence.ledger.bind(report.link).node, Time::ZERO..report.tries[0].at)
}

fn check_request(request: &Request, evidence: Evidence) -> Result<(), Breach> {
    let ledger = evidence.ledger;
    let Some(message) = ledger.messages.iter().find(|it| it.id() == Some(&request.operation.id))
    else {
        return Ok(());
    };
    let is_granted = request.answer.as_ref().is_some_and(|answer| answer.status == OK);
    let breach = |what: &str, other| {
        let what = format!("the request #{} {what}", request.operation.serial);
        Err(Breach::new(PROMISE, what, [message, other]))
    };
    if ledger.bind(request.link).user() != Some(ledger.user(message))
        && (is_granted || request.passed_on.is_some())
    {
        return breach("is served for another user's message", message);
    }
    if let Some((at, link, id)) = &request.passed_on {
        let bind = ledger.bind(*link);
        let is_known = |(_, it): &(&Message, &Try)| {
            ledger.bind(it.link).node == bind.node && it.heard.is_some_and(|heard| heard <= *at)
        };
        let mut holders = ledger.holders(bind.smsc(), id).filter(is_known);
        let is_its_own = |(holder, _): &(&Message, &Try)| holder.serial == message.serial;
        let all: Vec<_> = holders.by_ref().collect();
        let Some(own) = all.iter().rposition(is_its_own) else {
            return breach("is passed on with an id that the message never had", message);
        };
        if let Some((holder, _)) =
            all[own + 1..].iter().find(|(_, it)| evidence.known_since(it).is_some())
        {
            return breach("is passed on with an id that another message has now", holder);
        }
    } else if is_granted && request.command == CANCEL_SM {
        let has_left = |it: &Try| {
            it.is_taken() && evidence.known_since(it).is_some_and(|known| known < request.came)
        };
        if ledger.copies(message).iter().any(|copy| copy.tries.iter().any(has_left)) {
            return breach("is granted, and a copy that has left is not cancelled", message);
        }
    }
    Ok(())
}

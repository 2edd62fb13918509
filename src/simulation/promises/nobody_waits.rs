//! Nobody waits for somebody else's trouble.
//!
//! The bystander has no trouble of her own, so her messages must get through within the time that
//! the manual states. Of the other users' messages, all that no trouble concerns must get through
//! while the troubles last.

use std::collections::BTreeSet;
use std::time::Duration;

use itertools::Itertools;

use super::evidence::{Evidence, Violation};
use super::limit_model::Model;
use super::nothing_lost::{Unfinished, unfinished};
use crate::simulation::observations::{Message, Try};
use crate::simulation::pdu::{NOT_BOUND, OK, Serial, THROTTLED};
use crate::simulation::policy::{Mode, Policy, Window};
use crate::simulation::scenario::{ERRING_PHONES, SECOND, SILENT_PHONES, Scenario};
use crate::simulation::settings::BYSTANDER;
use crate::time::Time;

const PROMISE: &str = "Somebody waits for another's trouble";
/// The stated time applies to the bystander again this long after a passing fault.
const RECOVERY: Duration = Duration::from_secs(20);

pub fn stuck_despite_troubles(evidence: Evidence) -> Vec<Violation> {
    let unfinished = unfinished(evidence);
    let behind_resends = behind_resends(&unfinished, evidence);
    let is_free = |item: &&Unfinished| {
        !is_in_trouble(item, evidence) && !behind_resends.contains(&item.message.serial)
    };
    unfinished.iter().filter(is_free).map(|item| item.violation(PROMISE, evidence)).collect()
}

/// The messages that wait for a key of an outgoing policy whose limit the resends to refused phones
/// can use up.
fn behind_resends(unfinished: &[Unfinished], evidence: Evidence) -> BTreeSet<Serial> {
    let observed = evidence.observed;
    let waiting = || {
        let is_waiting =
            |it: &&Unfinished| !it.is_to_client || may_still_wait(it.message, evidence);
        unfinished.iter().filter(is_waiting).map(|it| it.message)
    };
    let is_resent =
        |it: &&Message| !it.tries.is_empty() && evidence.scenario.troubles.include(&it.sm);
    let links: BTreeSet<_> =
        waiting().filter(is_resent).map(|it| it.tries.last().unwrap().link).collect();

    let mut behind = BTreeSet::new();
    let policies = observed.settings.last().unwrap().1.policies.iter().enumerate();
    for (index, policy) in policies.filter(|(_, it)| !it.is_incoming && it.mode == Mode::Delay) {
        let model = Model::empty(evidence, index);
        let weight = |it: &Message| policy.weight(it.sm.phone(), &it.sm.text);
        for &link in &links {
            let keyed =
                waiting().filter_map(|it| Some((model.outgoing_key(it, observed.bind(link))?, it)));
            for line in keyed.into_group_map().into_values() {
                let resent: u32 = line.iter().copied().filter(is_resent).map(weight).sum();
                let heaviest = line.iter().copied().map(weight).max().unwrap();
                if resent > 0 && resent + heaviest > policy.limit {
                    behind.extend(line.iter().map(|it| it.serial));
                }
            }
        }
    }
    behind
}

/// Whether a submission may still be in the spool although a failure is logged for its id. A power cut
/// can undo a failure, and the copies of a submit_multi share one id.
fn may_still_wait(message: &Message, evidence: Evidence) -> bool {
    let (observed, node) = (evidence.observed, evidence.observed.bind(message.link).node);
    observed.is_submission(message)
        && (observed.copies(message).len() > 1
            || observed.failures_of(message).all(|it| evidence.may_forget(node, it.at)))
}

fn is_in_trouble(item: &Unfinished, evidence: Evidence) -> bool {
    let (observed, troubles) = (evidence.observed, &evidence.scenario.troubles);
    if item.is_to_client {
        if troubles.stalled_user == Some(observed.user(item.message)) {
            return true;
        } else if !may_still_wait(item.message, evidence) {
            return false;
        }
    }
    // A long message stays with the SMSC that may have a part of it.
    let is_broken = |attempt: &Try| {
        troubles
            .broken_smsc
            .is_some_and(|(smsc, ..)| observed.bind(attempt.link).smsc() == Some(smsc))
    };
    let has_begun_there = |parts: Vec<&Message>| {
        parts.iter().any(|part| part.serial == item.message.serial)
            && parts.iter().flat_map(|part| &part.tries).any(|it| it.is_taken() && is_broken(it))
    };
    // An hourly limit that rejects holds a resend, and a long message that may have begun.
    let is_hourly = |policy: &Policy| policy.window == Window::Calendar && !policy.is_incoming;
    let may_be_resent = !item.message.tries.is_empty() || item.message.sm.part.is_some();
    observed.copies(item.message).iter().any(|copy| troubles.include(&copy.sm))
        || may_be_resent && evidence.scenario.settings.policies.iter().any(is_hourly)
        || item.message.sm.part.is_some() && observed.long_messages().any(has_begun_there)
}

/// The longest from the bystander's submit_sm until an SMSC has taken it, and from a receipt or a
/// reply until she has it.
fn stated_time(scenario: &Scenario) -> Duration {
    let (troubles, timeout) = (&scenario.troubles, scenario.settings.response_timeout);
    let mut time = 3 * SECOND;
    // The bystander has only her share of a slow connector.
    if scenario.settings.has_slow_connector() {
        time += 3 * SECOND;
    }
    // Three tries over two seconds show that an SMSC takes nothing, and each connector needs its
    // own.
    if let Some((smsc, ..)) = troubles.broken_smsc {
        let connectors = scenario.settings.connectors.iter().filter(|it| it.smsc == smsc).count();
        time += (4 * timeout + 2 * SECOND) * connectors as u32;
    }
    if troubles.phones.contains(&ERRING_PHONES) {
        time += 2 * SECOND;
    }
    // Messages that get no answer may fill the window for one time-out, and a bind may be made
    // again.
    if troubles.phones.contains(&SILENT_PHONES) {
        time += 4 * timeout + 10 * SECOND;
    }
    // Each lost link costs a new bind.
    if troubles.has_oversized_texts {
        time += 20 * SECOND;
    }
    time
}

pub fn check(evidence: Evidence) -> Result<(), Violation> {
    let (observed, scenario) = (evidence.observed, evidence.scenario);
    let time = stated_time(scenario);
    // Each user's silent phone takes a place in the window, which leaves none in a small one.
    let mut connectors = observed.settings.iter().flat_map(|(_, settings)| &settings.connectors);
    if scenario.troubles.phones.contains(&SILENT_PHONES) && connectors.any(|it| it.window < 5) {
        return Ok(());
    }
    let mut waiting_until = Time::ZERO;
    for message in observed.messages.iter().filter(|message| observed.user(message) == BYSTANDER) {
        let violation = |what: &str| {
            Err(Violation::new(PROMISE, format!("#{} {what}", message.serial), [message]))
        };
        let taken = message.tries.iter().find(|attempt| attempt.is_taken());
        let had_nothing_waiting = waiting_until < message.came;
        if observed.is_submission(message)
            && message.answer.as_ref().is_none_or(|it| it.status == OK)
        {
            let last = message.tries.last().and_then(|attempt| attempt.heard);
            waiting_until = waiting_until.max(last.unwrap_or(Time::NEVER));
        }
        let deadline = message.came + time;
        // An SMSC that has forgotten a bind is a passing fault, but it shows only when the bind is
        // next used.
        if evidence.now < deadline
            || message.tries.iter().any(|attempt| attempt.status() == Some(NOT_BOUND))
            || scenario.faults_in(message.came - RECOVERY..deadline).next().is_some()
            || scenario.overrides.iter().any(|it| {
                it.user.is_none()
                    && it.when.start <= deadline
                    && message.came < it.when.end + RECOVERY
            })
        {
            continue;
        }
        let Some(answer) = &message.answer else { continue };
        if !observed.is_submission(message) {
            if taken.is_some_and(|it| {
                it.at > deadline && observed.bind(it.link).user() == Some(BYSTANDER)
            }) {
                return violation(&format!("takes more than {time:?} to reach her"));
            }
        } else if answer.status != OK {
            let is_overloaded =
                answer.status == THROTTLED && scenario.settings.max_intensity.is_some();
            let is_smscs =
                message.tries.iter().any(|attempt| attempt.status() == Some(answer.status));
            if had_nothing_waiting && !is_overloaded && !is_smscs {
                return violation("is refused, although she has nothing waiting");
            }
        } else if taken.is_none_or(|attempt| attempt.at > deadline) {
            return violation(&format!("is not taken within {time:?}"));
        }
    }
    Ok(())
}

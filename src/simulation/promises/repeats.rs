//! Delivery is at least once, but emgd repeats only what it cannot know to have been taken.

use std::collections::BTreeMap;

use super::evidence::{Evidence, Violation};
use crate::ids::LinkId;
use crate::simulation::observations::{Message, Party, Try};
use crate::simulation::scenario::SECOND;
use crate::simulation::settings::Settings;
use crate::simulation::timeline::seconds;

const PROMISE: &str = "Too much is repeated";

pub fn check(evidence: Evidence) -> Result<(), Violation> {
    let observed = evidence.observed;
    // A hand-over between nodes may be repeated, which brings a receipt or a reply twice.
    let stays_on_one_node = |message: &&Message| {
        observed.is_submission(message) || evidence.scenario.settings.nodes == 1
    };
    for message in observed.messages.iter().filter(stays_on_one_node) {
        let timeout = evidence.scenario.settings.response_timeout;
        let taken = message.tries.iter().filter(|it| it.is_taken());
        let known =
            taken.filter_map(|it| evidence.known_since(it).filter(|&at| at < it.at + timeout));
        if known.min().is_some_and(|known| message.tries.iter().any(|it| it.at > known)) {
            let what = format!("#{} leaves again after it was taken", message.serial);
            return Err(Violation::new(PROMISE, what, [message]));
        }
    }
    check_windows(evidence)
}

/// A crash repeats what is in flight, so no bind may have more in flight than its WINDOWSIZE.
fn check_windows(evidence: Evidence) -> Result<(), Violation> {
    let (observed, timeout) = (evidence.observed, evidence.scenario.settings.response_timeout);
    let mut by_link: BTreeMap<LinkId, Vec<&Try>> = BTreeMap::new();
    for attempt in observed.messages.iter().flat_map(|it| &it.tries).chain(&observed.own_receipts) {
        by_link.entry(attempt.link).or_default().push(attempt);
    }
    for (link, mut tries) in by_link {
        let window = |settings: &Settings| match observed.bind(link).party {
            Party::Smsc { connector, .. } => settings.connectors[connector].window,
            Party::Client { .. } => settings.incoming_window,
        };
        tries.sort_by_key(|attempt| attempt.position);
        let mut in_flight: Vec<&Try> = Vec::new();
        for attempt in tries {
            let now = attempt.at;
            in_flight.retain(|it| now < it.at + timeout && it.heard.is_none_or(|at| at > now));
            in_flight.push(attempt);
            let most = observed.settings_in(now - SECOND..now).map(window).max().unwrap();
            if in_flight.len() > most as usize {
                let (connector, time) = (&observed.bind(link).connector, seconds(now));
                let what = format!("a bind of {connector} passes WINDOWSIZE={most} at {time}");
                return Err(Violation::new(PROMISE, what, []));
            }
        }
    }
    Ok(())
}

//! `emgd trace`: tells what has become of a message, from its stored events.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::reader::{MessageKey, Reader, text};
use crate::ids::{Id, UserName};
use crate::smpp::receipt::state_word;
use crate::smpp::{Sm, StatusName};
use crate::storage::history::{Block, recipient_hash};
use crate::storage::{Envelope, Event, EventKind, Refusal, Stored};
use crate::time::{Stamp, Time};

/// Which messages are asked for. Nodes send this to each other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Query {
    pub id: Option<Id>,
    pub to: Option<String>,
    pub user: Option<String>,
    /// Only so many of the newest messages are wanted.
    pub most: usize,
}

/// What has become of one message.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Story")]
pub struct History {
    /// Null for a message that was refused.
    pub id: Option<Id>,
    /// The NODEID of the node that has it.
    pub node: Option<u16>,
    pub user: String,
    pub source: String,
    pub destination: String,
    /// `refused`, `waiting`, `sent`, `delivered` or `failed`.
    pub state: String,
    /// Oldest first.
    pub events: Vec<Step>,
    /// The message's own id, which differs from `id` for the copies of a submit_multi.
    #[serde(skip)]
    pub own_id: Id,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Step {
    pub time: Stamp,
    /// `refused`, `accepted`, `held`, `released`, `tried`, `sent`, `receipt`, `confirmed`, `failed` or `waiting`.
    pub event: String,
    #[serde(flatten)]
    pub details: Details,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Details {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connector: Option<String>,
    /// The policy, or an override such as `block:7`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<String>,
    /// For how long it was held.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seconds: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub smsc_id: Option<String>,
    /// As a receipt has it, such as DELIVRD.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<String>,
    /// A receipt's error code, or a status.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
}

impl History {
    pub fn begun(&self) -> Option<Stamp> {
        self.events.first().map(|step| step.time)
    }

    /// The connector that the message came in at, if it can still be confirmed. It cannot if it has
    /// been confirmed already, or if its first event has expired.
    pub fn unconfirmed_at(&self) -> Option<&str> {
        let accepted = self.events.first().filter(|step| step.event == "accepted")?;
        let is_confirmed = self.events.iter().any(|step| step.event == "confirmed");
        accepted.details.connector.as_deref().filter(|_| !is_confirmed)
    }

    pub fn push(&mut self, time: Time, event: &str, details: Details) {
        let last = self.events.iter_mut().rfind(|step| step.event != "confirmed");
        if let Some(held) = last.filter(|step| step.event == "held") {
            held.details.seconds = Some(time.since(held.time.0).as_millis() as f64 / 1000.0);
        }
        self.events.push(Step { time: Stamp(time), event: event.into(), details });
    }

    fn add(&mut self, event: &Event) {
        let (mut details, some) = (Details::default(), |text: &str| Some(text.to_owned()));
        let (name, state) = match event.kind {
            EventKind::Accepted { source, phone, .. } => {
                self.user = event.origin.user.to_string();
                (self.source, self.destination) = (text(source), text(phone));
                details.connector = some(&event.origin.connector);
                ("accepted", "waiting")
            }
            EventKind::Held { policy } => {
                details.policy = some(policy);
                ("held", "waiting")
            }
            EventKind::Released => ("released", "waiting"),
            EventKind::Confirmed => ("confirmed", ""),
            EventKind::Tried { cause, .. } => {
                (details.connector, details.cause) = (some(event.via), some(cause));
                ("tried", "waiting")
            }
            EventKind::Sent { ref at_smsc, .. } => {
                (details.connector, details.smsc_id) =
                    (some(event.via), Some(text(at_smsc.smsc_id)));
                ("sent", "sent")
            }
            EventKind::Receipt { is_delivered, state, error, .. } => {
                details.state = Some(text(state));
                details.error = Some(text(error)).filter(|error| !error.is_empty());
                let end = |is_delivered| if is_delivered { "delivered" } else { "failed" };
                ("receipt", is_delivered.map_or("sent", end))
            }
            EventKind::Failed { state, cause, status, policy, .. } => {
                details.policy = some(policy).filter(|policy| !policy.is_empty());
                (details.state, details.cause) = (some(state_word(state.into())), some(cause));
                details.error = status.map(|status| StatusName(status.into()).to_string());
                ("failed", "failed")
            }
            _ => return,
        };
        // A late answer or receipt takes no message back to an earlier state.
        let rank =
            |state: &str| ["", "waiting", "sent"].iter().position(|it| *it == state).unwrap_or(3);
        if rank(state) >= rank(&self.state) {
            self.state = state.into();
        }
        self.push(event.time, name, details);
    }

    /// For a message that waits, and whose events have expired or were never stored.
    pub fn of_spooled(own_id: Id, envelope: &Envelope, sm: &Sm) -> History {
        let mut history = History {
            id: Some(envelope.alias.unwrap_or(own_id)),
            own_id,
            user: envelope.origin.user.to_string(),
            source: text(sm.source.digits),
            destination: text(sm.destination.digits),
            state: "waiting".into(),
            ..History::default()
        };
        let connector = Some(envelope.origin.connector.to_string());
        history.push(envelope.accepted, "accepted", Details { connector, ..Details::default() });
        history
    }

    fn of_refusal(event: &Event, refusal: &Refusal) -> History {
        let mut history = History {
            user: event.origin.user.to_string(),
            source: text(refusal.source),
            destination: text(refusal.phone),
            state: "refused".into(),
            ..History::default()
        };
        let policy = (!refusal.policy.is_empty()).then(|| refusal.policy.into());
        let error = Some(StatusName(refusal.status.into()).to_string());
        history.push(event.time, "refused", Details { policy, error, ..Details::default() });
        history
    }
}

impl Query {
    /// The query's destination and user must be as they are stored, and so are those of the result.
    ///
    /// With `latest`, a search by number goes back no further than that block, and leaves out
    /// refusals.
    pub fn run(&self, reader: &Reader, latest: Option<Block>) -> Stored<Vec<History>> {
        let mut blocks = BTreeSet::new();
        if let Some(id) = self.id {
            blocks.extend(Block::STEPS.map(|step| Block::of(id, step)));
        } else if let Some(to) = &self.to {
            let hash = recipient_hash(reader.secret, to.as_bytes());
            let all = Block::STEPS.map(|step| Block::of(0, step));
            for &first in latest.as_ref().map_or(&all[..], std::slice::from_ref) {
                reader.index(first, |block, entry| {
                    blocks.extend(entry.recipients.contains(&hash).then_some(block));
                    true
                })?;
            }
        }
        let mut found = Vec::new();
        for block in blocks.into_iter().rev() {
            if found.len() < self.most {
                found.extend(self.in_block(reader, block)?.into_values().rev());
            }
        }
        if self.id.is_none() && latest.is_none() {
            reader.refusals(|event, refusal| {
                if self.wants(&event.origin.user, refusal.phone) {
                    found.push(History::of_refusal(event, refusal));
                }
            })?;
        }
        found.sort_by_key(|history| Reverse(history.begun()));
        found.truncate(self.most);
        Ok(found)
    }

    fn wants(&self, user: &str, destination: &[u8]) -> bool {
        let is_user = |wanted: &str| UserName::parse(wanted).matches(UserName::parse(user));
        self.to.as_ref().is_none_or(|to| to.as_bytes() == destination)
            && self.user.as_deref().is_none_or(is_user)
    }

    fn in_block(&self, reader: &Reader, block: Block) -> Stored<BTreeMap<MessageKey, History>> {
        let mut histories = BTreeMap::<MessageKey, History>::new();
        reader.block(block, |key @ (id, own_id), event| {
            // A message whose first event has expired is found by its id alone.
            let is_wanted = match event.kind {
                _ if self.id.is_some_and(|wanted| wanted != id) => false,
                EventKind::Accepted { phone, .. } => self.wants(&event.origin.user, phone),
                EventKind::Replaced { .. } | EventKind::ReplacedAtSmsc(_) => false,
                _ => self.to.is_none() && self.user.is_none(),
            };
            if is_wanted {
                histories.entry(key).or_insert(History {
                    id: Some(id),
                    own_id,
                    ..History::default()
                });
            }
            if let Some(history) = histories.get_mut(&key) {
                history.add(event);
            }
        })?;
        Ok(histories)
    }
}

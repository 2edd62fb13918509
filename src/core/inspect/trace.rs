//! `emgd trace`: makes stories out of the stored events. It runs away from the core's thread.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::core::limits::confirming::Confirmation;
use crate::ids::{Id, UserName};
use crate::smpp::{Address, StatusName};
use crate::storage::{
    Chapter, Disk, Event, Happening, Message, Refusal, Refused, Stored, StoryKey,
};
use crate::time::{Stamp, Time};

/// Which stories are asked for. Nodes send this to each other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Query {
    pub id: Option<Id>,
    pub to: Option<String>,
    pub user: Option<String>,
    /// So many of the newest.
    pub most: usize,
}

/// What has become of one message.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Story {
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
    /// Its id in the spool.
    #[serde(skip)]
    pub(super) place: Id,
    /// The policy that has rejected it, which the failure that follows tells of.
    #[serde(skip)]
    rejected_by: Option<String>,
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

fn text(bytes: &[u8]) -> String {
    encoding_rs::mem::decode_latin1(bytes).into()
}

impl Story {
    pub fn begun(&self) -> Option<Stamp> {
        self.events.first().map(|step| step.time)
    }

    /// None if it has been confirmed, or its beginning is not known.
    pub fn confirmation(&self) -> Option<Confirmation> {
        let accepted = self.events.first().filter(|step| step.event == "accepted")?;
        self.events.iter().all(|step| step.event != "confirmed").then_some(())?;
        Some(Confirmation {
            id: self.id?,
            copy: self.place - self.id?,
            user: self.user.clone(),
            connector: accepted.details.connector.clone()?,
            source: self.source.clone(),
            destination: self.destination.clone(),
        })
    }

    pub(super) fn push(&mut self, time: Time, event: &str, details: Details) {
        let last = self.events.iter_mut().rfind(|step| step.event != "confirmed");
        if let Some(held) = last.filter(|step| step.event == "held") {
            held.details.seconds = Some(time.since(held.time.0).as_millis() as f64 / 1000.0);
        }
        self.events.push(Step { time: Stamp(time), event: event.into(), details });
    }

    fn add(&mut self, time: Time, event: Event) {
        let (mut details, some) = (Details::default(), |text: &str| Some(text.to_owned()));
        let (name, state) = match event {
            Event::Accepted { user, source, destination, connector } => {
                self.user = user.into();
                self.source = text(source);
                self.destination = text(destination);
                details.connector = some(connector);
                ("accepted", "waiting")
            }
            Event::Held { by } => {
                details.policy = some(by);
                ("held", "waiting")
            }
            Event::Released => ("released", "waiting"),
            Event::Confirmed => ("confirmed", ""),
            Event::Rejected { by } => {
                self.rejected_by = some(by);
                return;
            }
            Event::Tried { connector, cause } => {
                details = Details { connector: some(connector), cause: some(cause), ..details };
                ("tried", "waiting")
            }
            Event::Sent { connector, smsc_id } => {
                details =
                    Details { connector: some(connector), smsc_id: Some(text(smsc_id)), ..details };
                ("sent", "sent")
            }
            Event::Receipt { outcome, state, error, .. } => {
                details.state = Some(text(state));
                details.error = Some(text(error)).filter(|error| !error.is_empty());
                (
                    "receipt",
                    outcome.map_or(
                        "sent",
                        |is_delivered| if is_delivered { "delivered" } else { "failed" },
                    ),
                )
            }
            Event::Failed { state, cause, status } => {
                details = Details {
                    policy: self.rejected_by.take(),
                    state: some(state),
                    cause: some(cause),
                    ..details
                };
                details.error = status.map(|status| StatusName(status.into()).to_string());
                ("failed", "failed")
            }
        };
        // A late answer or receipt takes no message back to an earlier state.
        let rank =
            |state: &str| ["", "waiting", "sent"].iter().position(|it| *it == state).unwrap_or(3);
        if rank(state) >= rank(&self.state) {
            self.state = state.into();
        }
        self.push(time, name, details);
    }

    /// One of a message that waits, and whose events have expired or were never stored.
    pub(super) fn of_spooled(message: &Message) -> Story {
        let Message { envelope, sm, .. } = message;
        let mut story =
            Story { id: Some(message.public_id()), place: message.id, ..Story::default() };
        let (user, source, destination) = (envelope.user, sm.source.digits, sm.destination.digits);
        story.add(
            Time(envelope.accepted),
            Event::Accepted { user, source, destination, connector: envelope.connector },
        );
        story
    }

    fn of_refusal(Refusal { at, user, source, destination, status, by }: Refusal) -> Story {
        let mut story = Story {
            user: user.into(),
            source: text(source),
            destination: text(destination),
            state: "refused".into(),
            ..Story::default()
        };
        let policy = (!by.is_empty()).then(|| by.into());
        let error = Some(StatusName(status.into()).to_string());
        story.push(Time(at), "refused", Details { policy, error, ..Details::default() });
        story
    }
}

/// A query as the core has prepared it. The stories that it finds have users as records name them.
pub struct Search {
    pub(super) key: StoryKey,
    /// With its destination and user as they are stored.
    pub(super) query: Query,
}

impl Search {
    pub fn run(&self, disk: &dyn Disk) -> Stored<Vec<Story>> {
        let (Query { id, to, most, .. }, mut found) = (&self.query, Vec::new());
        let chapters: Vec<Chapter> = match (id, to) {
            (Some(id), _) => Chapter::of(*id).into(),
            (None, Some(to)) => self.key.chapters(disk, to.as_bytes())?.into_iter().collect(),
            (None, None) => Vec::new(),
        };
        for chapter in chapters.into_iter().rev() {
            if found.len() < *most {
                found.extend(self.stories(disk, chapter)?.into_values().rev());
            }
        }
        if id.is_none() && self.key.first.is_none() {
            Refused::read(disk, self.key.wall, |refusal| {
                if Time(refusal.at) > self.key.since
                    && self.wants(refusal.user, refusal.destination)
                {
                    found.push(Story::of_refusal(refusal));
                }
            })?;
        }
        found.sort_by_key(|story| Reverse(story.begun()));
        found.truncate(*most);
        Ok(found)
    }

    fn wants(&self, user: &str, destination: &[u8]) -> bool {
        let is_user = |wanted: &str| UserName::parse(wanted).matches(UserName::parse(user));
        self.query.to.as_ref().is_none_or(|to| to.as_bytes() == destination)
            && self.query.user.as_deref().is_none_or(is_user)
    }

    /// By id and copy.
    fn stories(&self, disk: &dyn Disk, chapter: Chapter) -> Stored<BTreeMap<(Id, u64), Story>> {
        let mut stories = BTreeMap::<(Id, u64), Story>::new();
        self.key.read(disk, chapter, |time, Happening { id, mut copy, event }| {
            if self.query.id.is_some_and(|wanted| wanted != id) {
                return;
            }
            if let Event::Receipt { recipient, .. } = event {
                let mut copies = stories.range((id, 0)..=(id, u64::MAX));
                let is_it = |story: &Story| {
                    Address::guess(story.destination.as_bytes()).tail() == recipient
                };
                copy = copies.find(|(_, story)| is_it(story)).map_or(0, |(&(_, copy), _)| copy);
            }
            // What is left of a story whose beginning has expired is found by its id alone.
            let begins = match event {
                Event::Accepted { user, destination, .. } => self.wants(user, destination),
                _ => self.query.to.is_none() && self.query.user.is_none(),
            };
            if begins {
                let story =
                    || Story { id: Some(id), place: id.saturating_add(copy), ..Story::default() };
                stories.entry((id, copy)).or_insert_with(story);
            }
            if let Some(story) = stories.get_mut(&(id, copy)) {
                story.add(time, event);
            }
        })?;
        Ok(stories)
    }
}

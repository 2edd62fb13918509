//! `queue list` and `queue cancel`, which go through the waiting messages a batch at a time.

use std::sync::Arc;

use anyhow::Context;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Inspector;
use crate::config::Name;
use crate::core::limits::{Previews, Questions};
use crate::core::messages::{Failure, Message};
use crate::ids::{Id, UserName};
use crate::queue::{State, Wait};
use crate::smpp::Address;
use crate::storage::Kind;
use crate::throttle::{Inquiry, Verdict};
use crate::time::Time;

/// Which spooled messages are meant. Each condition that is given must hold.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selection {
    pub ids: Vec<Id>,
    pub user: Option<String>,
    pub destination: Option<String>,
    pub policy: Option<String>,
    pub connector: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Listing {
    /// The message's own id. It differs from `id` for a receipt, and for a copy of a submit_multi.
    #[serde(skip)]
    pub place: Id,
    pub id: Id,
    /// `message`, `receipt` or `mobile-originated`.
    pub kind: String,
    pub user: String,
    pub source: String,
    pub destination: String,
    pub queue: String,
    pub accepted: String,
    pub in_flight: bool,
    pub policy: Option<Name>,
    /// The earliest time at which the message can leave.
    pub until: Option<String>,
    /// What the message waits for.
    pub reason: String,
}

/// What one batch has found, and the id after which the next batch starts. None means the end.
type Found<T> = (Vec<T>, Option<Id>);

impl Inspector<'_> {
    pub fn list(
        &mut self,
        selection: &Selection,
        after: Id,
        last: Id,
        previews: &mut Previews,
    ) -> anyhow::Result<Found<Listing>> {
        let (found, cursor) = self.walk(selection, after, last)?;
        let estimated = found
            .into_iter()
            .map(|(message, listing)| self.with_estimate(listing, &message, previews));
        Ok((estimated.collect(), cursor))
    }

    pub fn cancel(
        &mut self,
        selection: &Selection,
        after: Id,
        last: Id,
    ) -> anyhow::Result<Found<Listing>> {
        let (mut found, cursor) = self.walk(selection, after, last)?;
        found.retain(|(message, _)| {
            message.is_submission() && !self.backlog.is_with_peer(message.id)
        });
        for (message, _) in &found {
            self.backlog.fail(message, Failure::Cancelled);
        }
        Ok((found.into_iter().map(|(_, listing)| listing).collect(), cursor))
    }

    /// Looks at one batch of the ids after `after` and up to `last`. A batch is small enough for
    /// one request to Redis. If some of its messages must first be read from the store, this finds
    /// nothing and returns `after` again.
    fn walk(
        &mut self,
        selection: &Selection,
        after: Id,
        last: Id,
    ) -> anyhow::Result<Found<(Arc<Message>, Listing)>> {
        self.commit.ensure_well()?;
        if let Some(name) = &selection.policy {
            self.router.config.policy(name).map_err(anyhow::Error::msg)?;
        }
        if let Some(name) = &selection.connector {
            self.router
                .connectors
                .find(name)
                .with_context(|| format!("no connector is named {name:?}"))?;
        }
        let user = selection.user.as_ref().map(|written| self.router.users.parse_written(written));
        let ids = self.backlog.queue.ids_after(after).take_while(|&id| id <= last);
        let ids: Vec<Id> = ids.take(Inquiry::MAX_QUESTIONS).collect();
        let Some(messages) = self.backlog.load_all(ids.iter().copied()) else {
            return Ok((Vec::new(), Some(after)));
        };

        let is_users = |message: &Arc<Message>| {
            let owner = UserName::parse(&message.envelope.origin.user);
            user.as_deref().is_none_or(|user| UserName::parse(user).matches(owner))
        };
        let with_listing = |message: Arc<Message>| {
            let listing = self.listing(&message);
            selection.takes(&message, &listing).then_some((message, listing))
        };
        Ok((
            messages.into_iter().filter(is_users).filter_map(with_listing).collect(),
            ids.last().copied(),
        ))
    }

    fn listing(&self, message: &Message) -> Listing {
        let (envelope, sm) = (&message.envelope, message.sm());
        let (place, state) = self.backlog.queue.locate(message.id).expect("it waits");
        let (kind, name) = self.describe(place);
        let due = self.backlog.queue.holder(message.id).map(|(_, due)| due);
        Listing {
            place: message.id,
            id: message.public_id(),
            kind: match envelope.kind {
                Kind::Submission => "message",
                Kind::MobileOriginated => "mobile-originated",
                _ => "receipt",
            }
            .into(),
            user: envelope.origin.user_name().into(),
            source: encoding_rs::mem::decode_latin1(sm.source.digits).into(),
            destination: encoding_rs::mem::decode_latin1(sm.destination.digits).into(),
            queue: format!("{kind} {name}").trim_end().into(),
            accepted: envelope.accepted.to_string(),
            in_flight: state == State::InFlight,
            policy: match self.backlog.queue.wait_of(message.id) {
                Some(Wait::Policy(policy, key)) => Some(self.policies.name(policy, key)),
                _ => None,
            },
            until: due.and_then(|due| self.shown(due)),
            reason: self.reason(message.id),
        }
    }

    fn shown(&self, until: Time) -> Option<String> {
        (until < Time::NEVER).then(|| self.clock.wall_at(until).to_string())
    }

    /// Estimates when a held message can leave. The queue knows that only for the first message of
    /// a line, so the policy is asked, with the number of messages that are ahead.
    fn with_estimate(
        &mut self,
        mut listing: Listing,
        message: &Message,
        previews: &mut Previews,
    ) -> Listing {
        let Some((policy, _)) = self.backlog.queue.holder(message.id) else { return listing };
        let mut question =
            borrow!(self => Questions { router, backlog, policies }).where_it_is(message);
        question.checks.retain(|check| check.policy == policy);
        for check in &mut question.checks {
            check.ahead = self.backlog.queue.place_in_line(message.id);
            check.delay_left = None;
        }
        self.policies.preview(&mut question, previews, self.now);
        if let Verdict::Delay { until, .. } = question.verdict {
            listing.until = listing.until.max(self.shown(until));
        }
        listing
    }
}

impl Selection {
    /// Whether a message meets all conditions but the one about its user.
    fn takes(&self, message: &Message, listing: &Listing) -> bool {
        let has_prefix = |prefix: &str| {
            let (prefix, as_written) =
                (Address::normal_text(prefix), message.sm().destination.normal());
            [message.phone(), &as_written]
                .iter()
                .any(|number| number.starts_with(prefix.as_bytes()))
        };
        (self.ids.is_empty() || self.ids.contains(&listing.id))
            && self.destination.as_deref().is_none_or(has_prefix)
            && self.policy.as_deref().is_none_or(|name| listing.policy.as_deref() == Some(name))
            && self.connector.as_deref().is_none_or(|name| {
                name == &*message.envelope.origin.connector
                    || listing.queue.strip_prefix("connector ") == Some(name)
            })
    }
}

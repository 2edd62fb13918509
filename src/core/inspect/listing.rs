//! `queue list` and `queue cancel`: a walk through what waits in the spool.

use anyhow::Context;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::waits::Waits;
use crate::config::{Config, Name};
use crate::core::binds::links::Links;
use crate::core::commit::epochs::Commit;
use crate::core::connectors::table::Connectors;
use crate::core::limits::policies::{Policies, Previews};
use crate::core::limits::questions::Asking;
use crate::core::messages::backlog::Backlog;
use crate::core::messages::tries::Failure;
use crate::core::users::table::Users;
use crate::ids::{Id, UserName};
use crate::queue::{State, Wait};
use crate::smpp::Address;
use crate::storage::{Kind, Message, Record};
use crate::throttle::{Inquiry, Verdict};
use crate::time::{Moment, Time};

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
    /// Its own id, which differs from the client's for a receipt or a copy.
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
    /// The earliest that it can go.
    pub until: Option<String>,
    /// What it waits for.
    pub reason: String,
}

/// What one batch of a walk has found, and the id after which it goes on.
type Found<T> = (Vec<T>, Option<Id>);

pub struct Lister<'a> {
    pub now: Time,
    pub clock: &'a Moment,
    pub config: &'a Config,
    pub connectors: &'a Connectors,
    pub links: &'a Links,
    pub commit: &'a Commit,
    pub users: &'a mut Users,
    pub policies: &'a mut Policies,
    pub backlog: &'a mut Backlog,
}

impl Lister<'_> {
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
            .map(|(record, listing)| self.with_estimate(listing, &record, previews));
        Ok((estimated.collect(), cursor))
    }

    pub fn cancel(
        &mut self,
        selection: &Selection,
        after: Id,
        last: Id,
    ) -> anyhow::Result<Found<Listing>> {
        let (mut found, cursor) = self.walk(selection, after, last)?;
        found.retain(|(record, listing)| {
            record.message().envelope.kind == Kind::Submission && !listing.in_flight
        });
        for (record, _) in &found {
            self.backlog.fail(record, Failure::Cancelled);
        }
        Ok((found.into_iter().map(|(_, listing)| listing).collect(), cursor))
    }

    /// Looks at one batch of the ids up to `last`, small enough for one inquiry.
    fn walk(
        &mut self,
        selection: &Selection,
        after: Id,
        last: Id,
    ) -> anyhow::Result<Found<(Record, Listing)>> {
        self.commit.ensure_well()?;
        if let Some(name) = &selection.policy {
            self.config.policy(name).map_err(anyhow::Error::msg)?;
        }
        if let Some(name) = &selection.connector {
            self.connectors
                .find(name)
                .with_context(|| format!("no connector is named {name:?}"))?;
        }
        let user = selection.user.as_ref().map(|written| self.users.parse_written(written));
        let ids = self.backlog.spool().ids_after(after).take_while(|&id| id <= last);
        let ids: Vec<Id> = ids.take(Inquiry::MAX_QUESTIONS).collect();
        let mut found = Vec::new();
        for &id in &ids {
            let Some(record) = self.backlog.load(id) else { continue };
            let message = record.message();
            let is_users = user.as_deref().is_none_or(|user| {
                UserName::parse(user).matches(UserName::parse(message.envelope.user))
            });
            if let Some(listing) = self
                .listing(message)
                .filter(|listing| is_users && selection.takes(message, listing))
            {
                found.push((record, listing));
            }
        }
        Ok((found, ids.last().copied()))
    }

    fn listing(&self, message @ Message { envelope, sm, .. }: &Message) -> Option<Listing> {
        let (place, state) = self.backlog.queue().locate(message.id)?;
        let Lister { now, connectors, links, ref users, ref policies, ref backlog, .. } = *self;
        let waits = Waits { now, users, connectors, links, policies, backlog };
        let (kind, name) = waits.describe(place);
        let due = self.backlog.queue().holder(message.id).map(|(_, due)| due);
        Some(Listing {
            place: message.id,
            id: message.public_id(),
            kind: match envelope.kind {
                Kind::Submission => "message",
                Kind::MobileOriginated => "mobile-originated",
                _ => "receipt",
            }
            .into(),
            user: envelope.user_name().into(),
            source: encoding_rs::mem::decode_latin1(sm.source.digits).into(),
            destination: encoding_rs::mem::decode_latin1(sm.destination.digits).into(),
            queue: format!("{kind} {name}").trim_end().into(),
            accepted: Time(envelope.accepted).to_string(),
            in_flight: state == State::InFlight,
            policy: match self.backlog.queue().wait_of(message.id) {
                Some(Wait::Policy(policy, key)) => Some(self.policies.name(policy, key)),
                _ => None,
            },
            until: due.and_then(|due| self.shown(due)),
            reason: waits.reason(message.id),
        })
    }

    fn shown(&self, until: Time) -> Option<String> {
        (until < Time::NEVER).then(|| self.clock.wall_at(until).to_string())
    }

    /// A line knows when its head is due. For a message further back, the policy is asked.
    fn with_estimate(
        &mut self,
        mut listing: Listing,
        record: &Record,
        previews: &mut Previews,
    ) -> Listing {
        let Some((policy, _)) = self.backlog.queue().holder(record.id) else { return listing };
        let mut question = step!(self => Asking { connectors, backlog, users, policies })
            .where_it_is(record.message());
        question.checks.retain(|check| check.policy == policy);
        for check in &mut question.checks {
            check.ahead = self.backlog.queue().place_in_line(record.id);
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
    /// By all conditions but the user.
    fn takes(&self, message: &Message, listing: &Listing) -> bool {
        let has_prefix = |prefix: &str| {
            message.sm.destination.normal().starts_with(Address::normal_text(prefix).as_bytes())
        };
        (self.ids.is_empty() || self.ids.contains(&listing.id))
            && self.destination.as_deref().is_none_or(has_prefix)
            && self.policy.as_deref().is_none_or(|name| listing.policy.as_deref() == Some(name))
            && self.connector.as_deref().is_none_or(|name| {
                name == message.envelope.connector
                    || listing.queue.strip_prefix("connector ") == Some(name)
            })
    }
}

//! `queue list` and `queue cancel`: a walk through what waits in the spool.

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

use super::core::{BATCH, Core};
use super::daemon::Handle;
use super::outcome::Failure;
use crate::config::Name;
use crate::queue::Id;
use crate::smpp::Address;
use crate::store::{Kind, Message, Record};
use crate::throttle::Verdict;
use crate::time::Time;

/// Which spooled messages are meant. Each condition that is given must hold.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Selection {
    pub ids: Vec<Id>,
    pub user: Option<String>,
    pub destination: Option<String>,
    pub policy: Option<String>,
    pub connector: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Listing {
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
}

impl Handle {
    /// Lists up to `most` messages, and cancels them if `cancels`. It takes a batch at a time, so
    /// that traffic goes on meanwhile.
    pub async fn walk_queue(
        &self,
        selection: Selection,
        most: usize,
        cancels: bool,
    ) -> anyhow::Result<(usize, Vec<Listing>)> {
        let (mut count, mut listings) = (0, Vec::new());
        let last = self.call(|core| core.spool.last_id()).await?;
        let mut cursor = Some(selection.ids.iter().min().map_or(0, |id| id.saturating_sub(1)));
        while let Some(after) = cursor.filter(|_| cancels || count < most) {
            let selection = selection.clone();
            let found;
            (found, cursor) =
                self.call(move |core| core.walk_queue(&selection, after, last, cancels)).await??;
            count += found.len();
            listings.extend(found.into_iter().take(most - listings.len()));
        }
        if cancels {
            self.call(|core| core.spool.sync()).await??;
        }
        Ok((count, listings))
    }
}

impl Core {
    /// Looks at one batch of ids up to `last`. Returns what it found, and where to go on.
    fn walk_queue(
        &mut self,
        selection: &Selection,
        after: Id,
        last: Id,
        cancels: bool,
    ) -> anyhow::Result<(Vec<Listing>, Option<Id>)> {
        ensure!(self.ledger.is_well(), "the store has failed; see `emgd status`");
        selection
            .policy
            .as_deref()
            .map(|name| self.config.policy(name))
            .transpose()
            .map_err(anyhow::Error::msg)?;
        if let Some(name) = &selection.connector {
            self.ports.find(name).with_context(|| format!("no connector is named {name:?}"))?;
        }
        let ids: Vec<Id> =
            self.spool.ids_after(after).take_while(|&id| id <= last).take(BATCH).collect();
        let mut found = Vec::new();
        for &id in &ids {
            let Some(record) = self.load(id) else { continue };
            let message = record.message();
            let Some(listing) =
                self.listing(&message).filter(|listing| selection.takes(&message, listing))
            else {
                continue;
            };
            if !cancels {
                found.push(self.with_estimate(listing, &record));
            } else if message.envelope.kind == Kind::Submission && !listing.in_flight {
                self.fail(&message, Failure::Cancelled);
                found.push(listing);
            }
        }
        Ok((found, ids.last().copied()))
    }

    fn listing(&self, message @ Message { envelope, sm, .. }: &Message) -> Option<Listing> {
        let (kind, name) = self.describe(self.queue.place(message.id)?);
        let hold = self.queue.holder(message.id);
        Some(Listing {
            id: message.public_id(),
            kind: match envelope.kind {
                Kind::Submission => "message",
                Kind::MobileOriginated => "mobile-originated",
                _ => "receipt",
            }
            .into(),
            user: envelope.user.into(),
            source: encoding_rs::mem::decode_latin1(sm.source.digits).into(),
            destination: encoding_rs::mem::decode_latin1(sm.destination.digits).into(),
            queue: format!("{kind} {name}").trim_end().into(),
            accepted: Time(envelope.accepted).to_string(),
            in_flight: self.in_flight.contains(&message.id),
            policy: hold.map(|(policy, _)| self.engine.policy(policy).name.clone()),
            until: hold.map(|(_, due)| (self.wall + due.since(self.now)).to_string()),
        })
    }

    /// A line knows when its head is due. For a message further back, the policy is asked.
    fn with_estimate(&mut self, mut listing: Listing, record: &Record) -> Listing {
        let Some((policy, _)) = self.queue.holder(record.id) else { return listing };
        let mut question = self.question_about_held(record);
        question.checks.retain(|check| check.policy == policy);
        question.checks.iter_mut().for_each(|check| {
            (check.ahead, check.patience) = (self.queue.place_in_line(record.id), None)
        });
        if self.preview_shared(&mut question).is_ok() {
            self.engine.preview(&mut question, self.now);
        }
        if let Verdict::Delay { until, .. } = question.verdict {
            listing.until =
                listing.until.max(Some((self.wall + until.since(self.now)).to_string()));
        }
        listing
    }
}

impl Selection {
    fn takes(&self, message: &Message, listing: &Listing) -> bool {
        let has_prefix = |prefix: &str| {
            message.sm.destination.normal().starts_with(Address::normal_text(prefix).as_bytes())
        };
        (self.ids.is_empty() || self.ids.contains(&listing.id))
            && self.user.as_ref().is_none_or(|user| *user == listing.user)
            && self.destination.as_deref().is_none_or(has_prefix)
            && self.policy.as_deref().is_none_or(|name| listing.policy.as_deref() == Some(name))
            && self.connector.as_deref().is_none_or(|name| {
                name == message.envelope.connector
                    || listing.queue.strip_prefix("connector ") == Some(name)
            })
    }
}

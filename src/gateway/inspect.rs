//! The operator's questions and orders: `explain`, `reset`, `queue list` and `queue cancel`.

use std::net::IpAddr;

use anyhow::{Context, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};

use super::core::{BATCH, Core};
use super::daemon::Handle;
use super::outcome::Failure;
use crate::config::{Direction, Field, Name, did_you_mean};
use crate::queue::{Id, Place};
use crate::smpp::{Command, Draft, Sm};
use crate::store::{Kind, Message};
use crate::throttle::{Ask, Change, Charge, PolicyId, Question, Reading, Subject, Verdict};
use crate::time::Time;

/// A message that the operator describes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Probe {
    pub user: Option<String>,
    pub source: Option<String>,
    pub destination: Option<String>,
    pub text: Option<String>,
    pub connector: Option<String>,
    pub out_connector: Option<String>,
    pub system_type: Option<String>,
    pub remote: Option<IpAddr>,
    pub tlvs: Vec<(u16, String)>,
}

#[derive(Serialize, Deserialize)]
pub struct Explanation {
    pub connector: Name,
    pub out_connector: Option<Name>,
    pub policies: Vec<Finding>,
    /// What would become of the message, in a sentence.
    pub verdict: String,
}

#[derive(Serialize, Deserialize)]
pub struct Finding {
    pub policy: Name,
    pub direction: Direction,
    pub key: String,
    pub count: u32,
    pub limit: u32,
    /// How many held messages are before it.
    pub ahead: u32,
    /// `pass`, `log`, `delay` or `reject`.
    pub verdict: String,
    pub free_in_seconds: Option<f64>,
    pub free_at: Option<String>,
}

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
    pub async fn explain(&self, probe: Probe) -> anyhow::Result<Explanation> {
        self.call(move |core| core.explain(&probe)).await?
    }

    /// Clears the probe's key, or with an empty probe the whole policy. Returns what it did.
    pub async fn reset(&self, policy: String, probe: Probe) -> anyhow::Result<String> {
        let (done, chore) = self.call(move |core| core.reset(&policy, &probe)).await??;
        if let Some(chore) = chore {
            tokio::task::spawn_blocking(chore).await??;
        }
        self.call(Core::start_review).await.map(|()| done)
    }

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

impl Probe {
    fn body(&self) -> Vec<u8> {
        let [source, destination, text] =
            [&self.source, &self.destination, &self.text].map(|part| part.as_deref().unwrap_or(""));
        let body = Draft { source, destination, text }.body();
        let tlvs: Vec<_> = self.tlvs.iter().map(|(tag, value)| (*tag, value.as_bytes())).collect();
        Sm::parse(Command::SubmitSm, &body).map_or(Vec::new(), |sm| sm.with_tlvs(&tlvs))
    }

    /// The option that the field needs, if it was left out.
    fn lacks(&self, field: Field) -> Option<&'static str> {
        let (is_given, option) = match field {
            Field::Username => (self.user.is_some(), "--user"),
            Field::Destination(_) => (self.destination.is_some(), "--to"),
            Field::Source(_) => (self.source.is_some(), "--from"),
            Field::Message | Field::Template => (self.text.is_some(), "--text"),
            Field::RemoteIp => (self.remote.is_some(), "--remote-ip"),
            Field::Tlv(tag) => (self.tlvs.iter().any(|&(given, _)| given == tag), "--tlv"),
            _ => (true, ""),
        };
        (!is_given).then_some(option)
    }
}

impl Core {
    /// The connectors by which the probe would come in and go out.
    fn probe_way(&mut self, probe: &Probe, sm: &Sm) -> anyhow::Result<(u32, Option<u32>)> {
        let config = self.config.clone();
        let find = |wanted: Option<&str>, direction: Direction| {
            let mut names = config
                .connectors
                .iter()
                .filter(move |c| c.direction() == direction)
                .map(|c| &*c.name);
            let hint = did_you_mean(wanted.unwrap_or(""), names.clone());
            let name = names.find(|&name| wanted.is_none_or(|wanted| wanted == name));
            name.and_then(|name| self.ports.find(name))
                .ok_or_else(|| anyhow!("there is no such connector{hint}"))
        };
        let from = find(probe.connector.as_deref(), Direction::In)?;
        if let Some(name) = &probe.out_connector {
            return Ok((from, Some(find(Some(name), Direction::Out)?)));
        }
        let owner = self.account(probe.user.as_deref().unwrap_or(""));
        let profile = self.profile(from, owner);
        let route =
            profile.route.as_ref().or_else(|| config.table_route(&self.ports[from].name, sm));
        Ok((
            from,
            route.and_then(|route| {
                self.members(route).min_by_key(|&port| self.ports[port].is_dead())
            }),
        ))
    }

    fn probe_question(
        &mut self,
        probe: &Probe,
        sm: &Sm,
        (from, to): (u32, Option<u32>),
        policies: &[PolicyId],
        direction: Direction,
    ) -> (Question, Vec<String>) {
        let subject = Subject {
            system_type: probe.system_type.as_deref().unwrap_or("").as_bytes(),
            remote: probe.remote,
            connector: &self.ports[from].name,
            out_connector: to.map_or("", |port| &self.ports[port].name),
            ..Subject::new(sm, probe.user.as_deref().unwrap_or(""))
        };
        let question = self.engine.question(policies, Ask::whole(direction), &subject);
        let keys = question
            .checks
            .iter()
            .map(|check| subject.describe(self.engine.policy(check.policy), check.key, true))
            .collect();
        (question, keys)
    }

    fn explain(&mut self, probe: &Probe) -> anyhow::Result<Explanation> {
        let body = probe.body();
        let sm = Sm::parse(Command::SubmitSm, &body).ok().context("an address is too long")?;
        let way @ (from, to) = self.probe_way(probe, &sm)?;
        let user = probe.user.as_deref().context("explain needs --user")?;
        let owner = self.account(user);
        let profile = self.profile(from, owner);
        if let Some(fault) = &profile.fault {
            bail!("{user} cannot submit on {}: {fault}", self.ports[from].name);
        }
        let mut sentences: Vec<String> = to
            .is_none()
            .then(|| "refused with 0x0B, because it has no route".into())
            .into_iter()
            .collect();
        let mut policies = Vec::new();
        let outgoing = to.map(|port| {
            (Direction::Out, Place::Connector(port), self.ports[port].setup.outgoing.clone())
        });
        for (direction, place, ids) in
            [(Direction::In, Place::Gate, profile.policies.clone())].into_iter().chain(outgoing)
        {
            let (mut question, keys) = self.probe_question(probe, &sm, way, &ids, direction);
            self.queue.line_up(&mut question, place, Id::MAX);
            self.preview_shared(&mut question)?;
            self.engine.preview(&mut question, self.now);
            let name = |by: usize| {
                format!(
                    "{} {}",
                    direction.keyword(),
                    self.engine.policy(question.checks[by].policy).name
                )
            };
            match question.verdict {
                _ if sentences.last().is_some_and(|last| !last.starts_with("delayed")) => {}
                Verdict::Reject { by } => sentences.push(format!("rejected by {}", name(by))),
                Verdict::Delay { by, until } => sentences.push(format!(
                    "delayed by {} for {:.1} s",
                    name(by),
                    until.since(self.now).as_secs_f64()
                )),
                Verdict::Pass => {}
            }
            policies.extend(
                keys.into_iter()
                    .enumerate()
                    .map(|(index, key)| self.finding(&question, index, key)),
            );
        }
        let verdict =
            if sentences.is_empty() { "passed".into() } else { sentences.join(", then ") };
        Ok(Explanation {
            connector: self.ports[from].name.clone(),
            out_connector: to.map(|port| self.ports[port].name.clone()),
            policies,
            verdict,
        })
    }

    fn finding(&self, question: &Question, index: usize, key: String) -> Finding {
        let check = &question.checks[index];
        let policy = self.engine.policy(check.policy);
        let wait = if let Some(Reading::Full { until }) = check.reading {
            Some(until.since(self.now))
        } else {
            None
        };
        let verdict = match question.verdict {
            Verdict::Reject { by } if by == index => "reject".into(),
            _ if check.is_triggered() => check.mode.to_string().to_lowercase(),
            _ => "pass".into(),
        };
        Finding {
            policy: policy.name.clone(),
            direction: question.direction,
            key,
            count: check.count,
            limit: policy.limit,
            ahead: check.ahead,
            verdict,
            free_in_seconds: wait.map(|wait| wait.as_secs_f64()),
            free_at: wait.map(|wait| (self.wall + wait).to_string()),
        }
    }

    /// Also returns what is left to do in Redis, which may take too long for the core.
    fn reset(
        &mut self,
        name: &str,
        probe: &Probe,
    ) -> anyhow::Result<(String, Option<crate::cluster::Chore>)> {
        let policy = self.config.policy(name).map_err(anyhow::Error::msg)?.clone();
        let id = self.engine.id(name).context("the policy is not in force")?;
        let (mut done, mut shared_keys) = (format!("Cleared all keys of {name}"), None);
        if *probe == Probe::default() {
            self.engine.clear(id);
            self.watches.entry(id).and_modify(|watch| watch.history.clear());
        } else {
            if let Some((field, option)) =
                policy.keys.iter().find_map(|&field| Some((field, probe.lacks(field)?)))
            {
                bail!("{name} counts by {field}, so one key of it needs {option}");
            }
            let body = probe.body();
            let sm = Sm::parse(Command::SubmitSm, &body).ok().context("an address is too long")?;
            let way = self.probe_way(probe, &sm)?;
            for direction in Direction::BOTH {
                let (question, keys) = self.probe_question(probe, &sm, way, &[id], direction);
                let check = question.checks.first().with_context(|| {
                    format!("the ONLY and EXCEPT lines of {name} leave this message out")
                })?;
                self.engine.apply(
                    id,
                    Change::Reset(Charge { direction, key: check.key, weight: 0, at: self.now }),
                );
                shared_keys.get_or_insert_with(Vec::new).extend(check.shared_key);
                done = format!("Cleared {} in {name}", keys[0]);
            }
        }
        self.logs.announce(format_args!("THROTTLE {name} was reset by command"));
        Ok((
            done,
            self.nodes
                .as_ref()
                .filter(|_| policy.shared)
                .map(|nodes| nodes.cluster.reset(&policy.name, shared_keys)),
        ))
    }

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
    fn with_estimate(&mut self, mut listing: Listing, record: &crate::store::Record) -> Listing {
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
            message
                .sm
                .destination
                .normal()
                .starts_with(crate::smpp::Address::normal_text(prefix).as_bytes())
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

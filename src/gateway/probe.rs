//! `explain` and `reset`, which find a key from a message that the operator describes.

use std::net::IpAddr;

use anyhow::{Context, anyhow, bail};
use serde::{Deserialize, Serialize};

use super::core::Core;
use super::daemon::Handle;
use crate::cluster::Chore;
use crate::config::{Direction, Field, Name, did_you_mean};
use crate::queue::{Id, Place};
use crate::smpp::{Command, Draft, Sm};
use crate::throttle::{Ask, Change, Charge, PolicyId, Question, Reading, Subject, Verdict};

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
    /// What the verdict leaves out.
    pub notes: Vec<String>,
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
            let way = ["incoming", "outgoing"][direction as usize];
            let hint = did_you_mean(wanted.unwrap_or(""), names.clone());
            let name = names.find(|&name| wanted.is_none_or(|wanted| wanted == name));
            name.and_then(|name| self.ports.find(name))
                .ok_or_else(|| anyhow!("there is no such {way} connector{hint}"))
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

    /// With `only_covering`, it leaves out the policies that would have no say.
    fn probe_question(
        &mut self,
        probe: &Probe,
        sm: &Sm,
        (from, to): (u32, Option<u32>),
        policies: &[PolicyId],
        direction: Direction,
        only_covering: bool,
    ) -> (Question, Vec<String>) {
        let subject = Subject {
            system_type: probe.system_type.as_deref().unwrap_or("").as_bytes(),
            remote: probe.remote,
            connector: &self.ports[from].name,
            out_connector: to.map_or("", |port| &self.ports[port].name),
            ..Subject::new(sm, probe.user.as_deref().unwrap_or(""))
        };
        let mut question = self.engine.question(policies, Ask::whole(direction), &subject);
        if !only_covering {
            question.checks =
                policies.iter().map(|&id| self.engine.check(id, direction, &subject)).collect();
        }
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
        let (mut policies, mut notes) = (Vec::new(), Vec::new());
        if self.overload.alarm {
            notes.push("The overload guard is refusing some messages with 0x58.".into());
        }
        let is_over = profile.max_queue.is_some_and(|most| self.queue.outbound(owner) >= most);
        if is_over || to.is_some_and(|port| self.is_full(port, 0)) {
            notes.push(
                "A queue is full, so the message is failed over or refused with 0x14.".into(),
            );
        }
        let outgoing = to.map(|port| {
            (Direction::Out, Place::Connector(port), self.ports[port].setup.outgoing.clone())
        });
        for (direction, place, ids) in
            [(Direction::In, Place::Gate, profile.policies.clone())].into_iter().chain(outgoing)
        {
            let (mut question, keys) = self.probe_question(probe, &sm, way, &ids, direction, true);
            notes.extend(ids.iter().filter_map(|&id| self.caveat(probe, id, &question)));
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
            notes,
        })
    }

    /// Why a policy's row is missing, or may be about another key than the one that is meant.
    fn caveat(&self, probe: &Probe, id: PolicyId, question: &Question) -> Option<String> {
        let policy = self.engine.policy(id);
        match policy.fields().find_map(|field| Some((field, probe.lacks(field)?))) {
            Some((field, option)) => Some(format!(
                "{} reads {field}, which is taken as empty; give {option}.",
                policy.name
            )),
            None if question.checks.iter().any(|check| check.policy == id) => None,
            None => Some(format!("{} leaves this message out by ONLY or EXCEPT.", policy.name)),
        }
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
    fn reset(&mut self, name: &str, probe: &Probe) -> anyhow::Result<(String, Option<Chore>)> {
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
            let mut count = 0;
            for direction in Direction::BOTH {
                let (mut question, keys) =
                    self.probe_question(probe, &sm, way, &[id], direction, false);
                self.preview_shared(&mut question)?;
                self.engine.preview(&mut question, self.now);
                let check = question.checks[0];
                let charge = Charge { direction, key: check.key, weight: 0, at: self.now };
                self.engine.apply(id, Change::Reset(charge));
                shared_keys.get_or_insert_with(Vec::new).extend(check.shared_key);
                count += check.count;
                done = match count {
                    0 => format!("Nothing to clear: {name} has no count for {}", keys[0]),
                    _ => format!("Cleared {} in {name}, where it had a count of {count}", keys[0]),
                };
            }
        }
        let what = if shared_keys.is_some() { "One key" } else { "All" };
        self.logs.announce(format_args!("{what} of THROTTLE {name} was reset by command"));
        Ok((
            done,
            self.nodes
                .as_ref()
                .filter(|_| policy.shared)
                .map(|nodes| nodes.cluster.reset(&policy.name, shared_keys)),
        ))
    }
}

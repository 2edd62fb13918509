//! `explain` and `reset`, which find a key from a message that the operator describes.

pub mod resetting;

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Number;

use super::Inspector;
use crate::config::{self, Count, Direction, Field, Mode, Name, Policy, did_you_mean};
use crate::core::limits::{Covering, Previews};
use crate::core::overrides::Override;
use crate::core::routing::is_full;
use crate::core::users::Profile;
use crate::ids::{ConnectorId, Flow, Id, UserId, UserName};
use crate::queue::Place;
use crate::smpp::{Command, Country, Draft, Sm};
use crate::throttle::{
    Ask, Check, GuardInputs, GuardState, PolicyId, Question, Reading, Subject, Verdict,
};
use crate::time::Time;

/// A message that the operator describes.
#[derive(Clone, Debug, Default, PartialEq)]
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

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Explanation {
    pub connector: Name,
    pub out_connector: Option<Name>,
    /// The message's CLASS, if it has one.
    pub class: Option<Name>,
    /// The overrides that cover the message.
    pub overrides: Vec<Override>,
    pub policies: Vec<Finding>,
    /// What would become of the message, in a sentence.
    pub verdict: String,
    /// Remarks on what the verdict does not take into account.
    pub notes: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Finding {
    pub policy: Name,
    pub direction: Direction,
    pub key: String,
    /// The key's count now. With COUNT=COST, it is an amount of money.
    pub count: Number,
    pub limit: Number,
    /// Where that limit comes from.
    pub limit_from: String,
    /// False outside the policy's HOURS and DAYS.
    pub in_force: bool,
    /// How many held messages are ahead of this message.
    pub ahead: u32,
    /// `pass`, `log`, `delay` or `reject`.
    pub verdict: String,
    pub free_in_seconds: Option<f64>,
    pub free_at: Option<String>,
}

impl Probe {
    fn body(&self) -> Vec<u8> {
        let [source, destination, text] =
            [&self.source, &self.destination, &self.text].map(|part| part.as_deref().unwrap_or(""));
        let body = Draft { source, destination, text }.body();
        let tlvs: Vec<_> = self.tlvs.iter().map(|(tag, value)| (*tag, value.as_bytes())).collect();
        Sm::parse(Command::SubmitSm, &body).map_or(Vec::new(), |sm| sm.with_tlvs(&tlvs))
    }

    /// The command-line option that would give this field a value, if the operator has left it out.
    fn lacks(&self, field: Field) -> Option<&'static str> {
        let (is_given, option) = match field {
            Field::Username => (self.user.is_some(), "--user"),
            Field::Destination(_) | Field::Country | Field::NumberType => {
                (self.destination.is_some(), "--to")
            }
            Field::Source(_) => (self.source.is_some(), "--from"),
            Field::Message | Field::Template => (self.text.is_some(), "--text"),
            Field::RemoteIp => (self.remote.is_some(), "--remote-ip"),
            Field::Tlv(tag) => (self.tlvs.iter().any(|&(given, _)| given == tag), "--tlv"),
            _ => (true, ""),
        };
        (!is_given).then_some(option)
    }
}

/// Who would send a probe, and the connectors by which it would come in and go out.
struct Way {
    user: UserId,
    name: String,
    profile: Arc<Profile>,
    from: Name,
    country: Option<Country>,
    to: Option<(ConnectorId, Name)>,
}

impl Way {
    fn out_connector(&self) -> Option<ConnectorId> {
        self.to.as_ref().map(|&(id, _)| id)
    }

    fn subject<'a>(&'a self, probe: &'a Probe, sm: &'a Sm) -> Subject<'a> {
        Subject {
            system_type: probe.system_type.as_deref().unwrap_or("").as_bytes(),
            remote: probe.remote,
            connector: &self.from,
            out_connector: self.to.as_ref().map_or("", |(_, name)| name),
            country: self.country,
            ..Subject::new(sm, &self.name)
        }
    }
}

impl Inspector<'_> {
    /// The connector with the `wanted` name. Without a name, it is the first connector that `fits`,
    /// or else the first of all.
    fn connector(
        &self,
        wanted: Option<&str>,
        direction: Direction,
        fits: impl Fn(&config::Connector) -> bool,
    ) -> anyhow::Result<ConnectorId> {
        let all = self
            .router
            .config
            .connectors
            .iter()
            .filter(|connector| connector.direction() == direction);
        let found = match wanted {
            Some(name) => all.clone().find(|connector| *connector.name == *name),
            None => all.clone().min_by_key(|connector| !fits(connector)),
        };
        found.and_then(|connector| self.router.connectors.find(&connector.name)).ok_or_else(|| {
            let way = ["incoming", "outgoing"][direction as usize];
            let hint = did_you_mean(wanted.unwrap_or(""), all.map(|connector| &*connector.name));
            anyhow!("there is no such {way} connector{hint}")
        })
    }

    fn parse<'b>(&self, body: &'b [u8]) -> anyhow::Result<Sm<'b>> {
        let sm = Sm::parse(Command::SubmitSm, body).ok().context("an address is too long")?;
        Ok(self.router.config.countries.as_typed(sm))
    }

    fn way(&mut self, probe: &Probe, sm: &Sm) -> anyhow::Result<Way> {
        let written = self.router.users.parse_written(probe.user.as_deref().unwrap_or(""));
        let has_user = |connector: &config::Connector| {
            connector
                .incoming()
                .is_some_and(|incoming| self.router.users.is_in(&written, &incoming.database))
        };
        let from = self.connector(probe.connector.as_deref(), Direction::In, has_user)?;
        let (name, connector) = (UserName::parse(&written).name, &self.router.connectors[from]);
        let user = match connector.settings().and_then(|settings| settings.incoming()) {
            // `Users::id` keeps each name for good, so it must not be given an unknown name.
            _ if !self.router.users.knows(probe.user.as_deref().unwrap_or("")) => {
                self.router.users.id("")
            }
            Some(incoming) if name == written => {
                self.router.users.of_section(&incoming.database, name)
            }
            _ => self.router.users.id(&written),
        };
        let (from, country) = (connector.name().clone(), connector.country());
        let profile = self.router.users.profile(user, &from);
        let by_table = || {
            self.router.config.table_route(&from, sm.source, &sm.destination.international(country))
        };
        let route = profile.route.as_ref().or_else(by_table);
        let to = match &probe.out_connector {
            Some(name) => Some(self.connector(Some(name), Direction::Out, |_| true)?),
            None => route.and_then(|route| {
                self.router
                    .connectors
                    .members(route)
                    .min_by_key(|&id| self.router.connectors[id].standing())
            }),
        };
        let to = to.map(|id| (id, self.router.connectors[id].name().clone()));
        Ok(Way { user, name: name.into(), profile, from, country, to })
    }

    pub fn explain(
        &mut self,
        probe: &Probe,
        previews: &mut Previews,
    ) -> anyhow::Result<Explanation> {
        let body = probe.body();
        let sm = self.parse(&body)?;
        let way = self.way(probe, &sm)?;
        let user = probe.user.as_deref().context("explain needs --user")?;
        let subject = way.subject(probe, &sm);
        if let Some(fault) = &way.profile.fault {
            bail!("{user} cannot submit on {}: {fault}", subject.connector);
        }
        let covering =
            self.policies.overrides.covering(&subject, || self.router.users.with_section(way.user));
        let (block, hold) = (covering.block(), covering.hold());
        let overrides: Vec<Override> = covering.0.iter().map(|&it| it.clone()).collect();
        drop(covering);
        let flow = Flow { class: self.policies.class_of(&subject), user: way.user };
        let mut notes = self.notes(&way);
        let mut is_refused = way.to.is_none() && block.is_none();
        let mut steps = vec![(Direction::In, Place::Incoming, way.profile.policies.clone(), block)];
        if let Some(id) = way.out_connector() {
            let ids = self.router.connectors[id].outgoing_policies().clone();
            steps.push((Direction::Out, Place::Connector(id), ids, hold));
        }
        let (mut sentences, mut policies) = (Vec::new(), Vec::new());
        if is_refused {
            sentences.push("refused with 0x0B, because it has no route".to_owned());
        }
        for (direction, place, ids, stop) in steps {
            let mut question = self.policies.question(&ids, Ask::whole(direction), &subject);
            notes.extend(ids.iter().filter_map(|&id| self.caveat(probe, id, &question)));
            if direction == Direction::In {
                question.set_limits(&way.profile.limits);
                notes.extend(self.exempt(&mut question, &overrides));
            }
            self.backlog.queue.line_up(&mut question, place, Id::MAX, flow);
            self.policies.preview(&mut question, previews, self.now);
            if !is_refused {
                sentences.extend(
                    stop.as_ref()
                        .map(|stop| self.stopped(stop))
                        .or_else(|| self.sentence(&question)),
                );
                is_refused = stop.is_some() || matches!(question.verdict, Verdict::Reject { .. });
            }
            let findings = 0..question.checks.len();
            policies.extend(findings.map(|index| self.finding(&question, index, &subject, &way)));
        }
        let class =
            (flow.class.0 as usize).checked_sub(1).map(|index| &self.router.config.classes[index]);
        Ok(Explanation {
            connector: subject.connector.into(),
            out_connector: way.to.as_ref().map(|(_, name)| name.clone()),
            class: class.map(|class| class.name.clone()),
            overrides,
            policies,
            verdict: if sentences.is_empty() { "passed".into() } else { sentences.join(", then ") },
            notes,
        })
    }

    /// Removes the checks that allowances exempt the message from, and returns a note for each.
    fn exempt(&self, question: &mut Question, overrides: &[Override]) -> Vec<String> {
        let (before, engine) = (question.checks.clone(), self.policies.engine());
        Covering(overrides.iter().collect()).exempt(question, engine);
        let gone =
            before.iter().filter(|it| question.checks.iter().all(|kept| kept.policy != it.policy));
        gone.map(|it| {
            format!("An allowance exempts this message from {}.", engine.policy(it.policy).name)
        })
        .collect()
    }

    fn stopped(&self, check: &Check) -> String {
        let name = self.policies.name(check.policy, check.key);
        match check.mode {
            Mode::Reject => format!("rejected by {name}"),
            _ => format!("held by {name}"),
        }
    }

    /// Notes on what may refuse or reroute the message besides the policies.
    fn notes(&self, way: &Way) -> Vec<String> {
        let (mut notes, queue) = (Vec::new(), &self.backlog.queue);
        let route =
            way.profile.route.iter().flat_map(|route| self.router.connectors.members(route));
        for paused in route.filter(|&id| {
            Some(id) != way.out_connector() && self.router.connectors[id].health.is_paused()
        }) {
            notes.push(format!(
                "Its route goes past {}, which is paused.",
                self.router.connectors[paused].name()
            ));
        }
        if self.policies.overload.alarm {
            notes.push("The overload guard is refusing some messages with 0x58.".into());
        }
        let is_over = way.profile.max_queue.is_some_and(|most| queue.outbound(way.user) >= most);
        if is_over
            || way
                .out_connector()
                .is_some_and(|id| is_full(id, &self.router.connectors[id], queue, 0))
        {
            notes.push(
                "A queue is full, so the message is failed over or refused with 0x14.".into(),
            );
        }
        notes
    }

    fn sentence(&self, question: &Question) -> Option<String> {
        let name = |by: usize| {
            let policy = self.policies.engine().policy(question.checks[by].policy);
            format!("{} {}", question.direction.keyword(), policy.name)
        };
        match question.verdict {
            Verdict::Pass => None,
            Verdict::Reject { by } => Some(format!("rejected by {}", name(by))),
            Verdict::Delay { by, until: Time::NEVER } => {
                Some(format!("held by {} until that is changed", name(by)))
            }
            Verdict::Delay { by, until } => Some(format!(
                "delayed by {} for {:.1} s",
                name(by),
                until.since(self.now).as_secs_f64()
            )),
        }
    }

    /// Why a policy's row is missing, or may be about another key than the one that is meant.
    fn caveat(&self, probe: &Probe, id: PolicyId, question: &Question) -> Option<String> {
        let policy = self.policies.engine().policy(id);
        match policy.fields().find_map(|field| Some((field, probe.lacks(field)?))) {
            Some((field, option)) => Some(format!(
                "{} reads {field}, which is taken as empty; give {option}.",
                policy.name
            )),
            None if question.checks.iter().any(|check| check.policy == id) => None,
            None => Some(format!("{} leaves this message out by ONLY or EXCEPT.", policy.name)),
        }
    }

    fn finding(&self, question: &Question, index: usize, subject: &Subject, way: &Way) -> Finding {
        let check = &question.checks[index];
        let policy = self.policies.engine().policy(check.policy);
        let wait = match check.reading {
            Some(Reading::Full { until }) if until < Time::NEVER => Some(until.since(self.now)),
            _ => None,
        };
        let is_own = question.direction == Direction::In
            && way.profile.limits.iter().any(|&(id, _)| id == check.policy);
        let verdict = match question.verdict {
            Verdict::Reject { by } if by == index => "reject".into(),
            _ if check.reading == Some(Reading::Learning) => "log".into(),
            _ if check.is_triggered() => check.mode.to_string().to_lowercase(),
            _ => "pass".into(),
        };
        let floor = if is_own { "emguser.throttle" } else { "LIMIT" };
        let (limit, limit_from) = match &check.guard_inputs {
            Some(guard_inputs) => guarded_limit(check, guard_inputs, policy, floor),
            None => (check.limit, floor.into()),
        };
        let is_spared = check
            .guard_inputs
            .as_ref()
            .is_some_and(|it| it.standing.is_known || it.standing.is_counted);
        let amount = |counted: u32| match policy.count {
            Count::Cost => Number::from_f64(policy.count.amount(counted)).unwrap_or(0.into()),
            _ => counted.into(),
        };
        Finding {
            policy: policy.name.clone(),
            direction: question.direction,
            key: subject.describe(policy, check.key, true),
            count: amount(check.count),
            limit: amount(limit),
            limit_from,
            in_force: is_spared || check.reading != Some(Reading::Exempt),
            ahead: check.ahead,
            verdict,
            free_in_seconds: wait.map(|wait| wait.as_secs_f64()),
            free_at: wait.map(|wait| (self.clock.wall + wait).to_string()),
        }
    }
}

/// A key's limit under a policy against pumping, with words that say where the limit comes from and
/// what else bears on the verdict.
fn guarded_limit(
    check: &Check,
    guard_inputs: &GuardInputs,
    policy: &Policy,
    floor: &str,
) -> (u32, String) {
    let GuardState { is_known, is_banned, is_counted, is_first_week, peak, confirmations, .. } =
        guard_inputs.standing;
    let base = guard_inputs.base(check.limit);
    let origin = match base > check.limit {
        true => format!("learned from a peak of {}", policy.count.amount(peak)),
        false => floor.into(),
    };
    let more = [
        (confirmations > 0)
            .then(|| format!("{} earned by {confirmations} confirmed", guard_inputs.earned())),
        is_first_week.then(|| "only logs in its first week".into()),
        is_known.then(|| {
            format!(
                "exempt, as the {} is known",
                guard_inputs.guard.known.unwrap_or(Field::Country)
            )
        }),
        is_counted.then(|| "this recipient is counted already".into()),
        is_banned.then(|| "banned".into()),
    ];
    let words: Vec<String> = [origin].into_iter().chain(more.into_iter().flatten()).collect();
    (base.saturating_add(guard_inputs.earned()), words.join("; "))
}

//! No limit is passed.
//!
//! The wire does not show just when a policy has counted a message, only between which two times.
//! So a limit is passed if more than LIMIT such periods of one key lie wholly within one TIMESPAN.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use itertools::Itertools;

use super::evidence::{Evidence, Violation};
use crate::core::Action;
use crate::simulation::observations::{Bind, Message, Party, Try};
use crate::simulation::overrides::PlannedOverride;
use crate::simulation::pdu::{CANCEL_SM, OK, REPLACE_SM, Sm};
use crate::simulation::scenario::{FULL_HOUR, Fault, SECOND};
use crate::simulation::settings::{BYSTANDER, Condition, Field, Mode, Place, Policy, Window};
use crate::simulation::timeline::seconds;
use crate::time::Time;

const PROMISE: &str = "A limit is passed";

pub fn check(evidence: Evidence) -> Result<(), Violation> {
    for index in 0..evidence.scenario.settings.policies.len() {
        let mut model = Model { evidence, index, counts: BTreeMap::new() };
        for message in evidence
            .observed
            .messages
            .iter()
            .filter(|it| it.sm.part.is_none() && it.sm.about.is_none())
        {
            model.add(&[message]);
        }
        for parts in evidence.observed.long_messages() {
            model.add(&parts);
        }
        model.check()?;
    }
    check_throughput(evidence)?;
    // A receipt that a failed store has refused may arrive all the same, and then twice.
    let mut messages = evidence.observed.messages.iter().filter(|it| it.sm.about.is_none());
    messages.try_for_each(|message| check_stays_in(message, evidence))
}

/// A message as a policy may have seen it.
#[derive(Clone, Copy)]
struct PolicyInput<'a> {
    message: &'a Message,
    text: &'a str,
    /// The bind that it leaves on, for an outgoing policy.
    out: Option<&'a Bind>,
}

/// So many that a policy must have counted at some time in `period`.
struct Count<'a> {
    message: &'a Message,
    weight: u32,
    period: Range<Time>,
}

/// What one policy must have counted.
struct Model<'a> {
    evidence: Evidence<'a>,
    index: usize,
    counts: BTreeMap<Vec<String>, Vec<Count<'a>>>,
}

impl<'a> Model<'a> {
    /// Only its limit, its mode and whether it applies are changed by reloads.
    fn policy(&self) -> &'a Policy {
        &self.evidence.scenario.settings.policies[self.index]
    }

    fn versions(&self, period: &Range<Time>) -> impl Iterator<Item = &'a Policy> {
        // A verdict that was asked of Redis before a reload can come after it.
        let (index, period) = (self.index, period.start - SECOND..period.end);
        self.evidence.observed.settings_in(period).map(move |settings| &settings.policies[index])
    }

    /// Whether it has applied in this mode all through `period`.
    fn is(&self, mode: Mode, period: &Range<Time>) -> bool {
        self.versions(period).all(|policy| policy.is_applied && policy.mode == mode)
            && (!self.policy().ends_at_full_hour || period.end < FULL_HOUR)
    }

    /// Adds a message, or all the parts of a long one.
    fn add(&mut self, parts: &[&'a Message]) {
        let mut seen = BTreeSet::new();
        if self.policy().is_incoming {
            self.add_incoming(parts, &mut seen);
        } else {
            self.add_outgoing(parts, &mut seen);
        }
        if let [message] = parts
            && message.sm.part.is_none()
            && self.reads_text()
        {
            self.add_new_texts(message, &mut seen);
        }
    }

    fn add_incoming(&mut self, parts: &[&'a Message], seen: &mut BTreeSet<Vec<String>>) {
        let (first, by_part) = (parts[0], self.policy().counts_parts);
        let input =
            |message: &'a Message| PolicyInput { message, text: &message.sm.text, out: None };
        let first_try = |message: &Message| message.tries.first().map(|attempt| attempt.at);
        // With WAIT_UPSTREAM a refusal gives the counts back, even if the client never hears of it.
        let is_given_back = |message: &Message| {
            let is_refused = |it: &Try| it.heard.is_some() && !it.is_taken();
            self.evidence.scenario.settings.wait_upstream
                && matches!(&message.tries[..], [only] if is_refused(only))
        };
        let passed = |message: &Message| match &message.answer {
            Some(answer) => (answer.status == OK).then_some(answer.at),
            None if is_given_back(message) => None,
            None => first_try(message),
        };
        seen.extend(self.key(input(first)));
        if passed(first).is_none() {
            return;
        }
        for &part in &parts[..if by_part { parts.len() } else { 1 }] {
            let Some(accepted) = passed(part) else { continue };
            let weight = self.weight(&part.sm);
            if self.is(Mode::Reject, &(first.came..accepted)) {
                self.count(input(first), weight, first.came..accepted);
            } else if let Some(sent) = first_try(part)
                && self.is(Mode::Delay, &(first.came..sent))
                && !(self.reads_text() && self.may_be_replaced(part))
            {
                self.count(input(part), weight, part.came..sent);
            }
        }
    }

    /// The SMSC may take any try, so each counts at the time when it leaves. Of a long message, only
    /// the first part counts, until a part has been taken.
    fn add_outgoing(&mut self, parts: &[&'a Message], seen: &mut BTreeSet<Vec<String>>) {
        let mut tries: Vec<_> =
            parts.iter().flat_map(|&part| part.tries.iter().map(move |it| (part, it))).collect();
        tries.sort_by_key(|(_, attempt)| attempt.at);
        let (observed, policy) = (self.evidence.observed, self.policy());
        for &(message, attempt) in &tries {
            let input = PolicyInput {
                message,
                text: &attempt.sm.text,
                out: Some(observed.bind(attempt.link)),
            };
            let (weight, period) = (self.weight(&attempt.sm), attempt.at..attempt.at);
            seen.extend(self.key(input));
            let is_follower = message.sm.part.is_some()
                && (message.serial != parts[0].serial
                    || tries.iter().any(|(_, it)| it.position < attempt.position && it.is_taken()));
            if policy.counts_parts && self.is(Mode::Delay, &(tries[0].1.at..attempt.at))
                || !is_follower && (self.is(Mode::Delay, &period) || self.is(Mode::Reject, &period))
            {
                self.count(input, weight, period);
            }
        }
    }

    /// The texts that replace_sm has given a message.
    fn add_new_texts(&mut self, message: &'a Message, seen: &mut BTreeSet<Vec<String>>) {
        let observed = self.evidence.observed;
        for request in observed.requests_about(message).filter(|it| it.command == REPLACE_SM) {
            let out = request.passed_on.as_ref().map(|(_, link, _)| observed.bind(*link));
            let input = PolicyInput { message, text: &request.operation.text, out };
            let is_new = self.key(input).is_some_and(|key| seen.insert(key));
            let Some(answer) = request.answer.as_ref().filter(|it| it.status == OK && is_new)
            else {
                continue;
            };
            let period = request.came..answer.at;
            let is_judged = match out {
                Some(_) => self.is(Mode::Reject, &period) || self.is(Mode::Delay, &period),
                None => self.policy().is_incoming && self.is(Mode::Reject, &period),
            };
            if is_judged
                && observed.copies(message).len() == 1
                && self.is_counted_since(message.came, answer.at)
            {
                self.count(input, 1, period);
            }
        }
    }

    fn is_counted_since(&self, start: Time, end: Time) -> bool {
        self.versions(&(start..end)).all(|policy| policy.is_applied && policy.mode != Mode::Log)
    }

    fn may_be_replaced(&self, message: &Message) -> bool {
        message.tries.iter().any(|attempt| attempt.sm.text != message.sm.text)
    }

    fn reads_text(&self) -> bool {
        let policy = self.policy();
        policy.counts_parts
            || policy.keys.iter().any(|field| matches!(field, Field::Message | Field::Template))
            || [policy.only, policy.except].iter().any(|it| matches!(it, Some(Condition::IsCode)))
    }

    fn weight(&self, sm: &Sm) -> u32 {
        let length = sm.text.len() as u32;
        if self.policy().counts_parts && length > 160 { length.div_ceil(153) } else { 1 }
    }

    fn count(&mut self, input: PolicyInput<'a>, weight: u32, period: Range<Time>) {
        if let Some(key) = self.key(input).filter(|_| !self.may_be_allowed(input.message, &period))
        {
            self.counts.entry(key).or_default().push(Count {
                message: input.message,
                weight,
                period,
            });
        }
    }

    fn may_be_allowed(&self, message: &Message, period: &Range<Time>) -> bool {
        let (user, overrides) =
            (self.evidence.observed.user(message), &self.evidence.scenario.overrides);
        let mut allowances =
            overrides.iter().filter(|it| it.kind == Action::Allow && it.when.start <= period.end);
        // One that is lifted can last until the faults are over.
        let has_ended =
            |planned: &PlannedOverride| planned.ends_by_itself && planned.when.end < period.start;
        self.policy().is_incoming
            && allowances.any(|it| it.covers(user, message.sm.phone()) && !has_ended(it))
    }

    /// None if the policy does not cover the message.
    fn key(&self, PolicyInput { message, text, out }: PolicyInput) -> Option<Vec<String>> {
        let (observed, policy) = (self.evidence.observed, self.policy());
        let (origin, user) = (observed.bind(message.link), observed.user(message));
        let here = if policy.is_incoming { origin } else { out? };
        let number = message.sm.phone();
        let connector_of = |bind: &Bind| match bind.party {
            Party::Smsc { connector, .. } => Some(connector),
            Party::Client { .. } => None,
        };
        let is_named = match policy.place {
            Place::Global => origin.user().is_some(),
            Place::Front => here.connector == "front",
            Place::Connector(index) => connector_of(here) == Some(index),
            Place::Bob => origin.user().is_some_and(|user| user.name == "bob"),
        };
        let holds = |condition| match condition {
            Condition::Username(name) => user.name == name,
            Condition::DestinationStarts(digits) => number.starts_with(digits),
            Condition::IsCode => template(text).starts_with("code"),
            Condition::OutConnector(index) => connector_of(here) == Some(index),
        };
        if !is_named
            || user == BYSTANDER
            || !policy.only.is_none_or(holds)
            || policy.except.is_some_and(holds)
        {
            return None;
        }
        let value = |field: &Field| match (field, origin.party) {
            (Field::Username, _) => user.name.into(),
            (Field::Destination, _) => number.into(),
            (Field::DestinationPrefix, _) => number[..4].into(),
            (Field::Source, _) => message.sm.source.clone(),
            (Field::Message, _) => text.into(),
            (Field::Template, _) => template(text),
            (Field::Connector, _) => origin.connector.clone(),
            (Field::OutConnector, _) => here.connector.clone(),
            (Field::RemoteIp, Party::Client { client, .. }) => client.to_string(),
            (Field::SystemType, Party::Client { user, .. }) => user.database.into(),
            (Field::RemoteIp | Field::SystemType, Party::Smsc { .. }) => String::new(),
        };
        let scope = policy.is_local.then(|| format!("node {}", here.node + 1));
        Some(policy.keys.iter().map(value).chain(scope).collect())
    }

    fn check(&self) -> Result<(), Violation> {
        let policy = self.policy();
        for (key, counts) in &self.counts {
            for first in counts {
                let start = first.period.start;
                let span = match policy.window {
                    Window::Calendar if start < FULL_HOUR => start..FULL_HOUR,
                    _ => start..start + policy.span,
                };
                let within = || {
                    counts.iter().filter(|it| {
                        span.contains(&it.period.start) && span.contains(&it.period.end)
                    })
                };
                let end = within().map(|count| count.period.end).max().unwrap_or(span.start);
                let total = match policy.counts_recipients {
                    true => {
                        BTreeSet::from_iter(within().map(|it| it.message.sm.phone())).len() as u32
                    }
                    // A message counts once, however often it is tried.
                    false => {
                        let by_message =
                            within().map(|it| (std::ptr::from_ref(it.message), it.weight));
                        by_message.into_grouping_map().min().into_values().sum()
                    }
                };
                let most = self.most(first.message, span.start..end);
                if total > most {
                    let (name, since) = (&policy.name, seconds(span.start));
                    let what = format!(
                        "{name} passes {total} for {key:?} from {since} on, and may pass {most}"
                    );
                    return Err(Violation::new(PROMISE, what, within().map(|count| count.message)));
                }
            }
        }
        Ok(())
    }

    /// The most that one key may pass in `period`, with the manual's exceptions.
    fn most(&self, message: &Message, period: Range<Time>) -> u32 {
        let (policy, scenario) = (self.policy(), self.evidence.scenario);
        let observed = self.evidence.observed;
        let period =
            if policy.counts_recipients { period.start - policy.span..period.end } else { period };
        let limit = self.versions(&period).map(|policy| policy.limit).max().unwrap();
        let limit = match policy.bobs_limit.filter(|_| observed.user(message).name == "bob") {
            // His replies have the policy's own, and may share his key.
            Some(own) if policy.place == Place::Front => own.max(limit),
            own => own.unwrap_or(limit),
        };
        let mut most = limit;
        let (mut is_split, mut has_crash) = (false, false);
        for fault in
            scenario.faults_in(period.start - SECOND..period.end).filter(|_| !policy.is_local)
        {
            if let Fault::RedisAway { loses_data, .. } = fault {
                is_split |= !scenario.settings.refuses_without_redis;
                most += if loses_data { limit } else { 0 };
            }
        }
        for fault in scenario.faults_in(Time::ZERO..period.end) {
            has_crash |= matches!(fault, Fault::Crash { .. });
        }
        if is_split {
            // A share is at least one message, and a node that has not seen the other takes all.
            most += 2 * if has_crash || policy.counts_parts { limit } else { (limit / 2).max(1) };
        }
        // Those who were counted in the TIMESPAN before can still be written to.
        if policy.window == Window::Fixed || policy.counts_recipients { 2 * most } else { most }
    }
}

fn template(text: &str) -> String {
    let mut letters: Vec<char> =
        text.to_lowercase().chars().map(|it| if it.is_ascii_digit() { '0' } else { it }).collect();
    letters.dedup_by(|next, last| *next == '0' && *last == '0');
    letters.into_iter().collect()
}

/// Any second has at most THROUGHPUT requests, and one more for timers that wake late.
fn check_throughput(evidence: Evidence) -> Result<(), Violation> {
    let (observed, settings) = (evidence.observed, &evidence.scenario.settings);
    let tries = observed
        .messages
        .iter()
        .flat_map(|message| message.tries.iter().map(|it| (it.at, it.link)));
    let operations = observed
        .requests
        .iter()
        .filter_map(|it| it.passed_on.as_ref())
        .map(|&(at, link, _)| (at, link));
    let mut times: BTreeMap<(&str, u32), Vec<Time>> = BTreeMap::new();
    for (at, link) in tries.chain(operations) {
        if let Party::Smsc { connector, .. } = observed.bind(link).party
            && let Some(rate) = settings.connectors[connector].throughput
        {
            times.entry((&observed.bind(link).connector, rate)).or_default().push(at);
        }
    }
    for ((connector, rate), mut times) in times {
        times.sort();
        // A node may be 20 ms late in using what it has booked.
        let most = rate + 1 + if settings.nodes > 1 { rate / 25 } else { 0 };
        for run in times.windows(most as usize + 1) {
            let (first, last) = (run[0], run[most as usize]);
            let mut faults = evidence.scenario.faults_in(first - SECOND..last);
            if last < first + SECOND
                && !faults.any(|it| matches!(it, Fault::Crash { .. } | Fault::RedisAway { .. }))
            {
                let what =
                    format!("{connector} passes THROUGHPUT={rate} from {} on", seconds(first));
                return Err(Violation::new(PROMISE, what, []));
            }
        }
    }
    Ok(())
}

/// What has been refused, or cancelled while emgd had it, does not leave afterwards.
fn check_stays_in(message: &Message, evidence: Evidence) -> Result<(), Violation> {
    let observed = evidence.observed;
    let node = observed.bind(message.link).node;
    let refused =
        message.answer.as_ref().filter(|it| it.status != OK && !evidence.may_forget(node, it.at));
    let cancels = observed
        .requests_about(message)
        .filter(|it| it.command == CANCEL_SM && it.passed_on.is_none());
    let cancelled =
        cancels.filter_map(|request| request.answer.as_ref()).find(|it| it.status == OK);
    match refused.or(cancelled) {
        Some(end) if message.tries.iter().any(|attempt| attempt.at > end.at) => {
            Err(Violation::new(
                PROMISE,
                format!("#{} leaves after it was refused or cancelled", message.serial),
                [message],
            ))
        }
        _ => Ok(()),
    }
}

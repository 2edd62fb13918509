//! What a policy must have counted, judging by the PDUs that have crossed the wire.
//!
//! The wire does not show just when a policy has counted a message, only between which two times.
//! Where it is in doubt whether a message was counted at all, the model leaves it out.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::evidence::Evidence;
use crate::core::Action;
use crate::simulation::observations::{Bind, Message, Party, Try};
use crate::simulation::overrides::PlannedOverride;
use crate::simulation::pdu::{OK, REPLACE_SM, Sm};
use crate::simulation::policy::{Condition, Field, Mode, Place, Policy};
use crate::simulation::scenario::{FULL_HOUR, SECOND};
use crate::simulation::settings::BYSTANDER;
use crate::time::Time;

/// A message as a policy may have seen it.
#[derive(Clone, Copy)]
struct PolicyInput<'a> {
    message: &'a Message,
    text: &'a str,
    /// The bind that it leaves on, for an outgoing policy.
    out: Option<&'a Bind>,
}

/// A weight that a policy must have counted for a message at some time in `period`.
pub struct Count<'a> {
    pub message: &'a Message,
    pub weight: u32,
    pub period: Range<Time>,
    /// The node that has judged the message.
    pub node: usize,
    pub is_resend: bool,
    /// Whether it is for the new text of a replace_sm.
    pub is_replacement: bool,
}

/// What one policy must have counted.
pub struct Model<'a> {
    pub evidence: Evidence<'a>,
    /// The policy's place in `Settings::policies`.
    index: usize,
    /// By the values of the policy's KEYS.
    pub counts: BTreeMap<Vec<String>, Vec<Count<'a>>>,
}

impl<'a> Model<'a> {
    /// A model that has counted nothing.
    pub fn empty(evidence: Evidence<'a>, index: usize) -> Model<'a> {
        Model { evidence, index, counts: BTreeMap::new() }
    }

    /// The model of all messages in a run.
    pub fn new(evidence: Evidence<'a>, index: usize) -> Model<'a> {
        let mut model = Model::empty(evidence, index);
        let is_single = |it: &&Message| it.sm.part.is_none() && it.sm.about.is_none();
        for message in evidence.observed.messages.iter().filter(is_single) {
            model.add(&[message]);
        }
        for parts in evidence.observed.long_messages() {
            model.add(&parts);
        }
        model
    }
    /// The policy as it was at the start. Reloads change only its limit, its mode and whether it
    /// applies.
    pub fn policy(&self) -> &'a Policy {
        &self.evidence.scenario.settings.policies[self.index]
    }

    pub fn versions(&self, period: &Range<Time>) -> impl Iterator<Item = &'a Policy> {
        // A verdict that was asked of Redis before a reload can come after it.
        let (index, period) = (self.index, period.start - SECOND..period.end);
        self.evidence.observed.settings_in(period).map(move |settings| &settings.policies[index])
    }

    /// Whether the policy has applied in this mode all through `period`.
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

    /// The SMSC may take any try, so each counts at the time when it leaves. Of a long message,
    /// only the first part counts, until a part has been taken.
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
                let is_resend = message.tries[0].position < attempt.position;
                if let Some(count) = self.count(input, weight, period) {
                    count.is_resend = is_resend;
                }
            }
        }
    }

    /// Adds the counts for the texts that replace_sm has given a message.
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
                && let Some(count) = self.count(input, 1, period)
            {
                count.is_replacement = true;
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
        let weight = self.policy().weight(sm.phone(), &sm.text);
        if sm.part.is_none() {
            return weight;
        }
        // A later part that costs more than the limit counts only as the whole limit.
        let versions = self.evidence.observed.settings.iter();
        let limits = versions.map(|(_, settings)| settings.policies[self.index].limit);
        limits.chain(self.policy().bobs_limit).filter(|&limit| limit > 0).fold(weight, u32::min)
    }

    /// Adds a count and returns it, unless the policy does not cover the message or an override may
    /// exempt it.
    fn count(
        &mut self,
        input: PolicyInput<'a>,
        weight: u32,
        period: Range<Time>,
    ) -> Option<&mut Count<'a>> {
        let PolicyInput { message, out, .. } = input;
        let key = self.key(input).filter(|_| !self.may_be_allowed(message, &period))?;
        let node = out.unwrap_or(self.evidence.observed.bind(message.link)).node;
        let counts = self.counts.entry(key).or_default();
        counts.push(Count {
            message,
            weight,
            period,
            node,
            is_resend: false,
            is_replacement: false,
        });
        counts.last_mut()
    }

    fn may_be_allowed(&self, message: &Message, period: &Range<Time>) -> bool {
        let (user, overrides) =
            (self.evidence.observed.user(message), &self.evidence.scenario.overrides);
        let mut allowances =
            overrides.iter().filter(|it| it.kind == Action::Allow && it.when.start <= period.end);
        // An allowance that the operator lifts can last until the faults are over.
        let has_ended =
            |planned: &PlannedOverride| planned.ends_by_itself && planned.when.end < period.start;
        self.policy().is_incoming
            && allowances.any(|it| it.covers(user, message.sm.phone()) && !has_ended(it))
    }

    /// The key that a message would have if it left on the bind `out`.
    pub fn outgoing_key(&self, message: &Message, out: &Bind) -> Option<Vec<String>> {
        self.key(PolicyInput { message, text: &message.sm.text, out: Some(out) })
    }

    /// The values of the policy's KEYS for a message, or None if the policy does not cover it.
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
}

fn template(text: &str) -> String {
    let mut letters: Vec<char> =
        text.to_lowercase().chars().map(|it| if it.is_ascii_digit() { '0' } else { it }).collect();
    letters.dedup_by(|next, last| *next == '0' && *last == '0');
    letters.into_iter().collect()
}

//! The options against SMS pumping: KNOWN, BAN, COUNT=RECIPIENTS, LEARN and CREDIT.
//! `cluster/guard.lua` has the same logic for Redis, and the two must agree.
//!
//! Known recipients and learned peaks outlast a TIMESPAN, so they are kept in *memories*: hidden
//! policies that are not in server.cfg, but are stored like any policy. Their names contain a `~`.

use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;

use super::{Engine, Throttle, share_of};
use crate::config::{Count, Direction, Field, MAX_LIMIT, Mode, Policy};
use crate::throttle::guard_inputs::{GuardInputs, GuardState, KNOWN_AFTER, KNOWN_FOR, MemoryKey};
use crate::throttle::peaks::Peaks;
use crate::throttle::{
    Change, Charge, Check, Key, PolicyId, Question, Reading, Secret, Subject, Verdict,
};
use crate::time::Time;

/// While there are this many bans, no further key is banned. Its limit still applies.
const MOST_BANS: usize = 2000;
/// A message renews a known recipient's stored time only once that is this old, to save writes.
const STALE: Duration = Duration::from_secs(10 * 86_400);

/// Whether a `Throttle` is a policy from server.cfg, or a memory for KNOWN or for LEARN.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Policy,
    Known,
    Peaks,
}

impl Role {
    pub fn of(policy: &Policy) -> Role {
        match policy.name.split_once('~') {
            None => Role::Policy,
            Some((_, "peaks")) => Role::Peaks,
            Some(_) => Role::Known,
        }
    }
}

fn known_name(policy: &Policy) -> Option<String> {
    policy.guard.known.map(|field| format!("known~{field}"))
}

fn peaks_name(policy: &Policy) -> Option<String> {
    (policy.guard.learn > 0).then(|| format!("{}~peaks", policy.name))
}

/// The policies, and after them the memories that they need.
pub(super) fn with_memories(policies: &[Arc<Policy>]) -> Vec<Arc<Policy>> {
    let roomiest_first = || policies.iter().sorted_by_key(|it| std::cmp::Reverse(it.max_keys));
    let known = roomiest_first().filter_map(|it| Some(it.memory(&known_name(it)?, &[], KNOWN_FOR)));
    let peaks =
        policies.iter().filter_map(|it| Some(it.memory(&peaks_name(it)?, &it.keys, Peaks::MEMORY)));
    let memories = known.unique_by(|memory| memory.name.clone()).chain(peaks).map(Arc::new);
    policies.iter().cloned().chain(memories).collect()
}

#[derive(Default)]
pub(super) struct Ban {
    pub until: Time,
    /// The key that this node counts under. Set once the ban has refused a message on this node.
    own_key: Option<Key>,
}

/// The ids of a policy's memories.
#[derive(Clone, Copy, Default)]
pub(super) struct Memories {
    known: Option<PolicyId>,
    peaks: Option<PolicyId>,
}

/// Building the checks.
impl Engine {
    pub(super) fn find_memories(&self, policy: &Policy) -> Memories {
        let [known, peaks] = [known_name, peaks_name].map(|name| self.id(&name(policy)?));
        Memories { known, peaks }
    }

    pub fn memories_of(&self, id: PolicyId) -> impl Iterator<Item = PolicyId> + use<> {
        let Memories { known, peaks } = self.memories[id.0 as usize];
        known.into_iter().chain(peaks)
    }

    pub(super) fn guard_inputs(&mut self, id: PolicyId, subject: &Subject) -> Box<GuardInputs> {
        let (policy, memories) =
            (&self.throttles[id.0 as usize].policy, self.memories[id.0 as usize]);
        let (secret, shared_secret) = (self.secret, self.shared_secret.filter(|_| policy.shared));
        let scratch = &mut self.scratch;
        let mut memory_key = |memory: PolicyId, fields: &[Field]| {
            scratch.clear();
            subject.values(fields, scratch);
            MemoryKey {
                memory,
                key: secret.hash(scratch),
                shared_key: shared_secret.map(|it| it.hash(scratch)),
            }
        };
        let known = memories.known.zip(policy.guard.known);
        let known_key = known.map(|(memory, field)| memory_key(memory, &[Field::Username, field]));
        let by_user: &[Field] =
            if policy.keys.contains(&Field::Username) { &[Field::Username] } else { &[] };
        let peak_key = memories.peaks.map(|memory| memory_key(memory, by_user));
        let recipient =
            (policy.count == Count::Recipients).then(|| Secret::default().hash(&subject.phone()).0);
        Box::new(GuardInputs {
            guard: policy.guard.clone(),
            recipient,
            known_key,
            peak_key,
            ..GuardInputs::default()
        })
    }

    /// The question that counts the confirmation of a message's code. `subject` needs only the
    /// message's user, connector and addresses.
    pub fn confirmation(&mut self, policies: &[PolicyId], subject: &Subject) -> Question {
        let mut question = Question::empty(Direction::In);
        for &id in policies {
            let policy = &self.throttles[id.0 as usize].policy;
            if !policy.guard.heeds_confirmations() || !subject.may_be_covered_by(&policy.cover) {
                continue;
            }
            let check = self.check(id, Direction::In, subject);
            let known_key =
                check.guard_inputs.as_ref().and_then(|guard_inputs| guard_inputs.known_key);
            question.checks.push(Check {
                key: GuardInputs::credit_key(check.key),
                shared_key: check.shared_key.map(GuardInputs::credit_key),
                mode: Mode::Log,
                limit: MAX_LIMIT,
                guard_inputs: Some(
                    GuardInputs { known_key, is_confirmation: true, ..GuardInputs::default() }
                        .into(),
                ),
                ..check
            });
        }
        question
    }
}

/// Reading the checks.
impl Engine {
    fn throttle(&self, id: PolicyId) -> &Throttle {
        &self.throttles[id.0 as usize]
    }

    fn first_seen(&self, MemoryKey { memory, key, .. }: MemoryKey, now: Time) -> Option<Time> {
        self.throttle(memory).tables[Direction::In].time(key).filter(|&at| at + KNOWN_FOR > now)
    }

    fn knows(&self, known_key: MemoryKey, now: Time) -> bool {
        self.first_seen(known_key, now).is_some_and(|at| at + KNOWN_AFTER <= now)
    }

    /// Fills in the check's `GuardState` from this node's memories and bans. For a shared policy,
    /// Redis later adds what the other nodes know.
    pub(super) fn load_guard_state(&self, check: &mut Check, now: Time) {
        let (key, shared_key) = (check.key, check.shared_key);
        let Some(guard_inputs) = &mut check.guard_inputs else { return };
        let peaks = guard_inputs
            .peak_key
            .map(|peak_key| (&self.throttle(peak_key.memory).peaks, peak_key.key));
        let is_banned = |key| self.bans.get(&key).is_some_and(|ban| ban.until > now);
        guard_inputs.standing = GuardState {
            is_known: guard_inputs.known_key.is_some_and(|it| self.knows(it, now)),
            is_memory_full: guard_inputs
                .known_key
                .is_some_and(|it| !self.has_room(it.memory) && self.first_seen(it, now).is_none()),
            is_banned: guard_inputs.guard.ban.is_some()
                && (is_banned(key) || shared_key.is_some_and(is_banned)),
            is_first_week: peaks
                .is_some_and(|(peaks, peak_key)| peaks.is_first_week(peak_key, now)),
            peak: peaks.map_or(0, |(peaks, _)| peaks.learned(key, now)),
            ..GuardState::default()
        };
    }

    /// As `read`, for a policy that has options against pumping and is in force.
    pub(super) fn read_guarded(&mut self, check: &mut Check, now: Time) -> Reading {
        self.load_guard_state(check, now);
        let (rule, mut demand) = (self.rule(check.policy, Direction::In), check.demand());
        let Some(guard_inputs) = &mut check.guard_inputs else { return Reading::Free };
        let throttle = &mut self.throttles[check.policy.0 as usize];
        let nodes = self.split_among.filter(|_| throttle.policy.shared).unwrap_or(1);
        let (table, one) = (&mut throttle.tables[Direction::In], demand);
        let mut count = |key| table.read(&rule, key, one, now).0;
        guard_inputs.standing.is_counted =
            guard_inputs.recipient_key(check.key).is_some_and(|key| count(key) > 0);
        if guard_inputs.guard.credit > 0 {
            guard_inputs.standing.confirmations = count(GuardInputs::credit_key(check.key));
        }
        // Only the base limit is split among nodes: each node counts only its own confirmations.
        let share = share_of(guard_inputs.base(check.limit), nodes, check.weight);
        demand.limit = share.saturating_add(guard_inputs.earned());
        let (count, reading) = table.read(&rule, check.key, demand, now);
        check.count = count;
        match guard_inputs.standing {
            GuardState { is_known: true, .. } => Reading::Exempt,
            GuardState { is_banned: true, .. } => Reading::Banned,
            GuardState { is_counted: true, .. } => Reading::Exempt,
            GuardState { is_first_week: true, .. } if reading != Reading::Free => Reading::Learning,
            _ => reading,
        }
    }
}

/// Updating the memories and the bans.
impl Engine {
    /// Updates the known recipients, the peaks and the bans after a verdict has been recorded.
    pub(super) fn update_guards(&mut self, question: &mut Question, now: Time) {
        let rejecter = if let Verdict::Reject { by } = question.verdict { Some(by) } else { None };
        // A limit of 0 refuses everything, which is no sign of an attack, so skip such checks.
        for (index, check) in question.checks.iter_mut().enumerate().filter(|(_, it)| !it.is_shut())
        {
            let (Some(guard_inputs), Some(reading)) = (&mut check.guard_inputs, check.reading)
            else {
                continue;
            };
            let charge = |key, weight| Charge { direction: Direction::In, key, weight, at: now };
            if !reading.lets_pass() {
                if let Some(peak_key) = guard_inputs.peak_key {
                    self.learn(
                        peak_key.memory,
                        Change::Refund(charge(check.key, guard_inputs.standing.peak)),
                    );
                }
                if let Some(ban) = guard_inputs.guard.ban.filter(|_| rejecter == Some(index)) {
                    guard_inputs.new_ban = self.ban(check.key, check.shared_key, ban, now);
                }
            } else if rejecter.is_none() {
                if let Some(known_key) = guard_inputs.known_key {
                    self.note_seen(
                        known_key,
                        guard_inputs.standing.is_known || guard_inputs.is_confirmation,
                        now,
                    );
                }
                if let Some(peak_key) = guard_inputs.peak_key {
                    let is_past_first_week =
                        self.throttle(peak_key.memory).peaks.is_past_first_week(peak_key.key, now);
                    self.learn(
                        peak_key.memory,
                        Change::Record(charge(peak_key.key, is_past_first_week.into())),
                    );
                }
            }
            if check.recorded.is_some() {
                if let Some(key) = guard_inputs.recipient_key(check.key) {
                    self.apply(check.policy, Change::Record(charge(key, 1)));
                }
                if let Some(peak_key) =
                    guard_inputs.peak_key.filter(|&it| self.may_learn_peak(check.policy, it, now))
                {
                    let count = check.count.saturating_add(check.weight);
                    self.learn(peak_key.memory, Change::Record(charge(check.key, count)));
                }
            }
        }
    }

    /// Whether the count may be learned as a peak. With KNOWN=COUNTRY, a user's first days may not:
    /// every country is new then, so all messages are counted and the peak would be far too high.
    fn may_learn_peak(&self, id: PolicyId, peak_key: MemoryKey, now: Time) -> bool {
        let policy = self.policy(id);
        policy.guard.known != Some(Field::Country)
            || self.throttle(peak_key.memory).peaks.seen_for(peak_key.key, now)
                > KNOWN_AFTER + policy.span
    }

    fn learn(&mut self, memory: PolicyId, change: Change) {
        if self.throttle(memory).peaks.is_changed_by(change) {
            self.apply(memory, change);
        }
    }

    /// A full memory takes no new keys, so that a flood cannot push out the known recipients.
    fn has_room(&self, memory: PolicyId) -> bool {
        let Throttle { tables, policy, .. } = self.throttle(memory);
        tables[Direction::In].len() < policy.max_keys as usize
    }

    /// Notes when a recipient or country was first seen. If `is_known`, the time is backdated by
    /// `KNOWN_AFTER`, so that it counts as known at once.
    fn note_seen(&mut self, known_key: MemoryKey, is_known: bool, now: Time) {
        let must_store = match self.first_seen(known_key, now) {
            None => self.has_room(known_key.memory),
            Some(at) => is_known && !(KNOWN_AFTER..STALE).contains(&now.since(at)),
        };
        if must_store {
            let at = if is_known { now - KNOWN_AFTER } else { now };
            let charge = Charge { direction: Direction::In, key: known_key.key, weight: 1, at };
            self.apply(known_key.memory, Change::Record(charge));
        }
    }

    /// Applies a change to a memory that another engine with the same secret has made, as when
    /// `emgd learn` replays past traffic.
    pub fn teach(&mut self, memory: PolicyId, change: Change, now: Time) {
        let Charge { key, at, .. } = change.charge();
        let known_key = MemoryKey { memory, key, shared_key: None };
        match self.throttle(memory).role {
            Role::Policy => {}
            Role::Peaks => self.learn(memory, change),
            Role::Known => {
                let must_store = match self.first_seen(known_key, now) {
                    None => self.has_room(memory),
                    Some(first) => at < first && !self.knows(known_key, now),
                };
                if must_store {
                    self.apply(memory, change);
                }
            }
        }
    }

    /// Bans a key or prolongs its ban, and returns the ban's end if that has moved. Each new end
    /// has to be stored, so it is set a sixteenth too late and does not move with every message.
    fn ban(
        &mut self,
        own_key: Key,
        shared: Option<Key>,
        span: Duration,
        now: Time,
    ) -> Option<Time> {
        let key = shared.unwrap_or(own_key);
        if self.bans.len() >= MOST_BANS && !self.bans.contains_key(&key) {
            return None;
        }
        let ban = self.bans.entry(key).or_default();
        ban.own_key = Some(own_key);
        if ban.until >= now + span {
            return None;
        }
        ban.until = now + span + span / 16;
        Some(ban.until)
    }

    /// Adds a ban that was loaded from disk, or that another node has made.
    pub fn adopt_ban(&mut self, key: Key, until: Time) {
        let ban = self.bans.entry(key).or_default();
        ban.until = until.max(ban.until);
    }

    /// Lifts a ban. Returns the key that this node counts the banned messages under, or `key`
    /// itself if that is not known.
    pub fn lift_ban(&mut self, key: Key) -> Key {
        self.bans.remove(&key).and_then(|ban| ban.own_key).unwrap_or(key)
    }
}

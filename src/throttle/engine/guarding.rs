//! KNOWN, BAN, COUNT=RECIPIENTS, LEARN and CREDIT. `cluster/guard.lua` is the twin of this.
//!
//! What is known and what is learned outlast a TIMESPAN, so they are kept in *memories*: policies
//! that server.cfg does not have, and that are stored as any other. Their names have a `~`.

use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;

use super::{Engine, Throttle, share_of};
use crate::config::{Count, Direction, Field, MAX_LIMIT, Mode, Policy};
use crate::throttle::clues::{Clues, KNOWN_AFTER, KNOWN_FOR, Memo, Standing};
use crate::throttle::peaks::Peaks;
use crate::throttle::{
    Change, Charge, Check, Key, PolicyId, Question, Reading, Secret, Subject, Verdict,
};
use crate::time::Time;

/// Further keys are not banned, and have only their limits.
const MOST_BANS: usize = 2000;
/// The time of a known recipient is moved on when it is this old.
const STALE: Duration = Duration::from_secs(10 * 86_400);

/// What a throttle is for.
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
    /// Known once it has refused a message on this node.
    own_key: Option<Key>,
}

/// The ids of a policy's memories.
#[derive(Clone, Copy, Default)]
pub(super) struct Memories {
    known: Option<PolicyId>,
    peaks: Option<PolicyId>,
}

/// Putting questions.
impl Engine {
    pub(super) fn find_memories(&self, policy: &Policy) -> Memories {
        let [known, peaks] = [known_name, peaks_name].map(|name| self.id(&name(policy)?));
        Memories { known, peaks }
    }

    pub fn memories_of(&self, id: PolicyId) -> impl Iterator<Item = PolicyId> + use<> {
        let Memories { known, peaks } = self.memories[id.0 as usize];
        known.into_iter().chain(peaks)
    }

    pub(super) fn clues(&mut self, id: PolicyId, subject: &Subject) -> Box<Clues> {
        let (policy, memories) =
            (&self.throttles[id.0 as usize].policy, self.memories[id.0 as usize]);
        let (secret, shared_secret) = (self.secret, self.shared_secret.filter(|_| policy.shared));
        let scratch = &mut self.scratch;
        let mut memo = |memory: PolicyId, fields: &[Field]| {
            scratch.clear();
            subject.values(fields, scratch);
            Memo {
                memory,
                key: secret.hash(scratch),
                shared_key: shared_secret.map(|it| it.hash(scratch)),
            }
        };
        let known = memories.known.zip(policy.guard.known);
        let acquaintance = known.map(|(memory, field)| memo(memory, &[Field::Username, field]));
        let by_user: &[Field] =
            if policy.keys.contains(&Field::Username) { &[Field::Username] } else { &[] };
        let pupil = memories.peaks.map(|memory| memo(memory, by_user));
        let recipient = (policy.count == Count::Recipients).then(|| {
            Secret::default().hash(&subject.sm.destination.international(subject.country)).0
        });
        Box::new(Clues {
            guard: policy.guard.clone(),
            recipient,
            acquaintance,
            pupil,
            ..Clues::default()
        })
    }

    /// The question that counts a message's confirmation. Of the message, only the user, the connector
    /// and the addresses need be known.
    pub fn confirmation(&mut self, policies: &[PolicyId], subject: &Subject) -> Question {
        let mut question = Question::empty(Direction::In);
        for &id in policies {
            let policy = &self.throttles[id.0 as usize].policy;
            if !policy.guard.heeds_confirmations() || !subject.may_be_covered_by(&policy.cover) {
                continue;
            }
            let check = self.check(id, Direction::In, subject);
            let acquaintance = check.clues.as_ref().and_then(|clues| clues.acquaintance);
            question.checks.push(Check {
                key: Clues::credit_key(check.key),
                shared_key: check.shared_key.map(Clues::credit_key),
                mode: Mode::Log,
                limit: MAX_LIMIT,
                clues: Some(
                    Clues { acquaintance, is_confirmation: true, ..Clues::default() }.into(),
                ),
                ..check
            });
        }
        question
    }
}

/// Reading.
impl Engine {
    fn throttle(&self, id: PolicyId) -> &Throttle {
        &self.throttles[id.0 as usize]
    }

    fn first_met(&self, Memo { memory, key, .. }: Memo, now: Time) -> Option<Time> {
        self.throttle(memory).tables[Direction::In].time(key).filter(|&at| at + KNOWN_FOR > now)
    }

    fn knows(&self, acquaintance: Memo, now: Time) -> bool {
        self.first_met(acquaintance, now).is_some_and(|at| at + KNOWN_AFTER <= now)
    }

    /// Fills in what this node's memories say. Redis adds what the other nodes know.
    pub(super) fn recall(&self, check: &mut Check, now: Time) {
        let (key, shared_key) = (check.key, check.shared_key);
        let Some(clues) = &mut check.clues else { return };
        let peaks = clues.pupil.map(|pupil| (&self.throttle(pupil.memory).peaks, pupil.key));
        let is_banned = |key| self.bans.get(&key).is_some_and(|ban| ban.until > now);
        clues.standing = Standing {
            is_known: clues.acquaintance.is_some_and(|it| self.knows(it, now)),
            is_turned_away: clues
                .acquaintance
                .is_some_and(|it| !self.has_room(it.memory) && self.first_met(it, now).is_none()),
            is_banned: clues.guard.ban.is_some()
                && (is_banned(key) || shared_key.is_some_and(is_banned)),
            is_first_week: peaks.is_some_and(|(peaks, pupil)| peaks.is_first_week(pupil, now)),
            peak: peaks.map_or(0, |(peaks, _)| peaks.learned(key, now)),
            ..Standing::default()
        };
    }

    /// As `read`, for a check with clues whose policy is in force.
    pub(super) fn read_guarded(&mut self, check: &mut Check, now: Time) -> Reading {
        self.recall(check, now);
        let (rule, mut demand) = (self.rule(check.policy, Direction::In), check.demand());
        let Some(clues) = &mut check.clues else { return Reading::Free };
        let throttle = &mut self.throttles[check.policy.0 as usize];
        let nodes = self.split_among.filter(|_| throttle.policy.shared).unwrap_or(1);
        let (table, one) = (&mut throttle.tables[Direction::In], demand);
        let mut count = |key| table.read(&rule, key, one, now).0;
        clues.standing.is_counted =
            clues.recipient_key(check.key).is_some_and(|key| count(key) > 0);
        if clues.guard.credit > 0 {
            clues.standing.confirmations = count(Clues::credit_key(check.key));
        }
        // Each node has counted only its own confirmations, so those are a share already.
        let share = share_of(clues.base(check.limit), nodes, check.weight);
        demand.limit = share.saturating_add(clues.earned());
        let (count, reading) = table.read(&rule, check.key, demand, now);
        check.count = count;
        match clues.standing {
            Standing { is_known: true, .. } => Reading::Exempt,
            Standing { is_banned: true, .. } => Reading::Banned,
            Standing { is_counted: true, .. } => Reading::Exempt,
            Standing { is_first_week: true, .. } if reading != Reading::Free => Reading::Learning,
            _ => reading,
        }
    }
}

/// Remembering.
impl Engine {
    /// Draws the lessons of a verdict, once its counts are recorded.
    pub(super) fn remember(&mut self, question: &mut Question, now: Time) {
        let rejecter = if let Verdict::Reject { by } = question.verdict { Some(by) } else { None };
        // A user whose own limit is 0 is not under attack.
        for (index, check) in question.checks.iter_mut().enumerate().filter(|(_, it)| !it.is_shut())
        {
            let (Some(clues), Some(reading)) = (&mut check.clues, check.reading) else { continue };
            let charge = |key, weight| Charge { direction: Direction::In, key, weight, at: now };
            if !reading.lets_pass() {
                if let Some(pupil) = clues.pupil {
                    self.learn(
                        pupil.memory,
                        Change::Refund(charge(check.key, clues.standing.peak)),
                    );
                }
                if let Some(ban) = clues.guard.ban.filter(|_| rejecter == Some(index)) {
                    clues.new_ban = self.ban(check.key, check.shared_key, ban, now);
                }
            } else if rejecter.is_none() {
                if let Some(acquaintance) = clues.acquaintance {
                    self.meet(acquaintance, clues.standing.is_known || clues.is_confirmation, now);
                }
                if let Some(pupil) = clues.pupil {
                    let mark = self.throttle(pupil.memory).peaks.has_graduated(pupil.key, now);
                    self.learn(pupil.memory, Change::Record(charge(pupil.key, mark.into())));
                }
            }
            if check.recorded.is_some() {
                if let Some(key) = clues.recipient_key(check.key) {
                    self.apply(check.policy, Change::Record(charge(key, 1)));
                }
                if let Some(pupil) =
                    clues.pupil.filter(|&it| self.is_telling(check.policy, it, now))
                {
                    let count = check.count.saturating_add(check.weight);
                    self.learn(pupil.memory, Change::Record(charge(check.key, count)));
                }
            }
        }
    }

    /// At first every country is new, which says nothing about how many messages go to new ones.
    fn is_telling(&self, id: PolicyId, pupil: Memo, now: Time) -> bool {
        let policy = self.policy(id);
        policy.guard.known != Some(Field::Country)
            || self.throttle(pupil.memory).peaks.experience(pupil.key, now)
                > KNOWN_AFTER + policy.span
    }

    fn learn(&mut self, memory: PolicyId, change: Change) {
        if self.throttle(memory).peaks.is_news(change) {
            self.apply(memory, change);
        }
    }

    /// A full memory takes in nobody new, so that a flood cannot push out those who are known.
    fn has_room(&self, memory: PolicyId) -> bool {
        let Throttle { tables, policy, .. } = self.throttle(memory);
        tables[Direction::In].len() < policy.max_keys as usize
    }

    fn meet(&mut self, acquaintance: Memo, is_known: bool, now: Time) {
        let is_news = match self.first_met(acquaintance, now) {
            None => self.has_room(acquaintance.memory),
            Some(at) => is_known && !(KNOWN_AFTER..STALE).contains(&now.since(at)),
        };
        if is_news {
            let at = if is_known { now - KNOWN_AFTER } else { now };
            let charge = Charge { direction: Direction::In, key: acquaintance.key, weight: 1, at };
            self.apply(acquaintance.memory, Change::Record(charge));
        }
    }

    /// Takes in a change that another engine with the same secret has made to a memory.
    pub fn teach(&mut self, memory: PolicyId, change: Change, now: Time) {
        let Charge { key, at, .. } = change.charge();
        let acquaintance = Memo { memory, key, shared_key: None };
        match self.throttle(memory).role {
            Role::Policy => {}
            Role::Peaks => self.learn(memory, change),
            Role::Known => {
                let is_news = match self.first_met(acquaintance, now) {
                    None => self.has_room(memory),
                    Some(first) => at < first && !self.knows(acquaintance, now),
                };
                if is_news {
                    self.apply(memory, change);
                }
            }
        }
    }

    /// Returns the ban's end if that has moved. It moves in steps, each of which has to be stored.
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

    /// For a ban that was stored, or that another node has made.
    pub fn adopt_ban(&mut self, key: Key, until: Time) {
        let ban = self.bans.entry(key).or_default();
        ban.until = until.max(ban.until);
    }

    /// Returns the key under which this node counts it, as far as that is known.
    pub fn lift_ban(&mut self, key: Key) -> Key {
        self.bans.remove(&key).and_then(|ban| ban.own_key).unwrap_or(key)
    }
}

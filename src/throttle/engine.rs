//! All policies with their counts. The engine builds the question for a message, reaches the
//! verdict, and lists each change to the counts in a journal, which the caller stores.

mod guarding;
mod inquiring;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use hashbrown::{HashMap, HashSet};

use self::guarding::{Ban, Memories, Role, with_memories};
use super::calendar_cache::CalendarCache;
use super::peaks::Peaks;
use super::table::Table;
use super::{
    Ask, Change, Charge, Check, Key, PolicyId, Position, Question, Reading, Rule, Secret, Subject,
    Verdict,
};
use crate::config::{Count, Direction, Field, Mode, Name, PerDirection, Policy, Window};
use crate::time::{Lead, Time};

/// One policy and its counts.
struct Throttle {
    policy: Arc<Policy>,
    /// KEYS, sorted, so that reordering them in server.cfg keeps the history.
    fields: Vec<Field>,
    /// A digest of the name and KEYS, the same on every node.
    identity: u64,
    /// Each direction's rule, without the `head_start`, which depends on the time.
    rules: PerDirection<Rule>,
    reads_text: bool,
    tables: PerDirection<Table>,
    role: Role,
    peaks: Peaks,
    calendar_cache: CalendarCache,
    journal: Vec<Change>,
    evicted: u64,
    /// False once a reload has removed the policy. The entry stays, because ids are indexes.
    is_current: bool,
}

impl Throttle {
    fn new(policy: Arc<Policy>, wire_margin: Duration) -> Throttle {
        let mut fields = policy.keys.clone();
        fields.sort_by_key(Field::to_string);
        Throttle {
            identity: identity(&policy),
            rules: PerDirection([Duration::ZERO, wire_margin].map(|it| Rule::of(&policy, it))),
            reads_text: policy.count.is_by_part() || policy.fields().any(Field::is_content),
            role: Role::of(&policy),
            peaks: Peaks::default(),
            policy,
            fields,
            tables: PerDirection::default(),
            calendar_cache: CalendarCache::default(),
            journal: Vec::new(),
            evicted: 0,
            is_current: true,
        }
    }
}

#[derive(Default)]
pub struct Engine {
    throttles: Vec<Throttle>,
    current: Vec<PolicyId>,
    /// Each policy's memories for KNOWN and LEARN, indexed by `PolicyId`.
    memories: Vec<Memories>,
    /// The banned keys. Where nodes count together, a ban is listed under the shared key.
    bans: HashMap<Key, Ban>,
    /// The id of every policy name since the start, including policies that have been removed.
    ids: HashMap<Name, PolicyId>,
    /// The policies whose journals are not empty.
    changed: Vec<PolicyId>,
    secret: Secret,
    wire_margin: Duration,
    /// The cluster's secret for hashing keys. Set while the nodes count together in Redis.
    pub shared_secret: Option<Secret>,
    /// While Redis is out of reach: the number of nodes among which each shared limit is divided.
    pub split_among: Option<u32>,
    /// The wall clock's offset from the steady clock. The calendar goes by the wall clock.
    pub lead: Lead,
    /// Whether a policy has HOURS or DAYS.
    has_schedules: bool,
    scratch: Vec<u8>,
}

impl Engine {
    /// `wire_margin` lengthens every outgoing TIMESPAN, because messages take a slightly varying
    /// time from the verdict to the peer.
    pub fn new(secret: Secret, wire_margin: Duration) -> Engine {
        Engine { secret, wire_margin, ..Engine::default() }
    }

    /// Sets the policies. A policy keeps its history as long as it keeps its name, its KEYS and its
    /// unit (messages or money). Returns the policies that kept their name but lost their history.
    pub fn configure(&mut self, policies: &[Arc<Policy>]) -> Vec<PolicyId> {
        let changed = self.set(&with_memories(policies));
        self.memories = self.throttles.iter().map(|it| self.find_memories(&it.policy)).collect();
        changed
    }

    fn set(&mut self, policies: &[Arc<Policy>]) -> Vec<PolicyId> {
        let (mut current, mut changed) = (Vec::new(), Vec::new());
        for policy in policies {
            let next = PolicyId(self.throttles.len() as u32);
            let id = *self.ids.entry(policy.name.clone()).or_insert(next);
            current.push(id);
            let fresh = Throttle::new(policy.clone(), self.wire_margin);
            match self.throttles.get_mut(id.0 as usize) {
                Some(old) if old.is_current && old.identity == fresh.identity => {
                    let Throttle { tables, peaks, journal, evicted, .. } =
                        std::mem::replace(old, fresh);
                    (old.tables, old.peaks, old.journal, old.evicted) =
                        (tables, peaks, journal, evicted);
                }
                Some(old) => {
                    changed.extend(old.is_current.then_some(id));
                    *old = fresh;
                }
                None => self.throttles.push(fresh),
            }
        }
        self.has_schedules = policies.iter().any(|policy| !policy.schedule.is_always());
        let kept: HashSet<PolicyId> = current.iter().copied().collect();
        for id in std::mem::replace(&mut self.current, current) {
            if !kept.contains(&id) {
                self.clear(id);
                self.throttles[id.0 as usize].is_current = false;
            }
        }
        changed
    }

    /// An empty engine with the same secret, for those of `policies` that this engine lacks. Their
    /// stored history is loaded into the new engine, which is then passed to `adopt`.
    pub fn for_new(&self, policies: &[Arc<Policy>]) -> Engine {
        let mut new = with_memories(policies);
        new.retain(|policy| self.id(&policy.name).is_none());
        let mut engine = Engine::new(self.secret, self.wire_margin);
        engine.set(&new);
        engine
    }

    /// Takes over the history of each of another engine's policies.
    pub fn adopt(&mut self, other: Engine) {
        for throttle in other.throttles {
            if let Some(id) = self.id(&throttle.policy.name) {
                self.throttles[id.0 as usize] = throttle;
            }
        }
    }

    /// The policies of the configuration, in its order.
    pub fn ids(&self) -> Vec<PolicyId> {
        self.current.iter().copied().filter(|&id| !self.is_memory(id)).collect()
    }

    pub fn is_memory(&self, id: PolicyId) -> bool {
        self.throttles[id.0 as usize].role != Role::Policy
    }

    /// The policies of the configuration, and then their memories for KNOWN and LEARN.
    pub fn stored_ids(&self) -> Vec<PolicyId> {
        self.current.clone()
    }

    pub fn id(&self, name: &str) -> Option<PolicyId> {
        self.ids.get(name).copied().filter(|id| self.throttles[id.0 as usize].is_current)
    }

    pub fn resolve(&self, names: &[Name]) -> Arc<[PolicyId]> {
        names.iter().filter_map(|name| self.id(name)).collect()
    }

    pub fn policy(&self, id: PolicyId) -> &Arc<Policy> {
        static OVERRIDE: LazyLock<Arc<Policy>> = LazyLock::new(|| Policy::shut("override").into());
        self.throttles.get(id.0 as usize).map_or_else(|| &*OVERRIDE, |throttle| &throttle.policy)
    }

    /// A digest to store with the policy's counts. It changes with the secret, the name, the KEYS
    /// or the unit, since the stored keys would then no longer match any message.
    pub fn signature(&self, id: PolicyId) -> u64 {
        self.secret.hash(&self.throttles[id.0 as usize].identity.to_le_bytes()).0
    }

    /// How long the policy counts a message, in the direction where that is longest.
    pub fn longest_span(&self, id: PolicyId) -> Duration {
        self.rule(id, Direction::Out).span
    }

    pub fn keys(&self, id: PolicyId, direction: Direction) -> usize {
        self.throttles[id.0 as usize].tables[direction].len()
    }

    /// How many keys MAX_KEYS has pushed out.
    pub fn evicted(&self, id: PolicyId) -> u64 {
        self.throttles[id.0 as usize].evicted
    }

    fn margin(&self, direction: Direction) -> Duration {
        if direction == Direction::Out { self.wire_margin } else { Duration::ZERO }
    }

    /// Whether the message's text can affect the policy's key, its filters or the weight.
    pub fn reads_text(&self, id: PolicyId) -> bool {
        self.throttles.get(id.0 as usize).is_some_and(|throttle| throttle.reads_text)
    }

    #[inline(always)]
    fn rule(&self, id: PolicyId, direction: Direction) -> Rule {
        match self.throttles.get(id.0 as usize) {
            Some(throttle) => throttle.rules[direction],
            None => Rule::of(self.policy(id), self.margin(direction)),
        }
    }

    #[inline(always)]
    fn rule_at(&mut self, id: PolicyId, direction: Direction, now: Time) -> Rule {
        let mut rule = self.rule(id, direction);
        if let Some(Throttle { policy, calendar_cache, .. }) = self.throttles.get_mut(id.0 as usize)
            && policy.period.is_some()
        {
            // A message sent as a period ends may reach the peer in the next, so it counts in both.
            let wall = self.lead.to_wall(now);
            let end = calendar_cache.end_of_period(policy, wall + (rule.span - policy.span));
            rule.head_start = (wall + policy.span).since(end.unwrap_or(Time::NEVER));
        }
        rule
    }

    /// Until when HOURS and DAYS keep a policy in force. None if the policy is out of force, both
    /// now and when the message will reach the peer.
    fn in_force_until(&mut self, id: PolicyId, direction: Direction, now: Time) -> Option<Time> {
        if !self.has_schedules {
            return Some(Time::NEVER);
        }
        let arrival = now + self.margin(direction);
        let Some(Throttle { policy, calendar_cache, .. }) = self.throttles.get_mut(id.0 as usize)
        else {
            return Some(Time::NEVER);
        };
        let (is_in_force, change) = calendar_cache.schedule_state(policy, self.lead.to_wall(now));
        let change = self.lead.to_steady(change);
        (is_in_force || change <= arrival).then_some(change)
    }

    pub fn question(&mut self, policies: &[PolicyId], ask: Ask, subject: &Subject) -> Question {
        let mut question = Question {
            checks: Vec::with_capacity(policies.len()),
            ..Question::empty(ask.direction)
        };
        for &id in policies {
            let policy = &self.throttles[id.0 as usize].policy;
            let Some((mode, weight)) = demand(policy, ask, subject) else { continue };
            if subject.is_covered_by(&policy.cover, &mut self.scratch) {
                let delay_left = policy.max_delay.filter(|_| ask.position != Position::Later);
                let mut check = self.check(id, ask.direction, subject);
                (check.mode, check.weight, check.delay_left) = (mode, weight, delay_left);
                if mode == Mode::Delay {
                    // The message was accepted before a reload gave the policy options such as BAN,
                    // so those must not refuse it.
                    check.guard_inputs = None;
                }
                question.checks.push(check);
            }
        }
        question
    }

    /// A check of the subject's key, whether or not the policy covers it.
    #[inline(always)]
    pub fn check(&mut self, id: PolicyId, direction: Direction, subject: &Subject) -> Check {
        let is_guard =
            direction == Direction::In && self.throttles[id.0 as usize].policy.is_guard();
        let guard_inputs = is_guard.then(|| self.guard_inputs(id, subject));
        let Throttle { policy, fields, identity, .. } = &self.throttles[id.0 as usize];
        self.scratch.clear();
        self.scratch.extend_from_slice(&(identity ^ direction as u64).to_le_bytes());
        subject.values(fields, &mut self.scratch);
        Check {
            policy: id,
            mode: policy.mode(direction),
            key: self.secret.hash(&self.scratch),
            shared_key: self
                .shared_secret
                .filter(|_| policy.shared)
                .map(|secret| secret.hash(&self.scratch)),
            limit: policy.limit,
            weight: 1,
            ahead: 0,
            delay_left: None,
            reading: None,
            count: 0,
            recorded: None,
            recorded_in_redis: Time::ZERO,
            earlier: None,
            guard_inputs,
        }
    }

    /// Reads one check against this node's history, and records nothing.
    #[inline]
    pub fn read(&mut self, check: &mut Check, direction: Direction, now: Time) -> Reading {
        let Some(lapse) = self.in_force_until(check.policy, direction, now) else {
            // The policy is out of force, but the messages that it was holding must go first.
            return if check.ahead == 0 { Reading::Exempt } else { Reading::Full { until: now } };
        };
        if check.is_shut() {
            return Reading::Full { until: lapse };
        }
        if check.guard_inputs.is_some() {
            return self.read_guarded(check, now).lapsing_at(lapse);
        }
        let (mut rule, mut demand) = (self.rule_at(check.policy, direction, now), check.demand());
        let throttle = &mut self.throttles[check.policy.0 as usize];
        if let Some(nodes) = self.split_among.filter(|_| throttle.policy.shared) {
            demand.limit = share_of(demand.limit, nodes, check.weight);
            if let Window::Fixed { before_count } = &mut rule.window {
                *before_count = demand.limit.min(*before_count);
            }
        }
        let table = &mut throttle.tables[direction];
        if let Some(own) = check.earlier.as_ref().filter(|it| table.find(&rule, it, now).is_some())
        {
            demand.limit = demand.limit.saturating_add(own.weight);
        }
        let (count, reading) = table.read(&rule, check.key, demand, now);
        check.count = count;
        reading.lapsing_at(lapse)
    }

    /// Shortens the waits that Redis returned, so that each ends when its policy goes out of force.
    fn cap_waits(&mut self, question: &mut Question, now: Time) {
        for check in &mut question.checks {
            if let Some(reading) = &mut check.reading {
                let lapse = self.in_force_until(check.policy, question.direction, now);
                *reading = reading.lapsing_at(lapse.unwrap_or(now));
            }
        }
    }

    /// Counts a message under a check's key, and returns the time from which it counts. The count
    /// of a resend's earlier try moves to the present, so that the message is still counted once.
    pub fn record(&mut self, check: &Check, direction: Direction, now: Time) -> Time {
        let Check { policy, key, weight, .. } = *check;
        let at = match self.policy(policy).period {
            Some(_) => now - self.rule_at(policy, direction, now).head_start,
            None => now,
        };
        if let Some(own) = &check.earlier {
            let (rule, throttle) =
                (self.rule(policy, direction), &self.throttles[policy.0 as usize]);
            match (throttle.tables[direction].find(&rule, own, now), rule.window) {
                (None, _) => {}
                // The earlier try is already counted in this period.
                (Some(start), Window::Fixed { .. }) => return start,
                (Some(at), Window::Sliding { .. }) => {
                    let charge = Charge { direction, key, weight: own.weight, at };
                    self.apply(policy, Change::Refund(charge));
                }
            }
        }
        self.apply(policy, Change::Record(Charge { direction, key, weight, at }))
    }

    /// Reaches each question's verdict in turn, and counts the message as the verdict requires. A
    /// delayed message stays ahead of later messages in the batch that have the same key.
    pub fn judge(&mut self, questions: &mut [Question], now: Time) {
        if questions.len() > 1 {
            self.warm(questions.iter());
        }
        let mut held: HashMap<Key, u32> = HashMap::new();
        for question in questions {
            let direction = question.direction;
            if self.has_schedules {
                self.cap_waits(question, now);
            }
            question.decide(now, |check| {
                if !held.is_empty() {
                    check.ahead += held.get(&check.key).unwrap_or(&0);
                }
                self.read(check, direction, now)
            });
            if let Verdict::Delay { by, .. } = question.verdict {
                *held.entry(question.checks[by].key).or_default() += 1;
            }
            for index in 0..question.checks.len() {
                if question.records(&question.checks[index]) {
                    let check = &mut question.checks[index];
                    check.recorded = Some(self.record(check, direction, now));
                }
            }
            if question.checks.iter().any(|check| check.guard_inputs.is_some()) {
                self.update_guards(question, now);
            }
        }
    }

    /// Prefetches these questions' counts into the CPU cache, so that the cache misses overlap.
    pub fn warm<'a>(&self, questions: impl Iterator<Item = &'a Question> + Clone) {
        self.visit_keys(questions.clone(), Table::warm_cell);
        self.visit_keys(questions, Table::warm_counts);
    }

    fn visit_keys<'a>(
        &self,
        questions: impl Iterator<Item = &'a Question>,
        visit: impl Fn(&Table, Key),
    ) {
        for Question { direction, checks, .. } in questions {
            for check in checks.iter().filter(|check| !check.is_shut()) {
                visit(&self.throttles[check.policy.0 as usize].tables[*direction], check.key);
            }
        }
    }

    /// The verdict that `judge` would reach, with every check read and nothing recorded.
    pub fn preview(&mut self, question: &mut Question, now: Time) {
        let direction = question.direction;
        self.cap_waits(question, now);
        for check in &mut question.checks {
            check.reading = Some(check.reading.unwrap_or_else(|| self.read(check, direction, now)));
        }
        let readings = question.checks.clone();
        question.decide(now, |_| Reading::Free);
        question.checks = readings;
    }

    /// Changes a policy's counts, and notes the change in the journal. Returns the time from which
    /// the change counts.
    #[inline(always)]
    pub fn apply(&mut self, id: PolicyId, mut change: Change) -> Time {
        let counts_from = self.replay(id, change);
        if let Change::Record(charge) = &mut change {
            charge.at = counts_from;
        }
        let journal = &mut self.throttles[id.0 as usize].journal;
        if journal.is_empty() {
            self.changed.push(id);
        }
        journal.push(change);
        counts_from
    }

    /// Changes a policy's counts without noting that in the journal, as when loading from disk.
    #[inline(always)]
    pub fn replay(&mut self, id: PolicyId, change: Change) -> Time {
        let Charge { direction, key, weight, mut at } = change.charge();
        let rule = self.rule(id, direction);
        let throttle = &mut self.throttles[id.0 as usize];
        let table = &mut throttle.tables[direction];
        match (throttle.role, change) {
            (Role::Peaks, _) => throttle.peaks.apply(change),
            (Role::Known, Change::Record(_)) => {
                table.reset(key);
                table.record(&rule, key, 1, at);
            }
            (_, Change::Record(_)) => at = table.record(&rule, key, weight, at),
            (_, Change::Refund(_)) => table.refund(key, weight, at),
            (_, Change::Reset(_)) => table.reset(key),
        }
        let most = throttle.policy.max_keys as usize;
        if table.len() > most && throttle.role == Role::Policy {
            table.forget_aged(rule.span, at, table.len() - most);
            throttle.evicted += table.evict(most) as u64;
        }
        at
    }

    /// Hands over the changes since the last call, policy by policy.
    pub fn drain_journals(&mut self, mut visit: impl FnMut(&Engine, PolicyId, &[Change])) {
        while let Some(id) = self.changed.pop() {
            let mut journal = std::mem::take(&mut self.throttles[id.0 as usize].journal);
            if !journal.is_empty() {
                visit(self, id, &journal);
            }
            journal.clear();
            journal.shrink_to(1024);
            self.throttles[id.0 as usize].journal = journal;
        }
    }

    pub fn clear(&mut self, id: PolicyId) {
        let throttle = &mut self.throttles[id.0 as usize];
        (throttle.tables, throttle.peaks, throttle.journal) = Default::default();
    }

    /// Removes some keys whose messages have all aged out. Returns whether no such key is left.
    pub fn forget_aged(&mut self, now: Time) -> bool {
        /// About a millisecond of work.
        const BUDGET: usize = 4096;
        let mut finished = true;
        self.bans.retain(|_, ban| ban.until > now);
        for &id in &self.current {
            self.throttles[id.0 as usize].peaks.forget_aged(now);
            for direction in Direction::BOTH {
                let span = self.rule(id, direction).span;
                finished &=
                    self.throttles[id.0 as usize].tables[direction].forget_aged(span, now, BUDGET);
            }
        }
        finished
    }
}

/// One node's share of a limit. It is never so small that a message could not pass at all.
fn share_of(limit: u32, nodes: u32, weight: u32) -> u32 {
    (limit / nodes).max(weight).min(limit)
}

/// Stored keys depend on this digest, so it must never change.
fn identity(policy: &Policy) -> u64 {
    let mut fields: Vec<String> = policy.keys.iter().map(Field::to_string).collect();
    fields.sort();
    // Money and messages do not add up.
    let unit = if policy.count == Count::Cost { " cost" } else { "" };
    Secret::default().hash(format!("{} {}{unit}", policy.name, fields.join(",")).as_bytes()).0
}

/// The mode in which a policy treats the message on this occasion, and the message's weight. None
/// if the policy is not to be asked.
fn demand(policy: &Policy, ask: Ask, subject: &Subject) -> Option<(Mode, u32)> {
    let mode = match (policy.mode(ask.direction), ask.owed) {
        (mode, None) | (mode @ Mode::Delay, _) => mode,
        (Mode::Reject, Some(owed)) if owed.split(',').any(|name| name == &*policy.name) => {
            Mode::Delay
        }
        _ => return None,
    };
    let parts = match (policy.count.is_by_part(), ask.position, mode) {
        (true, Position::Whole, _) => subject.sm.segments(),
        (true, _, Mode::Delay) => 1,
        (true, Position::First(total), _) => total.into(),
        (_, Position::Later, _) => return None,
        (false, ..) => 1,
    };
    let weight =
        policy.prices.as_ref().map_or(parts, |prices| prices.of(&subject.phone()).as_weight(parts));
    (weight > 0).then_some((mode, weight))
}

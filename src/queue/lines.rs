//! Messages that wait, each in the line of what it waits for.
//!
//! A line has one timer, and only its head is looked at again, so an idle backlog costs nothing.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::fair_queue::WeightedFairQueue;
use super::slab_map::SlabMap;
use super::state::{LineId, Wait};
use super::weights::Weights;
use crate::ids::{Flow, Id};
use crate::throttle::{Key, PolicyId};
use crate::time::Time;

/// A line that reaches this length starts to track its [`SharedKeys`].
const LONG_LINE: u32 = 64;
const MAX_BATCH_SIZE: u16 = 512;

/// Why a message waits, and until when.
pub struct Hold<'a> {
    pub wait: Wait,
    pub until: Time,
    /// All keys that can delay the message.
    pub keys: &'a [Key],
    /// Whether the whole line can go as soon as one of its messages can, as when a pause ends.
    pub ends_for_all: bool,
    /// Whether the key has room, and the message only waits for older messages to go first.
    pub is_for_order: bool,
}

/// A message as a line knows it.
#[derive(Clone, Copy)]
pub struct Member {
    pub id: Id,
    pub lane: u32,
    pub flow: Flow,
}

struct Line {
    /// The oldest member. Most lines have no other member.
    head: Id,
    due: Time,
    /// Read these two with `policy()`. As an `Option` they would make each line 8 bytes larger.
    policy: PolicyId,
    has_policy: bool,
    lane: u32,
    len: u32,
    /// How many messages to take at the line's next turn. It doubles while the messages pass, so
    /// that a freed line drains in batches.
    batch_size: u16,
    /// Whether the line is due, and has been given a turn that it has not yet taken.
    is_open: bool,
}

impl Line {
    fn new(head: Id, due: Time, policy: Option<PolicyId>, lane: u32) -> Line {
        let (has_policy, policy) = (policy.is_some(), policy.unwrap_or(PolicyId::OVERRIDE));
        Line { head, due, policy, has_policy, lane, len: 0, batch_size: 1, is_open: false }
    }

    fn policy(&self) -> Option<PolicyId> {
        self.has_policy.then_some(self.policy)
    }
}

/// The keys that all members of a long line have.
///
/// Under "10 a second" and "100 a minute", the key that delays a backlog longest keeps changing.
/// Moving every message to the other key's line each time would mean going through the whole
/// backlog. So if all members of a line have that other key, they wait for it in this line.
struct SharedKeys {
    /// Members up to this id joined before their keys were noted, so they may lack `keys`.
    since: Id,
    keys: SmallVec<[Key; 4]>,
    /// The key that the head now waits for, if that is not the line's own key.
    waits_for: Option<Key>,
}

#[derive(Default)]
pub struct Lines {
    lines: SlabMap<LineId, Line>,
    /// The members other than the heads.
    followers: BTreeSet<(LineId, Id)>,
    /// The lines that belong to no policy, by lane. They are few, and often looked up.
    others: BTreeSet<(u32, LineId)>,
    shared: HashMap<LineId, SharedKeys>,
    /// Where there are classes: the order within each policy's line that has had several flows.
    fair_queues: HashMap<LineId, WeightedFairQueue>,
    weights: Weights,
    /// An entry is stale, and is ignored, unless its line is still due at that time.
    timers: BinaryHeap<Reverse<(Time, LineId)>>,
    per_policy: HashMap<PolicyId, u32>,
}

impl Lines {
    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    fn followers(&self, line: LineId) -> impl DoubleEndedIterator<Item = Id> {
        self.followers.range((line, 0)..=(line, Id::MAX)).map(|&(_, id)| id)
    }

    fn members(&self, line: LineId) -> impl DoubleEndedIterator<Item = Id> {
        self.head(line).into_iter().chain(self.followers(line))
    }

    pub fn contains(&self, line: LineId, id: Id) -> bool {
        self.head(line) == Some(id) || self.followers.contains(&(line, id))
    }

    pub fn head(&self, line: LineId) -> Option<Id> {
        self.lines.get(&line).map(|line| line.head)
    }

    fn arm(&mut self, id: LineId, due: Time) {
        if let Some(line) = self.lines.get_mut(&id) {
            line.due = due;
            line.is_open = false;
            if due < Time::NEVER {
                self.timers.push(Reverse((due, id)));
            }
        }
    }

    /// Puts a message in a line, and returns that line. `from` is the line that the message was
    /// just taken from, to which it may return.
    pub fn park(
        &mut self,
        member: Member,
        from: Option<LineId>,
        hold: &Hold,
        flow_of: impl Fn(Id) -> Option<Flow>,
    ) -> LineId {
        let Member { id, lane, .. } = member;
        let own = LineId::new(lane, hold.wait, id);
        let (policy, key) = match hold.wait {
            Wait::Policy(policy, key) => (Some(policy), Some(key)),
            _ => (None, None),
        };
        let shares_key = |line: &LineId| {
            let shared = self.shared.get(line).zip(key);
            shared.is_some_and(|(shared, key)| id > shared.since && shared.keys.contains(&key))
        };
        // With classes, lines are not served oldest first. Two lines could then block each other,
        // each keeping its turn for a message that waits for an older message in the other line. So
        // a message that only waits for older messages joins their line.
        let may_stay = !(hold.is_for_order && self.weights.are_set());
        let line_id = from.filter(|line| may_stay && shares_key(line)).unwrap_or(own);
        let is_returning = from == Some(line_id);
        let leads_its_flow =
            policy.and_then(|_| self.join_fair_queue(line_id, member, is_returning, flow_of));
        let line = self.lines.get_or_insert(line_id, Line::new(id, hold.until, policy, lane));
        line.len += 1;
        line.batch_size = if hold.ends_for_all { MAX_BATCH_SIZE } else { 1 };
        if line.len > 1 {
            self.followers.insert((line_id, line.head.max(id)));
            line.head = line.head.min(id);
        }
        // In a fair queue, the oldest message of any flow may have been judged as the line's head.
        let is_head = leads_its_flow.map_or(line.head == id, |leads| leads && is_returning);
        let is_asleep = !line.is_open && line.due > Time::ZERO;
        let until = if leads_its_flow.is_some() && is_asleep {
            hold.until.min(line.due)
        } else {
            hold.until
        };
        let len = line.len;
        if let Some(policy) = line.policy() {
            *self.per_policy.entry(policy).or_default() += 1;
        } else {
            self.others.insert((lane, line_id));
        }

        let mut due = is_head.then_some(until);
        if let Some(shared) = self.shared.get_mut(&line_id) {
            shared.keys.retain(|key| hold.keys.contains(key));
            if is_head {
                shared.waits_for = key.filter(|_| line_id != own);
            } else if shared.waits_for.take_if(|key| !hold.keys.contains(key)).is_some() {
                // The newcomer lacks the key that the line waits for, so judge the line again now.
                due = Some(Time::ZERO);
            }
        } else if len >= LONG_LINE && hold.keys.len() > 1 {
            let since = self.members(line_id).next_back().unwrap_or(id);
            self.shared
                .insert(line_id, SharedKeys { since, keys: hold.keys.into(), waits_for: None });
        }
        if let Some(due) = due {
            self.arm(line_id, due);
        }
        line_id
    }

    /// Adds a message to its line's fair queue, which is created when a second flow joins the line.
    /// Returns whether the message is its flow's oldest there, or None if there is no fair queue.
    fn join_fair_queue(
        &mut self,
        line: LineId,
        Member { id, flow, .. }: Member,
        is_returning: bool,
        flow_of: impl Fn(Id) -> Option<Flow>,
    ) -> Option<bool> {
        if !self.weights.are_set() {
            return None;
        }
        if !self.fair_queues.contains_key(&line) {
            flow_of(self.head(line)?).filter(|&other| other != flow)?;
            let members = self.members(line).filter_map(|id| Some((flow_of(id)?, id)));
            self.fair_queues.insert(line, members.collect());
        }
        let fair_queue = self.fair_queues.get_mut(&line)?;
        if is_returning {
            fair_queue.put_back(flow, id, &self.weights);
        } else {
            fair_queue.add(flow, id);
        }
        Some(fair_queue.members(flow)?.first() == Some(&id))
    }

    pub fn set_weights(&mut self, weights: Weights) {
        if !weights.are_set() {
            self.fair_queues.clear();
        }
        self.weights = weights;
    }

    pub fn weights(&self) -> &Weights {
        &self.weights
    }

    pub fn remove(&mut self, line_id: LineId, Member { id, flow, .. }: Member) {
        if let Some(fair_queue) = self.fair_queues.get_mut(&line_id) {
            fair_queue.remove(flow, id);
        }
        let was_head = self.head(line_id) == Some(id);
        self.unlink(line_id, id);
        // The timer was set for this message, and the next may be able to go sooner.
        let is_asleep = |line: &Line| !line.is_open && line.due > Time::ZERO;
        if was_head && self.lines.get(&line_id).is_some_and(is_asleep) {
            self.arm(line_id, Time::ZERO);
        }
    }

    fn unlink(&mut self, line_id: LineId, id: Id) {
        let Some(line) = self.lines.get_mut(&line_id) else { return };
        if let Some(policy) = line.policy() {
            *self.per_policy.entry(policy).or_insert(1) -= 1;
        }
        line.len -= 1;
        if line.len == 0 {
            self.others.remove(&(line.lane, line_id));
            self.lines.remove(&line_id);
            self.shared.remove(&line_id);
            self.fair_queues.remove(&line_id);
        } else if id != line.head {
            self.followers.remove(&(line_id, id));
        } else if let Some(&(_, next)) = self.followers.range((line_id, 0)..).next() {
            self.followers.remove(&(line_id, next));
            line.head = next;
        }
    }

    /// How many messages in the line are ahead of this message. The number is exact for a message
    /// newer than all members. For a message in mid-line it may be too low, but not zero. Where
    /// there are classes, only the message's own flow counts, since other flows may go after it.
    pub fn ahead(
        &self,
        line_id: LineId,
        Member { id, flow, .. }: Member,
        keys: &[Key],
        flow_of: impl Fn(Id) -> Option<Flow>,
    ) -> u32 {
        let Some(line) = self.lines.get(&line_id) else { return 0 };
        let waits_for = self.shared.get(&line_id).and_then(|shared| shared.waits_for);
        if waits_for.is_some_and(|key| !keys.contains(&key)) {
            return 0;
        }
        if let Some(fair_queue) = self.fair_queues.get(&line_id) {
            return match fair_queue.members(flow) {
                Some(own) if own.last() < Some(&id) => own.len() as u32,
                Some(own) => own.range(..id).take(16).count() as u32,
                None => 0,
            };
        } else if self.weights.are_set() && flow_of(line.head) != Some(flow) {
            return 0;
        }
        if self.members(line_id).next_back() < Some(id) {
            return line.len;
        }
        self.count_before(line_id, id, 16)
    }

    pub fn count_before(&self, line: LineId, id: Id, most: usize) -> u32 {
        self.members(line).take(most).take_while(|&member| member < id).count() as u32
    }

    pub fn next_due(&self) -> Time {
        self.timers.peek().map_or(Time::NEVER, |&Reverse((due, _))| due)
    }

    /// Opens a line whose time has come, and returns it with the message that is to be judged next.
    pub fn poll_due(&mut self, now: Time) -> Option<(LineId, Id)> {
        while self.next_due() <= now {
            let Reverse((due, id)) = self.timers.pop()?;
            let line = self.lines.get_mut(&id);
            if let Some(line) = line.filter(|line| line.due == due && !line.is_open) {
                line.is_open = true;
                let next =
                    self.fair_queues.get(&id).and_then(|fair_queue| fair_queue.next(&self.weights));
                return Some((id, next.unwrap_or(line.head)));
            }
        }
        None
    }

    /// Takes messages from the head of an open line of this lane. The rest of the line is due at
    /// once, unless a taken message is parked here again and so sets a new time.
    pub fn take(&mut self, lane: u32, line_id: LineId, most: usize) -> SmallVec<[Id; 2]> {
        let line = self.lines.get_mut(&line_id);
        let Some(line) = line.filter(|line| line.is_open && line.lane == lane) else {
            return SmallVec::new();
        };
        let count = most.min(line.batch_size.into());
        line.batch_size = (line.batch_size * 2).min(MAX_BATCH_SIZE);
        let ids: SmallVec<_> = match self.fair_queues.get_mut(&line_id) {
            Some(fair_queue) => {
                std::iter::from_fn(|| fair_queue.pop(&self.weights)).take(count).collect()
            }
            None => self.members(line_id).take(count).collect(),
        };
        for &id in &ids {
            self.unlink(line_id, id);
        }
        self.arm(line_id, Time::ZERO);
        ids
    }

    /// Makes a line due at once, and lets it drain in batches of the largest size.
    pub fn wake(&mut self, line_id: LineId) {
        let Some(line) = self.lines.get_mut(&line_id) else { return };
        line.batch_size = MAX_BATCH_SIZE;
        if !line.is_open {
            let due = at_once(line.head);
            self.arm(line_id, due);
        }
    }

    /// Makes every policy's line due at once.
    pub fn wake_policies(&mut self) {
        self.shared.clear();
        self.timers.clear();
        for (id, line) in self.lines.iter_mut().filter(|(_, line)| !line.is_open) {
            if line.has_policy {
                line.due = at_once(line.head);
            }
            if line.due < Time::NEVER {
                self.timers.push(Reverse((line.due, id)));
            }
        }
    }

    /// Whether the lane has a line that belongs to no policy.
    pub fn has_others(&self, lane: u32) -> bool {
        self.other_lines(lane).next().is_some()
    }

    fn other_lines(&self, lane: u32) -> impl Iterator<Item = LineId> {
        let from_here = self.others.range((lane, LineId::default())..);
        from_here.take_while(move |(other, _)| *other == lane).map(|&(_, line)| line)
    }

    /// The messages in a lane's lines. Finding the policies' lines takes a scan of the lines of all
    /// lanes, so they are included only `with_policies`.
    pub fn members_of_lane(&self, lane: u32, with_policies: bool) -> Vec<Id> {
        let mut lines: Vec<LineId> = self.other_lines(lane).collect();
        if with_policies {
            let here = self.lines.iter().filter(|(_, line)| line.lane == lane);
            lines.extend(here.filter(|(_, line)| line.has_policy).map(|(id, _)| id));
        }
        lines.into_iter().flat_map(|line| self.members(line)).collect()
    }

    /// The policy that the line belongs to, and when the line's head is due.
    pub fn holder(&self, line: LineId) -> Option<(PolicyId, Time)> {
        let line = self.lines.get(&line)?;
        Some((line.policy()?, line.due))
    }

    pub fn is_single_and_due(&self, line: LineId, now: Time) -> bool {
        self.lines.get(&line).is_some_and(|line| line.len == 1 && line.due <= now)
    }

    pub fn held_by(&self, policy: PolicyId) -> u32 {
        self.per_policy.get(&policy).copied().unwrap_or(0)
    }

    pub fn shrink(&mut self) {
        self.timers.retain(|Reverse((_, line))| self.lines.get(line).is_some());
        self.timers.shrink_to_fit();
        self.lines.shrink();
    }
}

/// A due time that is long past. The head's id serves as the time, so that the lines with the
/// oldest heads go first, and the spool is read in order.
fn at_once(head: Id) -> Time {
    Time(head)
}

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

/// From this length on, a line keeps its [`SharedKeys`].
const LONG_LINE: u32 = 64;
const LONGEST_STRIDE: u16 = 512;

/// Why a message waits, and until when.
pub struct Hold<'a> {
    pub wait: Wait,
    pub until: Time,
    /// All keys that can delay the message.
    pub keys: &'a [Key],
    /// Whether all that wait for this can go when one can.
    pub ends_for_all: bool,
    /// Whether the key has room, and the message only waits for older ones to go first.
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
    /// Its oldest member. Most lines have no other.
    head: Id,
    due: Time,
    policy: Option<PolicyId>,
    lane: u32,
    len: u32,
    /// How many to take at the next turn. It doubles while they pass, so that a freed line drains
    /// in batches.
    stride: u16,
    /// Whether it has been given a turn that it has not yet taken.
    is_open: bool,
}

/// The keys that all members of a long line have.
///
/// Under "10 a second" and "100 a minute", the key that holds a backlog longest keeps changing.
/// Moving every message to the other line each time would cost the whole backlog, so a line whose
/// members all have that other key waits for it where it is.
struct SharedKeys {
    /// Members up to this id joined before their keys were noted.
    since: Id,
    keys: SmallVec<[Key; 4]>,
    waits_for: Option<Key>,
}

#[derive(Default)]
pub struct Lines {
    lines: SlabMap<LineId, Line>,
    /// The members other than the heads.
    followers: BTreeSet<(LineId, Id)>,
    /// The lines that are no policy's, by lane. They are few, and often looked for.
    others: BTreeSet<(u32, LineId)>,
    shared: HashMap<LineId, SharedKeys>,
    /// Where there are classes, the policies' lines that have had more than one flow.
    fair_queues: HashMap<LineId, WeightedFairQueue>,
    weights: Weights,
    /// An entry counts only while its line is still due at that time.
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

    /// Returns the line that the message is now in. `from` is the one that it was just taken from.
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
        // Lines of several flows are not served oldest first, so two could each keep their turn for
        // a message that waits for one in the other. It joins that one instead.
        let may_stay = !(hold.is_for_order && self.weights.are_set());
        let line_id = from.filter(|line| may_stay && shares_key(line)).unwrap_or(own);
        let is_back = from == Some(line_id);
        let leads_its_flow =
            policy.and_then(|_| self.join_fair_queue(line_id, member, is_back, flow_of));
        let new =
            Line { head: id, due: hold.until, policy, lane, len: 0, stride: 1, is_open: false };
        let line = self.lines.get_or_insert(line_id, new);
        line.len += 1;
        line.stride = if hold.ends_for_all { LONGEST_STRIDE } else { 1 };
        if line.len > 1 {
            self.followers.insert((line_id, line.head.max(id)));
            line.head = line.head.min(id);
        }
        // In a mix, any flow's oldest may have been asked for the line.
        let is_head = leads_its_flow.map_or(line.head == id, |leads| leads && is_back);
        let is_asleep = !line.is_open && line.due > Time::ZERO;
        let until = if leads_its_flow.is_some() && is_asleep {
            hold.until.min(line.due)
        } else {
            hold.until
        };
        let len = line.len;
        if let Some(policy) = line.policy {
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
                // The newcomer must not wait for a key that is not its own.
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

    /// Enters a message in the mix of its line, if that needs one. Returns whether it is the oldest
    /// of its flow there.
    fn join_fair_queue(
        &mut self,
        line: LineId,
        Member { id, flow, .. }: Member,
        is_back: bool,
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
        let mix = self.fair_queues.get_mut(&line)?;
        if is_back {
            mix.put_back(flow, id, &self.weights);
        } else {
            mix.add(flow, id);
        }
        Some(mix.members(flow)?.first() == Some(&id))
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
        if let Some(mix) = self.fair_queues.get_mut(&line_id) {
            mix.remove(flow, id);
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
        if let Some(policy) = line.policy {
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

    /// Exact for a newcomer. For a message in mid-line it may be too low, but not zero. Where there
    /// are classes, only those of its own flow are surely ahead of it.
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
        if let Some(mix) = self.fair_queues.get(&line_id) {
            return match mix.members(flow) {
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

    /// A line whose time has come, and the message that it asks about next.
    pub fn poll_due(&mut self, now: Time) -> Option<(LineId, Id)> {
        while self.next_due() <= now {
            let Reverse((due, id)) = self.timers.pop()?;
            let line = self.lines.get_mut(&id);
            if let Some(line) = line.filter(|line| line.due == due && !line.is_open) {
                line.is_open = true;
                let next = self.fair_queues.get(&id).and_then(|mix| mix.next(&self.weights));
                return Some((id, next.unwrap_or(line.head)));
            }
        }
        None
    }

    /// Takes from the head of an open line of this lane. The rest are due at once, unless one of
    /// these comes back.
    pub fn take(&mut self, lane: u32, line_id: LineId, most: usize) -> SmallVec<[Id; 2]> {
        let line = self.lines.get_mut(&line_id);
        let Some(line) = line.filter(|line| line.is_open && line.lane == lane) else {
            return SmallVec::new();
        };
        let count = most.min(line.stride.into());
        line.stride = (line.stride * 2).min(LONGEST_STRIDE);
        let ids: SmallVec<_> = match self.fair_queues.get_mut(&line_id) {
            Some(mix) => std::iter::from_fn(|| mix.pop(&self.weights)).take(count).collect(),
            None => self.members(line_id).take(count).collect(),
        };
        for &id in &ids {
            self.unlink(line_id, id);
        }
        self.arm(line_id, Time::ZERO);
        ids
    }

    /// Makes a line due at once, and lets all of it go in one turn.
    pub fn wake(&mut self, line_id: LineId) {
        let Some(line) = self.lines.get_mut(&line_id) else { return };
        line.stride = LONGEST_STRIDE;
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
            if line.policy.is_some() {
                line.due = at_once(line.head);
            }
            if line.due < Time::NEVER {
                self.timers.push(Reverse((line.due, id)));
            }
        }
    }

    /// Whether the lane has a line that is no policy's.
    pub fn has_others(&self, lane: u32) -> bool {
        self.other_lines(lane).next().is_some()
    }

    fn other_lines(&self, lane: u32) -> impl Iterator<Item = LineId> {
        let from_here = self.others.range((lane, LineId::default())..);
        from_here.take_while(move |(other, _)| *other == lane).map(|&(_, line)| line)
    }

    /// Policies' lines take a search of all lanes, so they are looked for only `with_policies`.
    pub fn members_of_lane(&self, lane: u32, with_policies: bool) -> Vec<Id> {
        let mut lines: Vec<LineId> = self.other_lines(lane).collect();
        if with_policies {
            let here = self.lines.iter().filter(|(_, line)| line.lane == lane);
            lines.extend(here.filter(|(_, line)| line.policy.is_some()).map(|(id, _)| id));
        }
        lines.into_iter().flat_map(|line| self.members(line)).collect()
    }

    /// The policy whose line it is, and when its head is due.
    pub fn holder(&self, line: LineId) -> Option<(PolicyId, Time)> {
        let line = self.lines.get(&line)?;
        Some((line.policy?, line.due))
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

/// As a time, any id is long past. So the oldest go first, and the spool is read in order.
fn at_once(head: Id) -> Time {
    Time(head)
}

//! Held messages, each in the line of the key that holds it longest.
//!
//! A line has one timer, and only its head is asked again, so an idle backlog costs nothing.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::Id;
use crate::throttle::{Key, PolicyId};
use crate::time::Time;

/// From this length on, a line keeps a [`Crowd`].
const CROWD: u32 = 64;

/// A key in one lane. Lanes have their own lines, so that a dead connector blocks no other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LineId(u64);

impl LineId {
    pub(super) const READY: LineId = LineId(0);
    pub(super) const TAKEN: LineId = LineId(1);

    pub(super) fn new(lane: u32, key: Key) -> LineId {
        LineId(key.0.wrapping_add(lane.into()).max(2))
    }

    pub(super) fn is_line(self) -> bool {
        self > LineId::TAKEN
    }
}

/// Why a message is held.
pub struct Hold<'a> {
    pub policy: PolicyId,
    pub key: Key,
    pub until: Time,
    /// All keys that can delay the message.
    pub keys: &'a [Key],
}

struct Line {
    due: Time,
    policy: PolicyId,
    lane: u32,
    len: u32,
    /// How many to take at the next turn. It doubles while they pass, so that a freed line drains
    /// in batches.
    stride: u16,
    /// Whether it has been given a turn that it has not yet taken.
    open: bool,
}

/// What the members of a long line have in common.
///
/// Under "10 a second" and "100 a minute", the key that holds a backlog longest keeps changing.
/// Moving every message to the other line each time would cost the whole backlog, so a line whose
/// members all have that other key waits for it where it is.
struct Crowd {
    /// Members up to this id joined before their keys were noted.
    since: Id,
    shared: SmallVec<[Key; 4]>,
    waits_for: Option<Key>,
}

#[derive(Default)]
pub struct Holds {
    lines: BTreeMap<LineId, Line>,
    members: BTreeSet<(LineId, Id)>,
    crowds: HashMap<LineId, Crowd>,
    /// An entry counts only while its line is still due at that time.
    timers: BinaryHeap<Reverse<(Time, LineId)>>,
    per_policy: HashMap<PolicyId, u32>,
}

impl Holds {
    fn members(&self, line: LineId) -> impl DoubleEndedIterator<Item = Id> {
        self.members.range((line, 0)..=(line, Id::MAX)).map(|&(_, id)| id)
    }

    fn arm(&mut self, id: LineId, due: Time) {
        if let Some(line) = self.lines.get_mut(&id) {
            (line.due, line.open) = (due, false);
            self.timers.push(Reverse((due, id)));
        }
    }

    /// Returns the line that the message is now in.
    pub fn park(&mut self, lane: u32, id: Id, from: Option<LineId>, hold: &Hold) -> LineId {
        let own = LineId::new(lane, hold.key);
        let shares_key = |line: &LineId| {
            self.crowds
                .get(line)
                .is_some_and(|crowd| id > crowd.since && crowd.shared.contains(&hold.key))
        };
        let line_id = from.filter(shares_key).unwrap_or(own);
        let fresh =
            Line { due: hold.until, policy: hold.policy, lane, len: 0, stride: 1, open: false };
        let line = self.lines.entry(line_id).or_insert(fresh);
        (line.len, line.stride) = (line.len + 1, 1);
        let len = line.len;
        *self.per_policy.entry(line.policy).or_default() += 1;
        self.members.insert((line_id, id));

        let is_head = len == 1 || self.members(line_id).next() == Some(id);
        let mut due = is_head.then_some(hold.until);
        if let Some(crowd) = self.crowds.get_mut(&line_id) {
            crowd.shared.retain(|key| hold.keys.contains(key));
            if is_head {
                crowd.waits_for = (line_id != own).then_some(hold.key);
            } else if crowd.waits_for.take_if(|key| !hold.keys.contains(key)).is_some() {
                // The newcomer must not wait for a key that is not its own.
                due = Some(Time::ZERO);
            }
        } else if len >= CROWD && hold.keys.len() > 1 {
            let since = self.members(line_id).next_back().unwrap_or(id);
            self.crowds.insert(line_id, Crowd { since, shared: hold.keys.into(), waits_for: None });
        }
        if let Some(due) = due {
            self.arm(line_id, due);
        }
        line_id
    }

    pub fn remove(&mut self, line_id: LineId, id: Id) {
        let was_head = self.members(line_id).next() == Some(id);
        self.unlink(line_id, id);
        // The timer was set for this message, and the next may be able to go sooner.
        if was_head
            && self.lines.get(&line_id).is_some_and(|line| !line.open && line.due > Time::ZERO)
        {
            self.arm(line_id, Time::ZERO);
        }
    }

    fn unlink(&mut self, line_id: LineId, id: Id) {
        let Some(line) = self.lines.get_mut(&line_id) else { return };
        self.members.remove(&(line_id, id));
        *self.per_policy.entry(line.policy).or_insert(1) -= 1;
        line.len -= 1;
        if line.len == 0 {
            self.lines.remove(&line_id);
            self.crowds.remove(&line_id);
        }
    }

    /// Exact for a newcomer. For a message in mid-line it may be too low, but not zero.
    pub fn ahead(&self, line_id: LineId, id: Id, keys: &[Key]) -> u32 {
        let Some(line) = self.lines.get(&line_id) else { return 0 };
        let waits_for = self.crowds.get(&line_id).and_then(|crowd| crowd.waits_for);
        if waits_for.is_some_and(|key| !keys.contains(&key)) {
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

    /// A line whose time has come, and its head.
    pub fn poll_due(&mut self, now: Time) -> Option<(LineId, Id)> {
        while self.next_due() <= now {
            let Reverse((due, id)) = self.timers.pop()?;
            if let Some(line) = self.lines.get_mut(&id).filter(|line| line.due == due && !line.open)
            {
                line.open = true;
                return Some((id, self.members(id).next()?));
            }
        }
        None
    }

    /// Takes from the head of an open line. The rest are due at once, unless one of these comes back.
    pub fn take(&mut self, line_id: LineId, most: usize) -> SmallVec<[Id; 2]> {
        let Some(line) = self.lines.get_mut(&line_id).filter(|line| line.open) else {
            return SmallVec::new();
        };
        let count = most.min(line.stride.into());
        line.stride = (line.stride * 2).min(512);
        let ids: SmallVec<_> = self.members(line_id).take(count).collect();
        ids.iter().for_each(|&id| self.unlink(line_id, id));
        self.arm(line_id, Time::ZERO);
        ids
    }

    pub fn wake_all(&mut self) {
        self.crowds.clear();
        self.timers.clear();
        for (&id, line) in self.lines.iter_mut().filter(|(_, line)| !line.open) {
            // As a time, any id is long past. So the oldest go first, and the spool is read in order.
            line.due = Time(self.members.range((id, 0)..).next().map_or(0, |&(_, head)| head));
            self.timers.push(Reverse((line.due, id)));
        }
    }

    pub fn members_of_lane(&self, lane: u32) -> impl Iterator<Item = Id> {
        self.lines
            .iter()
            .filter(move |(_, line)| line.lane == lane)
            .flat_map(|(&id, _)| self.members(id))
    }

    pub fn describe(&self, line: LineId) -> Option<(PolicyId, Time)> {
        self.lines.get(&line).map(|line| (line.policy, line.due))
    }

    pub fn held_by(&self, policy: PolicyId) -> u32 {
        self.per_policy.get(&policy).copied().unwrap_or(0)
    }

    pub fn shrink(&mut self) {
        self.timers.retain(|Reverse((_, line))| self.lines.contains_key(line));
        self.timers.shrink_to_fit();
    }
}

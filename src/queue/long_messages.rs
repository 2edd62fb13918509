//! What has been decided for each long message, so that all of its parts fare alike.

use std::time::Duration;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::assembly::{Assemblies, Assembly, Belonging};
use crate::config::{Direction, Name};
use crate::ids::{Id, LinkId};
use crate::smpp::Part;
use crate::throttle::{EarlierCount, Key};
use crate::time::Time;

/// What has been decided about a long message in one direction. Stored by position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Decision {
    #[default]
    Open,
    Passed,
    Rejected(u32),
    Expired,
}

/// The fields that storage format 1 has. They are stored by position, so their order is fixed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Course {
    /// The decision in each direction. The outgoing decision is that of `connector`'s policies.
    decisions: [Decision; 2],
    connector: Option<Name>,
    /// The key of the message's `Assembly`, for as long as that exists.
    key: Option<u64>,
}

/// The fields that storage format 2 adds. They too are stored by position.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Progress {
    /// Whether all parts have arrived. `Course::key` stays set until the parts have left, since a
    /// part's acceptance may still be retracted.
    is_complete: bool,
    /// Whether a peer has taken a part.
    has_begun: bool,
    /// How many seconds the message was held. Its parts' relative times are shortened by this.
    held: u64,
    /// The keys that the outgoing policies counted the message under. Only older releases fill
    /// this.
    counted: Vec<u64>,
}

#[derive(Clone, Debug, Default)]
pub struct LongMessage {
    course: Course,
    progress: Progress,
    /// What the outgoing policies have counted for the message as a whole.
    counts: SmallVec<[EarlierCount; 1]>,
    /// The bind on which the latest part was sent.
    bind: Option<LinkId>,
    /// Whether the peer of `connector` may have a part, because a part went unanswered or was about
    /// to be sent at a crash. It is stored after `progress`.
    may_be_out: bool,
    /// Whether a start has found the message counted as sent, or has counted it so. Unlike
    /// `may_be_out`, this outlasts a failover, as that count does. It is stored after `may_be_out`.
    is_counted_by_start: bool,
    /// Whether it is in `LongMessages::unsaved`.
    is_unsaved: bool,
    /// The parts that are in the spool, oldest first.
    parts: SmallVec<[Id; 4]>,
}

impl LongMessage {
    pub fn decision(&self, direction: Direction) -> Decision {
        self.course.decisions[direction as usize]
    }

    /// The rejection or expiry that stops all of the message's parts, if there is one.
    pub fn refusal(&self) -> Option<(Direction, Decision)> {
        let decisions = Direction::BOTH.map(|direction| (direction, self.decision(direction)));
        decisions
            .into_iter()
            .find(|(_, decision)| !matches!(decision, Decision::Open | Decision::Passed))
    }

    pub fn connector(&self) -> Option<&str> {
        self.course.connector.as_deref()
    }

    pub fn has_begun(&self) -> bool {
        self.progress.has_begun
    }

    pub fn may_be_out(&self) -> bool {
        self.may_be_out
    }

    /// Whether the outgoing policies may only delay the message, because a peer may have a part.
    pub fn must_not_be_rejected(&self) -> bool {
        self.may_be_out || self.is_counted_by_start
    }

    pub fn held(&self) -> Duration {
        Duration::from_secs(self.progress.held)
    }

    pub fn counts(&self) -> &[EarlierCount] {
        &self.counts
    }

    pub fn bind(&self) -> Option<LinkId> {
        self.bind
    }

    pub fn parts(&self) -> &[Id] {
        &self.parts
    }

    pub fn decide(&mut self, direction: Direction, decision: Decision) {
        self.course.decisions[direction as usize] = decision;
    }

    /// Routes the message to a connector. A different connector's policies must judge it anew,
    /// unless a peer has already taken a part.
    pub fn set_connector(&mut self, name: &Name) {
        let left = self.course.connector.replace(name.clone());
        self.may_be_out &= left.as_ref() == Some(name);
        let has_passed = self.decision(Direction::Out) == Decision::Passed;
        if left.as_ref() != Some(name) && has_passed && !self.has_begun() {
            self.decide(Direction::Out, Decision::Open);
        }
    }

    pub fn note_count(&mut self, count: EarlierCount) {
        count.note_in(&mut self.counts);
    }

    /// Has the outgoing policies judge the message again, because the part that they counted was
    /// never sent. `refunded` picks the keys whose counts were given back.
    pub fn reopen(&mut self, refunded: impl Fn(Key) -> bool) {
        self.decide(Direction::Out, Decision::Open);
        self.counts.retain(|count| !refunded(count.key));
    }

    pub fn leave_on(&mut self, bind: LinkId, held: Duration) {
        self.bind = Some(bind);
        self.progress.held = held.as_secs();
    }

    pub fn note_may_be_out(&mut self) {
        self.may_be_out = true;
    }

    pub fn note_counted_by_start(&mut self) {
        (self.may_be_out, self.is_counted_by_start) = (true, true);
    }

    pub fn begin(&mut self) {
        self.progress.has_begun = true;
    }
}

/// All long messages, each under the id of its first part.
#[derive(Default)]
pub struct LongMessages {
    messages: HashMap<Id, LongMessage>,
    assemblies: Assemblies,
    /// Those that have changed, or are gone, since `take_unsaved`.
    unsaved: Vec<Id>,
}

impl LongMessages {
    pub fn belonging(&self, key: Key, part: Part) -> Belonging {
        self.assemblies.belonging(key, part)
    }

    pub fn get(&self, first: Id) -> Option<&LongMessage> {
        self.messages.get(&first)
    }

    pub fn edit(&mut self, first: Id) -> Option<&mut LongMessage> {
        let message = self.messages.get_mut(&first)?;
        if !std::mem::replace(&mut message.is_unsaved, true) {
            self.unsaved.push(first);
        }
        Some(message)
    }

    /// Notes that the part `id` is accepted into the message that starts with `first`.
    pub fn accept(&mut self, key: Key, part: Part, first: Id, id: Id, now: Time) {
        self.adopt(first, id);
        self.note(key, part, Ok(first), now);
        let count = self.assemblies.get(key).map_or(0, Assembly::count);
        if let Some(message) = self.edit(first) {
            message.course.key = Some(key.0);
            message.progress.is_complete = count == u32::from(part.total);
        }
    }

    /// Notes that a part was refused, so that the other parts get the same status. If the message
    /// has already been accepted, nothing is noted, so that the client can submit the part again.
    pub fn refuse(&mut self, key: Key, part: Part, status: u32, now: Time) {
        match self.belonging(key, part) {
            Belonging::New => self.note(key, part, Err(status), now),
            Belonging::Refused(earlier) => self.note(key, part, Err(earlier), now),
            Belonging::To(_) => {}
        }
    }

    fn note(&mut self, key: Key, part: Part, first: Result<Id, u32>, now: Time) {
        self.expire(now);
        if let Some(replaced) = self.assemblies.note(key, part, first, now) {
            self.expect_no_more(replaced);
        }
    }

    /// Undoes the acceptance of a part, whose sender is told `status`.
    pub fn retract(&mut self, first: Id, part: Part, status: u32) {
        let was_only = self.has_one_part(first);
        let Some(message) = self.edit(first) else { return };
        message.progress.is_complete = false;
        if let Some(key) = message.course.key {
            self.assemblies.retract(Key(key), part, status);
        }
        if was_only {
            self.expect_no_more(first);
        }
    }

    /// Whether just one part has come so far.
    pub fn has_one_part(&self, first: Id) -> bool {
        let key = self.get(first).and_then(|message| message.course.key);
        key.and_then(|key| self.assemblies.get(Key(key))).is_some_and(|parts| parts.count() == 1)
    }

    pub fn expire(&mut self, now: Time) {
        for first in self.assemblies.expire(now) {
            self.expect_no_more(first);
        }
    }

    fn expect_no_more(&mut self, first: Id) {
        let Some(message) = self.edit(first) else { return };
        message.course.key = None;
        if message.parts.is_empty() {
            self.messages.remove(&first);
        }
    }

    /// Notes a part that is in the spool.
    pub fn adopt(&mut self, first: Id, id: Id) {
        self.messages.entry(first).or_default().parts.push(id);
    }

    /// Notes that a part has left the spool.
    pub fn leave(&mut self, first: Id, id: Id) {
        let Some(message) = self.messages.get_mut(&first) else { return };
        message.parts.retain(|part| *part != id);
        let expects_more = message.course.key.is_some() && !message.progress.is_complete;
        if message.parts.is_empty() && !expects_more {
            if let Some(key) = message.course.key {
                self.assemblies.close(Key(key));
            }
            self.expect_no_more(first);
        }
    }

    /// The parts of all long messages.
    pub fn all_parts(&self) -> impl Iterator<Item = Id> {
        self.messages.values().flat_map(|message| message.parts.iter().copied())
    }

    /// Each long message that has changed since the last call, with its bytes, or None if it is gone.
    pub fn take_unsaved(&mut self) -> impl Iterator<Item = (Id, Option<Vec<u8>>)> {
        self.unsaved.drain(..).map(|first| {
            let bytes = self.messages.get_mut(&first).map(|message| {
                message.is_unsaved = false;
                let LongMessage { course, progress, may_be_out, is_counted_by_start, .. } =
                    &*message;
                let assembly = course.key.and_then(|key| self.assemblies.get(Key(key)));
                let fields = (course, assembly, progress, may_be_out, is_counted_by_start);
                postcard::to_extend(&fields, Vec::with_capacity(64))
                    .expect("plain values always go into a Vec")
            });
            (first, bytes)
        })
    }

    pub fn restore(&mut self, first: Id, bytes: &[u8]) -> postcard::Result<()> {
        let ((course, assembly), rest): ((Course, Option<Assembly>), _) =
            postcard::take_from_bytes(bytes)?;
        let (progress, rest) = if rest.is_empty() {
            // Format 1 lacks `has_begun`. Assume that a message which has passed has begun, so that
            // its parts stay on one connector.
            let has_begun = course.decisions[Direction::Out as usize] == Decision::Passed;
            (Progress { has_begun, ..Progress::default() }, rest)
        } else {
            postcard::take_from_bytes(rest)?
        };
        if let Some((key, assembly)) = course.key.zip(assembly) {
            self.assemblies.open(Key(key), assembly);
        }
        let [may_be_out, is_counted_by_start] = [0, 1].map(|index| rest.get(index) == Some(&1));
        let message = LongMessage {
            course,
            progress,
            may_be_out,
            is_counted_by_start,
            ..LongMessage::default()
        };
        self.messages.insert(first, message);
        Ok(())
    }
}

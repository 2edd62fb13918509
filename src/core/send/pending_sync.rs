//! Dequeued messages that wait for a sync before they are judged and sent.
//!
//! An outgoing policy counts a message just as it leaves, which is too late to sync the count. So
//! the ids of the messages that are about to leave are synced first, as a `SendIntent`. After a
//! crash, all of those messages are counted as sent.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::config::Name;
use crate::ids::Id;
use crate::queue::{Dequeued, Place};
use crate::storage::{Disk, Notes, Stored};

const NOTE: &str = "leaving";
/// The most messages that are dequeued before the windows have room for them.
const LONGEST_LEAD: usize = 2048;

/// The messages that may have left one place. Stored by position.
#[derive(Serialize, Deserialize)]
pub struct SendIntent {
    /// The label of the connector's account, or None for deliveries.
    pub account: Option<Name>,
    /// Each id as its difference from the id before it, which mostly takes one byte.
    steps: Vec<i64>,
}

impl SendIntent {
    fn new(account: Option<Name>, ids: impl Iterator<Item = Id>) -> SendIntent {
        let steps =
            ids.scan(0, |last, id| Some(id.wrapping_sub(std::mem::replace(last, id)) as i64));
        SendIntent { account, steps: steps.collect() }
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.steps.iter().scan(0, |id: &mut Id, &step| {
            *id = id.wrapping_add_signed(step);
            Some(*id)
        })
    }
}

#[derive(Default)]
struct Pending {
    /// The messages, each with the epoch that must be synced before it may be judged.
    waiting: VecDeque<(u64, Dequeued)>,
    /// The messages that are being judged. They stay in the `SendIntent` until their round is over.
    judged: Vec<Id>,
    /// Whether some of the messages were dequeued before the windows had room for them.
    has_lead: bool,
    /// How many messages have gone on to be judged in this tick, and in the last tick.
    recent: [usize; 2],
}

#[derive(Default)]
pub struct PendingSync {
    by_place: BTreeMap<Place, Pending>,
    is_changed: bool,
}

impl PendingSync {
    /// Reads which messages may have left uncounted when emgd last ended. The next write replaces
    /// the stored list.
    pub fn recover(&mut self, disk: &dyn Disk) -> Stored<Vec<SendIntent>> {
        let intents: Vec<SendIntent> = Notes::read(disk, NOTE)?;
        self.is_changed = !intents.is_empty();
        Ok(intents)
    }

    pub fn places(&self) -> impl Iterator<Item = Place> {
        self.by_place.iter().filter(|(_, it)| !it.waiting.is_empty()).map(|(&place, _)| place)
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.by_place.values().flat_map(|pending| &pending.waiting).map(|(_, taken)| taken.id)
    }

    pub fn len(&self, place: Place) -> usize {
        self.by_place.get(&place).map_or(0, |pending| pending.waiting.len())
    }

    /// How many messages at the front may be judged now, up to `most`. `safe` is the last epoch
    /// that is synced.
    pub fn ready(&self, place: Place, safe: u64, most: usize) -> usize {
        let waiting = self.by_place.get(&place).into_iter().flat_map(|pending| &pending.waiting);
        waiting.take(most).take_while(|(epoch, _)| *epoch <= safe).count()
    }

    pub fn has_lead(&self, place: Place) -> bool {
        self.by_place.get(&place).is_some_and(|it| it.has_lead && !it.waiting.is_empty())
    }

    /// How many messages to dequeue beyond the free window slots, so that no message has to wait
    /// for its sync when a slot comes free. That is a quarter of a tick's traffic.
    pub fn lead(&self, place: Place) -> usize {
        let recent = self.by_place.get(&place).map_or(0, |it| it.recent[0].max(it.recent[1]));
        (1 + recent / 4).min(LONGEST_LEAD)
    }

    fn edit(&mut self, place: Place) -> &mut Pending {
        self.is_changed = true;
        self.by_place.entry(place).or_default()
    }

    pub fn push_back(&mut self, place: Place, epoch: u64, taken: Vec<Dequeued>, is_lead: bool) {
        let pending = self.edit(place);
        pending.has_lead = is_lead;
        pending.waiting.extend(taken.into_iter().map(|taken| (epoch, taken)));
    }

    pub fn push_front(&mut self, place: Place, epoch: u64, taken: VecDeque<Dequeued>) {
        let pending = self.edit(place);
        taken.into_iter().rev().for_each(|taken| pending.waiting.push_front((epoch, taken)));
    }

    /// Takes messages from the front, to be judged. They stay in the `SendIntent` until
    /// `end_round`.
    pub fn pop(&mut self, place: Place, count: usize) -> Vec<Dequeued> {
        if count == 0 {
            return Vec::new();
        }
        let pending = self.edit(place);
        let taken: Vec<Dequeued> = pending.waiting.drain(..count).map(|(_, taken)| taken).collect();
        pending.judged.extend(taken.iter().map(|taken| taken.id));
        pending.recent[0] += count;
        taken
    }

    pub fn end_round(&mut self, place: Place) {
        if self.by_place.get(&place).is_some_and(|pending| !pending.judged.is_empty()) {
            self.edit(place).judged.clear();
        }
    }

    /// Forgets the places that have no messages any more.
    pub fn tick(&mut self, has_messages: impl Fn(Place) -> bool) {
        self.by_place.retain(|&place, pending| {
            if !has_messages(place) && !pending.waiting.is_empty() {
                pending.waiting.clear();
                self.is_changed = true;
            }
            pending.recent = [0, pending.recent[0]];
            pending.recent[1] > 0 || !pending.waiting.is_empty() || !pending.judged.is_empty()
        });
    }

    pub fn save(&mut self, notes: &mut Notes, account: impl Fn(Place) -> Option<Name>) {
        if !std::mem::take(&mut self.is_changed) {
            return;
        }
        let intents = self.by_place.iter().map(|(&place, pending)| {
            let waiting = pending.waiting.iter().map(|(_, taken)| taken.id);
            SendIntent::new(account(place), pending.judged.iter().copied().chain(waiting))
        });
        notes.set(NOTE, &intents.filter(|it| !it.steps.is_empty()).collect::<Vec<_>>());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::{Batch, MemoryDisk};

    const PLACE: Place = Place::Node(1);

    fn after_crash(pending_sync: &mut PendingSync) -> Vec<Id> {
        let (disk, mut batch, mut notes) =
            (MemoryDisk::default(), Batch::default(), Notes::default());
        pending_sync.save(&mut notes, |_| None);
        notes.move_into(&mut batch);
        disk.save(&batch.changes).unwrap();
        PendingSync::default().recover(&disk).unwrap().iter().flat_map(SendIntent::ids).collect()
    }

    #[test]
    fn a_message_goes_on_after_its_epoch_and_is_noted_until_its_round_is_over() {
        let (mut pending_sync, taken) = (PendingSync::default(), |id| Dequeued { id, line: None });
        pending_sync.push_back(PLACE, 1, vec![taken(900), taken(7)], false);
        pending_sync.push_back(PLACE, 2, vec![taken(8)], false);
        assert_eq!([0, 1, 2].map(|safe| pending_sync.ready(PLACE, safe, 9)), [0, 2, 3]);
        assert_eq!(pending_sync.pop(PLACE, 2), [taken(900), taken(7)]);
        assert_eq!(after_crash(&mut pending_sync), [900, 7, 8]);
        pending_sync.end_round(PLACE);
        assert_eq!(after_crash(&mut pending_sync), [8]);
    }
}

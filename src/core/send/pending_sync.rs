//! Messages in hand that wait for a sync before they are judged and sent.
//!
//! An outgoing count is made just as its message leaves, which is too late to sync it. So a note of
//! the messages that are about to leave is synced first, and after a crash they are all counted.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::config::Name;
use crate::ids::Id;
use crate::queue::{Dequeued, Place};
use crate::storage::{Notes, Stored};

const NOTE: &str = "leaving";
/// The most that are taken before there is room for them.
const LONGEST_LEAD: usize = 2048;

/// The messages that may have left one place. Stored by position.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    /// The label of the connector's account, or None for deliveries.
    pub account: Option<Name>,
    /// Each id as its distance from the last, which mostly takes one byte.
    steps: Vec<i64>,
}

impl Manifest {
    fn new(account: Option<Name>, ids: impl Iterator<Item = Id>) -> Manifest {
        let steps =
            ids.scan(0, |last, id| Some(id.wrapping_sub(std::mem::replace(last, id)) as i64));
        Manifest { account, steps: steps.collect() }
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.steps.iter().scan(0, |id: &mut Id, &step| {
            *id = id.wrapping_add_signed(step);
            Some(*id)
        })
    }
}

#[derive(Default)]
struct Runway {
    /// Each with the epoch that must be safe first.
    waiting: VecDeque<(u64, Dequeued)>,
    /// Those that have gone on to be judged, until their round is over.
    judged: Vec<Id>,
    /// Whether some were taken before there was room for them.
    has_lead: bool,
    /// How many have gone on in this tick, and in the last.
    recent: [usize; 2],
}

#[derive(Default)]
pub struct Runways {
    by_place: BTreeMap<Place, Runway>,
    is_changed: bool,
}

impl Runways {
    /// What may have left uncounted when emgd last ended. The next write forgets it.
    pub fn recover(&mut self, notes: &Notes) -> Stored<Vec<Manifest>> {
        let manifests: Vec<Manifest> = notes.read(NOTE)?;
        self.is_changed = !manifests.is_empty();
        Ok(manifests)
    }

    pub fn places(&self) -> impl Iterator<Item = Place> {
        self.by_place.iter().filter(|(_, it)| !it.waiting.is_empty()).map(|(&place, _)| place)
    }

    pub fn len(&self, place: Place) -> usize {
        self.by_place.get(&place).map_or(0, |runway| runway.waiting.len())
    }

    /// How many at the front may go on, up to `most`, now that the epoch `safe` is.
    pub fn ready(&self, place: Place, safe: u64, most: usize) -> usize {
        let waiting = self.by_place.get(&place).into_iter().flat_map(|runway| &runway.waiting);
        waiting.take(most).take_while(|(epoch, _)| *epoch <= safe).count()
    }

    pub fn has_lead(&self, place: Place) -> bool {
        self.by_place.get(&place).is_some_and(|it| it.has_lead && !it.waiting.is_empty())
    }

    /// How many to take beyond the room, so that none need wait for its sync when room comes:
    /// as many as go in a quarter of a tick.
    pub fn lead(&self, place: Place) -> usize {
        let recent = self.by_place.get(&place).map_or(0, |it| it.recent[0].max(it.recent[1]));
        (1 + recent / 4).min(LONGEST_LEAD)
    }

    fn edit(&mut self, place: Place) -> &mut Runway {
        self.is_changed = true;
        self.by_place.entry(place).or_default()
    }

    pub fn push_back(&mut self, place: Place, epoch: u64, taken: Vec<Dequeued>, is_lead: bool) {
        let runway = self.edit(place);
        runway.has_lead = is_lead;
        runway.waiting.extend(taken.into_iter().map(|taken| (epoch, taken)));
    }

    pub fn push_front(&mut self, place: Place, epoch: u64, taken: VecDeque<Dequeued>) {
        let runway = self.edit(place);
        taken.into_iter().rev().for_each(|taken| runway.waiting.push_front((epoch, taken)));
    }

    /// They stay in the note until `end_round`.
    pub fn pop(&mut self, place: Place, count: usize) -> Vec<Dequeued> {
        if count == 0 {
            return Vec::new();
        }
        let runway = self.edit(place);
        let taken: Vec<Dequeued> = runway.waiting.drain(..count).map(|(_, taken)| taken).collect();
        runway.judged.extend(taken.iter().map(|taken| taken.id));
        runway.recent[0] += count;
        taken
    }

    pub fn end_round(&mut self, place: Place) {
        if self.by_place.get(&place).is_some_and(|runway| !runway.judged.is_empty()) {
            self.edit(place).judged.clear();
        }
    }

    /// `has_messages` tells the places whose runways can still be of use.
    pub fn tick(&mut self, has_messages: impl Fn(Place) -> bool) {
        self.by_place.retain(|&place, runway| {
            if !has_messages(place) && !runway.waiting.is_empty() {
                runway.waiting.clear();
                self.is_changed = true;
            }
            runway.recent = [0, runway.recent[0]];
            runway.recent[1] > 0 || !runway.waiting.is_empty() || !runway.judged.is_empty()
        });
    }

    pub fn save(&mut self, notes: &mut Notes, account: impl Fn(Place) -> Option<Name>) {
        if !std::mem::take(&mut self.is_changed) {
            return;
        }
        let manifests = self.by_place.iter().map(|(&place, runway)| {
            let waiting = runway.waiting.iter().map(|(_, taken)| taken.id);
            Manifest::new(account(place), runway.judged.iter().copied().chain(waiting))
        });
        notes.set(NOTE, &manifests.filter(|it| !it.steps.is_empty()).collect::<Vec<_>>());
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::storage::{Batch, MemoryDisk};

    const PLACE: Place = Place::Node(1);

    fn after_crash(runways: &mut Runways) -> Vec<Id> {
        let (disk, mut batch) = (Arc::new(MemoryDisk::default()), Batch::default());
        let mut notes = Notes::new(disk.clone());
        runways.save(&mut notes, |_| None);
        notes.write(&mut batch);
        disk.write(batch);
        Runways::default().recover(&notes).unwrap().iter().flat_map(Manifest::ids).collect()
    }

    #[test]
    fn a_message_goes_on_after_its_epoch_and_is_noted_until_its_round_is_over() {
        let (mut runways, taken) = (Runways::default(), |id| Dequeued { id, line: None });
        runways.push_back(PLACE, 1, vec![taken(900), taken(7)], false);
        runways.push_back(PLACE, 2, vec![taken(8)], false);
        assert_eq!([0, 1, 2].map(|safe| runways.ready(PLACE, safe, 9)), [0, 2, 3]);
        assert_eq!(runways.pop(PLACE, 2), [taken(900), taken(7)]);
        assert_eq!(after_crash(&mut runways), [900, 7, 8]);
        runways.end_round(PLACE);
        assert_eq!(after_crash(&mut runways), [8]);
    }
}

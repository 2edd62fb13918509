//! Gives the classes turns in proportion to their WEIGHT. An idle class saves up no turns.

use std::sync::Arc;

use smallvec::SmallVec;

use super::round_robin::Pending;
use crate::ids::ClassId;

/// What a turn costs a class of weight 1.
const TURN: u64 = 1 << 20;
/// How far a class's spending may lag behind `Classes::level`.
const MAX_LAG: u64 = 16 * TURN;

/// The weight of each class, by its id. Empty where there are no classes.
#[derive(Clone, Default)]
pub struct Weights(Arc<[u32]>);

impl Weights {
    /// `written` has the weights of the CLASS sections, in order. Class 0, for messages that no
    /// section covers, has weight 1.
    pub fn new(written: &[u32]) -> Weights {
        Weights(if written.is_empty() { Arc::default() } else { [&[1], written].concat().into() })
    }

    pub fn are_set(&self) -> bool {
        !self.0.is_empty()
    }

    fn cost(&self, class: ClassId) -> u64 {
        TURN / u64::from(self.0.get(class.0 as usize).copied().unwrap_or(1))
    }
}

/// For each class, the cost of its turns so far, and its waiting messages. The class that has spent
/// least goes next.
#[derive(Default)]
pub struct Classes<P> {
    classes: SmallVec<[(u64, P); 1]>,
    /// What the class that had the last turn had spent before that turn. A class that has been idle
    /// starts from here.
    level: u64,
}

impl<P: Pending> Classes<P> {
    pub fn get(&self, class: ClassId) -> Option<&P> {
        self.classes.get(class.0 as usize).map(|(_, pending)| pending)
    }

    pub fn get_mut(&mut self, class: ClassId) -> Option<&mut P> {
        self.classes.get_mut(class.0 as usize).map(|(_, pending)| pending)
    }

    pub fn all(&self) -> impl Iterator<Item = &P> {
        self.classes.iter().map(|(_, pending)| pending)
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut P> {
        self.classes.iter_mut().map(|(_, pending)| pending)
    }

    pub fn join(&mut self, class: ClassId) -> &mut P {
        let index = class.0 as usize;
        if self.classes.len() <= index {
            self.classes.resize_with(index + 1, Default::default);
        }
        let (spent, pending) = &mut self.classes[index];
        if pending.is_empty() {
            *spent = self.level.max(*spent);
        }
        pending
    }

    /// The classes that have something waiting, in the order of their turns.
    pub fn in_turn(&self, weights: &Weights) -> SmallVec<[ClassId; 4]> {
        let waiting = (0..).zip(&self.classes).filter(|(_, (_, pending))| !pending.is_empty());
        let mut order: SmallVec<[ClassId; 4]> = waiting.map(|(class, _)| ClassId(class)).collect();
        order
            .sort_unstable_by_key(|&class| (self.classes[class.0 as usize].0, weights.cost(class)));
        order
    }

    /// Notes that a message of the class has been taken.
    pub fn charge(&mut self, class: ClassId, weights: &Weights) {
        if let Some((spent, _)) = self.classes.get_mut(class.0 as usize) {
            // A class that was held up by something else must not catch up with many turns in a
            // row.
            *spent = self.level.saturating_sub(MAX_LAG).max(*spent);
            self.level = self.level.max(*spent);
            *spent += weights.cost(class);
        }
    }

    /// Gives a turn back, because its message could not use it.
    pub fn refund(&mut self, class: ClassId, weights: &Weights) {
        if let Some((spent, _)) = self.classes.get_mut(class.0 as usize) {
            *spent = spent.saturating_sub(weights.cost(class));
            self.level = self.level.min(*spent);
        }
    }
}

//! The order in a policy's line that has messages of several flows: classes by weight, users in
//! turn within a class, and each flow's oldest first.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use itertools::Itertools;

use super::round_robin::Pending;
use super::weights::{Classes, Weights};
use crate::ids::{Flow, Id, UserId};

/// The users of one class. Unlike in `RoundRobin`, turns are numbered, so a turn can be given back.
#[derive(Default)]
struct Rounds {
    /// For each user, the round of their next turn, and their messages.
    users: HashMap<UserId, (u64, BTreeSet<Id>)>,
    order: BTreeSet<(u64, UserId)>,
    round: u64,
}

impl Pending for Rounds {
    fn is_empty(&self) -> bool {
        self.users.is_empty()
    }
}

impl Rounds {
    fn edit<T>(&mut self, user: UserId, edit: impl FnOnce(&mut u64, &mut BTreeSet<Id>) -> T) -> T {
        let (round, ids) = self.users.entry(user).or_insert((self.round + 1, BTreeSet::new()));
        self.order.remove(&(*round, user));
        let result = edit(round, ids);
        if ids.is_empty() {
            self.users.remove(&user);
        } else {
            self.order.insert((*round, user));
        }
        result
    }

    fn next(&self) -> Option<Id> {
        let (_, user) = self.order.first()?;
        self.users[user].1.first().copied()
    }

    fn pop(&mut self) -> Option<Id> {
        let &(round, user) = self.order.first()?;
        self.round = self.round.max(round);
        self.edit(user, |round, ids| {
            *round += 1;
            ids.pop_first()
        })
    }
}

#[derive(Default)]
pub struct WeightedFairQueue {
    classes: Classes<Rounds>,
}

impl FromIterator<(Flow, Id)> for WeightedFairQueue {
    fn from_iter<I: IntoIterator<Item = (Flow, Id)>>(members: I) -> WeightedFairQueue {
        let mut queue = WeightedFairQueue::default();
        // The members are mostly of one flow, and a set is built much faster in bulk.
        for (flow, run) in &members.into_iter().chunk_by(|&(flow, _)| flow) {
            let run: BTreeSet<Id> = run.map(|(_, id)| id).collect();
            queue.classes.join(flow.class).edit(flow.user, |_, ids| {
                if ids.is_empty() { *ids = run } else { ids.extend(run) }
            });
        }
        queue
    }
}

impl WeightedFairQueue {
    pub fn add(&mut self, flow: Flow, id: Id) {
        self.classes.join(flow.class).edit(flow.user, |_, ids| ids.insert(id));
    }

    /// Returns a popped message that could not pass after all, and gives its turn back to its flow.
    pub fn put_back(&mut self, flow: Flow, id: Id, weights: &Weights) {
        self.classes.refund(flow.class, weights);
        self.classes.join(flow.class).edit(flow.user, |round, ids| {
            *round = round.saturating_sub(1);
            ids.insert(id);
        });
    }

    pub fn remove(&mut self, flow: Flow, id: Id) {
        if let Some(rounds) = self.classes.get_mut(flow.class) {
            rounds.edit(flow.user, |_, ids| ids.remove(&id));
        }
    }

    pub fn members(&self, flow: Flow) -> Option<&BTreeSet<Id>> {
        self.classes.get(flow.class)?.users.get(&flow.user).map(|(_, ids)| ids)
    }

    pub fn next(&self, weights: &Weights) -> Option<Id> {
        self.classes.get(*self.classes.in_turn(weights).first()?)?.next()
    }

    pub fn pop(&mut self, weights: &Weights) -> Option<Id> {
        let class = *self.classes.in_turn(weights).first()?;
        self.classes.charge(class, weights);
        self.classes.get_mut(class)?.pop()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::ClassId;

    fn flow(class: u32, user: u32) -> Flow {
        Flow { class: ClassId(class), user: UserId(user) }
    }

    /// Each flow has a hundred ids, and the first flow's start at 0.
    fn filled(flows: &[Flow]) -> WeightedFairQueue {
        (0..100 * flows.len()).map(|id| (flows[id / 100], id as Id)).collect()
    }

    /// How many of the next turns each of two flows gets.
    fn shares(queue: &mut WeightedFairQueue, weights: &Weights, turns: usize) -> (usize, usize) {
        let second = (0..turns).filter(|_| queue.pop(weights).unwrap() >= 100).count();
        (turns - second, second)
    }

    #[test]
    fn classes_share_by_weight_and_one_that_is_done_leaves_its_turns_to_the_rest() {
        let (mut queue, weights) = (filled(&[flow(0, 1), flow(1, 1)]), Weights::new(&[4]));
        assert_eq!(shares(&mut queue, &weights, 50), (10, 40));
        assert_eq!(shares(&mut queue, &weights, 150), (90, 60));
        assert_eq!(queue.pop(&weights), None);
    }

    #[test]
    fn a_class_saves_no_turns_up_while_it_is_idle() {
        let (mut queue, weights) = (filled(&[flow(0, 1)]), Weights::new(&[1]));
        assert_eq!(shares(&mut queue, &weights, 50), (50, 0));
        (100..200).for_each(|id| queue.add(flow(1, 1), id));
        assert_eq!(shares(&mut queue, &weights, 11), (5, 6));
    }

    #[test]
    fn users_take_turns_and_a_message_that_is_put_back_keeps_its_turn() {
        let (mut queue, weights) = (filled(&[flow(0, 1), flow(0, 2)]), Weights::default());
        assert_eq!([(); 3].map(|()| queue.pop(&weights).unwrap()), [0, 100, 1]);
        queue.put_back(flow(0, 1), 1, &weights);
        queue.remove(flow(0, 2), 101);
        assert_eq!(queue.next(&weights), Some(1));
        assert_eq!([(); 3].map(|()| queue.pop(&weights).unwrap()), [1, 102, 2]);
    }
}
